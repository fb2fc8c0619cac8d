"""The rule that a plant really follows, as keys of `ControlSettings`.

Three things are read off the log: the charge at which the first generator starts, that at which the last one stops, and
which of these the running generators give:

    run_level * their rating        net load + charge_power        load + charge_power

From there, the keys are varied one at a time, and each trial is replayed through the log's days. The trial wins whose
generator energy, running hours, starts and charge are nearest to the logged ones, in total and day by day.
"""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from control.calibration.estimate import Estimate, kept
from control.calibration.log import PlantLog, runs
from control.calibration.regression import Interval, jackknife, middle_mean
from control.calibration.simulation import LoggedStretch
from control.microgrid.grid import Microgrid
from control.microgrid.roles import lead_stores
from control.microgrid.station import StationUse
from control.settings import ControlSettings

MOST_DAYS = 42
"""Of a longer log, so many days are replayed in the search."""
WEIGHTS = {"generator_energy": 1.0, "running_hours": 1.0, "starts": 0.3}
TOLD_WITHIN = {"generator_energy": 0.15, "running_hours": 0.25}
"""A rule that misses the log's totals by more is not the plant's."""
WORTH_A_CHANGE = 0.04
"""A smaller gain in the misfit may be chance: one start that falls on the other side of midnight."""
FEWEST_SWITCHES = 3
CHOICES: dict[str, tuple[Any, ...]] = {
    "stop_for_renewables": (True, False),
    "stop_delay": tuple(timedelta(minutes=minutes) for minutes in (0, 5, 15, 30, 60, 120)),
    "load_margin": (0.0, 0.1, 0.15, 0.25, 0.4, 0.6, 1.0),
    "stop_margin": (0.0, 0.1, 0.25),
    "cover": ("net-load", "shortfall"),
}
NUDGES = (-0.04, -0.02, -0.01, 0.01, 0.02, 0.04)
LEVELS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_AT_FULL_POWER: dict[str, Any] = {"generators_follow": "rating", "run_level": 1.0}


def fit_rule(stretches: Sequence[LoggedStretch], station: StationUse, given: ControlSettings) -> list[Estimate]:
    """`control.rule` and its keys, from stretches of a microgrid that has its fitted figures."""
    grid = stretches[0].log.grid
    if not sum(each.logged["generator_energy"].sum() for each in stretches) > 0:
        return rule_kept(given, "No generator ran on these days.")
    seen = _switching_levels(stretches) | _output(stretches, station) if grid.storage else {}
    searched = _spread(stretches)

    def misfit(keys: Mapping[str, Any]) -> float:
        settings = given.model_copy(update=keys)
        return _misfit(searched, [each.replay(keys["rule"], settings) for each in searched])

    first = {key: found.value if isinstance(found, Interval) else found for key, found in seen.items()}
    levels = {key: first.get(key, getattr(given, key)) for key in ("start_level", "charge_level") if grid.storage}
    trials = [{"rule": "load-following"} | {key: levels[key] for key in levels.keys() & {"start_level"}}]
    if grid.storage:
        trials.append({"rule": "cycle-charging"} | _AT_FULL_POWER | levels | first)
    best = min((_descend(trial, seen, grid, given, misfit) for trial in trials), key=lambda found: found[0])[1]

    replayed = pd.concat([each.replay(best["rule"], given.model_copy(update=best)) for each in stretches]).sum()
    logged = pd.concat([each.logged for each in stretches]).sum()
    for name, allowed in TOLD_WITHIN.items():
        if abs(miss := replayed[name] / logged[name] - 1) > allowed:
            return rule_kept(
                given,
                f"No rule reproduces the log: the nearest misses its {name.replace('_', ' ')} by {abs(miss):.0%}. The "
                "plant may be run by hand or by the clock, or a figure of the site file may be wrong.",
            )
    estimates = []
    for key, value in best.items():
        path, found = ("control", key), seen.get(key)
        if isinstance(found, Interval) and np.isfinite(found.margin):
            ends = Interval(value, value, value).widened_to(found)
            note = "Read off the log, and refined by replaying it."
            estimates.append(Estimate(path, getattr(given, key), *ends, note=note))
        elif key == "rule" or (value != getattr(given, key) and (value != "rating" or given.charge_power is not None)):
            note = "Of the values that were tried, this one reproduces the log best."
            estimates.append(Estimate(path, getattr(given, key), value, note=note))
    return estimates


def rule_kept(given: ControlSettings, why: str) -> list[Estimate]:
    return [kept(("control", "rule"), given.rule, why)]


def _descend(
    start: dict[str, Any], seen: Mapping[str, Any], grid: Microgrid, given: ControlSettings, misfit: Any
) -> tuple[float, dict[str, Any]]:
    """Vary one key at a time. A key leaves the value that was seen, or given, only for a clear gain."""
    best, least = start, misfit(start)
    choices = {key: values for key, values in CHOICES.items() if grid.storage or key not in ("cover",)}
    if start["rule"] != "cycle-charging":
        del choices["stop_for_renewables"]
    for key in ("start_level", "charge_level"):
        if key in start:
            choices[key] = tuple(np.unique(np.clip(np.add(start[key], NUDGES), 0, 1))) if key in seen else LEVELS
    for _ in range(2):
        before = best
        for key, values in choices.items():
            others = [value for value in values if value != best.get(key, getattr(given, key))]
            scores = [misfit(best | {key: value}) for value in others]
            if min(scores) < least - WORTH_A_CHANGE:
                value = others[int(np.argmin(scores))]
                best, least = best | {key: float(value) if isinstance(value, float) else value}, min(scores)
        if best is before:
            break
    return least, best


