"""Robust regression, with intervals that allow for errors which last for days.

The coefficients minimise Huber's loss of `response - design @ coefficients`, so a few wrong readings do little harm.
A log's errors are not independent from hour to hour, so the usual standard errors would be far too small. Instead the
days are cut into G blocks, and the fit is repeated without each (the jackknife). For any figure f of the coefficients:

    variance = (G - 1) / G * sum over blocks g of (f without g - their mean)²
    interval = f ± t(0.975, G - 1) * sqrt(variance)
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

CONFIDENCE = 0.95
MOST_BLOCKS = 14
FEWEST_BLOCKS = 3
_COLLINEAR = 1e-6


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def margin(self) -> float:
        """Half its width."""
        return (self.high - self.low) / 2

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high

    def widened_to(self, other: "Interval") -> "Interval":
        return Interval(self.value, min(self.low, other.low), max(self.high, other.high))

    def within(self, least: float, most: float) -> "Interval":
        return Interval(*(min(max(each, least), most) for each in self))


@dataclass(frozen=True, eq=False)
class Regression:
    """`design` is (observation, coefficient), and `days` numbers the day of each observation."""

    design: np.ndarray
    response: np.ndarray
    days: np.ndarray

    @cached_property
    def coefficients(self) -> np.ndarray:
        """NaN if the observations cannot tell them apart."""
        return _huber(self.design, self.response)

    def interval(self, figure: Callable[[np.ndarray], float]) -> Interval:
        """A figure of the coefficients. Its interval has no ends if it rests on too few days."""
        return _interval(figure(self.coefficients), [figure(each) for each in self._without_each_block])

    @cached_property
    def _without_each_block(self) -> list[np.ndarray]:
        return [_huber(self.design[rows], self.response[rows]) for rows in _all_but_one_block(self.days)]


def jackknife(statistic: Callable[[np.ndarray], float], values: np.ndarray, days: np.ndarray) -> Interval:
    """Any smooth statistic of values, with its interval from blocks of days."""
    return _interval(statistic(values), [statistic(values[rows]) for rows in _all_but_one_block(days)])


def middle_mean(values: np.ndarray) -> float:
    """The mean of the middle half. It is nearly as robust as the median, and smooth enough for the jackknife."""
    return float(np.quantile(values, np.linspace(0.25, 0.75, 11)).mean())


def _all_but_one_block(days: np.ndarray) -> list[np.ndarray]:
    distinct, rank = np.unique(days, return_inverse=True)
    count = min(len(distinct), MOST_BLOCKS)
    return [rank * count // len(distinct) != block for block in range(count)] if count >= FEWEST_BLOCKS else []


def _interval(value: float, repeated: list[float]) -> Interval:
    from scipy.special import stdtrit

    count = len(repeated)
    if not count or not np.isfinite([value, *repeated]).all():
        return Interval(float(value), -np.inf, np.inf)
    margin = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.sqrt((count - 1) * np.var(repeated))
    return Interval(float(value), float(value - margin), float(value + margin))


def _huber(design: np.ndarray, response: np.ndarray) -> np.ndarray:
    from statsmodels.robust.robust_linear_model import RLM

    sizes = np.linalg.norm(design, axis=0)
    if len(design) <= design.shape[1] or not sizes.all():
        return np.full(design.shape[1], np.nan)
    scaled = design / sizes
    plain, _, _, singular_values = np.linalg.lstsq(scaled, response)
    if singular_values[-1] < _COLLINEAR:
        return np.full(design.shape[1], np.nan)
    # Huber's loss is scaled by the median residual, which an exact log does not have.
    if np.median(np.abs(response - scaled @ plain)) <= 1e-9 * np.abs(response).max():
        return plain / sizes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return RLM(response, scaled).fit(conv="coefs", tol=1e-5 * np.abs(plain).max(), maxiter=30).params / sizes
