"""Fans from a model that gives only the quantiles of each lead.

The default forecaster lends its paths: each keeps its rank at every lead, and takes the model's value at that rank
(ensemble copula coupling). So the dependence over time and between series is the default's.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from forecast.blending import blended, ordered_power, slice_levels
from forecast.forecasters.default import DefaultForecaster
from forecast.forecasters.protocol import Fan, Request
from forecast.series import DAY, Series

REACH = 2 * DAY
_POINT_LEVELS = (np.arange(200) + 0.5) / 200


def fans_from_quantiles(
    levels: np.ndarray,
    quantiles: Iterator[np.ndarray],
    parameters: xr.Dataset,
    series: Series,
    request: Request,
    share_of_default: float = 0.0,
) -> Iterator[Fan]:
    """A fan for each origin.

    Parameters
    ----------
    levels
        Rising probabilities.
    quantiles
        For each origin an array (lead, level) in the measured quantity. The default forecaster stands in at leads
        that are NaN or missing at its end. An array without leads is not counted here: the caller says why.
    parameters
        Those of the default forecaster.
    share_of_default
        The default's weight in the blend, from 0 to 1.
    """
    spec, lent = series.spec, DefaultForecaster().forecast(parameters, series, request)
    for origin, own, default in zip(request.origins, quantiles, lent, strict=True):
        sample, point = ordered_power(default, spec).copy(), default.point.copy()
        leads = np.flatnonzero(~np.isnan(own[: request.horizon]).any(axis=1))
        if len(own) and len(leads) < request.horizon:
            request.shortfalls["some leads lay beyond 48 hours or lacked weather, and came from the default"] += 1
        if spec.kind == "solar":
            leads = leads[point[leads] > 0]  # the night stays dark
        ordered, wanted = np.sort(own[leads], axis=1), slice_levels(request.paths, request.rng(origin))
        sample[leads] = spec.to_power(_at_levels(ordered, levels, wanted))
        point[leads] = spec.to_power(_at_levels(ordered, levels, _POINT_LEVELS)).mean(axis=1)
        fan = replace(default, paths=sample.T, point=point, as_power=True)
        yield blended([default, fan], [share_of_default, 1 - share_of_default], spec)


def _at_levels(quantiles: np.ndarray, levels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Straight lines in the normal score of the level, which go on beyond the outermost levels."""
    from scipy.special import ndtri

    known, scores = ndtri(levels), ndtri(wanted.clip(1e-3, 1 - 1e-3))
    left = (np.searchsorted(known, scores) - 1).clip(0, len(known) - 2)
    lower, upper = quantiles.take(left, axis=1), quantiles.take(left + 1, axis=1)
    return lower + (upper - lower) * ((scores - known[left]) / (known[left + 1] - known[left]))
