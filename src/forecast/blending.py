"""Blend forecasts by averaging their quantiles, with weights that follow the evidence.

The weight of a rival against a base forecast starts from a prior, and moves towards the one that would have had the
least squared error within the training data:

    best   = sum((y - base) * (rival - base)) / sum((rival - base)**2)
    weight = (days * best + PRIOR_DAYS * prior) / (days + PRIOR_DAYS)
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np

from forecast.compiled import compiled
from forecast.coupling import in_rank_order
from forecast.forecasters.protocol import Fan, Request
from forecast.series import DAY, Series
from forecast.spec import SeriesSpec

# Takes origins within the training data and a horizon, and gives the mean (origin, lead) in the measured quantity.
BackCast = Callable[[np.ndarray, int], np.ndarray]

_WARM_UP, _SPAN = 2 * DAY, 21 * DAY
_APART = timedelta(hours=5)  # so that the origins move round the clock
_PRIOR_DAYS = 14.0
_AT_A_TIME = 64


def back_cast_origins(training: Series) -> np.ndarray:
    """Origins that follow one of the last three weeks' worth of readings, but none of the first two days'."""
    after_a_reading = 1 + np.flatnonzero(~np.isnan(training.values[:-1]))[training.steps(_WARM_UP) :]
    return after_a_reading[-training.steps(_SPAN) :: training.steps(_APART)]


def weight_by_evidence(training: Series, base: np.ndarray, rival: np.ndarray, prior: float) -> float:
    """The rival's weight, given both means (origin, lead) from `back_cast_origins`. They may hold NaN."""
    targets = back_cast_origins(training)[:, None] + np.arange(base.shape[1])
    observed = np.append(training.values, np.nan)[np.minimum(targets, len(training))]
    error, change = observed - base, rival - base
    known = ~np.isnan(error + change)
    if not (moved := np.sum(change[known] ** 2)):
        return prior
    best = np.clip(np.sum(error[known] * change[known]) / moved, 0.0, 1.0)
    days = known.mean(axis=1).sum() * _APART / DAY
    return float((days * best + _PRIOR_DAYS * prior) / (days + _PRIOR_DAYS))


def slice_levels(paths: int, rng: np.random.Generator) -> np.ndarray:
    """One level from each of `paths` equally likely slices, which leaves far less noise than independent draws."""
    return (np.arange(paths) + rng.random(paths)) / paths


def levels_by_origin(request: Request) -> Iterator[np.ndarray]:
    """`slice_levels` for each origin. Many are drawn at a time, which takes a third as long as between two fans."""
    for first in range(0, len(request.origins), _AT_A_TIME):
        origins = request.origins[first : first + _AT_A_TIME]
        yield from [slice_levels(request.paths, request.rng(origin)) for origin in origins]


def blended(fans: Sequence[Fan], weights: Sequence[float], spec: SeriesSpec) -> Fan:
    """The weighted mean of the fans at each lead and rank. Its paths take their course from the first fan.

    Alone, that would give a turbine or an array the least of the fans' chances of exactly zero, and of its rating,
    and its bands would miss many a calm. So those chances are weighted means too.
    """
    if len(fans) == 1:
        return fans[0]
    # Weights that add up to 1 only nearly must not lift a value over the rating.
    most, sample = np.inf if spec.max_power is None else spec.max_power, np.zeros(fans[0].paths.shape[::-1])
    at_bounds = np.zeros((len(sample), 2))
    for fan, weight in zip(fans, weights, strict=True):
        if weight:
            _add_weighted(sample, at_bounds, np.ascontiguousarray(ordered_power(fan, spec), dtype=float), weight, most)
    if spec.kind != "load":
        _hold_at_bounds(sample, at_bounds, most)
    point = np.minimum(sum(weight * fan.point for fan, weight in zip(fans, weights, strict=True)), most)
    paths = sample.T if fans[0].precedents else in_rank_order(sample, fans[0].paths.T)
    return replace(fans[0], paths=paths, point=point, as_power=True)


@compiled
def _add_weighted(total: np.ndarray, at_bounds: np.ndarray, values: np.ndarray, weight: float, most: float) -> None:
    """Add a sample (lead, rank) to `total`, and to `at_bounds` how many ranks begin at zero and end at `most`."""
    for lead in range(len(total)):
        own, zero, full = values[lead], 0, 0
        for rank in range(len(own)):
            total[lead, rank] = min(total[lead, rank] + weight * own[rank], most)
            full += own[rank] == most
        while zero < len(own) and own[zero] == 0:
            zero += 1
        at_bounds[lead, 0] += weight * zero
        # Where the top ranks are a storm that stops the turbine, they must stay low.
        at_bounds[lead, 1] += weight * full if own[-1] > 0 else -np.inf


@compiled
def _hold_at_bounds(sample: np.ndarray, counts: np.ndarray, most: float) -> None:
    for lead in range(len(sample)):
        sample[lead, : round(counts[lead, 0])] = 0.0
        sample[lead, sample.shape[1] - round(max(counts[lead, 1], 0.0)) :] = most


def ordered_power(fan: Fan, spec: SeriesSpec) -> np.ndarray:
    """The fan's sample (lead, rank), as power."""
    ordered = fan.paths.T if fan.precedents else np.sort(fan.paths.T, axis=1)
    return ordered if fan.as_power else spec.to_power(ordered)
