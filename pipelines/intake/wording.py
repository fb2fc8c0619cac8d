"""Phrases that several of `check`'s findings share."""

import pandas as pd

from pipelines.formats import number

CHECK_UNIT = "Check the history's `unit` and `scale`"


def when(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%d %H:%M}"


def in_hours(hours: float) -> str:
    """To the nearest hundredth, or tenth from ten hours on. Only no time at all is 0."""
    return f"{max(round(hours, 1 if hours >= 10 else 2), 0.01):,.10g} h" if hours else "0"


def off_by(ratio: float) -> str:
    """Words for a ratio far from one. Near a thousand, it is a mix-up of W, kW and MW."""
    direction, factor = ("large", ratio) if ratio > 1 else ("small", 1 / ratio)
    size = "a million" if factor > 5e4 else "a thousand" if factor > 100 else number(factor, 2)
    return f"about {size} times too {direction}"
