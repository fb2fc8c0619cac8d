"""The unit of measure of a key's value."""

from pipelines.site.document import split_key
from pipelines.site.site import Site

_POWERS = ("max_charge", "max_discharge", "max_import", "max_export", "spinning_reserve", "constant")


def unit_of_key(site: Site, key: str) -> str:
    """Such as "kWh" for `storage.battery.capacity`. Empty for a key that is no power or energy."""
    name = split_key(key)[-1]
    if name == "capacity" or name.endswith("_energy"):
        return site.energy_unit
    return site.power_unit if name in _POWERS or name.endswith("_power") else ""
