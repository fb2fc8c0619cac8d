"""The fits, on plants whose figures are known and which `made_plants` simulates apart from the product."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from control import ControlError, ControlSettings, Generator, Load, Microgrid, Renewable, StationUse, Storage, calibrate
from control.calibration.description import PlantModel
from control.calibration.log import PlantLog
from control.calibration.procedure import fit_figures
from control.calibration.regression import Regression
from tests.control.made_plants import NAMEPLATE, RATINGS, MadePlant, as_table, metered, nameplate_grid

STUDER = Path(__file__).parents[3] / "shared" / "data" / "studer_dix_2020_1min.csv.gz"
PLANT = MadePlant()


@cache
def log_of(plant=PLANT, minutes=5, days=14):
    return metered(plant.run(days), minutes=minutes)


def figures(table, grid=None):
    grid = grid or nameplate_grid()
    given = PlantModel(
        grid, StationUse(), {name: each.max_energy for name, each in grid.storage.items()}, ControlSettings()
    )
    return {each.key: each for each in fit_figures(PlantLog.of(grid, table), given)[1]}


def assert_fuel_is_found(found, plant, within=0.04):
    for name in RATINGS:
        curve = found[f"generator.{name}.fuel_curve"]
        assert curve.fitted
        for power, litres in curve.value:
            assert litres == pytest.approx(plant.litres_an_hour(name, power), rel=within)


@pytest.mark.parametrize(
    ("seed", "logs"),
    [(1, ("soc", "battery", "flows")), (2, ("soc", "counter")), (3, ("soc", "available", "daily"))],
)
def test_capacity_round_trip_own_use_and_fuel_are_found(seed, logs):
    plant = MadePlant.random(seed)
    found = figures(as_table(log_of(plant), logs))
    assert found["storage.battery.capacity"].value == pytest.approx(plant.capacity, rel=0.05)
    assert found["storage.battery.round_trip"].value == pytest.approx(plant.round_trip, abs=0.04)
    own_use = found["station.constant"].value + 60 * found["station.load_share"].value
    assert own_use == pytest.approx(plant.constant + 60 * plant.load_share, abs=1.0)
    assert_fuel_is_found(found, plant)


def test_wrong_readings_and_gaps_do_little_harm():
    table = as_table(log_of())
    rows = np.random.default_rng(0).choice(table["battery.charge"].dropna().index, 40)
    table.loc[rows, "battery.charge"] *= 0.7
    table.loc[rows, "big.fuel"] = 400
    table.loc["2024-04-05 10:00":"2024-04-06 18:00"] = np.nan
    found = figures(table)
    assert found["storage.battery.capacity"].value == pytest.approx(PLANT.capacity, rel=0.05)
    assert_fuel_is_found(found, PLANT)


def test_a_gauge_that_is_written_at_the_end_of_each_hour_is_moved_there():
    truth = PLANT.run(14)
    table = as_table(metered(truth, minutes=60), ("soc", "battery"))
    table["battery.charge"] = table["battery.charge"].shift(-1)
    found = figures(table, nameplate_grid().at_step(pd.Timedelta("1h").to_pytimedelta()))
    assert found["storage.battery.capacity"].value == pytest.approx(PLANT.capacity, rel=0.03)


def test_a_taper_a_floor_a_start_time_and_self_discharge_are_found():
    plant = replace(PLANT, taper_from=0.8, charge_power=5.0, least_share=0.4, start_minutes=3, self_discharge=6e-3)
    found = figures(as_table(log_of(plant, minutes=1)))
    ((slope, intercept),) = found["storage.battery.power_limits"].value["lower"]
    assert slope * 0.9 * plant.capacity + intercept == pytest.approx(-0.55 * 130, abs=5)
    assert found["generator.small.min_power"].value == pytest.approx(40, abs=1)
    assert found["generator.big.start_time"].value.total_seconds() == pytest.approx(180, abs=30)
    assert found["storage.battery.self_discharge"].value == pytest.approx(6e-3, rel=0.3)


def test_what_the_log_does_not_show_is_kept_with_what_to_log():
    found = figures(as_table(log_of(replace(PLANT, charge_power=None)), ("battery",)))
    assert found["storage.battery.round_trip"].low < PLANT.round_trip < found["storage.battery.round_trip"].high
    # An engine at a steady 85 % shows its setpoint, and not its floor.
    for key, advice in (("capacity", "charge_history"), ("big.fuel_curve", "fuel_history"), ("big.min_power", "floor")):
        kept = next(each for name, each in found.items() if name.endswith(key))
        assert (kept.fitted, kept.value, advice in kept.note) == (False, kept.given, True)
    assert not figures(as_table(log_of()))["storage.battery.power_limits"].fitted


def test_a_gauge_that_follows_the_voltage_gives_no_capacity():
    table = as_table(log_of())
    table["battery.charge"] = table["battery.charge"] ** 2 - 0.002 * table["battery"].rolling(12, 1).mean()
    capacity = figures(table)["storage.battery.capacity"]
    assert (capacity.fitted, capacity.value) == (False, NAMEPLATE)
    assert "gauge is too poor" in capacity.note


@pytest.mark.skipif(not STUDER.exists(), reason="needs ../shared")
def test_a_real_poor_gauge_gives_no_confident_answer():
    log = pd.read_csv(STUDER, index_col=0, parse_dates=True)["2020-08-01":"2020-08-21"].resample("5min").mean()
    columns = {"site": log.load_kw, "sun": log.pv_kw, "engine": log.generator_kw, "cells": -log.derived_battery_kw}
    grid = Microgrid(
        dispatch_step="5min",
        loads={"site": Load()},
        renewables={"sun": Renewable(max_power=4)},
        generators={"engine": Generator(max_power=6)},
        storage={"cells": Storage(max_charge=8, max_discharge=8, max_energy=38.4)},
    )
    found = calibrate(grid, pd.DataFrame(columns | {"cells.charge": log.soc_percent / 100}))
    assert not any(found[key].fitted for key in ("storage.cells.capacity", "storage.cells.round_trip", "control.rule"))


@pytest.mark.parametrize("charge_power", [25.0, None])
def test_the_rule_is_found_and_follows_days_that_it_has_not_seen(charge_power):
    plant = replace(PLANT, charge_power=charge_power)
    table = as_table(log_of(plant), ("soc", "battery", "counter"))
    found = calibrate(nameplate_grid(), table)
    rule, check = found.fitted.settings, found.check()
    assert (rule.rule, len(found.fit_days), len(found.held_out_days)) == ("cycle-charging", 10, 4)
    assert 0.2 + 0.8 * np.array([rule.start_level, rule.charge_level]) == pytest.approx([0.3, 0.55], abs=0.03)
    assert rule.charge_power == pytest.approx(charge_power, abs=1.5)
    assert rule.run_level == pytest.approx(1 if charge_power else 0.85, abs=0.01)
    assert abs(check["generator_energy"]["error"]) < 0.1
    assert check["charge_error"]["battery"]["fitted"] < 0.01 < 0.04 < check["charge_error"]["battery"]["given"]


def test_nothing_of_the_held_out_days_enters_the_fit():
    table = as_table(log_of(days=7), ("soc", "battery", "counter"))
    found = calibrate(nameplate_grid(), table)
    table.loc[str(found.held_out_days[0]) :, ["fuel", "battery.charge"]] *= 0.8
    assert calibrate(nameplate_grid(), table).estimates == found.estimates


def test_intervals_allow_for_errors_that_last_all_day():
    rng, days, held = np.random.default_rng(0), np.arange(12).repeat(8), []
    for _ in range(60):
        design = np.column_stack([np.ones(len(days)), rng.normal(size=len(days))])
        response = design @ [1, 2] + rng.normal(size=12)[days] + 0.3 * rng.normal(size=len(days))
        held.append(Regression(design, response, days).interval(lambda found: found[0]).holds(1))
    # Intervals that took the readings as independent would hold it about half of the time.
    assert 0.85 <= np.mean(held) < 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[:"2024-04-03"], "too short: it has 3 days.*Log the power of each generator"),
        (lambda table: table[["village", "array"]], "no generator and no store.*Log the power"),
        (lambda table: table.drop(columns="village"), "lacks a column for village"),
        (lambda table: table.rename(columns={"big": "large"}), "column 'large'"),
        (lambda table: table.assign(battery=-table["battery"]), "battery is positive when it takes power"),
        (lambda table: table.assign(**{"battery.charge": 100 * table["battery.charge"]}), "divide percentages"),
        (lambda table: table.drop(table.index[5]), "one fixed step"),
    ],
)
def test_a_log_that_cannot_be_used_is_refused_with_the_cause(change, message):
    with pytest.raises(ControlError, match=message):
        calibrate(nameplate_grid(), change(as_table(log_of())))
