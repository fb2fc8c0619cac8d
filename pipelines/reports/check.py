"""What `check` shows: the overview, the summary, the table of histories and the report."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from pipelines.formats import MISSING, counted, day_span, local_stamps, number
from pipelines.intake.series import ExaminedSeries, Periods, find_gaps
from pipelines.intake.wording import in_hours, when
from pipelines.reports.events import add_timeline, coming_events
from pipelines.reports.figures import COLOURS, INK, legend, time_axis
from pipelines.reports.page import Headline, Report
from pipelines.site import Site

HEADER = ["Series", "From", "To", "Every", "Missing", "Bridged", "Spikes", "Outages", "Frozen", "Min", "Mean", "Max"]
HEADER += ["Rating", "Unit"]
_MARKS = {
    "missing": ("Long gap", COLOURS[8]),
    "bridged": ("Bridged gap", COLOURS[2]),
    "spike": ("Spike", COLOURS[1]),
    "outage": ("Outage", COLOURS[4]),
    "frozen": ("Frozen", COLOURS[3]),
}
_TERMS = {
    "Every": "The file's own interval. The columns after it give hours, but Spikes counts steps.",
    "Missing": "Long gaps, in which the steps without any reading last over two hours. They are not filled in.",
    "Bridged": "Shorter gaps, which are filled in from the readings around them, and any that a meter's total spans.",
    "Spikes": "Readings far from those around them.",
    "Outages": "Nothing, or nearly nothing, where there should be something: a true outage, or a dead sensor.",
    "Frozen": "One value for much longer than is usual, as from a stuck sensor.",
    "Min, Max": "The lowest and the highest reading in the file. The plots show means over a step, which vary less.",
}
_LONGEST_SHOWN, _GAPS_SHOWN = 5, 15
_MAX_POINTS = 1500
_TIME_UNITS = [(86_400, "days", 2 * 86_400), (3600, "h", 3600), (60, "min", 60), (1, "s", 0)]  # size, name, used from


def _duration(span: timedelta) -> str:
    seconds = span.total_seconds()
    size, unit = next((size, unit) for size, unit, least in _TIME_UNITS if seconds >= least)
    return f"{round(seconds / size, 1):g} {unit}"


def overview_row(series: ExaminedSeries) -> list[str]:
    values = series.values
    return [
        series.name,
        f"{series.start:%Y-%m-%d}",
        f"{values.index[-1]:%Y-%m-%d}",
        _duration(series.source_step),
        *(in_hours(series.hours(mark)) for mark in ("missing", "bridged")),
        number(int(series.marks["spike"].sum())),
        *(in_hours(series.hours(mark)) for mark in ("outage", "frozen")),
        *(number(value, 3) for value in (series.lowest, values.mean(), series.highest, series.rating)),
        series.units,
    ]


def build_summary(
    site: Site, examined: Sequence[ExaminedSeries], logs: Sequence[ExaminedSeries], warnings: Sequence[str]
) -> dict[str, Any]:
    def facts(series: ExaminedSeries) -> dict[str, Any]:
        return {
            "kind": series.kind,
            "unit": series.units,
            "start": series.start,
            "end": series.end,
            "steps": len(series.values),
            "source_step_seconds": int(series.source_step.total_seconds()),
            **{f"{mark}_steps": mask.sum() for mark, mask in series.marks.items()},
            "gaps": [{"start": start, "end": end} for start, end in series.periods("missing")],
            "short_gaps": [{"start": start, "end": end} for start, end in series.periods("bridged")],
            "missing_hours": series.hours("missing"),
            "bridged_hours": series.hours("bridged"),
            "min": series.lowest,
            "mean": series.values.mean(),
            "max": series.highest,
            "rating": series.rating,
            "notes": series.notes,
        }

    return {
        "site": site.name,
        "step_seconds": int(site.step.total_seconds()),
        "series": {series.name: facts(series) for series in examined},
        "logs": {series.name: facts(series) for series in logs},
        "gaps": [{"start": gap.start, "end": gap.end, "series": gap.names} for gap in find_gaps(examined, "missing")],
        "coming_events": coming_events(site, min(series.end for series in examined).tz_convert(None)),
        "warnings": list(warnings),
    }


def history_table(site: Site, examined: Sequence[ExaminedSeries]) -> pd.DataFrame:
    table = pd.concat([series.values for series in examined], axis=1, sort=True)
    stamps = local_stamps(table.index.tz_convert(None), site.timezone)
    # Fifteen digits hide the last bit that averaging leaves, as in 8.309999999999999.
    table = table.map(lambda value: float(f"{value:.15g}"))
    table.insert(0, "time", stamps, allow_duplicates=True)
    return table


def build_report(
    site: Site,
    examined: Sequence[ExaminedSeries],
    logs: Sequence[ExaminedSeries],
    weather: Mapping[str, xr.Dataset],
    warnings: Sequence[str],
) -> Report:
    report = Report(f"{site.name}: what was read", f"Steps of {_duration(site.step)}, on the clock of {site.timezone}")
    start, end = max(series.start for series in examined), min(series.end for series in examined)
    missing = sum(gap.hours for gap in find_gaps(examined, "missing"))
    report.opening(_opening(start, end, examined, warnings))
    report.headlines([Headline("Time in long gaps", in_hours(missing)), Headline("Warnings", number(len(warnings)))])
    report.notes(warnings, warning=True)
    rows, split = list(map(overview_row, [*examined, *logs])), HEADER.index("Min")
    report.table(HEADER[:split], [row[:split] for row in rows])
    report.terms(_TERMS)
    report.table([HEADER[0], *HEADER[split:]], [[row[0], *row[split:]] for row in rows])
    _add_gaps(report, examined, logs)
    for series in (*examined, *logs):
        _add_series(report, site, series, weather.get(series.name))
    _add_plant(report, site)
    add_timeline(report, site, start.tz_convert(None), end.tz_convert(None))
    return report


def _opening(
    start: pd.Timestamp, end: pd.Timestamp, examined: Sequence[ExaminedSeries], warnings: Sequence[str]
) -> list[str]:
    if end <= start:
        period = "The histories have no time in common, so nothing can be replayed."
    else:
        gaps = len(find_gaps(examined, "missing"))
        ending = (
            f". They have {counted(gaps, 'long gap')}, which a replay cannot cross" if gaps else ", without a long gap"
        )
        period = f"All the histories cover {day_span(start.date(), (end - examined[0].step).date())}{ending}."
    verdict = {0: "Nothing looks suspect.", 1: "Look at the warning below."}
    return [period, verdict.get(len(warnings), f"Look at the {len(warnings)} warnings below.")]


def _add_gaps(report: Report, examined: Sequence[ExaminedSeries], logs: Sequence[ExaminedSeries]) -> None:
    """Each outage of the logger once, though it hits every column."""
    long_gaps = find_gaps(examined, "missing")
    of_logs = find_gaps(logs, "missing", told=long_gaps)
    for title, gaps in (
        ("Long gaps", long_gaps),
        ("Long gaps in the units' logs alone", of_logs),
        ("Bridged gaps", find_gaps([*examined, *logs], "bridged", told=[*long_gaps, *of_logs])),
    ):
        if not gaps:
            continue
        shown = sorted(sorted(gaps, key=lambda gap: -gap.hours)[:_GAPS_SHOWN])
        rows = [[when(gap.start), when(gap.end), in_hours(gap.hours), ", ".join(gap.names)] for gap in shown]
        if len(gaps) > 1:
            rows.append([f"All {len(gaps):,}", "", in_hours(sum(gap.hours for gap in gaps)), ""])
        report.section(title)
        if len(gaps) > len(shown):
            report.text(f"The {_GAPS_SHOWN} longest are listed here, and all are in summary.json.")
        report.table(["From", "To", "Length", "Series"], rows, text_columns=4, on_phone="slides")


def _add_series(report: Report, site: Site, series: ExaminedSeries, weather: xr.Dataset | None) -> None:
    source = series.source
    unit = series.units if source.unit == "price" else source.unit or site.power_unit
    scaled = "" if source.scale == 1 else f", times {source.scale:g}"
    report.section(f"{series.name} ({series.kind})")
    report.text(
        f"Column {source.formula} of {source.file}, in {unit}{scaled}: "
        f"{counted(len(series.values), 'step')} from {series.start:%Y-%m-%d %H:%M} to {series.end:%Y-%m-%d %H:%M}."
    )
    report.notes([*series.notes, *([] if weather is None else [_describe_weather(weather)])])
    with report.figure(f"{series.name}: the whole history, and its days laid over each other.", 2.8) as figure:
        _draw(figure, series, site.timezone)
    rows = [
        [label, f"{start:%Y-%m-%d %H:%M}", f"{end:%Y-%m-%d %H:%M}", _duration(end - start)]
        for mark, (label, _) in _MARKS.items()
        if mark not in ("missing", "bridged")
        for start, end in sorted(sorted(series.periods(mark), key=lambda p: p[0] - p[1])[:_LONGEST_SHOWN])
    ]
    if rows:
        report.table(
            [f"The {_LONGEST_SHOWN} longest of each kind", "From", "To", "Length"],
            rows,
            text_columns=3,
            on_phone="slides",
        )


def _describe_weather(weather: xr.Dataset) -> str:
    times, issues = weather["time"].to_pandas(), weather["issued"].to_pandas().nunique()
    return (
        f"Weather: {', '.join(map(str, weather.data_vars))} from {times.min():%Y-%m-%d} to {times.max():%Y-%m-%d}, "
        f"{'in ' + counted(issues, 'issue') if issues else 'without times of issue'}."
    )


def _draw(figure: Figure, series: ExaminedSeries, timezone: str) -> None:
    whole, day = figure.subplots(1, 2, width_ratios=[3.2, 1], sharey=True)
    values = series.values.tz_convert(None)
    if len(values) <= _MAX_POINTS:
        whole.plot(values, linewidth=0.9, label="Value")
    else:
        days = -(-(series.end - series.start).days // _MAX_POINTS) or 1
        groups = values.resample(f"{days}D").agg(["min", "mean", "max"])
        middle, span = groups.index + timedelta(days=days / 2), "Daily" if days == 1 else f"{days}-day"
        whole.fill_between(middle, groups["min"], groups["max"], alpha=0.25, linewidth=0, label=f"{span} range")
        whole.plot(middle, groups["mean"], linewidth=0.9, label=f"{span} mean")
    grain = (series.end - series.start) / _MAX_POINTS
    for mark, (label, colour) in _MARKS.items():
        if not (periods := series.periods(mark)):
            continue
        if mark == "spike":
            whole.plot(values[series.marks[mark]], "x", color=colour, markersize=5, label=label)
        else:
            spans = [(start.tz_convert(None), end - start) for start, end in _joined(periods, grain)]
            whole.broken_barh(
                spans,
                (0, 0.06 if mark == "bridged" else 1),  # A log may have hundreds, which would hide it.
                transform=whole.get_xaxis_transform(),
                color=colour,
                alpha=0.4,
                linewidth=0.6,
                label=label,
            )
    # A rating far above the values would flatten them; a warning covers that case.
    if series.rating and series.rating < 5 * values.max():
        whole.axhline(series.rating, color=INK, linestyle="--", linewidth=0.8, label="Rating")
    whole.set_ylabel(series.units)
    time_axis(whole, timezone)
    legend(whole)

    middle = series.values.index + series.step / 2
    by_hour = series.sound.groupby(middle.hour + middle.minute / 60).quantile(np.array([0.1, 0.5, 0.9])).unstack()
    day.fill_between(by_hour.index, by_hour[0.1], by_hour[0.9], alpha=0.25, linewidth=0)
    day.plot(by_hour[0.5])
    day.set(xlim=(0, 24), xticks=range(0, 25, 6), xlabel="Hour: median, 10 to 90 %")


def _joined(periods: Periods, grain: timedelta) -> Periods:
    """Those that lie too close to be told apart in a plot become one, since thousands are slow to draw."""
    joined = periods[:1]
    for start, end in periods[1:]:
        joined.append((joined.pop()[0] if start - joined[-1][1] < grain else start, end))
    return joined


def _as_given(value: float | None) -> str:
    return MISSING if value is None else f"{value:z,.10g}"


def _limit(given: object, sign: int) -> str:
    return _as_given(sign * given) if isinstance(given, float) else "varies"


def _add_plant(report: Report, site: Site) -> None:
    rows = [
        [name, kind, "0", _as_given(table.max_power), MISSING]
        for kind, tables in (("wind", site.wind), ("solar", site.solar))
        for name, table in tables.items()
    ]
    rows += [
        [name, "generator", _as_given(g.min_power), _as_given(g.max_power), MISSING]
        for name, g in site.generator.items()
    ]
    rows += [
        [name, "storage", _as_given(-s.max_charge), _as_given(s.max_discharge), _as_given(s.max_energy - s.min_energy)]
        for name, s in site.storage.items()
    ]
    rows += [[name, "sink", _as_given(-s.max_power), "0", MISSING] for name, s in getattr(site, "sink", {}).items()]
    rows += [
        [name, "cable", _limit(link.max_export, -1), _limit(link.max_import, 1), MISSING]
        for name, link in getattr(site, "link", {}).items()
    ]
    if rows:
        report.section("The plant")
        unit = site.power_unit
        header = [
            "Unit",
            "Kind",
            f"Lowest power, {unit}",
            f"Highest power, {unit}",
            f"Usable energy, {site.energy_unit}",
        ]
        report.table(header, rows, text_columns=2)
