"""The outputs of `calibrate`: what was fitted, and the model laid over the log."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from control import Estimate
from pipelines.formats import MISSING, counted, day_span, duration, listed, local_stamps, merged, number, percent
from pipelines.reports.figures import COLOURS, INK, legend, time_axis
from pipelines.reports.files import write_outputs
from pipelines.reports.page import Headline, Report
from pipelines.site.document import join_key
from pipelines.studies.calibration.study import SiteCalibration, as_written

FORMAT_VERSION = 1
CLOSE = 0.1
DAYS_DRAWN = 7
ESTIMATES_HEADER = ["Key", "Given", "Fitted", "95 % interval"]
_TOTALS = {"generator_energy": "Generator energy", "running_hours": "Running hours", "starts": "Starts", "fuel": "Fuel"}


def write_calibration(out: Path, result: SiteCalibration) -> None:
    found, site = result.calibration, result.given
    summary = {
        "site": site.name,
        "format_version": FORMAT_VERSION,
        "power_unit": site.power_unit,
        "step_seconds": int(result.step.total_seconds()),
        "fit_days": found.fit_days,
        "held_out_days": found.held_out_days,
        "estimates": {
            join_key(each.path): {key: as_written(value) for key, value in asdict(each).items() if key != "path"}
            for each in found.estimates
        },
        "changes": result.changes,
        "checks": {"fit": found.check(held_out=False), "held_out": found.check()},
        "warnings": result.warnings,
    }
    write_outputs(
        out,
        "calibrate",
        summary=summary,
        report=build_report(result),
        tables={} if found.series.empty else {"comparison.csv": _comparison_table(result)},
        others={"site.toml": result.site_file(out).encode()},
    )


def opening(result: SiteCalibration) -> list[str]:
    """What was fitted, and how well the model then follows days that the fit has not seen."""
    found = result.calibration
    fitted = sum(each.fitted for each in found.estimates)
    if not fitted:
        return ["The log could tell none of the site file's figures, so all were kept. The reasons say what to log."]
    first = (
        f"{counted(len(found.fit_days), 'day')} of the log told {counted(fitted, 'figure')} of the plant. It could not "
        f"tell {len(found.estimates) - fitted} others, which were kept as they were."
    )
    return [first, *filter(None, [" ".join(_verdict(result))])]


def _verdict(result: SiteCalibration) -> Iterator[str]:
    check = result.calibration.check()
    if not check:
        yield "No whole day with every source's power was left to check the fit on, so do not rely on it yet."
        return
    days = f"the {counted(check['days'], 'day')} that the fit has not seen"
    errors = {name: check[name]["error"] for name in _TOTALS if name in check and check[name]["error"] is not None}
    if errors:
        said = [f"{_TOTALS[name].lower()} {_signed(error)}" for name, error in errors.items()]
        yield f"Run under the fitted rule through {days}, the model differs from the log by: {listed(said)}."
        is_close = all(abs(error) <= CLOSE for name, error in errors.items() if name != "starts")
        yield (
            "So it follows the plant well."
            if is_close
            else "That is not close, so treat a saving on this rule with care."
        )
    for name, error in check.get("charge_error", {}).items():
        yield (
            f"Given the log's own powers{'' if errors else f' on {days}'}, its charge of {name} lies "
            f"{100 * error['fitted']:.1f} points from the gauge on average, against {100 * error['given']:.1f} before."
        )


def estimate_rows(result: SiteCalibration) -> list[list[str]]:
    """Those of the fitted figures."""
    return [
        [join_key(each.path), _shown(each.given), _shown(each.value), _interval(each)]
        for each in result.calibration.estimates
        if each.fitted
    ]


def kept_lines(result: SiteCalibration) -> list[str]:
    """The figures that were kept, with each reason said once."""
    return merged(f"{join_key(each.path)}: {each.note}" for each in result.calibration.estimates if not each.fitted)


def build_report(result: SiteCalibration) -> Report:
    found, site = result.calibration, result.given
    subtitle = f"The site file fitted to the plant's log, at steps of {duration(result.step)}."
    report = Report(f"{site.name}: calibration", f"{subtitle} Times are those of {site.timezone}.")
    report.opening(opening(result))
    report.notes(result.warnings, warning=True)
    check = found.check()
    report.headlines(
        Headline(label, _signed(check[name]["error"]), "model against log, on held-out days")
        for name, label in _TOTALS.items()
        if name in check
    )
    if rows := estimate_rows(result):
        report.section("What was fitted")
        report.text(
            f"These values are in site.toml, beside this report. Powers are in {site.power_unit}, energies in "
            f"{site.energy_unit}, and a fuel curve is a list of power: litres an hour. An interval covers the scatter "
            "between days. It cannot cover a meter that always reads too high or too low."
        )
        report.table(ESTIMATES_HEADER, rows)
        report.notes(merged(f"{join_key(each.path)}: {each.note}" for each in found.estimates if each.fitted))
    if lines := kept_lines(result):
        report.section("What the log cannot tell")
        report.notes(lines)
    if not found.series.empty:
        _add_checks(report, result)
        _add_courses(report, result)
        _add_days(report, result)
    return report


def _add_checks(report: Report, result: SiteCalibration) -> None:
    units = {"generator_energy": f", {result.given.energy_unit}", "fuel": ", litres"}
    report.section("The model beside the log")
    found = result.calibration
    for held_out, title, days in ((True, "Held out", found.held_out_days), (False, "Fitted to", found.fit_days)):
        if not (check := found.check(held_out)):
            continue
        whole = f", of which {check['days']} had no gap" * (check["days"] < len(days))
        report.subsection(f"{title}: {counted(len(days), 'day')}{whole}")
        if rows := [
            [
                label + units.get(name, ""),
                *(number(check[name][key], 1 if name == "starts" else 2) for key in ("log", "model")),
                _signed(check[name]["error"]),
            ]
            for name, label in _TOTALS.items()
            if name in check
        ]:
            report.table(["Under the fitted rule", "Log", "Model", "Difference"], rows)
        if errors := check.get("charge_error"):
            rows = [[name, *(f"{100 * each[key]:.1f}" for key in ("given", "fitted"))] for name, each in errors.items()]
            report.table(["Points from the gauge", "As given", "Fitted"], rows)


def _add_courses(report: Report, result: SiteCalibration) -> None:
    """The first days that were held out, step by step."""
    site, series = result.given, result.calibration.series
    rows = series[series["held_out"]] if series["held_out"].any() else series
    rows = rows[rows.index < rows.index[0] + pd.Timedelta(days=DAYS_DRAWN)].asfreq(site.dispatch_step or site.step)
    stores = [name for name in site.storage if ("driven", f"{name}.charge") in rows]
    panels = {f"{name}.charge": (f"Charge of {name}, %", 100) for name in stores}
    panels["power"] = (f"Generators, {site.power_unit}", 1)
    lines = {"log": ("Log", INK), "driven": ("Model, given the log's powers", COLOURS[2])}
    lines["rule"] = ("Model, under the fitted rule", COLOURS[1])
    which = "that were held out" if series["held_out"].any() else "of the fit"
    first = rows.index[0].tz_localize("UTC").tz_convert(site.timezone)
    caption = f"The first days {which}, from {day_span(first.date())}."
    caption += " Given the log's powers, the model starts each day from the gauge." * bool(stores)
    with report.figure(caption, 2.3 * len(panels)) as figure:
        grid = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, (column, (title, factor)) in zip(grid, panels.items(), strict=True):
            for group, (label, colour) in lines.items():
                if (group, column) in rows:
                    axes.plot(rows.index, factor * rows[group, column], color=colour, label=label, linewidth=1.0)
            axes.set_title(title)
            time_axis(axes, site.timezone)
            legend(axes)


def _add_days(report: Report, result: SiteCalibration) -> None:
    site, series = result.given, result.calibration.series
    if "rule" not in series:
        return
    dates = series.index.tz_localize("UTC").tz_convert(site.timezone).tz_localize(None).normalize()
    by_day = series.astype(float).groupby(dates).sum(min_count=1).asfreq("D")
    titles = _TOTALS | {"generator_energy": f"Generator energy, {site.energy_unit}", "fuel": "Fuel, litres"}
    names = [name for name in _TOTALS if by_day["log", name].notna().any()]
    with report.figure("Day by day, under the fitted rule. The shaded days were held out.", 1.8 * len(names)) as figure:
        for axes, name in zip(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], names, strict=True):
            held_out = np.nan_to_num(by_day["held_out"].to_numpy()) > 0
            axes.fill_between(
                by_day.index, 0, held_out, step="mid", color="#EEF1F4", transform=axes.get_xaxis_transform()
            )
            for group, label, colour in (("log", "Log", INK), ("rule", "Model", COLOURS[1])):
                axes.plot(by_day.index, by_day[group, name], ".-", color=colour, label=label, linewidth=1.0)
            axes.set_title(titles[name])
            axes.set_ylim(bottom=0)
            time_axis(axes, "UTC")
            legend(axes)


def _comparison_table(result: SiteCalibration) -> pd.DataFrame:
    series = result.calibration.series
    columns = {".".join(filter(None, name)): series[name].astype(float).round(4).to_numpy() for name in series.columns}
    return pd.DataFrame({"time": local_stamps(series.index, result.given.timezone), **columns})


def _signed(share: float | None) -> str:
    return MISSING if share is None else "+" * (share >= 0.0005) + percent(share)


def _shown(value: Any) -> str:
    value = as_written(value)
    if isinstance(value, dict):
        lines = [f"{side}: {slope:.3g} x energy {rest:+.3g}" for side, each in value.items() for slope, rest in each]
        return ", ".join(lines) or MISSING
    if isinstance(value, list):
        return ", ".join(f"{power:.4g}: {litres:.3g}" for power, litres in value) or MISSING
    if isinstance(value, bool):
        return str(value).lower()
    return (
        MISSING
        if value is None
        else value
        if isinstance(value, str)
        else f"{value:,.4g}"
        if abs(value) < 1e4
        else number(value)
    )


def _interval(estimate: Estimate) -> str:
    low, high = estimate.low, estimate.high
    if low is None:
        return MISSING
    if isinstance(low, dict):
        margins = [(b[1] - a[1]) / 2 for side in low for a, b in zip(low[side], high[side], strict=True)]
        return f"± {max(margins):.2g}"
    if isinstance(low, tuple):
        margin = max((b[1] - a[1]) / (b[1] + a[1]) for a, b in zip(low, high, strict=True))
        return f"± {percent(max(margin, 0.001))}"
    return f"{_shown(low)} to {_shown(high)}"
