"""What every forecaster must do, as checks that users can run on their own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from forecast.fans import draw_fans
from forecast.forecasters.protocol import Forecaster
from forecast.models import FittedModel, fit
from forecast.spec import SeriesSpec

Kind = Literal["load", "wind", "solar"]
_TRAINING = 24 * 35
_ORIGINS = _TRAINING + np.array([0, 1, 17, 31, 100, 155])


@dataclass(frozen=True)
class Trial:
    """A model fitted to five weeks of a made-up hourly series with gaps, and origins after them."""

    method: str | Forecaster
    model: FittedModel
    measured: xr.DataArray
    origins: pd.DatetimeIndex

    @classmethod
    def of(cls, method: str | Forecaster, kind: Kind = "load") -> "Trial":
        times = pd.date_range("2021-03-01", periods=24 * 45, freq="h", unit="ns")
        rng, noise = np.random.default_rng(0), np.zeros(len(times))
        for step in range(1, len(times)):
            noise[step] = 0.9 * noise[step - 1] + rng.normal(0, 0.4)
        day = np.sin(2 * np.pi * (times.hour.to_numpy() - 6) / 24)
        shapes = {"load": 60 + 15 * day + 5 * noise, "wind": 45 + 25 * noise, "solar": day.clip(0) * (65 + 15 * noise)}
        measured = xr.DataArray(shapes[kind].clip(0, 100), {"time": times})
        measured[[5, 300, 301, 302, _TRAINING + 30]] = np.nan
        spec = SeriesSpec(name=kind, kind=kind, max_power=None if kind == "load" else 100)
        return cls(method, fit(measured[:_TRAINING], spec, method), measured, times[_ORIGINS])

    def draw(self, **options: Any) -> xr.Dataset:
        sizes: dict[str, Any] = {"horizon": 30, "paths": 40} | options
        return draw_fans([self.model], {self.model.spec.name: self.measured}, self.origins, **sizes)


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise AssertionError(otherwise)


def fans_are_finite_despite_gaps(trial: Trial) -> None:
    for fans in (trial.draw(), replace(trial, measured=trial.measured[: _TRAINING + 20]).draw()):
        _require(np.isfinite(fans["power"]).all(), "a path is not finite; series.values has NaN for missing readings")
        highest = trial.model.spec.max_power or np.inf
        within = (fans["point"] >= 0) & (fans["point"] <= highest)
        _require(within.all(), "a point forecast is no power within the unit's range; use series.spec.to_power")


def a_fan_ignores_all_from_its_origin_on(trial: Trial) -> None:
    expected = trial.draw()
    for row, origin in enumerate(trial.origins):
        changed = trial.measured.where(trial.measured["time"] < origin, 0.9 * trial.measured + 1)
        so_far = {"origin": slice(row + 1)}
        same = replace(trial, measured=changed).draw().isel(so_far).equals(expected.isel(so_far))
        _require(same, "a fan changed with later readings; use only series.values[:origin] and request.rng(origin)")


def a_fan_is_the_same_alone_and_in_any_block(trial: Trial) -> None:
    expected = trial.draw()
    for rows in (*([row] for row in range(len(trial.origins))), [4, 1, 4]):
        same = replace(trial, origins=trial.origins[rows]).draw().equals(expected.isel(origin=rows))
        _require(same, "a fan depends on the other origins; draw only from request.rng(origin)")


def first_leads_do_not_depend_on_the_horizon(trial: Trial) -> None:
    expected = trial.draw()
    for horizon in (1, 7, 200):
        shared = {"lead": slice(min(horizon, 30))}
        same = trial.draw(horizon=horizon).isel(shared).equals(expected.isel(shared))
        _require(same, "a longer fan begins otherwise; draw in the shape (horizon, paths), and transpose")


def the_seed_leaves_the_point_forecast_alone(trial: Trial) -> None:
    _require(trial.draw()["point"].equals(trial.draw(seed=1)["point"]), "the point forecast depends on the seed")


def what_was_learnt_survives_netcdf(trial: Trial) -> None:
    with TemporaryDirectory() as folder:
        trial.model.parameters.to_netcdf(path := Path(folder, "model.nc"))
        loaded = replace(trial.model, parameters=xr.load_dataset(path))
    _require(replace(trial, model=loaded).draw().equals(trial.draw()), "a stored model gives other fans")


def all_that_was_learnt_is_in_the_parameters(trial: Trial) -> None:
    expected, training = trial.draw(), trial.measured[:_TRAINING]
    fit(0.5 * training, trial.model.spec, trial.method)
    _require(trial.draw().equals(expected), "another fit changed this model's fans; keep nothing on the forecaster")
    again = replace(trial, model=fit(training, trial.model.spec, trial.method))
    _require(again.draw().equals(expected), "the same readings gave another model; seed any random draws in fit")


CHECKS: dict[str, Callable[[Trial], None]] = {
    check.__name__: check
    for check in (
        fans_are_finite_despite_gaps,
        a_fan_ignores_all_from_its_origin_on,
        a_fan_is_the_same_alone_and_in_any_block,
        first_leads_do_not_depend_on_the_horizon,
        the_seed_leaves_the_point_forecast_alone,
        what_was_learnt_survives_netcdf,
        all_that_was_learnt_is_in_the_parameters,
    )
}


def check_forecaster(
    forecaster: str | type[Forecaster] | Forecaster, kinds: tuple[Kind, ...] = ("load", "wind", "solar")
) -> None:
    """Run `CHECKS` on a forecaster, with five weeks of made-up hourly readings.

    Parameters
    ----------
    forecaster
        A forecaster, its class or its name.
    kinds
        The kinds of series to try it on.

    Raises
    ------
    AssertionError
        It lists the checks that failed, each with its likely cause.
    """
    method = forecaster() if isinstance(forecaster, type) else forecaster
    errors = {}
    for kind in kinds:
        trial = Trial.of(method, kind)
        for name, check in CHECKS.items():
            try:
                check(trial)
            except Exception as error:
                errors[f"- {name}, for {kind}: {type(error).__name__}: {error}"] = error
    if errors:
        summary = f"{len(errors)} of {len(CHECKS) * len(kinds)} checks failed."
        raise AssertionError("\n".join([summary, *errors])) from next(iter(errors.values()))
