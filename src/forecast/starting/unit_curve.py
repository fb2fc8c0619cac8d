"""Forecasts from the forecast wind speed or irradiance and the unit's curve, corrected by whatever readings there are.

The unit sees the forecast times an unknown factor, for its height, tilt and losses, plus an error that persists. Each
reading makes some factors likelier, and the last one tells the error.
"""

import re
from datetime import timedelta

import numpy as np
import xarray as xr

from forecast.curves import SolarCurve, WindCurve
from forecast.forecasters.protocol import Request
from forecast.series import DAY, Series
from forecast.starting.noise import Simulation, last_reading, persisting
from forecast.weather import WeatherColumn, looks_like_speed, named_like_direction, weather_columns

_FACTORS = np.exp(np.linspace(-1.0, 1.0, 41))
_FACTOR_DEVIATION = 0.3  # of its logarithm
_PRIOR = -0.5 * (np.log(_FACTORS) / _FACTOR_DEVIATION) ** 2
_BACK_CAST_PATHS = 100
_ERRORS = np.linspace(-3.5, 3.5, 57)
_COARSE_ERRORS = _ERRORS[4:-4:4]
_MEMORY = {"wind": timedelta(hours=10), "solar": timedelta(hours=3)}
_INDEPENDENT = timedelta(hours=10)  # readings this far apart count as separate evidence of the factor
_TRUST = 0.8  # the rest of the expected speed is that of any day
_LOWEST_HUB, _SHEAR = 50.0, 1 / 7
_ANY_WIND, _ANY_WIND_DEVIATION = 6.5, 3.2  # m/s, where there is no forecast
_IRRADIANCE = r"ghi|gti|poa|irradian|shortwave|global|ssrd|solar_?rad|radiation"
_SPEED_UNITS = {r"km_?/?h|kph": 1 / 3.6, r"mph": 0.44704, r"knot|(?<![a-z])(kn|kt)s?(?![a-z])": 0.51444}


def driving_column(series: Series) -> str | None:
    """By their names: the column of irradiance, or the first of the wind speeds at the greatest height."""
    if series.weather is None or series.spec.kind == "load" or not series.spec.max_power:
        return None
    names = weather_columns(series.weather)
    if series.spec.kind == "solar":
        whole = [name for name in names if not re.search(r"direct|diffuse|dni|dhi|thermal|long|top", name.lower())]
        return next((name for name in whole if re.search(_IRRADIANCE, name.lower())), None)
    speeds = [name for name in names if looks_like_speed(name) and not named_like_direction(name)]
    return max((name for name in speeds if "gust" not in name.lower()), key=lambda n: _height(n) or 0, default=None)


def _height(name: str) -> float | None:
    found = re.search(r"(\d+)_?m(?![a-z/]|_s)", name.lower())
    return float(found[1]) if found else None


def _conversion(series: Series, column: str) -> float:
    """From the column to W/m2, or to m/s at the hub."""
    if series.spec.kind == "solar":
        return 1.0
    unit = next((factor for name, factor in _SPEED_UNITS.items() if re.search(name, column.lower())), 1.0)
    return unit * max(1.0, _LOWEST_HUB / (_height(column) or _LOWEST_HUB)) ** _SHEAR


def _facing(training: Series, column: str) -> np.ndarray:
    """For each step of the day, how much more of the light an array catches then than over the whole day."""
    day, steps = training.steps(DAY), np.arange(len(training))
    forecast = WeatherColumn(training, column).at(steps, steps[:, None])[:, 0]
    both = ~np.isnan(forecast + training.values)
    light, caught = (np.bincount(steps[both] % day, each[both].clip(0.0), day) for each in (forecast, training.values))
    if training.spec.kind != "solar" or not light.any() or not caught.any():
        return np.ones(day)
    apart = np.abs((np.subtract.outer(np.arange(day), np.arange(day)) + day / 2) % day - day / 2) * 24 / day
    nearness, days = np.exp(-2 * apart**2), both.sum() / day
    ratio = (nearness @ caught / caught.sum() + 1e-9) / (nearness @ light / light.sum() + 1e-9)
    return 1 + (ratio.clip(0.0, 3.0) - 1) * days / (days + 0.5)


