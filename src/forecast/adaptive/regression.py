"""Linear models with coefficients of their own for each lead."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from forecast.adaptive.signals import Inputs
from forecast.compiled import compiled

FOLDS = 4
MIN_ROWS = 48
_PENALTIES = np.array([3.0, 30.0, 300.0, 3000.0, 30000.0])
_NEWTON_STEPS, _TOLERANCE = 100, 1e-3


def lead_knots(reach: int, day: int) -> np.ndarray:
    """The leads at which models are fitted: close at first, and on both sides of each whole day."""
    knots, lead = {reach - 1}, 0
    while lead < reach:
        knots.add(lead)
        lead += int(np.clip(lead // 2, 1, max(1, day // (8 if lead < day else 4))))
    knots.update(lead for whole in range(day, reach, day) for lead in (whole - 1, whole))
    return np.array(sorted(knots))


def between_knots(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate values (knot, column) to all leads, as (column, lead)."""
    place = np.interp(np.arange(knots[-1] + 1), knots, np.arange(len(knots)))
    below, above = values[np.floor(place).astype(int)].T, values[np.ceil(place).astype(int)].T
    return np.ascontiguousarray(below + (above - below) * (place % 1))


def predict(coefficients: np.ndarray, inputs: Inputs) -> np.ndarray:
    """Apply coefficients (input, lead), the last of them the intercept."""
    count = inputs.now.shape[1]
    # One product for each origin: in a single large one, the rounding would depend on the number of origins.
    result = (inputs.now[:, None, :] @ np.ascontiguousarray(coefficients[:count]))[:, 0] + coefficients[-1]
    for weights, values in zip(coefficients[count:-1], inputs.ahead, strict=True):
        _add_product(result, np.ascontiguousarray(weights), np.ascontiguousarray(values, dtype=float))
    return result


@compiled
def _add_product(total: np.ndarray, weights: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(total)):
        for lead in range(len(weights)):
            total[row, lead] += weights[lead] * values[row, lead]


