"""A generator's block of the model: its commitment, power and cost."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pyomo.environ as pyo

from control.microgrid.generator import Generator
from control.microgrid.unit import Values
from control.model import generator_fleet as fleet
from control.model.chords import add_quadratic_cost
from control.model.risk import Expression
from control.model.saturation import add_saturating_setpoint
from control.model.sharing import Sharing
from control.model.unit import LOWER, UPPER, Inputs, Limit, UnitModel


class GeneratorModel(UnitModel[Generator]):
    """`on` holds from the order to start. `giving` is the share of a step in which the generator takes load."""

    is_switched = True

    def build(self) -> None:
        block, layout, stages = self.block, self.layout, range(self.layout.horizon)
        self.binary = [d for d in layout.decisions if not self.form.is_relaxed(layout.stage_of(d))]
        self._start_steps = self.unit.start_time / self.grid.step
        block.was_on = pyo.Param(mutable=True, initialize=0)
        block.must_be_on = pyo.Param(stages, mutable=True, initialize=0)
        block.may_be_on = pyo.Param(stages, mutable=True, initialize=1)
        block.on = pyo.Var(
            layout.decisions,
            domain=pyo.Integers,  # With Binary, Pyomo would wrap each bound in a max() that is slow to evaluate.
            bounds=lambda b, d: (b.must_be_on[layout.stage_of(d)], b.may_be_on[layout.stage_of(d)]),
        )
        block.power = pyo.Var(layout.nodes, bounds=self.power_range)
        self._add_switching()
        self._add_minimum_times()
        self._add_start_time()
        self._add_limits()
        lowest = 0 if self.form.is_relaxed(layout.horizon - 1) else self.unit.min_power
        block.chords = pyo.Block()
        self._rate = add_quadratic_cost(
            block.chords,
            block.power,
            self.unit.cost_rate,
            (lowest, self.unit.max_power),
            self.form,
            lambda node: block.giving[layout.decision[node]],
        )

    def _was_on(self, decision: int) -> Expression:
        previous = self.layout.previous(decision)
        return self.block.was_on if previous is None else self.block.on[previous]

    def _add_switching(self) -> None:
        """Count starts and stops (Gholami and Pisano 2022, eq. 34)."""
        self.block.start = pyo.Var(self.layout.decisions, bounds=(0, 1))
        self.block.stop = pyo.Var(self.layout.decisions, bounds=(0, 1))

        @self.block.Constraint(self.layout.decisions)
        def switching(b: pyo.Block, decision: int) -> Expression:
            return b.start[decision] - b.stop[decision] == b.on[decision] - self._was_on(decision)

    def _add_minimum_times(self) -> None:
        """A recent start keeps the unit on, and a recent stop off. Switches before the root act through its bounds.

        Where starts take time, one step of each keeps the optimiser from counting a switch that is none.
        """
        block, layout, unit = self.block, self.layout, self.unit
        least = 0 if any(other.start_time for other in self.grid.generators.values()) else 1
        up, down = (1 if unit.must_run else self.grid.steps_in(t) or 1 for t in (unit.min_up_time, unit.min_down_time))
        self._up_steps = up
        block.tripped = pyo.Param(range(layout.horizon) if unit.outages else [], mutable=True, initialize=0)

        @block.Constraint(self.binary if up > least else [])
        def stays_on(b: pyo.Block, decision: int) -> Expression:
            excused = up * b.tripped[layout.stage_of(decision)] if unit.outages and up > 1 else 0
            return sum(b.start[earlier] for earlier in layout.lineage(decision, up)) <= b.on[decision] + excused

        @block.Constraint(self.binary if down > least else [])
        def stays_off(b: pyo.Block, decision: int) -> Expression:
            return sum(b.stop[earlier] for earlier in layout.lineage(decision, down)) <= 1 - b.on[decision]

    def _add_start_time(self) -> None:
        self._while_starting: list[tuple[pyo.Param, Callable[[float], float]]] = []
        self.block.giving = self._scaled("share", lambda share: share)
        self._at_first: dict[float, dict[int, Expression]] = {}

    def _scaled(self, name: str, value: Callable[[float], float]) -> dict[int, Expression]:
        """By decision, `value` of the share of the step in which the unit takes load. `value(0)` is 0."""
        block, layout = self.block, self.layout
        scaled = {decision: value(1.0) * block.on[decision] for decision in layout.decisions}
        if lags := math.ceil(self._start_steps):
            # What a start before the root still withholds at each stage.
            withheld = pyo.Param(range(layout.horizon), mutable=True, initialize=0)
            block.add_component(f"{name}_withheld", withheld)
            self._while_starting.append((withheld, value))
            lost = [value(1.0) - value(max(lag + 1 - self._start_steps, 0.0)) for lag in range(lags)]
            for decision in self.binary:
                stage, recent = layout.stage_of(decision), enumerate(layout.lineage(decision, lags))
                starting = sum(lost[lag] * block.start[earlier] for lag, earlier in recent)
                scaled[decision] -= withheld[stage] * block.on[decision] + block.may_be_on[stage] * starting
        return scaled

    def _add_limits(self) -> None:
        """Power is within the limits when on, and zero when off (Hans et al. 2015, eq. 3c)."""
        block, layout, unit = self.block, self.layout, self.unit

        def least(share: float) -> float:
            # Under linear droop a setpoint below the minimum is a violation, even if the step's mean may be.
            return (
                min(unit.min_power, share * unit.max_power) if self.form.droop == "linear" else share * unit.min_power
            )

        lowest = self._scaled("minimum", least)
        block.lowest = dict.fromkeys(layout.decisions, 0) | {decision: lowest[decision] for decision in self.binary}
        block.highest = {decision: unit.max_power * block.giving[decision] for decision in layout.decisions}

        @block.Constraint(layout.nodes_under(self.binary))
        def above_minimum(b: pyo.Block, node: int) -> Expression:
            return b.power[node] >= b.lowest[layout.decision[node]]

        @block.Constraint(layout.nodes)
        def below_rating(b: pyo.Block, node: int) -> Expression:
            return b.power[node] <= b.highest[layout.decision[node]]

    def fill(self, inputs: Inputs) -> Values:
        block, parameters, state = self.block, inputs.parameters, inputs.state
        serving = self.by_node(inputs.conditions.in_service(self.name))[self._stage_starts] & self.unit.available
        self.forced: list[bool | None] = []
        """By stage: whether it must be on or off."""
        is_held = True
        for stage, serves in enumerate(serving.tolist()):
            if not serves or self.unit.must_run or self.form.is_relaxed(stage):
                # An outage ends a minimum time of running, and not one of rest.
                is_held &= not state.on[self.name]
                self.forced.append(serves)
            else:
                self.forced.append(state.forced(self.grid, self.name, stage) if is_held else None)
                is_held = self.forced[-1] is not None
        parameters[block.was_on] = state.on[self.name]
        parameters[block.must_be_on] = [must is True for must in self.forced]
        parameters[block.may_be_on] = [must is not False for must in self.forced]
        if self.unit.outages:
            parameters[block.tripped] = np.convolve(~serving, np.ones(self._up_steps))[: len(serving)] > 0

        since = state.hours_since_switch.get(self.name, math.inf) if state.on[self.name] else math.inf
        self.steps_to_wait = max(round(self._start_steps - since / self.grid.hours, 9), 0.0)
        for withheld, value in self._while_starting:
            shares = np.clip(np.arange(1, len(serving) + 1) - self.steps_to_wait, 0, 1)
            parameters[withheld] = [value(1.0) - value(share) for share in shares.tolist()] * serving.cumprod()
        return 0.0

    @cached_property
    def _stage_starts(self) -> np.ndarray:
        return np.searchsorted(self.layout.stage[1:], np.arange(1, self.layout.horizon + 1))

    def cost(self, node: int) -> Expression:
        """Running, fuel and switching costs (Hans et al. 2015, eq. 6)."""
        block, unit, decision, rate = self.block, self.unit, self.layout.decision[node], self._rate[node]
        if self._start_steps:
            rate = rate + unit.cost_rate.constant * (block.on[decision] - block.giving[decision])
        return self.grid.hours * rate + unit.start_cost * block.start[decision] + unit.stop_cost * block.stop[decision]

    def preference(self, node: int) -> Expression:
        """Burn fuel late."""
        return 2 * (self.layout.horizon - self.layout.stage[node]) * self.grid.hours * self.block.power[node]

    def headroom(self, node: int) -> Expression:
        return self.capacity_at_risk(node) - self.block.power[node]

    def capacity_at_risk(self, node: int) -> Expression:
        return self.block.highest[self.layout.decision[node]]

    def waits(self) -> list[float]:
        return [self._start_steps % 1] if self._start_steps % 1 else []

    def most_at_first(self, node: int, share: float) -> Expression:
        if share not in self._at_first:
            self._at_first[share] = self._scaled(f"first_{len(self._at_first)}", lambda s: max(1 - (1 - s) / share, 0))
        decision = self.layout.decision[node]
        # The plant stops no generator until the starting ones take load.
        lingering = self.block.stop[decision] * self.block.may_be_on[self.layout.stage_of(decision)]
        return self.unit.max_power * (self._at_first[share][decision] + (lingering if decision in self.binary else 0))

    @property
    def power_range(self) -> tuple[float, float]:
        return 0.0, self.unit.max_power

    @property
    def least_forced(self) -> float:
        return self.unit.min_power

    @cached_property
    def connected(self) -> dict[int, Expression]:
        """By decision: 1 if it takes load by the step's end."""
        return self._scaled("connection", lambda share: float(share > 0))

    def holds_frequency(self, decision: int) -> Expression:
        return self.connected[decision]

    def limits(self, node: int) -> list[Limit]:
        power, decision, rating = self.block.power[node], self.layout.decision[node], self.unit.max_power
        upper, lower = self.block.highest[decision] - power, power - self.block.lowest[decision]
        return [Limit(UPPER, [(upper, rating)]), Limit(LOWER, [(lower, rating)])]

    def follow_linear_droop(self, sharing: Sharing) -> None:
        block = self.block
        block.setpoint = pyo.Var(sharing.decisions, bounds=self.power_range)
        block.droop = rows = pyo.ConstraintList()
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
    def fill_together(cls, block: pyo.Block, units: Sequence[Self], inputs: Inputs) -> None:
        fleet.set_least_number(block, units, inputs)
        fleet.set_order(block, inputs)
