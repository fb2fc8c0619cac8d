"""The section on the hours after a replay."""

from collections.abc import Mapping

import numpy as np

from pipelines.formats import percent
from pipelines.operation.next_step import NextStep
from pipelines.reports.charts import Trace, chart, extent, stacked, time_ticks
from pipelines.reports.colours import unit_layers
from pipelines.reports.daily.names import spoken
from pipelines.reports.orders import level_sentence, next_sentence, unit_orders, why_sentence
from pipelines.reports.page import Key, Report

TIMES_LISTED = 4


def add_plan(report: Report, plan: NextStep, running: Mapping[str, bool]) -> None:
    site = plan.site
    report.section("The next hours")
    report.text(f"What {spoken(plan.controller)} would order at {plan.time:%Y-%m-%d %H:%M}, where the replay ends.")
    report.notes((reason.message for reason in plan.reasons), warning=True)
    report.text(f"{why_sentence(plan.issued, site)} {next_sentence(plan.issued)}".strip())
    orders = unit_orders(plan.issued, running, site.power_unit)
    rows = [[order.name, order.action, order.detail] for order in orders]
    report.table(["Unit", "Order", "Power"], rows, text_columns=3)
    report.notes(level_sentence(level, site) for level in plan.issued.levels)
    _add_schedule(report, plan)
    if site.generator:
        chances = plan.schedule["on"][:: -(-plan.schedule.sizes["time"] // TIMES_LISTED)]
        times = chances.indexes["time"].tz_localize("UTC").tz_convert(site.timezone)
        report.subsection("Chance that a generator runs")
        report.table(
            ["Generator", *times.strftime("%H:%M")],
            [[name, *(percent(p, 0) for p in chances.sel(generator=name).values)] for name in site.generator],
        )


def _add_schedule(report: Report, plan: NextStep) -> None:
    site, schedule, layers = plan.site, plan.schedule, unit_layers(plan.site)
    if not layers:
        return
    starts = schedule.indexes["time"]
    times = time_ticks(starts[0], starts[-1] + site.step, site.timezone)
    mean = schedule["power"].sel(band="mean")
    power = np.column_stack([mean.sel(unit=layer.units).sum("unit") for layer in layers])
    colours = [layer.colour for layer in layers]
    traces = [*stacked(power.clip(min=0), colours), *stacked(power.clip(max=0), colours)]
    charts = [chart(f"Expected power, {site.power_unit}", traces, times, extent(traces))]
    levels = [
        Trace(
            100 * schedule["energy"].sel(storage=layer.units, band="mean").sum("storage").values / full,
            layer.colour,
            "steps",
        )
        for layer in layers
        if (full := sum(site.storage[name].full_energy for name in layer.units if name in site.storage))
    ]
    if levels:
        charts.append(chart("Expected state of charge, %", levels, times, (0, 100), is_low=True))
    key = [Key(layer.label, layer.colour) for layer in layers]
    report.charts(charts, key, "Means over what may happen, so a generator that may run shows a part of its power.")
