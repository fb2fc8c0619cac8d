"""What the reports of all case studies share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from pipelines.formats import counted
from pipelines.reports.files import write_outputs
from pipelines.reports.operation import Operation
from pipelines.reports.page import Report
from pipelines.studies.papers.findings import Findings, tally
from pipelines.studies.replay.inputs import ReplayInputs


def write_findings(
    folder: Path, name: str, periods: Sequence[Findings], illustrate: Callable[[Report, Findings], None]
) -> None:
    """The claims of all periods; the figures and the stored runs are those of the first."""
    first, claims = periods[0], tally(periods)
    report = Report(first.inputs.site.name, "The paper's case study on the built-in measurements")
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
        rows = [(claim.claim, claim.measured, "yes" if claim.holds else "no") for claim in findings.claims]
        report.table(("Claim", "Measured", "Holds"), rows, text_columns=3)
    report.section(f"Figures for {first.inputs.period}")
    illustrate(report, first)

    each = [{key: f.inputs.description[key] for key in ("start", "end")} | {"runs": f.figures} for f in periods]
    summary = {"paper": name, **first.inputs.description, "claims": claims, "runs": first.figures, "periods": each}
    results = xr.concat(
        [run.drop_attrs(deep=False) for run in first.runs.values()], "run", data_vars="all", join="outer"
    )
    write_outputs(folder, "papers", summary=summary, results=results.assign_coords(run=list(first.runs)), report=report)


def held(claim: dict[str, Any]) -> str:
    return f"{claim['periods_held']} of {counted(claim['periods_tested'], 'period')}"


def _outcome(claims: list[dict[str, Any]]) -> str:
    tested = claims[0]["periods_tested"]
    always, never = (sum(claim["periods_held"] == count for claim in claims) for count in (tested, 0))
    if tested == 1:
        return f"Of {len(claims)} claims, {always} held on the one period that was tested."
    some = len(claims) - always - never
    return (
        f"Of {len(claims)} claims, {always} held on all {tested} periods, {some} on some of them, and {never} on none."
    )


def show_operation(report: Report, inputs: ReplayInputs, results: xr.Dataset, caption: str) -> None:
    Operation(inputs.site, {"": results}).add_overview(report, caption)
