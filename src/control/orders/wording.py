"""The words for causes and findings.

They are here, and not in a report, because the sentence `why` is a part of the orders that this package gives out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from control.orders.orders import AuditFinding, Cause, ExpectedSwitch, Orders

AT_ONCE_HOURS = 0.04

CAUSES = {
    "must_run": "{names} must run",
    "min_generators": "at least {count} must run",
    "frequency": "no other unit can hold the frequency",
    "min_up_time": "the minimum up time of {names} ends {when}",
    "min_down_time": "the minimum down time of {names} ends {when}",
    "outage": "{names} {is} out of service",
    "quiet_begins": "quiet hours begin {exactly} ({names})",
    "quiet": "these are quiet hours ({names})",
    "despite_quiet": "quiet hours give way ({names})",
    "target": "the target of {names} is due {exactly}",
    "event_begins": "{names} begins {exactly}",
    "event": "{names} is in force",
    "floor": "otherwise {names} would reach {its floor} {when}",
    "unserved": "otherwise load would go unserved {when}",
    "reserve": "otherwise the reserve would fall short {when}",
    "line": "otherwise a line would be overloaded {when}",
    "swing": "the other units could not cover a likely rise of the net load",
    "cheaper": "that is expected to cost less",
    "kept": "a stop is not expected to save anything yet",
    "needed": "more power will be needed {when}",
    "short": "the units in service fall short",
    "reserve_short": "the reserve falls short",
    "lasts": "the other units should carry the load as far as the forecast reaches, {hours:.3g} h",
}

_LIKELY = " within the forecast's 90 % band"
FINDINGS = {
    "out_of_range": "the order for {names} lies outside what it can do",
    "overridden": "an outage, a minimum time or a least number of generators forbids the order for {names}",
    "no_follower": "no unit in service that can hold the frequency follows the load",
    "unserved": "up to {amount} of load may go unserved" + _LIKELY,
    "limit": "a limit may be passed by up to {amount}" + _LIKELY,
    "reserve": "the reserve may be missed by up to {amount}" + _LIKELY,
    "surplus": "there may be a surplus of up to {amount} that no unit can take" + _LIKELY,
    "energy": "the stored energy of {names}, {detail}",
    "fallback": "load following took the step, because {detail}",
    "timed_out": "the solver timed out, so this is the best solution that it had found",
    "replaced": "the controller's decision failed on the plant, so it was replaced. With it, {detail}",
    "none_passes": "no orders can avoid this with the units that are in service and free to switch",
    "none_found": "none of the sets of generators that were tried avoids this",
}


def why(orders: Orders) -> str:
    """The generators' order and its causes, as one sentence with names in backquotes."""
    if orders.causes and orders.causes[0].code == "recorded":
        return orders.causes[0].names[0]
    clauses = [_beside_next_start(cause, orders.next_switch) for cause in orders.causes]
    return _action(orders) + (f": {(', and ' if len(clauses) < 3 else '; ').join(clauses)}." if clauses else ".")


def _beside_next_start(cause: Cause, switch: ExpectedSwitch | None) -> str:
    """A controller may start before it must. The later time alone would then be taken for that of the start."""
    if switch and switch.start:
        if cause.code == "needed" and switch.hours < (cause.hours or 0) - AT_ONCE_HOURS:
            return f"a start is planned {when(switch)}, ahead of the need for more power {when(cause)}"
        if cause.code == "lasts":
            return f"{clause(cause)}, though a start is planned {when(switch)}"
    return clause(cause)


def _action(orders: Orders) -> str:
    running = [name for name, runs in orders.on.items() if runs]
    if orders.start:
        waiting = f" once {_listed(orders.start)} can take load" * orders.stop_waits
        return f"Start {_listed(orders.start)} now" + f", and stop {_listed(orders.stop)}{waiting}" * bool(orders.stop)
    if orders.stop:
        return f"Stop {_listed(orders.stop)} now"
    if running:
        return f"Keep {_listed(running)} running"
    return "Keep the generators off" if orders.on else "There is no generator to switch"


def clause(cause: Cause) -> str:
    """A cause as part of a sentence."""
    several = len(cause.names) > 1
    words = {"is": "are" if several else "is", "its floor": "their floors" if several else "its floor"}
    words["exactly"] = when(cause).replace("at about", "at")
    return CAUSES[cause.code].format(
        names=_listed(cause.names), when=when(cause), hours=cause.hours, count=cause.count, **words
    )


def when(timed: Cause | ExpectedSwitch) -> str:
    """Such as "at about 14:20". A time on another day, and half a day or more away, gets its weekday."""
    if timed.hours is None or timed.hours < AT_ONCE_HOURS:
        return "at once"
    if timed.time is None:
        return f"in about {timed.hours:.1f} hours"
    is_far = timed.hours >= 12 and timed.hours > timed.time.hour + (timed.time.minute + 3) / 60  # Times are rounded.
    return f"at about {timed.time:%H:%M}" + (f" on {timed.time:%A}" if is_far else "")


def remark(finding: AuditFinding, power_unit: str = "") -> str:
    """A finding as part of a sentence."""
    words = {"names": ", ".join(finding.names), "amount": f"{finding.amount or 0:.4g} {power_unit}".strip()}
    detail = FINDINGS[finding.detail or ""].format(**words) if finding.code == "replaced" else finding.detail
    return FINDINGS[finding.code].format(**words, detail=detail)


def _listed(names: Sequence[str]) -> str:
    quoted = [f"`{name}`" for name in names]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))
