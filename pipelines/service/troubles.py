"""The alarms about the readings' age and about the orders, in an operator's words."""

import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from control.orders.wording import remark
from pipelines.formats import listed, number
from pipelines.reports.operator.words import SiteClock
from pipelines.service.alarms import Trouble
from pipelines.service.readings import MINUTE, Channel, clock_text, dispatch_millis, millis, needed_channels
from pipelines.service.recent import Recent
from pipelines.service.records import Advice, Severity
from pipelines.site import Site

OWN_RULE = "Run the plant by its own rule."
_ENGINEER = "Tell your engineer if this lasts."

SLIGHT_RESERVE = 0.05
"""A reserve that is missed by less than this share of the largest generator's rating is no alarm."""
SLIGHT_SHED, LIKELY_SHARE = 0.01, 0.25
"""A blackout is coming if over this share of the largest net load is shed, with roughly this chance."""

# For the audit's findings: how grave each is, and what to do. The others are remarks on how orders were found.
_OF_FINDINGS: dict[str, tuple[Severity, str]] = {
    "unserved": ("critical", "Return any unit to service that you can, or switch off load that can wait."),
    "no_follower": ("critical", OWN_RULE),
    "out_of_range": ("critical", OWN_RULE),
    "overridden": ("critical", OWN_RULE),
    "limit": ("warning", "Watch that unit or line."),
    "surplus": ("warning", "Be ready to curtail wind and sun, or to stop a generator."),
    "reserve": ("warning", "Avoid switching on large loads."),
    "fallback": ("info", _ENGINEER),
}

# For a plan's reasons: how grave each is, and what to do. The others have an alarm of their own already.
_OF_REASONS: dict[str, tuple[Severity, str]] = {
    "missing_readings": ("warning", "Check its meter and the logger."),
    "suspect_readings": ("warning", "Check its meter."),
    "no_output": ("warning", "Check the unit."),
    "outage": ("warning", "If the supply is on, check its meter."),
    "no_forecast": ("warning", _ENGINEER),
    "implausible_forecast": ("warning", _ENGINEER),
    "solver_timeout": ("warning", _ENGINEER),
    "solver_failed": ("warning", _ENGINEER),
    "fit_failed": ("info", _ENGINEER),
    "change_of_clock": ("info", "Nothing needs doing."),
}

# What to tell an operator in place of those reasons, whose own words may quote a program's error.
_BY_RULE = "so the orders come from a simple rule. They may burn more fuel."
_IN_PLAIN_WORDS = {
    "no_forecast": f"There is no forecast, {_BY_RULE}",
    "solver_timeout": f"The planner is late, {_BY_RULE}",
    "solver_failed": f"The planner has failed, {_BY_RULE}",
    "fallback": f"The planner has found no plan, {_BY_RULE}",
    "implausible_forecast": "A forecast was not believable, so a simpler one is used.",
    "fit_failed": "The forecast could not learn from the latest readings.",
}


def of_advice(advice: Advice, site: Site) -> Iterator[Trouble]:
    """What the audit found, and the plan's reasons. Each of those is about the first series that it names."""
    largest = max((unit.max_power for unit in site.generator.values()), default=0.0)
    for finding in advice.orders.findings:
        is_slight = finding.code == "reserve" and (finding.amount or 0.0) <= SLIGHT_RESERVE * largest
        if finding.code in _OF_FINDINGS and not is_slight:
            (severity, todo), text = _OF_FINDINGS[finding.code], remark(finding, site.power_unit).replace("`", "")
            text = text.replace(" within the forecast's 90 % band", " in the next minutes")
            if finding.code == "unserved":
                text = f"a blackout is coming: {text}"
            elif finding.code == "limit" and finding.names:
                todo = f"Watch {listed(finding.names)}."
            message, detail = _message(finding.code, f"{text[0].upper()}{text[1:]}.", todo)
            yield Trouble("decision", message, finding.code, severity, detail)
    series = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, sorted(site.series, key=len, reverse=True)))})(?!\w)")
    for reason in advice.plan["reasons"]:
        if reason["code"] in _OF_REASONS:
            named, (severity, todo) = series.search(reason["message"]), _OF_REASONS[reason["code"]]
            message, detail = _message(reason["code"], reason["message"], todo)
            yield Trouble(reason["code"], message, named[0] if named else "", severity, detail)


