"""The audit: can a plant that does only what it is told carry these orders out?

Orders pass if

1. every power and cap is within its unit's limits, and no generator is switched against an outage or a minimum time;
2. a unit that is in service follows the load (`Situation.can_lead` says which may do so alone); and
3. in every likely case, the units that follow can keep the balance, with every line within its limit:

       sum of their least powers <= load - powers that are held - renewable power <= sum of their most powers

The third is tried on the simulated plant, so it heeds stored energy, start times and the network.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from control.microgrid.grid import Microgrid
from control.orders.orders import AuditFinding, Orders, UnitOrder
from control.orders.situation import TOLERANCE, Situation
from control.plant.trials import Trials
from control.signals import Decision, Outlook, State


def as_decision(units: Mapping[str, UnitOrder]) -> Decision:
    """What the simulated plant makes of orders: units that follow keep the balance, and no other unit moves."""
    return Decision(
        {name: order.run for name, order in units.items() if order.run is not None},
        {name: order.power if order.cap is None else order.cap for name, order in units.items()},
        saturating=True,
        held=frozenset(
            name for name, order in units.items() if order.backup or not order.follows or order.cap is not None
        ),
        fixed=frozenset(name for name, order in units.items() if not order.follows),
        relieves_lines=True,
    )


def audit_orders(grid: Microgrid, state: State, outlook: Outlook, orders: Orders) -> list[AuditFinding]:
    """Check orders against the plant, over the likely range of the dispatch step that they are for.

    Parameters
    ----------
    grid
        The plant, with its trips and deratings (`Microgrid.impaired`).
    state, outlook
        What the orders were made from.
    orders
        The orders to check.

    Returns
    -------
    What is amiss. The orders pass unless one of the findings `fails`; a missed reserve is only a remark.
    """
    return audit(Situation(grid, state, outlook), orders.units)


def audit(situation: Situation, units: Mapping[str, UnitOrder]) -> list[AuditFinding]:
    """The findings on the units' orders."""
    findings = []
    if beyond := tuple(name for name, order in units.items() if not _is_in_range(order, *situation.limits[name])):
        findings.append(AuditFinding("out_of_range", beyond))
    following = [name for name, order in units.items() if order.follows and order.run is not False]
    if not any(map(situation.can_lead, following)):
        findings.append(AuditFinding("no_follower"))
    trials = situation.run(as_decision(units), situation.likely)
    return [*findings, *_shortcomings(situation, trials)]


def audit_setpoints(situation: Situation, decision: Decision) -> list[AuditFinding]:
    """A plant without saturating droop may be given the setpoints, which must then drive no unit into a limit."""
    if situation.grid.saturating_droop:
        return []
    found = {each.code: each for each in _shortcomings(situation, situation.run(decision, situation.likely))}
    # Where power is short or over, units are at their limits as a matter of course.
    return [found["limit"]] if "limit" in found and not found.keys() & {"unserved", "surplus"} else []


def _is_in_range(order: UnitOrder, low: float, high: float) -> bool:
    if order.run is False:
        return order.power == 0
    slack = TOLERANCE * (high - low)
    return all(low - slack <= power <= high + slack for power in (order.power, order.cap) if power is not None)


def _shortcomings(situation: Situation, trials: Trials) -> Iterator[AuditFinding]:
    grid, rounding = situation.grid, situation.rounding
    overridden = trials.units["overridden"].any(axis=(0, 1))
    if overridden.any():
        yield AuditFinding("overridden", tuple(np.array(list(grid.members))[overridden].tolist()))
    excess = np.concatenate([trials.units["excess"], trials.lines["excess"]], axis=2).max(axis=(0, 1))
    passed = tuple(np.array([*grid.members, *grid.lines])[excess > rounding].tolist())
    amounts = {
        "unserved": trials.totals["unserved"],
        "limit": excess,
        "reserve": trials.totals["reserve_shortfall"],
        "surplus": trials.totals["surplus"],
    }
    for code, powers in amounts.items():
        if powers.max() > rounding:
            yield AuditFinding(code, passed if code == "limit" else (), float(powers.max()))
