"""Whether the plant did as it was ordered."""

from collections.abc import Collection, Mapping

from pipelines.service.readings import HOUR
from pipelines.service.records import Advice
from pipelines.site import Site

LEVEL_TOLERANCE = 0.02
"""A plant that switches within this share of the stores' capacity from a level has obeyed it."""
SWING = 1.5
"""Between two readings of its charge, a store may have had so many times its ordered power."""


def switched_by_levels(advice: Advice, energy: Mapping[str, float], site: Site) -> set[str]:
    """The generators that the orders' levels allow to have switched, now that the stores hold `energy`."""
    orders, before, hours = advice.orders, advice.basis.get("energy", {}), (advice.until - advice.start) / HOUR
    switched: set[str] = set()
    for level in orders.levels:
        if not all(name in energy and name in site.storage for name in level.storage):
            continue
        end = sum(energy[name] for name in level.storage)
        start = sum(before.get(name, energy[name]) for name in level.storage)
        swung = start - SWING * hours * sum(orders.units[name].power for name in level.storage)
        side = -1 if level.when == "below" else 1
        nearest = max(side * (each - level.energy) for each in (start, swung, end))
        if nearest >= -LEVEL_TOLERANCE * sum(site.storage[name].full_energy for name in level.storage):
            switched |= {*level.start, *level.stop}
    return switched


def was_followed(advice: Advice, on: Mapping[str, bool], excused: Collection[str]) -> bool | None:
    """Whether the generators ran as ordered.

    Parameters
    ----------
    on
        The status at the end of the orders' step, of those generators that were heard from in it.
    excused
        The generators that tripped, or switched at a level. If one that was to run is excused, so is starting another.

    Returns
    -------
    bool or None
        None if that is not known, or there are no generators.
    """
    ordered = advice.orders.on
    lost_one = any(ordered.get(name) and on.get(name) is False for name in excused)
    differing = [name for name in ordered if on.get(name, ordered[name]) != ordered[name] and name not in excused]
    if any(not (lost_one and on[name]) for name in differing):
        return False
    return True if ordered and all(name in on for name in ordered) else None
