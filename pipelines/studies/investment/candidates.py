"""The plants that a site's options describe: one for each option, or for each combination of its sizes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from pipelines.errors import SiteError, suggest
from pipelines.site import Site
from pipelines.site.document import join_key, split_key
from pipelines.site.investment import AS_IT_IS, Equipment, Option, Purchase
from pipelines.site.units import NAMED_TABLES
from pipelines.studies.economics import Asset

_NOT_OF_THE_PLANT = ("option", "economics", "service")
_KEYS_OF_THE_LOG = ("step", "dispatch_step", "plant_step", "timezone", "power_unit", "currency")
_ENERGIES = ("max_energy", "min_energy", "initial_energy", "preferred_min_energy", "preferred_max_energy")


@dataclass(frozen=True)
class UnitAsset(Asset):
    """An asset, with the unit whose use wears it."""

    unit: str | None = None
    fade: float = 0.0
    capacity: float = 0.0
    """The part of a store's capacity that it stands for."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """One plant that could be had, and the equipment that it needs."""

    option: str
    site: Site
    assets: tuple[UnitAsset, ...]
    changes: dict[str, Any] = field(default_factory=dict)
    """The keys in which it differs from the site as it is. None removes a unit."""
    sizes: dict[str, float] = field(default_factory=dict)
    """By purchase, where the option has ranges."""

    @property
    def price(self) -> float:
        return sum(asset.price for asset in self.assets)


def site_as_it_is(site: Site) -> Candidate:
    plant = site.with_keys({table: None for table in _NOT_OF_THE_PLANT if table in site.model_fields_set})
    try:
        return Candidate(AS_IT_IS, plant, _owned_assets(site, plant, ()))
    except SiteError as error:
        raise SiteError(f"{site.path}, economics.owned: {error}") from None


def combinations_of_sizes(option: Option) -> Iterator[dict[str, float]]:
    sized = [item for item in option.buy if item.sizes]
    for sizes in product(*(dict.fromkeys(item.sizes) for item in sized)):
        yield {item.name: size for item, size in zip(sized, sizes, strict=True)}


def make_candidate(site: Site, base: Site, name: str, sizes: dict[str, float]) -> Candidate | None:
    """The option at these sizes, or None if they leave the site as it is. `base` is the plant of `site_as_it_is`."""
    option = site.option[name]
    changes = dict(_dotted(base.document, option.set, ()))
    for item in option.buy:
        changes |= {tuple(split_key(key)): sizes[item.name] for key in item.size_of}
    # A new unit of size zero is not built at all.
    sized = [(_unit_sized(item), sizes[item.name]) for item in option.buy if item.sizes]
    left_out = {unit for unit, size in sized if not size and not _has(base, unit)}
    changes = {path: value for path, value in changes.items() if path[:2] not in left_out}
    changes = _completed(base, changes)
    plant = _changed_site(base, changes)
    if plant.grid == base.grid and plant.series == base.series and plant.control == base.control:
        if sizes:
            return None
        raise SiteError("It changes nothing that a replay uses. Check the keys in its `set`.")
    changed_units = {path[1] for path, value in changes.items() if path[0] in NAMED_TABLES and value is not None}
    owned = _owned_assets(site, plant, option.replaces)
    replaced = {item.unit for item in site.economics.owned if item.name in option.replaces}
    renewed = base.storage.keys() & (replaced - {asset.unit for asset in owned if asset.life})
    bought = [
        _bought_asset(item, sizes.get(item.name), base, plant, changed_units, renewed)
        for item in option.buy
        if (_unit_sized(item)[1] if item.sizes else item.unit) not in [unit for _, unit in left_out]
    ]
    assets = (*owned, *filter(None, bought))
    return Candidate(name, plant, assets, {join_key(path): value for path, value in changes.items()}, sizes)


def resized_store(site: Site, name: str, factor: float) -> dict[tuple[str, ...], Any]:
    """The keys that give a store `factor` times its capacity, with its limits at the same states of charge."""
    store = site.storage[name]
    keys = [key for key in ("capacity", *_ENERGIES) if key in store.model_fields_set]
    changes: dict[str, Any] = {key: factor * getattr(store, key) for key in keys}
    if store.power_limits.signed:
        limits = dict(store.power_limits).items()
        changes["power_limits"] = {side: [[slope / factor, level] for slope, level in lines] for side, lines in limits}
    return {("storage", name, key): value for key, value in changes.items()}


