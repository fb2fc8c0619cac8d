"""What `branching` shows and writes."""

from pathlib import Path

from pipelines.formats import counted, merged, number, percent
from pipelines.reports.files import write_outputs
from pipelines.reports.page import Headline, Report
from pipelines.reports.sweeps import (
    Printout,
    Table,
    add_comparison,
    comparison_table,
    describe_runs,
    flattened,
    headlines_of,
    list_mishaps,
    write_runs,
)
from pipelines.stages.stability import TRIAL_PATHS, TRIAL_STEPS
from pipelines.studies.intervals import DAYS_TO_TELL
from pipelines.studies.sweeps.branching import BranchingStudy, tree_label
from pipelines.studies.sweeps.stability import FANS, SHARES_STORED

_STABILITY = (
    f"In each of {len(SHARES_STORED)} situations, the controller decided from {FANS} forecasts that differ only in "
    "their random draws. The cost in sample is the one that the optimiser expects on its own tree. The cost out of "
    f"sample is what the plant then spends in {TRIAL_STEPS} steps, on up to {TRIAL_PATHS} paths that no tree has seen. "
    "The two cover different spans, so compare each down its column. A spread is the standard deviation over the "
    "forecasts: a stable tree has small ones. Agreement is the share of decisions that run the same generators. "
    "Distance is the mean over the stages, from the tree's own paths and from unseen ones."
)


def write_branching(study: BranchingStudy, out: Path) -> Printout:
    replays, chosen, name = study.replays, study.recommended, study.site.name
    runs = describe_runs(replays) if replays else f"{study.controller}, {study.inputs.period}"
    subtitle, verdict = f"{runs}, trees of {counted(study.horizon, 'step')}", _verdict(study)
    notes = [f"The tree {tree_label(r['settings'])} failed: {r['error']}" for r in study.stability if r["error"]]
    failed, tables = bool(notes or (replays and replays.failed)), [_stability_table(study)]
    notes += [*list_mishaps(replays), *merged(replays.notes)] if replays else []

    report = Report(f"{name}: how large a tree?", subtitle)
    report.opening([verdict])
    if replays and chosen:
        label = Headline("Recommended", tree_label(chosen["settings"]), f"{number(chosen['nodes'], 3)} nodes")
        report.headlines([label, *headlines_of(replays, chosen)])
    report.notes(notes, warning=True)
    if replays:
        tables.insert(0, comparison_table(replays, "Tree"))
        add_comparison(report, replays, tables[0], chosen)
    report.section("Stability")
    report.table(*tables[-1])
    report.text(_STABILITY)

    summary = {
        "recommended": chosen and chosen["settings"],
        "days_needed": study.days_needed,
        "margin": study.margin,
        "horizon": study.horizon,
        "stability": study.stability,
    }
    files = {"stability.csv": flattened(study.stability)}
    if replays:
        write_runs(out, "branching", replays, report, summary, files)
    else:
        write_outputs(out, "branching", summary=study.inputs.description | summary, report=report, tables=files)
    return Printout(f"{name}: {subtitle}", tables, [verdict], notes, failed)


def _verdict(study: BranchingStudy) -> str:
    replays, chosen, margin = study.replays, study.recommended, f"{100 * study.margin:g} %"
    if replays is None or len(replays.comparison) < 2:
        return "No tree is recommended: that needs replays of two or more."
    if chosen is None:
        days, needed = study.inputs.period.days, study.days_needed
        verdict = (
            f"No tree is recommended: {counted(days, 'day')} cannot show that one costs within {margin} of the best."
        )
        if needed is None:
            return f"{verdict} Nor would ten years; allow a larger --margin."
        return f"{verdict} It would take {'about' if days >= DAYS_TO_TELL else 'at least about'} {needed:,} days."
    keys = {"control.horizon": study.horizon, **chosen["settings"]}
    verdict = (
        f"Recommended: {', '.join(f'{key} = {value}' for key, value in keys.items())}. It is the smallest tree that "
        f"is shown to cost within {margin} of the best."
    )
    undecided = [
        tree_label(row["settings"])
        for row in replays.comparison
        if row["nodes"] < chosen["nodes"] and row["above_best"]["low"] <= study.allowed
    ]
    return verdict + f" A longer period might show it for a smaller one: {'; '.join(undecided)}." * bool(undecided)


def _stability_table(study: BranchingStudy) -> Table:
    columns = {
        "Nodes": ("nodes", 3),
        "Cost in sample": ("cost_in_sample", 4),
        "Spread in": ("spread_in_sample", 2),
        "Cost out of sample": ("cost_out_of_sample", 4),
        "Spread out": ("spread_out_of_sample", 2),
        "Distance in": ("distance_in_sample", 3),
        "Distance out": ("distance_out_of_sample", 3),
    }
    rows = [
        [
            tree_label(row["settings"]),
            *(number(row.get(key), digits) for key, digits in columns.values()),
            percent(row.get("agreement"), 0),
        ]
        for row in study.stability
    ]
    return ["Tree", *columns, "Agreement"], rows
