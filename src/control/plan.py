"""A solved tree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from scenarios import ScenarioTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Plan:
    """What the optimiser expects at each node of its tree. Every array is indexed by node.

    At the root, only `energy` and `on` mean anything: they are the measured state.

    Parameters
    ----------
    tree
        The scenario tree that was solved.
    on, setpoint
        By generator and by unit: the commitment and the setpoint under which the node is reached.
    power, energy
        By unit, its power in the step to the node; by store, its energy after that step. In the site's units.
    unserved, surplus
        The load that is shed, and the power that no unit can take.
    objective
        The cost that was minimised, with chords, discount and penalties.
    bound
        The solver's proven lower bound on the objective.
    timed_out
        Whether the solver reached its time limit.
    hours
        The length of each stage.
    is_proven
        Whether the objective is proven to lie within the gap of the optimum.
    series
        The names of the tree's series.
    """

    tree: ScenarioTree
    on: Mapping[str, np.ndarray]
    setpoint: Mapping[str, np.ndarray]
    power: Mapping[str, np.ndarray]
    energy: Mapping[str, np.ndarray]
    unserved: np.ndarray
    surplus: np.ndarray
    objective: float
    bound: float
    timed_out: bool
    hours: np.ndarray | None = None
    is_proven: bool = True
    series: tuple[str, ...] = ()

    @property
    def unproven_gap(self) -> float:
        """The share of the objective by which the optimum may lie lower; zero if the gap is proven."""
        return 0.0 if self.is_proven else min((self.objective - self.bound) / (abs(self.objective) or 1.0), 1.0)

    def __repr__(self) -> str:
        running = ", ".join(name for name, on in self.on.items() if on[1]) or "no generator"
        return f"<Plan on {self.tree}: run {running}; objective {self.objective:.6g}{', timed out' * self.timed_out}>"

    def plot(self, *, ax: "Axes | Sequence[Axes] | None" = None, power_unit: str = "") -> "Figure":
        """Draw each unit's power and each store's energy along the tree. Likelier branches are thicker.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on: one for all, with energy on a second scale, or one for each unit and then each
            store. By default a new figure is made.
        power_unit
            For the axes' labels, such as "kW".
        """
        from control.plots import plot_plan

        return plot_plan(self.tree, self.power, self.energy, self.hours, ax, power_unit)

    def to_dataset(self) -> xr.Dataset:
        """The tree and the plan by `node`, with the names of the series and of the units as coordinates."""
        dataset = self.tree.to_dataset().assign(unserved=("node", self.unserved), surplus=("node", self.surplus))
        if self.series:
            dataset = dataset.assign_coords(series=list(self.series))
        for name, dimension in (("on", "generator"), ("setpoint", "unit"), ("power", "unit"), ("energy", "storage")):
            by_unit = getattr(self, name)
            values = np.reshape(list(by_unit.values()), (-1, len(self.tree))).T
            dataset[name] = xr.DataArray(values, {dimension: list(by_unit)}, ("node", dimension))
        return dataset
