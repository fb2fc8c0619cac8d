"""One figure of the plant, as a log tells it."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Estimate:
    """A figure as it was given and as it was fitted.

    Parameters
    ----------
    path
        Its place in a site file, such as `("storage", "battery", "capacity")`.
    given
        The value before the fit.
    value
        The fitted value, or `given` if the log cannot tell it.
    low, high
        The ends of the 95 % interval, if there is one. For a fuel curve, they are curves too.
    fitted
        Whether the log could tell the value.
    note
        What the value rests on; or why it was kept, and what to log.
    """

    path: tuple[str, ...]
    given: Any
    value: Any
    low: Any = None
    high: Any = None
    fitted: bool = True
    note: str = ""

    @property
    def key(self) -> str:
        """`path` with dots."""
        return ".".join(self.path)


def kept(path: tuple[str, ...], given: Any, note: str) -> Estimate:
    """A figure that the log cannot tell."""
    return Estimate(path, given, given, fitted=False, note=note)
