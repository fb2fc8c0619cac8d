"""Branch and bound that takes a tree's decisions in the order of time.

Once the early decisions of a branching tree are made, little is left open. HiGHS does not know that, and takes no
priorities. So it presolves the program and solves the linear programs, and the branching is done here.
"""

import heapq
import time
from collections.abc import Callable

import highspy
import numpy as np

from control.solving.arrays import IntegerProgram
from control.solving.highs import Highs, Solution, SolveStatus

MOST_NODES = 400
WHOLE = 1e-6
# A relaxation runs a generator by the share of its rating that it needs, so a small share already means "on".
ROUND_UP_FROM = 0.3


def branch_in_order(
    program: IntegerProgram, order: np.ndarray, is_close: Callable[[float, float], bool], deadline: float
) -> Solution | None:
    """The best solution found, which has the status `TIMED_OUT` if the search was cut short; None if there is none.

    The columns in `order` are branched on first. `is_close(objective, bound)` says that the gap is met.
    """
    whole, ranks = Highs({}), {f"c{column}": rank for rank, column in enumerate(order.tolist())}
    reduced = whole.presolved(program, {column: f"c{column}" for column in order.tolist()})
    if reduced is None:
        return None
    names, kinds = reduced.col_names_, reduced.integrality_
    integers = [column for column, kind in enumerate(kinds) if kind == highspy.HighsVarType.kInteger]
    columns = np.array(sorted(integers, key=lambda column: ranks.get(names[column], len(ranks))), dtype=np.int32)
    reduced.integrality_, linear = [], Highs({}).bare
    linear.setOptionValue("presolve", "off")
    linear.passModel(reduced)

    best, solution, closed, nodes = np.inf, None, np.inf, 0
    open_nodes = [(-np.inf, 0, np.array(reduced.col_lower_)[columns], np.array(reduced.col_upper_)[columns])]
    while open_nodes and nodes < MOST_NODES and time.monotonic() < deadline:
        bound, _, lower, upper = heapq.heappop(open_nodes)
        while solution is None or not is_close(best, bound):
            linear.changeColsBounds(len(columns), columns, lower, upper)
            linear.run()
            nodes, status = nodes + 1, linear.getModelStatus()
            if status == highspy.HighsModelStatus.kInfeasible:
                bound = np.inf
                break
            if status != highspy.HighsModelStatus.kOptimal:
                return None
            bound, values = linear.getObjectiveValue(), np.array(linear.getSolution().col_value)
            fractions = values[columns] % 1
            undecided = np.flatnonzero((fractions > WHOLE) & (fractions < 1 - WHOLE))
            if not len(undecided):
                best, solution = (bound, values) if bound < best else (best, solution)
                break
            first, raised, lowered = undecided[0], lower.copy(), upper.copy()
            raised[first], lowered[first] = np.ceil(values[columns[first]]), np.floor(values[columns[first]])
            up, down = (raised, upper), (lower, lowered)
            (lower, upper), later = (up, down) if fractions[first] > ROUND_UP_FROM else (down, up)
            heapq.heappush(open_nodes, (bound, nodes, *later))
        closed = min(closed, bound)

    if solution is None or not program.admits(values := whole.postsolved(solution)):
        return None
    bound = min([closed, *(node[0] for node in open_nodes)])
    if is_close(best, bound):
        return Solution(SolveStatus.OPTIMAL, "optimal", values, best, bound)
    return Solution(SolveStatus.TIMED_OUT, "cut short", values, best, bound)
