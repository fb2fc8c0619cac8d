"""Forecasts for a series whose history is short: from a few days of readings, or from the weather alone."""
