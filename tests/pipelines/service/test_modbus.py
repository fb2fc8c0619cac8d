"""Reading by Modbus, from pymodbus's server on loopback."""

import json
import os
from contextlib import ExitStack, closing
from importlib.resources import files

import pytest
from click.testing import CliRunner
from pymodbus.client import ModbusTcpClient
from sunspec2.device import Model

from pipelines import PipelineError
from pipelines.probe import command
from pipelines.service.connections import Connections
from pipelines.service.modbus.link import DeviceError, ModbusLink
from pipelines.service.modbus.reader import Reader
from pipelines.service.modbus.registers import decode, encode
from pipelines.service.probe import probe_site
from pipelines.service.signals.terms import devices_of
from pipelines.site.modbus import DeviceSettings, Register
from tests.pipelines.service.devices import Cable, Device, SerialLine
from tests.pipelines.service.plants import TEXT, free_port, site_in, station_in, wait_for

TYPES = ModbusTcpClient.DATATYPE
TOWN = {"address": 0, "to": "readings.town"}


@pytest.fixture
def opened():
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def site_with(tmp_path):
    def site_with(changes=None, **devices):
        tables = {
            name: ({} if "serial_port" in keys else {"host": "127.0.0.1"}) | keys for name, keys in devices.items()
        }
        return site_in(tmp_path).with_keys({"service.modbus": tables} | (changes or {}))

    return site_with


def values_of(site):
    probe = probe_site(site, 0)
    return {signal.to: signal.value for signal in probe.signals} | probe.totals


@pytest.mark.parametrize("word_order", ["big", "little"])
@pytest.mark.parametrize(
    ("kind", "theirs", "number"),
    [
        ("u16", TYPES.UINT16, 65_000),
        ("s16", TYPES.INT16, -123),
        ("u32", TYPES.UINT32, 4_000_000_123),
        ("s32", TYPES.INT32, -70_000),
        ("f32", TYPES.FLOAT32, -1234.5),
        ("u64", TYPES.UINT64, 2**60 + 5),
        ("s64", TYPES.INT64, -(2**40) - 7),
        ("f64", TYPES.FLOAT64, 0.1),
    ],
)
def test_numbers_are_coded_as_pymodbus_codes_them(kind, theirs, number, word_order):
    words = ModbusTcpClient.convert_to_registers(number, theirs, word_order=word_order)
    register = Register(address=0, type=kind, word_order=word_order)
    assert (decode(words, register), encode(number, register)) == (number, words)
    swapped = [int.from_bytes(word.to_bytes(2), "little") for word in words]
    assert decode(swapped, register.model_copy(update={"byte_order": "little"})) == number


def test_every_table_is_read_and_neighbours_in_one_request(opened, site_with):
    device = opened(
        Device({10: [905, 0b1000, 65_535, 0, 55, 65_535]}, inputs={0: [0, 7200]}, coils={0: [False, True] * 8})
    )
    read = [
        {"address": 10, "scale": 0.1, "to": "readings.town"},
        {"address": 11, "bit": 3, "to": "generator.diesel.tripped"},
        {"address": 12, "missing": 65_535, "to": "readings.mill"},
        {"address": 14, "exponent": 15, "to": "storage.battery.state_of_charge"},
        {"address": 0, "table": "input", "type": "u32", "unit": "s", "to": "generator.diesel.running_hours"},
        {"address": 3, "table": "coil", "to": "generator.diesel.on"},
        {"address": 3, "table": "discrete", "to": "wind.mill.curtailed"},
    ]
    found = values_of(site_with(plc={"port": device.port, "read": read}))
    assert list(found.values()) == pytest.approx([90.5, 1, None, 5.5, 2, 1, 0])
    assert sorted(device.requests) == [(1, 3, 1), (2, 3, 1), (3, 10, 6), (4, 0, 2)]


def test_a_request_is_split_for_good_at_addresses_that_the_device_lacks(opened):
    device = opened(Device({0: [1, 2], 5: [3], 9: [4]}))
    read = [TOWN | {"address": address} for address in (0, 1, 2, 5, 9)]
    settings = DeviceSettings(host="127.0.0.1", port=device.port, unit_id=1, read=read)
    reader = Reader(opened(ModbusLink(settings)), settings)
    poll = reader.poll()
    assert poll.values == {0: 1, 1: 2, 3: 3, 4: 4} and "refuses holding 2: it has no such address" in poll.refusals[0]
    device.requests.clear()
    assert reader.poll() == poll and len(device.requests) <= 5


