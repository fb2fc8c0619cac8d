"""A user's own measurements, scaled to take the place of the built-in ones in a paper's plant."""

from pathlib import Path
from typing import Any

import pandas as pd

from pipelines.engine.atomic import write_atomically
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.site.site import EXAMPLE
from pipelines.stages.history import read_series

FILE_NAME = "measurements.csv"
_UNITS = {"speed": "m/s", "irradiance": "W/m2", "power": "pu"}


def own_measurements(paper: Site, site: Site, workspace: Workspace, folder: Path) -> dict[str, Any]:
    """Write a site's load, wind and sun at a paper's step and size. Returns the keys that make its plant read them.

    The loads are summed, and scaled to the peak that the built-in load has in that plant. A single wind speed or
    irradiance is kept, and goes through the paper's curve. Other wind or solar series are summed as power, and scaled
    from their ratings to the paper's. The paper's plant loses a unit whose kind the site lacks.
    """
    wanted = [kind for kind in ("wind", "solar") if getattr(paper, kind)]
    if not site.load or not any(_measured(site, kind) for kind in wanted):
        raise PipelineError(
            f"{site.path}: {paper.name} needs the history of a load, and of {' or '.join(wanted)} power. Choose a "
            "paper whose plant suits the site."
        )
    histories = read_series(site, workspace, paper.step)
    values = {name: data["value"].where(~data["bridged"]).to_series() for name, data in histories.items()}

    def total_power(names: list[str]) -> pd.Series:
        powers = {
            name: pd.Series(site.spec(name).to_power(values[name].to_numpy()), values[name].index) for name in names
        }
        return pd.DataFrame(powers).sum(axis=1, skipna=False)

    load, table = total_power(list(site.load)), paper.load["load"].history
    if not load.max() > 0:
        raise PipelineError(f"{site.path}: the loads have no time in common at which they draw power.")
    peak = table.scale * pd.read_csv(EXAMPLE.parent / "load.csv")["load_kw"].max()
    columns, changes = {"load.load": (load * peak / load.max(), "pu")}, dict[str, Any](timezone=site.timezone)
    for kind in wanted:
        ((name, unit),), own = getattr(paper, kind).items(), _measured(site, kind)
        if not own:
            changes[kind] = None
        elif len(own) == 1 and (quantity := site.spec(own[0]).quantity) != "power":
            columns[f"{kind}.{name}"] = values[own[0]], _UNITS[quantity]
        else:
            rating = sum(site.grid.renewables[each].max_power for each in own)
            columns[f"{kind}.{name}"] = total_power(own) * unit.max_power / rating, "pu"

    frame = pd.DataFrame({key: series for key, (series, _) in columns.items()}).rename_axis("time")
    write_atomically(folder, {FILE_NAME: frame.to_csv(date_format="%Y-%m-%dT%H:%MZ", float_format="%.7g").encode()})
    file = str((folder / FILE_NAME).resolve())
    return changes | {
        f"{key}.history": {"file": file, "column": key, "unit": unit} for key, (_, unit) in columns.items()
    }


def _measured(site: Site, kind: str) -> list[str]:
    return [name for name, table in getattr(site, kind).items() if table.history]
