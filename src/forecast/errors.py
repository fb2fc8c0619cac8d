"""Errors that mean bad input rather than a fault of the program."""


class ForecastError(ValueError):
    """A series cannot be modelled or forecast as asked."""


class HistoryError(ForecastError):
    """A file of measurements cannot be read without guessing."""
