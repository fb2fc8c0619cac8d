"""Why generators start, stop or stay as they are, and when they are expected to switch next.

An optimiser gives no reasons. So a cause is either a rule of the plant that leaves no choice, or a counterfactual: what
would go wrong on the simulated plant, in the expected course of load and weather, with fewer generators. If neither
applies, the cause is cost.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from control.fields import HOUR
from control.microgrid.calendar import PLANT, locate
from control.microgrid.events import Occurrence
from control.microgrid.roles import constant_setpoints
from control.orders.audit import as_decision
from control.orders.orders import Cause, ExpectedSwitch, Orders, switched
from control.orders.situation import TOLERANCE, Situation, without_auto_start
from control.orders.wording import AT_ONCE_HOURS
from control.plant.arrays import state_of, store_rows
from control.plant.trials import Trials, try_decision
from control.signals import Decision, Policy, State

NEAR_HOURS = 3.0
"""A shortage that is further off is no reason to run a generator now."""
EVENT_HOURS = 12.0
"""So far ahead, quiet hours or a target may be the reason to charge."""
SKIPPED_SHARE = 0.35
"""The search for the next switch skips this share of the leads that it has behind it."""
SHORTAGES = ("floor", "unserved", "reserve", "line")
SHORTENING = (
    *("known_power", "available", "derated_to", "max_power", "max_discharge", "max_import", "min_energy"),
    *("spinning_reserve", "reserve_share", "reserve_largest_unit"),
)
"""The keys by which an event may bring on a shortage."""


def causes_of(situation: Situation, orders: Orders) -> tuple[Cause, ...]:
    """The causes of what the orders do with the generators."""
    running = [name for name, runs in orders.on.items() if runs]
    if running and (orders.start or not orders.stop):
        causes = _with_events(situation, orders, running, _why_run(situation, orders, running))
        if any(found.code == "unserved" for found in orders.findings):
            causes += _obstacles(situation)
    elif orders.stop and not any(map(situation.in_service, orders.stop)):
        causes = [Cause("outage", orders.stop), *_in_force(situation, "event", orders.stop, "available", False)]
    else:
        idle = orders.stop or [name for name in orders.on if situation.in_service(name)]
        causes = [*_in_force(situation, "quiet", idle, "emergency_only"), *_why_not_run(situation, running)]
        if not idle and not any(cause.code == "outage" for cause in causes):
            causes = [*_outages(situation, orders.on), *causes]
    return tuple(dict.fromkeys(causes))


def _why_run(situation: Situation, orders: Orders, running: list[str]) -> list[Cause]:
    grid, state = situation.grid, situation.state
    free = [name for name in orders.start or running if not state.forced(grid, name)]
    if not free:
        return list(_held_on(situation, orders.start or running))
    if orders.start:  # The alternative is to switch nothing.
        fewer = [name for name, on in state.on.items() if on and situation.in_service(name)]
        fewer += [name for name in orders.start if name not in free]
    else:  # The alternative is to stop the smallest.
        fewer = [name for name in running if name != min(free, key=lambda name: situation.limits[name][1])]
    conditions = situation.conditions(situation.expected)
    least = int(conditions.least_generators())
    # An outage is a cause only if that unit could have stood in. A generator's explains a start, and nothing else.
    others = [name for name in grid.units if orders.start or name not in grid.generators]
    forming = [name for name in others if name in grid.grid_formers or name in grid.generators]
    if len(fewer) < least and conditions.value(PLANT, "min_generators_on"):
        return [*_unable_to_lead(situation, forming), Cause("min_generators", count=least)]
    if not any(situation.can_lead(name) for name in grid.units if name in fewer or name not in grid.generators):
        holders = [name for name in others if name in forming or name in grid.storage]
        return [*_unable_to_lead(situation, holders), Cause("frequency")]
    shortage = first_shortage(situation, fewer, NEAR_HOURS)
    is_changeover = not set(fewer) <= set(running)
    if shortage and is_changeover and (later := first_shortage(situation, running, NEAR_HOURS)):
        shortage = shortage if (later.hours or 0) > (shortage.hours or 0) else None  # A changeover that mends nothing.
    if shortage:
        return [*(_outages(situation) if (shortage.hours or 0) < grid.hours else ()), shortage]
    if not is_changeover and _goes_wrong(situation, _at_full_power(situation, fewer, situation.likely)).any():
        return [Cause("swing")]
    return [Cause("cheaper" if orders.start else "kept")]


def _with_events(situation: Situation, orders: Orders, running: list[str], causes: list[Cause]) -> list[Cause]:
    """The causes of running, with the events behind them. An event that is to be charged for replaces mere cost."""
    if not situation.grid.events:
        return causes
    if causes[0].code == "must_run":
        return [*causes, *_in_force(situation, "event", running, "must_run")]
    is_cost = causes[-1].code in ("cheaper", "kept")
    fewer = [name for name in running if name not in orders.start] if orders.start else running[:-1]
    coming = next(_coming_events(situation, fewer, EVENT_HOURS if is_cost else NEAR_HOURS, causes[-1]), None)
    causes = causes if coming is None else [coming] if is_cost else [coming, *causes]
    return [*causes, *_in_force(situation, "despite_quiet", running, "emergency_only")]


def _occurrences(situation: Situation, hours: float) -> Iterator[tuple[Occurrence, float, float]]:
    """The known events of the coming hours, but for trips and outages, and the hours until they begin and end."""
    grid, now = situation.grid, situation.state.time
    if grid.events and now is not None:
        for each in grid.occurrences(now, now + max(hours, 1e-3) * HOUR, known_at=now):
            if not each.name.startswith(("Trip of ", "Derating of ", "Outage of ")):
                begins, ends = (np.array([each.start, each.end]) - np.datetime64(now, "s")) / np.timedelta64(1, "h")
                yield each, float(begins), float(ends)


def _settings(situation: Situation, occurrence: Occurrence) -> Iterator[tuple[str, str, float]]:
    return ((*locate(situation.grid, dotted), value) for dotted, value in occurrence.set.items())


def _in_force(situation: Situation, code: str, names: Sequence[str], key: str, value: float = True) -> Iterator[Cause]:
    """The events that now give a key of any of these units a value."""
    for each, _, _ in _occurrences(situation, situation.grid.dispatch_hours):
        if any(name in names and (own, given) == (key, value) for name, own, given in _settings(situation, each)):
            yield Cause(code, (each.name,))


def _coming_events(situation: Situation, fewer: list[str], within: float, found: Cause) -> Iterator[Cause]:
    """The events that would go wrong, in the expected course, with fewer generators. `found` is what else would."""
    grid = situation.grid

    def cause(code: str, occurrence: Occurrence, hours: float) -> Cause:
        moment = pd.Timestamp(occurrence.end if code == "target" else occurrence.start, tz="UTC").to_pydatetime()
        return Cause(code, (occurrence.name,), hours, moment.astimezone(ZoneInfo(grid.timezone)))

    for each, begins, ends in _occurrences(situation, within):
        for name, key, value in _settings(situation, each):
            if key == "target_energy" and ends <= within:
                course = _course(situation)[: math.ceil(ends / grid.dispatch_hours)]
                stored = _at_full_power(situation, fewer, course[None]).units["energy"][0, -1]
                if stored[list(grid.members).index(name)] < value * (1 - TOLERANCE):
                    yield cause("target", each, ends)
            elif begins <= 0:
                continue
            elif key == "emergency_only":
                if value and first_shortage(situation, [], ends):
                    yield cause("quiet_begins", each, begins)
            elif key in SHORTENING and begins <= (found.hours or 0) < ends and found.code in SHORTAGES:
                yield cause("event_begins", each, begins)


def _why_not_run(situation: Situation, running: list[str]) -> list[Cause]:
    shortage = first_shortage(situation, running)
    if shortage is None:
        return [Cause("lasts", hours=round(len(_course(situation)) * situation.grid.dispatch_hours, 1))]
    if (shortage.hours or 0) >= AT_ONCE_HOURS:
        return [replace(shortage, code="needed", names=())]
    return [*_obstacles(situation), Cause("reserve_short" if shortage.code == "reserve" else "short")]


def _held_on(situation: Situation, names: Iterable[str]) -> Iterator[Cause]:
    """Why these generators, which are not free, must run."""
    grid, rested = situation.grid, replace(situation.state, hours_since_switch={})
    if always := tuple(name for name in names if rested.forced(grid, name)):
        yield Cause("must_run", always)
    yield from (_minimum_time(situation, name, "min_up_time") for name in names if name not in always)


def _obstacles(situation: Situation) -> Iterator[Cause]:
    """What keeps further power away."""
    yield from _outages(situation)
    rested = replace(situation.state, hours_since_switch={})
    for name in situation.grid.generators:
        if situation.state.forced(situation.grid, name) is False and rested.forced(situation.grid, name) is None:
            yield _minimum_time(situation, name, "min_down_time")


def _outages(situation: Situation, among: Iterable[str] | None = None) -> Iterator[Cause]:
    """The sources of power that are out of service, of all units or among these."""
    grid = situation.grid
    sources = (name for name in (grid.units if among is None else among) if name not in grid.sinks)
    if out := tuple(name for name in sources if not situation.in_service(name)):
        yield Cause("outage", out)


def _unable_to_lead(situation: Situation, names: Sequence[str]) -> Iterator[Cause]:
    """What keeps these units from holding the frequency: an outage, or an event that lets a store only charge."""
    yield from _outages(situation, names)
    yield from _in_force(situation, "event", names, "max_discharge", 0.0)


def _minimum_time(situation: Situation, name: str, key: str) -> Cause:
    hours = getattr(situation.grid.generators[name], key) / HOUR - situation.state.hours_since_switch[name]
    return Cause(key, (name,), hours, situation.clock(hours))


def _course(situation: Situation) -> np.ndarray:
    """The expected case in each dispatch step from now on: (step, series)."""
    return situation.course.repeat(situation.grid.dispatches, axis=0)[situation.outlook.elapsed :]


def _at_full_power(situation: Situation, running: list[str], cases: np.ndarray) -> Trials:
    """Run the plant with these generators giving all that the load and the stores can take."""
    on = {name: name in running for name in situation.grid.generators}
    setpoints = constant_setpoints(situation.grid, generators_first=True)
    return situation.run(Decision(on, setpoints, saturating=True, relieves_lines=True), cases, settled=True)


def _goes_wrong(situation: Situation, trials: Trials) -> np.ndarray:
    """By (case, step): whether load is shed, the reserve is missed or a line is overloaded."""
    totals = trials.totals
    return (totals["unserved"] + totals["reserve_shortfall"] > situation.rounding) | (totals["violation_hours"] > 0)


def first_shortage(situation: Situation, running: list[str], within: float = np.inf) -> Cause | None:
    """What first goes wrong in the expected course, within so many hours, if only these generators run."""
    grid, course = situation.grid, _course(situation)
    course = course[np.arange(len(course)) * grid.dispatch_hours < within]
    trials = _at_full_power(situation, running, course[None])
    wrong = np.flatnonzero(_goes_wrong(situation, trials)[0])
    if not len(wrong):
        return None
    step = int(wrong[0])
    totals, stores = trials.totals[0, step], trials.units[0, : step + 1, store_rows(grid)]
    hours, names = step * grid.dispatch_hours, ()
    if totals["unserved"] <= 0:
        code = "line" if totals["violation_hours"] else "reserve"
    else:
        state = situation.state
        then = grid.conditions(course[step], state.times(grid, step / grid.dispatches), grid.dispatch_hours, state.time)
        floors = np.array([then.value(name, "min_energy") + 1e-6 * s.max_energy for name, s in grid.storage.items()])
        ran_out = (stores["energy"][-1] <= floors) & (stores["power"][-2:] > 0).any(axis=0)
        code, names = "floor" if ran_out.any() else "unserved", tuple(np.array(list(grid.storage))[ran_out].tolist())
        # The plant spreads a store's last energy over the step. At the power that is needed, it lasts for this share.
        last_power = float(stores["power"][-1, ran_out].clip(0).sum())
        hours += grid.dispatch_hours * last_power / (last_power + float(totals["unserved"]))
    return Cause(code, names, hours, situation.clock(hours))


def next_switch(situation: Situation, decision: Decision, orders: Orders) -> ExpectedSwitch | None:
    """The first start or stop in the expected course: by a level before the next plan, else by the `policy`."""
    grid, state = situation.grid, situation.state
    if not grid.generators:
        return None
    trials = situation.run(as_decision(orders.units), situation.expected[None], situation.steps_left)
    before = state.energy
    for step, stored in enumerate(trials.units["energy"][0, :, store_rows(grid)].tolist()):
        after = dict(zip(grid.storage, stored, strict=True))
        for level in orders.levels:
            if level.is_reached(after):
                first, last = (sum(energy[name] for name in level.storage) for energy in (before, after))
                hours = (step + (level.energy - first) / (last - first)) * grid.dispatch_hours
                return ExpectedSwitch(level.start, level.stop, hours, situation.clock(hours))
        before = after
    if decision.policy is None or not (found := _first_change(situation, decision.policy, orders.on, trials.status[0])):
        return None
    lead, later = found
    hours = (situation.steps_left / grid.dispatches + lead - 1) * grid.hours
    start, stop = switched(orders.on, later.on)
    # The policy acts once a step. If power ran short sooner, dispatch would wait only for the minimum down times.
    rested = replace(state, hours_since_switch={})
    is_free = bool(start) and all(rested.forced(grid, name) is None for name in start)
    if is_free and (shortage := first_shortage(situation, [name for name, on in orders.on.items() if on], hours)):
        held = (_minimum_time(situation, name, "min_down_time") for name in start if state.forced(grid, name) is False)
        hours = min(max(grid.dispatch_hours, *(cause.hours or 0.0 for cause in (shortage, *held))), hours)
    return ExpectedSwitch(start, stop, hours, situation.clock(hours))


def _first_change(
    situation: Situation, policy: Policy, on: Mapping[str, bool], status: np.ndarray
) -> tuple[int, Decision] | None:
    """The first later lead at which a policy leaves a commitment in the expected course, and its decision there.

    `status` is the plant's at the next plan. Asking the policy is slow. So beyond `NEAR_HOURS` it is asked at growing
    intervals, and wherever the plant would run short. The leads between are asked only once it has changed its mind.
    """
    grid, course = situation.grid, situation.course
    starts = situation.state.times(grid, np.arange(len(course)) - situation.outlook.elapsed / grid.dispatches)
    before, is_short = [status] * (len(course) + 1), np.zeros(len(course), bool)

    def state_at(lead: int) -> State:
        return state_of(grid, before[lead], None if starts is None else starts[lead])

    standing, asked = None, 0
    for lead in range(1, len(course)):
        is_far = NEAR_HOURS / grid.hours < lead < len(course) - 1
        if is_far and lead <= asked * (1 + SKIPPED_SHARE) and not is_short[lead]:
            continue
        later = policy(then := state_at(lead), course[:lead])
        if later.on != on:
            skipped = ((each, policy(state_at(each), course[:each])) for each in range(asked + 1, lead))
            return next((found for found in skipped if found[1].on != on), (lead, later))
        if standing != (later, later.energy_values):  # One run of the plant serves for as long as the decision stands.
            trials = try_decision(without_auto_start(grid), then, later, course[None, lead:, None], foresees=False)
            before[lead + 1 :], is_short[lead:] = trials.units[0], _goes_wrong(situation, trials)[0]
        standing, asked = (later, later.energy_values), lead
    return None
