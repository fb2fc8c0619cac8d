"""Errors that mean bad input rather than a fault of the program."""


class ControlError(ValueError):
    """A microgrid cannot be operated as asked."""
