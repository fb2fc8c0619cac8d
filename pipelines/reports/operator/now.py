"""The page "Now": the orders, the plant as it is, the alarms and the coming hours."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from control import Orders
from control.microgrid.events import Occurrence
from control.orders.orders import ExpectedSwitch
from pipelines.formats import listed, number, percent
from pipelines.reports.operator.charts import charts, time_ticks
from pipelines.reports.operator.page import PageFrame, render
from pipelines.reports.operator.words import age, effect_of
from pipelines.reports.orders import level_sentence, unit_orders, why_sentence
from pipelines.site import Site

MOST_EVENTS = 6


class LastHeard(NamedTuple):
    """The last reading of a series, a store or a generator. Value and age are None if there never was one."""

    kind: str
    name: str
    value: float | None
    seconds: float | None
    overdue: bool


class UnitPower(NamedTuple):
    """Positive when fed in. If no meter gives it, it is what the others leave over."""

    name: str
    power: float
    is_metered: bool


class UnitOut(NamedTuple):
    """A unit that is out of service or derated. `max_power` is 0 if it is out. `until` is None if no end is set.

    A generator that has failed `is_still_ordered` while no other is in service.
    """

    name: str
    max_power: float
    why: str
    until: int | None = None
    can_be_returned: bool = False
    since: int | None = None
    is_still_ordered: bool = False


@dataclass(frozen=True)
class NowView:
    """Times are milliseconds since 1970, UTC.

    Parameters
    ----------
    orders, start, until
        The last orders, which may have expired, and their period.
    seconds_left
        Real time until they expire.
    silent_since
        The time of the last reading, if the plant has fallen silent.
    powers
        Of every unit and load. It is empty if they are not known.
    energy
        What each store is believed to hold.
    risk_from
        When the plan first shows a chance that load is shed.
    """

    orders: Orders | None
    start: int
    until: int
    seconds_left: float
    is_renewing: bool
    is_declined: bool
    silent_since: int | None
    heard: Sequence[LastHeard]
    powers: Sequence[UnitPower]
    energy: Mapping[str, float]
    units_out: Sequence[UnitOut]
    events: Sequence[Occurrence]
    followed: Sequence[bool]
    schedule: xr.Dataset | None
    risk_from: int | None


def now_page(frame: PageFrame, view: NowView) -> str:
    site, schedule = frame.site, view.schedule
    running = {each.name: bool(each.value) for each in view.heard if each.kind == "on" and each.value is not None}
    orders = view.orders if view.seconds_left > 0 and view.silent_since is None else None
    content: dict[str, Any] = {"orders": orders, "charts": []}
    if orders:
        content |= {
            "rows": list(unit_orders(orders, running, site.power_unit)),
            "levels": [level_sentence(level, site) for level in orders.levels],
            "why": why_sentence(orders, site),
            "next": _next_switch(orders, view.start, frame),
            "seen": switching_of(orders),
        }
    if schedule is not None and view.silent_since is None:
        content |= {
            "charts": list(charts(site, schedule)),
            "ticks": time_ticks(site, schedule),
            "hours": f"{schedule.sizes['time'] * site.step / pd.Timedelta(hours=1):.3g}",
            "chances": schedule["on"].to_pandas().to_dict("list"),
        }
    return render(
        "now",
        frame,
        **content,
        view=view,
        balance=_balance(view.powers, running, site),
        stores=[_store(each, view.energy.get(each.name), site) for each in view.heard if each.kind == "energy"],
        events=[_event(each, frame) for each in view.events[:MOST_EVENTS]],
        readings=[(each.name, _value(each, site), age(each.seconds), each.overdue) for each in view.heard],
        followed=percent(sum(view.followed) / len(view.followed), 0) if view.followed else None,
    )


def switching_of(orders: Orders) -> str:
    """A mark of which generators run and switch. By it, a form that declines orders says which ones it means."""
    return "".join(str(int(run) + 2 * (name in (*orders.start, *orders.stop))) for name, run in orders.on.items())


def next_switch_time(switch: ExpectedSwitch, start: int) -> int:
    """`start` is the time of the orders that expect it."""
    if switch.time and switch.time.tzinfo:
        return round(1000 * switch.time.timestamp())
    return start + round(3_600_000 * switch.hours)


def _next_switch(orders: Orders, start: int, frame: PageFrame) -> str:
    if (switch := orders.next_switch) is None:
        is_needed = any(cause.code == "needed" for cause in orders.causes)
        return "No further start or stop is foreseen." if orders.on and not is_needed else ""
    verbs = ("start", switch.start), ("stop", switch.stop)
    when = frame.clock.with_day(next_switch_time(switch, start))
    return f"Next: {' and '.join(f'{verb} {listed(names)}' for verb, names in verbs if names)} at about {when}."


def _balance(powers: Sequence[UnitPower], running: Mapping[str, bool], site: Site) -> dict[str, Any] | None:
    """The rows of the table of powers, rounded so that they add up to the load as they are printed."""
    if not powers:
        return None
    grid, powers = site.grid, [each for each in powers if each.name or each.power]  # The plant may have no own use.
    size = max(max(abs(each.power) for each in powers), *(unit.traits.rating for unit in grid.units.values()), 1e-3)
    decimals = max(0, 2 - math.floor(math.log10(size) + 0.3))
    units, loads = ([each for each in powers if (each.name in grid.units) == wanted] for wanted in (True, False))
    shown = {each.name: round(each.power, decimals) for each in powers}
    rest = -sum(shown.values())
    if not round(sum(each.power for each in powers), decimals):  # It is only rounding, which the largest unit takes.
        shown[max(units, key=lambda each: abs(each.power)).name] += rest
        rest = 0.0

    def text(power: float) -> str:
        return f"{power:z,.{decimals}f}".replace("-", "\N{MINUS SIGN}")

    def state(name: str) -> str:
        if name in running:
            return "running" if running[name] else "off"
        return ("discharging" if shown[name] > 0 else "charging") if name in grid.storage and shown[name] else ""

    return {
        "units": [(each.name, state(each.name), text(shown[each.name]), each.is_metered) for each in units],
        "rest": text(rest) if round(rest, decimals) else "",
        "load": text(-sum(shown[each.name] for each in loads)),
        "is_load_metered": all(each.is_metered for each in loads),
        "loads": [(each.name or "the plant's own use", text(-shown[each.name])) for each in loads if len(loads) > 1],
        "is_estimated": not all(each.is_metered for each in powers),
    }


def _store(heard: LastHeard, believed: float | None, site: Site) -> dict[str, Any]:
    store = site.storage[heard.name]
    energy = heard.value if believed is None else believed
    share = None if energy is None else energy / store.full_energy
    differs = heard.value is not None and abs(heard.value / store.full_energy - (share or 0)) >= 0.02
    return {
        "name": heard.name,
        "share": "not known" if share is None else percent(share, 0),
        "energy": "" if share is None else f"{number(energy, 3)} of {number(store.full_energy, 3)} {site.energy_unit}",
        "width": 100 * min(max(share or 0, 0), 1),
        "floor": 100 * store.min_energy / store.full_energy,
        "gauge": percent((heard.value or 0) / store.full_energy, 0) if differs else "",
        "old": age(heard.seconds) if heard.overdue and heard.seconds else "",
    }


def _event(event: Occurrence, frame: PageFrame) -> tuple[str, str, str]:
    start, end = (int(each.astype("M8[ms]").astype(int)) for each in (event.start, event.end))
    begins = "Now" if start <= frame.now else f"From {frame.clock.with_day(start)}"
    ends = "until it is removed" if event.lasts else f"until {frame.clock.with_day(end)}"
    return event.name, f"{begins}, {ends}", effect_of(event.set, frame.site)


def _value(heard: LastHeard, site: Site) -> str:
    if heard.value is None:
        return ""
    if heard.kind == "on":
        return "running" if heard.value else "off"
    if heard.kind == "energy":
        return f"{number(heard.value, 3)} {site.energy_unit}"
    unit = {"speed": "m/s", "irradiance": "W/m²"}.get(site.spec(heard.name).quantity, site.unit_of(heard.name))
    return f"{number(heard.value, 3)} {unit}"
