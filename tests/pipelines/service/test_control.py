"""Writing orders: only in the mode "control", only fresh and audited ones, and never a heartbeat without them."""

import sqlite3
import threading
import time
from contextlib import ExitStack, closing
from datetime import timedelta
from itertools import islice
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from control import Orders
from pipelines.reports.operator.page import Visitor
from pipelines.service.chores import Folders
from pipelines.service.connections import Connections
from pipelines.service.console.views import frame_of
from pipelines.service.demo.controller import SimulatedController
from pipelines.service.demo.plant import SimulatedPlant
from pipelines.service.history import read_past
from pipelines.service.journal.reader import FILE_NAME
from pipelines.service.loop import Loop
from pipelines.service.modbus.link import DeviceError, ModbusLink
from pipelines.service.readings import parse_readings
from pipelines.service.records import Advice
from pipelines.service.server import running
from tests.pipelines.service.devices import Cable, Device
from tests.pipelines.service.plants import (
    TEXT,
    body,
    fill_disk,
    free_port,
    now,
    orders_from,
    site_in,
    station_in,
    wait_for,
)

RUN, POWER, BEAT, PERMIT = 200, 201, 210, 211


def controller(name, port):
    return f"""[service.modbus.{name}]
host = "127.0.0.1"
port = {port}
every = "50ms"
read = [{{ address = 0, to = "readings.diesel" }}]
write = [
    {{ address = {RUN}, from = "generator.diesel.run", states = {{ "2" = true, "1" = false }} }},
    {{ address = {POWER}, type = "s16", scale = 0.1, from = "generator.diesel.power" }},
    {{ address = 5, table = "coil", from = "generator.diesel.mode" }},
]
heartbeat = {{ address = {BEAT}, every = "50ms" }}
permit = {{ address = {PERMIT} }}
"""


@pytest.fixture
def rig(tmp_path):
    """A station without a loop, with fresh readings and audited orders, and controllers at the end of cables."""
    with ExitStack() as stack:

        def rig(mode="control", controllers=1):
            words = {0: [0], RUN: [0, 0], BEAT: [32_767, 1]}
            devices = [stack.enter_context(closing(Device(words))) for _ in range(controllers)]
            cables = [stack.enter_context(closing(Cable(device.port))) for device in devices]
            tables = "".join(controller(f"plc{number}", cable.port) for number, cable in enumerate(cables))
            station = stack.enter_context(station_in(tmp_path, f'{TEXT}[service]\nmode = "{mode}"\n{tables}'))
            station.loop_seen = time.monotonic() + 3600
            station.inbox.receive(parse_readings(body(now()), station.site))
            connections = stack.enter_context(closing(Connections(station)))

            def give(power=100.0, audited=True, start=None):
                plan = orders_from(start or now())
                plan["orders"]["generator"]["diesel"] |= {"power": power, "mode": "follow"}
                station.orders.give(Advice(plan, may_be_written=audited))
                connections.send()

            give()
            connections.take_up(station.site)
            return SimpleNamespace(station=station, plc=devices[0], devices=devices, cables=cables, give=give)

        yield rig


def wait_for_beats(plc, count=2):
    before = plc.writes.count((16, BEAT, 1))
    wait_for(lambda: plc.writes.count((16, BEAT, 1)) >= before + count, 30)


def assert_nothing_is_written(plc):
    """Through several polls, which come as often as beats would. A request that was on its way may still arrive."""

    def wait_for_polls(count):
        before = plc.requests.count((3, 0, 1))
        wait_for(lambda: plc.requests.count((3, 0, 1)) >= before + count, 30)

    wait_for_polls(3)
    writes = plc.writes
    wait_for_polls(5)
    assert plc.writes == writes


def alarm(station, code):
    return next((each.message for each in station.alarms.standing() if each.code == code), "")


