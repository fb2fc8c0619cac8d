"""Conditional least squares for the ARMA part of a model, by Levenberg-Marquardt with an exact Jacobian."""

from dataclasses import dataclass, replace

import numpy as np

from forecast.sarima.order import SarimaOrder
from forecast.sarima.polynomials import LagPolynomial, differencing, factors

_MAX_ITERATIONS = 100
_FILLING_ITERATIONS = 25
# A step that gains less log-likelihood than this ends the search. One unit of AIC is 0.5.
_TOLERANCE = 0.005


def split(order: SarimaOrder, parameters: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients and the mean of the differenced series."""
    return parameters[: len(order.terms)], float(parameters[-1]) if order.has_constant else 0.0


def _whitened(polynomials: list[LagPolynomial], values: np.ndarray) -> np.ndarray:
    ar, seasonal_ar, ma, seasonal_ma = polynomials
    return seasonal_ma.divide(ma.divide(seasonal_ar.multiply(ar.multiply(values))))


@dataclass(frozen=True)
class LeastSquares:
    """The sum of squared residuals of a differenced series over the rows `counted`.

    Parameters are the order's coefficients, followed by the mean if it has a constant. The series is taken to rest
    at its mean before the start. The four polynomials then commute, so that the derivative with respect to any
    coefficient is a shifted copy of the residuals divided by that coefficient's polynomial.
    """

    order: SarimaOrder
    differenced: np.ndarray
    counted: np.ndarray

    def residuals(self, parameters: np.ndarray) -> np.ndarray:
        return self._whiten(parameters, self.differenced - split(self.order, parameters)[1])

    def jacobian(self, parameters: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The derivatives of the residuals, a row for each parameter, and zero where a residual is not counted."""
        rows = np.zeros((len(parameters), len(residuals)))
        row = iter(rows)
        for polynomial in factors(self.order, parameters):
            quotient = polynomial.divide(residuals)
            for lag in polynomial.lags:
                np.negative(quotient[:-lag], out=next(row)[lag:])
        if self.order.has_constant:
            rows[-1] = -self._whiten(parameters, np.ones(len(residuals)))
        rows[:, ~self.counted] = 0.0
        return rows

    def minimise(self, parameters: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the best stationary and invertible parameters found from a start, and whether they had settled."""
        residuals = self.residuals(parameters)
        loss, damping = self._loss(residuals), 1e-2
        for _ in range(_MAX_ITERATIONS):
            if not len(parameters) or loss == 0:
                return parameters, True
            jacobian = self.jacobian(parameters, residuals)
            curvature, gradient = jacobian @ jacobian.T, jacobian @ residuals
            scaling = np.diag(np.where(curvature.diagonal() > 0, curvature.diagonal(), 1.0))
            while True:
                trial = parameters - np.linalg.solve(curvature + damping * scaling, gradient)
                polynomials = factors(self.order, trial)
                if all(polynomial.is_stable() for polynomial in polynomials):
                    residuals = _whitened(polynomials, self.differenced - split(self.order, trial)[1])
                    if (lower := self._loss(residuals)) < loss:
                        break
                damping *= 4
                if damping > 1e8:
                    return parameters, True
            gain = np.count_nonzero(self.counted) / 2 * (1 - lower / loss)
            parameters, loss, damping = trial, lower, max(damping / 5, 1e-10)
            if gain < _TOLERANCE:
                return parameters, True
        return parameters, False

    def best_filling(self, parameters: np.ndarray, series: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The undifferenced `series` with its values at `gaps` moved to lessen the sum of squares."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        lost, difference = self.order.lost_to_differences, differencing(self.order)
        polynomials = factors(self.order, parameters)

        def effect(changes: np.ndarray) -> np.ndarray:
            spread = np.zeros(len(series))
            spread[gaps] = changes
            return _whitened(polynomials, difference.multiply(spread)[lost:]) * self.counted

        def transposed(residuals: np.ndarray) -> np.ndarray:
            # The transpose of a filter is the same filter run backwards in time.
            backwards = _whitened(polynomials, (residuals * self.counted)[::-1].copy())
            return difference.multiply(np.append(backwards, np.zeros(lost)))[::-1][gaps]

        residuals = replace(self, differenced=difference.multiply(series)[lost:]).residuals(parameters) * self.counted
        operator = LinearOperator((len(residuals), int(gaps.sum())), effect, transposed, dtype=float)
        filled = series.copy()
        filled[gaps] -= lsqr(operator, residuals, atol=1e-4, iter_lim=_FILLING_ITERATIONS)[0]
        return filled

    def standard_errors(self, parameters: np.ndarray, observations: int) -> np.ndarray:
        """Asymptotic standard errors: huge for a parameter that the data cannot tell from the others."""
        residuals = self.residuals(parameters)
        jacobian = self.jacobian(parameters, residuals)
        norms = np.linalg.norm(jacobian, axis=1)
        jacobian /= np.where(norms > 0, norms, 1.0)[:, None]
        inverse = np.linalg.inv(jacobian @ jacobian.T + 1e-12 * np.eye(len(parameters)))
        spread = np.sqrt(self._loss(residuals) / observations * inverse.diagonal())
        return np.divide(spread, norms, out=np.full(len(norms), np.inf), where=norms > 0)

    def _whiten(self, parameters: np.ndarray, values: np.ndarray) -> np.ndarray:
        return _whitened(factors(self.order, parameters), values)

    def _loss(self, residuals: np.ndarray) -> float:
        return float(residuals @ np.where(self.counted, residuals, 0.0))
