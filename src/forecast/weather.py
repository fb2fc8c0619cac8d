"""Weather forecasts as they were known at an origin."""

import json
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from forecast.errors import ForecastError
from forecast.series import Series, as_utc


def weather_columns(weather: xr.Dataset) -> list[str]:
    """The names of the forecast quantities in a table from `read_weather`."""
    return [str(name) for name in weather.data_vars if name not in ("time", "issued")]


def named_like_direction(name: str) -> bool:
    short = r"(?<![a-z])(w(ind)?_?dir|dir|deg(rees)?|from|wd|dd)(?![a-z])"
    return bool(re.search(rf"direction|bearing|azimuth|{short}", name.lower()))


def is_direction(name: str, values: np.ndarray) -> bool:
    """Whether a column is a compass direction in degrees, by its name and range, or by how it wraps round north."""
    values = values[np.isfinite(values)]
    if len(values) < 2 or values.min() < 0 or not 180 < values.max() <= 360:
        return False
    if named_like_direction(name):
        return True
    steps = np.abs(np.diff(values))
    return bool(values.max() > 350 and np.count_nonzero(steps > 300) > max(2, int(np.sum(abs(steps - 180) < 60))))


def looks_like_speed(name: str) -> bool:
    """Whether a column's name suggests a speed of wind, given that it is no direction."""
    return bool(re.search(r"speed|wind|m_s|m/s|km_?/?h|(?<![a-z])(ws|wspd|ff)(?![a-z])", name.lower()))