def test_nothing_is_ever_written_in_the_mode_advise(rig):
    rig = rig("advise")
    rig.give(120)
    assert_nothing_is_written(rig.plc)
    assert {function for function, _, _ in rig.plc.requests} == {3}
    rig.station.take_up(rig.station.site.with_keys({"service.mode": "control"}))  # The mode was all that held it back.
    wait_for_beats(rig.plc)


def test_orders_are_written_before_the_heartbeat_and_all_is_in_the_journal(rig, tmp_path):
    rig = rig()
    wait_for_beats(rig.plc)
    assert (rig.plc[RUN], rig.plc[POWER]) == (2, 1000)
    assert rig.plc.writes[:3] == [(15, 5, 1), (16, RUN, 2), (16, BEAT, 1)]
    rig.plc[POWER] = 0  # The controller has restarted.
    wait_for(lambda: rig.plc[POWER] == 1000)
    rig.station.orders.chosen_mode = "advise"
    assert_nothing_is_written(rig.plc)
    with closing(sqlite3.connect(tmp_path / "data" / FILE_NAME)) as db:
        rows = db.execute("SELECT target, value, outcome FROM write WHERE target != 'orders'").fetchall()
    assert len(rows) == sum(count for _, _, count in rig.plc.writes)
    assert rows[:4] == [
        ("generator.diesel.run", 1, "confirmed"),
        ("generator.diesel.power", 100, "confirmed"),
        ("generator.diesel.mode", 1, "confirmed"),
        ("heartbeat", 1, "confirmed"),
    ]


