"""Choose a model's lags by AIC, and drop those that do not matter (Hans et al. 2015, section II)."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forecast.errors import ForecastError
from forecast.sarima.model import Sarima
from forecast.sarima.order import SarimaOrder
from forecast.threads import one_thread

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
SIGNIFICANT_T = 1.96


def select_sarima(
    values: ArrayLike, candidates: Sequence[SarimaOrder], *, min_t: float = SIGNIFICANT_T, map: Map = map
) -> tuple[Sarima, dict[SarimaOrder, float]]:
    """Fit all candidates to the same observations, and prune the one with the least AIC.

    Parameters
    ----------
    values
        One value for each step, with NaN for a gap.
    candidates
        The orders to compare.
    min_t
        Lags are dropped until every t-statistic is at least this large. With 0, none is.
    map
        Runs the fits. Pass the `map` of a process pool to run them in parallel.

    Returns
    -------
    tuple
        The pruned model, and the AIC of each candidate.
    """
    if not candidates:
        raise ForecastError("The search for a SARIMA order needs at least one candidate.")
    values = np.asarray(values, dtype=float)
    warm_up = max(order.warm_up for order in candidates)
    models = list(map(partial(_fit_on_one_thread, values, warm_up), candidates))
    best = min(models, key=lambda model: model.aic)
    return prune(best, values, min_t, warm_up), {model.order: model.aic for model in models}


def prune(model: Sarima, values: np.ndarray, min_t: float, warm_up: int) -> Sarima:
    """Drop the lag with the smallest t-statistic and refit, until all reach `min_t`.

    One at a time, because two lags that stand in for each other both look needless until one is gone.
    """
    while len(model.coefficients) and (significance := np.abs(model.t_statistics)).min() < min_t:
        weakest = int(significance.argmin())
        order = model.order.without(*model.order.terms[weakest])
        model = Sarima.fit(values, order, warm_up=warm_up)
    return model


def _fit_on_one_thread(values: np.ndarray, warm_up: int, order: SarimaOrder) -> Sarima:
    with one_thread():
        return Sarima.fit(values, order, warm_up=warm_up)
