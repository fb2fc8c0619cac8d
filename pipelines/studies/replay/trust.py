"""Whether the model can be believed: how far it follows the plant's log, and what is unsure in its measurements.

A *doubt* means that a saving is not to be relied on. A *warning* names something that a reader should weigh.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from control.fields import HOUR
from forecast.history import Fault
from pipelines.formats import counted, number, percent
from pipelines.site import Site
from pipelines.site.doubts import doubts_about_generators
from pipelines.stages.measured_plant import UNLIKELY, MeasuredPlant
from pipelines.stages.unit_logs import reversed_sign
from pipelines.studies.replay.accounts import day_numbers
from pipelines.studies.replay.inputs import ReplayInputs

NOTABLE = 0.01
"""The unexplained share of the load's energy that is warned of."""
UNEXPLAINED = 0.03
"""The share at which a saving is not trusted."""
UNEXPLAINED_BY_DAY = 0.06
"""The same for the sum of the days' imbalances, whatever their signs."""
CHARGE_ERROR = 0.04
"""The mean distance between model and gauge, as a share of the capacity; and as one of the daily swing:"""
SWING_ERROR = 0.12
CAPACITY_ERROR = 0.1
FUEL_ERROR = 0.05
FAULTY_TIME = 0.02
_FIT_IT = "`skerry calibrate` fits such keys to the log."


class Finding(NamedTuple):
    text: str
    is_doubt: bool


def doubts_about_model(stretches: Sequence[ReplayInputs]) -> list[str]:
    """As plain sentences, all that is unsure about the model and the available power in a site's replayed days."""
    site, lines = stretches[0].site, [finding.text for finding in check_model(stretches)]
    lines += stretches[0].histories.likely_curtailment()
    if site.generator and not all(stretch.driven for stretch in stretches):
        lines.append(
            "The site file was not checked against the plant, because there is no log of the generators for all these "
            "days. Give each a `history`, and run `skerry calibrate`."
        )
    return lines


def check_model(stretches: Sequence[ReplayInputs]) -> list[Finding]:
    """What the measurements and the logs show, before any controller is replayed."""
    site, plant = stretches[0].site, stretches[0].measured
    times = pd.DatetimeIndex(np.concatenate([plant.times_of(stretch.period) for stretch in stretches]))
    findings = [Finding(line, True) for line in doubts_about_generators(site)]
    if all(stretch.driven for stretch in stretches):
        found = [json.loads(stretch.driven.attrs["findings"]) for stretch in stretches if stretch.driven]
        if turned := dict.fromkeys(name for each in found for name in each["reversed"]):
            findings += [Finding(f"{name}: {reversed_sign(plant.logs[name])}", True) for name in turned]
        else:
            days = [stretch.period.days for stretch in stretches]
            findings += [*_unexplained(stretches), *_charge(site, found, days), *_fuel(site, found)]
    return [*findings, *faulty_readings(plant, times), *_curtailment(plant, stretches)]


def unexplained_energy(stretches: Sequence[ReplayInputs]) -> tuple[float, float]:
    """The energy that the log does not explain, and that of the measured load."""
    site, plant = stretches[0].site, stretches[0].measured
    load = sum(plant.delivered(plant.times_of(each.period))[:, : len(site.load)].sum() for each in stretches)
    unexplained = sum(each.driven["unexplained"].values.sum() for each in stretches if each.driven)
    return site.finest_step / HOUR * float(unexplained), site.finest_step / HOUR * float(load)


def curtailed_energy(stretches: Sequence[ReplayInputs]) -> dict[str, dict[str, float]]:
    """By unit, the energy that was added to what it delivered: `expected`, `low` and `high`."""
    times = np.concatenate([stretch.period.times for stretch in stretches])
    hours, estimates = stretches[0].site.grid.hours, stretches[0].measured.curtailed
    return {
        name: {str(key): hours * float(power.reindex(time=times).sum()) for key, power in estimate.items()}
        for name, estimate in estimates.items()
        if estimate
    }


