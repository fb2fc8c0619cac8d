import numpy as np
import pandas as pd
import pytest
import xarray as xr

from forecast import ForecastError, Sarima, SarimaOrder, SeriesSpec, draw_fans, fit, score_fans, summarise_scores
from forecast.adaptive.backbone import Backbone
from forecast.adaptive.clear_sky import sun_height
from forecast.adaptive.library import LEVEL, ErrorLibrary, Hindcast
from forecast.adaptive.signals import SeriesSignals
from forecast.adaptive.tails import Tails, UsualTails
from forecast.series import Series

SPLIT = 24 * 120


def draw(model, measured, positions, horizon=12, paths=200):
    origins = measured.indexes["time"][positions]
    return draw_fans([model], {model.spec.name: measured}, origins, horizon=horizon, paths=paths)


@pytest.fixture(scope="module")
def fitted(made_up):
    cases = {kind: made_up.series(kind, days=200) for kind in ("load", "wind", "solar")}
    return {kind: (fit(measured[:SPLIT], spec), measured) for kind, (measured, spec) in cases.items()}


@pytest.mark.parametrize("kind", ["load", "wind", "solar"])
def test_bands_hold_what_they_promise_and_beat_yesterday(fitted, kind):
    model, measured = fitted[kind]
    own, naive = (
        summarise_scores(score_fans(draw(each, measured, slice(SPLIT, None, 5)), [model.spec], {kind: measured}))
        for each in (model, fit(measured[:SPLIT], model.spec, "naive-day"))
    )
    assert own.coverage.sel(band=90).item() == pytest.approx(0.9, abs=0.035)
    assert own.coverage_by_lead.sel(band=99, lead=0).item() > 0.97
    assert own.crps.item() < 0.75 * naive.crps.item()


def test_paths_are_distinct_and_as_persistent_as_the_series(fitted):
    paths = draw(*fitted["load"], [SPLIT + 100], horizon=40, paths=500).power.values[0, :, :, 0]
    assert len(np.unique(paths, axis=0)) == 500
    errors = paths - paths.mean(axis=0)
    assert np.corrcoef(errors[:, 30:39].ravel(), errors[:, 31:].ravel())[0, 1] == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("correlation", [0.8, 0.0, -0.8])
def test_series_keep_their_dependence_and_their_own_distributions(made_up, correlation):
    first, spec = made_up.series("load", days=61)
    shared, own = (made_up.red_noise(len(first), 0.9, seed) for seed in (0, 1))
    second = first.copy(data=50 + 5 * (correlation * shared + np.sqrt(1 - correlation**2) * own))
    models = [fit(first[:-24], spec), fit(second[100:-24], SeriesSpec(name="other", kind="load"))]
    fans = draw_fans(models, {"load": first, "other": second}, first.indexes["time"][-1:], horizon=6)
    assert np.corrcoef(fans.power.values[0, :, 0].T)[0, 1] == pytest.approx(correlation, abs=0.15)
    alone = draw(models[0], first, [-1], horizon=6, paths=500)
    np.testing.assert_array_equal(np.sort(fans.power[..., 0], axis=1), np.sort(alone.power[..., 0], axis=1))


def test_fans_widen_when_the_series_turns_volatile(fitted, made_up):
    model, measured = fitted["load"]
    volatile = measured + 10 * made_up.red_noise(len(measured), 0.5, 3)
    calm, wide = (draw(model, each, [-1]).power.std("path")[0, 0, 0] for each in (measured, volatile))
    assert wide > 2 * calm


def test_feedback_stretches_only_the_tail_that_has_grown():
    rng, count = np.random.default_rng(0), 6000
    traits, errors = rng.random((6, 2 * count)), rng.standard_normal((2 * count, 2))
    recent = errors[count:]
    recent[(traits[LEVEL, count:, None] > 0.75) & (recent > 0)] *= 2
    measured, points = np.ones(count, dtype=bool), range(count + 2000, 2 * count, 40)
    trained = ErrorLibrary(0, traits[:, :count], errors[:count])
    tails = Tails(UsualTails.of(trained), Hindcast(count, traits[:, count:], recent, measured, measured), 1, points)

    sample = np.sort(errors[:count].T)

    def band(level):
        samples = [tails.widen(sample, sample, point, level, np.arange(2)) for point in points]
        return np.quantile(samples, [0.05, 0.95], axis=2).mean(axis=(1, 2)) / 1.645

    assert band(0.9) == pytest.approx([-1, 2], rel=0.1)
    assert band(0.1) == pytest.approx([-1, 1], rel=0.1)


def test_after_a_gap_the_fan_goes_on_from_the_last_reading(fitted):
    model, measured = fitted["wind"]
    late = draw(model, measured.where(measured.time < measured.time[SPLIT + 50]), [SPLIT + 56], horizon=6)
    np.testing.assert_allclose(late.point[0], draw(model, measured, [SPLIT + 50]).point[0, 6:])


def test_a_model_still_forecasts_after_years_without_readings(fitted):
    model, measured = fitted["load"]
    later = measured[:30].assign_coords(time=measured.time[:30] + np.timedelta64(7 * 104, "D"))
    assert abs(draw(model, later, [-1]).point - measured.values[29:41, None]).mean() < 10


