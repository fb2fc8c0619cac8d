"""The plant's own use, from the balance at the bus. Over any time in which nothing was curtailed or dumped unseen:

    energy fed in by all units - load = constant * hours + load_share * load

This needs the power of every store. Where a store has only a gauge, `storage.py` fits the two together with it.
"""

from collections.abc import Mapping

import numpy as np

from control.calibration.estimate import Estimate, kept
from control.calibration.log import PlantLog, sums_between
from control.calibration.regression import Interval, Regression
from control.microgrid.station import StationUse

WINDOW_HOURS = 2.0
TOLD_WITHIN = 0.04
"""The widest margin of the whole use, as a share of the load, at which the log is taken to tell it."""
NEARLY = 0.95
STATION_KEYS = ("constant", "load_share")


def fit_station(log: PlantLog, given: StationUse, capacity: Mapping[str, float]) -> list[Estimate]:
    """`station.constant` and `station.load_share`, from a log that has the power of every generator, link and store."""
    usable = np.isfinite(log.surplus) & ~may_have_spilled(log, capacity)
    edges = np.arange(0, len(log) + 1, log.rows_in(WINDOW_HOURS))
    hours, load, used = (
        log.hours * sums_between(np.where(usable, values, 0.0), edges) for values in (1.0, log.load, log.surplus)
    )
    rows = hours > 0
    if rows.sum() < 12:
        return station_kept(
            given, "A surplus may have gone unseen at nearly all times. Log what was delivered or dumped."
        )
    design, days, mean_load = np.column_stack([hours, load])[rows], log.days[edges[:-1]][rows], load.sum() / hours.sum()

    def fit(columns: list[int]) -> tuple[list[Interval], Interval]:
        regression, spread = Regression(design[:, columns], used[rows], days), np.eye(2)[:, columns]
        each = [regression.interval(lambda found, row=row: row @ found) for row in spread]  # type: ignore[misc]
        return each, regression.interval(lambda found: [1 / mean_load, 1] @ spread @ found)

    both, whole = fit([0, 1])
    chosen = both
    if not min(each.value for each in both) >= 0:
        only_constant = both[1].value < 0 < whole.value
        chosen, whole = fit([0] if only_constant else [1])
    if not whole.margin <= TOLD_WITHIN or abs(whole.value) > 1:
        return station_kept(
            given, "The units' power does not balance the load steadily. Check for a unit without a log."
        )
    return station_estimates(given, chosen, both, mean_load, "From the balance of the logged powers.")


def station_estimates(
    given: StationUse, chosen: list[Interval], both: list[Interval], load: float, note: str
) -> list[Estimate]:
    """`chosen` may hold one of the two at zero. Its intervals then widen to those of the fit of `both`.

    Both are rounded to a ten-thousandth of the mean `load`, below which there is nothing but rounding to find.
    """
    estimates = []
    for key, own, free, size in zip(STATION_KEYS, chosen, both, (load, 1.0), strict=True):
        found = own.widened_to(free) if np.isfinite(free.margin) else own
        found = Interval(*(1e-4 * size * np.round(np.array(found) / (1e-4 * size)) + 0.0).tolist())
        found = found.within(0.0 if found.value >= 0 else -1.0, np.inf)
        estimates.append(Estimate(("station", key), getattr(given, key), *found, note=note))
    return estimates


def station_kept(given: StationUse, why: str) -> list[Estimate]:
    return [kept(("station", key), getattr(given, key), why) for key in STATION_KEYS]


def may_have_spilled(log: PlantLog, capacity: Mapping[str, float]) -> np.ndarray:
    """The rows in which power may have been curtailed or dumped unseen, because nothing could take more of it."""
    if not log.may_hide_surplus:
        return np.zeros(len(log), dtype=bool)
    grid = log.grid
    spilling = sum((log.available(name) for name in grid.renewables), np.zeros(len(log))) > 0.02 * log.load
    spilling |= any(name not in log for name in grid.sinks)
    if not grid.storage:
        least = sum(log.running(name) * grid.generators[name].min_power for name in log.logged_generators)
        return spilling & (NEARLY * sum(log[name] for name in log.logged_generators) <= 1.05 * least)
    for name, store in grid.storage.items():
        charging = -log[name] if name in log else log.surplus
        if f"{name}.charge" in log:
            charge = log.charge(name)
            top = min(store.max_energy / capacity[name], np.nanmax(charge, initial=0.0))
            spilling &= ~((charge < NEARLY * top) & (charging < NEARLY * store.max_charge))
        else:
            spilling &= charging > -0.02 * log.load
    return spilling
