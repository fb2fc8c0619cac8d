"""Fuel curves, from a meter that one engine has to itself or that several share. Between two of its readings:

    litres = sum over the engines of (no_load * running hours + slope * energy + curvature * integral of power²)

The log is asked only what it can tell. Each engine begins with all three terms. While some curve is too unsure,
the least sure one gets a simpler form: a line on top of the given curvature; then the given curve times a factor; then
a factor that it shares with the other such engines; and last, the given curve as it is.
"""

from enum import IntEnum

import numpy as np

from control.calibration.estimate import Estimate, kept
from control.calibration.log import PlantLog, rows_of_a_reading, runs, spaced, sums_between
from control.calibration.regression import Interval, Regression
from control.fields import HOUR
from control.microgrid.generator import Generator

WINDOW_HOURS = 2.0
TOLD_WITHIN = 0.1
"""The widest margin, as a share of the litres an hour, at which the log is taken to tell a curve."""
SHARING_ERROR = 0.005
"""Added to the margin of engines that share a meter. How its litres are split between them also rests on the curves'
form, and an error in that leaves no trace in the residuals."""
UNRELATED = 0.3
"""If the fit misses the days' litres by this share on average, the meter does not measure these engines."""
USUAL_CURVE = (0.08, 0.25)
"""The shape of a diesel's curve, for an engine that has none: litres an hour for each kW of rating, and for each kW."""


class Form(IntEnum):
    GIVEN, SHARED_FACTOR, FACTOR, LINE, PARABOLA = range(5)


_NOTES = {
    Form.SHARED_FACTOR: "The meter cannot tell the engines apart, so their curves are scaled by one factor.",
    Form.FACTOR: "The log cannot tell the curve's slope, so it keeps its shape and is scaled.",
    Form.LINE: "Fuel without load and fuel for each kWh are both fitted.",
    Form.PARABOLA: "Fuel without load, fuel for each kWh and the curve's bend are all fitted.",
}


def running_shares(log: PlantLog, name: str) -> np.ndarray:
    """The share of each row in which a generator burnt fuel, its `start_time` included. NaN where it is not logged.

    In the first and the last row of a run, a mean power below that of the row beside it shows that it ran for a part.
    """
    power, share = log[name], log.running(name).astype(float)
    warming = log.grid.generators[name].start_time / HOUR / log.hours
    # A log that is coarser than the table was held over several rows, which then stand or fall together.
    held = rows_of_a_reading(power)
    for first, end in runs(share > 0).tolist():
        if end - first > 2 * held:
            for edge, inner in ((first, first + held), (end - held, end - held - 1)):
                share[edge : edge + held] = min(power[edge] / power[inner], 1.0)
        before = np.arange(max(first - int(np.ceil(warming)), 0), first)
        share[before] = np.maximum(share[before], (warming - (first - 1 - before)).clip(max=1))
    return np.where(np.isnan(power), np.nan, share)


def meter_windows(litres_an_hour: np.ndarray, rows: int) -> np.ndarray:
    """Edges, at least so many rows apart, at which a meter was read. A daily total was spread evenly over its day."""
    values = np.nan_to_num(litres_an_hour, nan=-1.0)
    changes = np.flatnonzero(np.abs(np.diff(values)) > 1e-9 * np.abs(values[1:])) + 1
    edges = np.concatenate([[0], changes, [len(values)]])
    return edges[spaced(edges, rows)]


def fit_fuel_curves(log: PlantLog, meter: str, names: list[str]) -> list[Estimate]:
    """The `fuel_curve` of each generator that a column of the log feeds."""
    units = {name: log.grid.generators[name] for name in names}
    if lacking := [name for name in names if name not in log]:
        return [curve_kept(name, unit, f"Log the power of {', '.join(lacking)}.") for name, unit in units.items()]
    edges = meter_windows(log[meter], log.rows_in(WINDOW_HOURS))
    litres, terms = log.hours * sums_between(log[meter], edges), {}
    for name in names:
        power = log[name] * log.running(name)
        integrals = [sums_between(values, edges) for values in (running_shares(log, name), power, power**2)]
        terms[name] = log.hours * np.column_stack(integrals)
    running = sum(each[:, 0] for each in terms.values())
    rows = np.isfinite(litres + running) & (running > 0)
    terms, days = {name: each[rows] for name, each in terms.items()}, log.days[edges[:-1]][rows]
    forms = {name: Form.PARABOLA if each.any() else Form.GIVEN for name, each in terms.items()}
    curves: dict[str, list[Interval]] = {}
    while any(forms.values()):
        curves, doubts = _fit(units, forms, terms, litres[rows], days)
        worst = max(doubts, key=lambda name: (doubts[name], forms[name], -terms[name][:, 0].sum()))
        if doubts[worst] <= 1:
            break
        forms[worst] = Form(forms[worst] - 1)
    estimates = []
    for name, unit in units.items():
        if forms[name] is Form.GIVEN:
            why = "The fuel does not follow its power closely enough. Log more days, or give it a meter of its own."
            estimates.append(
                curve_kept(name, unit, why if terms[name].any() else "It never ran while fuel was logged.")
            )
        else:
            value, low, high = (
                tuple(zip(_powers(unit), ends, strict=True)) for ends in zip(*curves[name], strict=True)
            )
            path = ("generator", name, "fuel_curve")
            estimates.append(Estimate(path, unit.fuel_curve, value, low, high, note=_NOTES[forms[name]]))
    return estimates