def test_no_garbled_reply_is_taken_for_a_value(opened):
    cable = opened(Cable(opened(Device({0: [1, 2, 3]})).port))
    read = [TOWN | {"address": address} for address in range(3)]
    settings = DeviceSettings(host="127.0.0.1", port=cable.port, unit_id=1, timeout="50ms", read=read)
    reader = Reader(opened(ModbusLink(settings)), settings)
    cable.fault = "garbled"
    for _ in range(15):
        with pytest.raises(DeviceError):
            reader.poll()
    cable.fault = None
    patient = settings.model_copy(update={"timeout": 200 * settings.timeout})
    assert Reader(opened(ModbusLink(patient)), patient).poll().values == {0: 1, 1: 2, 2: 3}


def test_a_silent_device_raises_an_alarm_and_delays_no_other(opened, tmp_path):
    device = opened(Device({0: [70]}))
    silent = opened(Cable(device.port))
    silent.fault = "silent"
    text = TEXT + "".join(
        f'[service.modbus.{name}]\nhost = "127.0.0.1"\nport = {port}\nevery = "20ms"\ntimeout = "1s"\n'
        f'read = [{{ address = 0, to = "readings.{to}" }}]\n'
        for name, port, to in (("a", silent.port, "mill"), ("b", device.port, "town"), ("c", free_port(), "diesel"))
    )
    with station_in(tmp_path, text) as station, closing(Connections(station)) as connections:

        def failed():
            return {alarm.subject: alarm.message for alarm in station.alarms.standing() if alarm.code == "device"}

        connections.take_up(station.site)
        wait_for(lambda: station.journal.count >= 5)
        assert "a" not in failed()  # Five polls are over before its first two have timed out.
        assert "gives no sound answer within 1 s" in wait_for(lambda: failed().get("a"))
        assert "cannot be reached (Connection refused)" in failed()["c"]
        silent.fault = None
        wait_for(lambda: ("reading", "mill") in station.recent.latest and set(failed()) == {"c"})


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_devices_share_a_serial_line_or_a_gateway(opened, site_with):
    device = opened(Device({0: [70, 30]}, unit_ids=(4, 5), framing="rtu"))
    for place in ({"serial_port": opened(SerialLine(device.port)).path}, {"port": device.port, "framing": "rtu"}):
        site = site_with(
            a=place | {"unit_id": 4, "read": [TOWN]},
            b=place | {"unit_id": 5, "read": [{"address": 1, "to": "readings.mill"}]},
        )
        assert values_of(site) == {"readings.town": 70, "readings.mill": 30}


def test_the_maps_read_their_products(opened, site_with):
    system = {808: [500, 0, 0, 0, 0, 0, 0, 0, 0, 1500, 2300, 1400, 0, 0, 0, 2000, 2000, 2000, 2], 842: [1500, 64]}
    gx = opened(Device(system | {850: [200]}, unit_ids=(100,)))
    panel = opened(Device({772: [2], 1030: [1500], 1536: [0x7FFF, 0xFFFC], 1798: [1, 6464]}))
    roof = {"solar.roof": {"max_power": 5, "history": {"file": "log.csv", "column": "wind"}}}
    assert values_of(site_with(roof, gx={"port": gx.port, "map": "victron-gx"})) == pytest.approx(
        {
            "readings.town": 5.2,
            "readings.roof": 0.7,
            "readings.diesel": 6,
            "generator.diesel.on": 1,
            "readings.battery": -1.5,
            "storage.battery.state_of_charge": 64,
        }
    )
    assert values_of(site_with(panel={"port": panel.port, "map": "deep-sea-gencomm"})) == {
        "readings.diesel": None,  # the code for a transducer's fault
        "generator.diesel.on": 1,
        "generator.diesel.tripped": 1,  # in manual mode
        "generator.diesel.running_hours": 20,
    }
    with pytest.raises(PipelineError, match="would count twice"):
        devices_of(site_with(gx={"map": "victron-gx"}, panel={"map": "deep-sea-gencomm"}))


