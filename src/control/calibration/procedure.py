"""Fit a whole plant to its log, and check the result on days that the fit has not seen."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd

from control.calibration.balance import find_unexplained, has_reversed_sign
from control.calibration.description import PlantModel
from control.calibration.engines import fit_least_power, fit_start_time
from control.calibration.estimate import Estimate, kept
from control.calibration.fuel import curve_kept, fit_fuel_curves
from control.calibration.log import PlantLog
from control.calibration.rule import fit_rule, rule_kept
from control.calibration.simulation import TOTALS, LoggedStretch
from control.calibration.station import TOLD_WITHIN, fit_station, station_kept
from control.calibration.storage import fit_round_trip, fit_store, store_kept
from control.calibration.store_limits import fit_energy_limits, fit_power_range
from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.microgrid.station import StationUse
from control.settings import ControlSettings

FEWEST_DAYS = 4
"""Of readings to fit to. With a third more that are held out, a log needs six."""
HELD_OUT_DAYS = 7
WHAT_TO_LOG = (
    "Log the power of each generator, and if you can each store's state of charge and power and the fuel, for two "
    "weeks or more at one to fifteen minutes."
)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` found.

    Parameters
    ----------
    given, fitted
        The plant before and after: its `grid`, `station`, `capacity` and the rule's `settings`.
    estimates
        Each figure, with its interval or the reason why it was kept.
    fit_days, held_out_days
        The days that were fitted to, and those that were kept back to check the fit.
    series
        For each dispatch step of the whole days, in UTC: `held_out`, and three groups of columns. `log` has the
        generators' `power`, `generator_energy`, `running_hours`, `starts` and `fuel`, and each `STORE.charge`. `rule`
        has the same for the fitted model under the fitted rule, if there is one. `driven` has the charge of the fitted
        model when it gets the log's own powers, and `given` that of the model as it was given.
    """

    given: PlantModel
    fitted: PlantModel
    estimates: list[Estimate]
    fit_days: list[date]
    held_out_days: list[date]
    series: pd.DataFrame

    def __getitem__(self, key: str) -> Estimate:
        """An estimate by its dotted key, such as "storage.battery.capacity"."""
        return {estimate.key: estimate for estimate in self.estimates}[key]

    def table(self) -> pd.DataFrame:
        """The estimates, a row each."""
        columns = ["given", "value", "low", "high", "fitted", "note"]
        rows = [[getattr(estimate, name) for name in columns] for estimate in self.estimates]
        return pd.DataFrame(rows, [estimate.key for estimate in self.estimates], columns)

    def check(self, held_out: bool = True) -> dict[str, Any]:
        """The model beside the log, on the days that were `held_out` or on the others.

        `generator_energy`, `running_hours`, `starts` and `fuel` each have the `log`'s total, the `model`'s under the
        fitted rule, and the `error` as a share. `charge_error` has, by store, the mean distance from its gauge of the
        `given` and the `fitted` model, as a share of the capacity. What cannot be compared is left out.
        """
        if self.series.empty or (rows := self.series[self.series["held_out"] == held_out]).empty:
            return {}
        figures: dict[str, Any] = {"days": round(len(rows) * self.fitted.grid.dispatch_hours / 24)}
        for name in TOTALS if "rule" in rows else ():
            if (known := rows["log", name].notna()).any():
                log, model = (float(rows[group, name][known].sum()) for group in ("log", "rule"))
                figures[name] = {"log": log, "model": model, "error": model / log - 1 if log else None}
        if "driven" in rows:
            given, fitted = (
                (rows[group] - rows["log"][list(rows[group])]).abs().mean() for group in ("given", "driven")
            )
            figures["charge_error"] = {
                column.removesuffix(".charge"): {"given": float(given[column]), "fitted": float(fitted[column])}
                for column in fitted.dropna().index
            }
        return figures

    def __repr__(self) -> str:
        def short(value: Any) -> str:
            return "" if value is None else f"{value:.4g}" if isinstance(value, float) else shorten(str(value), 28)

        table = self.table().drop(columns="note").map(short).to_string()
        return f"Calibration on {len(self.fit_days)} days, with {len(self.held_out_days)} held out\n{table}"