def test_the_backbone_forecasts_like_the_recursion(made_up):
    series = Series.from_measured(*made_up.series("wind", days=20))
    signals = SeriesSignals(series, 48, centre=7.0, unit=3.0)
    order = SarimaOrder(ar=(1, 3), ma=(2,), seasonal_ar=(24,), seasonal_ma=(24,), constant=False)
    model = Sarima.fit(signals.anomaly[:400], order)
    actual = Backbone(signals, order, model.coefficients).forecast(np.array([400, 410]), 48)
    np.testing.assert_allclose(actual, [model.forecast(48), model.update(signals.anomaly[400:410]).forecast(48)])


@pytest.mark.parametrize(("start", "origin"), [("2021-02-15", "2021-03-27T18:00"), ("2021-09-20", "2021-10-30T18:00")])
def test_the_working_day_keeps_its_hours_across_a_change_of_clock(made_up, start, origin):
    measured, spec = made_up.series("load", days=48, start=start, timezone="Europe/Berlin")
    split = measured.indexes["time"].get_loc(origin)
    model = fit(measured[:split], spec)
    for position in (split, split + 72):
        point = draw(model, measured, [position], horizon=48).point.values.ravel()
        assert np.abs(point - measured.values[position : position + 48]).max() < 20  # an hour's slip would be 40


def test_solar_is_zero_at_night_and_stays_near_the_clear_sky(fitted):
    fans = draw(*fitted["solar"], [SPLIT + 240], horizon=24).power.values[0, :, :, 0]
    assert not fans[:, :7].any() and not fans[:, 18:].any()
    clear = 90 * np.sin(np.pi * (np.arange(7, 18) - 6) / 12)
    assert (fans[:, 7:18] <= 1.25 * clear + 9).all()


def test_the_sun_stands_where_the_almanac_says():
    # Solar noon at 105.18 W is at about 19:02 UTC at the June solstice, and at 18:59 at that of December.
    noons = pd.DatetimeIndex(["2021-06-21T19:02", "2021-12-21T18:59"])
    elevation = np.degrees(np.arcsin(sun_height(noons, 39.74, -105.18)))
    np.testing.assert_allclose(elevation, [90 - 39.74 + 23.44, 90 - 39.74 - 23.44], atol=0.05)
    # At the equinox the sun rises on the equator at 06:07, six hours before its noon.
    assert sun_height(pd.DatetimeIndex(["2021-03-20T06:07:30"]), 0, 0)[0] == pytest.approx(0, abs=0.003)


def test_coordinates_tell_snow_from_night_and_wrong_ones_are_refused():
    times = pd.date_range("2021-01-20", periods=24 * 40, freq="h", unit="ns")
    height = sun_height(times + pd.Timedelta("30min"), 60, 60)
    measured = xr.DataArray(100 * height.clip(0) * np.random.default_rng(0).random(len(times)), coords={"time": times})
    measured[-24 * 16 :] = 0.0

    def highest(**place):
        model = fit(measured[: 24 * 24], SeriesSpec(name="roof", kind="solar", **place))
        return draw(model, measured, [-24], horizon=24).power.max("path").values.ravel()

    located = highest(latitude=60, longitude=60)
    assert located[height[-24:] > 0.1].all() and not located[height[-24:] < -0.15].any()
    assert not highest().any()
    with pytest.raises(ForecastError, match=r"comes at night.*west are negative"):
        highest(latitude=60, longitude=-60)


@pytest.mark.parametrize(("kind", "step"), [("load", "5min"), ("solar", "10min"), ("wind", "20min"), ("load", "1h")])
def test_two_weeks_are_enough_at_any_step(made_up, kind, step):
    measured, spec = made_up.series(kind, days=15, step=step)
    day = len(measured) // 15
    fans = draw(fit(measured[:-day], spec), measured, [-day], horizon=day, paths=500)
    not_becalmed = fans.power.values[0][fans.power.values[0].any(axis=(1, 2))]
    assert len(np.unique(not_becalmed, axis=0)) == len(not_becalmed) > 450
    assert summarise_scores(score_fans(fans, [spec], {kind: measured})).coverage.sel(band=99) > 0.8


def test_faults_do_not_wreck_a_fit_and_are_reported(fitted):
    clean, measured = fitted["load"]
    faulty = measured.copy()
    faulty[500], faulty[1000:1030], faulty[2000:2100], faulty[SPLIT + 19] = 1e6, 0.0, 117.0, 0.0
    model = fit(faulty[:SPLIT], clean.spec)
    assert [note.split(" of 2880")[0] for note in model.notes] == [
        f"Left out of the fit as {fault}" for fault in ("spikes: 1", "outages: 30", "frozen: 100")
    ]
    fans, expected = draw(model, faulty, [SPLIT + 20]), draw(clean, measured, [SPLIT + 20])
    assert abs(fans.point - expected.point).max() < 4
    assert fans.power.std("path").mean() < 1.2 * expected.power.std("path").mean()
    assert "looked like an outage or a spike" in fans.notes


def test_a_lasting_drop_in_load_is_believed(fitted):
    model, measured = fitted["load"]
    assert draw(model, 0.1 * measured, [SPLIT + 12]).point[0, 0, 0] < 50


def test_a_patchy_history_is_used_as_far_as_it_can_be(made_up):
    measured, spec = made_up.series("load", days=40)
    luck = np.random.default_rng(0).random(len(measured))
    assert draw(fit(measured.where(luck > 0.1)[:-12], spec), measured, [-12]).power.std("path").max() < 10
    model = fit(measured.where(luck > 0.6)[:-12], spec)
    assert "too patchy" in model.notes[0] and model.description == "100 % the simple model"
    assert abs(draw(model, measured, [-12]).point.values.ravel() - measured.values[-12:]).mean() < 10
