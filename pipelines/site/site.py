"""A checked site file, and the descriptions that the libraries need of it."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Iterable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, PrivateAttr, ValidationError

from control.memo import once_for_each
from control.microgrid.conflicts import overlaps
from control.microgrid.events import Event
from control.microgrid.grid import KINDS, Microgrid
from control.microgrid.load import Load
from control.microgrid.renewable import Renewable
from forecast import SarimaOrder, SeriesSpec
from forecast.history import HistorySource, WeatherSource
from forecast.history.units import get_unit
from pipelines.errors import PipelineError, SiteError
from pipelines.record import note
from pipelines.site.document import Document, join_key, read_document, require_version, with_keys
from pipelines.site.events import as_event, read_events
from pipelines.site.forecasting import SeriesForecast
from pipelines.site.messages import explain, misplaced_booleans
from pipelines.site.plugins import refuse_plugins
from pipelines.site.series import KeySeries, SeriesKind, key_series
from pipelines.site.tables import FORMAT_VERSION, SiteFile
from pipelines.site.units import DESCRIPTIONS, KIND_OF_TABLE, LoadTable, SolarTable, UnitTables, WindTable, described

EXAMPLE = Path(__file__).parents[1] / "example" / "site.toml"

_KEYS_OF_THE_GRID = [key for key in Microgrid.model_fields if key in SiteFile.model_fields and key not in KINDS]

Model = TypeVar("Model", bound=BaseModel)


class Site(SiteFile):
    """The keys of a site file as attributes. Get one from `load_site`. docs/site-file.md explains its tables."""

    _path: Path = PrivateAttr(Path("site.toml"))
    _folder: Path = PrivateAttr(Path())
    _document: Document = PrivateAttr(default_factory=dict)
    _events: tuple[Event, ...] = PrivateAttr(())
    _added_events: tuple[Event, ...] = PrivateAttr(())

    @property
    def path(self) -> Path:
        return self._path

    @property
    def folder(self) -> Path:
        """The folder to which the names of data files are relative."""
        return self._folder

    @property
    def document(self) -> Document:
        """The file's keys as they were written, without defaults."""
        return copy.deepcopy(self._document)

    @property
    def energy_unit(self) -> str:
        return "pu h" if self.power_unit == "pu" else f"{self.power_unit}h"

    @property
    def finest_step(self) -> timedelta:
        """The step at which a replay runs the plant."""
        return self.plant_step or self.dispatch_step or self.step

    @property
    def series(self) -> dict[str, LoadTable | WindTable | SolarTable | KeySeries]:
        """All that is forecast from its `history`, in the order of `Microgrid.series`."""
        return dict(self._series_tables())

    @property
    def logs(self) -> dict[str, HistorySource]:
        """By unit, where the power that a generator, store, sink or link really gave is logged."""
        units = [item for table in KIND_OF_TABLE for item in getattr(self, table).items()]
        return {name: unit.history for name, unit in units if unit.history}

    @property
    def events(self) -> tuple[Event, ...]:
        """Those of the site file and of the files that it names, then those from `with_events`."""
        return self._events + self._added_events

    @property
    def capacities(self) -> dict[str, float]:
        """By store, the energy at a state of charge of 100 %."""
        return {name: store.full_energy for name, store in self.storage.items()}

    @property
    @once_for_each
    def grid(self) -> Microgrid:
        """The plant, as the package `control` describes it."""
        renewables = {}
        for tables, share in ((self.wind, self.reserve.wind), (self.solar, self.reserve.solar)):
            for name, table in tables.items():
                if table.max_power is None:
                    raise SiteError(f"{self.path}: The key 'max_power' is missing in [{self.key_of(name)}]. Add it.")
                renewables[name] = described(table, Renewable, reserve_share=share)
        others = {
            kind: {name: described(unit, DESCRIPTIONS[kind]) for name, unit in getattr(self, table).items()}
            for table, kind in KIND_OF_TABLE.items()
        }
        return self._checked(
            Microgrid,
            **{key: getattr(self, key) for key in _KEYS_OF_THE_GRID},
            **others,
            loads={name: described(table, Load, reserve_share=self.reserve.load) for name, table in self.load.items()},
            renewables=renewables,
            lines=self.line,
            events=self.events,
            reserve_largest_unit=self.reserve.largest_unit,
        )

    def spec(self, name: str) -> SeriesSpec:
        """A series, as the package `forecast` describes it."""
        if name not in (known := self._known_specs()):
            known[name] = self._new_spec(name)
        return known[name]

    @once_for_each
    def _series_tables(self) -> dict[str, LoadTable | WindTable | SolarTable | KeySeries]:
        return {**self.load, **self.wind, **self.solar, **dict(key_series(self))}

    @once_for_each
    def _known_specs(self) -> dict[str, SeriesSpec]:
        return {}

    def _new_spec(self, name: str) -> SeriesSpec:
        table, kind = self.series[name], self.kind_of(name)
        unit = table.history.unit if table.history else None
        quantity = get_unit(unit or self.power_unit).quantity
        if isinstance(table, KeySeries):
            if quantity != (wanted := "price" if kind == "price" else "power"):
                raise SiteError(
                    f"{self.path}: {self.key_of(name)} is a {wanted}, but its history has the unit {unit!r}. "
                    "Leave `unit` out, and give any factor as `scale`."
                )
            return self._checked(SeriesSpec, name=name, kind="load", quantity=kind, timezone=self.timezone)
        curve = getattr(table, "curve", None)
        if table.history is None and not self._has_weather(name):
            raise SiteError(
                f"{self.path}: The key 'history' is missing in [{self.key_of(name)}]. Add it or, for a unit that is "
                "new, give [forecast] its weather."
            )
        if curve is not None and quantity == "power" and not self._has_weather(name):
            raise SiteError(
                f"{self.path}: [{self.key_of(name)}] has a curve, but its history is read as power. Give the "
                'history a `unit` such as "m/s" or "W/m2", or remove the curve.'
            )
        return self._checked(
            SeriesSpec,
            name=name,
            kind=kind,
            quantity=quantity,
            max_power=getattr(table, "max_power", None),
            curve=curve,
            timezone=self.timezone,
            latitude=self.latitude if kind == "solar" else None,
            longitude=self.longitude if kind == "solar" else None,
            **(self.forecast.calendar_of(name) if kind == "load" else {}),
        )

    def method_of(self, name: str) -> str | SarimaOrder:
        """The name of the series' forecaster, or the lags that it was given."""
        own = self.forecast.series.get(name, SeriesForecast())
        return own.order or own.method or self.forecast.method

    def weather_of(self, name: str) -> WeatherSource | None:
        """The `weather` table of the series `name`, or else the common one."""
        return self.forecast.series.get(name, SeriesForecast()).weather or self.forecast.weather

    def weather_sources(self, name: str) -> tuple[WeatherSource, ...]:
        """All weather files that the series `name` is forecast from."""
        kind = self.kind_of(name)
        return self.forecast.weather_sources(name, kind if kind in ("wind", "solar") else "load", self.folder)

    def key_of(self, name: str) -> str:
        """Where a unit or a series stands in the file, such as `wind.turbine`."""
        for table in UnitTables.model_fields:
            if name in getattr(self, table):
                return join_key([table, name])
        return join_key(dict(key_series(self))[name].place)

    def kind_of(self, name: str) -> SeriesKind:
        """What the series `name` is, such as "load" or "wind"."""
        if isinstance(table := self.series[name], KeySeries):
            return table.kind
        return "load" if name in self.load else "wind" if name in self.wind else "solar"

    def unit_of(self, name: str) -> str:
        """The unit in which a series is forecast, such as "kW" or "EUR/kWh"."""
        return f"{self.currency or 'money'}/{self.energy_unit}" if self.kind_of(name) == "price" else self.power_unit

    def with_keys(self, changes: Mapping[str, Any]) -> Site:
        """The site with dotted keys changed, such as `{"storage.battery.max_energy": 800}`. None removes a key."""
        try:
            return self.changed(changes)
        except PipelineError as error:
            listed = ", ".join(f"{key} = {value!r}" for key, value in changes.items())
            raise SiteError(f"With {listed}: {error}") from None

    def changed(self, changes: Mapping[str, Any]) -> Site:
        """As `with_keys`, but an error does not list the changes."""
        site = _validate(with_keys(self._document, changes), self.path, self.folder)
        return site.with_events(self._added_events) if self._added_events else site

    def with_events(self, events: Iterable[Event | Mapping[str, Any]]) -> Site:
        """The site with further events, each an `Event` or a table like `[[event]]`.

        Where one overlaps another on a limit, the stricter holds. Raises a `SiteError` that names a wrong event.
        """
        site = self.model_copy()
        site._added_events += tuple(as_event(self, event) for event in events)
        try:
            _ = site.grid
        except SiteError as error:
            raise SiteError(str(error).removeprefix(f"{self.path}: ")) from None
        return site

    def as_simulated(self) -> Site:
        """The plant that a replay runs: this site with the keys of `[actual]`."""
        if not self.actual.changes:
            return self
        try:
            return self.changed({"actual": None, **self.actual.changes})
        except SiteError as error:
            raise SiteError(f"{self.path}, with [actual]: {str(error).removeprefix(f'{self.path}: ')}") from None

    def _has_weather(self, name: str) -> bool:
        return bool(self.forecast.open_meteo or self.weather_sources(name))

    def _checked(self, model: type[Model], **fields: Any) -> Model:
        try:
            return model(**fields)
        except ValidationError as error:
            cause = explain(error, model).replace("reserve_largest_unit", "reserve.largest_unit")
            raise SiteError(f"{self.path}: {cause}") from None


