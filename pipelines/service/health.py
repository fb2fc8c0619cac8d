"""What is wrong at this moment: as alarms, as the answer to `GET /health`, and as reasons beside the orders."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pipelines.service import troubles
from pipelines.service.alarms import Trouble
from pipelines.service.readings import SECOND, clock_text, label, local_text, needed_channels
from pipelines.service.records import Advice, Alarm
from pipelines.service.station import Station


def standing_alarms(station: Station) -> list[Alarm]:
    """Bring the alarms up to date with the time, the orders and the supervisor, and return those that stand."""
    with station.changed:
        orders, are_renewing = station.orders, station.orders.are_renewing()
        found = [*station.calendar.troubles(), *station.signals.silences.troubles()]
        found += [each for each in _conditions(station) if not (each.code == "expired" and are_renewing)]
        if orders.advice and (orders.millis_left() > 0 or are_renewing):
            found += _of_orders(station, orders.advice)
        station.alarms.update([*found, *station.supervisor.troubles(station.now())])
        while station.journal.mishaps:
            station.alarms.set("journal_replaced", station.journal.mishaps.popleft(), minutes=24 * 60)
    return station.alarms.standing()


def health_of(station: Station) -> dict[str, Any]:
    """The content of `GET /health`."""
    with station.changed:
        plan, alarms = standing_plan(station), standing_alarms(station)
        now, latest = station.now(), station.recent.latest
        ages = {
            label(channel): max(0, now - latest[channel].time) / SECOND if channel in latest else None
            for channel in needed_channels(station.site)
        }
        return {
            "status": "degraded" if alarms else "ok",
            "time": local_text(now, station.site) if now else None,
            "clock": "readings" if station.by_readings else "wall",
            "mode": station.orders.mode,
            "readings_age_seconds": max((age for age in ages.values() if age is not None), default=None),
            "plan_age_seconds": station.orders.advice and (now - station.orders.advice.start) / SECOND,
            "plan": plan and {key: plan[key] for key in ("time", "until", "expired", "degraded")},
            "readings": ages,
            "alarms": [alarm.to_dict(station.site) for alarm in alarms],
        }


def standing_plan(station: Station) -> dict[str, Any] | None:
    """The content of `plan.json` for the last orders, with what has happened to them since they were given."""
    with station.changed:
        advice, conditions = station.orders.advice, list(_conditions(station))
    if advice is None:
        return None
    codes = {each.code for each in conditions}
    reasons = [{"code": each.code, "message": each.message} for each in conditions]
    reasons += [reason for reason in advice.plan["reasons"] if reason["code"] not in codes]
    return advice.plan | {"expired": "expired" in codes, "degraded": bool(reasons), "reasons": reasons}


def _of_orders(station: Station, advice: Advice) -> list[Trouble]:
    """What the audit found, and one warning of a blackout at most: that of the orders, or else that of the schedule.

    A plant that is only advised starts a generator by its own rule, at the stores' floor. Where that start is enough,
    the orders' warning would be false. It excuses the present step, and no later one.
    """
    now, schedule = station.now(), station.orders.fresh_schedule()
    found = list(troubles.of_advice(advice, station.site))
    if unserved := [each for each in found if (each.code, each.subject) == ("decision", "unserved")]:
        is_enough = station.supervisor.power_in_hand(now).is_start_enough
        if station.orders.mode != "advise" or not is_enough(advice.orders.on):
            return found
        found = [each for each in found if each not in unserved]
        if schedule is not None:
            schedule = schedule.isel(time=schedule.indexes["time"].values > np.datetime64(now, "ms"))
    return found + troubles.of_schedule(schedule, station.site, now, stands="blackout_ahead" in station.alarms)


def _conditions(station: Station) -> Iterator[Trouble]:
    """What follows from the time and the disk, and so needs nobody to raise it."""
    now = station.now()
    yield from troubles.of_readings(station.site, station.recent, now)
    if station.orders.advice is None:
        yield Trouble("no_plan", f"There are no orders yet. {troubles.OWN_RULE}", severity="info")
    elif station.orders.millis_left() <= 0:
        until = clock_text(station.orders.advice.until, station.site, now)
        yield Trouble("expired", f"The orders held until {until}. Do not follow them. {troubles.OWN_RULE}")
    if cause := station.journal.trouble:
        message = f"The journal cannot be written ({cause}). Readings are used, but not kept. Check the disk."
        yield Trouble("journal", message)
