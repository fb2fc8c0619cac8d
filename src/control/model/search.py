"""Reach the mixed-integer optimum through easier programs, which most often already give it."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from control.model.solver import Arrays, Result, Status, run_highs

Candidates = Callable[[np.ndarray], Iterable[np.ndarray]]
"""From the columns of a free dispatch, guesses at the powers and energies that setpoints could bring about."""


@dataclass(frozen=True)
class LossSegments:
    """Where one storage unit's loss segments are among the columns. Arrays have a row for each node."""

    widths: np.ndarray
    fill: np.ndarray
    binaries: np.ndarray

    def burning(self, values: np.ndarray) -> np.ndarray:
        """The nodes at which a segment is in use before the one below it is full."""
        fill = values[self.fill]
        return (np.minimum(self.widths[:-1] - fill[:, :-1], fill[:, 1:]) > 1e-6 * self.widths.sum()).any(axis=1)


@dataclass(frozen=True)
class Indicators:
    """Binaries that may be 1 only where their rows allow it. A binary may appear with several rows."""

    columns: np.ndarray
    rows: np.ndarray

    def raise_where_allowed(self, program: Arrays, values: np.ndarray) -> None:
        starts = np.append(program.starts, len(program.columns))
        matrix = csr_array((program.coefficients, program.columns, starts), shape=(len(program.starts), len(values)))
        values[self.columns] = 1
        upper = program.row_upper[self.rows]
        values[self.columns[(matrix @ values)[self.rows] > upper + 1e-7 * (1 + np.abs(upper))]] = 0


@dataclass(frozen=True)
class Structure:
    """The columns that the search treats apart."""

    commitment: np.ndarray
    losses: list[LossSegments]
    saturation: list[Indicators]
    """In the order in which they depend on each other."""


class Search:
    """One solve, within one time limit."""

    def __init__(
        self, structure: Structure, candidates: Candidates, options: Mapping[str, float], seconds: float
    ) -> None:
        self.structure, self.candidates, self.options = structure, candidates, options
        self.deadline = time.monotonic() + seconds

    def solve(self, program: Arrays, start: Mapping[int, float]) -> Result:
        """Make the binaries of the losses integer only where a solution is found to burn energy. Few ever do."""
        losses = self.structure.losses
        for segments in losses:
            program.is_integer[segments.binaries] = False
        result, rounds = self._round_saturation(program, start), 0
        while result.status is Status.OPTIMAL and result.values is not None:
            burning = [segments.binaries[segments.burning(result.values)] for segments in losses]
            if all(program.is_integer[columns].all() for columns in burning):
                break
            rounds += 1
            for segments, columns in zip(losses, burning, strict=True):
                program.is_integer[columns if rounds < 3 else segments.binaries] = True
            stricter = self._round_saturation(program, start)
            if stricter.values is None and stricter.status is Status.TIMED_OUT:
                return replace(result, status=Status.TIMED_OUT)
            result = stricter
        return result

    def _round_saturation(self, program: Arrays, start: Mapping[int, float]) -> Result:
        """Dispatch freely for a bound. Then let units saturate where a guess has them at a limit, and find setpoints.

        Only if that misses the bound by more than the gap is the whole program searched.
        """
        if not self.structure.saturation:
            return self._run(program, start)
        indicators = np.concatenate([group.columns for group in self.structure.saturation])
        free = self._run(_relaxed(program, indicators), start)
        if free.values is None:
            return free

        relative, absolute = (self.options.get(name, 1e-6) for name in ("mip_rel_gap", "mip_abs_gap"))
        best = None
        for values in self.candidates(free.values):
            for group in self.structure.saturation:
                group.raise_where_allowed(program, values)
            rounded = self._run(_fixed(program, np.concatenate([indicators, self.structure.commitment]), values), {})
            if rounded.values is not None and (best is None or rounded.objective < best.objective):
                best = replace(rounded, bound=free.bound)
                if best.objective - free.bound <= max(absolute, relative * abs(best.objective)):
                    return best
        result = self._run(program, start if best is None or best.values is None else dict(enumerate(best.values)))
        return replace(best, status=result.status) if result.values is None and best else result

    def _run(self, program: Arrays, start: Mapping[int, float]) -> Result:
        return run_highs(program, {**self.options, "time_limit": max(self.deadline - time.monotonic(), 0.0)}, start)


def _relaxed(program: Arrays, columns: np.ndarray) -> Arrays:
    is_integer = program.is_integer.copy()
    is_integer[columns] = False
    return replace(program, is_integer=is_integer)


def _fixed(program: Arrays, columns: np.ndarray, values: np.ndarray) -> Arrays:
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[columns] = upper[columns] = values[columns].round()
    return replace(_relaxed(program, columns), lower=lower, upper=upper)
