"""What a solar unit would give under a clear sky, learnt from its history and, if known, its coordinates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecast.adaptive.cycle import Cycle
from forecast.errors import ForecastError
from forecast.series import Series

_DAYS = 14
_MAX_AT_NIGHT = 0.05
# Shares of the series' peak.
_SENSOR_OFFSET = 0.002
_SNOW = 0.05
# Sines of the sun's elevation. A tilted array gains far less from a higher sun than level ground does.
_TWILIGHT = 0.03
_TILT_ALLOWANCE = 0.5


def sun_height(times: pd.DatetimeIndex, latitude: float, longitude: float) -> np.ndarray:
    """The sine of the sun's elevation at UTC times, by the Astronomical Almanac's short formulae."""
    days = (times - pd.Timestamp("2000-01-01T12:00")).total_seconds().to_numpy() / 86400
    anomaly = np.radians(357.529 + 0.98560028 * days)
    ecliptic = np.radians(280.459 + 0.98564736 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    tilt, place = np.radians(23.437), np.radians(latitude)
    sidereal = np.radians(280.46062 + 360.98564737 * days + longitude)
    meridian = np.cos(ecliptic) * np.cos(sidereal) + np.cos(tilt) * np.sin(ecliptic) * np.sin(sidereal)
    return np.sin(place) * np.sin(tilt) * np.sin(ecliptic) + np.cos(place) * meridian


def sunshine(series: Series, length: int) -> np.ndarray:
    """For each step, a number that grows with the sun's height and is 0 at night. Without coordinates it is 1."""
    latitude, longitude = series.spec.latitude, series.spec.longitude
    if latitude is None or longitude is None:
        return np.ones(length)
    edges = sun_height(series.times(length + 1), latitude, longitude)
    lit = np.maximum(edges[:-1], edges[1:]) > -_TWILIGHT
    return lit * (np.maximum((edges[:-1] + edges[1:]) / 2, 0.0) + _TILT_ALLOWANCE)


def check_coordinates(series: Series) -> None:
    """Refuse coordinates that put the history's sunshine in the night, where every forecast would be zero."""
    spec, energy = series.spec, np.nan_to_num(series.values).clip(0.0)
    if spec.kind != "solar" or not energy.any():
        return
    at_night = energy[sunshine(series, len(series)) == 0].sum() / energy.sum()
    if at_night > _MAX_AT_NIGHT:
        raise ForecastError(
            f"At latitude {spec.latitude} and longitude {spec.longitude}, {100 * at_night:.0f} % of the energy in the "
            f"history of {spec.name} comes at night. Check the history's time zone and the coordinates (south and "
            "west are negative), or leave the coordinates out."
        )


@dataclass(frozen=True, eq=False)
class Envelope:
    """The best of the last 14 readings at each time of day, carried along with the sun if its height is known.

    Taking it from the readings keeps the array's tilt, its shading and the inverter's limit without asking for them.
    """

    sun: np.ndarray
    best: np.ndarray

    @classmethod
    def learn(cls, values: np.ndarray, sun: np.ndarray, day: Cycle, located: bool) -> "Envelope":
        """`values` are shares of the series' peak."""
        latest = day.profile(relative_to(values, sun), gain=1.0, start_weight=0.0)
        best, rows = latest.copy(), np.arange(len(values))
        for _ in range(_DAYS - 1):
            rows = np.where(rows < 0, -1, day.previous[rows])
            np.maximum(best[:-1], latest[rows], out=best[:-1])
        # Only coordinates can tell weeks of snow on the panels from night.
        return cls(sun, np.maximum(best, _SNOW) if located else np.where(best > _SENSOR_OFFSET, best, 0.0))

    def at(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """The envelope at `targets`, as known once the steps `sources`, at the same time of day, were measured."""
        return self.best[sources] * self.sun[targets]


def relative_to(values: np.ndarray, sun: np.ndarray) -> np.ndarray:
    """Values divided by the sunshine, and NaN at night."""
    return values / np.where(sun[: len(values)] > 0, sun[: len(values)], np.nan)


def upper_bound(envelope: np.ndarray) -> np.ndarray:
    """Room above the envelope for light off the edges of clouds, and for days that grow longer."""
    return np.minimum(1.25 * envelope + 0.1, 6 * envelope)
