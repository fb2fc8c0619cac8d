"""What the reports of all case studies share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from pipelines.formats import counted
from pipelines.reports.files import write_outputs
from pipelines.reports.operation import OperationCharts
from pipelines.reports.page import Report
from pipelines.studies.papers.findings import Findings, tally
from pipelines.studies.replay.inputs import ReplayInputs


def write_findings(
    folder: Path,
    name: str,
    periods: Sequence[Findings],
    illustrate: Callable[[Report, Findings], None],
    measured_at: str | None = None,
) -> None:
    """The claims of all periods; the figures and the stored runs are those of the first.

    `measured_at` names the site whose measurements were used, if they are not the built-in ones.
    """
    first, claims = periods[0], tally(periods)
    source = f"the measurements of {measured_at}, scaled to its plant" if measured_at else "the built-in measurements"
    report = Report(first.inputs.site.name, f"The paper's case study on {source}")
    report.opening(
        [_outcome(claims), "The paper's data is not available, so we can test its comparisons, not its costs."]
    )
    report.notes(
        (
            f"{findings.inputs.period}, {run}: {meaning} at {counted(figures[key], 'step')}."
            for findings in periods
            for run, figures in findings.figures.items()
            for key, meaning in (("time_outs", "the solver timed out"), ("fallbacks", "a rule stood in"))
            if figures[key]
        ),
        warning=True,
    )
    report.section("Claims")
    report.table(("Claim", "Paper", "Holds on"), [(c["claim"], c["paper"], held(c)) for c in claims], text_columns=3)
    for findings in periods:
        report.subsection(str(findings.inputs.period))
        rows = [(claim.claim, claim.measured, verdict(claim.holds, "yes", "no")) for claim in findings.claims]
        report.table(("Claim", "Measured", "Holds"), rows, text_columns=3)
    report.section(f"Figures for {first.inputs.period}")
    illustrate(report, first)

    each = [{key: f.inputs.description[key] for key in ("start", "end")} | {"runs": f.figures} for f in periods]
    summary = {"paper": name, **first.inputs.description, "claims": claims, "runs": first.figures, "periods": each}
    summary["measured_at"] = measured_at
    results = xr.concat(
        [run.drop_attrs(deep=False) for run in first.runs.values()], "run", data_vars="all", join="outer"
    )
    write_outputs(folder, "papers", summary=summary, results=results.assign_coords(run=list(first.runs)), report=report)


def verdict(holds: bool | None, yes: str, no: str) -> str:
    return "untested" if holds is None else yes if holds else no


def held(claim: dict[str, Any]) -> str:
    """Such as "2 of 3 periods; 1 could not test it"."""
    untested = len(claim["by_period"]) - claim["periods_tested"]
    if not claim["periods_tested"]:
        return "no period could test it"
    counts = f"{claim['periods_held']} of {counted(claim['periods_tested'], 'period')}"
    return counts + f"; {untested} could not test it" * bool(untested)


def _outcome(claims: list[dict[str, Any]]) -> str:
    tested = [claim for claim in claims if claim["periods_tested"]]
    always = sum(claim["periods_held"] == claim["periods_tested"] for claim in tested)
    never = sum(not claim["periods_held"] for claim in tested)
    rest = f" {len(claims) - len(tested)} more could not be tested." * (len(tested) < len(claims))
    if len(claims[0]["by_period"]) == 1:
        return f"Of {counted(len(tested), 'claim')} that the period tested, {always} held.{rest}"
    return (
        f"Of {counted(len(tested), 'claim')}, {always} held on every period that tested them, "
        f"{len(tested) - always - never} on some, and {never} on none.{rest}"
    )


def show_operation(report: Report, inputs: ReplayInputs, results: xr.Dataset, caption: str) -> None:
    OperationCharts(inputs.site, {"": results}).add_overview(report, caption)
