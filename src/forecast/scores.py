"""Scores of fans against what was then measured."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from forecast.errors import ForecastError
from forecast.series import DAY, unpack
from forecast.spec import SeriesSpec

BANDS = (50, 80, 90, 95, 99)
RANK_BINS = 20
# Daylight is judged from this many days on either side.
DAYLIGHT_DAYS = 7
_DAWN = 0.02
_MIN_MEASURED = 0.75


def score_fans(fans: xr.Dataset, specs: Sequence[SeriesSpec], measured: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Score each fan against what was then measured.

    Parameters
    ----------
    fans
        The result of `draw_fans`.
    specs
        A spec for each of its series.
    measured
        The readings by the series' names, each in its own quantity. For a solar series they should reach a week
        beyond the fans on both sides, from which daylight is told.

    Returns
    -------
    xarray.Dataset
        By origin and lead, `error` (forecast less measurement), `crps` and the measurement's rank among the paths.
        By origin, `prmse` and `energy_score`. Scores are in units of power, and NaN where nothing was measured or
        the power was curtailed. Results for several blocks may be joined along `origin`.
    """
    by_name, names = {spec.name: spec for spec in specs}, [str(name) for name in fans["series"].values]
    if missing := [name for name in names if name not in by_name or name not in measured]:
        raise ForecastError(f"Scoring needs a spec and measurements of every series, and lacks: {', '.join(missing)}.")
    power = fans["power"].transpose("series", "origin", "lead", "path").values
    point = fans["point"].transpose("series", "origin", "lead").values
    scores, joint = [], np.zeros((2, power.shape[1], power.shape[3]))
    for name, own_paths, own_point in zip(names, power, point, strict=True):
        observed, lit = _observed(by_name[name], measured[name], fans.indexes["origin"], fans.sizes["lead"])
        errors = np.subtract(own_paths, observed[..., None], order="C")
        low, high = rank_interval(errors)
        # Paths come in random order, so each one's neighbour stands for an independent draw.
        squares = np.array([_mean_square(errors), _mean_square(errors - np.roll(errors, 1, axis=-1))])
        joint += squares
        by_lead = {
            "error": own_point - observed,
            "crps": crps(errors),
            "rank_low": np.where(lit, low, np.nan),
            "rank_high": np.where(lit, high, np.nan),
        }
        by_origin = {
            "prmse": np.sqrt(_mean_square(by_lead["error"][..., None])[:, 0]),
            "energy_score": _energy_score(squares),
        }
        dims = ("origin", "lead")
        scores.append(xr.Dataset({key: (dims[: v.ndim], v) for key, v in (by_lead | by_origin).items()}))
    joined = xr.concat(scores, "series").assign(joint_energy_score=("origin", _energy_score(joint)))
    return joined.assign_coords(fans["point"].coords).assign_attrs(notes=fans.attrs.get("notes", ""))


def summarise_scores(scores: xr.Dataset) -> xr.Dataset:
    """Average scores over their origins.

    Parameters
    ----------
    scores
        The result of `score_fans`.

    Returns
    -------
    xarray.Dataset
        `prmse`, `bias`, `crps` and `energy_score`, in units of power. `coverage(band)` is the share of measurements
        within the central band of that many percent, and `rank_histogram` is flat for a calibrated forecast. For
        solar series, these two count daylight only.
    """
    low, high = scores["rank_low"], scores["rank_high"]

    def share_below(level: float) -> xr.DataArray:
        return ((level - low) / (high - low)).clip(0.0, 1.0)

    bands = pd.Index(BANDS, name="band")
    inside = xr.concat([share_below(0.5 + band / 200) - share_below(0.5 - band / 200) for band in BANDS], bands)
    edges = np.linspace(0, 1, RANK_BINS + 1)
    cumulative = xr.concat([share_below(edge).mean(["origin", "lead"]) for edge in edges], "rank")
    prmse = scores["prmse"].mean("origin")
    return xr.Dataset(
        {
            "origins": scores["prmse"].count("origin"),
            "prmse": prmse,
            "prmse_std": np.sqrt(((scores["prmse"] - prmse) ** 2).mean("origin")),
            "bias": scores["error"].mean(["origin", "lead"]),
            "crps": scores["crps"].mean(["origin", "lead"]),
            "energy_score": scores["energy_score"].mean("origin"),
            "joint_energy_score": scores["joint_energy_score"].mean("origin"),
            "coverage": inside.mean(["origin", "lead"]),
            "crps_by_lead": scores["crps"].mean("origin"),
            "coverage_by_lead": inside.mean("origin"),
            "rank_histogram": cumulative.diff("rank").assign_coords(rank=(edges[:-1] + edges[1:]) / 2),
        }
    )


