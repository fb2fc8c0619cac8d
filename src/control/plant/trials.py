"""One decision on the plant, under many courses of the series."""

from typing import NamedTuple

import numpy as np

from control.errors import ControlError
from control.microgrid.grid import Microgrid
from control.plant.arrays import LINE_RESULT, TOTALS, UNIT_RESULT, commands_of, plant_arrays, status_of
from control.plant.kernel import run_courses
from control.signals import Decision, State


class Trials(NamedTuple):
    """The plant's records by (course, step), and its `status` at the end of each course."""

    units: np.ndarray
    lines: np.ndarray
    totals: np.ndarray
    status: np.ndarray


def try_decision(
    grid: Microgrid, state: State, decision: Decision, values: np.ndarray, foresees: bool = True
) -> Trials:
    """Run the plant from one state, under one decision, through each course of the series.

    `values` is (course, step, plant step, series). Unless it `foresees`, the plant meets only the events that are
    announced by the state's time, as it must when it tries a decision for a controller.
    """
    state.check(grid)
    if values.ndim != 4 or values.shape[-1] != len(grid.series) or not np.isfinite(values).all():
        got = values[0, 0].tolist() if values.shape[:2] == (1, 1) else f"an array of the shape {values.shape}"
        raise ControlError(f"the plant needs finite values for {', '.join(grid.series)}, but got {got}")
    courses, steps, finer = values.shape[:3]
    starts = state.times(grid, np.arange(steps * finer).reshape(steps, finer) / finer)
    offers = grid.conditions(values, starts, grid.hours / finer, known_at=None if foresees else state.time).offers()
    plant, hours = plant_arrays(grid), grid.hours
    units, lines, totals, status = trials = Trials(
        np.zeros((courses, steps, len(plant.units)), UNIT_RESULT),
        np.zeros((courses, steps, len(grid.lines)), LINE_RESULT),
        np.zeros((courses, steps), TOTALS),
        status_of(grid, state)[None].repeat(courses, axis=0),
    )
    how = commands_of(grid, decision), bool(decision.saturating), bool(decision.relieves_lines)
    run_courses(plant, status, *how, offers, hours, units, lines, totals)
    return trials