def _dotted(present: Any, changes: Mapping[str, Any], place: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each change by its whole key. A table is merged into one that exists, so both ways of writing TOML agree."""
    for key, value in changes.items():
        path = (*place, *(split_key(key) if not place else [key]))
        old = present
        for part in path:
            old = old.get(part) if isinstance(old, dict) else None
        if path[0] in (*_NOT_OF_THE_PLANT, *_KEYS_OF_THE_LOG):
            raise SiteError(f"An option cannot set {path[0]}, which must be the same for all. Set it for the site.")
        is_unit = len(path) == 2 and path[0] in NAMED_TABLES
        if isinstance(value, dict) and ((path[0] in NAMED_TABLES and len(path) <= 2) or _is_table_of_keys(old, value)):
            yield from _dotted(present, value, path)
        else:
            yield path, None if is_unit and value is False else value


def _is_table_of_keys(old: Any, new: dict[str, Any]) -> bool:
    """Unlike one by time of day, which is replaced whole."""
    return isinstance(old, dict) and not any(key[:1].isdigit() for key in (*old, *new))


def _has(site: Site, unit: tuple[str, ...]) -> bool:
    return unit[1] in site.document.get(unit[0], {})


def _unit_sized(item: Purchase) -> tuple[str, ...]:
    paths = [tuple(split_key(key)) for key in item.size_of]
    if any(len(path) != 3 or path[0] not in NAMED_TABLES or path[:2] != paths[0][:2] for path in paths):
        raise SiteError(
            f'The `size_of` of {item.name!r} must name keys of one unit, such as "storage.battery.capacity".'
        )
    return paths[0][:2]


def _completed(base: Site, changes: dict[tuple[str, ...], Any]) -> dict[tuple[str, ...], Any]:
    """With what follows from the changes: a store's limits follow its capacity, and a unit takes its forecast along."""
    implied: dict[tuple[str, ...], Any] = {}
    for name, store in base.storage.items():
        capacity, highest = (changes.get(("storage", name, key)) for key in ("capacity", "max_energy"))
        if isinstance(capacity, int | float) and capacity > 0:
            implied |= resized_store(base, name, capacity / store.full_energy)
        elif isinstance(highest, int | float) and store.min_energy < highest < (store.initial_energy or 0):
            implied["storage", name, "initial_energy"] = highest
    for name in base.forecast.series:
        if any(path[1:] == (name,) and value is None for path, value in changes.items()):
            implied["forecast", "series", name] = None
    return implied | changes


def _changed_site(base: Site, changes: dict[tuple[str, ...], Any]) -> Site:
    units = [path[:2] for path in changes if len(path) > 2 and path[0] in NAMED_TABLES]
    new = [unit for unit in dict.fromkeys(units) if not _has(base, unit)]
    try:
        plant = base.changed({join_key(unit): {} for unit in new} | {join_key(key): to for key, to in changes.items()})
        _ = plant.grid
    except SiteError as error:
        cause = str(error).removeprefix(f"{base.path}: ")
        for table, name in new:
            if (near := suggest(name, base.document.get(table, {}))).startswith("Did"):
                cause += f" The site has no {table} {name!r}, so the option adds one. {near}"
        raise SiteError(f"It makes no valid plant. {cause}") from None
    return plant


def _bought_asset(
    item: Purchase, size: float | None, base: Site, plant: Site, changed: set[str], renewed: set[str]
) -> UnitAsset | None:
    """`changed` are the units that the option sets, and `renewed` the stores that keep none of their old cells."""
    price, upkeep, unit = item.price or 0.0, item.upkeep, item.unit
    is_capacity = all(split_key(key)[-1] in ("capacity", "max_energy") for key in item.size_of)
    if size is not None:
        table, unit = _unit_sized(item)
        present = min(_present_size(base, table, unit, split_key(key)[2]) for key in item.size_of)
        added = size if is_capacity and unit in renewed else size - present
        if added < 0:
            raise SiteError(f"The size {size:g} of {item.name!r} is below the {size - added:g} that the site has.")
        if not added:
            return None
        price, upkeep = price + (item.price_per_size or 0.0) * added, upkeep + item.upkeep_per_size * added
    elif unit is None and len(changed) == 1:
        (unit,) = changed
    _check_unit(item, unit, plant)
    capacity = 0.0
    if unit in plant.storage and is_capacity:
        kept = base.storage[unit].full_energy if unit in base.storage.keys() - renewed else 0.0
        capacity = plant.storage[unit].full_energy - kept
        # Cells that add no capacity, yet wear like cells, take the place of the old ones.
        capacity = capacity if capacity > 0 else plant.storage[unit].full_energy * bool(item.fade or item.life.cycles)
    return UnitAsset(
        item.name, price, item.replacement_price or price, upkeep, item.life.given, {}, unit, item.fade, capacity
    )


def _present_size(base: Site, table: str, unit: str, key: str) -> float:
    if (present := getattr(base, table).get(unit)) is None:
        return 0.0
    size = present.full_energy if key == "capacity" and table == "storage" else getattr(present, key, None)
    if not isinstance(size, int | float):
        raise SiteError(f"{join_key([table, unit, key])} is no number in the site file, so it has no size to add to.")
    return float(size)


def _owned_assets(site: Site, plant: Site, replaced: tuple[str, ...]) -> tuple[UnitAsset, ...]:
    """The equipment that the site has and that this plant keeps."""
    owned, assets = site.economics.owned, []
    for name in replaced:
        if name not in (names := [item.name for item in owned]):
            raise SiteError(f"It replaces {name!r}, which is not in economics.owned. {suggest(name, names)}")
    for item in owned:
        _check_unit(item, item.unit, site)
        if item.name not in replaced and (item.unit is None or item.unit in plant.grid.units):
            capacity = site.storage[item.unit].full_energy if item.unit in site.storage else 0.0
            life, age = item.life.given, item.age.given
            assets.append(UnitAsset(item.name, 0.0, item.price, item.upkeep, life, age, item.unit, item.fade, capacity))
    return tuple(assets)


def _check_unit(item: Equipment, unit: str | None, plant: Site) -> None:
    if unit is not None and unit not in (units := [*plant.grid.members, *plant.line]):
        raise SiteError(f"{item.name!r} is part of {unit!r}, which is no unit of the plant. {suggest(unit, units)}")
    needs: list[tuple[float | None, str, str, Mapping[str, Any]]] = [
        (item.life.hours, "a life in hours", "generator", plant.generator),
        (item.life.cycles, "a life in cycles", "store", plant.storage),
        (item.fade, "a fade", "store", plant.storage),
    ]
    for given, what, kind, of_that_kind in needs:
        if given and unit not in of_that_kind:
            raise SiteError(f"{item.name!r} has {what}, so its `unit` must name a {kind}. {suggest('', of_that_kind)}")
