"""The Pyomo model for one shape of tree: built once, then filled at every step."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyomo.environ as pyo

from control.errors import ControlError
from control.microgrid.generator import Generator
from control.microgrid.grid import Microgrid
from control.microgrid.link import Link
from control.microgrid.load import Load
from control.microgrid.renewable import Renewable
from control.microgrid.sink import Sink
from control.microgrid.storage import Storage
from control.microgrid.unit import Unit
from control.model.cuts import add_priority_cuts, add_stock_cuts, set_net_load
from control.model.formulation import Formulation, TerminalCost
from control.model.generator import GeneratorModel
from control.model.layout import TreeLayout
from control.model.link import LinkModel
from control.model.load import LoadModel
from control.model.network import add_line_limits, add_power_balance, add_reserve, add_wait_for_starts, set_reserve
from control.model.objective import add_node_costs, add_objective
from control.model.parameters import Parameters
from control.model.renewable import RenewableModel
from control.model.sharing import Sharing
from control.model.sink import SinkModel
from control.model.storage import StorageModel
from control.model.to_go import add_terminal_cost, set_terminal_cost
from control.model.unit import SolveInputs, UnitModel
from control.signals import State
from scenarios import ScenarioTree

UNIT_MODELS: dict[type[Unit], type[UnitModel]] = {
    Generator: GeneratorModel,
    Storage: StorageModel,
    Renewable: RenewableModel,
    Sink: SinkModel,
    Link: LinkModel,
    Load: LoadModel,
}


def model_class(unit: Unit) -> type[UnitModel]:
    """The block of the unit's kind, or of the kind that it is derived from."""
    for kind in type(unit).__mro__:
        if kind in UNIT_MODELS:
            return UNIT_MODELS[kind]
    raise ControlError(f"{type(unit).__name__} has no block of the model; add one to UNIT_MODELS in model/problem.py")


class Problem:
    """The model of a microgrid on trees of one shape. `fill` enters a state and a tree's values."""

    def __init__(
        self,
        grid: Microgrid,
        form: Formulation,
        tree: ScenarioTree,
        terminal: TerminalCost | None,
        hours: Sequence[float] = (),
    ) -> None:
        self.grid, self.form = grid, form
        self.layout = layout = TreeLayout(tree, form, hours or [grid.hours] * tree.horizon)
        self.model = model = pyo.ConcreteModel("microgrid")
        _describe_tree(model, layout)
        model.unit = pyo.Block(list(grid.members))
        members = [model_class(u)(model.unit[name], name, u, grid, layout, form) for name, u in grid.members.items()]
        self.units, self._loads = members[: len(grid.units)], members[len(grid.units) :]
        self._kinds: dict[type[UnitModel], list[UnitModel]] = defaultdict(list)
        for unit in members:
            self._kinds[type(unit)].append(unit)
        model.kind = pyo.Block([kind.__name__ for kind in self._kinds])
        for kind, units in self._kinds.items():
            kind.build_together(model.kind[kind.__name__], units, not (terminal or form.extensions))

        add_power_balance(model, members, layout)
        self.sharing = Sharing(model, self.units, grid, layout, form)
        waiting = add_wait_for_starts(model, members, layout)
        unserved = {n: model.unserved[n] + waiting[n] + sum(u.unserved(n) for u in members) for n in layout.nodes}
        missed = [add_line_limits(model, grid, layout), add_reserve(model, members, grid, layout)]
        missed += [block.missed for block in model.kind.values() if hasattr(block, "missed")]
        add_node_costs(model, members, grid, layout, unserved, {n: sum(part[n] for part in missed) for n in unserved})
        self.unserved = unserved
        model.cuts, model.terminal = pyo.Block(), pyo.Block()
        add_stock_cuts(model.cuts, model, [] if terminal and terminal.is_fixed else self.units, layout, form)
        add_priority_cuts(model.cuts, self.units, layout, form)
        to_go = add_terminal_cost(model.terminal, model, grid, layout, terminal) if terminal else {}
        for extension in form.extensions:
            with _nothing_replaced(model):
                extension.build(model)
        if next(model.component_objects(pyo.Objective), None) is not None:
            raise ControlError("the model makes its own objective; add your costs to model.cost[node]")
        with _nothing_replaced(model):
            add_objective(model, members, grid, layout, form, to_go)
        self.parameters = Parameters(model)

    def fill(self, state: State, tree: ScenarioTree, terminal: TerminalCost | None, offsets: np.ndarray | None) -> None:
        """Enter the measured state and the tree's values."""
        grid, model, parameters = self.grid, self.model, self.parameters
        times = state.times(grid, self.layout.starts[tree.stage[1:] - 1] / grid.hours)
        hours = np.array(self.layout.hours[1:])
        self.conditions = grid.conditions(tree.values[1:], times, hours, known_at=state.time)
        """Those that were entered last, by node, without the root."""
        inputs = SolveInputs(parameters, state, self.conditions)
        for member in (*self._loads, *self.units):
            member.fill_keys(inputs)
        set_reserve(model, inputs)
        demand = np.zeros(len(tree) - 1) - sum(load.fill(inputs) for load in self._loads)
        net_load = demand - sum(unit.fill(inputs) for unit in self.units)
        set_net_load(parameters, model.cuts, self.layout, net_load, sum(unit.stock for unit in self.units))
        for kind, units in self._kinds.items():
            kind.fill_together(model.kind[kind.__name__], units, inputs)
        parameters[model.sheddable], parameters[model.fed_by_loads] = np.maximum(demand, 0), np.maximum(-demand, 0)
        parameters[model.probability] = tree.probability[1:]
        parameters[model.chance] = tree.probability[1:] / tree.probability[tree.parent[1:]]
        parameters[model.is_guard] = tree.guard[self.layout.children[0]]
        parameters[model.offset] = 0 if offsets is None else offsets
        if terminal:
            set_terminal_cost(parameters, model.terminal, self.layout, terminal)
        for extension in self.form.extensions:
            if extension.update:
                parameters.write_to_model()
                extension.update(model, state, tree)


@contextmanager
def _nothing_replaced(model: pyo.Block) -> Iterator[None]:
    """Pyomo lets a component take the place of another with its name, which would drop a constraint."""
    before = dict(model.component_map())
    yield
    if lost := [name for name, component in before.items() if model.component(name) is not component]:
        raise ControlError(f"the name {lost[0]!r} is used twice in the model; give what you add another name")


def _describe_tree(model: pyo.Block, layout: TreeLayout) -> None:
    """What a user's constraints need to know of the tree."""
    model.nodes, model.decisions = pyo.Set(initialize=layout.nodes), pyo.Set(initialize=layout.decisions)
    model.leaves = pyo.Set(initialize=layout.leaves)
    model.parent_of, model.stage_of, model.decision_of = layout.parent, layout.stage, layout.decision
    model.hours, model.hours_of = layout.hours[1], layout.hours
    model.probability = pyo.Param(layout.nodes, mutable=True, initialize=1, doc="The probability of the node")
    model.chance = pyo.Param(layout.nodes, mutable=True, initialize=1, doc="Its probability, given its parent")
