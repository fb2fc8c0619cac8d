"""A series that is a sum: of several columns, less others, or of the rows of several meters.

Each term is read as a series of its own, with its own interval, gaps and meter's restarts. Only then are they added.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from forecast.errors import HistoryError
from forecast.history.meters import Spans
from forecast.history.notes import Notes, count
from forecast.history.readings import FileReadings
from forecast.history.sources import HistorySource
from forecast.history.times.clock import show


def split_terms(readings: FileReadings, source: HistorySource) -> Iterator[tuple[float, FileReadings]]:
    """The sign and the readings of each term: one column of one meter."""
    meters = np.split(np.arange(len(readings.instants)), np.flatnonzero(np.diff(readings.issued)) + 1)
    for members in meters:
        rows = slice(members[0], members[-1] + 1)
        for number, (sign, _) in enumerate(source.terms):
            own = slice(number, number + 1)
            if len(meters) > 1 and np.count_nonzero(~np.isnan(readings.values[rows, number])) < 2:
                raise HistoryError(
                    f"{readings.label}: one of the meters has fewer than two readings, from "
                    f"{show(readings.instants[members[0]])} UTC. Pick the meters to add with `where`."
                )
            yield (
                sign,
                replace(
                    readings,
                    instants=readings.instants[rows],
                    issued=readings.issued[rows],
                    values=readings.values[rows, own],
                    names=readings.names[own],
                    units=readings.units[own],
                ),
            )


def add_spans(terms: Sequence[tuple[float, Spans]], source: HistorySource, notes: Notes) -> Spans:
    """The signed sum, over the intervals between all the terms' edges. It is NaN where a term has no reading.

    Among rows of several meters, one that has not yet reported counts as zero, since it may have been added later.
    """
    if len(terms) == 1:
        return terms[0][1]
    edges = np.unique(np.concatenate([edge for _, spans in terms for edge in (spans.start, spans.end)]))
    start, end = edges[:-1], edges[1:]
    total, filled, heard = np.zeros(len(start)), np.zeros(len(start), dtype=bool), np.zeros(len(start), dtype=bool)
    in_rows = source.duplicates == "sum"
    absent = source.empty_means if in_rows and source.empty_means is not None else np.nan
    for sign, spans in terms:
        row = np.searchsorted(spans.start, start, side="right") - 1
        covered = (row >= 0) & (spans.end[row] >= end)
        values = np.where(covered, spans.values[row], absent)
        heard |= covered & ~np.isnan(values)
        if in_rows and row[0] < 0:
            values[row < 0] = 0.0
            notes.add(f"One of the meters begins at {show(spans.start[0])} UTC, and counts as zero before.")
        total += sign * values
        filled |= covered & spans.filled[row]
    notes.add(f"The series is the sum of {count(len(terms), 'term')}.")
    if (partial := heard & np.isnan(total)).any():
        share = (end - start)[partial].sum() / (end - start)[heard].sum()
        (notes.warn if share > 0.05 else notes.add)(
            f"For {share:.1%} of the time, first at {show(start[partial][0])} UTC, only some terms have a reading, "
            "so the sum has none. If a silent meter gave nothing, set `empty_means = 0`."
        )
    return Spans(start[heard], end[heard], total[heard], filled[heard])
