"""Problem 1 of Hans et al. (2015) as the papers print it: big-M constraints and quadratic costs, for SCIP."""

import pyscipopt as scip


def big_m_optimum(grid, state, tree, discount, binary_stages):
    model = scip.Model()
    model.hideOutput()
    model.setParam("limits/gap", 1e-5)
    hours, big = grid.hours, 10.0
    on, setpoint, energy, total = {}, {}, {(0, name): level for name, level in state.energy.items()}, 0

    def minimum(node, name):
        return grid.generators[name].min_power * (tree.stage[node] < binary_stages)

    for node in range(tree.leaves[0]):
        for name, unit in grid.generators.items():
            on[node, name] = model.addVar(vtype="B", lb=int(tree.stage[node] >= binary_stages))
            setpoint[node, name] = model.addVar()
            model.addCons(setpoint[node, name] >= minimum(node, name) * on[node, name])
            model.addCons(setpoint[node, name] <= unit.max_power * on[node, name])
        for name, unit in grid.storage.items():
            setpoint[node, name] = model.addVar(lb=-unit.max_charge, ub=unit.max_discharge)
        for name, unit in grid.renewables.items():
            setpoint[node, name] = model.addVar(ub=unit.max_power)

    for node in range(1, len(tree)):
        parent, given = tree.parent[node], dict(zip(grid.series, tree.values[node], strict=True))
        rho, power, cost = model.addVar(lb=-big, ub=big), {}, 0
        for name, unit in grid.generators.items():
            runs, power[name] = on[parent, name], model.addVar()
            model.addCons(power[name] >= minimum(parent, name) * runs)
            model.addCons(power[name] <= unit.max_power * runs)
            deviation = (power[name] - setpoint[parent, name]) / unit.droop_gain
            model.addCons(deviation <= rho + big * (1 - runs))
            model.addCons(deviation >= rho - big * (1 - runs))
            before = on[tree.parent[parent], name] if parent else float(state.on[name])
            cost += hours * (
                unit.running_cost * runs + unit.energy_cost * power[name] + unit.quadratic_cost * power[name] ** 2
            )
            cost += unit.start_cost * runs * (1 - before) + unit.stop_cost * before * (1 - runs)
        for name, unit in grid.storage.items():
            charge, discharge, charging = model.addVar(), model.addVar(), model.addVar(vtype="B")
            model.addCons(charge <= unit.max_charge * charging)
            model.addCons(discharge <= unit.max_discharge * (1 - charging))
            power[name] = discharge - charge
            model.addCons((power[name] - setpoint[parent, name]) / unit.droop_gain == rho)
            energy[node, name] = model.addVar(lb=unit.min_energy, ub=unit.max_energy)
            drain = discharge / unit.discharge_efficiency - charge * unit.charge_efficiency
            model.addCons(energy[node, name] == energy[parent, name] - hours * drain)
            cost += hours * (unit.quadratic_cost * power[name] ** 2 + unit.wear_cost * discharge)
        for name, unit in grid.renewables.items():
            power[name], capped = model.addVar(ub=given[name]), model.addVar(vtype="B")
            model.addCons(power[name] <= setpoint[parent, name])
            model.addCons(power[name] >= setpoint[parent, name] - big * (1 - capped))
            model.addCons(power[name] >= given[name] - big * capped)
            cost += hours * unit.shortfall_cost * (unit.max_power - power[name]) ** 2

        injection = power | {name: -given[name] for name in grid.loads}
        model.addCons(scip.quicksum(injection.values()) == 0)
        angle = {bus: model.addVar(lb=None) for bus in grid.bus_of.values()}
        flow = {
            name: line.susceptance * (angle[line.from_bus] - angle[line.to_bus]) for name, line in grid.lines.items()
        }
        for bus in angle if grid.lines else ():
            leaving = sum(
                flow[name] * ((line.from_bus == bus) - (line.to_bus == bus)) for name, line in grid.lines.items()
            )
            model.addCons(leaving == sum(injection[name] for name, at in grid.bus_of.items() if at == bus))
        for name, line in grid.lines.items():
            model.addCons(-line.max_power <= (flow[name] <= line.max_power))
        node_cost = model.addVar(lb=None)
        model.addCons(node_cost >= cost)
        total += tree.probability[node] * discount ** tree.stage[node] * node_cost

    model.setObjective(total)
    model.optimize()
    return model.getObjVal() if model.getNSols() else None
