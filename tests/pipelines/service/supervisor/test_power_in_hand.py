"""Whether an advised start is enough, or a blackout is coming."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from control.orders.orders import AuditFinding
from pipelines.service.actions import Actions
from pipelines.service.readings import Reading, millis
from tests.pipelines.service.supervisor.island import START


@pytest.mark.parametrize(
    ("island", "percent", "load", "order", "is_alarm"),
    [
        pytest.param("advise", 15, 4.8, ["diesel"], False, id="at the floor"),
        pytest.param("control", 15, 4.8, ["diesel"], True, id="in control"),
        pytest.param("advise", 15, 4.8, [], True, id="no start"),
        pytest.param("advise", 12, 4.8, ["diesel"], True, id="below the floor"),
        pytest.param("advise", 15, 30, ["diesel"], True, id="too large a load"),
        pytest.param("advise", 60, 11, ["diesel"], True, id="too much for the battery during the start"),
    ],
    indirect=["island"],
)
def test_an_advised_start_at_the_floor_is_no_coming_blackout(island, percent, load, order, is_alarm):
    island.percent = percent + 2 * 100 * load / 12 / 40
    island.step(2, order=order, load=load)
    assert (("decision", "unserved") in alarms_with_load_unserved(island)) == is_alarm


def alarms_with_load_unserved(island):
    advice = island.station.orders.advice
    orders = replace(advice.orders, findings=(AuditFinding("unserved", amount=3.0),))
    island.station.orders.advice = replace(advice, issued=orders)
    return island.alarms()


def test_an_advised_start_does_not_hide_the_blackout_of_a_battery_that_is_out(island):
    island.step(2, order=["diesel"])
    assert not alarms_with_load_unserved(island)
    Actions(island.station, "Ana").lock_out("battery")
    assert ("decision", "unserved") in island.alarms()


def test_an_advised_start_does_not_hide_that_the_generators_are_derated_below_the_load(island):
    island.step(2, order=["diesel"], load=6)
    assert not alarms_with_load_unserved(island)
    actions = Actions(island.station, "Ana")
    actions.lock_out("spare")
    actions.derate("diesel", 5)
    assert ("decision", "unserved") in island.alarms()


def test_a_running_generator_does_not_hide_a_battery_below_its_floor(island):
    island.percent = 16
    island.step(4, order=["diesel"], diesel=12, load=16)
    island.step(order=["diesel", "spare"], diesel=12, load=16)
    assert ("decision", "unserved") in alarms_with_load_unserved(island)


@pytest.mark.parametrize(("shed", "alarms"), [([3, 0, 0], []), ([3, 0, 3], [("blackout_ahead", "")]), ([3], [])])
def test_an_advised_start_does_not_hide_a_later_blackout(island, shed, alarms):
    island.step(2, order=["diesel"])
    times = pd.date_range(START.tz_localize(None), periods=len(shed), freq=island.site.step)
    unserved = ("time", "level"), np.outer(shed, [0.0, 1.0, 1.0])
    island.station.orders.schedule = xr.Dataset({"unserved": unserved, "net_load": 5.0}, {"time": times})
    assert list(alarms_with_load_unserved(island)) == alarms


@pytest.mark.parametrize("island", ["control"], indirect=True)
def test_a_spare_that_is_too_small_is_used_but_the_alarm_says_that_it_cannot_carry_the_load(island):
    assert "are left" not in island.step(3, order=["diesel"])["generator_failed", "diesel"]
    island.station.inbox.receive([Reading("max_power", "spare", millis(island.time), 3.5)])
    assert island.state().max_power == {"diesel": 0, "spare": 3.5}
    assert "are left give 3.50 kW, and the load is 4." in island.alarms()["generator_failed", "diesel"]
