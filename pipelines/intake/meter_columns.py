"""Guess from their names which columns are a store's charge and an engine's fuel, and whose they are."""

import re
from collections.abc import Sequence
from typing import Literal

from forecast.history.survey import ColumnFound

MeterKind = Literal["charge", "fuel"]

_CHARGE = re.compile(r"\bso ?c\d*\b|state of charge|ladezustand|etat de charge|estado de carga|\bstored\b")
_BATTERY_LEVEL = re.compile(r"\b(batt\w*|bess|ess)\b.*\b(level|percent|pct|remaining)\b")
_FUEL = re.compile(r"\bfuel\d*\b|kraftstoff|carburant|combustible")
_ENGINE = re.compile(r"diesel|\b(gen|genset|generator|dg|engine)\d*\b")
_OTHER = re.compile(r"\b(min|max|setpoint|target|limit|model|forecast|price|cost|temp|temperature|pressure|status)\b")
_TANK = re.compile(r"\b(tank|level|remaining)\b|%")
_FLOW = re.compile(r"\b(l h|lph|gph|gal h|per hour|flow|rate)\b")
_VOLUME = re.compile(r"\b(l|lph|litres?|liters?|gal|gph|gallons?)\b")


def meter_kind(column: ColumnFound, name: str) -> MeterKind | None:
    """`name` is the column's in plain lower-case words."""
    if _OTHER.search(name):
        return None
    is_power = column.unit is not None and not column.unit.per_interval
    is_percent = "%" in column.name
    if not is_power and (_CHARGE.search(name) or _BATTERY_LEVEL.search(name + " percent" * is_percent)):
        return "charge"
    is_fuel = _FUEL.search(name) or (_ENGINE.search(name) and _VOLUME.search(name))
    return "fuel" if is_fuel and column.unit is None and not _TANK.search(name + "%" * is_percent) else None


def meter_unit(column: ColumnFound, name: str, kind: MeterKind) -> str:
    if kind == "charge":
        return column.unit.name if column.unit else "%"
    return ("gal" if re.search(r"\b(gal|gph)", name) else "l") + "/h" * bool(_FLOW.search(name))


def owner_of(name: str, units: Sequence[str]) -> int | None:
    """Which of the units' columns a meter's belongs to: the only one, or the only one with its number or its word."""
    if len(units) == 1:
        return 0

    def marks(text: str) -> set[str]:
        return set(re.findall(r"\d+|[a-z]+", text))

    common = set.intersection(*map(marks, units)) if units else set()
    sharing = [number for number, unit in enumerate(units) if (marks(unit) - common) & marks(name)]
    return sharing[0] if len(sharing) == 1 else None