def _message(code: str, what: str, todo: str) -> tuple[str, str]:
    """The words for the operator, and those for the engineer, who gets each sentence with a key or a command in it."""
    if code in _IN_PLAIN_WORDS:
        return f"{_IN_PLAIN_WORDS[code]} {todo}", what
    sentences = re.split(r"(?<=\.) ", what)
    plain, technical = [each for each in sentences if "`" not in each], [each for each in sentences if "`" in each]
    return " ".join([*plain, todo]), " ".join(technical)


def of_schedule(schedule: xr.Dataset | None, site: Site, now: int, *, stands: bool) -> list[Trouble]:
    """A blackout that the plan expects.

    An alarm that `stands` needs only half the chance, so that it does not come and go with each new fan.
    """
    coming = None if schedule is None else shortage(schedule, site, now, LIKELY_SHARE / (1 + stands))
    if coming is None:
        return []
    clock = SiteClock(site.timezone, now)
    when, amount = f"{clock.time(coming[0])} on {clock.date(coming[0])}", f"{number(coming[1], 2)} {site.power_unit}"
    message = f"A blackout is coming: from about {when}, up to {amount} of load may go unserved."
    return [Trouble("blackout_ahead", f"{message} {_OF_FINDINGS['unserved'][1]}", severity="critical")]


def shortage(schedule: xr.Dataset, site: Site, now: int, least_share: float = 0.0) -> tuple[int, float] | None:
    """From when a schedule sheds load in one case of twenty, and the most that it then sheds.

    Only steps count in which the mean shed is at least `least_share` of that case's, which is roughly its chance.
    """
    _, mean, high = schedule["unserved"].values.T
    starts = schedule.indexes["time"].values.astype("M8[ms]").astype(np.int64)
    largest = np.abs(schedule["net_load"].values).max(initial=0.0)
    is_short = (high > SLIGHT_SHED * largest) & (mean >= least_share * high)
    if not (is_short := is_short & (starts + millis(site.step) > now)).any():
        return None
    return max(int(starts[is_short][0]), now), float(high[is_short].max())


def silent_since(site: Site, recent: Recent, now: int) -> int | None:
    """The time of the last reading, if a whole dispatch step has brought none."""
    return recent.time if recent.time is not None and now - recent.time > dispatch_millis(site) + MINUTE else None


def is_overdue(site: Site, recent: Recent, channel: Channel, now: int) -> bool:
    """Whether a value that is needed has not come for two dispatch steps."""
    last = recent.latest.get(channel)
    return (last is None or now - last.time > 2 * dispatch_millis(site)) and not recent.is_excused(channel)


def of_readings(site: Site, recent: Recent, now: int) -> Iterator[Trouble]:
    if recent.time is None:
        yield Trouble("old_readings", f"No data from the plant yet. Check the logger. {OWN_RULE}")
    elif (since := silent_since(site, recent, now)) is not None:
        message = f"No data from the plant since {clock_text(since, site, now)}. Check the logger. {OWN_RULE}"
        yield Trouble("old_readings", message, severity="critical")
    elif late := [channel for channel in needed_channels(site) if is_overdue(site, recent, channel, now)]:
        what = {"reading": "reading", "energy": "charge", "on": "status"}
        parts = [
            f"no {what[kind]} of {name} "
            + (f"since {clock_text(last.time, site, now)}" if (last := recent.latest.get((kind, name))) else "yet")
            for kind, name in late
        ]
        yield Trouble("old_readings", f"There has been {', and '.join(parts)}. Check the device and the logger.")