@dataclass(frozen=True, eq=False)
class BackTest:
    """Cuts the training origins into consecutive blocks, each to be forecast by a model that has not seen it."""

    origins: np.ndarray
    knots: np.ndarray

    @cached_property
    def fold(self) -> np.ndarray:
        return np.arange(len(self.origins)) * FOLDS // len(self.origins)

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.searchsorted(self.fold, np.arange(FOLDS + 1))

    def ridge(self, inputs: Inputs, target: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Fit ridge regressions to a target (origin, knot), with the penalty that does best on unseen blocks.

        Returns coefficients (model, input, lead): a model for each block, fitted without it, and last one for all.
        """
        fits = []
        for column, lead in enumerate(self.knots):
            design = _Design.at(inputs, target, column, weight)
            table = design.table  # Its last row, the target, lets one product hold all that a fit needs.
            origins, edges = self.origins[design.rows], np.searchsorted(design.rows, self._edges)
            blocks = np.array([_products(table, *block) for block in pairwise(edges)])
            # A block's model also leaves out the origins whose forecasts up to this lead overlap the block's.
            firsts = np.searchsorted(origins, self.origins[self._edges[:-1]] - lead)
            stops = np.searchsorted(origins, self.origins[self._edges[1:] - 1] + lead, side="right")
            overlaps = [
                _products(table, first, start) + _products(table, end, stop)
                for first, (start, end), stop in zip(firsts, pairwise(edges), stops, strict=True)
            ]
            whole, counts = blocks.sum(axis=0), len(origins) - np.append(stops - firsts, 0)
            candidates = np.array(list(map(_ridge, [*(whole - blocks - overlaps), whole], counts)))
            errors = np.append(candidates[:FOLDS], np.full((FOLDS, len(_PENALTIES), 1), -1.0), axis=2)
            loss = ((errors @ blocks) * errors).sum(axis=(0, 2))
            fits.append(design.in_original_units(candidates[:, len(loss) - 1 - np.argmin(loss[::-1])]))
        return np.array([between_knots(self.knots, model) for model in np.swapaxes(fits, 0, 1)])

    def predict_unseen(self, models: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Forecast each origin at the knots, with the model that has not seen it."""
        blocks = [slice(*edges) for edges in pairwise(self._edges)]
        parts = (Inputs(inputs.now[rows], [values[rows] for values in inputs.ahead]) for rows in blocks)
        return np.concatenate([predict(model[:, self.knots], part) for model, part in zip(models, parts, strict=False)])


def _products(table: np.ndarray, first: int, stop: int) -> np.ndarray:
    return table[:, first:stop] @ table[:, first:stop].T


def _ridge(products: np.ndarray, rows: int) -> np.ndarray:
    """Coefficients (penalty, term) from the weighted products of the inputs, a constant and the target."""
    from scipy.linalg.lapack import dposv  # Cholesky's method, in half the time of numpy's `solve`

    if rows < MIN_ROWS:
        return np.zeros((len(_PENALTIES), len(products) - 1))
    products, inputs = products * (rows / products[-2, -2]), np.arange(len(products) - 2)  # weights of mean 1
    systems = np.repeat(products[None, :-1, :-1], len(_PENALTIES), axis=0)
    systems[:, inputs, inputs] += _PENALTIES[:, None]
    return np.array([dposv(system.T, products[-1, :-1], lower=True, overwrite_a=True)[1] for system in systems])


def fit_log_size(inputs: Inputs, size: np.ndarray, knots: np.ndarray, penalty: float) -> np.ndarray:
    """Coefficients (input, lead) for the logarithm of the expected `size` (origin, knot), by gamma regression."""
    fits, slopes = [], np.zeros(inputs.now.shape[1] + len(inputs.ahead))
    for column in range(len(knots)):
        design = _Design.at(inputs, size, column)
        terms, sizes = design.table[:-1], design.table[-1]
        fitted = np.append(np.zeros(len(slopes)), np.log(sizes.mean()) if len(sizes) else 0.0)
        if len(sizes) >= MIN_ROWS and np.ptp(sizes) > 0:
            # The slopes of the knot before are a start that halves the steps.
            start = np.append(slopes * np.isfinite(design.scale), 0.0)
            start[-1] = np.log(np.mean(sizes * np.exp(-(start @ terms).clip(-50.0))))
            fitted = _gamma(terms, sizes, np.append(np.full(len(slopes), penalty), 0.0), start)
        slopes = fitted[:-1]
        fits.append(design.in_original_units(fitted))
    return between_knots(knots, np.array(fits))


def _gamma(terms: np.ndarray, sizes: np.ndarray, penalties: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Newton's method from `fitted`, with the result of scikit-learn's GammaRegressor, which is slow to import."""

    def cost(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logarithm = coefficients @ terms
        ratio = sizes * np.exp(-logarithm.clip(-50.0))
        return float(np.mean(logarithm + ratio) + penalties @ coefficients**2 / 2), ratio

    now, ratio = cost(fitted)
    for _ in range(_NEWTON_STEPS):
        gradient = terms @ (1 - ratio) / len(sizes) + penalties * fitted
        # A rough scale does no harm: fans take their width from the errors divided by it.
        if np.abs(gradient).max() <= _TOLERANCE:
            break
        step = np.linalg.solve((terms * ratio) @ terms.T / len(sizes) + np.diag(penalties), gradient)
        while (trial := cost(fitted - step))[0] > now and np.abs(step).max() > 1e-9:
            step /= 2
        fitted, (now, ratio) = fitted - step, trial
    return fitted


@dataclass(frozen=True, eq=False)
class _Design:
    """For the `rows` that have all inputs and a target at one knot: the standardised inputs, ones and the target.

    Each column of the `table` is multiplied by the root of its weight.
    """

    rows: np.ndarray
    table: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def at(cls, inputs: Inputs, target: np.ndarray, column: int, weight: np.ndarray | None = None) -> "_Design":
        ahead, wanted = inputs.ahead_at(column), target[:, column]
        rows = np.flatnonzero(inputs.has_now & ~np.isnan(ahead.sum(axis=0) + wanted))
        root, count = np.ones(len(rows)) if weight is None else np.sqrt(weight[rows, column]), inputs.now.shape[1]
        table = np.empty((count + len(ahead) + 2, len(rows)))
        table[-2], table[-1] = root, root * wanted[rows]
        parts = _standardise(inputs.now_by_input, rows, root, table), _standardise(ahead, rows, root, table[count:])
        return cls(rows, table, *np.hstack(parts))

    def in_original_units(self, fitted: np.ndarray) -> np.ndarray:
        slopes = fitted[..., :-1] / self.scale
        return np.concatenate([slopes, (fitted[..., -1] - slopes @ self.centre)[..., None]], axis=-1)


@compiled
def _standardise(sources: np.ndarray, rows: np.ndarray, root: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Write the `rows` of sources (input, origin) to the table's first lines. Returns their centres and scales."""
    found, count = np.zeros((2, len(sources))), max(len(rows), 1)
    for number in range(len(sources)):
        source, own, total, squares = sources[number], table[number], 0.0, 0.0
        near = source[rows[0]] if len(rows) else 0.0  # Sums about a value of their own keep their digits.
        for place in range(len(rows)):
            own[place] = value = source[np.uint64(rows[place])] - near
            total, squares = total + value, squares + value * value
        mean = total / count
        deviation = np.sqrt(max(squares / count - mean * mean, 0.0))
        # An input that never moved must not gain a huge coefficient.
        scale = deviation if deviation >= 1e-4 else np.inf
        found[0, number], found[1, number], factor = near + mean, scale, 1 / scale
        for place in range(len(rows)):
            own[place] = (own[place] - mean) * factor * root[place]
    return found
