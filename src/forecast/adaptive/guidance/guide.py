"""The learnt map from weather forecasts to a series, and its stored form."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from pydantic import TypeAdapter

from forecast.adaptive.guidance.blending import Guidance
from forecast.adaptive.guidance.editions import Editions
from forecast.adaptive.guidance.features import ColumnRole, Features, find_roles
from forecast.adaptive.guidance.kernels import Kernels, fit_kernels
from forecast.adaptive.guidance.scaling import Scaling
from forecast.adaptive.signals import HOUR, SeriesSignals
from forecast.series import DAY, Series
from forecast.storing import arrays_of, from_arrays
from forecast.weather import WeatherColumn, weather_columns

MIN_COVERED = 5 * DAY
_AMPLE = 60 * DAY
_ALL_SEASONS = 300 * DAY
_BLOCKS = 8
_MAX_ROWS = 24_000
_CHUNK_PLACES = 4000
_TRAINING_ISSUES_APART = 6 * HOUR
_WIDTH = {"load": 1.0, "wind": 0.57, "solar": 0.5}
_CAUTION_DAYS = 1.0
_ROLES = TypeAdapter(list[ColumnRole])


@dataclass(frozen=True, eq=False)
class Guide:
    """`past` is what it said of each training step just before it, from the model that had not seen that step.

    `interval` is the usual number of steps between issues, and 0 without times of issue.
    """

    roles: list[ColumnRole]
    seasonal: bool
    interval: int
    scaling: Scaling
    kernels: Kernels
    past: np.ndarray

    def guidance(self, signals: SeriesSignals, reach: int, since: int) -> Guidance:
        """What it says at the origins from `since` on."""
        columns = {role.name: WeatherColumn(signals.series, role.name) for role in self.roles}
        editions = Editions.of(signals.series, list(columns.values()), since, reach)
        return self._apply(Features(signals, columns, self.roles, self.seasonal), editions)

    def _apply(self, features: Features, editions: Editions, borders: np.ndarray | None = None) -> Guidance:
        """With the `borders` of the training blocks, each step gets the model that has not seen it."""
        size, parts = max(1, _CHUNK_PLACES // editions.width), []
        for first in range(0, len(editions.starts), size):
            chunk = editions[first : first + size]
            standard, added = self.scaling.complete(features.of(chunk)[0], len(self.scaling.mean) - features.calendar)
            model = None if borders is None else np.searchsorted(borders, chunk.steps(), side="right")
            value, error = np.moveaxis(self.kernels.predict(standard, model), -1, 0)
            lit = features.envelope(chunk) > 0
            parts.append((value * lit + 0 * added, np.sqrt(error.clip(0.0) ** 2 + 2 / np.pi * added), added > 0))
        value, error, inferred = (np.concatenate(each) for each in zip(*parts, strict=True))
        issues = np.unique(np.concatenate([column.first_origins for column in features.columns.values()]))
        return Guidance(features.signals, editions, value, error, inferred, self.past, issues, self.interval)

    def to_dataset(self) -> xr.Dataset:
        last = replace(self.kernels, coefficients=self.kernels.coefficients[-1:])
        variables = arrays_of(self.scaling, "guide") | arrays_of(last, "guide") | {"guide_past": ("time", self.past)}
        roles = _ROLES.dump_json(self.roles).decode()
        attrs = {"guide_columns": roles, "guide_seasonal": int(self.seasonal), "guide_interval": self.interval}
        return xr.Dataset(variables, attrs=attrs)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Guide | None":
        if "guide_columns" not in dataset.attrs:
            return None
        return cls(
            _ROLES.validate_json(dataset.attrs["guide_columns"]),
            bool(dataset.attrs["guide_seasonal"]),
            int(dataset.attrs["guide_interval"]),
            from_arrays(Scaling, dataset, "guide"),
            from_arrays(Kernels, dataset, "guide"),
            dataset["guide_past"].values,
        )


def learn_guide(signals: SeriesSignals, reach: int, notes: list[str]) -> tuple[Guide, Guidance] | None:
    """The guide, and its guidance for the training data from models that have not seen the steps that they forecast."""
    series = signals.series
    columns, covered = _usable_columns(series, notes)
    if not columns:
        return None
    days = covered * series.step / DAY
    if days * DAY < MIN_COVERED:
        notes.append("The weather covers too little of the training data to learn from, and is not used.")
        return None
    if days * DAY < _AMPLE:
        notes.append(f"The weather covers only {days:.0f} days of the history. Forecasts will gain from more.")

    features = Features(signals, columns, find_roles(columns, len(series)), days * DAY >= _ALL_SEASONS)
    editions = Editions.of(series, list(columns.values()), 0, reach, series.steps(_TRAINING_ISSUES_APART))
    rows, steps, weights = training_rows(features, editions)
    if len(np.unique(steps)) < 4 * _BLOCKS:
        notes.append("The weather covers too little of the training data to learn from, and is not used.")
        return None
    target = signals.observed(steps) - signals.unusual[steps]
    scaling = Scaling.of(rows, target)
    borders = np.quantile(np.unique(steps), np.arange(1, _BLOCKS) / _BLOCKS)
    block = np.searchsorted(borders, steps, side="right")
    kernels = fit_kernels(
        scaling.standardise(rows), target, block, _WIDTH[signals.kind] * weights, _CAUTION_DAYS / days
    )

    gaps = np.diff(np.unique(np.concatenate([column.first_origins for column in columns.values()])))
    interval = int(np.quantile(gaps, 0.9, method="lower")) if len(gaps) else 0
    guide = Guide(list(features.roles), features.seasonal, interval, scaling, kernels, np.empty(0))
    guidance = guide._apply(features, editions, borders)
    return replace(guide, past=guidance.past), guidance


def _usable_columns(series: Series, notes: list[str]) -> tuple[dict[str, WeatherColumn], int]:
    """The columns that together cover at least half as many readings as the best one does, and that number."""
    names, steps = [] if series.weather is None else weather_columns(series.weather), np.arange(len(series))
    columns = {name: WeatherColumn(series, name) for name in names}
    known = {
        name: ~np.isnan(column.at(steps, steps[:, None])[:, 0] + series.values) for name, column in columns.items()
    }
    shared, most = np.ones(len(series), dtype=bool), max((mask.sum() for mask in known.values()), default=0)
    for name in sorted(names, key=lambda name: -known[name].sum()):
        if not known[name].any():
            notes.append(f"The weather column {name!r} has no values within the training data, and is not used.")
        elif 2 * np.count_nonzero(shared & known[name]) < most:
            notes.append(
                f"The weather column {name!r} covers far less of the history than the others, and is not used."
            )
        else:
            shared &= known[name]
            continue
        del columns[name]
    return columns, int(shared.sum())


def training_rows(features: Features, editions: Editions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sample of the whole rows (row, feature) that have a reading by day, their steps, and the features' weights."""
    size, rows, steps = max(1, _CHUNK_PLACES // editions.width), [], []
    for first in range(0, len(editions.starts), size):
        chunk = editions[first : first + size]
        (values, weights), targets = features.of(chunk), chunk.steps()
        usable = ~np.isnan(values.sum(axis=-1) + features.signals.observed(targets)) & (targets >= 0)
        usable &= features.envelope(chunk) > 0
        rows.append(values[usable])
        steps.append(targets[usable])
    chosen = np.sort(np.random.default_rng(0).permutation(sum(map(len, steps)))[:_MAX_ROWS])
    return np.concatenate(rows)[chosen], np.concatenate(steps)[chosen], weights
