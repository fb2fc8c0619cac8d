"""The processor time that polling takes: from Modbus requests to readings in the journal.

python benchmarks/polling.py [--devices 10] [--registers 50] [--seconds 30]

Each device is a generator's panel. Four of its registers are the generator's status, trip, hours and fuel, and the rest
are terms of its power and of the example's load. Every register is a signal of its own, and all are read each second.
The devices are pymodbus's servers, in another process, whose time is not counted.
"""

import argparse
import multiprocessing
import tempfile
import time
from contextlib import closing
from multiprocessing.connection import Connection
from pathlib import Path

from common import print_table

from pipelines import load_site
from pipelines.service.connections import Connections
from pipelines.service.journal.journal import Journal
from pipelines.service.modbus.server import RegisterServer
from pipelines.service.station import Station


def serve(pipe: Connection, devices: int, registers: int) -> None:
    requests = []
    servers = [RegisterServer(registers, lambda *_: requests.append(1)) for _ in range(devices)]
    for server in servers:
        server.words[:] = [8, 0, *range(100, 98 + registers)]
    pipe.send([server.port for server in servers])
    while pipe.recv():
        pipe.send(len(requests))


def panel(name: str, port: int, registers: int) -> dict[str, object]:
    signals = [
        {"states": {"8": True, "*": False}, "to": f"generator.{name}.on"},
        {"bit": 3, "to": f"generator.{name}.tripped"},
        {"to": f"generator.{name}.running_hours"},
        {"to": f"generator.{name}.fuel"},
    ]
    for number in range(registers - len(signals)):
        signals.append({"unit": "W", "missing": [65535], "to": f"readings.{name if number % 2 else 'village'}"})
    read = [signal | {"address": address} for address, signal in enumerate(signals)]
    return {"host": "127.0.0.1", "port": port, "every": "1s", "read": read}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--devices", type=int, default=10)
    parser.add_argument("--registers", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=30)
    options = parser.parse_args()
    pipe, other_end = multiprocessing.Pipe()
    process = multiprocessing.Process(target=serve, args=(other_end, options.devices, options.registers), daemon=True)
    process.start()
    panels = {f"panel{number}": port for number, port in enumerate(pipe.recv())}
    generators = {name: {"max_power": 100, "energy_cost": 0.3} for name in panels}
    tables = {name: panel(name, port, options.registers) for name, port in panels.items()}
    site = load_site(None, {"generator": generators, "service.modbus": tables})

    def tally() -> list[float]:
        pipe.send(True)
        return [time.monotonic(), time.process_time(), pipe.recv(), journal.count]

    with tempfile.TemporaryDirectory() as scratch, closing(Journal(Path(scratch))) as journal:
        station = Station(site, journal, by_readings=False)
        with closing(Connections(station)) as connections:
            connections.take_up(site)
            time.sleep(2.5)
            before = tally()
            time.sleep(options.seconds)
            seconds, used, requests, stored = (after - first for first, after in zip(before, tally(), strict=True))
            alarms = [alarm.message for alarm in station.alarms.standing()]
    pipe.send(False)
    rows = {
        "Requests a second": f"{requests / seconds:.1f}",
        "Readings stored a second": f"{stored / seconds:.1f}",
        "Alarms": "; ".join(alarms) or "none",
        "Share of a core": f"{used / seconds:.3f}",
    }
    print_table(["Figure", "Value"], rows.items())


if __name__ == "__main__":
    main()