OBSTACLES = {
    "no valid orders": lambda rig: rig.give(start=now() - timedelta(hours=2)),
    "not audited": lambda rig: rig.give(audited=False),
    "loop has stopped": lambda rig: setattr(rig.station, "loop_seen", time.monotonic() - 60),
    "readings are old": lambda rig: rig.station.recent.latest.pop(("energy", "battery")),
    "own switch": lambda rig: rig.plc.__setitem__(PERMIT, 0),
    "`permit` of 2": lambda rig: rig.plc.__setitem__(PERMIT, 2),
    "does not fit a s16": lambda rig: rig.give(4000),
    "journal cannot record": lambda rig: fill_disk(rig.station.journal),
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_the_heartbeat_stops_and_an_alarm_says_why(rig, cause):
    rig = rig()
    wait_for_beats(rig.plc)
    OBSTACLES[cause](rig)
    wait_for(lambda: cause in alarm(rig.station, "not_in_control") + alarm(rig.station, "not_written"), 30)
    assert_nothing_is_written(rig.plc)
    assert frame_of(rig.station, Visitor()).why_not_writing  # So the page does not say that Skerry is in control.


def test_an_operators_own_decline_stops_the_heartbeat_without_an_alarm(rig):
    rig = rig()
    wait_for_beats(rig.plc)
    rig.station.orders.declined_until = rig.station.now() + 60_000
    assert_nothing_is_written(rig.plc)
    assert not alarm(rig.station, "not_in_control") + alarm(rig.station, "not_written")


def test_orders_that_are_read_back_otherwise_get_no_heartbeat(rig, monkeypatch):
    rig = rig()
    wait_for_beats(rig.plc)

    async def limit(_code, _first, _address, _count, _words, written):
        if written and len(written) == 2:
            written[1] = min(written[1], 1100)

    rig.plc._server.context.devices[1].action = limit
    rig.give(150)
    assert "= 150 at holding 201 is read back as 110" in wait_for(lambda: alarm(rig.station, "not_written"), 30)
    count, tries = rig.plc[BEAT], rig.plc.writes.count((16, RUN, 2))
    wait_for(lambda: rig.plc.writes.count((16, RUN, 2)) > tries + 2, 30)
    assert rig.plc[BEAT] == count
    rig.give(105)
    wait_for(lambda: rig.plc[BEAT] != count and not alarm(rig.station, "not_written"), 30)


def test_of_two_controllers_neither_gets_a_heartbeat_while_one_is_cut_off(rig):
    rig = rig(controllers=2)
    wait_for_beats(rig.plc)
    rig.cables[1].fault = "dropped"
    wait_for(lambda: alarm(rig.station, "not_written"), 30)
    assert_nothing_is_written(rig.plc)
    rig.cables[1].fault = None
    for device in rig.devices:
        wait_for_beats(device)


def test_of_two_controllers_neither_gets_a_heartbeat_while_one_refuses_its_own(rig, monkeypatch):
    rig = rig(controllers=2)
    wait_for_beats(rig.plc)
    write = ModbusLink.write

    def time_out(link, unit_id, span, words):
        if span.address == BEAT and link._settings.port == rig.cables[1].port:
            time.sleep(0.2)
            raise DeviceError("gives no sound answer")
        write(link, unit_id, span, words)

    monkeypatch.setattr(ModbusLink, "write", time_out)
    wait_for(lambda: alarm(rig.station, "not_written"), 30)
    assert_nothing_is_written(rig.plc)
    monkeypatch.undo()
    for device in rig.devices:
        wait_for_beats(device)


def test_control_ends_a_minute_after_a_polled_value_stops(tmp_path, monkeypatch):
    table = controller("plc", free_port()).replace("readings.diesel", "storage.battery.energy")
    with station_in(tmp_path, TEXT + table) as station:
        readings, start = parse_readings(body(now()), station.site), station.now()
        for seconds, is_allowed in [(0, True), (55, True), (65, False)]:
            monkeypatch.setattr(station, "now", lambda seconds=seconds: start + 1000 * seconds)
            station.inbox.receive([each for each in readings if each.kind != "energy" or not seconds])
            assert (station.inbox.is_fresh(), station.inbox.allows_control()) == (True, is_allowed)


def test_after_a_restart_orders_wait_for_every_reading_and_then_come_at_once(tmp_path):
    text = f'{TEXT}[service]\nmode = "control"\nwait_for_readings = "1ms"\n'
    with station_in(tmp_path, text) as station:
        station.inbox.receive(readings := parse_readings(body(now()), station.site))
    with station_in(tmp_path, text) as station:
        advisor, upkeep = Mock(**{"poll.return_value": False}), Mock(site_changes=0, **{"poll.return_value": None})
        advisor.advise.side_effect = lambda *_: (Advice(orders_from(now()), issued=Orders({})), "plan")
        with closing(Loop(station, advisor, upkeep, Mock())) as loop:
            station.inbox.receive([each for each in readings if each.kind != "energy"])
            loop.start()
            assert not wait_for(lambda: station.orders.advice, 30).may_be_written  # Only the journal has the charge.
            assert station.orders.why_not_writing() == "the readings are old"
            station.inbox.receive(readings)
            wait_for(station.orders.to_write, 30)


def test_the_whole_loop_and_the_controllers_own_rule(tmp_path):
    folders = Folders(tmp_path / "data", None, 1.0)
    site = site_in(tmp_path, TEXT + controller("real", free_port())).with_keys({"plan.controller": "load-following"})
    plant = SimulatedPlant(read_past(site, folders.workspace(), folders.data))
    with (
        closing(SimulatedController(site, plant, timedelta(seconds=60))) as plc,
        running(site, folders, by_readings=True, adapt=plc.adapt) as service,
    ):
        station, steps = service.station, plc.steps(threading.Event(), 0, patience=600)
        assert list(station.site.service.modbus) == ["simulated"]
        assert list(islice(steps, 12)) == ["skerry"] * 12
        assert len(station.orders.followed) > 8 and all(followed for _, followed in station.orders.followed)
        station.orders.chosen_mode, plc.timeout = "advise", 0.2
        drivers = list(islice(steps, 4))
        assert "last orders" in drivers[:2] and drivers[-2:] == ["own rule"] * 2
