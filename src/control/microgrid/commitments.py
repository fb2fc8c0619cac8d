"""Which sets of generators are worth considering."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from control.errors import ControlError
from control.microgrid.grid import Microgrid

MAX_SWITCHABLE = 12


def all_commitments(forced: Sequence[bool | None]) -> np.ndarray:
    """Every commitment (commitment, generator) that agrees with what is forced."""
    if (free := sum(must is None for must in forced)) > MAX_SWITCHABLE:
        raise ControlError(
            f"{free} generators can be switched, and the limit is {MAX_SWITCHABLE}; "
            "mark some as must_run or not available, or describe several as one"
        )
    rows = list(product(*((False, True) if must is None else (must,) for must in forced)))
    return np.array(rows, dtype=bool).reshape(len(rows), len(forced))


def always_forced(grid: Microgrid) -> list[bool | None]:
    return [unit.available if unit.must_run or not unit.available else None for unit in grid.generators.values()]
