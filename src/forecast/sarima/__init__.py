"""SARIMA with any sets of lags (Hans et al. 2015, eq. 1), on plain arrays."""