def crps(errors: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, from the paths' errors along the last axis."""
    count = errors.shape[-1]
    weights = (2 * np.arange(count) - count + 1) / count**2
    return np.abs(errors).mean(axis=-1) - (np.sort(errors, axis=-1) * weights).sum(axis=-1)


def rank_interval(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of probability levels that a measurement takes up among the paths, from their errors.

    With n paths it is one of n + 1 values, so its range is 1 / (n + 1) wide, and wider if paths tie with it. For
    calibrated paths, a level drawn evenly from that range is uniform. So a calm that was forecast with certainty
    counts as 90 % inside the 90 % band, and neither flatters nor harms the coverage.
    """
    count = errors.shape[-1] + 1
    below = np.where(np.isnan(errors[..., 0]), np.nan, np.count_nonzero(errors < 0, axis=-1))
    return below / count, (below + np.count_nonzero(errors == 0, axis=-1) + 1) / count


def _mean_square(values: np.ndarray) -> np.ndarray:
    """Over the measured leads of values (origin, lead, path); NaN for an origin that lacks too many."""
    measured = ~np.isnan(values[:, :, :1])
    count = np.where(measured.mean(axis=1) >= _MIN_MEASURED, measured.sum(axis=1), np.nan)
    return np.square(values).sum(axis=1, where=measured) / count


def _energy_score(squares: np.ndarray) -> np.ndarray:
    """From each path's squared distances (origin, path) to the measurements and to another path."""
    to_measured, to_other = np.sqrt(squares).mean(axis=-1)
    return to_measured - to_other / 2


def _observed(
    spec: SeriesSpec, measured: xr.DataArray, origins: pd.DatetimeIndex, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """The power (origin, lead) that came, and whether the step counts towards coverage."""
    times, values = unpack(measured, spec.name)
    if "curtailed" in measured.coords and not spec.needs_curve:  # what was available there is not known
        values[measured.coords["curtailed"].values > 0] = np.nan
    if len(times) < 2:
        raise ForecastError(f"Scoring needs at least two steps of {spec.name}, but got {len(times)}.")
    power, step = pd.Series(spec.to_power(values), times), np.diff(times).min()
    targets = (origins.values[:, None] + np.arange(horizon) * step).ravel()
    lit = _daylight(power) if spec.kind == "solar" else power.notna()
    observed, counts = power.reindex(targets).to_numpy(), lit.reindex(targets, fill_value=False).to_numpy()
    return observed.reshape(-1, horizon), counts.reshape(-1, horizon)


def _daylight(power: pd.Series) -> pd.Series:
    """Whether a time of day gave, on average over the days around, more than a fiftieth of the best time's power."""
    days = power.index.floor(DAY)
    table = power.set_axis([days, power.index - days]).unstack().asfreq(DAY)
    usual = table.rolling(2 * DAYLIGHT_DAYS + 1, center=True, min_periods=1).mean()
    lit = usual.gt(_DAWN * usual.max(axis=1), axis=0) & (usual > 1e-9)
    return pd.Series(
        lit.to_numpy()[lit.index.get_indexer(days), lit.columns.get_indexer(power.index - days)], power.index
    )
