"""A solved tree."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from scenarios import ScenarioTree

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Plan:
    """What the optimiser expects at each node of its tree. Every array is indexed by node.

    `on` and `setpoint` are those under which the node is reached. At the root, only `energy` and `on` mean anything:
    they are the measured state.
    """

    tree: ScenarioTree
    on: Mapping[str, np.ndarray]
    setpoint: Mapping[str, np.ndarray]
    power: Mapping[str, np.ndarray]
    energy: Mapping[str, np.ndarray]
    unserved: np.ndarray
    surplus: np.ndarray
    objective: float
    """With chords, discount and penalties."""
    bound: float
    """The solver's proven lower bound on the objective."""
    timed_out: bool
    hours: np.ndarray | None = None
    """The length of each stage."""

    def __repr__(self) -> str:
        running = ", ".join(name for name, on in self.on.items() if on[1]) or "no generator"
        return f"<Plan on {self.tree}: run {running}; objective {self.objective:.6g}{', timed out' * self.timed_out}>"

    def plot(self) -> "Figure":
        """Draw each unit's power and each store's energy along the tree."""
        from control.plots import plot_plan

        return plot_plan(self.tree, self.power, self.energy)

    def to_dataset(self) -> xr.Dataset:
        dataset = self.tree.to_dataset().assign(unserved=("node", self.unserved), surplus=("node", self.surplus))
        for name, dimension in (("on", "generator"), ("setpoint", "unit"), ("power", "unit"), ("energy", "storage")):
            by_unit = getattr(self, name)
            values = np.reshape(list(by_unit.values()), (-1, len(self.tree))).T
            dataset[name] = xr.DataArray(values, {dimension: list(by_unit)}, ("node", dimension))
        return dataset
