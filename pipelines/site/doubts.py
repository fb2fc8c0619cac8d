"""Slips in a site file's generators that it passes with, but that would make any saving false."""

from collections.abc import Iterator
from itertools import combinations

from pipelines.formats import number
from pipelines.site.site import Site

LITRES_PER_KWH = (0.15, 0.7)
"""From the best large engine to the worst small one, with room to spare."""
_KILOWATTS = {"kW": 1, "MW": 1000}


def doubts_about_generators(site: Site) -> Iterator[str]:
    for name, unit in site.generator.items():
        if not unit.fuel_curve:
            continue
        last, size = max(power for power, _ in unit.fuel_curve), _KILOWATTS.get(site.power_unit)
        if not 0.5 * unit.max_power <= last <= 2 * unit.max_power:
            yield (
                f"{name}: Its `fuel_curve` ends at {number(last)} {site.power_unit}, and its rating is "
                f"{number(unit.max_power)}. Give the curve's powers in {site.power_unit}, and not in percent."
            )
        elif size and not (
            LITRES_PER_KWH[0]
            <= (rate := unit.fuel_rate.at(unit.max_power) / unit.max_power / size)
            <= LITRES_PER_KWH[1]
        ):
            yield (
                f"{name}: By its `fuel_curve` it burns {number(rate, 2)} litres a kWh at full load, and a diesel burns "
                "about 0.27. Give the curve in litres an hour, and not in gallons or per kWh."
            )
    for (one, source), (other, same) in combinations(site.logs.items(), 2):
        if source == same and source.scale == 1:
            yield f"{one} and {other} have the same `history`, so its power counts twice. Check each `column`."


def needs_a_running_generator(site: Site) -> bool:
    """Whether nothing but a generator can hold voltage and frequency, and yet all of them may stop."""
    generators = [unit for unit in site.generator.values() if unit.available]
    is_held = (
        site.storage
        or getattr(site, "link", None)
        or site.min_generators_on
        or any(unit.must_run for unit in generators)
    )
    return bool(generators) and not is_held


KEEP_ONE_RUNNING = (
    "The plant has no storage or cable to hold voltage and frequency. If wind and sun cannot do that alone, set "
    "min_generators_on = 1."
)
