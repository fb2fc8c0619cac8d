"""A step of the 2015 problem as the papers write it: big-M constraints, built anew, solved with HiGHS's defaults.

It is for a plant with one unit of each kind and no losses. Its quadratic costs have the same chords as ours.
"""

import pyomo.environ as pyo
from pyomo.contrib.solver.solvers.highs import Highs

from control import ControlSettings, Microgrid, State
from control.model.chords import add_chords, breakpoints
from control.model.network import flow_matrix
from control.model.renewable import shortfall_rate
from scenarios import ScenarioTree


def big_m_objective(grid: Microgrid, state: State, tree: ScenarioTree, settings: ControlSettings) -> float:
    (generator,), (store,), (wind,) = grid.generators.values(), grid.storage.values(), grid.renewables.values()
    (was_on,), (measured,) = state.on.values(), state.energy.values()
    parents, nodes, big = range(tree.leaves[0]), range(1, len(tree)), 2.5
    m = pyo.ConcreteModel()
    m.on = pyo.Var(parents, domain=pyo.Binary, bounds=lambda _, node: (int(tree.stage[node] > 3), 1))
    m.switch, m.generator_setpoint = pyo.Var(parents), pyo.Var(parents)
    m.storage_setpoint = pyo.Var(parents, bounds=(-store.max_charge, store.max_discharge))
    m.cap = pyo.Var(parents, bounds=(0, wind.max_power))
    m.generator, m.wind, m.rho = pyo.Var(nodes), pyo.Var(nodes), pyo.Var(nodes)
    m.storage = pyo.Var(nodes, bounds=(-store.max_charge, store.max_discharge))
    m.energy = pyo.Var(nodes, bounds=(store.min_energy, store.max_energy))
    m.capped, m.unserved = pyo.Var(nodes, domain=pyo.Binary), pyo.Var(nodes, bounds=(0, None))
    m.rows, m.fuel, m.shortfall = pyo.ConstraintList(), pyo.Block(), pyo.Block()
    lowest = {node: generator.min_power * int(tree.stage[node] <= 3) * m.on[node] for node in parents}

    for node in parents:
        before = m.on[tree.parent[node]] if node else int(was_on)
        m.rows.add(m.switch[node] >= m.on[node] - before)
        m.rows.add(m.switch[node] >= before - m.on[node])
        m.rows.add(m.generator_setpoint[node] >= lowest[node])
        m.rows.add(m.generator_setpoint[node] <= generator.max_power * m.on[node])
    flows = flow_matrix(grid)
    for node in nodes:
        parent, (load, available) = int(tree.parent[node]), tree.values[node].tolist()
        on, departure = m.on[parent], m.generator[node] - m.generator_setpoint[parent]
        powers = dict(zip(grid.units, (m.generator[node], m.storage[node], m.wind[node]), strict=True))
        for row in (
            m.generator[node] >= lowest[parent],
            m.generator[node] <= generator.max_power * on,
            departure <= m.rho[node] + big * (1 - on),
            departure >= m.rho[node] - big * (1 - on),
            m.storage[node] - m.storage_setpoint[parent] == m.rho[node],
            m.wind[node] <= m.cap[parent],
            m.wind[node] <= available,
            m.wind[node] >= m.cap[parent] - big * (1 - m.capped[node]),
            m.wind[node] >= available - big * m.capped[node],
            m.energy[node] == (m.energy[parent] if parent else measured) - grid.hours * m.storage[node],
            sum(powers.values()) + m.unserved[node] == load,
        ):
            m.rows.add(row)
        for name, line in grid.lines.items():
            m.rows.add(
                (-line.max_power, sum(flows[name][unit] * power for unit, power in powers.items()), line.max_power)
            )

    rate, tolerance = generator.cost_rate, settings.cost_tolerance
    fuel = add_chords(
        m.fuel,
        m.generator,
        rate.at,
        breakpoints(rate, 0, generator.max_power, tolerance),
        lambda node: m.on[tree.parent[node]],
    )
    rate = shortfall_rate(wind)
    shortfall = add_chords(m.shortfall, m.wind, rate.at, breakpoints(rate, 0, wind.max_power, tolerance))
    m.objective = pyo.Objective(
        expr=sum(
            float(tree.probability[node] * 0.95 ** tree.stage[node])
            * (
                grid.hours * (fuel[node] + shortfall[node] + grid.lost_load_price * m.unserved[node])
                + generator.start_cost * m.switch[tree.parent[node]]
            )
            for node in nodes
        )
    )
    return Highs().solve(m, threads=1, rel_gap=settings.gap).incumbent_objective