def load_site(path: str | Path | None = None, overrides: Mapping[str, Any] | None = None) -> Site:
    """Read and check a site file.

    Parameters
    ----------
    path
        The file; by default the built-in example.
    overrides
        Values for dotted keys, such as `{"storage.battery.max_energy": 800}`. None removes a key.
    """
    path = EXAMPLE if path is None else Path(path)
    document = {"name": path.stem} | read_document(path)
    refuse_plugins(document, path)
    site = _validate(document, path, path.parent.absolute())
    site = site.with_keys(overrides) if overrides else site
    site.as_simulated()
    note("inputs", {path.name: hashlib.sha256(path.read_bytes()).hexdigest()})
    note("settings", site.model_dump(mode="json"))
    return site


def _validate(document: Document, path: Path, folder: Path) -> Site:
    require_version(document, FORMAT_VERSION, path)
    try:
        site = Site.model_validate(document)
    except ValidationError as error:
        raise SiteError(f"{path}: {explain(error, Site)}") from None
    for key in misplaced_booleans(document, site):
        raise SiteError(f"{path}: {key} is true or false, but it should be a number.")
    site._path, site._folder, site._document = path, folder, document
    try:
        site._events = tuple(read_events(site, folder))
    except SiteError as error:
        raise SiteError(f"{path}: {error}") from None
    # Building the libraries' descriptions runs their checks.
    unrated = [name for name, table in {**site.wind, **site.solar}.items() if table.max_power is None]
    for name in site.series:
        if name not in unrated:
            site.spec(name)
        elif site.series[name].history is None:
            raise SiteError(f"{path}: [{site.key_of(name)}] has no history, so it needs a max_power. Add one of them.")
    for overlap in () if unrated else overlaps(site.grid):
        if overlap.first.value != overlap.second.value and overlap.first.event in site.events:
            raise SiteError(f"{path}: {overlap}; give that time an event of its own, with the value that should hold.")
    return site
