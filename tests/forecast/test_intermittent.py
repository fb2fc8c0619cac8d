"""Loads that come and go, and the guard against fans that no reading supports."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from forecast import Fan, ForecastError, SeriesSpec, draw_fans, fit
from forecast.contract import CHECKS, Trial
from forecast.guard import REPLACED
from forecast.history import judge

TIMES = pd.date_range("2021-03-01", periods=24 * 120, freq="h", unit="ns")
SPEC = SeriesSpec(name="mill", kind="load")


def mill(chance=0.3, standby=0.0):
    """It runs from 06:00 to 14:00 on days chosen by chance."""
    rng = np.random.default_rng(3)
    runs = (rng.random(120) < chance).repeat(24) & (TIMES.hour >= 6) & (TIMES.hour < 14)
    return xr.DataArray(np.where(runs, 90, standby) * rng.normal(1, 0.02, len(TIMES)), {"time": TIMES}), runs


@pytest.mark.parametrize("standby", [0.0, 1.5])
def test_when_it_runs_and_how_much_it_draws_are_learnt_apart(standby):
    measured, runs = mill(standby=standby)
    model, start = fit(measured[: 24 * 90], SPEC), 24 * 90 + runs[24 * 90 :].argmax()
    assert model.description.startswith("A load that comes and goes")
    assert model.training.known == len(model.training)
    origins = TIMES[[*range(24 * 90, 24 * 119, 24), start + 1]]
    power = draw_fans([model], {"mill": measured}, origins, horizon=12, paths=200).power.values[..., 0]
    assert np.isin(power, measured).all()
    chance = (power > 45).mean(axis=1)
    assert chance[:-1, 7:].mean() == pytest.approx(0.3, abs=0.1) and chance[:-1, :6].mean() < 0.04
    assert chance[-1, :7].mean() > 0.9 and chance[-1, 8:].mean() < 0.1


def test_what_it_draws_follows_the_time_of_day():
    shape = np.where((TIMES.hour >= 8) & (TIMES.hour < 18), 10.0 * TIMES.hour - 30, 0.0)
    measured = xr.DataArray(shape * np.random.default_rng(0).normal(1, 0.03, len(TIMES)), {"time": TIMES})
    model = fit(measured[: 24 * 30], SPEC)
    point = draw_fans([model], {"mill": measured}, TIMES[[24 * 30]], horizon=24).point.values.ravel()
    assert "comes and goes" in model.description and np.abs(point - shape[:24]).mean() < 3


def test_a_young_one_gets_its_first_pauses_back():
    running = (TIMES.hour >= 8) & (TIMES.hour < 22)
    measured = xr.DataArray(running * np.random.default_rng(0).normal(40, 1, len(TIMES)), {"time": TIMES})[: 24 * 6]
    model = fit(measured[: 24 * 4], SPEC)
    assert "comes and goes" in model.description and model.training.known == len(model.training)
    fans = draw_fans([model], {"mill": measured}, TIMES[[24 * 5]], horizon=24)
    assert not fans.notes and fans.power.max() <= measured.max()
    with pytest.raises(ForecastError, match=r"too short .* Left out of the fit as outages: 28 of 70 steps"):
        fit(measured[:70], SPEC)
    judged = measured[:40].where(measured[:40] > 0).assign_coords(fault=("time", (measured[:40].values == 0) * 2))
    with pytest.raises(ForecastError, match=r"too short .* `trust = true`"):
        fit(judged, SPEC)


@pytest.mark.parametrize("judged", [False, True])
def test_the_pause_before_its_first_run_counts_unless_it_is_long(judged):
    def fitted(values, **coordinates):
        measured = xr.DataArray(values, {"time": TIMES[: len(values)]} | coordinates, "time")
        if judged and not coordinates:  # as the commands hand it over
            fault = judge(values, step=timedelta(hours=1), kind="load").fault
            measured = measured.where(fault == 0).assign_coords(fault=("time", fault))
        return fit(measured, SPEC)

    values = np.tile(np.repeat([0.0, 1.0, 0.0], [6, 8, 34]), 15) * np.random.default_rng(0).normal(40, 1, 720)
    trusted = fitted(values, trusted=("time", np.ones(720, dtype=bool)))
    xr.testing.assert_identical(fitted(values).to_dataset(), trusted.to_dataset())
    assert fitted(np.append(np.zeros(96), values)).training.start == TIMES[96 + 6]


def test_it_keeps_the_contract():
    measured = mill()[0][: 24 * 45].copy()
    measured[[300, 301, 24 * 35 + 30]] = np.nan
    trial = Trial("default", fit(measured[: 24 * 35], SPEC), measured, TIMES[24 * 35 + np.array([0, 1, 7, 31, 99])])
    assert "comes and goes" in trial.model.description
    for check in CHECKS.values():
        check(trial)


def test_its_long_pauses_are_no_outages_but_a_villages_are(made_up):
    values = mill()[0].values
    values[24 * 50 : 24 * 75] = 0
    assert not judge(values, step=timedelta(hours=1), kind="load").fault[24 * 20 :].any()
    village, spec = made_up.series("load", days=120)
    for days in ((3, 5), (6, 40), (50, 70)):
        village[24 * days[0] : 24 * days[1]] = 0
    np.testing.assert_array_equal(judge(village.values, step=timedelta(hours=1), kind="load").fault > 0, village == 0)
    assert "comes and goes" not in fit(village[: 24 * 80], spec).description


@dataclass
class Constant:
    usual: float
    some: float | None = None
    name = "constant"

    def fit(self, training):
        return xr.Dataset()

    def forecast(self, parameters, series, request):
        paths = np.full((request.paths, request.horizon), self.usual)
        paths[::8, -1] = self.usual if self.some is None else self.some
        return (Fan(paths, paths[1]) for _ in request.origins)


@pytest.mark.parametrize(
    ("forecaster", "refused"),
    [(Constant(250.0), False), (Constant(40.0), False)]
    + [(each, True) for each in (Constant(400.0), Constant(5.0), Constant(100.0, 800.0), Constant(100.0, np.nan))],
)
def test_a_fan_far_outside_all_readings_gives_way_to_past_days(made_up, forecaster, refused):
    measured, spec = made_up.series("load", days=5)  # from 75 to 150
    model, origins = fit(measured[:72], spec, forecaster), measured.indexes["time"][[100]]
    raw, fans = (draw_fans([model], {"load": measured}, origins, horizon=3, guard=guard) for guard in (False, True))
    assert (REPLACED in fans.notes) == refused and fans.equals(raw) != refused
    if refused:
        days = [measured.values[100 - 24 * back :][:3] for back in range(1, 5)]
        np.testing.assert_array_equal(np.unique(fans.power[0, ..., 0], axis=0), np.unique(days, axis=0))


def test_a_unit_may_reach_a_rating_that_it_has_not_shown(made_up):
    measured, spec = made_up.series("solar", days=5)
    model = fit(measured[:72] / 10, spec, Constant(95.0))
    assert not draw_fans([model], {"solar": measured / 10}, measured.indexes["time"][-1:], horizon=3, guard=True).notes
