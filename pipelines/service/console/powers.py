"""Each unit's power at this moment, with those that no meter gives worked out so that all add up to the load."""

from collections.abc import Collection

from control import Microgrid
from pipelines.reports.operator.now import UnitPower
from pipelines.service.supervisor.flows import Flows


def unit_powers(flows: Flows, grid: Microgrid, following: Collection[str]) -> list[UnitPower]:
    """What the likely powers leave over is shared among the units that are not known exactly, within their ranges.

    Those without a meter that follow the load take it first, then the others without one, and last wind and sun,
    whose readings may be of what was available. A rest that none can take is left, for the page to show.
    """
    power = {name: each.likely for name, each in flows.power.items()}
    unmetered = [name for name in power if name not in flows.metered]
    groups = (
        [name for name in unmetered if name in following and name not in grid.renewables],
        [name for name in unmetered if name in grid.units],
        [name for name in grid.renewables if power[name] > 0],
        unmetered,
    )
    for group in groups:
        lacking = -sum(power.values())
        room = {
            name: (flows.power[name].high if lacking > 0 else flows.power[name].low) - power[name] for name in group
        }
        if total := sum(room.values()):
            power |= {name: power[name] + min(lacking / total, 1.0) * room[name] for name in group}

    def is_metered(name: str) -> bool:
        known = flows.power[name]
        return known.low == known.high or (flows.metered.get(name) == known.high == power[name])

    return [UnitPower(name, value, is_metered(name)) for name, value in power.items()]
