import numpy as np
import pandas as pd
import pytest
import xarray as xr

from forecast import FORECASTERS, Fan
from pipelines import PipelineError, Workspace, load_site, plan_next_step
from pipelines.service import chores
from pipelines.stages.fans import Forecasts, without_foresight
from pipelines.stages.history import read_histories
from pipelines.stages.packing import packed, paths_of
from tests.pipelines.sites import measurements, write_site

ORIGINS = pd.date_range("2021-10-28 03:00", periods=3, freq="1h", unit="ns")


def drawn(folder, method, origins=ORIGINS):
    site, workspace = load_site(write_site(folder), {"forecast.method": method}), Workspace()
    return workspace.compute([Forecasts(site, read_histories(site, workspace), 0).fans(origins, 6)])[0]


def test_packed_fans_keep_their_bounds_and_lose_next_to_nothing():
    power = np.random.default_rng(0).normal(300, 400, (3, 200, 7, 2)).clip(0, 900.1)
    power[0, :, 0] = 12.3
    dims = ("origin", "path", "lead", "series")
    fans = xr.Dataset({"power": (dims, power), "point": (dims[:1] + dims[2:], power.mean(axis=1))})
    back = paths_of(packed(fans))
    assert packed(fans).nbytes < fans.nbytes / 3
    assert np.abs(back - power).max() < 1e-5 * 900
    exact = np.isin(power, [0, 12.3, 900.1])
    np.testing.assert_array_equal(back[exact], power[exact])
    np.testing.assert_array_equal(paths_of(packed(fans.isel(origin=[1], lead=slice(3)))), back[[1], :, :3])


def test_every_path_of_perfect_is_the_log(tmp_path):
    log = measurements().tz_convert(None)[["load", "wind"]]
    for origin, fan in zip(ORIGINS, paths_of(drawn(tmp_path, "perfect")), strict=True):
        np.testing.assert_allclose(fan, np.broadcast_to(log.loc[origin:][:6], fan.shape), atol=1e-6)


def test_perfect_says_when_the_log_runs_out(tmp_path):
    fans = drawn(tmp_path, "perfect", measurements().tz_convert(None).index[-2:].as_unit("ns"))
    assert np.isfinite(paths_of(fans)).all()
    assert "town: at 2 of 2 origins, the history lacked some leads" in fans.attrs["notes"]


def test_every_path_of_mean_is_the_defaults_expected_power(tmp_path):
    paths, expected = paths_of(drawn(tmp_path, "mean")), drawn(tmp_path, "default")["point"].values
    np.testing.assert_array_equal(paths, np.broadcast_to(expected[:, None], paths.shape))


def test_perfect_cannot_plan_or_serve(tmp_path):
    site = load_site(write_site(tmp_path), {"forecast.series.mill.method": "perfect"})
    with pytest.raises(PipelineError, match=r"mill is perfect.*replays only"):
        plan_next_step(site, {})
    with pytest.raises(PipelineError, match=r"mill is perfect.*replays only"):
        chores.load(site, None, download=False)
    assert [without_foresight(site).method_of(name) for name in site.series] == ["persistence", "default"]


class Wild:
    name = "wild"

    def fit(self, training):
        return xr.Dataset()

    def forecast(self, parameters, series, request):
        return (Fan(np.full((request.paths, request.horizon), 2e3), np.ones(request.horizon)) for _ in request.origins)


def test_a_wild_forecast_degrades_the_plan_and_is_not_planned_from(tmp_path, monkeypatch):
    monkeypatch.setitem(FORECASTERS, "wild", Wild())
    site = load_site(write_site(tmp_path), {"forecast.series.town.method": "wild"})
    state = {
        "time": "2021-10-28T09:00",
        "storage": {"battery": {"energy": 200}},
        "generator": {"diesel": {"on": False}},
    }
    plan = plan_next_step(site, state)
    assert plan.degraded and [reason.code for reason in plan.reasons] == ["implausible_forecast"]
    assert plan.reasons[0].message.startswith("town: the forecast lay far outside")
    assert plan.schedule["unserved"].max() == 0
