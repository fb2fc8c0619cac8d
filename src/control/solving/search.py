"""Reach the mixed-integer optimum through easier programs, which most often already give it.

1. Drop the droop constraints, so that each node is dispatched freely, and relax the binaries that are seldom needed.
   The optimum of this relaxation is a lower bound.
2. Guess from its solution which units are at a limit, fix those indicators and the commitment, and solve a linear
   program for the setpoints. If that is within the gap of the bound, it is the answer. Else solve the whole program.
3. Where the solution exploits a relaxed binary, as by charging and discharging at once, make it integer and repeat.
"""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from control.model.formulation import Hint
from control.solving.arrays import IntegerProgram
from control.solving.branching import branch_in_order
from control.solving.highs import Highs, Solution, SolveStatus
from control.solving.subtrees import find_subtrees, solve_by_subtrees

# Finding the setpoints of a solution that is already found may pass the time limit by this many seconds.
GRACE = 1.0
# With several generators, a tree with more free commitments than this is solved by subtrees.
MOST_SEARCHED = 32

Candidates = Callable[[np.ndarray], Iterable[np.ndarray]]
"""From the columns of a free dispatch, guesses at the powers and energies that setpoints could bring about."""


@dataclass(frozen=True)
class SeldomNeeded:
    """Binaries whose relaxation a solution seldom takes advantage of. No row holds two of them."""

    columns: np.ndarray
    """(node, binary)."""
    entries: np.ndarray
    """Where they stand among the matrix's entries."""

    def exploited(self, program: IntegerProgram, values: np.ndarray) -> np.ndarray:
        """The binaries of each node that has one for which neither 0 nor 1 fits the other values."""
        rows, columns, slopes = (part[self.entries] for part in (program.rows, program.columns, program.coefficients))
        at_zero, slack = program.row_values(values)[rows] - slopes * values[columns], 1e-6 * (np.abs(slopes) + 1)
        misfits = np.zeros((2, len(values)), dtype=bool)
        for misfit, row in zip(misfits, (at_zero, at_zero + slopes), strict=True):
            misfit[columns[(row > program.row_upper[rows] + slack) | (row < program.row_lower[rows] - slack)]] = True
        return self.columns[(misfits[0] & misfits[1])[self.columns].any(axis=1)]


@dataclass(frozen=True)
class Indicators:
    """Binaries that may be 1 only where their rows allow it. A binary may have several rows, or none."""

    columns: np.ndarray
    column_of_row: np.ndarray
    rows: np.ndarray

    def raise_where_allowed(self, program: IntegerProgram, values: np.ndarray) -> None:
        values[self.columns] = 1
        upper = program.row_upper[self.rows]
        values[self.column_of_row[program.row_values(values)[self.rows] > upper + 1e-7 * (1 + np.abs(upper))]] = 0


@dataclass(frozen=True)
class SearchStructure:
    """The columns and rows that the search treats apart."""

    commitment: np.ndarray
    """Decision by decision, so the early ones come first."""
    is_worth_ordering: bool
    """Whether decisions branch, so that it pays to take them in the order of time."""
    seldom_needed: SeldomNeeded
    saturation: list[Indicators]
    """In the order in which they depend on each other."""
    indicators: np.ndarray
    """The columns of `saturation`."""
    droop: np.ndarray
    """The rows that hold one of these. Without them, each node is dispatched freely."""
    root: np.ndarray
    """The columns of the first decision's commitment."""
    ties: np.ndarray
    """The columns that tie the root's subtrees together. None, unless it may be solved by subtrees."""


