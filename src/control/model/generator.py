"""A generator's block of the model.

Under a decision d, `on[d]` is 1 from the order to start until the stop, and `giving[d]` is the share of the step in
which the generator takes load. At each node n that is reached under d,

    start[d] - stop[d] = on[d] - on[decision before d]
    min_power * giving[d] <= power[n] <= max_power * giving[d]
    cost[n] = hours * (fixed * on[d] + linear * power[n] + quadratic * power[n]²) + the costs of starts and stops
"""

import math
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pyomo.environ as pyo

from control.fields import HOUR, MOMENT
from control.microgrid.generator import Generator
from control.microgrid.unit import Quadratic, Values
from control.model import generator_fleet as fleet
from control.model.chords import add_quadratic_cost
from control.model.risk import Expression
from control.model.sharing import Sharing, add_saturating_setpoint
from control.model.unit import LOWER, UPPER, SaturationLimit, SolveInputs, UnitModel

POWER_KEYS = ("min_power", "max_power")
"""The keys that `GeneratorModel._power_limits` reads."""
LIMITS = ("min_power", "max_power", "power_when_cold")


class Delay(NamedTuple):
    """Something that a generator gives only some time after a start. See `GeneratorModel._after_delay`."""

    withheld: pyo.Param
    value: Callable[[float], float]
    hours: float


def _share_after(wait: Values, hours: Values) -> np.ndarray:
    """The share of a stage of so many hours that is left after a wait."""
    return np.clip(np.round(1 - wait / hours, 9), 0, 1)


