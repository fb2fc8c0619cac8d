"""Forecasters by name: built in, registered by an installed package, or `module:Class`."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import xarray as xr

from forecast.errors import ForecastError
from forecast.forecasters.chronos import CHRONOS, CHRONOS_BLEND
from forecast.forecasters.default import DefaultForecaster
from forecast.forecasters.naive import NAIVE_DAY, NAIVE_WEEK, PERSISTENCE
from forecast.forecasters.protocol import Fan, Forecaster, Request
from forecast.forecasters.regressor import BoostingForecaster, RegressorForecaster
from forecast.forecasters.sarima import FixedOrder, SarimaForecaster, published_order
from forecast.forecasters.sarimax import SarimaxForecaster
from forecast.forecasters.yardsticks import MeanForecaster, PerfectForecaster
from forecast.series import Series

ENTRY_POINTS = "skerry.forecasters"
_BUILT_IN: list[Forecaster] = [
    DefaultForecaster(),
    FixedOrder("sarima-2015", published_order),
    SarimaForecaster(),
    SarimaxForecaster(),
    PERSISTENCE,
    NAIVE_DAY,
    NAIVE_WEEK,
]
BUILT_IN = {forecaster.name: forecaster for forecaster in _BUILT_IN}
FORECASTERS: dict[str, Forecaster] = dict(BUILT_IN)
# Built in too, but no candidates for a loop over FORECASTERS. A user's forecaster of the same name comes first.
_ON_REQUEST: list[Forecaster] = [
    BoostingForecaster(name="boosting"),
    RegressorForecaster(),
    CHRONOS,
    CHRONOS_BLEND,
    MeanForecaster(),
    PerfectForecaster(),
]
ON_REQUEST = {forecaster.name: forecaster for forecaster in _ON_REQUEST}


@dataclass(frozen=True)
class _Plugin:
    """A user's forecaster, under the name by which a stored model finds it again."""

    name: str
    forecaster: Forecaster

    def fit(self, training: Series) -> xr.Dataset:
        parameters = self.forecaster.fit(training)
        if not isinstance(parameters, xr.Dataset):
            raise ForecastError(f"{self.name}: fit must return an xarray Dataset, not a {type(parameters).__name__}.")
        return parameters.assign_attrs({"description": self.name} | parameters.attrs)

    def forecast(self, parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
        shape, count = (request.paths, request.horizon), 0
        for fan in self.forecaster.forecast(parameters, series, request):
            count += 1
            if not isinstance(fan, Fan) or fan.paths.shape != shape or fan.point.shape != shape[1:]:
                raise ForecastError(
                    f"{self.name}: forecast must yield a Fan whose paths have the shape {shape}, which is "
                    f"(request.paths, request.horizon), and whose point has the shape {shape[1:]}."
                )
            yield fan
        if count < len(request.origins):
            raise ForecastError(f"{self.name}: forecast yielded {count} fans for {len(request.origins)} origins.")


def check_forecaster_name(name: str) -> str:
    """Return a name that can stand for a forecaster, without importing any plug-in."""
    if name not in FORECASTERS and name not in ON_REQUEST and ":" not in name and name not in _registered().names:
        known = list(dict.fromkeys([*FORECASTERS, *ON_REQUEST, *sorted(_registered().names)]))
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name.lower(), known, 1))
        raise ForecastError(f"There is no forecaster {name!r}. Choose one of: {', '.join(known)}.{hint}")
    return name


def find_forecaster(name: str) -> Forecaster:
    """A plug-in is a class that takes no arguments, or a forecaster that is already made."""
    if check_forecaster_name(name) in FORECASTERS:
        return FORECASTERS[name]
    if built_in := on_request(name):
        return built_in
    try:
        found = _from_working_folder(name) if ":" in name else _registered()[name].load()
        forecaster = found() if isinstance(found, type) else found
    except Exception as error:  # Importing runs the user's code, which may raise anything.
        raise ForecastError(f"The plug-in {name!r} cannot be loaded: {type(error).__name__}: {error}") from error
    if lacking := [method for method in ("fit", "forecast") if not hasattr(forecaster, method)]:
        raise ForecastError(f"{name} is no forecaster: it lacks {' and '.join(lacking)}.")
    return _Plugin(name, forecaster)


def on_request(name: object) -> Forecaster | None:
    """The forecaster of `ON_REQUEST` that a name stands for, unless the user has given the name to another."""
    if not isinstance(name, str) or name not in ON_REQUEST or name in FORECASTERS or name in _registered().names:
        return None
    return ON_REQUEST[name]


def sees_future(name: object) -> bool:
    """Whether a name stands for the forecaster that reads what came after the origin."""
    return isinstance(on_request(name), PerfectForecaster)


def _registered() -> Any:
    from importlib.metadata import entry_points

    return entry_points(group=ENTRY_POINTS)


def _from_working_folder(name: str) -> Any:
    sys.path.insert(0, folder := str(Path.cwd()))
    try:
        return resolve_name(name)
    finally:
        sys.path.remove(folder)
