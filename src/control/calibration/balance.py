"""Drive the model with the log's own powers, and see how far it follows.

The generators give what the log says, as do wind and sun where their delivered power is logged. Stores without a log
take up the rest. What the model then cannot place is *unexplained*: losses and loads that its description lacks.

    unexplained(t) = share * load(t) + rest(t)

`share` is for what happens all along but shows only late, when a store that should have room has none. `rest` is the
imbalance that remains in each step. A replay must supply both, or it would save energy that the plant never had.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from control.calibration.log import PlantLog, running_total, spaced, sums_between
from control.calibration.station import may_have_spilled
from control.loop.logged import cost_log
from control.microgrid.station import StationUse

SHARES_TRIED = (-0.3, 0.6)
NEGLIGIBLE_SHARE = 1e-3
SPAN_HOURS = 3.0


class Unexplained(NamedTuple):
    power: np.ndarray
    """For each row of the log. It is positive where the plant made more than the model needs."""
    share: float
    """The part of it that is spread in proportion to the load."""
    unchecked: bool
    """Whether losses may still hide in curtailment, because nothing in the log tells the two apart."""


class ChargeFit(NamedTuple):
    """The model's charge against the gauge, when it starts each day from the gauge. All are shares of the capacity."""

    error: float
    """The mean distance between the two."""
    daily_swing: float
    ratio: float
    """How far the gauge moves for each point that the model moves. NaN if they hardly moved."""
    drift: float
    """The mean by which the model lies above the gauge."""


def drive(log: PlantLog, station: StationUse, extra: np.ndarray | None = None) -> xr.Dataset:
    """The results of `cost_log` for a log without gaps. `extra` is a further load in each row."""
    actual = log.actual(station, available=False)
    if extra is not None:
        actual.values[..., 0] += extra.reshape(actual.shape[:2])
    return cost_log(log.grid, actual, log.unit_powers())