def curve_kept(name: str, unit: Generator, why: str) -> Estimate:
    return kept(("generator", name, "fuel_curve"), unit.fuel_curve, why)


def _fit(
    units: dict[str, Generator],
    forms: dict[str, Form],
    terms: dict[str, np.ndarray],
    litres: np.ndarray,
    days: np.ndarray,
) -> tuple[dict[str, list[Interval]], dict[str, float]]:
    """By engine, the litres an hour at each of its `_powers`, and a doubt that is above 1 if its form is too rich."""
    # An engine's three terms are `fixed + basis @ coefficients`, where the coefficients are those of all engines.
    count, fixed, bases = 3 * len(units) + 1, {}, {}
    for number, (name, unit) in enumerate(units.items()):
        given, basis, form = _given_terms(unit), np.zeros((3, count)), forms[name]
        if form >= Form.LINE:
            free = 3 if form is Form.PARABOLA else 2
            basis[:free, 3 * number : 3 * number + free] = np.eye(free)
        elif form:
            basis[:, 3 * number if form is Form.FACTOR else -1] = given
        fixed[name], bases[name] = np.where(basis.any(axis=1), 0.0, given), basis
    used = np.any([basis.any(axis=0) for basis in bases.values()], axis=0)
    design = np.sum([terms[name] @ bases[name][:, used] for name in units], axis=0)
    regression = Regression(design, litres - sum(terms[name] @ fixed[name] for name in units), days)

    def interval(name: str, weights: np.ndarray) -> Interval:
        return regression.interval(lambda found: weights @ (fixed[name] + bases[name][:, used] @ found))

    day = np.unique(days, return_inverse=True)[1]
    missed = np.abs(np.bincount(day, regression.response - design @ regression.coefficients)).sum()
    curves, doubts = {}, {}
    for name in filter(forms.__getitem__, units):
        curves[name] = [interval(name, power ** np.arange(3)) for power in _powers(units[name])]
        if len(units) > 1:
            curves[name] = [_widened(each, SHARING_ERROR * each.value) for each in curves[name]]
        no_load, slope, curvature = (interval(name, weights) for weights in np.eye(3))
        is_sound = min(no_load.value, slope.value) >= 0 and all(each.value > 0 for each in curves[name])
        is_sound &= missed < UNRELATED * litres.sum()
        doubts[name] = max(each.margin / each.value for each in curves[name]) / TOLD_WITHIN if is_sound else 1e6
        if forms[name] is Form.PARABOLA and not curvature.low > 0:
            doubts[name] = np.inf
    return curves, doubts


def _widened(interval: Interval, error: float) -> Interval:
    margin = float(np.hypot(interval.margin, error))
    return Interval(interval.value, interval.value - margin, interval.value + margin)


def _given_terms(unit: Generator) -> np.ndarray:
    return np.array(unit.fuel_rate if unit.fuel_curve else (USUAL_CURVE[0] * unit.max_power, USUAL_CURVE[1], 0.0))


def _powers(unit: Generator) -> list[float]:
    """Those at which a fitted curve is given: from the least power to the rating."""
    least = min(max(unit.min_power, unit.max_power / 4), unit.max_power / 2)
    return [least, (least + unit.max_power) / 2, unit.max_power]


def modelled_fuel(log: PlantLog, name: str) -> np.ndarray:
    """The litres an hour that a generator's curve gives for its logged power."""
    no_load, slope, curvature = log.grid.generators[name].fuel_rate
    power = log[name] * log.running(name)
    return no_load * running_shares(log, name) + (slope + curvature * power) * power


def compare_fuel(log: PlantLog) -> dict[str, tuple[float, float]]:
    """By meter, the litres that it logged and those that the curves give, over the time in which it was read."""
    litres = {}
    for meter, names in log.fuel_meters().items():
        if all(name in log and log.grid.generators[name].fuel_curve for name in names):
            modelled = np.sum([modelled_fuel(log, name) for name in names], axis=0)
            if (known := np.isfinite(log[meter] + modelled)).any():
                litres[meter] = (log.hours * float(log[meter][known].sum()), log.hours * float(modelled[known].sum()))
    return litres