def test_a_users_map_names_its_units_by_role(opened, site_with, tmp_path):
    (tmp_path / "meter.toml").write_text('read = [{ address = 0, unit = "W", to = "readings.{load}" }]')
    school = {"load.school": {"history": {"file": "log.csv", "column": "load"}}}
    meter = {"port": opened(Device({0: [1200]})).port, "map": "meter.toml"}
    with pytest.raises(PipelineError, match="Say which"):
        devices_of(site_with(school, meter=meter))
    assert values_of(site_with(school, meter=meter | {"names": {"load": "school"}})) == {"readings.school": 1.2}


def sunspec_words(*models):
    """As pysunspec2 lays them out, behind the marker "SunS"."""
    for model in models:
        model.points["L"].value = model.len - 2
    raw = b"SunS" + b"".join(model.get_mb() for model in models) + b"\xff\xff\0\0"
    return [int.from_bytes(raw[at : at + 2]) for at in range(0, len(raw), 2)]


@pytest.mark.parametrize(("number", "base"), [(103, 40_000), (701, 50_000)])
def test_a_sunspec_inverter_is_found(opened, site_with, number, base):
    described = json.loads((files("sunspec2") / "tests/test_data/device_1547.json").read_text())["models"]
    common, inverter = described[0], next((model for model in described if model["ID"] == number), {"ID": number})
    inverter |= {"W": 4321, "W_SF": 1} | ({"InvSt": 4} if number == 701 else {"St": 5})
    models = [Model(model_id=each["ID"], data=each) for each in (common, inverter)]
    device = opened(Device({base: sunspec_words(*models)}))
    roof = {"solar.roof": {"max_power": 50, "history": {"file": "log.csv", "column": "wind"}}}
    read = [{"point": "802.SoC", "to": "storage.battery.state_of_charge"}]
    probe = probe_site(site_with(roof, inverter={"port": device.port, "map": "sunspec", "read": read}), 0)
    assert [(signal.raw, signal.value) for signal in probe.signals] == [(43_210, 43.21), ("THROTTLED", 1), (None, None)]
    assert f"no SunSpec model for 802.SoC; it has 1, {number}" in probe.problems[0]


@pytest.mark.parametrize(
    ("scale", "code", "words"),
    [(-1, 0, "The powers balance"), (1, 1, "if the `scale` of battery were multiplied by -1")],
)
def test_probe_shows_values_and_the_balance_and_writes_nothing(opened, tmp_path, scale, code, words):
    device = opened(Device({0: [900, 20, 100, 30, 1, 50, 0, 0]}))
    site = site_in(
        tmp_path,
        TEXT
        + f"""[service]
mode = "control"
[service.modbus.plc]
host = "127.0.0.1"
port = {device.port}
read = [
    {{ address = 0, scale = 0.1, to = "readings.town" }},
    {{ address = 1, to = "readings.mill" }},
    {{ address = 2, to = "readings.diesel" }},
    {{ address = 3, scale = {scale}, to = "readings.battery" }},
    {{ address = 4, to = "generator.diesel.on" }},
    {{ address = 5, to = "storage.battery.state_of_charge" }},
]
write = [{{ address = 6, from = "generator.diesel.run" }}]
heartbeat = {{ address = 7 }}
""",
    )
    result = CliRunner().invoke(command, [str(site.path)], catch_exceptions=False)
    assert (result.exit_code, device.writes) == (code, []) and words in result.output, result.output
    assert " ".join(result.output.splitlines()[1].split()) == "modbus.plc holding 0 readings.town 900 90 kW 0 s"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"write": [{"address": 1, "from": "generator.diesel.run"}]}, "`write` needs a `heartbeat`"),
        ({"write": [{"address": 1, "from": "generator.disel.run"}], "heartbeat": {"address": 2}}, "mean 'diesel'"),
        (
            {"write": [{"address": 1, "type": "f32", "from": "wind.mill.cap"}], "heartbeat": {"address": 2}},
            "two values",
        ),
        ({"read": [TOWN | {"bit": 16}]}, "has no bit 16"),
        ({"read": [{"to": "readings.town"}]}, "either an `address`"),
        ({"read": [TOWN | {"to": "readings.twon"}]}, "Did you mean 'town'"),
        ({"map": "victron"}, "victron-gx"),
    ],
)
def test_mistakes_in_the_site_file_are_named(site_with, keys, words):
    with pytest.raises(PipelineError, match=words):
        devices_of(site_with(plc=keys))
