"""A fitted SARIMA model."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from forecast.errors import ForecastError
from forecast.sarima.least_squares import LeastSquares, split
from forecast.sarima.order import SarimaOrder
from forecast.sarima.polynomials import differencing
from forecast.sarima.recursion import SarimaState
from forecast.series import runs

_REFILLS = 3
# The first residuals after a gap are not one-step errors, so up to this many are left out.
_SETTLING_STEPS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Sarima:
    """A stationary and invertible SARIMA model (Hans et al. 2015, eq. 1) that stands at the end of a series.

        ar(B) seasonal_ar(B) (1 - B)^differences (1 - B^season) w = c + ma(B) seasonal_ma(B) e

    Here B shifts a series back by one step. Get one from `Sarima.fit`.

    Attributes
    ----------
    order
        The lags and the differences.
    coefficients, standard_errors
        In the order of `order.terms`.
    mean
        That of the differenced series, in the series' unit.
    residuals
        e for each training value, and NaN where the fit did not count it.
    converged
        Whether the fit settled within its limit of iterations.
    state
        What the recursion remembers of the last values.
    """

    order: SarimaOrder
    coefficients: np.ndarray
    standard_errors: np.ndarray
    mean: float
    residuals: np.ndarray
    converged: bool
    state: SarimaState

    @classmethod
    def fit(cls, values: ArrayLike, order: SarimaOrder, *, warm_up: int = 0) -> Self:
        """Fit by conditional least squares.

        Parameters
        ----------
        values
            One value for each step, with NaN for a gap.
        order
            The lags and the differences.
        warm_up
            The number of first values that are not counted, if more than the order needs to start. Give models the
            same to compare their AIC.
        """
        series = np.asarray(values, dtype=float)
        if series.ndim != 1 or np.isinf(series).any():
            raise ForecastError("A SARIMA model is fitted to one series of finite values, with NaN for gaps.")
        counted = _countable(series, max(warm_up, order.warm_up))
        known = np.count_nonzero(~np.isnan(series))
        if known < order.min_observations or counted.sum() <= len(order.terms) + 1:
            raise ForecastError(
                f"{order} needs {order.min_observations} values, most of them consecutive, but the series has {known}, "
                f"of which {counted.sum()} can be predicted. Give a longer series or choose shorter lags."
            )
        lost = order.lost_to_differences
        problem, parameters, converged, filled = _estimate(series, order, max(warm_up, order.warm_up))
        coefficients, mean = split(order, parameters)
        state, residuals, _ = SarimaState.start(order, coefficients, mean, filled[:lost]).advance(filled[lost:])
        errors = problem.standard_errors(parameters, int(counted.sum()))[: len(coefficients)]
        residuals = np.where(counted, np.pad(residuals, (lost, 0)), np.nan)
        return cls(order, coefficients, errors, mean, residuals, converged, state)

    @property
    def counted_residuals(self) -> np.ndarray:
        """The residuals without their NaN."""
        return self.residuals[~np.isnan(self.residuals)]

    @property
    def aic(self) -> float:
        """Akaike's criterion from the Gaussian likelihood of the counted residuals."""
        residuals = self.counted_residuals
        variance = max(float(np.mean(residuals**2)), np.finfo(float).tiny)
        parameters = len(self.coefficients) + self.order.has_constant + 1
        return float(len(residuals) * (np.log(2 * np.pi * variance) + 1) + 2 * parameters)

    @property
    def t_statistics(self) -> np.ndarray:
        """Each coefficient over its standard error."""
        return self.coefficients / np.maximum(self.standard_errors, 1e-300)

    def summary(self) -> pd.DataFrame:
        """A row for each coefficient: its estimate, standard error, z statistic, p-value and 95 % interval."""
        from scipy.stats import norm

        margin = norm.ppf(0.975) * self.standard_errors
        columns = {
            "coefficient": self.coefficients,
            "standard_error": self.standard_errors,
            "z": self.t_statistics,
            "p": 2 * norm.sf(np.abs(self.t_statistics)),
            "low": self.coefficients - margin,
            "high": self.coefficients + margin,
        }
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(self.order.terms, names=["polynomial", "lag"]))

    def __repr__(self) -> str:
        return f"<Sarima: {self.order}, fitted to {len(self.counted_residuals):,} values, AIC {self.aic:.1f}>"

    def refit_exactly(self, values: ArrayLike) -> "Sarima":
        """Go on from this fit of `values` to the greatest exact likelihood, which statsmodels' SARIMAX works out."""
        from forecast.sarima.exact import maximise_likelihood

        if np.shape(values) != self.residuals.shape:
            raise ForecastError(f"Give the {len(self.residuals)} values that the model was fitted to.")
        return maximise_likelihood(self, values)

    def to_statsmodels(self, values: ArrayLike) -> Any:
        """The results of statsmodels' SARIMAX with these coefficients, run over `values`. Nothing is refitted.

        Where it cannot express the seasonal lags, the polynomials are multiplied out.
        """
        from forecast.sarima.exact import to_statsmodels

        return to_statsmodels(self, values)

    @classmethod
    def from_statsmodels(cls, results: Any) -> Self:
        """The model in the results of statsmodels' SARIMAX or ARIMA, standing at the end of their data."""
        from forecast.sarima.exact import from_statsmodels

        return from_statsmodels(cls, results)

    def update(self, values: ArrayLike) -> Self:
        """The same model after the measurements that follow those it has seen. Nothing is refitted."""
        return replace(self, state=self.state.advance(np.asarray(values, dtype=float))[0])

    def forecast(self, horizon: int) -> np.ndarray:
        """The expected values of the next `horizon` steps."""
        return self.state.forecast(horizon)

    def simulate(self, horizon: int, paths: int = 500, seed: int | np.random.Generator = 0) -> np.ndarray:
        """Monte Carlo paths (path, lead), from resampled training residuals.

        Parameters
        ----------
        horizon
            The length of a path, in steps.
        paths
            The number of paths.
        seed
            A seed, or a random stream.
        """
        return self.state.simulate(self.counted_residuals, horizon, paths, np.random.default_rng(seed))

    def to_dataset(self) -> xr.Dataset:
        """The model as a Dataset that NetCDF can hold."""
        return xr.Dataset(
            {
                "coefficient": ("term", self.coefficients),
                "standard_error": ("term", self.standard_errors),
                "residual": ("time", self.residuals),
                "polynomials": (("side", "power"), np.stack([self.state.ar, self.state.ma])),
                "memory": ("delay", self.state.memory),
            },
            attrs={
                "order": self.order.model_dump_json(),
                "mean": self.mean,
                "offset": self.state.offset,
                "converged": int(self.converged),
            },
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """The inverse of `to_dataset`."""
        ar, ma = dataset["polynomials"].values
        return cls(
            SarimaOrder.model_validate_json(dataset.attrs["order"]),
            dataset["coefficient"].values,
            dataset["standard_error"].values,
            float(dataset.attrs["mean"]),
            dataset["residual"].values,
            bool(dataset.attrs["converged"]),
            SarimaState(ar, ma, float(dataset.attrs["offset"]), dataset["memory"].values),
        )


def _estimate(
    series: np.ndarray, order: SarimaOrder, warm_up: int
) -> tuple[LeastSquares, np.ndarray, bool, np.ndarray]:
    """Return the problem solved last, its parameters, whether they settled, and the series with its gaps filled."""
    lost, gaps = order.lost_to_differences, np.isnan(series)
    counted = np.arange(lost, len(series)) >= warm_up
    differenced = differencing(order).multiply(series)[lost:]
    known = ~np.isnan(differenced)
    mean = float(differenced[known].mean()) if order.has_constant and known.any() else 0.0
    problem = LeastSquares(order, np.where(known, differenced, mean), counted)
    parameters, converged = problem.minimise(np.array([0.0] * len(order.terms) + [mean] * order.has_constant))
    if not gaps.any():
        return problem, parameters, converged, series

    # A gap filled by prediction alone leaves an error that echoes at every lag and biases the fit. So the missing
    # values become unknowns of the same least-squares problem, and are solved for in turn with the parameters.
    first_values = _first_values(series, order)
    state = SarimaState.start(order, *split(order, parameters), first_values)
    filled = np.concatenate([first_values, state.advance(series[lost:])[2]])
    for _ in range(_REFILLS if order.terms else 0):
        filled = problem.best_filling(parameters, filled, gaps)
        problem = LeastSquares(order, differencing(order).multiply(filled)[lost:], counted)
        parameters, converged = problem.minimise(parameters)
    return problem, parameters, converged, filled


def _countable(series: np.ndarray, warm_up: int) -> np.ndarray:
    counted = ~np.isnan(series)
    for first, stop in runs(~counted):
        counted[stop : stop + min(stop - first, _SETTLING_STEPS)] = False
    counted[:warm_up] = False
    return counted


def _first_values(series: np.ndarray, order: SarimaOrder) -> np.ndarray:
    """The values that differencing uses up. A gap among them takes the next season that has a reading."""
    values = series[: order.lost_to_differences].copy()
    known = np.flatnonzero(~np.isnan(series))
    for position in np.flatnonzero(np.isnan(values)):
        later = series[position :: order.season or 1]
        later = later[~np.isnan(later)]
        values[position] = later[0] if len(later) else np.interp(position, known, series[known])
    return values