def calibrate(
    grid: Microgrid,
    log: pd.DataFrame,
    *,
    capacity: Mapping[str, float] | None = None,
    station: StationUse | None = None,
    settings: ControlSettings | None = None,
    fit_days: Iterable[date] | None = None,
) -> Calibration:
    """Fit a plant's figures, and the rule that it follows, to whatever its log holds.

    Parameters
    ----------
    grid
        The plant as it is believed to be. A figure that the log cannot tell stays as it is here.
    log
        Rows at a regular step that divides the dispatch step, with NaN for what is missing. Times without a zone are
        UTC, and mark the start of each row. Powers are means, in the plant's power unit. The columns are:

        - `LOAD`, for each load, and `RENEWABLE` for what wind or sun delivered, `RENEWABLE.available` for what they
          could have given, or both;
        - `UNIT`, for any generator, store, sink or link: its power, positive when it feeds in;
        - `STORE.charge`: the state of charge from 0 to 1, in the rows at which it was read;
        - `GENERATOR.fuel`, or `fuel` for a shared meter: litres an hour. Spread a day's total evenly over its rows.
    capacity
        By store, the energy at a state of charge of 1. By default it is the store's `max_energy`.
    station
        The plant's own use, as it is believed to be.
    settings
        The rule's keys, as they are believed to be.
    fit_days
        The days to fit to, on the microgrid's clock. All others check the fit. By default every third week is held
        out, or the last third of a log of under three weeks.

    Returns
    -------
    A `Calibration`. Raises a `ControlError` that says what to log, if the log is too short or tells nothing.
    """
    whole = PlantLog.of(grid, log)
    sizes = {name: store.max_energy for name, store in grid.storage.items()} | dict(capacity or {})
    given = PlantModel(grid, station or StationUse(), sizes, settings or ControlSettings())
    days, held_out = _split(whole, fit_days)
    _refuse_useless(training := whole.only(days))

    model, estimates = fit_figures(training, given)
    model, found = model.with_estimates(_fit_operation(training, model, estimates))
    estimates += found
    return Calibration(given, model, estimates, days, held_out, _lay_over_log(whole, given, model, estimates, days))


def fit_figures(log: PlantLog, model: PlantModel) -> tuple[PlantModel, list[Estimate]]:
    """Fit all but the rule. Each fit works on the figures that those before it have found."""
    estimates: list[Estimate] = []
    for fit in (_fit_storage, _fit_energy_limits, _fit_power_limits, _fit_engines):
        model, found = model.with_estimates(fit(replace(log, grid=model.grid), model, estimates))
        estimates += found
    return model, estimates


