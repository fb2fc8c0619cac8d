"""Chronos-2. The tests with the real model need the extra `pretrained`: `make test-pretrained` runs them."""

from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtri

from forecast import ChronosForecaster, ForecastError, draw_fans, fit, load_model, score_fans
from forecast.contract import CHECKS, Trial
from forecast.forecasters import chronos
from pipelines import Workspace, load_site, plan_next_step
from tests.pipelines.sites import write_site

real = pytest.mark.skipif(not find_spec("chronos"), reason="needs the extra `pretrained`")
LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
STATE = {"time": "2021-10-28T09:00", "storage": {"battery": {"soc": 60}}, "generator": {"diesel": {"on": False}}}


def weights(folder, content=b"one"):
    folder.mkdir(exist_ok=True)
    for name in ("config.json", "model.safetensors"):
        (folder / name).write_bytes(content)
    return folder


@pytest.fixture
def stand_in(monkeypatch, tmp_path):
    """A folder of weights, and in place of the model a normal distribution of 100 +- 10."""
    monkeypatch.setattr(chronos, "find_spec", bool)
    monkeypatch.setattr(chronos, "metadata", SimpleNamespace(version=str))
    monkeypatch.setattr(chronos, "_pipeline", lambda *_: SimpleNamespace(quantiles=LEVELS, model_prediction_length=99))
    monkeypatch.setattr(chronos, "predict", lambda *given: np.tile(100 + 10 * ndtri(LEVELS), (given[3].shape[1], 1)))
    return weights(tmp_path / "weights")


def test_its_quantiles_take_the_course_of_the_defaults_paths(stand_in, made_up):
    first, spec = made_up.series("load", days=21, step="30min")
    measured, specs = {"load": first, "other": first / 2}, [spec, spec.model_copy(update={"name": "other"})]

    def draw(method):
        models = [load_model(fit(measured[each.name][:-1], each, method).to_dataset()) for each in specs]
        return draw_fans(models, measured, first.indexes["time"][-1:], horizon=6).power.values[0]

    own, blend, default = draw(ChronosForecaster(stand_in)), draw(ChronosForecaster(stand_in, 0.25)), draw("default")
    np.testing.assert_allclose([own.mean(axis=0), own.std(axis=0)], np.ones((2, 6, 2)) * [[[100]], [[10]]], atol=0.3)
    assert np.corrcoef(own[:, 3].T)[0, 1] > 0.9 and np.corrcoef(own[:, 3:5, 0].T)[0, 1] > 0.6
    np.testing.assert_allclose(blend, 0.75 * own + 0.25 * default)


def test_without_recent_readings_the_default_stands_in_and_one_note_says_so(stand_in, made_up):
    measured, spec = made_up.series("load", days=5)
    model = fit(measured[:72], spec, ChronosForecaster(stand_in, context=12))
    notes = draw_fans([model], {"load": measured[:72]}, measured.indexes["time"][-1:], horizon=2).notes
    assert "Chronos had no recent readings" in notes and "beyond 48 hours" not in notes


def test_other_weights_are_another_model(stand_in, tmp_path):
    changes = {"forecast.method": "chronos", "forecast.pretrained_model": "weights"}
    site, cache = load_site(write_site(tmp_path), changes), tmp_path / "cache"
    for content, fits in ((b"one", 2), (b"one", 2), (b"two", 4)):
        weights(stand_in, content)
        plan_next_step(site, STATE, workspace=Workspace(cache))
        assert len(list(cache.rglob("fit-*"))) == fits


def test_what_is_missing_is_named_with_the_way_to_get_it(stand_in, made_up, monkeypatch):
    measured, spec = made_up.series("load", days=4)
    model = fit(measured[:-1], spec, ChronosForecaster(stand_in))
    weights(stand_in, b"others")
    with pytest.raises(ForecastError, match="not those that the model was fitted with"):
        draw_fans([model], {"load": measured}, measured.indexes["time"][-1:], horizon=1)
    with pytest.raises(ForecastError, match=r"lacks config.json.*hf download amazon/chronos-2"):
        fit(measured, spec, ChronosForecaster(stand_in / "nowhere"))
    monkeypatch.setattr(chronos, "find_spec", lambda _: None)
    with pytest.raises(ForecastError, match=r"pip install 'skerry\[pretrained\]'"):
        fit(measured, spec, "chronos")


@real
def test_the_real_model_keeps_the_contract():
    trial = Trial.of(ChronosForecaster(share_of_default=0.5, context=96), "solar")
    for check in CHECKS.values():
        check(Trial(trial.method, trial.model, trial.measured, trial.origins[[0, 1, 2, 3, 4]]))


@real
def test_the_real_model_reads_the_weather(made_up):
    measured, spec = made_up.series("wind", days=16)
    table = xr.Dataset({"speed": ("row", 2 * measured.values)}, {"time": ("row", measured.time.values)})
    crps, origins = [], measured.indexes["time"][24 * 10 : -48 : 24]
    for weather in (None, table):
        model = fit(measured[: 24 * 10], spec, "chronos", weather=weather)
        fans = draw_fans([model], {"wind": measured}, origins, horizon=24, weather=weather and {"wind": weather})
        crps.append(score_fans(fans, [spec], {"wind": measured}).crps.mean())
    assert crps[1] < 0.3 * crps[0]


@real
def test_the_real_model_plans_from_the_hub_and_from_a_folder_alike(tmp_path):
    site = load_site(write_site(tmp_path), {"forecast.method": "chronos-blend"})
    local = site.with_keys({"forecast.pretrained_model": str(chronos._from_hub(None))})
    plans = [plan_next_step(each, STATE) for each in (site, local)]
    assert not plans[0].degraded and plans[0].setpoints == plans[1].setpoints
    with pytest.raises(ForecastError, match="holds no model of Chronos-2"):
        plan_next_step(site.with_keys({"forecast.pretrained_model": str(weights(tmp_path / "bad"))}), STATE)
