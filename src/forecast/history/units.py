"""Units of power, energy, speed and irradiance, and the ways that files spell them."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from forecast.errors import HistoryError

Quantity = Literal["power", "speed", "irradiance"]


@dataclass(frozen=True)
class Unit:
    name: str
    quantity: Quantity
    factor: float  # to kW, m/s or W/m2; for an amount per interval, to those times an hour
    per_interval: bool = False


_SPELLINGS = {
    Unit("pu", "power", 1.0): "p.u.",
    Unit("W", "power", 1e-3): "watt watts",
    Unit("kW", "power", 1.0): "kilowatt kilowatts",
    Unit("MW", "power", 1e3): "megawatt megawatts",
    Unit("GW", "power", 1e6): "",
    Unit("Wh", "power", 1e-3, True): "",
    Unit("kWh", "power", 1.0, True): "",
    Unit("MWh", "power", 1e3, True): "",
    Unit("GWh", "power", 1e6, True): "",
    Unit("m/s", "speed", 1.0): "ms-1 mps m/sec metres/second meters/second",
    Unit("km/h", "speed", 1 / 3.6): "kmh kph kmh-1 km/hr",
    Unit("mph", "speed", 0.44704): "mi/h miles/hour",
    Unit("knots", "speed", 1852 / 3600): "knot kn kt kts",
    Unit("ft/s", "speed", 0.3048): "",
    Unit("W/m2", "irradiance", 1.0): "wm-2 wm2",
    Unit("kW/m2", "irradiance", 1e3): "kwm-2",
    Unit("Wh/m2", "irradiance", 1.0, True): "",
    Unit("kWh/m2", "irradiance", 1e3, True): "",
    Unit("J/m2", "irradiance", 1 / 3600, True): "jm-2",
    Unit("kJ/m2", "irradiance", 1e3 / 3600, True): "",
    Unit("MJ/m2", "irradiance", 1e6 / 3600, True): "",
    Unit("J/cm2", "irradiance", 1e4 / 3600, True): "",
}
_UNITS = {spelling: unit for unit, others in _SPELLINGS.items() for spelling in [unit.name.lower(), *others.split()]}


def find_unit(text: str) -> Unit | None:
    plain = unicodedata.normalize("NFKC", text).lower().replace("\N{MINUS SIGN}", "-")
    return _UNITS.get(re.sub(r"[\s^*()\[\]]", "", plain))


def get_unit(text: str) -> Unit:
    unit = find_unit(text)
    if unit is None:
        raise HistoryError(f"{text!r} is not a known unit. Use one of {', '.join(u.name for u in _SPELLINGS)}.")
    return unit


def unit_in_brackets(name: str) -> Unit | None:
    """The unit of a column called, say, `Load [MW]`."""
    inside = re.findall(r"[(\[]([^()\[\]]+)[)\]]", unicodedata.normalize("NFKC", name))
    return next(filter(None, map(find_unit, inside)), None)


def unit_in_suffix(name: str) -> Unit | None:
    """The unit that a name such as `load_kw` or `wind_m_s` suggests. A lone W may as well mean west."""
    words = re.split(r"[\s_]+", name.strip())
    endings = ["/".join(words[-2:]), words[-1]]
    return next((unit for ending in endings if len(ending) > 1 and (unit := find_unit(ending))), None)


def conversion(unit: Unit, power_unit: str) -> tuple[float, str]:
    """The factor from `unit` to the unit in which its quantity is handed on, and that unit's name."""
    if unit.quantity != "power":
        return unit.factor, "m/s" if unit.quantity == "speed" else "W/m2"
    target = get_unit(power_unit)
    if target.quantity != "power" or target.per_interval:
        raise HistoryError(f"`power_unit` must be a unit of power such as kW, MW or pu, not {power_unit!r}.")
    if (unit.name == "pu") != (target.name == "pu"):
        raise HistoryError(
            f"{unit.name} cannot be turned into {target.name} without a base power. "
            f'Set `unit = "{target.name}"` and give the factor as `scale`.'
        )
    return unit.factor / target.factor, target.name