def _split(log: PlantLog, fit_days: Iterable[date] | None) -> tuple[list[date], list[date]]:
    """The days to fit to and those to hold out, of the days on which most rows are whole."""
    days = log.days_with_readings()
    if fit_days is None:
        block = max(min(HELD_OUT_DAYS, len(days) // 3), 1)
        last_third = len(days) < 3 * HELD_OUT_DAYS
        wanted = {day for n, day in enumerate(days) if (n < len(days) - block if last_third else n // block % 3 < 2)}
    else:
        wanted = set(fit_days)
    chosen = [day for day in days if day in wanted]
    if len(chosen) < FEWEST_DAYS:
        raise ControlError(
            f"the log is too short: it has {len(days)} days on which the load and every logged unit have readings, of "
            f"which {len(chosen)} are to be fitted to, and a fit needs {FEWEST_DAYS}. {WHAT_TO_LOG}"
        )
    return chosen, [day for day in days if day not in wanted]


def _refuse_useless(log: PlantLog) -> None:
    grid = log.grid
    if not log.logged_generators and not any(name in log for name in (*grid.storage, *grid.links)):
        raise ControlError(f"the log has the power of no generator and no store, so it can tell nothing. {WHAT_TO_LOG}")
    for name in (*grid.storage, *grid.links):
        if name in log and has_reversed_sign(log, name):
            raise ControlError(f"the log of {name} is positive when it takes power; it must be so when it gives power")


def _fit_storage(log: PlantLog, model: PlantModel, _: Sequence[Estimate]) -> Iterator[Estimate]:
    """The stores, and the plant's own use, which can be told apart from their losses only together with them."""
    grid, own_use = log.grid, None
    unlogged = [name for name in grid.storage if name not in log]
    if not log.has_every_source:
        lacking = ", ".join(name for name in (*grid.generators, *grid.links) if name not in log)
        own_use = station_kept(model.station, f"Log the power of {lacking}.")
    elif not unlogged:
        own_use = fit_station(log, model.station, model.capacity)
    elif len(unlogged) > 1:
        own_use = station_kept(model.station, f"Log the power of {', '.join(unlogged)}.")
    for name, store in grid.storage.items():
        size = model.capacity[name]
        if store.has_flows:
            yield from store_kept(name, store, size, "A store with an inflow or an outflow is not fitted.")
        elif name in unlogged and own_use:
            yield from store_kept(name, store, size, "Log its power, or that of every other unit.")
        elif f"{name}.charge" in log:
            found = fit_store(log, name, model.capacity, model.station)
            yield from (each for each in found if each.path[0] == "storage")
            own_use = own_use or [each for each in found if each.path[0] == "station" and each.fitted]
        elif name in log:
            yield from fit_round_trip(log, name, size)
        else:
            yield from store_kept(name, store, size, "Log its state of charge, as `charge_history`, or its power.")
    yield from own_use or _losses_by_balance(log, model)


def _losses_by_balance(log: PlantLog, model: PlantModel) -> list[Estimate]:
    """Without a store's power or a sound gauge, only the sum of all losses shows, and only over many days."""
    advice = "Log the store's state of charge, as `charge_history`, or its power."
    stretches = [] if log.may_hide_surplus else list(log.stretches())
    load = log.hours * sum(each.load.sum() for each in stretches)
    unknown = np.sqrt(len(stretches)) * sum(store.usable_energy for store in log.grid.storage.values())
    if not unknown < 2 * TOLD_WITHIN * load:
        return station_kept(model.station, advice)
    energy = log.hours * sum(find_unexplained(each, model.station, model.capacity).power.sum() for each in stretches)
    share, margin = model.station.load_share + energy / load, unknown / load
    note = "It balances the log's energy, and so also holds any error in the store's efficiencies."
    return [
        kept(("station", "constant"), model.station.constant, advice),
        Estimate(("station", "load_share"), model.station.load_share, share, share - margin, share + margin, note=note),
    ]


def _sound_gauges(estimates: Sequence[Estimate]) -> list[str]:
    return [each.path[1] for each in estimates if each.path[-1] == "capacity" and each.fitted]


def _fit_energy_limits(log: PlantLog, model: PlantModel, estimates: Sequence[Estimate]) -> Iterator[Estimate]:
    for name in _sound_gauges(estimates):
        yield from fit_energy_limits(log, name, model.capacity[name])


def _fit_power_limits(log: PlantLog, model: PlantModel, estimates: Sequence[Estimate]) -> Iterator[Estimate]:
    sound, station = _sound_gauges(estimates), model.station
    for name in log.grid.storage:
        if name in log:
            yield from fit_power_range(log, name, log[name], model.capacity[name] if name in sound else None)
        elif name in sound and not log.may_hide_surplus:
            power = station.constant + station.load_share * log.load - log.surplus
            yield from fit_power_range(log, name, power, model.capacity[name])


def _fit_engines(log: PlantLog, model: PlantModel, _: Sequence[Estimate]) -> list[Estimate]:
    meters, units = log.fuel_meters(), log.grid.generators
    meter_of = {name: meter for meter, names in meters.items() for name in names}

    def curves(plant: PlantModel) -> list[Estimate]:
        seen = replace(log, grid=plant.grid)
        return [each for meter, names in meters.items() for each in fit_fuel_curves(seen, meter, names)]

    least = [
        fit_least_power(log, name)
        if name in log
        else kept(("generator", name, "min_power"), unit.min_power, "Log its power.")
        for name, unit in units.items()
    ]
    model = model.with_estimates(least)[0]
    fuel = curves(model)
    # A start is timed by the fuel without load, which in turn is burnt during starts too.
    with_curves = replace(log, grid=model.with_estimates(fuel)[0].grid)
    starts = [fit_start_time(with_curves, name, meter_of.get(name)) for name in log.logged_generators]
    if any(each.fitted for each in starts):
        fuel = curves(model.with_estimates(starts)[0])
    fuel += [
        curve_kept(name, unit, "Log its fuel, as `fuel_history`.")
        for name, unit in units.items()
        if name not in meter_of
    ]
    return sorted([*least, *fuel, *starts], key=lambda each: list(units).index(each.path[1]))


def _fit_operation(log: PlantLog, model: PlantModel, estimates: Sequence[Estimate]) -> list[Estimate]:
    if not log.has_every_source or not log.logged_generators:
        return rule_kept(model.settings, "Log the power of every generator and link.")
    if poor := [
        name for name in model.grid.storage if f"{name}.charge" in log and name not in _sound_gauges(estimates)
    ]:
        return rule_kept(model.settings, f"It rests on the charge of {', '.join(poor)}, which could not be fitted.")
    if sum(len(each) for each in log.stretches()) * log.hours < 24 * (FEWEST_DAYS - 1):
        return rule_kept(model.settings, "Too few days are without a gap. Log some more.")
    found = fit_rule(_stretches(log, model, HELD_OUT_DAYS * 2), model.station, model.settings)
    if found[0].fitted and not model.grid.can_react:
        note = "The rule starts generators when they are needed, and not only at the start of a step."
        found.append(Estimate(("auto_start",), False, True, note=note))
    return found


def _stretches(log: PlantLog, model: PlantModel, most_days: int | None = None) -> list[LoggedStretch]:
    grid = model.grid if model.grid.can_react else model.grid.model_copy(update={"auto_start": True})
    return [
        LoggedStretch.of(each, model.station, model.capacity) for each in replace(log, grid=grid).stretches(most_days)
    ]


def _lay_over_log(
    log: PlantLog, given: PlantModel, fitted: PlantModel, estimates: Sequence[Estimate], fit_days: list[date]
) -> pd.DataFrame:
    """`Calibration.series`. The days that were held out begin from the log's state, and not from the model's."""
    if not log.has_every_source:
        return pd.DataFrame()
    rule = next((each.value for each in estimates if each.path == ("control", "rule") and each.fitted), None)
    parts, others = [], sorted(set(log.whole_days()) - set(fit_days))
    for days, held_out in ((fit_days, False), (others, True)):
        for stretch in _stretches(log.only(days), fitted) if days else ():
            as_given = replace(stretch, log=replace(stretch.log, grid=given.grid), capacity=given.capacity)
            groups = {"log": stretch.logged, "driven": stretch.driven_charge(fitted.station)}
            groups |= {"given": as_given.driven_charge(given.station)}
            groups |= {"rule": stretch.replay(rule, fitted.settings)} if rule else {}
            parts.append(pd.concat(groups, axis=1))
            parts[-1]["held_out", ""] = held_out
    return pd.concat(parts).sort_index() if parts else pd.DataFrame()
