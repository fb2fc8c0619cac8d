"""A plan's orders in an operator's words."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pipelines.formats import number, percent
from pipelines.site import Site


class Order(NamedTuple):
    name: str
    action: str
    detail: str
    change: bool = False


def unit_orders(orders: Mapping[str, Any], running: Mapping[str, bool], unit: str) -> Iterator[Order]:
    def power(value: float) -> str:
        return f"{number(round(abs(value), 4), 3)}\N{NO-BREAK SPACE}{unit}"

    started = [name for name, order in orders["generator"].items() if order["run"] and not running.get(name, True)]
    for name, order in orders["generator"].items():
        change = running.get(name, order["run"]) != order["run"]
        if order["run"]:
            how = "and follow the load, about" if order["mode"] == "follow" else "at"
            yield Order(name, "Start" if change else "Keep running", f"{how} {power(order['power'])}", change)
        else:
            when = f"once {', '.join(started)} can take load" if change and started else ""
            yield Order(name, "Stop" if change else "Keep off", when, change)
    verbs = {"storage": ("Discharge", "Charge"), "sink": ("Give", "Take"), "link": ("Import", "Export")}
    for kind, (giving, taking) in verbs.items():
        for name, order in orders[kind].items():
            idle, verb = not round(order["power"], 4), giving if order["power"] > 0 else taking
            if order["mode"] == "follow":
                yield Order(name, "Follow the load", "" if idle else f"{verb.lower()} about {power(order['power'])}")
            else:
                yield Order(name, "Idle", "") if idle else Order(name, verb, f"at {power(order['power'])}")
    for name, order in orders["renewable"].items():
        yield Order(name, "Run", f"up to {power(order['cap'])}")


def level_sentence(level: Mapping[str, Any], site: Site) -> str:
    full = sum(site.storage[name].full_energy for name in level["storage"] if name in site.storage)
    share = f" ({percent(level['energy'] / full, 0)})" if full else ""
    actions = " and ".join(f"{verb} {', '.join(level[verb])}" for verb in ("start", "stop") if level[verb])
    way = "falls" if level["when"] == "below" else "rises"
    stores = " plus ".join(level["storage"])
    return f"If {stores} {way} to {number(level['energy'], 3)} {site.energy_unit}{share}: {actions}."


def without_quotes(sentence: str, site: Site) -> str:
    names = "|".join(map(re.escape, [*site.generator, *site.storage]))
    return re.sub(f"`({names})`", r"\1", sentence)
