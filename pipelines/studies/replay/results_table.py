"""A replay's results as the table of its CSV file."""

from typing import Any

import pandas as pd
import xarray as xr

from pipelines.formats import local_stamps
from pipelines.site import Site


def results_table(site: Site, results: xr.Dataset) -> pd.DataFrame:
    """A row for each dispatch step."""
    columns: dict[str, Any] = {"time": local_stamps(results["time"], site.timezone)}

    def add(variable: str, label: str, only: list[str] | None = None) -> None:
        values = results[variable]
        for name, column in zip(values[values.dims[1]].values, values.values.T, strict=True):
            if only is None or name in only:
                columns[f"{name}.{label}"] = column.astype(int if variable == "on" else float)

    add("demand", "power")
    for variable in ("power", "setpoint", "on", "energy", "available", "flow"):
        add(variable, variable)
    columns |= {name: results[name].values for name in ("unserved", "surplus", "operating_cost")}
    columns |= {name: results[name].values.astype(int) for name in ("violation", "fallback", "auto_starts")}
    columns |= {name: results[name].values for name in ("reserve_shortfall", "imbalance") if name in results}
    if results["event_penalty"].values.any():
        columns |= {name: results[name].values for name in ("emergency_hours", "target_shortfall", "event_penalty")}
    for variable in ("net_inflow", "spill"):
        add(variable, variable, [name for name, unit in site.storage.items() if unit.has_flows])
    if site.generator and all(unit.fuel_curve for unit in site.generator.values() if unit.available):
        columns["fuel"] = results["fuel"].values
    return pd.DataFrame(columns)
