"""A store's capacity and losses, from its gauge. Between two readings that lie a few hours apart:

    rise of the charge = (charge_efficiency * energy in - energy out / discharge_efficiency - other loss) / capacity
                         - self_discharge * integral of the charge

A gauge tells only two of the capacity and the two efficiencies. So their product, the round trip, is fitted, and shared
between them as the description shares it: equally, unless it says otherwise.

If the store's power is not logged, it is what the other units leave, and the plant's own use is fitted with it:

    power into the store = all other units - load - (constant + load_share * load)

The equation is not linear in these figures. It is solved by Gauss and Newton's method, with a robust regression of the
residuals on their derivatives in each round.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from control.calibration.estimate import Estimate, kept
from control.calibration.log import PlantLog, runs, spaced, sums_between
from control.calibration.regression import Interval, Regression
from control.calibration.station import STATION_KEYS, TOLD_WITHIN, may_have_spilled, station_estimates, station_kept
from control.microgrid.station import StationUse
from control.microgrid.storage import Storage

WINDOW_HOURS = 3.0
FEWEST_WINDOWS = 12
POOR_GAUGE = 0.17
"""A gauge is poor if what the fit leaves unexplained is more than this share of its movements, its own noise aside."""
CAPACITY_TOLD_WITHIN = 0.15
ROUND_TRIP_TOLD_WITHIN = 0.1
PER_CAPACITY, ROUND_TRIP, SELF_DISCHARGE, CONSTANT, LOAD_SHARE = range(5)
"""The figures that are fitted. The first is one over the capacity."""
_ROUNDS = 8


@dataclass(frozen=True)
class _Fit:
    figures: np.ndarray
    free: list[int]
    last_round: Regression
    unexplained: float
    """The residuals' mean size, as a share of that of the gauge's movements."""

    def of(self, figure: int) -> Interval:
        return self.weighted(np.eye(len(self.figures))[figure])

    def weighted(self, weights: np.ndarray) -> Interval:
        """A sum of the figures."""
        change = self.last_round.interval(lambda step: weights[self.free] @ step)
        return Interval(*(float(weights @ self.figures + end - change.value) for end in change))


class _GaugeModel:
    """The equation above, over the windows between readings in which the log is whole."""

    def __init__(self, log: PlantLog, name: str, capacity: Mapping[str, float], station: StationUse) -> None:
        self._log, self._name, self._store = log, name, log.grid.storage[name]
        read_at, shares = log.gauge(name)
        chosen = spaced(read_at, log.rows_in(WINDOW_HOURS))
        self._edges, charge = read_at[chosen], log.charge(name)
        unusable = np.isnan(log[name]) if name in log else np.isnan(log.surplus) | may_have_spilled(log, capacity)
        # A gauge that stands at an end of its scale no longer counts.
        unusable |= ~((charge > 0.005) & (charge < 0.995))
        self._rows = sums_between(unusable.astype(float), self._edges) == 0 if len(chosen) else np.zeros(0, bool)
        self.windows = int(self._rows.sum())
        if self.windows:
            self.rise, self._charge_hours = np.diff(shares[chosen])[self._rows], self._integral(charge)
            self._noise = _gauge_noise(shares, log.hours * np.median(np.diff(read_at)))
            self._days = log.days[self._edges[:-1][self._rows].astype(int)]
        round_trip = self._store.charge_efficiency * self._store.discharge_efficiency
        self.given = np.array(
            [1 / capacity[name], round_trip, self._store.self_discharge, station.constant, station.load_share]
        )

    def fit(self, free: list[int], zero: int | None = None) -> _Fit | None:
        """Vary the `free` figures, with one other held at `zero`. None if the log cannot tell them apart."""
        figures = np.where(np.arange(len(self.given)) == zero, 0.0, self.given)
        for _ in range(_ROUNDS):
            rise, slopes = self._rise(figures)
            regression = Regression(slopes[:, free], self.rise - rise, self._days)
            if np.isnan(regression.coefficients).any():
                return None
            figures[free] += regression.coefficients
            figures[ROUND_TRIP] = np.clip(figures[ROUND_TRIP], 0.05, 5.0)
            if np.abs(slopes[:, free] @ regression.coefficients).mean() < 1e-4 * np.abs(self.rise).mean():
                break
        left = np.abs(self.rise - self._rise(figures)[0]).mean()
        # A normal error of s in each of two readings gives their difference a mean size of 2 s / sqrt(pi).
        unexplained = np.sqrt(max(left**2 - 4 * self._noise**2 / np.pi, 0.0)) / np.abs(self.rise).mean()
        return _Fit(figures, free, regression, float(unexplained))

    def _rise(self, figures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rise in each window, and its derivative by each figure."""
        log, loss = self._log, self._store.loss
        per_capacity, round_trip, self_discharge, constant, load_share = figures
        into = -log[self._name] if self._name in log else log.surplus - constant - load_share * log.load
        share = charging_share(self._store)
        inward, outward = round_trip**share, round_trip ** (share - 1)
        taken, given = self._integral(into.clip(min=0)), self._integral(-into.clip(max=0))
        lost = self._integral((loss.quadratic * into - loss.linear) * into + loss.constant)
        stored, factor = inward * taken - outward * given - lost, np.where(into > 0, inward, outward)
        slopes = [
            stored,
            per_capacity * (share * inward * taken + (1 - share) * outward * given) / round_trip,
            -self._charge_hours,
            -per_capacity * self._integral(factor),
            -per_capacity * self._integral(factor * log.load),
        ]
        return per_capacity * stored - self_discharge * self._charge_hours, np.column_stack(slopes)

    def _integral(self, values: np.ndarray) -> np.ndarray:
        return self._log.hours * sums_between(values, self._edges)[self._rows]


