"""What the model asks of a kind of unit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pyomo.environ as pyo

from control.microgrid.conditions import Conditions
from control.microgrid.grid import Microgrid
from control.microgrid.unit import Unit, Values
from control.model.formulation import Formulation
from control.model.layout import TreeLayout
from control.model.parameters import Parameters
from control.model.risk import Expression
from control.signals import State

if TYPE_CHECKING:
    from control.model.sharing import Sharing

Kind = TypeVar("Kind", bound=Unit)

UPPER, LOWER = 1, -1


class SaturationLimit(NamedTuple):
    """A limit at which a unit can give no more (`UPPER`) or no less (`LOWER`).

    The unit is at it when none of the margins is positive. Each margin comes with its largest value, as a big-M.
    """

    side: int
    margins: list[tuple[Expression, Expression]]


@dataclass(frozen=True)
class SolveInputs:
    """What one solve is given. Conditions are by node, without the root."""

    parameters: Parameters
    state: State
    conditions: Conditions


class UnitModel(Generic[Kind]):
    """A unit's block of the model. It has `power[node]`, which is positive when fed in.

    A unit that is switched also has `on[decision]`, and a store `energy[node]`.
    """

    is_switched = False
    stores_energy = False
    stock = 0.0
    """A store's usable energy at the root. `fill` sets it."""
    may_favour_curtailment = False
    """Whether it can pay to curtail renewable power that this unit could still take."""
    tolerates_stock_cuts = True
    """False for a store that can give more than it holds."""
    tolerates_priority_cuts = True
    """False if, under constant setpoints, a generator above its minimum may feed this unit."""

    def __init__(self, block: pyo.Block, name: str, unit: Kind, grid: Microgrid, layout: TreeLayout, form: Formulation):
        self.block, self.name, self.unit, self.grid, self.layout, self.form = block, name, unit, grid, layout, form
        self.seldom_needed: list[pyo.Var] = []
        """Binaries, indexed by node first, that the search keeps relaxed until a solution takes advantage of that."""
        self._varying: dict[str, pyo.Param] = {}
        self.build()

    def build(self) -> None:
        """Add its variables, parameters and constraints to `block`."""
        raise NotImplementedError

    def key(self, key: str, changes_with: Sequence[str] = ()) -> Mapping[int, Expression]:
        """One of the unit's keys by node: a number, or a parameter if it or those others change over time."""
        if not self.grid.varies(self.name, key, *changes_with):
            usual: Expression = getattr(self.unit, key, None) or self.unit.usual(key)
            return dict.fromkeys(self.layout.nodes, 1.0 * usual)
        if key not in self._varying:
            self._varying[key] = pyo.Param(self.layout.nodes, mutable=True, initialize=0, doc=f"Its `{key}`")
            self.block.add_component(f"key_{key}", self._varying[key])
        return self._varying[key]

    def fill_keys(self, inputs: SolveInputs) -> None:
        """Enter the parameters that `key` has made."""
        for key, parameter in self._varying.items():
            inputs.parameters[parameter] = self.key_value(key, inputs)

    def key_value(self, key: str, inputs: SolveInputs) -> Values:
        """What `fill_keys` enters for a key."""
        return inputs.conditions.value(self.name, key)

    def fill(self, inputs: SolveInputs) -> Values:
        """Enter the parameters. Returns, by node, what it can take off the net load: none for a store or generator."""
        raise NotImplementedError

    def cost(self, node: int) -> Expression:
        """Money, for the step to the node."""
        return 0

    def event_penalty(self, node: int) -> Expression:
        """What is charged for running in quiet hours, or for missing a target."""
        return 0

    def quiet_price(self, node: int) -> Expression:
        """What an hour of running is charged in quiet hours, for each unit of its rating."""
        return 0

    def unserved(self, node: int) -> Expression:
        """Demand of its own that it fails to meet, as a power."""
        return 0

    def preference(self, node: int) -> Expression:
        """An energy that is better kept small, among plans of equal cost."""
        return 0

    def headroom(self, node: int) -> Expression:
        """The reserve that it provides."""
        return 0

    def reserve_needed(self, node: int) -> Expression:
        """The reserve that must be kept because of it."""
        return 0

    def capacity_at_risk(self, node: int) -> Expression | None:
        """What is lost if it trips; None if that is not guarded against."""
        return None

    def waits(self, node: int) -> list[float]:
        """The share of a step that its start takes, if that ends within a step."""
        return []

    def most_at_first(self, node: int, share: float) -> Expression:
        """The most that it can give, as a mean over this first share of a step."""
        raise NotImplementedError

    @property
    def power_range(self) -> tuple[float, float]:
        """Of a unit with droop, whatever its state."""
        raise NotImplementedError

    @property
    def least_forced(self) -> float:
        """The power below which it cannot go while it runs."""
        return 0.0

    def holds_frequency(self, decision: int) -> Expression:
        """1 while it follows linear droop, else 0."""
        return 0

    def limits(self, node: int) -> list[SaturationLimit]:
        """The limits at which it saturates."""
        raise NotImplementedError

    def follow_linear_droop(self, sharing: Sharing) -> None:
        """Add `setpoint[decision]`, and tie the power to it at the nodes that share a decision."""
        raise NotImplementedError

    def follow_saturating_droop(self, sharing: Sharing) -> None:
        """The same, where units hold at their limits."""
        raise NotImplementedError

    @classmethod
    def build_together(cls, block: pyo.Block, units: Sequence[Self], may_reorder: bool) -> None:
        """Add what ties the units of this kind to each other, and a power `missed[node]` if it may be missed.

        `may_reorder` says that nothing else in the model tells like units apart.
        """

    @classmethod
    def fill_together(cls, block: pyo.Block, units: Sequence[Self], inputs: SolveInputs) -> None:
        """Enter the parameters of `build_together`."""

    def by_node(self, values: Values) -> np.ndarray:
        return np.broadcast_to(values, len(self.layout.nodes))
