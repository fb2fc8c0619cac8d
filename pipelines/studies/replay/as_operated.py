"""The row `as-operated`: the plant as its own log shows it, and the doubts that a comparison with it may raise."""

from collections.abc import Hashable, Iterator, Mapping
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr

from control import Microgrid
from forecast.history.times.steps import stretches
from pipelines.engine.tasks import Task
from pipelines.engine.workspace import Workspace
from pipelines.formats import counted, money, number, percent
from pipelines.site import Site
from pipelines.stages.history import read_source
from pipelines.stages.known import grid_during
from pipelines.stages.logged import LOGGED
from pipelines.stages.period import Period
from pipelines.studies.replay.accounts import day_numbers, first_rows
from pipelines.studies.replay.inputs import ReplayInputs

AS_OPERATED = "as-operated"
BALANCE_TOLERANCE = 0.01
"""As a share of the load's energy."""
NEARLY_ALWAYS = 0.99
OFTEN = 0.03
NOTABLE_RESERVE = 0.05
"""As a share of the mean load."""
LONG_REST = timedelta(days=3)
_UNKNOWN = ("setpoint", "hours_since_switch", "flow", "regret")

Logs = Mapping[str, xr.Dataset]


def read_logs(site: Site, workspace: Workspace) -> Logs:
    """Each unit's log, at the plant's step. Empty unless a generator or a link has a log."""
    grid = site.grid
    if not any(name in site.logs for name in (*grid.generators, *grid.links)):
        return {}
    settings = {"step": site.finest_step, "power_unit": site.power_unit}
    return {
        name: read_source(site, workspace, f"{site.key_of(name)}.history", source, **settings)
        for name, source in site.logs.items()
    }


def log_warnings(site: Site, logs: Logs) -> list[str]:
    """What the reader of the files found. Negative power is no fault in a unit that goes both ways."""
    both_ways = {*site.storage, *site.grid.links}
    return [
        f"{name}: {line}"
        for name, log in logs.items()
        for line in log.attrs.get("warnings", "").splitlines()
        if not (name in both_ways and "negative reading" in line)
    ]


def logged_power(site: Site, logs: Logs, period: Period) -> dict[str, np.ndarray]:
    """What each unit fed in, (time, substep), with NaN where the log has a gap."""
    times = pd.date_range(period.start, period.end, freq=site.finest_step, inclusive="left", unit="ns")
    power = {name: log["value"].reindex(time=times).values.reshape(len(period.times), -1) for name, log in logs.items()}
    # Loggers write what a sink takes as positive, and our own files as negative.
    return power | {name: -np.abs(power[name]) for name in site.grid.sinks if name in power}


def log_task(inputs: ReplayInputs, logs: Logs) -> Task:
    site, period = inputs.site, inputs.period
    return LOGGED.task(
        grid=grid_during(site.grid, period.start, period.end),
        actual=inputs.actual[: len(period.times)],
        logged=logged_power(site, logs, period),
    )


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


def doubts(site: Site, period: Period, logged: xr.Dataset, replayed: xr.Dataset) -> list[str]:
    """Why the difference between the log and a replay may be no true saving."""
    grid = site.grid
    lines = [*_balance_doubts(site, period, logged), *_reserve_doubts(site, logged, replayed)]
    lines += [*_possible_outages(site, period, logged, replayed), *_cold_starts(site, replayed)]
    if silent := [name for name, unit in grid.generators.items() if unit.available and name not in site.logs]:
        lines.append(f"There is no `history` for {', '.join(silent)}, so {AS_OPERATED} takes that as never running.")
    if len(guessed := [name for name in (*grid.storage, *grid.links) if name not in site.logs]) > 1:
        lines.append(
            f"There is no `history` for {', '.join(guessed)}, so {AS_OPERATED} shares the balance among them in that "
            "order. Its cost is a guess until they have one."
        )
    return lines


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
            for first, end in zip(*stretches(~ran), strict=True)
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


def _cold_starts(site: Site, replayed: xr.Dataset) -> Iterator[str]:
    grid, times = site.grid, replayed["time"].values
    slowest = max((unit.start_time for unit in grid.generators.values()), default=timedelta(0))
    begins = times[first_rows(grid, replayed)]
    is_early = times - begins[begins.searchsorted(times, side="right") - 1] < np.timedelta64(slowest)
    if shed := grid.dispatch_hours * float(replayed["unserved"].values[is_early].sum()):
        yield (
            f"A replay begins with its generators off, so {number(shed, 2)} {site.energy_unit} were not served while "
            f"the first ones started. The real plant was already running, so the saving is "
            f"{money(shed * grid.lost_load_price, site.currency)} too low."
        )


def _balance_doubts(site: Site, period: Period, logged: xr.Dataset) -> Iterator[str]:
    grid, load = site.grid, float(logged["demand"].values.sum())
    if load <= 0:
        return
    # Meters that are read at different moments disagree from step to step, but not over a day.
    daily = np.bincount(day_numbers(period, logged), logged["imbalance"].values) / load
    short, over = daily.clip(min=0).sum(), -daily.clip(max=0).sum()
    if short + over > BALANCE_TOLERANCE:
        effect = "too little, which hides a saving" if short > over else "too much, which would be a false saving"
        yield (
            f"The logged units do not add up to the load: they give {percent(abs(short - over))} {effect}, and differ "
            f"by {percent(short + over)} day by day. Check for a missing unit or dump load, the plant's own use, and "
            "the units of the columns."
        )
    power = logged["power"].to_pandas()
    least = logged["on"].values @ [unit.min_power for unit in grid.generators.values()]
    curtailed = logged["available"].values.sum(axis=1) - power[list(grid.renewables)].sum(axis=1)
    needless = np.minimum(curtailed, power[list(grid.generators)].sum(axis=1) - least).clip(lower=0).sum() / load
    if needless > BALANCE_TOLERANCE:
        yield (
            f"The logged units add up to the load only if wind and sun worth {percent(needless)} of it were curtailed "
            "while the generators could have run lower. If they were not, a dump load or the plant's own use is "
            "missing from the site file, and that part of the saving is false."
        )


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
        required += unit.traits.reserve_share * power[name].to_numpy()
    return spare - np.maximum(required, largest)