def _gauge_noise(shares: np.ndarray, hours_apart: float) -> float:
    """The standard deviation of a reading: from its rounding or, if readings are frequent, from their scatter."""
    rounding = np.diff(np.unique(shares)).min(initial=0.05) / np.sqrt(12)
    scatter = np.median(np.abs(np.diff(shares, 2))) / (0.6745 * np.sqrt(6)) if hours_apart <= 0.26 else 0.0
    return float(max(rounding, scatter))


def charging_share(store: Storage) -> float:
    """The power of the round trip that is the efficiency of charging."""
    round_trip = store.charge_efficiency * store.discharge_efficiency
    return float(np.log(store.charge_efficiency) / np.log(round_trip)) if round_trip < 1 else 0.5


def fit_store(log: PlantLog, name: str, capacity: Mapping[str, float], station: StationUse) -> list[Estimate]:
    """A store's capacity, efficiencies and self-discharge; and the plant's own use, if its power is not logged."""
    store, is_metered = log.grid.storage[name], name in log

    def nothing(why: str) -> list[Estimate]:
        return store_kept(name, store, capacity[name], why) + ([] if is_metered else station_kept(station, why))

    model = _GaugeModel(log, name, capacity, station)
    if model.windows < FEWEST_WINDOWS or not model.rise.any():
        return nothing("The gauge moved between empty and full for too few hours. Log more days, or check its column.")
    others = [SELF_DISCHARGE] if is_metered else [CONSTANT, LOAD_SHARE]
    widest = model.fit([PER_CAPACITY, ROUND_TRIP, *others])
    main = [PER_CAPACITY, ROUND_TRIP]
    best = _simplest(model, main, widest, is_metered)
    if best is None or best.figures[PER_CAPACITY] <= 0:
        return nothing("The charge does not rise with the power that goes in. Check the signs and units of the logs.")
    if best.unexplained > POOR_GAUGE:
        return nothing(
            f"The gauge is too poor to tell: the power explains only {max(1 - best.unexplained, 0):.0%} of its "
            "movements. Log a gauge that counts charge, such as a shunt's, and the power of every unit."
        )
    trip = best.of(ROUND_TRIP)
    if trip.low > 1:
        return nothing(
            "By the log, the store gives more than it takes. Check for a source without a log, and the meters."
        )
    if not trip.margin <= ROUND_TRIP_TOLD_WITHIN or trip.value > 1:
        # The other figures are then fitted for the round trip that the description will have.
        model.given[ROUND_TRIP] = 1.0 if trip.margin <= ROUND_TRIP_TOLD_WITHIN else model.given[ROUND_TRIP]
        best = _simplest(model, [PER_CAPACITY], model.fit([PER_CAPACITY, *others]), is_metered) or best

    def interval(figure: int) -> Interval:
        """Wide enough to hold whatever was assumed of the figures that were not fitted."""
        own = best.of(figure)
        return own.widened_to(widest.of(figure)) if widest and np.isfinite(widest.of(figure).margin) else own

    per_capacity = interval(PER_CAPACITY)
    if not per_capacity.margin <= CAPACITY_TOLD_WITHIN * per_capacity.value:
        return nothing("The gauge gives another capacity from one week to the next. Log more days, or a better gauge.")
    note = f"From {model.windows} spans of about {WINDOW_HOURS:g} hours between readings of the gauge."
    ends = (1 / per_capacity.value, 1 / per_capacity.high, 1 / per_capacity.low)
    estimates = [Estimate(("storage", name, "capacity"), capacity[name], *ends, note=note)]
    if trip.margin <= ROUND_TRIP_TOLD_WITHIN:
        estimates += efficiencies(name, store, interval(ROUND_TRIP).within(0.01, 1.0), note)
    else:
        why = "The log cannot tell the store's losses from the others. Log its power, or more days."
        estimates += store_kept(name, store, capacity[name], why)[1:-1]
    path = ("storage", name, "self_discharge")
    if SELF_DISCHARGE in best.free:
        return [*estimates, Estimate(path, store.self_discharge, *best.of(SELF_DISCHARGE).within(0, 0.5), note=note)]
    if is_metered:
        return [*estimates, kept(path, store.self_discharge, "The log cannot tell it from the store's other losses.")]
    estimates.append(kept(path, store.self_discharge, "Without the store's power, it counts as the plant's own use."))
    whole = best.weighted(np.array([0, 0, 0, 1 / np.nanmean(log.load), 1]))
    if not whole.margin <= 2 * TOLD_WITHIN or abs(whole.value) > 1:
        return estimates + station_kept(station, "The gauge does not tell it closely enough. Log the store's power.")
    found = [interval(CONSTANT + number) for number in range(len(STATION_KEYS))]
    return estimates + station_estimates(
        station, found, found, float(np.nanmean(log.load)), f"Fitted together with {name}, from its gauge."
    )


