import numpy as np
import pytest
import xarray as xr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler

from forecast import (
    ForecastError,
    RegressorForecaster,
    check_forecaster,
    draw_fans,
    fit,
    load_model,
    score_fans,
    summarise_scores,
)

SPLIT = 24 * 30


def draw(model, measured, weather=None, every=7):
    origins = measured.indexes["time"][SPLIT:-24:every]
    return draw_fans([model], {model.spec.name: measured}, origins, horizon=12, paths=100, weather=weather)


def scored(model, measured, weather=None):
    return summarise_scores(score_fans(draw(model, measured, weather), [model.spec], {model.spec.name: measured}))


def test_a_pipeline_keeps_the_contract():
    check_forecaster(RegressorForecaster(make_pipeline(RobustScaler(), Ridge(30))), kinds=("solar",))


def test_boosting_learns_from_the_weather_and_is_stored_without_pickle(made_up, tmp_path, monkeypatch):
    measured, spec = made_up.series("wind", days=60)
    speed = measured.values + np.random.default_rng(1).normal(size=len(measured))
    table = xr.Dataset({"speed": ("row", speed)}, {"time": ("row", measured.time.values)})
    model = fit(measured[:SPLIT], spec, "boosting", weather=table)
    own, naive = scored(model, measured, {"wind": table}), scored(fit(measured[:SPLIT], spec, "persistence"), measured)
    assert own.crps < 0.5 * naive.crps and own.coverage.sel(band=90).item() == pytest.approx(0.9, abs=0.05)

    model.to_dataset().to_netcdf(tmp_path / "model.nc")
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.delattr(f"pickle.{name}")
    loaded = load_model(xr.load_dataset(tmp_path / "model.nc"))
    fans = draw(loaded, measured, {"wind": table}, 200)
    xr.testing.assert_identical(fans, draw(model, measured, {"wind": table}, 200))
    assert np.corrcoef(*fans.power.values[0, :, 5:7, 0].T)[0, 1] > 0.6
    assert "lacked weather, and came from the default" in draw(loaded, measured, None, 200).notes


class Mine(RegressorMixin, BaseEstimator):
    def fit(self, inputs, target):
        self.mean_ = float(target.mean())
        return self

    def predict(self, inputs):
        return np.full(len(inputs), self.mean_)


def test_a_stored_model_with_foreign_code_draws_only_with_its_own_forecaster(made_up):
    measured, spec = made_up.series("load", days=32)
    model = fit(measured[:SPLIT], spec, RegressorForecaster(Mine()))
    assert np.isfinite(draw(model, measured).power).all()
    with pytest.raises(ForecastError, match=r"Mine, which is not scikit-learn's"):
        draw(load_model(model.to_dataset()), measured)


def test_bad_input_is_named(made_up):
    measured, spec = made_up.series("load", days=12)
    with pytest.raises(ForecastError, match="not its class"):
        fit(measured, spec, RegressorForecaster(Ridge))
    with pytest.raises(ForecastError, match=r"give RegressorForecaster\(regressor\)"):
        fit(measured, spec, Ridge())
    with pytest.raises(ForecastError, match=r"PoissonRegressor could not be fitted .* either sign"):
        fit(measured, spec, RegressorForecaster(PoissonRegressor()))
    with pytest.raises(ForecastError, match="too short for the forecaster boosting"):
        fit(measured[:100], spec, "boosting")
