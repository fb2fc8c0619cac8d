"""A generator's least power, and the time that it takes to start."""

from datetime import timedelta

import numpy as np

from control.calibration.estimate import Estimate, kept
from control.calibration.fuel import running_shares
from control.calibration.log import PlantLog, rows_of_a_reading, runs
from control.calibration.regression import jackknife, middle_mean
from control.fields import HOUR

NEAR = 0.03
"""Readings within this share of the rating count as one level."""
PILED_UP = 2.0
"""How many times more readings a floor has than the level just above it."""
OFTEN = 0.05
LONGEST_START = timedelta(minutes=15)
FEWEST_STARTS = 4


def fit_least_power(log: PlantLog, name: str) -> Estimate:
    """`min_power`: a floor at which the readings pile up, or a lower one if the engine often ran there."""
    unit, path = log.grid.generators[name], ("generator", name, "min_power")
    steady, edge = np.zeros(len(log), dtype=bool), max(rows_of_a_reading(log[name]), log.rows_in(2 / 60))
    for first, end in runs(log.running(name)).tolist():
        steady[first + edge : max(end - edge, 0)] = True  # An engine ramps up and down through any power.
    power, days, near = log[name][steady], log.days[steady], NEAR * unit.max_power
    if len(power) * log.hours < 5:
        return kept(path, unit.min_power, "It ran for too few hours.")
    bottom = np.quantile(power, 0.01)
    at_floor = np.abs(power - np.median(power[power < bottom + 2 * near])) < near
    above = (power > power[at_floor].max(initial=bottom)) & (power < power[at_floor].max(initial=bottom) + 2 * near)
    # An engine that always runs at one power shows its setpoint, and not its floor.
    follows = np.quantile(power, 0.9) > bottom + 5 * near and bottom < 0.6 * unit.max_power
    if follows and at_floor.mean() > OFTEN and at_floor.sum() > PILED_UP * above.sum():
        floor = jackknife(middle_mean, power[at_floor], days[at_floor])
        if np.isfinite(floor.margin):
            return Estimate(
                path, unit.min_power, *floor, note=f"It ran at this floor for {at_floor.mean():.0%} of its hours."
            )
    if (below := (power < unit.min_power - near).mean()) > OFTEN:
        floor = jackknife(lambda each: middle_mean(each[each <= np.quantile(each, 0.04)]), power, days)
        note = f"It ran below the given power for {below:.0%} of its hours. This is the lowest that was usual."
        return Estimate(path, unit.min_power, *floor.within(0.0, unit.max_power), note=note)
    return kept(path, unit.min_power, "It was never held at a floor, so the log shows only that it can run this low.")


def fit_start_time(log: PlantLog, name: str, meter: str | None) -> Estimate:
    """`start_time`: the fuel that was burnt before an engine gave power, over what it burns an hour without load."""
    unit, path = log.grid.generators[name], ("generator", name, "start_time")
    advice = "Power does not show when an engine was told to start. Log its fuel flow every minute."
    if meter is None or not unit.fuel_rate.constant or log.step * rows_of_a_reading(log[meter]) > LONGEST_START / 3:
        return kept(path, unit.start_time, advice)
    at_once = log.grid.model_copy(
        update={"generators": log.grid.generators | {name: unit.model_copy(update={"start_time": timedelta(0)})}}
    )
    no_load, slope, curvature = unit.fuel_rate
    power, before = log[name], LONGEST_START // log.step
    under_load = no_load * running_shares(PlantLog(at_once, log.table), name) + (slope + curvature * power) * power
    extra = log.hours * (log[meter] - under_load * log.running(name))
    others = [log.running(other) for other in log.fuel_meters()[meter] if other != name and other in log]
    busy = np.any([np.zeros(len(log), dtype=bool), *others], axis=0)
    running = log.running(name)
    starts = np.array(
        [
            first
            for first, _ in runs(log.running(name)).tolist()
            if first >= 2 * before
            and not running[first - 2 * before : first].any()
            and not busy[first - before : first + 1].any()
            and np.isfinite(extra[first - before : first + 1]).all()
        ],
        dtype=int,
    )
    if len(starts) < FEWEST_STARTS:
        return kept(path, unit.start_time, "It started too seldom while the meter fed no other engine.")
    hours = np.array([extra[first - before : first + 1].sum() for first in starts]) / no_load
    # The mean, since a counter that is rounded to whole litres shows either nothing or far too much.
    found = jackknife(lambda each: float(each.mean()), hours, log.days[starts])
    if not found.margin <= max(0.3 * found.value, 1 / 60) or found.high < 0:
        return kept(path, unit.start_time, "The fuel meter is too coarse to show it. Log the flow every minute.")
    value, low, high = (timedelta(seconds=round(3600 * end)) for end in found.within(0.0, LONGEST_START / HOUR))
    return Estimate(
        path, unit.start_time, value, low, high, note=f"From the fuel that was burnt before {len(starts)} starts."
    )
