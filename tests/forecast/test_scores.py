import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from forecast import SeriesSpec, score_fans, summarise_scores
from forecast.scores import crps


def score(paths, observed, kind="wind"):
    """Score hourly paths (origin, path, lead) whose origins lie a horizon apart."""
    paths, observed = np.asarray(paths, dtype=float)[..., None], np.ravel(observed)
    times = pd.date_range("2021-01-01", periods=len(observed), freq="h", unit="ns")
    fans = xr.Dataset(
        {"power": (("origin", "path", "lead", "series"), paths)},
        {"origin": times[:: paths.shape[2]], "lead": range(paths.shape[2]), "series": ["unit"]},
    )
    measured = {"unit": xr.DataArray(observed, coords={"time": times})}
    spec = SeriesSpec(name="unit", kind=kind, max_power=10)
    return score_fans(fans.assign(point=fans.power.mean("path")), [spec], measured).isel(series=0)


def test_a_small_fan_by_hand():
    scores = score([[[1, 1], [3, 7]]], [2, 1]).isel(origin=0)
    assert scores.error.values.tolist() == [0, 3]
    assert scores.prmse == pytest.approx(np.sqrt(9 / 2))
    assert scores.crps.values.tolist() == [0.5, 1.5]
    assert scores.energy_score == pytest.approx((np.sqrt(1 / 2) + np.sqrt(37 / 2)) / 2 - np.sqrt(40 / 2) / 2)
    assert scores.joint_energy_score == scores.energy_score
    np.testing.assert_allclose([scores.rank_low, scores.rank_high], [[1 / 3, 0], [2 / 3, 2 / 3]])


@given(st.lists(st.floats(-100, 100), min_size=1, max_size=30))
def test_crps_matches_its_definition(errors):
    errors = np.array(errors)
    expected = np.abs(errors).mean() - np.abs(errors[:, None] - errors).mean() / 2
    assert crps(errors) == pytest.approx(expected, abs=1e-9)


def test_ties_at_zero_and_at_the_rating_count_fairly():
    rng = np.random.default_rng(0)
    paths, observed = (rng.normal(3, 8, shape).clip(0, 10) for shape in ((2000, 99, 4), (2000, 4)))
    summary = summarise_scores(score(paths, observed))
    np.testing.assert_allclose(summary.coverage, summary.band / 100, atol=0.015)
    np.testing.assert_allclose(summary.rank_histogram, 0.05, atol=0.01)
    too_narrow = summarise_scores(score(rng.normal(3, 1, paths.shape), observed))
    assert too_narrow.coverage.sel(band=90) < 0.25


def test_the_energy_score_tells_paths_with_the_wrong_dependence():
    rng = np.random.default_rng(0)
    observed = np.repeat(rng.uniform(0, 10, (300, 1)), 12, axis=1)
    right = np.repeat(rng.uniform(0, 10, (300, 50, 1)), 12, axis=2)
    good, bad = (summarise_scores(score(paths, observed)) for paths in (right, rng.permuted(right, axis=1)))
    assert good.crps == pytest.approx(bad.crps.item())
    assert good.energy_score < 0.95 * bad.energy_score


def test_nights_and_gaps_do_not_count():
    observed = np.tile(5.0 * (abs(np.arange(24) - 12) < 4), (10, 1))
    observed[3, :12] = np.nan
    summary = summarise_scores(score(np.zeros((10, 20, 24)), observed, kind="solar"))
    assert summary.origins == 9
    assert summary.coverage.sel(band=90) == 0
    assert summary.coverage_by_lead.sel(band=90).count() == 7