class UnitCurve:
    def __init__(self, parameters: xr.Dataset, series: Series, request: Request | None = None) -> None:
        self.series, self.request, self.spec = series, request, series.spec
        self.usual, self.before = parameters["usual"].values, parameters["evidence"].values
        self.facing = parameters["facing"].values
        self.trained, name = int(parameters.attrs["training_steps"]), parameters.attrs["column"]
        self.column = None if series.weather is None else WeatherColumn(series, name)
        self.conversion = _conversion(series, name)
        self.curve = self.spec.curve or (WindCurve() if self.spec.kind == "wind" else SolarCurve())
        later = self._evidence(np.arange(self.trained, len(series)))
        self.evidence = np.cumsum([self.before, *later], axis=0)

    @classmethod
    def learn(cls, training: Series, column: str) -> xr.Dataset:
        """The `evidence` for each factor, and the `usual` forecast at each step of the day, for when there is none."""
        day = training.steps(DAY)
        usual = np.full(day, _ANY_WIND)
        if training.spec.kind == "solar":
            steps = np.arange(max(0, len(training) - 10 * day), len(training) + 2 * day)
            known = WeatherColumn(training, column).at(np.array([len(training)]), steps[None])[0]
            counts = np.bincount(steps % day, ~np.isnan(known), day)
            usual = np.bincount(steps % day, np.nan_to_num(known).clip(0.0), day) / np.maximum(counts, 1)
        untaught = xr.Dataset(
            {
                "usual": ("time_of_day", usual),
                "facing": ("time_of_day", _facing(training, column)),
                "evidence": ("factor", _PRIOR),
            },
            attrs={"column": column, "training_steps": 0},
        )
        evidence = cls(untaught, training).evidence[-1]
        return untaught.assign(evidence=("factor", evidence)).assign_attrs(training_steps=len(training))

    @classmethod
    def back_cast(cls, parameters: xr.Dataset, training: Series, origins: np.ndarray, horizon: int) -> np.ndarray:
        """The mean (origin, lead) within the training data, and NaN where there was no weather."""
        untaught = parameters.assign(evidence=("factor", _PRIOR)).assign_attrs(training_steps=0)
        model = cls(untaught, training, Request(origins, horizon, _BACK_CAST_PATHS, np.random.default_rng))
        means = [model.from_origin(at)(_BACK_CAST_PATHS, np.random.default_rng(0)).mean(axis=1) for at in origins]
        return np.reshape(means, (-1, horizon)) + 0 * model._forecast(origins, origins[:, None] + np.arange(horizon))

    def from_origin(self, origin: int) -> Simulation:
        assert self.request is not None
        horizon = self.request.horizon
        forecast = self._forecast(np.array([origin]), origin + np.arange(horizon)[None])[0]
        if np.isnan(forecast).any():
            self.request.shortfalls["the weather did not cover every lead, and the forecast went on without it"] += 1
        slots = (origin + np.arange(horizon)) % len(self.usual)
        chances, gap = self._factor_and_error(origin)
        memory = np.exp(-self.series.step / _MEMORY[self.spec.kind])

        def simulate(paths: int, rng: np.random.Generator) -> np.ndarray:
            chosen = np.searchsorted(chances, rng.random(paths) * chances[-1])
            factor, error = np.divmod(chosen, len(_ERRORS))
            errors = persisting(_ERRORS[error], gap, memory, horizon, rng)
            return self._response(forecast[:, None], slots[:, None], _FACTORS[factor], errors)

        return simulate

    def _factor_and_error(self, origin: int) -> tuple[np.ndarray, int]:
        """The cumulative chances of each factor with each error at the last reading, and the steps since that."""
        logarithm = self.evidence[origin - self.trained][:, None] - 0.5 * _ERRORS**2
        chances, last = np.exp(logarithm - logarithm.max()), last_reading(self.series.values, origin)
        if last is None:
            return chances.cumsum(), 0
        forecast = self._forecast(np.array([origin]), np.array([[last]]))
        expected = self._response(forecast, np.array(last % len(self.usual)), _FACTORS[:, None], _ERRORS)
        chances *= self._likelihood(expected, self.series.values[last], 0.03)
        return chances.cumsum(), origin - last - 1

    def _forecast(self, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        if self.column is None:
            return np.full(targets.shape, np.nan)
        return self.conversion * self.column.at(origins, targets).clip(0.0)

    def _evidence(self, steps: np.ndarray) -> np.ndarray:
        """The log-likelihood (step, factor) of each reading that had a forecast."""
        forecast, readings = self._forecast(steps, steps[:, None]), self.series.values[steps, None]
        rows = np.flatnonzero(~np.isnan(forecast + readings))
        slots = steps[rows, None, None] % len(self.usual)
        possible = self._response(forecast[rows, None], slots, _FACTORS[:, None], _COARSE_ERRORS)
        evidence = np.zeros((len(steps), len(_FACTORS)))
        likely = self._likelihood(possible, readings[rows, None], 0.08) * np.exp(-0.5 * _COARSE_ERRORS**2)
        evidence[rows] = np.log(likely.sum(axis=-1))
        return evidence * min(1.0, self.series.step / _INDEPENDENT)

    def _likelihood(self, expected: np.ndarray, reading: np.ndarray, tolerance: float) -> np.ndarray:
        return (1 + ((expected - reading) / (tolerance * self._size)) ** 2 / 4) ** -4.0

    @property
    def _size(self) -> float:
        """A full reading, in the measured quantity."""
        return {"speed": 12.0, "irradiance": 1000.0}.get(self.spec.quantity) or self.spec.max_power or 1.0

    def _response(self, forecast: np.ndarray, slots: np.ndarray, factor: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The measured quantity. Where the forecast is NaN, the usual one stands in, with larger errors."""
        missing = np.isnan(forecast)
        expected = np.where(missing, self.usual[slots], forecast)
        if self.spec.kind == "wind":
            speed = np.where(missing, expected, _TRUST * factor * expected + (1 - _TRUST) * _ANY_WIND)
            seen = np.maximum(speed + np.where(missing, _ANY_WIND_DEVIATION, 1.6 + 0.12 * speed) * error, 0.0)
        else:
            # Cloud can take more away than its absence can add.
            deviation = np.where(missing, 9.0, 6.0) * np.sqrt(expected) * np.where(error > 0, 0.6, 1.0)
            seen = factor * self.facing[slots] * np.maximum(expected + deviation * error, 0.0)
        return seen if self.spec.needs_curve else self._size * self.curve(seen)