def _unexplained(stretches: Sequence[ReplayInputs]) -> Iterator[Finding]:
    site, logs = stretches[0].site, stretches[0].measured.logs
    energy, load = unexplained_energy(stretches)
    if load <= 0:
        return
    by_day = 0.0
    for stretch in stretches:
        assert stretch.driven is not None
        power = stretch.driven["unexplained"].values.reshape(stretch.driven.sizes["time"], -1).mean(axis=1)
        by_day += (
            site.grid.dispatch_hours * np.abs(np.bincount(day_numbers(stretch.period, stretch.driven), power)).sum()
        )
    # A store without a gauge may have begun fuller or emptier than the site file says.
    unknown = len(stretches) * sum(
        store.usable_energy / 2 for name, store in site.storage.items() if f"{name}.charge" not in logs
    )
    is_doubt = abs(energy) > UNEXPLAINED * load + unknown or by_day > UNEXPLAINED_BY_DAY * load + unknown
    if not is_doubt and abs(energy) < NOTABLE * load:
        return
    size = f"{number(abs(energy), 3)} {site.energy_unit} ({percent(abs(energy) / load)} of the load)"
    stores = "".join(f", the efficiencies of storage.{name}" for name in site.storage)
    if by_day > 2 * abs(energy) and is_doubt:
        yield Finding(
            f"The logged units do not add up to the load: day by day they miss it by {percent(by_day / load)}, now "
            "too much and now too little. Every controller was given that difference as a load. Check for a unit "
            f"without a log{''.join(f', storage.{name}.capacity' for name in site.storage)}, and the logs' clocks.",
            True,
        )
    elif energy > 0:
        yield Finding(
            f"The plant made {size} more than its load and the site file's losses explain. Every controller was given "
            f"that as a further load. Check `station.load_share`{stores}, and look for a dump load without a log. If "
            f"a history of wind or sun is what was available, set its `available = true`. {_FIT_IT}",
            is_doubt,
        )
    else:
        yield Finding(
            f"The logged units gave {size} less than the load and the site file's losses need. Every controller's load "
            f"was lowered by that. Check for a source without a log, the units of the columns, `station`{stores}. "
            f"{_FIT_IT}",
            is_doubt,
        )


def _charge(site: Site, found: Sequence[Mapping[str, Any]], days: Sequence[int]) -> Iterator[Finding]:
    for name in site.storage:
        fits = pd.DataFrame([each["charge"].get(name, {}) for each in found], dtype=float)
        if fits.empty:
            continue
        weights = fits.notna().mul(days, axis=0)
        error, swing, ratio, drift = ((fits * weights).sum() / weights.sum())[
            ["error", "daily_swing", "ratio", "drift"]
        ]
        key = site.key_of(name)
        if abs(ratio - 1) > CAPACITY_ERROR:
            capacity = f"{number(site.capacities[name] / ratio, 3)} {site.energy_unit}" if ratio > 0.1 else "another"
            cause = f"The gauge moves {ratio:.2f} times as far as the model, so `{key}.capacity` may be {capacity}."
        elif error > max(CHARGE_ERROR, SWING_ERROR * swing):
            keys = f"`{key}.charge_efficiency`, `discharge_efficiency`, `min_energy` and `station.load_share`"
            cause = f"It lies mostly {'above' if drift > 0 else 'below'} the gauge. Check {keys}."
        else:
            continue
        yield Finding(
            f"{name}: Driven with the log's own powers, the model does not follow the logged charge: within a day it "
            f"is {100 * error:.1f} points off on average. {cause} {_FIT_IT}",
            True,
        )


def _fuel(site: Site, found: Sequence[Mapping[str, Any]]) -> Iterator[Finding]:
    for meter in dict.fromkeys(meter for each in found for meter in each["fuel"]):
        logged, modelled = np.sum([each["fuel"][meter] for each in found if meter in each["fuel"]], axis=0)
        # A counter of whole litres is that far off at either end of a stretch.
        if abs(modelled - logged) > FUEL_ERROR * logged + 2 * len(found):
            name = meter.removesuffix(".fuel")
            key = f"`{site.key_of(name)}.fuel_curve`" if name != meter else "each generator's `fuel_curve`"
            yield Finding(
                f"At the logged powers, the fuel curves give {number(modelled, 3)} litres, and the meter shows "
                f"{number(logged, 3)}. Check {key}. {_FIT_IT}",
                True,
            )


