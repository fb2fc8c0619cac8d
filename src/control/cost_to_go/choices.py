"""The expected cost of each commitment and mode for the coming step or dispatch step, by the cost-to-go."""

from dataclasses import dataclass, replace

import numpy as np

from control.cost_to_go.backward import GENERATORS_LOW, Stages
from control.cost_to_go.cost_to_go import Values
from control.cost_to_go.program import Program
from control.plant.arrays import status_of
from control.signals import State


@dataclass(frozen=True)
class Choices:
    values: Values
    program: Program
    scenarios: np.ndarray
    """(scenario, series)."""
    chances: np.ndarray
    guards: np.ndarray
    after: np.ndarray
    """The cost to come: (scenario, commitment, level)."""
    others: dict[str, np.ndarray]
    """That of each store that does not lead: (scenario, level)."""
    cost: np.ndarray
    """(commitment, mode); infinite where forbidden."""
    power: np.ndarray
    """Of the lead stores: (scenario, commitment, mode)."""
    energy: np.ndarray
    """The same, at the end."""
    falls_short: np.ndarray
    """For each commitment, whether it lacks power in some scenario."""

    @property
    def best(self) -> tuple[int, int]:
        return divmod(int(self.cost.argmin()), self.cost.shape[1])

    @property
    def central(self) -> int:
        """The scenario whose net load is nearest to the mean."""
        net_load = self.scenarios @ self.program.grid.net_load_signs
        return int(np.abs(net_load - self.chances @ net_load).argmin())

    def without_last(self) -> "Choices":
        """The same costs, with the last scenario forgotten."""
        by_scenario = ("scenarios", "chances", "guards", "after", "power", "energy")
        others = {name: value[:-1] for name, value in self.others.items()}
        return replace(self, others=others, **{name: getattr(self, name)[:-1] for name in by_scenario})


def choices_for_step(
    values: Values, state: State, lead: int, scenarios: np.ndarray, chances: np.ndarray, guards: np.ndarray
) -> Choices:
    """`scenarios` is (scenario, series), and `guards` marks those at which a shortage is charged as if certain."""
    source = values.source
    after, others = values.after(lead, scenarios @ source.grid.net_load_signs)
    offers = source.grid.conditions(scenarios, state.time).offers()
    source.price_other_stores(offers, state, others, source.grid.hours)
    return _weigh(values, source.program, state, scenarios, offers, chances, guards, after, others)


def choices_for_dispatch(
    values: Values, state: State, paths: np.ndarray, chances: np.ndarray, guards: np.ndarray
) -> Choices:
    """`paths` is from `ShortForecast`. In each of them, the later dispatch steps are decided knowing that path."""
    source, commitments = values.source, values.commitments
    grid, program, fleet, count = source.grid, source.dispatch_program, source.fleet, len(paths) - 1
    net_load = paths[-1] @ grid.net_load_signs
    coarse, others = values.after(0, net_load)
    times = state.times(grid, np.arange(count)[:, None] / grid.dispatches)
    offers = grid.conditions(paths[:-1], times, grid.dispatch_hours).offers()
    source.price_other_stores(offers, state, others, count * grid.dispatch_hours)

    allowed, switching = fleet.allowed_now(state, commitments), values.switching
    if fleet.has_minimum_times:  # A switch binds, so within the step there is room for one only.
        may_switch = (commitments == fleet.running(state)).all(axis=1)[:, None] & allowed
        switching = np.where(may_switch | np.eye(len(commitments), dtype=bool), switching, np.inf)
    jumps = np.tile(values.chain.blend(0, net_load) @ values.stages.jumps[0], (count, 1, 1))
    staying = np.tile(np.eye(len(chances)), (count, 1, 1))
    stages = Stages(offers, staying, np.ones((count, len(commitments)), dtype=bool), jumps, jumps)
    after = program.values(stages, commitments, switching, coarse @ source.refinement)[0]
    return _weigh(values, program, state, paths[0], offers[0], chances, guards, after, others)


def _weigh(
    values: Values,
    program: Program,
    state: State,
    scenarios: np.ndarray,
    offers: np.ndarray,
    chances: np.ndarray,
    guards: np.ndarray,
    after: np.ndarray,
    others: dict[str, np.ndarray],
) -> Choices:
    grid, fleet, commitments = program.grid, values.source.fleet, values.commitments
    found, short = program.first_step(status_of(grid, state), offers, commitments, after)
    total, lacking, allowed = found[..., 0], short[..., 0], fleet.allowed_now(state, commitments)
    if grid.auto_start and lacking.any():
        total = np.minimum(total, _with_automatic_start(values, program, total, lacking, allowed)[..., None])
    cost = np.einsum("s,scm->cm", chances, total)
    cost += (program.terms.hours * grid.lost_load_price * (guards @ short[..., 1]))[:, None]
    switching = program.switching_costs(fleet.running(state)[None], commitments)[0]
    # Of equal choices, the one with the fewest switches wins.
    switching += 1e-9 * np.abs(cost).min() * (commitments != fleet.running(state)).sum(axis=1)
    cost += np.where(allowed, switching, np.inf)[:, None]
    falls_short = lacking.max(axis=0) > 0
    return Choices(
        values, program, scenarios, chances, guards, after, others, cost, found[..., 1], found[..., 2], falls_short
    )


def _with_automatic_start(
    values: Values, program: Program, total: np.ndarray, lacking: np.ndarray, allowed: np.ndarray
) -> np.ndarray:
    """(scenario, commitment): the cost if the plant adds the least that covers a shortage; else infinite."""
    capacity = values.commitments @ program.plant.units["rating"][: program.plant.generators]
    covers = values.holds & allowed & (lacking == 0)[:, None] & (lacking > 0)[..., None]
    added = np.where(covers, capacity, np.inf).argmin(axis=2)
    cost = np.take_along_axis(total[..., GENERATORS_LOW], added, axis=1)
    cost += values.switching[np.arange(len(capacity)), added]
    cost += lacking * min(program.start_hours, program.terms.hours) * program.terms.lost_load_price
    return np.where(covers.any(axis=2), cost, np.inf)