def _misfit(stretches: Sequence[LoggedStretch], replayed: Sequence[pd.DataFrame]) -> float:
    logged, model = pd.concat([each.logged for each in stretches]), pd.concat(replayed)
    grid = stretches[0].log.grid
    day = np.arange(len(logged)) * grid.dispatch_hours // 24
    misfit = 0.0
    for name, weight in WEIGHTS.items():
        apart = np.bincount(day.astype(int), (model[name] - logged[name]).to_numpy())
        misfit += (
            weight * (abs(apart.sum()) + np.abs(apart).sum() / 2) / max(logged[name].sum(), 1e-9, name == "starts")
        )
    if grid.storage:
        misfit += np.nan_to_num((_level(stretches[0], model) - _level(stretches[0], logged)).abs().mean())
    return float(misfit)


def _level(stretch: LoggedStretch, table: pd.DataFrame) -> pd.Series:
    """The share of their usable energy that the stores hold which take the swings."""
    grid = stretch.log.grid
    stores = {name: grid.storage[name] for name in lead_stores(grid)}
    held = sum(stretch.capacity[name] * table[f"{name}.charge"] - store.min_energy for name, store in stores.items())
    return held / sum(store.usable_energy for store in stores.values())


def _switching_levels(stretches: Sequence[LoggedStretch]) -> dict[str, Interval]:
    """`start_level` and `charge_level`, if the generators were all off often enough to show them."""
    switches: dict[str, list[tuple[float, np.datetime64]]] = {"start_level": [], "charge_level": []}
    for stretch in stretches:
        level, rows = _level(stretch, stretch.logged).to_numpy(), len(stretch.log) // len(stretch.logged)
        for first, end in runs(stretch.logged["running_hours"].to_numpy() > 1e-9).tolist():
            for key, row in (("start_level", first), ("charge_level", end)):
                if 0 < row < len(level) and np.isfinite(level[row]):
                    switches[key].append((level[row], stretch.log.days[row * rows]))
    return {
        key: jackknife(middle_mean, *map(np.array, zip(*found, strict=True))).within(0.0, 1.0)
        for key, found in switches.items()
        if len(found) >= FEWEST_SWITCHES
    }


def _output(stretches: Sequence[LoggedStretch], station: StationUse) -> dict[str, Any]:
    """The keys that say best what the running generators gave."""
    table = pd.concat([_while_running(each.log, station) for each in stretches])
    if len(table) < 10:
        return {}
    power, least, most, days = (table[name].to_numpy() for name in ("power", "least", "most", "day"))
    level = jackknife(middle_mean, power / most, days).within(0.05, 1.0)
    choices: list[tuple[np.ndarray, dict[str, Any]]] = [
        (level.value * most, {"run_level": level} if level.value < 0.98 else {})
    ]
    # At a limit, a generator's power says nothing of what it was asked for.
    if (free := (power > least + 0.03 * most) & (power < 0.97 * most)).sum() >= 10:
        for above in ("net-load", "load"):
            extra = jackknife(middle_mean, (power - table[above].to_numpy())[free], days[free]).within(0.0, np.inf)
            choices.append((table[above].to_numpy() + extra.value, {"charge_power": extra, "generators_follow": above}))
    return min(choices, key=lambda choice: np.abs(choice[0].clip(least, most) - power).mean())[1]


def _while_running(log: PlantLog, station: StationUse) -> pd.DataFrame:
    """The rows in which the same generators ran as in the rows on either side."""
    grid, names = log.grid, log.logged_generators
    running = np.column_stack([log.running(name) for name in names])
    load = (1 + station.load_share) * log.load + station.constant
    columns = {
        "power": np.sum([log[name] for name in names], axis=0),
        "least": running @ [grid.generators[name].min_power for name in names],
        "most": running @ [grid.generators[name].max_power for name in names],
        "load": load,
        "net-load": load - sum(log.delivered(name) for name in grid.renewables),
        "day": log.days,
    }
    same = (running[1:] == running[:-1]).all(axis=1)
    return pd.DataFrame(columns)[running.any(axis=1) & np.append(False, same) & np.append(same, False)]


def _spread(stretches: Sequence[LoggedStretch]) -> Sequence[LoggedStretch]:
    """Stretches from all over the log, with about `MOST_DAYS` days in all."""
    days = sum(len(each.log) * each.log.hours / 24 for each in stretches)
    count = max(round(len(stretches) * MOST_DAYS / days), 1)
    if count >= len(stretches):
        return stretches
    return [stretches[int(place)] for place in (np.arange(count) + 0.5) * len(stretches) / count]
