"""Whether one-step residuals are uncorrelated, and whether they are normal."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class ResidualChecks:
    """A small p-value speaks against uncorrelated (Ljung-Box) or normal (Kolmogorov-Smirnov) residuals.

    `autocorrelation` starts at lag 1. All figures are NaN for residuals that do not vary.
    """

    count: int
    autocorrelation: np.ndarray
    ljung_box: float
    ljung_box_p: float
    kolmogorov_smirnov: float
    kolmogorov_smirnov_p: float


def check_residuals(residuals: ArrayLike, lags: int = 48, coefficients: int = 0) -> ResidualChecks:
    """Test residuals, which may have gaps, up to `lags`. Each fitted ARMA coefficient costs a degree of freedom.

    The Kolmogorov-Smirnov test is against the normal law with the residuals' own mean and variance. That favours
    the normal law, so a rejection is safe.
    """
    from scipy.stats import chi2, kstest

    values = np.asarray(residuals, dtype=float)
    known = ~np.isnan(values)
    count = int(known.sum())
    if count <= lags or np.ptp(values[known]) == 0:
        return ResidualChecks(count, np.full(lags, np.nan), np.nan, np.nan, np.nan, np.nan)
    centred = np.where(known, values - values[known].mean(), 0.0)
    autocorrelation = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]) / (centred @ centred)
    # Counting the pairs that are present in place of n - lag lets the test span gaps.
    pairs = np.array([np.count_nonzero(known[lag:] & known[:-lag]) for lag in range(1, lags + 1)])
    ljung_box = float(count * (count + 2) * np.sum(autocorrelation**2 / np.maximum(pairs, 1)))
    ljung_box_p = float(chi2.sf(ljung_box, lags - coefficients)) if lags > coefficients else np.nan
    normality = kstest(centred[known] / centred[known].std(ddof=1), "norm")
    return ResidualChecks(
        count, autocorrelation, ljung_box, ljung_box_p, float(normality.statistic), float(normality.pvalue)
    )
