"""What looks suspect in a site's plant, and in how it fits the load."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from control.microgrid.varying import known_values
from forecast.history import HistorySource
from pipelines.formats import counted, number
from pipelines.intake.events import doubts_about_events
from pipelines.intake.series import ExaminedSeries
from pipelines.intake.wording import CHECK_UNIT, off_by, when
from pipelines.site import Site
from pipelines.site.doubts import KEEP_ONE_RUNNING, doubts_about_generators, needs_a_running_generator
from pipelines.site.units import UNIT_TABLES

_LARGEST_ISLAND_LOAD = {"kW": 1e5, "MW": 1e5, "pu": 100.0}


def doubts_about_plant(site: Site, examined: Sequence[ExaminedSeries]) -> Iterator[str]:
    series = {each.name: each.sound for each in examined}
    loads = [each.sound for each in examined if each.kind == "load"]
    if not loads:
        yield "The site has no load. Add a [load.NAME] table before replaying or planning."
    else:
        load = pd.concat(loads, axis=1, sort=True).sum(axis=1, min_count=len(loads)).dropna()
        if (load > 0).any():
            yield from _supply(site, load, series)
            yield from _surplus(site, load, series)
            yield from _reserve(site, load, series)
            if not _looks_misscaled(site, load, series):
                yield from _all_off(site, load, examined)
    yield from _generators(site)
    yield from doubts_about_generators(site)
    yield from _stores(site, series)
    yield from _prices(site, series)
    yield from _outages(site, examined)
    yield from doubts_about_events(site, examined)


def _values_of(name: str, unit: Any, key: str, series: Mapping[str, pd.Series]) -> np.ndarray:
    """Those that a key takes, whether it is a constant, a table by time of day or a history."""
    given = getattr(unit, key)
    return (
        series[f"{name}.{key}"].dropna().to_numpy()
        if isinstance(given, HistorySource)
        else np.array(known_values(given))
    )


def _units(site: Site, kind: str) -> Mapping[str, Any]:
    return getattr(site, kind)


def _firm_power(site: Site, series: Mapping[str, pd.Series]) -> dict[str, float]:
    """The most that each generator, cable and store can give."""
    power = {name: unit.max_power for name, unit in site.generator.items() if unit.available}
    power |= {name: _values_of(name, unit, "max_import", series).max() for name, unit in _units(site, "link").items()}
    return power | {name: unit.max_discharge for name, unit in site.storage.items()}


def _looks_misscaled(site: Site, load: pd.Series, series: Mapping[str, pd.Series]) -> bool:
    firm = sum(_firm_power(site, series).values())
    # A cable's limit may rightly be far above the load.
    return load.max() >= 20 * firm or (load.max() <= 0.01 * firm and not _units(site, "link"))


def _supply(site: Site, load: pd.Series, series: Mapping[str, pd.Series]) -> Iterator[str]:
    unit, power = site.power_unit, _firm_power(site, series)
    peak = f"{number(load.max())} {unit} on {when(load.idxmax())}"
    firm, lasting = sum(power.values()), sum(value for name, value in power.items() if name not in site.storage)
    sources = "generators and cables" if _units(site, "link") else "generators"
    everything = "generators, cables and storage" if _units(site, "link") else "generators and storage"
    if not firm:
        yield "The site has no generator and no storage. That is enough for forecasts, but leaves nothing to control."
        if load.max() > _LARGEST_ISLAND_LOAD[unit]:
            yield f"The peak load, {peak}, may be a thousand times too large for an island. {CHECK_UNIT}."
    elif _looks_misscaled(site, load, series):
        yield (
            f"The load looks {off_by(load.max() / firm)}: it peaks at {peak}, and {everything} give "
            f"{number(firm)} {unit}. {CHECK_UNIT}, and the ratings."
        )
    elif load.max() > firm:
        yield (
            f"{everything.capitalize()} cannot cover the peak load, {peak}: they give {number(firm)} {unit}. "
            f"In {counted(int((load > firm).sum()), 'step')}, load is lost unless wind or sun makes up the rest."
        )
    elif lasting and load.max() > lasting:
        yield (
            f"The {sources} alone, {number(lasting)} {unit}, cannot cover the peak load, {peak}. "
            f"{counted(int((load > lasting).sum()), 'step')} would rely on stored energy, wind or sun."
        )


def _surplus(site: Site, load: pd.Series, series: Mapping[str, pd.Series]) -> Iterator[str]:
    """Whether the generators that must run have somewhere to put their least power."""
    generators, links = [unit for unit in site.generator.values() if unit.available], _units(site, "link")
    lifted = any(unit.grid_forming for unit in (*site.storage.values(), *links.values()))
    forced = [unit.min_power for unit in generators if unit.must_run]
    least = 0 if lifted else max(site.min_generators_on, not site.storage)
    others = sorted(unit.min_power for unit in generators if not unit.must_run)[: max(least - len(forced), 0)]
    outlet = sum(unit.max_power for unit in _units(site, "sink").values())
    outlet += sum(_values_of(name, unit, "max_export", series).min() for name, unit in links.items())
    lowest = sum(forced) + sum(others)
    if site.storage:
        if lowest > outlet + load.mean():
            yield (
                f"The generators that must run give at least {number(lowest)} {site.power_unit}, more than the mean "
                "load, so storage will fill and leave a surplus. Add a [sink.NAME], or let more of them stop."
            )
    elif below := int(((load > 0) & (load + outlet < lowest)).sum()):
        yield (
            f"In {counted(below, 'step')} the load is below the lowest `min_power`, {number(lowest)} "
            f"{site.power_unit}, and there is no storage{' and too small a sink or cable' * bool(outlet)} "
            "to take the surplus."
        )


def _reserve(site: Site, load: pd.Series, series: Mapping[str, pd.Series]) -> Iterator[str]:
    """Whether the plant can hold its reserve with everything running, without wind and sun."""
    power = _firm_power(site, series)
    spare, needed = sum(power.values()) - load, site.spinning_reserve + site.reserve.load * load
    keys = "`spinning_reserve` and `reserve.load`"
    short = (spare >= 0) & (spare < needed)
    if site.reserve.largest_unit:
        largest = max((value for name, value in power.items() if name not in site.storage), default=0.0)
        if (uncovered := (spare >= 0) & (spare < largest)).sum() > short.sum():
            short, keys = uncovered, "`reserve.largest_unit`"
    if short.any():
        how_often = "can never" if short.all() else "cannot always"
        yield (
            f"Without wind and sun, the plant {how_often} hold its reserve beside the load, even with every unit "
            f"running: they give {number(sum(power.values()))} {site.power_unit}, too little in "
            f"{counted(int(short.sum()), 'step')}. Check {keys}."
        )


def _all_off(site: Site, load: pd.Series, examined: Sequence[ExaminedSeries]) -> Iterator[str]:
    tables = {**site.wind, **site.solar}
    rated = [each for each in examined if each.name in tables and tables[each.name].max_power]
    output = sum(site.spec(each.name).to_power(each.sound.reindex(load.index).fillna(0)) for each in rated)
    if needs_a_running_generator(site) and (steps := int(((output > load) & (load > 0)).sum())):
        yield f"In {counted(steps, 'step')} wind and sun cover the load, so all generators may stop. {KEEP_ONE_RUNNING}"


def _generators(site: Site) -> Iterator[str]:
    for name, table in {**site.wind, **site.solar}.items():
        if table.max_power is None:
            yield f"{name}: There is no `max_power`. Add the rating before replaying or planning."
    for name, generator in site.generator.items():
        if not generator.full_load_cost:
            yield f"{name}: The generator costs nothing to run, so there is no reason to spare it. Add its costs."
        elif site.lost_load_cost is not None and site.lost_load_cost <= generator.full_load_cost:
            yield (
                f"{name}: Its energy costs {number(generator.full_load_cost)} per {site.energy_unit} at full load, and "
                f"`lost_load_cost` is {number(site.lost_load_cost)}, so shedding load would be cheaper. Raise that."
            )


def _stores(site: Site, series: Mapping[str, pd.Series]) -> Iterator[str]:
    for name, store in site.storage.items():
        inflow, outflow = (_values_of(name, store, key, series).clip(0).mean() for key in ("inflow", "outflow"))
        rate = max(store.max_discharge, outflow)
        hours = (store.max_energy - store.min_energy) / (rate or store.max_charge)
        # A reservoir may hold a year.
        if not 0.05 <= hours <= (20_000 if inflow else 500):
            yield (
                f"{name}: It would empty in {number(hours, 2)} hours at full power. "
                f"Check that its energies are in {site.energy_unit} and its powers in {site.power_unit}."
            )
        if outflow > (refilled := inflow + store.max_charge * store.charge_efficiency):
            yield (
                f"{name}: Its mean `outflow`, {number(outflow)} {site.power_unit}, is more than its `inflow` and "
                f"`max_charge` can replace, {number(refilled)}, so it will run dry."
            )
        if inflow > 100 * rate > 0:
            yield f"{name}: Its `inflow` looks {off_by(inflow / rate)}. Give it as power, in {site.power_unit}."


def _prices(site: Site, series: Mapping[str, pd.Series]) -> Iterator[str]:
    per = f"per {site.energy_unit}"
    costs = [unit.full_load_cost for unit in site.generator.values() if unit.available and unit.full_load_cost]
    for name, link in _units(site, "link").items():
        bought, sold = (_values_of(name, link, key, series).mean() for key in ("import_price", "export_price"))
        if link.max_import and site.lost_load_cost is not None and bought >= site.lost_load_cost:
            yield (
                f"{name}: Its `import_price` is {number(bought)} {per}, no less than `lost_load_cost`, so shedding "
                "load would be cheaper. Check the unit of each."
            )
        elif link.max_import and costs and bought > 0 and not 0.01 < bought / min(costs) < 100:
            yield f"{name}: Its `import_price`, {number(bought)} {per}, looks {off_by(bought / min(costs))}."
        if link.max_import and link.max_export and sold > bought:
            yield f"{name}: Its `export_price` is above its `import_price`, so trading would pay. Check both."
    for name, sink in _units(site, "sink").items():
        if costs and (value := _values_of(name, sink, "value", series).mean()) > min(costs):
            yield (
                f"{name}: Its `value`, {number(value)} {per}, is above the cost of a generator's energy, "
                f"{number(min(costs))}, so generators would run to feed it."
            )


def _outages(site: Site, examined: Sequence[ExaminedSeries]) -> Iterator[str]:
    start, end = min(each.start for each in examined), max(each.end for each in examined)
    first, last = (time.tz_convert(None).to_datetime64() for time in (start, end))
    for table in UNIT_TABLES:
        for name, unit in _units(site, table).items():
            if any(since <= first and until >= last for since, until in (o.span(site.timezone) for o in unit.outages)):
                yield f"{name}: One of its `outages` covers the whole of the histories, so no replay will use it."
