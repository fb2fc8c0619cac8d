"""Where a plan, and what the search treats apart, stand among a model's variables."""

from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from control.model.problem import Problem
from control.plan import Plan
from control.signals import State
from control.solving.arrays import ModelArrays, VariableColumns
from control.solving.highs import Solution, SolveStatus
from control.solving.search import Indicators, SearchStructure, SeldomNeeded
from scenarios import ScenarioTree


class PlanReader:
    """The columns of what a plan holds, by unit, for each node but the root."""

    def __init__(self, problem: Problem) -> None:
        self.problem, model, layout = problem, problem.model, problem.layout
        self.columns = columns = VariableColumns(model)
        self.on, self.power, self.energy, self.setpoint = {}, {}, {}, {}
        for unit in problem.units:
            block = unit.block
            self.power[unit.name] = columns.of(block.power.values())
            self.setpoint[unit.name] = columns.of(
                block.setpoint[decision] if decision in block.setpoint else block.power[node]
                for node, decision in layout.decision.items()
            )
            if unit.is_switched:
                self.on[unit.name] = columns.of(block.on[decision] for decision in layout.decision.values())
            if unit.stores_energy:
                self.energy[unit.name] = columns.of(block.energy.values())
        self.unserved = np.array([columns.of(identify_variables(total)) for total in problem.unserved.values()])
        self.surplus = columns.of(model.surplus.values())
        shared = [layout.members[decision] for decision in problem.sharing.decisions]
        self._rho = [(np.array(nodes), columns.of(model.rho[node] for node in nodes)) for nodes in shared]

    def plan(self, state: State, tree: ScenarioTree, result: Solution) -> Plan:
        values = result.values
        assert values is not None

        def by_node(columns: np.ndarray, at_root: float = 0.0) -> np.ndarray:
            return np.concatenate([[at_root], values[columns]])

        setpoint = {name: by_node(columns) for name, columns in self.setpoint.items()}
        if self.problem.form.droop == "saturating":
            # Moving all setpoints along their droop lines changes no power. Keep the expected frequency nominal.
            for nodes, columns in self._rho:
                expected = values[columns] @ tree.probability[nodes] / tree.probability[nodes].sum()
                for unit in self.problem.sharing.with_droop:
                    setpoint[unit.name][nodes] += unit.unit.droop_gain * expected
        return Plan(
            tree,
            on={name: by_node(columns, state.on[name]) > 0.5 for name, columns in self.on.items()},
            setpoint=setpoint,
            power={name: by_node(columns) for name, columns in self.power.items()},
            energy={name: by_node(columns, state.energy[name]) for name, columns in self.energy.items()},
            unserved=np.append(0.0, values[self.unserved].sum(axis=1)),
            surplus=by_node(self.surplus),
            objective=result.objective,
            bound=result.bound,
            timed_out=result.timed_out,
            is_proven=result.status is SolveStatus.OPTIMAL,
            series=self.problem.grid.series,
            hours=self.problem.layout.stage_hours,
        )


def find_structure(problem: Problem, arrays: ModelArrays) -> SearchStructure:
    model, units, columns, nodes = problem.model, problem.units, arrays.columns, len(problem.layout.nodes)
    layout = problem.layout
    tables = [columns.of(table.values()).reshape(nodes, -1) for unit in units for table in unit.seldom_needed]
    seldom = np.hstack([np.empty((nodes, 0), dtype=int), *tables])
    saturation = []
    if problem.form.droop != "linear" and problem.sharing.nodes:
        groups = [(unit.block.at_limit, unit.block.holds_limit) for unit in units if hasattr(unit.block, "at_limit")]
        for flags, rows in [*groups, (model.exhausted, model.all_saturated), (model.spent, model.all_spent)]:
            # A row's index begins with that of its binary.
            of_rows = columns.of(flags[index[: flags.dim()]] for index in rows)
            saturation.append(Indicators(columns.of(flags.values()), of_rows, arrays.rows(rows.values())))
    indicators = np.concatenate([np.empty(0, dtype=int), *(group.columns for group in saturation)])
    return SearchStructure(
        columns.of(unit.block.on[decision] for decision in layout.decisions for unit in units if unit.is_switched),
        len(layout.leaves) > 1 and layout.horizon > 1 and not problem.form.open_loop,
        SeldomNeeded(seldom, arrays.entries_of(seldom)),
        [group for group in saturation if len(group.columns)],
        indicators,
        arrays.rows_with(indicators),
        columns.of(unit.block.on[0] for unit in units if unit.is_switched),
        columns.of(_ties(problem)),
    )


def _ties(problem: Problem) -> Iterator[pyo.Var]:
    """What the root's subtrees see of the first step, in the papers' problem with several generators."""
    switched = [unit.block for unit in problem.units if unit.is_switched]
    if len(switched) > 1 and problem.form.droop == "linear":
        yield from (variable[0] for block in switched for variable in (block.on, block.start, block.stop))
        for node in problem.layout.children[0]:
            yield problem.model.unserved[node]
            yield from (unit.block.energy[node] for unit in problem.units if unit.stores_energy)