def find_unexplained(log: PlantLog, station: StationUse, capacity: Mapping[str, float]) -> Unexplained:
    """What a log without gaps does not explain."""
    grid, load = log.grid, log.load
    if not load.sum() > 0:
        return Unexplained(np.zeros(len(log)), 0.0, False)
    unlogged = [name for name in grid.storage if name not in log]
    gauged = [name for name in unlogged if f"{name}.charge" in log and len(log.gauge(name)[0])]
    coarse, share = log.by_step(), 0.0

    def with_share(more: float) -> StationUse:
        return station.model_copy(update={"load_share": station.load_share + more})

    if not log.may_hide_surplus:
        if unlogged:
            total = coarse.load.sum()
            share = _least(lambda more: np.abs(drive(coarse, with_share(more))["imbalance"].values).sum() / total)
    elif gauged:
        scale = sum(capacity[name] for name in gauged) / (24 * load.mean())

        def gauge_error(more: float) -> float:
            return scale * sum(fit.error for fit in compare_charge(log, with_share(more), capacity).values())

        share = _least(gauge_error)
    elif not unlogged and (seen := ~may_have_spilled(log, capacity) & (load > 0)).any():
        left = log.surplus - station.constant - station.load_share * load
        share = float(np.clip(np.median(left[seen] / load[seen]), *SHARES_TRIED))
    driven = drive(log, station, share * load)
    rest = -driven["imbalance"].values.reshape(-1, grid.dispatches).mean(axis=1).repeat(grid.step // log.step)
    share += float(driven["overflow"].values.sum() * grid.dispatch_hours / (load.sum() * log.hours))
    # The load that a replay supplies is never negative.
    first = log.actual(station, available=False).values[..., 0].ravel()
    power = np.maximum(share * load + rest, -first)
    is_rounding = np.abs(power).sum() < NEGLIGIBLE_SHARE * load.sum()
    return Unexplained(0 * power if is_rounding else power, share, log.may_hide_surplus and unlogged != gauged)


def _least(misfit: Callable[[float], float]) -> float:
    """The share with the least misfit; of several that do as well, the one nearest to zero."""
    from scipy.optimize import minimize_scalar

    if (at_zero := misfit(0.0)) < NEGLIGIBLE_SHARE:
        return 0.0
    found = minimize_scalar(
        lambda share: misfit(share) + 0.02 * abs(share), bounds=SHARES_TRIED, options={"xatol": NEGLIGIBLE_SHARE / 2}
    )
    return float(found.x) if found.fun < at_zero else 0.0


def modelled_charge(log: PlantLog, station: StationUse, capacity: Mapping[str, float]) -> dict[str, np.ndarray]:
    """By store with a gauge, the model's charge at the start of each row. Each day starts from the gauge."""
    grid, names = log.grid, list(log.grid.storage)
    gauged = [name for name in names if f"{name}.charge" in log]
    if not gauged:
        return {}
    restarts = np.full((len(log), len(names)), np.nan)
    for name in gauged:
        charge = log.charge(name)
        known = np.flatnonzero(np.isfinite(charge))
        firsts = known[np.unique(log.days[known], return_index=True)[1]]
        restarts[firsts, names.index(name)] = capacity[name] * charge[firsts]
    finest = grid.model_copy(update={"dispatch_step": log.step})
    ends = cost_log(finest, log.actual(station, available=False), log.unit_powers(), restarts)["energy"].values
    starts = np.where(np.isnan(restarts), np.vstack([ends[:1], ends[:-1]]), restarts)
    return {name: starts[:, names.index(name)] / capacity[name] for name in gauged}


def compare_charge(log: PlantLog, station: StationUse, capacity: Mapping[str, float]) -> dict[str, ChargeFit]:
    """By store whose gauge was read, how well the model follows it."""
    fits = {}
    for name, modelled in modelled_charge(log, station, capacity).items():
        read_at, shares = log.gauge(name)
        if len(shares) < 4:
            continue
        model, days = (
            np.interp(read_at, np.arange(len(log)), modelled),
            log.days[read_at.astype(int).clip(max=len(log) - 1)],
        )
        firsts = np.unique(days, return_index=True)[1]
        swing = np.maximum.reduceat(shares, firsts) - np.minimum.reduceat(shares, firsts)
        chosen, store = spaced(read_at, log.rows_in(SPAN_HOURS)), log.grid.storage[name]
        # Both must have been free to move, and the model must not have been set back to the gauge between.
        free = (model > store.min_energy / capacity[name] + 0.005) & (model < store.max_energy / capacity[name] - 0.005)
        held = np.diff(running_total(~free | (shares > 0.995))[chosen]) + ~free[chosen[1:]] > 0
        spans = ~held & (days[chosen[1:]] == days[chosen[:-1]])
        ours, theirs = np.diff(model[chosen])[spans], np.diff(shares[chosen])[spans]
        ratio = ours @ theirs / (ours @ ours) if len(ours) >= 6 and ours @ ours > 0.02 else np.nan
        apart = model - shares
        fits[name] = ChargeFit(float(np.abs(apart).mean()), float(swing.mean()), float(ratio), float(apart.mean()))
    return fits


def has_reversed_sign(log: PlantLog, name: str) -> bool:
    """Whether a store's or a link's log is positive when it takes power, by the other units or by its gauge."""
    power = log[name]
    if log.has_every_source:
        others = log.surplus - power
        known = np.isfinite(others + power)
        ours, theirs = (each[known] - each[known].mean() if known.any() else each[known] for each in (power, others))
        # A unit that balances the plant moves against all the others. Turned round, it would balance it far better.
        return bool(np.abs(theirs - ours).sum() < 0.7 * np.abs(theirs + ours).sum())
    if f"{name}.charge" not in log:
        return False
    read_at, shares = log.gauge(name)
    chosen = spaced(read_at, log.rows_in(1))
    if len(chosen) < 6:
        return False
    given, rise = sums_between(power, read_at[chosen]), np.diff(shares[chosen])
    return bool(np.nansum(given * rise) > 0.5 * np.nansum(np.abs(given * rise)))