def join_weather(tables: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join tables of weather, such as those of several places, into one.

    Parameters
    ----------
    tables
        Results of `forecast.history.read_weather`, either all with times of issue or all without. A column whose
        name an earlier table has gets its table's number: `speed`, `speed_2`, `speed_3`.
    """
    if len(tables) == 1:
        return tables[0]
    frames: list[pd.DataFrame] = []
    for number, table in enumerate(tables, 1):
        issued = table["issued"].values if "issued" in table.variables else np.datetime64("NaT", "ns")
        frame = pd.DataFrame({"time": table["time"].values, "issued": issued})
        for name in weather_columns(table):
            own = name
            while any(own in each for each in (*frames, frame)):
                own += f"_{number}"
            frame[own] = table[name].values
        frames.append(frame)
    if len({bool(frame["issued"].isna().all()) for frame in frames if len(frame)}) != 1:
        raise ForecastError("Weather tables can be joined only if all of them have times of issue, or none has.")
    joined = pd.concat(frames).groupby(["issued", "time"], dropna=False).last().reset_index()
    lines = {key: [table.attrs.get(key, "") for table in tables] for key in ("notes", "warnings")}
    return xr.Dataset(
        {name: ("row", joined[name].to_numpy()) for name in joined},
        attrs={key: "\n".join(filter(None, own)) for key, own in lines.items()},
    ).set_coords(["time", "issued"])


class WeatherColumn:
    """One quantity of a weather table, placed on the steps of a series.

    A run serves the origins after its time of issue. It also serves one at that very time if no earlier run reaches
    that step, as when daily runs cover a day each; `strict` forbids that.
    """

    def __init__(self, series: Series, column: str, strict: bool = False) -> None:
        table = series.weather
        if table is None or "time" not in table.variables or column not in table or table[column].ndim != 1:
            raise ForecastError(
                f"The weather of {series.spec.name} must be a table with `time` and the column {column!r}, which "
                "its model uses. Give the columns that the model was fitted with, or fit it again."
            )
        values = np.asarray(table[column].values, dtype=float)
        steps = series.positions(as_utc(table["time"].values), "weather at")
        # A row without an issue time serves all origins.
        first_origin = np.zeros(len(steps), dtype=np.int64)
        if "issued" in table.variables:
            issued = as_utc(table["issued"].values)
            dated = issued.notna()
            whole, rest = np.divmod((issued[dated] - series.start).to_numpy(), np.timedelta64(series.step))
            first_origin[dated] = np.maximum(whole + 1, 0)
            if not strict:
                reached = steps[np.isfinite(values) & (first_origin <= steps)]
                first_origin[dated] -= (rest == np.timedelta64(0)) & (whole >= 0) & ~np.isin(whole, reached)
            by_issue = np.argsort(issued.values.view(np.int64), kind="stable")
            values, steps, first_origin = values[by_issue], steps[by_issue], first_origin[by_issue]
        useful = np.isfinite(values) & (steps >= 0) & (first_origin <= len(series))
        self.first_origins = np.unique(first_origin[useful])
        self._origins = len(series) + 1
        keys = steps[useful] * self._origins + first_origin[useful]
        order = np.argsort(keys, kind="stable")
        self._keys, self._values = np.append(-1, keys[order]), np.append(np.nan, values[useful][order])

    def at(self, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """For targets (origin, lead), the value issued last before the origin, or NaN if there is none."""
        return self._values[self._rows(origins, targets)]

    def issued(self, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The first origin that the value from `at` served. It is 0 without a value, or without a time of issue."""
        return np.maximum(self._keys[self._rows(origins, targets)], 0) % self._origins

    def values(self, length: int) -> np.ndarray:
        """All values for the first `length` steps, in order of time."""
        return self._values[1:][self._keys[1:] < length * self._origins]

    def _rows(self, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        earliest = targets * self._origins
        latest = earliest + np.maximum(origins, 0)[:, None]
        rows = np.maximum(np.searchsorted(self._keys, latest, side="right") - 1, 0)
        return np.where(self._keys[rows] >= earliest, rows, 0)


_PARTS = {"value": lambda x: x, "cos": lambda x: np.cos(np.radians(x)), "sin": lambda x: np.sin(np.radians(x))}


class Covariates:
    """The weather of a series as plain inputs. Each is a column and a part: its value, or a direction's cos or sin."""

    def __init__(self, series: Series, inputs: Sequence[tuple[str, str]]) -> None:
        self.series, self.inputs = series, list(inputs)
        self._columns = {} if series.weather is None else {name: WeatherColumn(series, name) for name, _ in inputs}

    @classmethod
    def of(cls, training: Series, notes: list[str]) -> "Covariates":
        """The columns that cover half of the readings or more. The others get a note."""
        steps, inputs = np.flatnonzero(~np.isnan(training.values)), list[tuple[str, str]]()
        for name in [] if training.weather is None else weather_columns(training.weather):
            values = WeatherColumn(training, name).at(steps, steps[:, None])[:, 0]
            if np.count_nonzero(~np.isnan(values)) < max(len(steps) / 2, 2):
                notes.append(f"The weather column {name!r} covers under half of the history, and is no covariate.")
            else:
                inputs += [(name, part) for part in (("cos", "sin") if is_direction(name, values) else ("value",))]
        return cls(training, inputs)

    @classmethod
    def from_json(cls, series: Series, stored: str) -> "Covariates":
        return cls(series, json.loads(stored))

    def to_json(self) -> str:
        return json.dumps(self.inputs)

    def at(self, origins: np.ndarray, targets: np.ndarray) -> list[np.ndarray]:
        """Each input at targets (origin, lead), as it was known at the origins, or NaN."""
        values = {name: column.at(origins, targets) for name, column in self._columns.items()}
        return [_PARTS[part](values.get(name, np.full(targets.shape, np.nan))) for name, part in self.inputs]

    def latest(self, first: int, stop: int) -> np.ndarray:
        """The inputs (input, step), each as it was known just before its step."""
        steps = np.arange(first, stop)
        return np.reshape(self.at(steps, steps[:, None]), (len(self.inputs), len(steps)))

    def most_telling(self, count: int) -> "Covariates":
        """At most so many inputs, chosen in turn by how much each adds to a linear fit of the series."""
        table = np.vstack([self.latest(0, len(self.series)), self.series.values])
        table, chosen = table[:, ~np.isnan(table).any(axis=0)], list[int]()
        if len(self.inputs) <= count or not table.size:
            return Covariates(self.series, self.inputs[:count])
        table -= table.mean(axis=1, keepdims=True)
        table /= np.linalg.norm(table, axis=1, keepdims=True) + 1e-12
        for _ in range(count):
            sizes = np.square(table[:-1]).sum(axis=1) + 1e-9
            gains = np.square(table[:-1] @ table[-1]) / sizes
            gains[chosen] = -1.0
            chosen.append(best := int(gains.argmax()))
            table -= np.outer(table @ table[best] / sizes[best], table[best])
        return Covariates(self.series, [self.inputs[number] for number in chosen])
