"""What the frame and the page "Now" are shown of the station."""

import numpy as np

from control.microgrid.events import Occurrence
from pipelines.reports.operator.now import LastHeard, NowView, UnitOut, UnitPower
from pipelines.reports.operator.page import PageFrame, Visitor
from pipelines.service.calendar import limits_set_by
from pipelines.service.console.powers import unit_powers
from pipelines.service.health import standing_alarms
from pipelines.service.readings import DAY, MINUTE, SECOND, needed_channels
from pipelines.service.station import Station
from pipelines.service.troubles import is_overdue, shortage, silent_since


def frame_of(station: Station, visitor: Visitor) -> PageFrame:
    with station.changed:
        is_turned_away = "not_written" in station.alarms or "not_in_control" in station.alarms
        at_the_plant = "the plant's controller does not take its orders" if is_turned_away else None
        return PageFrame(
            site=station.site,
            now=station.now(),
            by_readings=station.by_readings,
            mode=station.orders.mode,
            why_not_writing=station.orders.why_not_writing() or at_the_plant,
            alarms=standing_alarms(station),
            is_demo=station.demo_running is not None,
            is_paused=station.demo_running is not None and not station.demo_running.is_set(),
            visitor=visitor,
        )


def now_view(station: Station) -> NowView:
    with station.changed:
        site, now, advice, heard = station.site, station.now(), station.orders.advice, []
        for channel in needed_channels(site):
            if (last := station.recent.latest.get(channel)) is None:
                heard.append(LastHeard(*channel, None, None, True))
            else:
                age = max(0, now - last.time) / SECOND
                heard.append(LastHeard(*channel, last.value, age, is_overdue(site, station.recent, channel, now)))
        silence, schedule = silent_since(site, station.recent, now), station.orders.fresh_schedule()
        risk = None if schedule is None else shortage(schedule, site, now)
        is_lock = {entry.event["name"] for entry in station.calendar.entries.values() if entry.kind != "event"}
        return NowView(
            orders=advice.orders if advice else None,
            start=advice.start if advice else 0,
            until=advice.until if advice else 0,
            seconds_left=station.orders.millis_left() / SECOND,
            is_renewing=station.orders.are_renewing(),
            is_declined=station.orders.are_declined(),
            silent_since=silence,
            heard=heard,
            powers=[] if silence is not None or station.recent.time is None else _powers(station, now),
            energy=station.supervisor.meters.energy(now),
            units_out=units_out(station),
            events=[each for each in _occurrences(station, DAY) if not (each.lasts and each.name in is_lock)],
            followed=[bool(followed) for _, followed in station.orders.followed],
            schedule=schedule,
            risk_from=risk[0] if risk else None,
        )


def units_out(station: Station) -> list[UnitOut]:
    """Whether by a trip, a failure, an operator, an event or the site file."""
    with station.changed:
        grid, failures, reported = station.site.grid, station.supervisor.fleet.failures(), station.recent.limits()
        found = [
            UnitOut(name, limit, f"The plant reports {'that' if limit else 'a trip'}.")
            for name, limit in reported.items()
            if name in grid.units
        ]
        limits = station.supervisor.limits()
        found += [
            UnitOut(name, 0.0, f"It {how}.", can_be_returned=True, is_still_ordered=limits.get(name) != 0)
            for name, how in failures.items()
        ]
        entered = {entry.event["name"]: entry.entered for entry in station.calendar.entries.values() if entry.unit}
        for event in _occurrences(station, SECOND):
            until = None if event.lasts else int(event.end.astype("M8[ms]").astype(int))
            since, limited = entered.get(event.name), limits_set_by(event.set, station.site)
            found += [UnitOut(name, limit, event.name, until, since is not None, since) for name, limit in limited]
        named = {each.name for each in found}
        shelved = [name for name, unit in grid.units.items() if not getattr(unit, "available", True)]
        return found + [UnitOut(name, 0.0, "Your engineer has set that.") for name in shelved if name not in named]


def _occurrences(station: Station, ahead: int) -> list[Occurrence]:
    now = np.datetime64(station.now(), "ms")
    return station.site.grid.occurrences(now, now + np.timedelta64(ahead, "ms"), now)


def _powers(station: Station, now: int) -> list[UnitPower]:
    meters, advice = station.supervisor.meters, station.orders.advice
    flows = meters.measure(now - MINUTE, now, advice, meters.energy(now))
    orders = advice.orders.units if advice else {}
    following = [name for name, order in orders.items() if order.follows and not order.backup]
    return unit_powers(flows, station.site.grid, following)
