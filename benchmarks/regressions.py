"""Processor time of the default forecaster's regressions, and of scikit-learn's on the same problems.

    python benchmarks/regressions.py

The problems have random inputs, and the sizes that a year of a half-hourly load gives at one lead. A fit has 21 such
leads. scikit-learn gets its quickest solver, and is given the five penalties in one call.
"""

import subprocess
import sys

import numpy as np
from common import cpu_seconds, print_table
from sklearn.linear_model import GammaRegressor, Ridge
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from forecast.adaptive.regression import FOLDS, BackTest, fit_log_size
from forecast.adaptive.signals import Inputs

ROWS, PENALTIES, LEADS = 17_500, 3.0 * 10.0 ** np.arange(5), np.array([0])
IMPORT = """
import time, forecast, numba, scipy.linalg
began = time.process_time()
import sklearn.linear_model
print(time.process_time() - began)
"""


def their_ridge(inputs: np.ndarray, target: np.ndarray, test: BackTest) -> None:
    standard, targets = scale(inputs), np.tile(target, len(PENALTIES))
    for fold in range(FOLDS + 1):
        used, ridge = test.fold != fold, Ridge(PENALTIES, solver="cholesky", copy_X=False)
        ridge.fit(standard[used], targets[used])
        if fold < FOLDS:
            ridge.predict(standard[~used])


def main() -> None:
    rng, test = np.random.default_rng(0), BackTest(np.arange(ROWS), LEADS)
    lags, volatility, weather = (rng.normal(size=(ROWS, count)) for count in (57, 13, 4))
    target = lags[:, :1] + rng.normal(size=(ROWS, 1))
    size = np.exp(0.5 * volatility[:, :1]) * rng.exponential(size=(ROWS, 1))
    gamma = GammaRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-3)
    problems = {
        "Ridge regression with its back-test": (
            lambda: test.ridge(Inputs(lags, []), target, np.ones_like(target)),
            lambda: their_ridge(lags, target, test),
        ),
        "Gamma regression of the spread": (
            lambda: fit_log_size(Inputs(volatility, []), size, LEADS, 0.01),
            lambda: gamma.fit(scale(volatility), size[:, 0]),
        ),
        "A single ridge regression on the weather": (
            lambda: np.linalg.solve(weather.T @ weather + 100 * np.eye(4), weather.T @ target),
            lambda: Ridge(100, fit_intercept=False).fit(weather, target),
        ),
    }
    with threadpool_limits(1):
        rows = [[name, *(f"{1000 * cpu_seconds(work, 9):.2f}" for work in pair)] for name, pair in problems.items()]
    loading = float(subprocess.run([sys.executable, "-c", IMPORT], capture_output=True, check=True).stdout)
    print_table(["Problem", "Ours, ms", "scikit-learn, ms"], [*rows, ["Importing it", "", f"{1000 * loading:.0f}"]])


if __name__ == "__main__":
    main()
