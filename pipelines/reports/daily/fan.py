"""The charts of a forecast beside what was then measured."""

import numpy as np

from pipelines.formats import counted
from pipelines.reports.charts import Trace, chart, extent, time_ticks
from pipelines.reports.colours import INK
from pipelines.reports.daily.names import spoken
from pipelines.reports.page import Key, Report
from pipelines.site import Site
from pipelines.studies.replay.handover import SampleFan

BAND_COLOURS = {0.9: "#D5E7F2", 0.5: "#9CC6E0"}


def add_fan(report: Report, site: Site, sample: SampleFan, origin: str) -> None:
    times, charts = time_ticks(sample.times[0], sample.times[-1] + site.step, site.timezone), []
    for column, name in enumerate(site.series):
        traces = []
        for share, colour in BAND_COLOURS.items():
            low, high = np.quantile(sample.paths[:, :, column], [(1 - share) / 2, (1 + share) / 2], axis=0)
            traces.append(Trace(high, colour, floor=low))
        traces.append(Trace(sample.measured[:, column], INK, "steps"))
        charts.append(chart(f"{name}, {site.unit_of(name)}", traces, times, extent(traces)))
    key = [Key(f"{100 * share:.0f} % of the courses", colour) for share, colour in BAND_COLOURS.items()]
    caption = f"The range of {counted(len(sample.paths), 'possible course')} drawn at {origin}"
    report.charts(charts, [*key, Key("measured", INK, is_line=True)], f"{caption}, and what was then measured.")
    if sample.tree and sample.tree.horizon > 1:  # One of a single stage has no shape to show.
        from pipelines.reports.daily.tree import draw_tree

        caption = f"The tree of {len(sample.tree)} nodes to which {spoken(sample.controller)} reduced those courses."
        with report.figure(caption, 0.4 + 1.6 * len(site.series)) as figure:
            draw_tree(figure, site, sample, sample.tree)
