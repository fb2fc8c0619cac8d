"""Which forecaster did best on a series, and whether its lead over the one in use is more than chance."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pipelines.site.document import join_key
from pipelines.studies.intervals import DAYS_TO_TELL, block_interval

OWN_LAGS = "own-lags"


@dataclass(frozen=True)
class Lead:
    """The share of the CRPS in use that the best forecaster saves, and its 95 % interval if there are two days."""

    mean: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Verdict:
    """`lead` is None if the forecaster in use is the best, or was not scored. `days` counts those with readings."""

    series: str
    best: str
    in_use: str
    lead: Lead | None
    days: int

    @property
    def switch(self) -> bool:
        """Whether the evidence says to change."""
        return self.days >= DAYS_TO_TELL and self.lead is not None and (self.lead.low or 0.0) > 0

    @property
    def key(self) -> str | None:
        """What makes the site use the best: a line of the site file or, for code to import, an option."""
        if self.best == self.in_use:
            return None
        if ":" in self.best:
            return f"--forecaster {self.best}"
        return f'{join_key(["forecast", "series", self.series, "method"])} = "{self.best}"'

    def to_dict(self) -> dict[str, Any]:
        lead = self.lead and asdict(self.lead)
        return {"best": self.best, "in_use": self.in_use, "lead": lead, "switch": self.switch, "key": self.key}


def verdict_on(series: str, in_use: str, crps: Mapping[str, xr.DataArray], timezone: str) -> Verdict | None:
    """From each forecaster's CRPS (origin, lead). None if nothing could be scored.

    The interval comes from blocks of days, and is widened for the best's having been picked from several.
    """
    table = pd.DataFrame({name: own.sum("lead", min_count=1).to_series() for name, own in crps.items()}).dropna()
    if table.empty:
        return None
    daily = table.groupby(table.index.tz_localize("UTC").tz_convert(timezone).date).sum()
    totals = daily.sum()
    best = in_use if totals.get(in_use, np.inf) <= totals.min() else str(totals.idxmin())
    if best == in_use or in_use not in daily:
        return Verdict(series, best, in_use, None, len(daily))
    saved = block_interval((daily[in_use] - daily[best]) / totals[in_use], comparisons=len(totals) - 1)
    return Verdict(series, best, in_use, Lead(saved.mean, saved.low, saved.high), len(daily))
