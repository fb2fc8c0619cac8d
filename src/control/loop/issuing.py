"""Give out orders: audit a controller's decision, and replace it if it fails and another passes."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, combinations, islice

import numpy as np

from control.controllers.protocol import Controller
from control.controllers.rules import LoadFollowing
from control.controllers.stochastic.decisions import within_limits
from control.microgrid.conditions import EMERGENCY_COST
from control.microgrid.grid import Microgrid
from control.microgrid.roles import constant_setpoints
from control.orders.audit import as_decision
from control.orders.making import audited_orders, explained, levels_of
from control.orders.orders import FAILURES, AuditFinding, Orders
from control.orders.situation import Situation
from control.orders.wording import remark
from control.settings import ControlSettings
from control.signals import Decision, Outlook, Readings, State

MOST_SETS = 256
"""How many sets of generators are tried in a failed decision's place. That is all, if up to eight can switch."""
BETTER_BY = 0.01
"""Orders that fail replace others that fail only if they fall short by this share less."""


def issue_orders(
    grid: Microgrid, state: State, outlook: Outlook, decision: Decision, settings: ControlSettings | None = None
) -> tuple[Decision, Orders]:
    """Turn a decision into audited orders. If it fails the audit, the nearest decision that passes takes its place.

    Parameters
    ----------
    grid
        The plant, with its trips and deratings (`Microgrid.impaired`).
    state, outlook
        What the controller decided from. For a decision of dispatch, give the outlook that moment's `readings` and
        `elapsed`.
    decision
        What it decided.
    settings
        For load following, which says what to expect later if the decision has no `policy`.

    Returns
    -------
    The decision that stands, and its orders. If no decision passes, they are those that fall short least, `passed`
    is false, and their `findings` say so.
    """
    situation = Situation(grid, state, outlook)
    decision, orders = _mended(situation, decision)
    orders = replace(orders, findings=(*_remarks(situation, decision), *orders.findings))
    if decision.policy is None:
        rule = LoadFollowing(grid, settings or ControlSettings()).decide(state, situation.outlook)
        decision = replace(decision, policy=rule.policy)
    return decision, explained(situation, decision, orders)


def verify_decision(
    grid: Microgrid, state: State, outlook: Outlook, decision: Decision, settings: ControlSettings | None = None
) -> tuple[Decision, list[str]]:
    """Audit a decision, and say what is amiss.

    The decision stands, as it would in a replay, unless it is a time-out's or breaks a minimum time. `issue_orders`
    replaces every decision that fails.

    Parameters
    ----------
    grid, state, outlook, decision, settings
        As for `issue_orders`.

    Returns
    -------
    The decision that stands, and the findings in words.
    """
    situation = Situation(grid, state, outlook)
    orders = audited_orders(situation, decision)
    if decision.timed_out or any(found.code == "overridden" for found in orders.findings):
        decision, orders = _mended(situation, decision)
    return decision, [remark(found) for found in (*_remarks(situation, decision), *orders.findings)]


def _remarks(situation: Situation, decision: Decision) -> Iterator[AuditFinding]:
    for name, unit in situation.grid.storage.items():
        energy, margin = situation.state.energy[name], 1e-6 * unit.max_energy
        if situation.in_service(name) and not unit.min_energy - margin <= energy <= unit.max_energy + margin:
            detail = f"{energy:g}, is outside its limits of {unit.min_energy:g} to {unit.max_energy:g}"
            yield AuditFinding("energy", (name,), detail=detail)
    if decision.fallback:
        yield AuditFinding("fallback", detail=decision.fallback)
    elif decision.timed_out:
        yield AuditFinding("timed_out")


def _mended(situation: Situation, decision: Decision) -> tuple[Decision, Orders]:
    """The decision if it passes. Else the first alternative that does, or the one that falls short least."""
    first = audited_orders(situation, decision)
    if first.passed:
        return decision, first
    best, orders = decision, first
    commitments, is_exhaustive = _commitments(situation, decision)
    for on in commitments:
        other = _in_order_of_priority(situation, decision, on)
        if _is_better(audited := audited_orders(situation, other), orders):
            best, orders = other, audited
        if orders.passed:
            break
    findings = list(orders.findings)
    if not orders.passed:
        findings.append(AuditFinding("none_passes" if is_exhaustive else "none_found"))
    if best is not decision:
        gravest = min((found for found in first.findings if found.fails), key=lambda found: FAILURES.index(found.code))
        findings.append(AuditFinding("replaced", gravest.names, gravest.amount, detail=gravest.code))
    return best, replace(orders, findings=tuple(findings))