class StagedSearch:
    """One solve, within one time limit."""

    def __init__(
        self,
        highs: Highs,
        structure: SearchStructure,
        candidates: Candidates,
        options: Mapping[str, float],
        seconds: float,
        proves: bool = True,
    ) -> None:
        """Unless it `proves` the gap, a solution by subtrees stands without a search for a better one."""
        self.structure, self.candidates, self.options, self.proves = structure, candidates, options, proves
        self.gaps = options.get("mip_rel_gap", 1e-6), options.get("mip_abs_gap", 1e-6)
        self.highs = highs
        highs.restart(options)
        # HiGHS's own limits on its search are meant for its own search.
        self.takes_order = structure.is_worth_ordering and not any(name.startswith("mip_max") for name in options)
        self.deadline = time.monotonic() + seconds
        self.timed_out = False

    def solve(
        self, program: IntegerProgram, start: Mapping[int, float], commitments: np.ndarray | None = None
    ) -> Solution:
        """`commitments` has a row for each value that the commitment's columns may take, where there are few.

        Trying them in turn takes a linear program each, which is far quicker than starting branch and bound.
        """
        program = program.relaxed(self.structure.seldom_needed.columns)
        columns, branches = self.structure.commitment, [program]
        if commitments is not None:
            allowed = ((program.lower[columns] <= commitments) & (commitments <= program.upper[columns])).all(axis=1)
            branches = [program.fixed(columns, commitment) for commitment in commitments[allowed]] or branches
        relaxations = sorted(((self._dispatch_freely(b, start), b) for b in branches), key=lambda pair: pair[0].bound)
        best, bound = None, np.inf
        for free, branch in relaxations:
            if best is None or not self._is_within_gap(best, free.bound):
                free = self._enforce_binaries(branch, free, start)
                best = _better(best, free)
            bound = min(bound, free.bound)
        assert best is not None
        return replace(best, bound=bound, status=SolveStatus.TIMED_OUT if self.timed_out else best.status)

    def follow(self, program: IntegerProgram, hint: Hint) -> Solution:
        """Solve with the hint's commitment, and search among all only if that misses the hint's bound."""
        columns, on = self.structure.commitment, hint.on.ravel()
        if not ((program.lower[columns] <= on) & (on <= program.upper[columns])).all():
            return self.solve(program, {})
        branch = program.relaxed(self.structure.seldom_needed.columns).fixed(columns, on)
        free, target = self._dispatch_freely(branch, {}), hint.bound + hint.ties
        hinted = self._enforce_binaries(branch, replace(free, bound=max(free.bound, target)), {})
        if self._is_within_gap(hinted, target):
            return replace(hinted, bound=min(hinted.objective, hint.bound - hint.ties))
        result = self.solve(program, {} if hinted.values is None else dict(enumerate(hinted.values)))
        return replace(_better(result, hinted), bound=result.bound, status=result.status)

    def _dispatch_freely(self, program: IntegerProgram, start: Mapping[int, float]) -> Solution:
        """A bound, and the answer itself unless units must be brought to saturate."""
        if self.structure.saturation:
            program = program.without(self.structure.droop).fixed(self.structure.indicators, 0)
        return self._run(program, start)

    def _enforce_binaries(self, program: IntegerProgram, free: Solution, start: Mapping[int, float]) -> Solution:
        """Make the seldom needed binaries integer where a solution takes advantage, as by burning energy."""
        seldom = self.structure.seldom_needed
        result, rounds = self._find_setpoints(program, free, start), 0
        while result.values is not None and seldom.columns.size and not self.timed_out:
            exploited = seldom.exploited(program, result.values)
            if program.is_integer[exploited].all():
                break
            rounds, is_integer = rounds + 1, program.is_integer.copy()
            is_integer[exploited if rounds < 3 else seldom.columns] = True
            program = replace(program, is_integer=is_integer)
            stricter = self._find_setpoints(program, self._dispatch_freely(program, start), start)
            result = result if stricter.values is None and self.timed_out else stricter
        return result

    def _find_setpoints(self, program: IntegerProgram, free: Solution, start: Mapping[int, float]) -> Solution:
        """Let units saturate where a guess has them at a limit.

        Only if that misses the free dispatch's bound by more than the gap is the whole program searched.
        """
        if not self.structure.saturation or free.values is None:
            return free
        columns, best = np.concatenate([self.structure.indicators, self.structure.commitment]), None
        for values in self.candidates(free.values):
            for group in self.structure.saturation:
                group.raise_where_allowed(program, values)
            best = _better(best, self._run(program.fixed(columns, values[columns].round()), {}, GRACE))
            if self._is_within_gap(best, free.bound):
                return replace(best, bound=free.bound)
        result = self._run(program, start if best is None or best.values is None else dict(enumerate(best.values)))
        return replace(_better(result, best) if best else result, bound=max(result.bound, free.bound))

    def _is_within_gap(self, result: Solution, bound: float) -> bool:
        return result.values is not None and self._is_close(result.objective, bound)

    def _is_close(self, objective: float, bound: float) -> bool:
        relative, absolute = self.gaps
        return objective - bound <= max(absolute, relative * abs(objective))

    def _run(self, program: IntegerProgram, start: Mapping[int, float], at_least: float = 0.0) -> Solution:
        columns, found = self.structure.commitment, None
        if by_subtrees := self._by_subtrees(program):
            if self._is_close(by_subtrees.objective, by_subtrees.bound):
                return replace(by_subtrees, status=SolveStatus.OPTIMAL)
            if not self.proves and time.monotonic() < self.deadline:
                return by_subtrees
            assert by_subtrees.values is not None
            found, start = by_subtrees, dict(enumerate(by_subtrees.values))
        elif self.takes_order and (program.lower[columns] < program.upper[columns]).any():
            found = branch_in_order(program, columns, self._is_close, self.deadline)
            if found is not None and found.values is not None:
                if not found.timed_out:
                    return found
                start = dict(enumerate(found.values))
        result = self.highs.solve(program, max(self.deadline - time.monotonic(), at_least), start)
        self.timed_out |= result.timed_out
        if found is None:
            return result
        return replace(_better(result, found), status=result.status, bound=max(result.bound, found.bound))

    def _by_subtrees(self, program: IntegerProgram) -> Solution | None:
        """For a tree with too many commitments to search, if its subtrees are apart."""
        structure = self.structure
        free = (program.lower[structure.commitment] < program.upper[structure.commitment]).sum()
        if not (self.takes_order and len(structure.ties) and free > MOST_SEARCHED):
            return None
        if len(subtrees := find_subtrees(program, structure.ties, structure.commitment)) < 2:
            return None
        return solve_by_subtrees(program, subtrees, structure.root, structure.commitment, self.options, self.deadline)


def _better(first: Solution | None, second: Solution) -> Solution:
    return second if first is None or second.objective < first.objective else first
