"""The default forecaster: SARIMA blended with a regression, a model of the spread, and errors from like moments."""