def faulty_readings(plant: MeasuredPlant, times: pd.DatetimeIndex) -> Iterator[Finding]:
    """The readings at these steps of the plant that were replaced, or that are suspect."""
    site = plant.site

    def chosen(history: xr.Dataset, mask: np.ndarray) -> pd.Series:
        values = history["value"].to_series()[mask]
        return values[values.index.isin(times)]

    def replaced(name: str, values: pd.Series, units: str) -> Iterator[Finding]:
        if len(values):
            # A reading may be held over several of the plant's steps.
            is_new = (values.diff() != 0) | (values.index.to_series().diff() > site.finest_step)
            worst = values.abs().idxmax()
            yield Finding(
                f"{name}: {counted(int(is_new.sum()), 'reading')} that cannot be true, such as {number(values[worst])} "
                f"{units} at {plant.clock.show(worst)}, gave way to the readings on either side. If it was real, add "
                "the time to the history's `trust`.",
                False,
            )

    def suspect(name: str, values: pd.Series, fault: str, outcome: str, is_grave: bool = False) -> Iterator[Finding]:
        if len(values):
            yield Finding(
                f"{name}: For {percent(len(values) / len(times), 2)} of the time, first at "
                f"{plant.clock.show(values.index[0])}, the readings {fault}. {outcome} Settle it with `exclude` or "
                "`trust`; `skerry check` shows them.",
                is_grave or len(values) > FAULTY_TIME * len(times),
            )

    used = "The simulated plant ran on them as they are."
    for name, history in plant.finer.series.items():
        fault, impossible = plant.finer.judgement(name).fault, plant.impossible(name)
        yield from replaced(name, chosen(history, impossible), history.attrs["units"])
        left = (fault > 0) & (fault != Fault.STANDSTILL) & ~impossible
        is_grave = len(chosen(history, left & plant.spikes_beyond(name, UNLIKELY))) > 0
        yield from suspect(name, chosen(history, left), "look like spikes, an outage or a stuck sensor", used, is_grave)
    for name, log in plant.logs.items():
        units = {"power": site.power_unit, "charge": "times the capacity", "fuel": "l/h"}[log.kind]
        yield from replaced(name, chosen(log.history, log.fault == Fault.SPIKE), units)
        outcome = used if log.kind == "power" else "They were left out."
        yield from suspect(name, chosen(log.history, log.fault == Fault.FROZEN), "look stuck", outcome)


def _curtailment(plant: MeasuredPlant, stretches: Sequence[ReplayInputs]) -> Iterator[Finding]:
    site, added = plant.site, curtailed_energy(stretches)
    times = np.concatenate([stretch.period.times for stretch in stretches])
    for name in plant.curtailed:
        history = plant.histories.series[name]
        power = history["value"].reindex(time=times).to_numpy().clip(min=0)
        held = history["curtailed"].reindex(time=times, fill_value=False).to_numpy() & (power > 0)
        if not held.any():
            continue
        source, delivered = site.series[name].history, site.grid.hours * np.nansum(power)
        why = "is marked as curtailed" if source and source.curtailed else "was probably curtailed, with storage full,"
        start = f"{name}: Its log {why} in {percent(held.sum() / (power > 0).sum(), 0)} of the steps with output."
        if name not in added:
            yield Finding(
                f"{start} Too few others are left to estimate what was available, so replays count on too little.",
                False,
            )
        elif added[name]["expected"] > NOTABLE / 10 * delivered:
            expected, low, high = (number(added[name][key], 3) for key in ("expected", "low", "high"))
            yield Finding(
                f"{start} Replays run on an estimate of what was available: {expected} {site.energy_unit} "
                f"({percent(added[name]['expected'] / delivered, 0)}) more than it delivered, and likely between {low} "
                f"and {high}. A log of irradiance or wind speed would settle it.",
                False,
            )
