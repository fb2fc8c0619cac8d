"""The work of `forecast_quality`: fit every forecaster, score its fans, and report."""