def _simplest(model: _GaugeModel, main: list[int], widest: _Fit | None, is_metered: bool) -> _Fit | None:
    """The fit without a self-discharge that the log does not show, or a part of the plant's use that is negative."""
    if is_metered:
        found = widest and widest.of(SELF_DISCHARGE)
        is_shown = found and found.value > 0 and not found.holds(model.given[SELF_DISCHARGE])
        return widest if is_shown else model.fit(main)
    if widest and min(widest.figures[[CONSTANT, LOAD_SHARE]]) >= 0:
        return widest
    if widest and widest.figures[LOAD_SHARE] < 0:
        constant_alone = model.fit([*main, CONSTANT], zero=LOAD_SHARE)
        if constant_alone and constant_alone.figures[CONSTANT] >= 0:
            return constant_alone
    return model.fit([*main, LOAD_SHARE], zero=CONSTANT)


def fit_round_trip(log: PlantLog, name: str, capacity: float) -> list[Estimate]:
    """The efficiencies of a store with logged power and no gauge: over many cycles, energy out over energy in.

    Each run of rows without a gap may end fuller or emptier than it began, by as much as the store holds.
    """
    store, energy = log.grid.storage[name], log.hours * log[name]
    taken, given = -np.nansum(energy.clip(max=0)), np.nansum(energy.clip(min=0))
    unknown = store.usable_energy * np.sqrt(len(runs(np.isfinite(energy))))
    estimates = store_kept(name, store, capacity, "Log its state of charge, as `charge_history`.")
    if unknown < ROUND_TRIP_TOLD_WITHIN * taken and given - unknown < taken < 2 * given:
        trip = Interval(given / taken, (given - unknown) / taken, (given + unknown) / taken).within(0.01, 1.0)
        estimates[1:-1] = efficiencies(name, store, trip, "From the energy that it took and gave over all the days.")
    return estimates


def efficiencies(name: str, store: Storage, round_trip: Interval, note: str) -> list[Estimate]:
    """The round trip, which is no key of a site file, and the two keys between which it is shared."""
    share, (value, low, high) = charging_share(store), round_trip
    given = store.charge_efficiency * store.discharge_efficiency
    return [
        Estimate(("storage", name, key), given**power, value**power, low**power, high**power, note=note)
        for key, power in (("round_trip", 1.0), ("charge_efficiency", share), ("discharge_efficiency", 1 - share))
    ]


def store_kept(name: str, store: Storage, capacity: float, why: str) -> list[Estimate]:
    given = {"capacity": capacity, "round_trip": store.charge_efficiency * store.discharge_efficiency}
    given |= {key: getattr(store, key) for key in ("charge_efficiency", "discharge_efficiency", "self_discharge")}
    return [kept(("storage", name, key), value, why) for key, value in given.items()]
