"""The row `as-operated`: the plant as its own log shows it, and the doubts that a comparison with it may raise."""

import json
from collections.abc import Hashable, Iterable, Iterator, Sequence
from datetime import timedelta

import numpy as np
import xarray as xr

from control import Microgrid
from control.calibration.log import runs
from pipelines.formats import counted, number, percent
from pipelines.site import Site
from pipelines.stages.available import delivered_series
from pipelines.stages.period import Period
from pipelines.studies.replay.inputs import ReplayInputs
from pipelines.studies.replay.trust import Finding, curtailed_energy

AS_OPERATED = "as-operated"
BALANCE_TOLERANCE = 0.01
"""As a share of the load's energy."""
NEARLY_ALWAYS = 0.99
OFTEN = 0.03
NOTABLE_RESERVE = 0.05
"""As a share of the mean load."""
LONG_REST = timedelta(days=3)
_UNKNOWN = ("setpoint", "hours_since_switch", "flow", "regret")


def like_a_replay(costed: xr.Dataset, replayed: xr.Dataset) -> xr.Dataset:
    """The costed log with the measurements and labels of a replay. What a log does not show is NaN, or 0."""
    variables: dict[Hashable, xr.DataArray] = {"imbalance": costed["imbalance"]}
    for name, like in replayed.data_vars.items():
        if name in costed:
            variables[name] = like.copy(data=costed[name].values)
        elif name in ("demand", "available", "net_inflow"):
            variables[name] = like
        elif "time" in like.dims and name not in ("nodes", "fan_distance"):
            variables[name] = xr.full_like(like, np.nan if name in _UNKNOWN else 0)
    return xr.Dataset(variables)


def compare_with_log(
    stretches: Sequence[ReplayInputs], period: Period, logged: xr.Dataset, replayed: xr.Dataset
) -> list[Finding]:
    """Why the difference between the log and a replay may be no true saving, even if the model follows the log."""
    site = stretches[-1].site
    grid, doubts = site.grid, list(_hidden_losses(stretches, logged, replayed))
    warnings = [*_reserve_doubts(site, logged, replayed), *_possible_outages(site, period, logged, replayed)]
    warnings += _reliance_on_estimates(stretches, logged, replayed)
    if silent := [name for name, unit in grid.generators.items() if unit.available and name not in site.logs]:
        warnings.append(f"There is no `history` for {', '.join(silent)}, so {AS_OPERATED} takes that as never running.")
    if len(guessed := [name for name in (*grid.storage, *grid.links) if name not in site.logs]) > 1:
        doubts.append(
            f"There is no `history` for {', '.join(guessed)}, so {AS_OPERATED} shares the balance among them in that "
            "order. Its cost is a guess until they have one."
        )
    return [*(Finding(line, True) for line in doubts), *(Finding(line, False) for line in warnings)]


def _possible_outages(site: Site, period: Period, logged: xr.Dataset, replayed: xr.Dataset) -> Iterator[str]:
    """A generator that the plant left standing for days while others ran may not have been there to choose."""
    grid, times = site.grid, logged.indexes["time"]
    others_ran = logged["on"].values.any(axis=1)
    for group in grid.like_generators:
        if not all(name in site.logs for name in group):
            continue
        ran, wanted = (run["on"].sel(generator=group).any("generator").values for run in (logged, replayed))
        rests = [
            (end - first, first, end)
            for first, end in runs(~ran).tolist()
            if (end - first) * (grid.dispatch_step or grid.step) >= LONG_REST
            and (wanted & others_ran)[first:end].mean() > 0.5
        ]
        if rests:
            _, first, end = max(rests)
            yield (
                f"In the log, {', '.join(group)} stood still from {period.clock.show(times[first])} to "
                f"{period.clock.show(times[end - 1])}, and the replay relies on it then. If it was out of service, "
                "that part of the saving is false: add the time to its `outages`."
            )


