"""Units of power, energy, speed and irradiance, and the ways that files spell them."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from forecast.errors import HistoryError

Quantity = Literal["power", "speed", "irradiance", "price", "share", "fuel"]


@dataclass(frozen=True)
class UnitOfMeasure:
    name: str
    quantity: Quantity
    factor: float  # to kW, m/s, W/m2 or money per kWh; for an amount per interval, to those times an hour
    per_interval: bool = False

    def is_like(self, other: "UnitOfMeasure") -> bool:
        """Whether a factor turns one into the other."""
        return (self.quantity, self.per_interval, self.name == "pu") == (
            other.quantity,
            other.per_interval,
            other.name == "pu",
        )


_SPELLINGS = {
    UnitOfMeasure("pu", "power", 1.0): "p.u.",
    UnitOfMeasure("W", "power", 1e-3): "watt watts",
    UnitOfMeasure("kW", "power", 1.0): "kilowatt kilowatts kwh/h",
    UnitOfMeasure("MW", "power", 1e3): "megawatt megawatts mwh/h",
    UnitOfMeasure("GW", "power", 1e6): "",
    UnitOfMeasure("Wh", "power", 1e-3, True): "watthours watt-hours whr",
    UnitOfMeasure("kWh", "power", 1.0, True): "kilowatthours kilowatt-hours kwhr kwhs kw-h kw.h kw\u00b7h kwh/hh",
    UnitOfMeasure("MWh", "power", 1e3, True): "",
    UnitOfMeasure("GWh", "power", 1e6, True): "",
    UnitOfMeasure("m/s", "speed", 1.0): "ms-1 mps m/sec metres/second meters/second",
    UnitOfMeasure("km/h", "speed", 1 / 3.6): "kmh kph kmh-1 km/hr",
    UnitOfMeasure("mph", "speed", 0.44704): "mi/h miles/hour",
    UnitOfMeasure("knots", "speed", 1852 / 3600): "knot kn kt kts",
    UnitOfMeasure("ft/s", "speed", 0.3048): "",
    UnitOfMeasure("W/m2", "irradiance", 1.0): "wm-2 wm2",
    UnitOfMeasure("kW/m2", "irradiance", 1e3): "kwm-2",
    UnitOfMeasure("Wh/m2", "irradiance", 1.0, True): "",
    UnitOfMeasure("kWh/m2", "irradiance", 1e3, True): "",
    UnitOfMeasure("J/m2", "irradiance", 1 / 3600, True): "jm-2",
    UnitOfMeasure("kJ/m2", "irradiance", 1e3 / 3600, True): "",
    UnitOfMeasure("MJ/m2", "irradiance", 1e6 / 3600, True): "",
    UnitOfMeasure("J/cm2", "irradiance", 1e4 / 3600, True): "",
    UnitOfMeasure("/kWh", "price", 1.0): "",
    UnitOfMeasure("/MWh", "price", 1e-3): "",
    UnitOfMeasure(
        "ct/kWh", "price", 1e-2
    ): "c/kwh cent/kwh cents/kwh p/kwh \u00a2/kwh \u00f8re/kwh \u00f6re/kwh ore/kwh",
}
_UNITS = {spelling: unit for unit, others in _SPELLINGS.items() for spelling in [unit.name.lower(), *others.split()]}
# These are taken only from a site file. In a file's header, "L" is as likely a phase, and "%" a humidity.
_DECLARED = {
    UnitOfMeasure("%", "share", 0.01): "percent",
    UnitOfMeasure("fraction", "share", 1.0): "",
    UnitOfMeasure("l", "fuel", 1.0, True): "litre litres liter liters",
    UnitOfMeasure("l/h", "fuel", 1.0): "lph litres/hour liters/hour",
    UnitOfMeasure("gal", "fuel", 3.785411784, True): "gallon gallons",
    UnitOfMeasure("gal/h", "fuel", 3.785411784): "gph gallons/hour",
}
_DECLARED_UNITS = {spelling: unit for unit, others in _DECLARED.items() for spelling in [unit.name, *others.split()]}
PRICE = UnitOfMeasure("price", "price", 1.0)  # per the site's own unit of energy; no file states this
_MILLI = {"mW": UnitOfMeasure("mW", "power", 1e-6), "mWh": UnitOfMeasure("mWh", "power", 1e-6, True)}
_MONEY = "[a-z]{0,2}[$\u20ac\u00a3\u00a5]|eur|euro|usd|gbp|aud|nzd|cad|chf|nok|sek|dkk|isk|jpy|inr|zar|brl|pln|czk|kr"
_PRICE = rf"(?i)(?<![a-z])({_MONEY}|ct|cents?)[ _]?(?:/|_|per)[ _]?([km]wh)(?![a-z])"
_PER_INTERVAL = r"(?i)(?<=wh) ?(?:/|per) ?(?:\d+ ?min\w*|interval|half.hour)"
_JOINED_UNIT = r"(?<=[a-z]{2})(?:[kKMG]Wh?|Wh)(?![a-z])|^[kMG]Wh?(?=[A-Z][a-z])"
_RATING = r"(?i)(?<![a-z\d])\d[\d.,]* ?[kmg]w(?![a-z])"  # "Turbine 2 MW" does not say what its column is in
_POWER_WORDS = re.compile(r"(?i)power|load|demand|consum|output|leistung|puissance|poten|vermogen|\bp_?(ac|dc)?(\b|_)")


def find_unit(text: str) -> UnitOfMeasure | None:
    plain = unicodedata.normalize("NFKC", text).lower().replace("\N{MINUS SIGN}", "-")
    plain = re.sub(r"[\s^*()\[\]]", "", plain)
    return _UNITS.get(plain) or _UNITS.get(re.sub(rf"^(?:{_MONEY})(?=/[km]wh$)", "", plain))


def get_unit(text: str) -> UnitOfMeasure:
    unit = PRICE if text == PRICE.name else find_unit(text) or _DECLARED_UNITS.get(text.strip().lower())
    if unit is None:
        names = ", ".join(each.name for each in _SPELLINGS | _DECLARED)
        raise HistoryError(f"{text!r} is not a known unit. Use one of {names}.")
    return unit


def unit_of_cell(text: str) -> UnitOfMeasure | None:
    """The unit given with one reading. Dashboards scale each to a prefix of its own, so there m means milli."""
    return _MILLI.get(text) or find_unit(text) or unit_in_brackets(text)


def unit_in_brackets(name: str) -> UnitOfMeasure | None:
    """The unit of a column called, say, `Load [MW]` or `Import (kWh/15min)`."""
    inside = re.findall(r"[(\[{]([^()\[\]{}]+)[)\]}]", unicodedata.normalize("NFKC", name))
    return next(filter(None, (find_unit(re.sub(_PER_INTERVAL, "", text)) for text in inside)), None)


def unit_in_name(name: str) -> UnitOfMeasure | None:
    """The unit that a name such as `load_kw`, `EnergyWh`, `wind_m_s` or `Active energy Wh (A)` suggests."""
    if price := re.search(_PRICE, name):
        return find_unit("/".join(price.groups()))
    plain = re.sub(_PER_INTERVAL, "", unicodedata.normalize("NFKC", name))
    plain = re.sub(_RATING, " ", re.sub(_JOINED_UNIT, r" \g<0> ", plain))
    words = re.findall(r"[^\W_]+(?:[\^-]+[12]\b)?", re.sub(r"(?i)(?<![a-z])per(?![a-z])", " ", plain))
    found: list[UnitOfMeasure | None] = []
    while words:
        if len(words) > 1 and (unit := find_unit("/".join(words[:2]))):
            found.append(unit)
            words = words[2:]
            continue
        word, *words = words
        # A lone W may as well mean west, and `kn`, `kt` and `pu` are units only at the end.
        if word.lower() == "w" and not _POWER_WORDS.search(plain):
            continue
        if word.lower() not in ("kn", "kt", "pu") or not words:
            found.append(find_unit(word))
    return next(filter(None, reversed(found)), None)


def conversion(unit: UnitOfMeasure, power_unit: str) -> tuple[float, str]:
    """The factor from `unit` to the unit in which its quantity is handed on, and that unit's name."""
    if name := {"speed": "m/s", "irradiance": "W/m2", "share": "fraction", "fuel": "l/h"}.get(unit.quantity):
        return unit.factor, name
    target = get_unit(power_unit)
    if target.quantity != "power" or target.per_interval:
        raise HistoryError(f"`power_unit` must be a unit of power such as kW, MW or pu, not {power_unit!r}.")
    if unit.quantity == "price":
        as_given = unit == PRICE or target.name == "pu"
        return 1.0 if as_given else unit.factor * target.factor, f"per {target.name}{' ' * (target.name == 'pu')}h"
    if (unit.name == "pu") != (target.name == "pu"):
        raise HistoryError(
            f"{unit.name} cannot be turned into {target.name} without a base power. "
            f'Set `unit = "{target.name}"` and give the factor as `scale`.'
        )
    return unit.factor / target.factor, target.name
