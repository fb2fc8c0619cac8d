"""A replay under a rule, all in compiled code."""

import time
from collections.abc import Iterator

import numpy as np

from control.controllers.rules import Rule
from control.controllers.rules.kernel import RuleCases, replay_rule
from control.loop.measurements import Measurements
from control.loop.results import ReplayRecord
from control.plant.arrays import plant_arrays, status_of
from control.signals import State


def cases_of(rule: Rule, period: Measurements, next_steps: Iterator[np.ndarray]) -> RuleCases:
    """What a rule looks at does not depend on what it does, so that is prepared for the whole period at once.

    `next_steps` gives each step's paths (path, series). A rule that reacts takes none once it has a reading.
    """
    grid = rule.grid
    known, parts = period.known, []
    blind = int((known == 0).sum()) if grid.can_react else period.rows
    if blind:
        paths = [next(next_steps) for _ in range(-(-blind // grid.dispatches))]
        by_row = [paths[row // grid.dispatches] for row in range(blind)]
        parts.append(rule.series_from_fans(by_row, period.readings, known[:blind]))
    if period.readings is not None and blind < period.rows:
        parts.append(rule.series_from_readings(period.readings, known[blind:]))
    return rule.cases(parts[0] if len(parts) == 1 else np.concatenate(parts), period.times)


def run_rule(rule: Rule, period: Measurements, cases: RuleCases, state: State) -> ReplayRecord:
    """Let the plant follow a rule through a period, from a state."""
    began, grid = time.perf_counter(), rule.grid
    record = ReplayRecord(grid, period.rows)
    filled = record.units, record.lines, record.totals
    plant, search = plant_arrays(grid), rule.search_in(cases)
    replay_rule(plant, status_of(grid, state), rule.keys, search, rule.usual_commands, period.sparse_offers, *filled)
    record.decided["seconds"] = (time.perf_counter() - began) / period.rows
    record.decided["decided"] = True
    return record
