"""Fans that print and draw themselves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from xarray.plot.accessor import DatasetPlotAccessor

from forecast.errors import ForecastError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATHS_DRAWN = 5


class Fans(xr.Dataset):
    """The Dataset that `draw_fans` returns. `fans.plot()` draws the first origin, and `fans.plot(3)` the fourth."""

    __slots__ = ()

    @property
    def plot(self) -> _Plot:  # type: ignore[override]
        """Call it with the number of an origin to draw that fan. It also has xarray's own plots."""
        return _Plot(self)

    def __repr__(self) -> str:
        if "power" not in self or not {"path", "lead", "series"} <= set(self["power"].dims):
            return super().__repr__()
        names = ", ".join(map(str, self["series"].values))
        return f"Fans of {names}: {self.sizes['path']} paths over {self.sizes['lead']} steps\n{super().__repr__()}"


class _Plot(DatasetPlotAccessor):
    """xarray's own plots, such as `scatter`, and a call that draws a fan."""

    def __call__(self, origin: int = 0) -> Figure:  # type: ignore[override]
        from matplotlib import pyplot

        fans = self._ds
        if "power" not in fans or not {"path", "lead"} <= set(fans["power"].dims):
            raise ForecastError("Only a fan with the variable power(path, lead) can be drawn.")
        power = fans["power"].isel(origin=origin, missing_dims="ignore")
        power = (power if "series" in power.dims else power.expand_dims("series")).transpose("series", "path", "lead")
        figure, axes = pyplot.subplots(
            len(power), squeeze=False, sharex=True, figsize=(8, 0.9 + 1.9 * len(power)), layout="constrained"
        )
        leads = power["lead"].values
        for panel, name, paths in zip(axes[:, 0], power["series"].values, power.values, strict=True):
            for share in (90, 50):
                band = np.percentile(paths, [50 - share / 2, 50 + share / 2], axis=0)
                panel.fill_between(leads, *band, color="C0", alpha=0.2, linewidth=0)
            panel.plot(leads, paths[:_PATHS_DRAWN].T, color="0.45", linewidth=0.5)
            panel.plot(leads, np.median(paths, axis=0), color="C0")
            panel.set_title(str(name), loc="left", parse_math=False)
        since = f" after {np.datetime_as_string(power['origin'].values, 'm')} UTC" if "origin" in power.coords else ""
        axes[-1, 0].set_xlabel(f"Steps{since}: median, 50 % and 90 % bands, and some paths")
        return figure