def _hidden_losses(stretches: Sequence[ReplayInputs], logged: xr.Dataset, replayed: xr.Dataset) -> Iterator[str]:
    """What the log is only taken to have curtailed or dumped may have been the plant's own losses."""
    site = stretches[-1].site
    grid, load = site.grid, float(logged["demand"].values.sum())
    inferred = [name for name in grid.renewables if name not in delivered_series(site)]
    sinks = [name for name in grid.sinks if name not in site.logs]
    if load <= 0 or not (inferred or sinks):
        return

    def spilled(run: xr.Dataset) -> np.ndarray:
        return run["available"].sel(renewable=inferred).values.sum(axis=1) - _power(run, [*inferred, *sinks])

    least = logged["on"].values @ [unit.min_power for unit in grid.generators.values()]
    needless = np.minimum(spilled(logged), _power(logged, grid.generators) - least).clip(min=0).sum() / load
    spared = (spilled(logged) - spilled(replayed)).sum() / load
    if min(needless, spared) > BALANCE_TOLERANCE:
        yield (
            f"The logged units add up to the load only if power worth {percent(needless)} of it was curtailed or "
            "dumped while the generators could have run lower. If it was not, a dump load or the plant's own use "
            "(`station`) is missing from the site file, and that part of the saving is false."
        )
    elif spared > BALANCE_TOLERANCE and any(
        json.loads(each.driven.attrs["findings"])["unchecked"] for each in stretches if each.driven
    ):
        yield (
            f"The replay uses power worth {percent(spared)} of the load that the plant is taken to have curtailed or "
            "dumped. Nothing in the log shows that it did, and it may as well have been the plant's own losses "
            "(`station.load_share`). Log the store's charge as `charge_history`, its power, or what wind and sun gave."
        )


def _reliance_on_estimates(
    stretches: Sequence[ReplayInputs], logged: xr.Dataset, replayed: xr.Dataset
) -> Iterator[str]:
    site, added = stretches[-1].site, curtailed_energy(stretches)
    used = site.grid.dispatch_hours * float((_power(replayed, added) - _power(logged, added)).sum())
    load = site.grid.dispatch_hours * float(logged["demand"].values.sum())
    if used > (sure := sum(energy["low"] for energy in added.values())) + BALANCE_TOLERANCE * load:
        yield (
            f"The replay uses {number(used, 3)} {site.energy_unit} more of {', '.join(added)} than was delivered, and "
            f"perhaps only {number(sure, 3)} more were available. A log of irradiance or wind speed would settle it."
        )


def _power(run: xr.Dataset, units: Iterable[str]) -> np.ndarray:
    return run["power"].sel(unit=list(units)).values.sum(axis=1)


def _reserve_doubts(site: Site, logged: xr.Dataset, replayed: xr.Dataset) -> Iterator[str]:
    grid = site.grid
    fewest = int(np.quantile(logged["on"].values.sum(axis=1), 1 - NEARLY_ALWAYS, method="lower"))
    fewer = float((replayed["on"].values.sum(axis=1) < fewest).mean())
    if fewest > grid.min_generators_on and fewer > OFTEN:
        yield (
            f"The log nearly always has {counted(fewest, 'generator')} or more running, which the site file does not "
            f"ask for; the replay has fewer for {percent(fewer, 0)} of the time. If the plant needs them, that is a "
            f"false saving: set min_generators_on = {fewest}."
        )
    margin = NOTABLE_RESERVE * float(logged["demand"].values.sum(axis=1).mean())
    kept = float(np.quantile(_spare_reserve(grid, logged), 1 - NEARLY_ALWAYS))
    less = float((_spare_reserve(grid, replayed) < kept - margin).mean())
    if kept > margin and less > OFTEN:
        yield (
            f"The log nearly always keeps {number(kept, 2)} {site.power_unit} more reserve than the site file asks "
            f"for; the replay keeps less for {percent(less, 0)} of the time. If the plant needs that reserve, part of "
            f"the saving is false: set spinning_reserve = {grid.spinning_reserve + kept:.3g}, or use [reserve]."
        )


def _spare_reserve(grid: Microgrid, results: xr.Dataset) -> np.ndarray:
    """What the firm units could add at each step, less what the site file asks for. Links count at their rating."""
    power, on, energy = (results[name].to_pandas() for name in ("power", "on", "energy"))
    spare, largest = np.zeros(len(power)), np.zeros(len(power))
    required = grid.spinning_reserve + results["demand"].values @ [unit.reserve_share for unit in grid.loads.values()]
    for name, unit in grid.units.items():
        most = 0.0 if name in grid.sinks else unit.traits.rating * (on[name].to_numpy() if name in on else 1.0)
        if store := grid.storage.get(name):
            usable = (energy[name].to_numpy() - store.min_energy) * store.discharge_efficiency
            most = np.minimum(store.max_discharge, usable / grid.hours)
        if unit.traits.is_firm:
            spare += (most - power[name].to_numpy()).clip(min=0)
        if unit.traits.may_trip and grid.reserve_largest_unit:
            largest = np.maximum(largest, most)
        required += getattr(unit, "reserve_share", 0.0) * power[name].to_numpy()
    return spare - np.maximum(required, largest)
