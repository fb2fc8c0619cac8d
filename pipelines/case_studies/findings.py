"""What the case studies share: their sites, their claims and their outputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from control import summarise
from pipelines.engine.workspace import Workspace
from pipelines.output.files import write_outputs
from pipelines.output.report import Report
from pipelines.replay.figures import draw_operation
from pipelines.replay.scene import Scene
from pipelines.site import load_site

CLAIM_HEADER = ("Claim", "Paper", "Measured", "Holds")


class Claim(NamedTuple):
    """`claim` states what `holds` tests; `paper` and `measured` are the figures behind it."""

    claim: str
    paper: str
    measured: str
    holds: bool

    @property
    def row(self) -> tuple[str, ...]:
        return self.claim, self.paper, self.measured, "yes" if self.holds else "no"


@dataclass(frozen=True, eq=False)
class Findings:
    scene: Scene
    claims: list[Claim]
    runs: Mapping[str, xr.Dataset]
    illustrate: Callable[[Report], None]

    def write(self, folder: Path, name: str) -> None:
        site = self.scene.site
        report = Report(site.name, f"The paper's case study on the built-in measurements, {self.scene.period}")
        report.section("Claims")
        report.table(CLAIM_HEADER, [claim.row for claim in self.claims], text_columns=4)
        report.text("The paper's data is not available, so its comparisons can be tested, but not its absolute costs.")
        figures = figures_of(self.scene, self.runs)
        report.notes(
            (
                f"{run}: {key} at {f[key]} steps."
                for run, f in figures.items()
                for key in ("time_outs", "fallbacks")
                if f[key]
            ),
            warning=True,
        )
        report.section("Figures")
        self.illustrate(report)
        claims = [claim._asdict() | {"holds": bool(claim.holds)} for claim in self.claims]
        summary = {"paper": name, **self.scene.description, "claims": claims, "runs": figures}
        results = xr.concat(
            [run.drop_attrs(deep=False) for run in self.runs.values()], "run", data_vars="all", join="outer"
        )
        write_outputs(
            folder, "papers", summary=summary, results=results.assign_coords(run=list(self.runs)), report=report
        )


def scene_of(name: str, days: int, workspace: Workspace) -> Scene:
    """The last days of the measurements, but for the one that the horizon of the last step looks into."""
    site = load_site(Path(__file__).parent / "sites" / f"{name}.toml")
    return Scene.of(site, Scene.of(site, None, days + 1, workspace).period.first_day, days, workspace)


def figures_of(scene: Scene, runs: Mapping[str, xr.Dataset]) -> dict[str, dict[str, Any]]:
    return {label: summarise(scene.site.grid, results) for label, results in runs.items()}


def change(value: float, reference: float) -> str:
    return f"{100 * (value / reference - 1):+z.1f} %" if reference else f"{value:.3g} against 0"


def show_operation(report: Report, scene: Scene, results: xr.Dataset, caption: str) -> None:
    with report.figure(caption, 3.4) as figure:
        draw_operation(figure, scene.site, results)


def step_means(scene: Scene) -> xr.DataArray:
    """The measured power (time, series), from the period's start to as far as a horizon can reach."""
    steps = len(scene.period.times) + (scene.site.control.horizon or 0)
    return scene.actual[:steps].reduce(np.mean, "substep")