def _is_better(orders: Orders, other: Orders) -> bool:
    """Whether orders fall short by less than others, in the gravest failure in which they differ."""
    own, others = ({found.code: found.amount or 1.0 for found in each.findings} for each in (orders, other))
    for code in FAILURES:
        amounts = own.get(code, 0.0), others.get(code, 0.0)
        if abs(amounts[0] - amounts[1]) > BETTER_BY * max(amounts):
            return amounts[0] < amounts[1]
    return False


def _commitments(situation: Situation, decision: Decision) -> tuple[list[dict[str, bool]], bool]:
    """The sets of generators to try, and whether those are all that may run.

    Sets that keep quiet hours come first. Among them, those nearest to the decision do, and then the cheapest.
    """
    grid = situation.grid
    forced = {
        name: situation.state.forced(grid, name) if situation.in_service(name) else False for name in grid.generators
    }
    nearest = {name: bool(decision.on[name]) if must is None else must for name, must in forced.items()}
    idling = {name: unit.cost_rate.at(unit.min_power) for name, unit in grid.generators.items()}
    free = sorted((name for name, must in forced.items() if must is None), key=idling.__getitem__)
    switched = chain.from_iterable(combinations(free, count) for count in range(len(free) + 1))
    sets = [nearest | {name: not nearest[name] for name in names} for names in islice(switched, MOST_SETS)]
    if not (is_exhaustive := 2 ** len(free) <= MOST_SETS):
        sets += [nearest | {name: name in free[:count] for name in free} for count in range(len(free) + 1)]
    is_quiet = dict(zip(grid.generators, situation.offers(situation.expected)[:, EMERGENCY_COST] > 0, strict=False))
    return sorted(sets, key=lambda on: sum(bool(on[name] and is_quiet[name]) for name in on)), is_exhaustive


def _in_order_of_priority(situation: Situation, decision: Decision, on: dict[str, bool]) -> Decision:
    """These generators, with renewables used first, then storage, then fuel. Every unit helps when it is needed."""
    grid, state = situation.grid, situation.state
    setpoints = constant_setpoints(grid) | {name: 0.0 for name, runs in on.items() if not runs}
    other = Decision(on, setpoints, saturating=True, energy_values=decision.energy_values, relieves_lines=True)
    if not grid.saturating_droop:
        likely, is_load = situation.likely, grid.net_load_signs > 0
        load = likely @ is_load
        # Under a cap it is the highest load that is hard, whatever wind comes with it.
        hard = np.where(is_load, likely[load.argmax()], likely[situation.net_load(likely).argmax()])
        cases = np.stack([situation.expected, hard, likely[load.argmin()]])
        other = within_limits(grid, state, other, cases)
    kept = {name: getattr(decision, name) for name in ("fallback", "timed_out", "policy", "dispatch", "triggers")}
    return replace(other, **kept)


class OrdersOnly:
    """A controller as a plant meets it that gets the orders of `skerry plan` once a step, and nothing else.

    Units that hold a power never leave it, and renewables curtail themselves only if they follow. Between plans the
    plant acts on the levels. It starts a generator of its own accord only if the site has `auto_start`.

    Parameters
    ----------
    grid
        The plant.
    controller
        The controller whose orders it gets.
    """

    def __init__(self, grid: Microgrid, controller: Controller) -> None:
        self.grid, self.controller = grid, controller
        self.leads, self.tree_recipe = controller.leads, controller.tree_recipe
        self.sees_future = controller.sees_future
        self.wants_history = getattr(controller, "wants_history", False)

    def decide(self, state: State, outlook: Outlook) -> Decision:
        """The orders for this step, in the form that the simulated plant takes."""
        situation = Situation(self.grid, state, outlook)
        decision, orders = _mended(situation, self.controller.decide(state, outlook))
        standing, waiting = as_decision(orders.units), list(levels_of(situation, decision, orders))

        def dispatch(now: State, readings: Readings, elapsed: int) -> Decision:
            nonlocal standing
            standing = standing.keeping_automatic_starts(self.grid, now)
            for level in waiting:
                then = as_decision(level.then)
                is_allowed = all(now.forced(self.grid, name) in (None, on) for name, on in then.on.items())
                if level.is_reached(now.energy) and is_allowed:
                    standing = then
                    waiting.clear()
            return standing

        return replace(standing, fallback=decision.fallback, timed_out=decision.timed_out, dispatch=dispatch)
