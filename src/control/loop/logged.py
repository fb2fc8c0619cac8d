"""What a plant's own log cost, by the same curves and prices as a replay."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from control.compiled import compiled
from control.fields import HOUR
from control.microgrid.conditions import (
    CURVATURE,
    EMERGENCY_COST,
    FIXED_COST,
    HIGHEST,
    LOWEST,
    NET_INFLOW,
    PRICE_ABOVE,
    PRICE_BELOW,
    TARGET_ENERGY,
    TARGET_PRICE,
)
from control.microgrid.generator import Generator
from control.microgrid.grid import Microgrid
from control.microgrid.storage_physics import band_rate, energy_after, power_range
from control.plant.arrays import plant_arrays, store_rows
from control.plant.kernel import TARGET_TOLERANCE
from control.signals import State

RUNNING_SHARE = 0.005
"""A meter that shows less than this share of the rating is on a stopped generator."""
DROPOUT_HOURS = 5 / 60


def cost_log(
    grid: Microgrid, actual: xr.DataArray, logged: Mapping[str, np.ndarray], restarts: np.ndarray | None = None
) -> xr.Dataset:
    """Results like a replay's, from `actual` (time, substep, series) and each logged unit's power (time, substep).

    The log is taken as it is, whatever limits it passes. A generator without a log never ran. Other units without one
    take up the balance: stores, then sinks and links, then curtailment of wind and sun. What is still left is
    `imbalance`, which is positive where the units fall short of the load. It costs nothing, since a meter's error is no
    blackout. `overflow` is the logged power that stores cannot have taken, because they were full; it is negative for
    what they cannot have given.

    `restarts` (time * substep, store) holds energies to which the stores are set before a substep, and else NaN.
    """
    steps, substeps = actual.shape[:2]
    hours, names, traits = grid.hours / substeps, list(grid.members), plant_arrays(grid).units
    times = (actual["time"].values[:, None] + np.arange(substeps) * np.timedelta64(grid.step / substeps)).ravel()
    offers = grid.conditions(actual.values.reshape(len(times), -1), times, hours).offers()
    power = np.where(traits["is_capped"] | traits["is_load"], offers[:, :, HIGHEST], 0.0)
    for name, values in logged.items():
        power[:, names.index(name)] = values.ravel()
    generators = slice(len(grid.generators))
    power[:, generators] = power[:, generators].clip(min=0)
    is_logged = np.array([name in logged for name in names])
    energy, spill, band_cost, overflow = _follow_stores(grid, offers, power, is_logged, hours, restarts)
    imbalance = _balance(grid, offers, power, is_logged)

    running = np.ones_like(power)
    for row, unit in enumerate(grid.generators.values()):
        running[:, row] = _running_share(unit, power[:, row], imbalance, substeps, hours) if is_logged[row] else 0.0
    at_first = np.array([[unit.initially_on for unit in grid.generators.values()]], dtype=int)
    changes = np.diff((running[:, generators] > 0).astype(int), axis=0, prepend=at_first)
    price = np.where(power > 0, offers[:, :, PRICE_ABOVE], offers[:, :, PRICE_BELOW])
    rate = running * offers[:, :, FIXED_COST] + (price + offers[:, :, CURVATURE] * power) * power
    cost = hours * (rate.sum(axis=1) + band_cost)
    cost += (changes > 0) @ traits["start_cost"][generators] + (changes < 0) @ traits["stop_cost"][generators]
    fuel = running * traits["fuel_constant"] + (traits["fuel_linear"] + traits["fuel_quadratic"] * power) * power
    fuel[:, generators] += (changes < 0) * (traits["cool_down_hours"] * traits["fuel_constant"])[generators] / hours
    meters = [unit.running_hours for unit in grid.generators.values()] + hours * running[:, generators].cumsum(axis=0)

    def by_row(values: np.ndarray) -> np.ndarray:
        return values.reshape(steps * grid.dispatches, substeps // grid.dispatches, *values.shape[1:])

    variables = {
        "power": (("time", "unit"), by_row(power[:, : len(grid.units)]).mean(axis=1)),
        "on": (("time", "generator"), by_row(running[:, generators] > 0)[:, -1]),
        "starts": (("time", "generator"), by_row(changes > 0).sum(axis=1)),
        "running_hours": (("time", "generator"), by_row(meters)[:, -1]),
        "energy": (("time", "storage"), by_row(energy)[:, -1]),
        "spill": (("time", "storage"), by_row(spill).mean(axis=1)),
        "switches": ("time", by_row(np.abs(changes).sum(axis=1)).sum(axis=1)),
        "operating_cost": ("time", by_row(cost).sum(axis=1)),
        "fuel": ("time", hours * by_row(fuel.sum(axis=1)).sum(axis=1)),
        **{
            name: ("time", by_row(missed).sum(axis=1)) for name, missed in _missed(grid, offers, running, energy, hours)
        },
        "imbalance": ("time", by_row(imbalance).mean(axis=1), {"units": "power"}),
        "overflow": ("time", by_row(overflow).mean(axis=1), {"units": "power"}),
    }
    return xr.Dataset(variables, {"time": by_row(times)[:, 0]})


def _missed(
    grid: Microgrid, offers: np.ndarray, running: np.ndarray, energy: np.ndarray, hours: float
) -> Iterator[tuple[str, np.ndarray]]:
    """By step, what the log missed of quiet hours and targets, as the plant counts it in a replay."""
    stores, usable = offers[:, store_rows(grid)], np.array([unit.usable_energy for unit in grid.storage.values()])
    short = (stores[..., TARGET_ENERGY] - energy).clip(0) * (stores[..., TARGET_PRICE] > 0)
    in_quiet = hours * running * offers[..., EMERGENCY_COST]
    yield "emergency_hours", hours * (running * (in_quiet > 0)).sum(axis=1)
    yield "target_shortfall", short.sum(axis=1)
    yield "missed_targets", (short > TARGET_TOLERANCE * usable).sum(axis=1)
    yield "event_penalty", in_quiet.sum(axis=1) + (short * stores[..., TARGET_PRICE]).sum(axis=1)


def _follow_stores(
    grid: Microgrid,
    offers: np.ndarray,
    power: np.ndarray,
    is_logged: np.ndarray,
    hours: float,
    restarts: np.ndarray | None,
) -> tuple[np.ndarray, ...]:
    """Each store's energy and spill, their bands' cost and their overflow. Fills in the power of unlogged ones."""
    shape = len(power), len(grid.storage)
    energy, spill, band_cost, overflow = np.zeros(shape), np.zeros(shape), np.zeros(len(power)), np.zeros(len(power))
    restarts = np.full(shape, np.nan) if restarts is None else restarts
    if grid.storage:
        plant, initial = plant_arrays(grid), np.array(list(State.initial(grid).energy.values()), dtype=float)
        filled = power, energy, spill, band_cost, overflow
        _run_stores(plant.stores, plant.power_limits, offers, is_logged, hours, initial, restarts, *filled)
    return energy, spill, band_cost, overflow


@compiled
def _run_stores(
    stores: np.ndarray,
    limits: np.ndarray,
    offers: np.ndarray,
    is_logged: np.ndarray,
    hours: float,
    now: np.ndarray,
    restarts: np.ndarray,
    power: np.ndarray,
    energy: np.ndarray,
    spill: np.ndarray,
    band_cost: np.ndarray,
    overflow: np.ndarray,
) -> None:
    for step in range(len(power)):
        for row, store in enumerate(stores):
            offer = offers[step, store.unit]
            if not np.isnan(restarts[step, row]):
                now[row] = restarts[step, row]
            if not is_logged[store.unit]:
                low, high = power_range(store, limits, now[row], offer, hours)
                power[step, store.unit] = min(max(-power[step].sum(), low), high)
            after, lost = energy_after(store, now[row], power[step, store.unit], offer[NET_INFLOW], hours)
            # Efficiencies are never quite right, and the error would add up.
            now[row] = energy[step, row] = min(max(after, min(store.min_energy, now[row])), store.max_energy)
            if is_logged[store.unit]:
                left = (after - now[row]) / hours
                overflow[step] += left / store.charge_efficiency if left > 0 else left * store.discharge_efficiency
            spill[step, row] = max(lost, 0.0) / hours
            band_cost[step] += band_rate(store, now[row])


def _balance(grid: Microgrid, offers: np.ndarray, power: np.ndarray, is_logged: np.ndarray) -> np.ndarray:
    """Let further units without a log, and then curtailment, close the balance. Returns what they cannot."""
    is_capped, short = plant_arrays(grid).units["is_capped"] & ~is_logged, -power.sum(axis=1)
    for row in range(store_rows(grid).stop, len(grid.units)):
        if not (is_logged[row] or is_capped[row]):
            lowest = np.where(offers[:, row, PRICE_BELOW] < 0, 0.0, offers[:, row, LOWEST])
            power[:, row] = short.clip(lowest, offers[:, row, HIGHEST])
            short -= power[:, row]
    available = power[:, is_capped].sum(axis=1)
    curtailed = (-short).clip(0, available)
    power[:, is_capped] *= (1 - curtailed / np.where(available > 0, available, 1))[:, None]
    return short + curtailed


def _running_share(unit: Generator, power: np.ndarray, short: np.ndarray, substeps: int, hours: float) -> np.ndarray:
    """The share of each step in which a generator ran, with the time that it took to start."""
    # A log that is coarser than the plant's step was held, and is judged by its own rows.
    held = max(n for n in range(1, substeps + 1) if not substeps % n and not np.ptp(power.reshape(-1, n), axis=1).any())
    power, short, hours = power[::held], short[::held], hours * held
    on = (power > RUNNING_SHARE * unit.max_power) | unit.must_run
    for stop, start in _runs(~on):
        is_brief = stop > 0 and start < len(on) and (start - stop) * hours < DROPOUT_HOURS - 1e-9
        # If nothing took over the load, it was the logger that paused.
        on[stop:start] = is_brief and short[stop:start].mean() > power[stop - 1] / 2
    share = on.astype(float)
    warming, part = divmod(unit.start_time / HOUR / hours + 1e-9, 1)
    for start, stop in _runs(on):
        # A mean below the least power shows that it ran for only a part of its first or last step.
        if unit.min_power and stop < len(on):
            share[stop - 1] = min(power[stop - 1] / unit.min_power, 1.0)
        if unit.min_power:
            share[start] = min(power[start] / unit.min_power + part, 1.0)
        share[max(start - int(warming), 0) : start] = 1.0
    return share.repeat(held)


def _runs(mask: np.ndarray) -> list[list[int]]:
    """The first step of each run of true values, and the one after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()
