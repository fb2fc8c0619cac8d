"""A plan's orders in an operator's words."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from control import Level, Orders, UnitOrder
from control.orders.wording import when
from pipelines.formats import number, percent
from pipelines.site import Site

_VERBS = {"storage": ("Discharge", "Charge"), "link": ("Import", "Export")}
"""For power that is fed in, and power that is drawn. Any other kind gives and takes."""


class OrderRow(NamedTuple):
    """One unit's order. `change` marks a start or a stop that has not happened yet."""

    name: str
    action: str
    detail: str
    change: bool = False


def unit_orders(orders: Orders, running: Mapping[str, bool], power_unit: str) -> Iterator[OrderRow]:
    """A row for each unit, of whatever kind. `running` says which generators run at present, as far as is known."""
    starting = [name for name, runs in orders.on.items() if runs and not running.get(name, True)]
    for name, order in orders.units.items():
        change = order.run is not None and running.get(name, order.run) != order.run
        if not order.in_service:
            yield OrderRow(name, "Stop" if change else "Out of service", "it is out of service" * change, change)
        elif order.run is False:
            detail = f"once {', '.join(starting)} can take load" if change and starting else ""
            yield OrderRow(name, "Stop" if change else "Keep off", detail, change)
        else:
            yield OrderRow(name, *_action_and_detail(order, change, power_unit), change)


def _action_and_detail(order: UnitOrder, change: bool, power_unit: str) -> tuple[str, str]:
    def power(value: float) -> str:
        return f"{number(round(abs(value), 4), 3)}\N{NO-BREAK SPACE}{power_unit}"

    shares, backing = order.follows and not order.backup, ", and follow the load if the others cannot" * order.backup
    if order.run:
        how = "and follow the load, about" if shares else "at"
        return "Start" if change else "Keep running", f"{how} {power(order.power)}{backing}"
    if order.cap is not None:
        return "Run", f"up to {power(order.cap)}" + ", and cut back if nothing can take it" * order.follows
    is_idle, verb = not round(order.power, 4), _VERBS.get(order.kind, ("Give", "Take"))[order.power <= 0]
    if shares:
        return "Follow the load", "" if is_idle else f"{verb.lower()} about {power(order.power)}"
    return ("Idle", backing.removeprefix(", ")) if is_idle else (verb, f"at {power(order.power)}{backing}")


def _switching(start: tuple[str, ...], stop: tuple[str, ...]) -> str:
    return " and ".join(f"{verb} {', '.join(names)}" for verb, names in (("start", start), ("stop", stop)) if names)


def level_sentence(level: Level, site: Site) -> str:
    """Such as "If battery falls to 150 kWh (15 %): start diesel." """
    full = sum(site.storage[name].full_energy for name in level.storage if name in site.storage)
    share = f" ({percent(level.energy / full, 0)})" if full else ""
    way, stores = "falls" if level.when == "below" else "rises", " plus ".join(level.storage)
    energy = f"{number(level.energy, 3)} {site.energy_unit}{share}"
    return f"If {stores} {way} to {energy}: {_switching(level.start, level.stop)}."


def next_sentence(orders: Orders) -> str:
    """The next start or stop that is expected. It is empty if none is."""
    switch = orders.next_switch
    return f"Expected next: {_switching(switch.start, switch.stop)} {when(switch)}." if switch else ""


def why_sentence(orders: Orders, site: Site) -> str:
    """Why the generators start, stop or stay as they are."""
    units_and_events = [*site.grid.units, *(name for cause in orders.causes for name in cause.names)]
    names = "|".join(map(re.escape, units_and_events))
    return re.sub(f"`({names})`", r"\1", orders.why)
