"""The limits of a store's power and energy, where a log shows them.

A log shows a limit in two ways only. The store passed the limit that was given, so that must be wider. Or its readings
pile up at one level on several days, and none lies beyond. A store that was merely never asked for more shows nothing.
"""

import numpy as np

from control.calibration.estimate import Estimate, kept
from control.calibration.log import PlantLog
from control.calibration.regression import Interval, jackknife, middle_mean
from control.microgrid.fitting import fit_power_limits

FEWEST_DAYS = 3
BAND = 0.02
"""The width of the bands of charge in which the highest power is taken."""
PILED_UP = 0.3
"""The share of a band's readings that must lie at a limit."""
AT_THE_LIMIT = 0.04
"""How near to a limit a reading must lie, as a share of the highest power."""
CLEARLY = 0.02
"""By how much of its capacity a store must pass a limit of energy."""


def fit_energy_limits(log: PlantLog, name: str, capacity: float) -> list[Estimate]:
    """`min_energy` and `max_energy`. The log's microgrid already has the fitted capacity."""
    store, charge = log.grid.storage[name], log.charge(name)
    known = np.isfinite(charge)
    days, energy = log.days[known], capacity * charge[known]
    if len(np.unique(days)) < FEWEST_DAYS:
        return []
    firsts = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
    lowest, highest = (extreme.reduceat(energy, firsts) for extreme in (np.minimum, np.maximum))
    margin, estimates = CLEARLY * capacity, []

    def found(key: str, daily: np.ndarray, chosen: np.ndarray, note: str) -> None:
        level = jackknife(middle_mean, daily[chosen], days[firsts][chosen]).within(0.0, capacity)
        estimates.append(Estimate(("storage", name, key), getattr(store, key), *level, note=note))

    often = max(FEWEST_DAYS, len(firsts) / 3)
    if (below := lowest < store.min_energy - margin).sum() >= often:
        deepest = below & (lowest <= np.sort(lowest)[max(FEWEST_DAYS, below.sum() // 3) - 1])
        found("min_energy", lowest, deepest, f"The store went below the given level on {below.sum()} days.")
    top = highest > np.sort(highest)[-FEWEST_DAYS] - margin / 2
    engines_off = ~np.any([np.zeros(len(log), bool), *(log.running(each) for each in log.logged_generators)], axis=0)
    resting = (energy > highest.max() - margin / 2) & engines_off[known] & log.has_every_source
    rests = np.add.reduceat(resting.astype(int), firsts) * log.hours >= 1.5
    if (highest > store.max_energy + margin).sum() >= FEWEST_DAYS:
        found("max_energy", highest, top, "The store went above the given level on several days.")
    elif highest.max() < store.max_energy - margin and rests.sum() >= max(FEWEST_DAYS, len(firsts) / 4):
        found(
            "max_energy", highest, rests, f"On {rests.sum()} days, wind and sun filled the store to this and no more."
        )
    return estimates


def fit_power_range(log: PlantLog, name: str, power: np.ndarray, capacity: float | None) -> list[Estimate]:
    """`max_charge` and `max_discharge` if they were passed; with a gauge's `capacity`, also `power_limits`."""
    store, estimates = log.grid.storage[name], []
    for key, signed in (("max_charge", -power), ("max_discharge", power)):
        days = np.unique(log.days[signed > 1.05 * getattr(store, key)])
        # A few rows a day would be the meters' noise, or an overload that the converter allows only briefly.
        if len(days) >= FEWEST_DAYS and (signed > 1.05 * getattr(store, key)).sum() > 0.01 * np.isfinite(power).sum():
            peaks = np.array([np.nanquantile(signed[log.days == day], 0.995) for day in days])
            note = f"The store passed the given power on {len(days)} days."
            highest = jackknife(lambda each: middle_mean(each[each >= np.median(each)]), peaks, days)
            estimates.append(Estimate(("storage", name, key), getattr(store, key), *highest, note=note))
    path, given = ("storage", name, "power_limits"), store.power_limits.model_dump()
    if capacity is None:
        return [*estimates, kept(path, given, "It needs the state of charge, from a sound gauge.")]
    charge = log.charge(name)
    middle = (charge + np.append(charge[1:], np.nan)) / 2
    # In a row in which the store gets full or empty, its mean power is low for that reason alone.
    margin = BAND + log.hours * np.abs(power) / capacity
    inside = (middle > store.min_energy / capacity + margin) & (middle < store.max_energy / capacity - margin)
    sides = {side: _taper(log, np.where(inside, middle, np.nan), power, side, capacity, name) for side in given}
    if not any(sides.values()):
        return [*estimates, kept(path, given, "The store's power was never seen to be held back by its charge.")]
    value, low, high = (
        {side: (lines[end],) if lines else given[side] for side, lines in sides.items()} for end in range(3)
    )
    held = " and ".join(text for side, text in (("lower", "nearly full"), ("upper", "nearly empty")) if sides[side])
    return [
        *estimates,
        Estimate(
            path,
            given,
            value,
            low,
            high,
            note=f"Its power was held back when it was {held}. The interval is that of the line's height.",
        ),
    ]


def _taper(
    log: PlantLog, charge: np.ndarray, power: np.ndarray, side: str, capacity: float, name: str
) -> list[tuple[float, float]] | None:
    """The line (slope, intercept) along which power falls towards full or empty, and the two of its interval."""
    store, sign = log.grid.storage[name], 1 if side == "upper" else -1
    rows = np.flatnonzero(np.isfinite(charge) & (sign * power > 0.02 * store.rating))
    if len(rows) < 100:
        return None
    size, band, peak = sign * power[rows], (charge[rows] / BAND).astype(int), np.quantile(sign * power[rows], 0.995)
    near, binding = AT_THE_LIMIT * peak, list[np.ndarray]()
    # From the end of the range inwards, for as long as the readings pile up below the peak.
    for number in np.unique(band)[::sign]:
        own = np.flatnonzero(band == number)
        limit = np.quantile(size[own], 0.9)
        held = own[size[own] > limit - 2 * near]
        if len(own) < 10 and not binding:
            continue
        if limit > peak - 2 * near or len(held) < PILED_UP * len(own):
            break
        binding.append(held)
    if len(binding) < 3:
        return None
    at_limit = rows[np.concatenate(binding)]
    energy, days = capacity * charge[at_limit], log.days[at_limit]
    lines = getattr(fit_power_limits(energy, **{side: power[at_limit]}, lines=1), side)
    slope, intercept = lines[0]
    residuals = power[at_limit] - (slope * energy + intercept)
    beyond = sign * (power[rows] - (slope * capacity * charge[rows] + intercept)) > 3 * near
    offset = jackknife(middle_mean, residuals, days)
    is_line = slope * np.ptp(energy) > 5 * near and np.abs(residuals).mean() < near and beyond.mean() < 0.01
    if not is_line or not np.isfinite(offset.margin):
        return None
    # The line must allow zero power at the store's very end.
    end = store.min_energy if side == "upper" else store.max_energy
    intercept += sign * max(0.01 * peak - sign * (slope * end + intercept), 0.0)
    ends = Interval(intercept, intercept - offset.margin, intercept + offset.margin)
    return [(float(slope), float(each)) for each in ends]
