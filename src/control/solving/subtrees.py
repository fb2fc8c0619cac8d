"""Solve a large tree with several generators one subtree at a time.

Branch and bound is slow on such a tree because it multiplies the choices of subtrees that have nothing to do with each
other. They are tied only by the root's commitment u and by the stored energy e after the first step:

    min over u, e of  first step(u, e) + sum over the root's children k of subtree[k](u, e[k]).

So each u is tried in the order of its linear relaxation, until that shows that no further one can win:

1. The relaxation gives e.
2. With u and e fixed, each subtree is a small mixed-integer program, which gives its commitments.
3. With all commitments fixed, the whole program gives the best powers, and with them a new e.

The result is a solution of the whole program. It is not proven optimal, since step 2 sees a single e. Its bound is the
least of the relaxations.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from control.solving.arrays import IntegerProgram
from control.solving.highs import Highs, Solution, SolveStatus

MOST_ROOTS = 16
"""Up to so many commitments of the root are all tried. Of more, those near the relaxation's are."""
MOST_SOLVED = 4
"""How many of them may go through steps 2 and 3."""
MOST_NODES = 300
"""Of branch and bound, for one subtree."""

Part = tuple[np.ndarray, np.ndarray]
"""Which columns, and which rows, belong to a subtree."""


def find_subtrees(program: IntegerProgram, ties: np.ndarray, commitment: np.ndarray) -> list[Part]:
    """The parts with commitments into which a program falls once the columns `ties` are fixed.

    A measure of risk, or a user's constraint across the scenarios, leaves a single part.
    """
    count, is_tie = len(program.cost), np.isin(program.columns, ties)
    edges = program.columns[~is_tie], count + program.rows[~is_tie]
    graph = coo_array((np.ones(len(edges[0])), edges), shape=(count + len(program.row_lower),) * 2)
    labels = connected_components(graph, directed=False)[1]
    return [(labels[:count] == own, labels[count:] == own) for own in np.unique(labels[np.setdiff1d(commitment, ties)])]


def solve_by_subtrees(
    program: IntegerProgram,
    subtrees: list[Part],
    root: np.ndarray,
    commitment: np.ndarray,
    options: Mapping[str, float],
    deadline: float,
) -> Solution | None:
    """The best solution found, with the status `UNPROVEN`; None if none was found before the deadline.

    `root` and `commitment` are the columns of the root's commitment, and of all commitments.
    """
    relaxing, highs = Highs({}), Highs({**options, "mip_max_nodes": MOST_NODES})

    def solved(solver: Highs, part: IntegerProgram) -> Solution:
        return solver.solve(part, max(deadline - time.monotonic(), 0.0))

    linear = program.relaxed(np.flatnonzero(program.is_integer))
    whole = solved(relaxing, linear)
    if whole.values is None:
        return None
    is_free = program.lower[root] < program.upper[root]
    roots = _roots(whole.values[root], is_free)
    relaxations = sorted((solved(relaxing, linear.fixed(root, on)) for on in roots), key=lambda each: each.objective)
    bound = min(each.bound for each in relaxations) if 2 ** is_free.sum() <= MOST_ROOTS else whole.bound

    best = None
    for relaxation in relaxations[:MOST_SOLVED]:
        if relaxation.values is None or (best and relaxation.objective >= best.objective):
            break
        values = relaxation.values.copy()
        for columns, rows in subtrees:
            if (own := solved(highs, _restricted(program, columns, rows, values)).values) is not None:
                values[columns] = own
        found = solved(highs, program.fixed(commitment, values[commitment].round()))
        if found.values is not None and (best is None or found.objective < best.objective):
            best = found
    return best and replace(best, status=SolveStatus.UNPROVEN, message="unproven", bound=max(bound, whole.bound))


def _roots(relaxed: np.ndarray, is_free: np.ndarray) -> Iterator[np.ndarray]:
    """The root's commitments to try: all, or those within two switches of the relaxation rounded up."""
    nearest, free = relaxed > 1e-6, np.flatnonzero(is_free).tolist()
    for count in range(len(free) + 1 if 2 ** len(free) <= MOST_ROOTS else 3):
        for switched in combinations(free, count):
            yield nearest ^ np.isin(np.arange(len(nearest)), switched)


def _restricted(program: IntegerProgram, columns: np.ndarray, rows: np.ndarray, values: np.ndarray) -> IntegerProgram:
    """The program of these columns and rows, with every other column at its value."""
    inside = rows[program.rows] & columns[program.columns]
    outside = program.row_values(np.where(columns, 0.0, values))[rows]
    return IntegerProgram(
        offset=0.0,
        cost=program.cost[columns],
        lower=program.lower[columns],
        upper=program.upper[columns],
        row_lower=program.row_lower[rows] - outside,
        row_upper=program.row_upper[rows] - outside,
        coefficients=program.coefficients[inside],
        rows=(np.cumsum(rows) - 1)[program.rows[inside]],
        columns=(np.cumsum(columns) - 1)[program.columns[inside]].astype(np.int32),
        is_integer=program.is_integer[columns],
    )