class GeneratorModel(UnitModel[Generator]):
    is_switched = True

    def build(self) -> None:
        layout = self.layout
        self.binary = [d for d in layout.decisions if not self.form.is_relaxed(layout.stage_of(d))]
        """The decisions with a true commitment."""
        self._delays: list[Delay] = []
        self._at_first: dict[float, dict[int, Expression]] = {}
        self.block.power = pyo.Var(layout.nodes, bounds=self.power_range, doc="The power that it gives")
        self._add_commitment()
        self._add_minimum_times()
        self.block.giving = self._after_delay("share", self.unit.start_time, lambda share: share)
        self._add_power_limits()
        self._add_cost()

    def _add_commitment(self) -> None:
        """start[d] - stop[d] = on[d] - on[decision before d] (Gholami and Pisano 2022, eq. 34)."""
        block, layout, stages = self.block, self.layout, range(self.layout.horizon)
        block.was_on = pyo.Param(mutable=True, initialize=0, doc="1 if it is on at the root")
        block.must_be_on = pyo.Param(stages, mutable=True, initialize=0, doc="The lower bound of `on`, by stage")
        block.may_be_on = pyo.Param(stages, mutable=True, initialize=1, doc="The upper bound of `on`, by stage")
        block.on = pyo.Var(
            layout.decisions,
            domain=pyo.Integers,  # With Binary, Pyomo would wrap each bound in a max() that is slow to evaluate.
            bounds=lambda b, d: (b.must_be_on[layout.stage_of(d)], b.may_be_on[layout.stage_of(d)]),
            doc="1 from the order to start until the stop",
        )
        block.start = pyo.Var(layout.decisions, bounds=(0, 1), doc="1 if the decision starts it")
        block.stop = pyo.Var(layout.decisions, bounds=(0, 1), doc="1 if the decision stops it")

        @block.Constraint(layout.decisions, doc="Starts less stops are the change of `on`")
        def switching(b: pyo.Block, decision: int) -> Expression:
            previous = layout.previous(decision)
            was_on = b.was_on if previous is None else b.on[previous]
            return b.start[decision] - b.stop[decision] == b.on[decision] - was_on

    def _add_minimum_times(self) -> None:
        """sum of start within min_up_time <= on[d], and sum of stop within min_down_time <= 1 - on[d].

        Switches before the root act through the bounds of `on`. An outage ends a minimum time of running, and a
        `must_run` event one of rest. Where starts take time, the two also hold for a single step, or the optimiser
        could count a start and a stop that cancel.
        """
        block, layout, unit, grid = self.block, self.layout, self.unit, self.grid
        has_delays = any(other.start_time or other.warm_up_time for other in grid.generators.values())
        is_overruled = grid.varies(self.name, "available", "must_run", "emergency_only")
        is_free = is_overruled or not unit.must_run
        up, down = self._minimum_hours = is_free * unit.min_up_time / HOUR, is_free * unit.min_down_time / HOUR
        shortest, stages = layout.stage_hours.min() + MOMENT, range(layout.horizon if is_overruled else 0)
        block.was_out = pyo.Param(stages, mutable=True, initialize=0, doc="1 within `min_up_time` of an outage")
        block.was_forced = pyo.Param(stages, mutable=True, initialize=0, doc="1 within `min_down_time` of `must_run`")

        @block.Constraint(
            self.binary if has_delays or up > shortest else [], doc="It stays on for `min_up_time` after a start"
        )
        def stays_on(b: pyo.Block, decision: int) -> Expression:
            recent = layout.recent(decision, up)
            excused = len(recent) * b.was_out[layout.stage_of(decision)] if is_overruled and len(recent) > 1 else 0
            return sum(b.start[earlier] for earlier in recent) <= b.on[decision] + excused

        @block.Constraint(
            self.binary if has_delays or down > shortest else [], doc="It stays off for `min_down_time` after a stop"
        )
        def stays_off(b: pyo.Block, decision: int) -> Expression:
            recent = layout.recent(decision, down)
            excused = len(recent) * b.was_forced[layout.stage_of(decision)] if is_overruled and len(recent) > 1 else 0
            return sum(b.stop[earlier] for earlier in recent) <= 1 - b.on[decision] + excused

    def _after_delay(self, name: str, delay: timedelta, value: Callable[[float], float]) -> dict[int, Expression]:
        """By decision, value(s), where s is the share of the step in which the unit has been on for over `delay`.

        With value(0) = 0, that is linear in the commitment:

            value(1) * on[d] - sum over the recent decisions k of (value(1) - value(s after a start at k)) * start[k]

        The parameter `withheld` takes off the same for a start before the root.
        """
        block, layout, hours = self.block, self.layout, delay / HOUR
        delayed = {decision: value(1.0) * block.on[decision] for decision in layout.decisions}
        if hours:
            withheld = pyo.Param(
                range(layout.horizon), mutable=True, initialize=0, doc="What a start before the root still withholds"
            )
            block.add_component(f"{name}_withheld", withheld)
            self._delays.append(Delay(withheld, value, hours))
            for decision in self.binary:
                stage = layout.stage_of(decision)
                starting = sum(
                    (value(1.0) - value(float(_share_after(hours - age, layout.stage_hours[stage]))))
                    * block.start[earlier]
                    for earlier, age in layout.recent(decision, hours).items()
                )
                delayed[decision] -= withheld[stage] * block.on[decision] + block.may_be_on[stage] * starting
        return delayed

    def _add_power_limits(self) -> None:
        """min_power * giving[d] <= power[n] <= max_power * giving[d] (Hans et al. 2015, eq. 3c).

        For the share of the step in which it warms up, `warm_up_power` stands in place of `max_power`.
        """
        block, layout, unit, giving = self.block, self.layout, self.unit, self.block.giving
        least, self._most, when_cold = (self._by_decision(limit) for limit in LIMITS)
        lowest = {decision: least[decision] * giving[decision] for decision in self.binary}
        if self.form.droop == "linear" and not self.grid.varies(self.name, *POWER_KEYS):
            # Under linear droop a setpoint below the minimum is a violation, even if the step's mean may be.
            lowest = self._after_delay(
                "minimum", unit.start_time, lambda share: min(unit.min_power, share * unit.power_when_cold)
            )
        block.lowest = dict.fromkeys(layout.decisions, 0) | {decision: lowest[decision] for decision in self.binary}
        block.highest = {decision: when_cold[decision] * giving[decision] for decision in layout.decisions}
        if unit.warm_up_time:
            warm = self._after_delay("warm", unit.start_time + unit.warm_up_time, lambda share: share)
            for decision in layout.decisions:
                block.highest[decision] += (self._most[decision] - when_cold[decision]) * warm[decision]

        @block.Constraint(layout.nodes_under(self.binary), doc="It gives at least `min_power` while it takes load")
        def above_minimum(b: pyo.Block, node: int) -> Expression:
            return b.power[node] >= b.lowest[layout.decision[node]]

        @block.Constraint(layout.nodes, doc="It gives at most `max_power` while it takes load, and else nothing")
        def below_rating(b: pyo.Block, node: int) -> Expression:
            return b.power[node] <= b.highest[layout.decision[node]]

    def _power_limits(self, given: Callable[[str], Any]) -> dict[str, Values]:
        """Each of the `LIMITS`, from the values of the keys. A derating may lie below the other two."""
        least, most = given("min_power"), given("max_power")
        when_cold = np.maximum(self.unit.power_when_cold, least)
        return {"min_power": np.minimum(least, most), "max_power": most, "power_when_cold": np.minimum(when_cold, most)}

    def _by_decision(self, limit: str) -> dict[int, Expression]:
        """One of the `LIMITS`. All nodes of a decision lie at one time, and so share it."""
        if not self.grid.varies(self.name, *POWER_KEYS):
            return dict.fromkeys(self.layout.members, float(self._power_limits(self.unit.usual)[limit]))
        by_node = self.key(limit, changes_with=POWER_KEYS)
        return {decision: by_node[nodes[0]] for decision, nodes in self.layout.members.items()}

    def _add_cost(self) -> None:
        """rate[n] = fixed * on[d] + linear * power[n] + quadratic * power[n]², each term with its fuel."""
        block, layout, unit, fuel = self.block, self.layout, self.unit, self.unit.fuel_rate
        ends = 0 if self.form.is_relaxed(layout.horizon - 1) else unit.min_power, unit.max_power
        on, giving = ({n: table[layout.decision[n]] for n in layout.nodes} for table in (block.on, block.giving))
        block.chords = pyo.Block()
        if self.grid.varies(self.name, "fuel_price", "running_cost", "energy_cost"):
            price, running, energy = (self.key(key) for key in ("fuel_price", "running_cost", "energy_cost"))
            square = Quadratic(0, 0, 1 if unit.quadratic_cost or fuel.quadratic else 0)
            squared = add_quadratic_cost(block.chords, block.power, square, ends, self.form, giving.__getitem__)
            self._rate = {
                n: (running[n] + price[n] * fuel.constant) * on[n]
                + (energy[n] + price[n] * fuel.linear) * block.power[n]
                + (unit.quadratic_cost + price[n] * fuel.quadratic) * squared[n]
                for n in layout.nodes
            }
        else:
            self._rate = add_quadratic_cost(
                block.chords, block.power, unit.cost_rate, ends, self.form, giving.__getitem__
            )
            for n in layout.nodes if unit.start_time else ():
                self._rate[n] = self._rate[n] + unit.cost_rate.constant * (on[n] - giving[n])
        is_kept = unit.emergency_only or self.grid.varies(self.name, "emergency_only")
        block.emergency_cost = pyo.Param(
            layout.nodes if is_kept else [], mutable=True, initialize=0, doc="Per running hour, under `emergency_only`"
        )

    def fill(self, inputs: SolveInputs) -> Values:
        block, parameters, conditions = self.block, inputs.parameters, inputs.conditions
        serving = self._by_stage(conditions.in_service(self.name))
        self._fill_commitment(inputs, serving, self._by_stage(conditions.must_run(self.name)) > 0)
        if len(block.emergency_cost):
            parameters[block.emergency_cost] = conditions.emergency_cost(self.name)

        state = inputs.state
        since = state.hours_since_switch.get(self.name, math.inf) if state.on[self.name] else math.inf
        self.hours_to_wait = max(round((self.unit.start_time + self.unit.warm_up_time) / HOUR - since, 9), 0.0)
        """Until it can give its full power."""
        for withheld, value, hours in self._delays:
            shares = _share_after(hours - since - self.layout.starts, self.layout.stage_hours)
            parameters[withheld] = [value(1.0) - value(share) for share in shares.tolist()] * serving.cumprod()
        return 0.0

    def key_value(self, key: str, inputs: SolveInputs) -> Values:
        if key in LIMITS:
            return self._power_limits(partial(inputs.conditions.value, self.name))[key]
        return super().key_value(key, inputs)

    def _fill_commitment(self, inputs: SolveInputs, serving: np.ndarray, must_run: np.ndarray) -> None:
        """Fix `on` at the stages where it has no choice. `serving` and `must_run` are by stage."""
        block, parameters, state = self.block, inputs.parameters, inputs.state
        self.forced: list[bool | None] = []
        """By stage: whether it must be on or off."""
        was_on = bool(state.on[self.name])
        minimum = (self.unit.min_up_time if was_on else self.unit.min_down_time) / HOUR
        held_for = minimum - state.hours_since_switch.get(self.name, math.inf) - MOMENT
        for stage, (serves, must) in enumerate(zip(serving.tolist(), must_run.tolist(), strict=True)):
            if not serves or must or self.form.is_relaxed(stage):
                held_for = held_for if serves == was_on else 0.0
                self.forced.append(serves)
            else:
                self.forced.append(was_on if self.layout.starts[stage] < held_for else None)
        parameters[block.was_on] = state.on[self.name]
        parameters[block.must_be_on] = [must is True for must in self.forced]
        parameters[block.may_be_on] = [must is not False for must in self.forced]
        if len(block.was_out):
            up, down = self._minimum_hours
            parameters[block.was_out] = self.layout.lately(~serving, up)
            parameters[block.was_forced] = self.layout.lately(must_run, down)

    def _by_stage(self, by_node: Values) -> np.ndarray:
        return self.by_node(by_node)[self._first_nodes]

    @cached_property
    def _first_nodes(self) -> np.ndarray:
        return np.searchsorted(self.layout.stage[1:], np.arange(1, self.layout.horizon + 1))

    def cost(self, node: int) -> Expression:
        """Running, fuel and switching costs (Hans et al. 2015, eq. 6)."""
        block, unit, decision = self.block, self.unit, self.layout.decision[node]
        switching = unit.start_cost * block.start[decision] + unit.stopping_cost * block.stop[decision]
        return self.layout.hours[node] * self._rate[node] + switching

    def event_penalty(self, node: int) -> Expression:
        if node not in self.block.emergency_cost:
            return 0
        return self.layout.hours[node] * self.block.emergency_cost[node] * self.block.on[self.layout.decision[node]]

    def quiet_price(self, node: int) -> Expression:
        return self.block.emergency_cost[node] / self.unit.max_power if node in self.block.emergency_cost else 0

    def preference(self, node: int) -> Expression:
        """Burn fuel late."""
        return 2 * (self.layout.horizon - self.layout.stage[node]) * self.layout.hours[node] * self.block.power[node]

    def headroom(self, node: int) -> Expression:
        return self.capacity_at_risk(node) - self.block.power[node]

    def capacity_at_risk(self, node: int) -> Expression:
        return self.block.highest[self.layout.decision[node]]

    def waits(self, node: int) -> list[float]:
        # Every stage, and every switch before the root, begins at a multiple of the shortest stage.
        start_hours, shortest = self.unit.start_time / HOUR, self.layout.stage_hours.min()
        shares = (np.arange(start_hours, 0, -shortest) / self.layout.hours[node]).round(9)
        return shares[(shares > 0) & (shares < 1)].tolist()

    def most_at_first(self, node: int, share: float) -> Expression:
        if share not in self._at_first:
            name = f"first_{len(self._at_first)}"
            self._at_first[share] = self._after_delay(name, self.unit.start_time, lambda s: max(1 - (1 - s) / share, 0))
        decision = self.layout.decision[node]
        # The plant stops no generator until the starting ones take load.
        lingering = self.block.stop[decision] * self.block.may_be_on[self.layout.stage_of(decision)]
        return self._most[decision] * (self._at_first[share][decision] + (lingering if decision in self.binary else 0))

    @property
    def power_range(self) -> tuple[float, float]:
        return 0.0, self.unit.max_power

    @property
    def least_forced(self) -> float:
        return self.grid.key_range(self.name, "min_power")[1]

    @cached_property
    def connected(self) -> dict[int, Expression]:
        """By decision: 1 if it takes load by the step's end."""
        return self._after_delay("connection", self.unit.start_time, lambda share: float(share > 0))

    def holds_frequency(self, decision: int) -> Expression:
        return self.connected[decision]

    def limits(self, node: int) -> list[SaturationLimit]:
        power, decision, rating = self.block.power[node], self.layout.decision[node], self.unit.max_power
        upper, lower = self.block.highest[decision] - power, power - self.block.lowest[decision]
        return [SaturationLimit(UPPER, [(upper, rating)]), SaturationLimit(LOWER, [(lower, rating)])]

    def follow_linear_droop(self, sharing: Sharing) -> None:
        """power[n] = setpoint[d] + droop * rho[n] while it takes load (Gholami and Pisano 2022, eq. 8)."""
        block = self.block
        block.setpoint = pyo.Var(sharing.decisions, bounds=self.power_range, doc="Its power at nominal frequency")
        block.droop = rows = pyo.ConstraintList(
            doc="The setpoint is within its limits, and the power on its droop line"
        )
        for decision in sharing.decisions:
            setpoint, slack = block.setpoint[decision], sharing.largest_rho * (1 - self.holds_frequency(decision))
            rows.add(setpoint >= block.lowest[decision])
            rows.add(setpoint <= block.highest[decision])
            for node in self.layout.members[decision]:
                departure = (block.power[node] - setpoint) / self.unit.droop_gain - sharing.rho[node]
                rows.add(departure <= slack)
                rows.add(departure >= -slack)

    def follow_saturating_droop(self, sharing: Sharing) -> None:
        add_saturating_setpoint(self, sharing)

    @classmethod
    def build_together(cls, block: pyo.Block, units: Sequence[Self], may_reorder: bool) -> None:
        fleet.add_least_number(block, units)
        fleet.add_handover(block, units)
        fleet.add_order(block, units if may_reorder else [])

    @classmethod
    def fill_together(cls, block: pyo.Block, units: Sequence[Self], inputs: SolveInputs) -> None:
        fleet.set_least_number(block, units, inputs)
        fleet.set_order(block, inputs)
