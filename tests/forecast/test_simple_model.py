"""The model for short histories: its Kalman filter against the Gaussian distribution written out, and its blend."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from forecast import SeriesSpec, draw_fans, fit, score_fans
from forecast.blending import back_cast_origins, blended, weight_by_evidence
from forecast.contract import CHECKS, Trial
from forecast.forecasters.protocol import Fan, Precedents
from forecast.series import Series
from forecast.starting.kalman import KalmanFilter

MEMORY, VARIANCE = np.array([0.0, 0.7, 0.98, 1.0]), np.array([0.2, 1.0, 0.5, 2.0])
LOADINGS = np.random.default_rng(0).normal(size=(30, 4))
VALUES = np.where(np.isin(np.arange(24), [0, 7, 8]), np.nan, np.random.default_rng(1).normal(size=24))
SEEN = np.flatnonzero(~np.isnan(VALUES))


def covariance(variance):
    apart = np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    return np.einsum("ik,jk,k,ijk->ij", LOADINGS, LOADINGS, variance, MEMORY ** apart[..., None])


def test_the_filter_predicts_the_conditional_distribution():
    whole, kalman = covariance(VARIANCE), KalmanFilter.unread(MEMORY, VARIANCE)
    kalman.read(VALUES, LOADINGS[:24])
    gain = np.linalg.solve(whole[np.ix_(SEEN, SEEN)], whole[SEEN, 24:]).T
    left = whole[24:, 24:] - gain @ whole[SEEN, 24:]
    np.testing.assert_allclose(kalman.predict(LOADINGS[24:]), [gain @ VALUES[SEEN], np.sqrt(np.diag(left))], rtol=1e-6)
    np.testing.assert_allclose(kalman.cholesky(LOADINGS[24:]), np.linalg.cholesky(left), atol=1e-7)


def test_the_evidence_is_the_slope_of_the_likelihood():
    def likelihood(variance):
        return multivariate_normal.logpdf(VALUES[SEEN], cov=covariance(variance)[np.ix_(SEEN, SEEN)])

    _, shocks, seen = KalmanFilter.unread(MEMORY, VARIANCE).evidence(VALUES, LOADINGS[:24])
    slopes = [(likelihood(VARIANCE * np.exp(h)) - likelihood(VARIANCE * np.exp(-h))) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose((shocks - seen) / 2, slopes, rtol=1e-4)


def test_the_weight_follows_the_evidence_from_its_prior(made_up):
    series = Series.from_measured(*made_up.series("load", days=30))
    truth = series.values[back_cast_origins(series), None]
    # Three weeks of evidence against a prior that counts as two.
    assert weight_by_evidence(series, truth + 5, truth, 0.5) == pytest.approx((21 + 7) / 35, abs=0.01)
    assert weight_by_evidence(series, truth, truth + 5, 0.5) == pytest.approx(7 / 35, abs=0.01)
    assert weight_by_evidence(series, truth, truth * np.nan, 0.5) == 0.5


def test_a_blend_keeps_the_chances_of_a_calm_of_full_power_and_of_a_storm():
    def blend(*samples):
        ranked = Precedents(0, np.zeros(1), np.zeros)
        fans = [Fan(np.array(sample, dtype=float)[:, None], np.zeros(1), ranked, as_power=True) for sample in samples]
        return blended(fans, [0.5, 0.5], SeriesSpec(name="wind", kind="wind", max_power=10)).paths[:, 0].tolist()

    assert blend([0, 0, 0, 0, 4, 8, 10, 10], [1, 2, 2, 4, 4, 6, 6, 8]) == [0, 0, 1, 2, 4, 7, 8, 10]
    assert blend([4, 10, 10, 0, 0], [2, 10, 10, 10, 10]) == [3, 10, 10, 5, 5]


def test_there_is_no_step_at_ten_days_and_more_history_does_no_harm(made_up):
    measured, spec = made_up.series("load", days=60)
    end, origins = 24 * 45, measured.indexes["time"][24 * 45 : -24 : 5]
    fans = {
        hours: draw_fans([fit(measured[end - hours : end], spec)], {"load": measured}, origins, horizon=24, paths=50)
        for hours in (72, 239, 242, 24 * 45)
    }
    assert abs(fans[242].point - fans[239].point).mean() < 0.5
    crps = {hours: score_fans(own, [spec], {"load": measured}).crps.mean() for hours, own in fans.items()}
    assert crps[24 * 45] < crps[242] < crps[72]


def test_young_series_that_erred_together_have_paths_that_do(made_up):
    first, spec = made_up.series("wind", days=21, step="30min")
    measured, specs = {"wind": first, "near": 0.9 * first}, [spec, spec.model_copy(update={"name": "near"})]
    measured["far"], far = made_up.series("wind", days=21, step="30min", seed=5, name="far")
    models = [fit(measured[each.name][:-1], each) for each in (*specs, far)]
    power = draw_fans(models, measured, first.indexes["time"][-1:], horizon=12).power.values[0]
    together = np.corrcoef(power[:, 1].T)[0]
    assert together[1] > 0.9 and abs(together[2]) < 0.2
    assert np.corrcoef(power[:, 10, 0], power[:, 11, 0])[0, 1] > 0.8


@pytest.mark.parametrize("kind", ["load", "wind", "solar"])
def test_a_week_of_history_keeps_the_contract(kind):
    trial = Trial.of("default", kind)
    young = Trial("default", fit(trial.measured[24 * 28 : 24 * 35], trial.model.spec), trial.measured, trial.origins)
    for name, check in CHECKS.items():
        if name != "all_that_was_learnt_is_in_the_parameters":  # it fits five weeks
            check(young)


@pytest.mark.parametrize(("kind", "quantity", "level"), [("load", "price", -3.0), ("solar", "power", 0.0)])
def test_a_few_constant_days_stay(made_up, kind, quantity, level):
    measured, spec = 0 * made_up.series(kind, days=4)[0] + level, SeriesSpec(name="flat", kind=kind, quantity=quantity)
    fans = draw_fans([fit(measured[:-1], spec)], {"flat": measured}, measured.indexes["time"][-1:], horizon=30)
    np.testing.assert_allclose(fans.power, level, atol=0.01)
