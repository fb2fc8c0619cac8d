"""What a forecaster must do."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import xarray as xr

from forecast.series import Series


@dataclass(frozen=True, eq=False)
class Request:
    """The fans wanted of one series.

    Attributes
    ----------
    origins
        Rising positions in the series' values, none inside the training data.
    horizon
        The length of a path, in steps.
    paths
        The number of paths in a fan.
    rng
        `rng(origin)` is that origin's own random stream.
    shortfalls
        A forecaster that has to make do at an origin adds one to `shortfalls[reason]`. The fans' notes report it.
    """

    origins: np.ndarray
    horizon: int
    paths: int
    rng: Callable[[int], np.random.Generator]
    shortfalls: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True, eq=False)
class Precedents:
    """Past origins whose forecast errors may lend their course to a fan.

    They lie on a grid that all series of one step share, from its point number `first` on. `distance` says how
    unlike the present each is, and is infinite for one that cannot serve. `errors(rows)` returns the standardised
    errors (lead, row) that followed them.
    """

    first: int
    distance: np.ndarray
    errors: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Fan:
    """What a forecaster says of one series from one origin.

    Attributes
    ----------
    paths
        Equally likely paths (path, lead), in the series' measured quantity.
    point
        The point forecast (lead), as power.
    precedents
        If given, each lead of `paths` is a sorted sample, and `draw_fans` strings the samples into paths, jointly
        for all such series.
    as_power
        Whether the paths have already been through the unit's curve.
    """

    paths: np.ndarray
    point: np.ndarray
    precedents: Precedents | None = None
    as_power: bool = False


class Forecaster(Protocol):
    """A way to forecast one series. Pass a class like this to `fit`, or name it as a plug-in."""

    @property
    def name(self) -> str:
        """Its key in `FORECASTERS`, under which a stored model finds it again."""

    def fit(self, training: Series) -> xr.Dataset:
        """Return all that was learnt, fit for NetCDF.

        The attribute `description` says in one line what the model is; `notes` may hold warnings, a line each. A
        variable `residual(time)` of one-step errors is used for diagnostics, if there is one.
        """

    def forecast(self, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
        """Yield a fan for each origin from `series.values[:origin]`. The series begins with the training data."""
