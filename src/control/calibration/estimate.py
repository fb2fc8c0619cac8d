"""One figure of the plant, as a log tells it."""

import math
from dataclasses import dataclass, replace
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

    def rounded(self) -> "Estimate":
        """With no more digits in a fitted value than a site file needs."""
        if not self.fitted:
            return self
        value, low, high = map(_rounded, (self.value, self.low, self.high))
        is_unbounded = isinstance(self.low, float) and not math.isfinite(self.high - self.low)
        return replace(self, value=value, low=None if is_unbounded else low, high=None if is_unbounded else high)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, tuple | list):
        return tuple(map(_rounded, value))
    return float(f"{value:.4g}") if isinstance(value, float) else value


def kept(path: tuple[str, ...], given: Any, note: str) -> Estimate:
    """A figure that the log cannot tell."""
    return Estimate(path, given, given, fitted=False, note=note)
