"""The state file: what was measured on the plant, and when."""

import hashlib
import json
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import pandas as pd
from pydantic import BeforeValidator, Field, ValidationError, create_model, model_validator

from control import State
from control.fields import Description
from pipelines.errors import PipelineError, suggest
from pipelines.operation.stored_energy import energy_from_percent, require_possible_energy
from pipelines.record import note
from pipelines.site import Site
from pipelines.site.document import join_key, read_small_text, refuse_long_keys, require_version
from pipelines.site.messages import explain
from pipelines.site.units import UNIT_TABLES

FORMAT_VERSION = 1
YEARS = range(1900, 2200)
HOUR = timedelta(hours=1)
_FAR_ABOVE_RATING = 2


def _parse_time(given: object) -> datetime:
    try:
        time = given if isinstance(given, datetime) else datetime.fromisoformat(given)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError(f'{given!r} is not a time; write it as ISO 8601, such as "2017-04-03T14:30+01:00"') from None
    if time.year not in YEARS:
        raise ValueError(f"{given!r} lies in the year {time.year}; check the clock")
    return time


Time = Annotated[datetime, BeforeValidator(_parse_time)]


def _parse_number(given: object) -> object:
    """Templates and gateways write numbers as text. A comma could be either mark, so it stays an error."""
    if isinstance(given, str) and re.fullmatch(r"\s*[-+]?\d+(\.\d+)?\s*", given):
        return float(given)
    if isinstance(given, str):
        raise ValueError(f"it is the text {given[:40]!r}, but should be a number. If the device gave none, check it")
    return given


Number = Annotated[float, Field(strict=True), BeforeValidator(_parse_number)]


class UnitReading(Description):
    """What can be wrong with any unit."""

    tripped: bool = False
    max_power: Annotated[Number, Field(ge=0)] | None = None
    """What it is derated to."""


class StorageReading(UnitReading):
    energy: Number | None = None
    state_of_charge: Number | None = None
    """In percent."""

    @model_validator(mode="before")
    @classmethod
    def _read_percentage(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        reading: dict[str, Any] = {}
        for key, value in table.items():
            in_percent = key in ("energy", "state_of_charge", "soc") and str(value).rstrip().endswith("%")
            name = "state_of_charge" if in_percent or key == "soc" else key
            if name in reading:
                raise ValueError("the state of charge is given twice; keep one")
            reading[name] = str(value).rstrip()[:-1].replace(",", ".") if in_percent else value
        return reading

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = (self.energy is not None) + (self.state_of_charge is not None)
        if given > 1 or not (given or self.tripped):
            raise ValueError("give either energy or state_of_charge, in percent")
        return self


class GeneratorReading(UnitReading):
    on: bool
    since: Time | None = None
    running_hours: Annotated[Number, Field(ge=0)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _off_if_tripped(cls, table: Any) -> Any:
        return {"on": False, **table} if isinstance(table, Mapping) and table.get("tripped") is True else table


class _OwnReadings(Description):
    """The keys of a state file, but for the kinds of unit that have no state of their own."""

    version: int = FORMAT_VERSION
    time: Time
    storage: dict[str, StorageReading] = Field(default_factory=dict)
    generator: dict[str, GeneratorReading] = Field(default_factory=dict)


if TYPE_CHECKING:
    StateFile = _OwnReadings
else:
    StateFile = create_model(
        "StateFile",
        __base__=_OwnReadings,
        __module__=__name__,
        **{
            table: (dict[str, UnitReading], Field(default_factory=dict))
            for table in UNIT_TABLES
            if table not in _OwnReadings.model_fields
        },
    )


@dataclass(frozen=True)
class Measurement:
    """A checked state file, with its times in zone-naive UTC. `source` names it in messages."""

    source: str
    time: pd.Timestamp
    energy: dict[str, float]
    on: dict[str, bool]
    since: dict[str, pd.Timestamp]
    running_hours: dict[str, float] = field(default_factory=dict)
    max_power: dict[str, float] = field(default_factory=dict)
    """Of the units that are derated, for `Microgrid.impaired`. It is 0 for one that has tripped."""

    def state_at(self, time: pd.Timestamp) -> State:
        elapsed = {name: max((time - since) / HOUR, 0.0) for name, since in self.since.items()}
        return State(self.energy, self.on, elapsed, self.running_hours, time=time.to_pydatetime())


def read_state(state: str | Path | Mapping[str, Any], site: Site) -> Measurement:
    """Check a state file, or a dictionary with its content, against the site."""
    source, document = ("The state", dict(state)) if isinstance(state, Mapping) else (str(state), _load(Path(state)))
    if isinstance(document, dict) and re.fullmatch(r"\d{1,9}(\.0)?", version := str(document.get("version")).strip()):
        document["version"] = int(float(version))
    require_version(document, FORMAT_VERSION, source)
    try:
        file = StateFile.model_validate(document)
    except ValidationError as error:
        raise PipelineError(f"{source}: {explain(error, StateFile)}") from None
    _require_units(source, "storage", file.storage, site.storage, '{"energy": 100.0}')
    _require_units(source, "generator", file.generator, site.generator, '{"on": false}')

    time = to_utc(file.time, site.timezone, f"{source}: time")
    since = {}
    for name in site.generator:
        if (switched := file.generator[name].since) is not None:
            place = f"{source}: {join_key(['generator', name, 'since'])}"
            since[name] = to_utc(switched, site.timezone, place)
            if since[name] > time + site.step / 2:
                raise PipelineError(f"{place} is later than the state's time. Check the clocks and their offsets.")
    energy = {name: _stored_energy(file.storage[name], site, name, source) for name in site.storage}
    max_power = _limits(file, site, source)
    # A plant may still show its order to run for a generator that has tripped.
    on = {name: file.generator[name].on and max_power.get(name) != 0 for name in site.generator}
    meters = {name: unit.running_hours for name, unit in file.generator.items() if unit.running_hours is not None}
    return Measurement(source, time, energy, on, since, meters, max_power)


def _limits(file: StateFile, site: Site, source: str) -> dict[str, float]:
    limits, units = {}, site.grid.units
    for kind in UNIT_TABLES:
        for name, reading in getattr(file, kind).items():
            _require_known(source, kind, name, getattr(site, kind))
            limit, rating = 0.0 if reading.tripped else reading.max_power, units[name].traits.rating
            if limit is not None and 0 < _FAR_ABOVE_RATING * rating < limit:
                raise PipelineError(
                    f"{source}: {join_key([kind, name, 'max_power'])} is {limit:,.10g}, but the unit is rated at "
                    f"{rating:,.10g} {site.power_unit}. Give it in {site.power_unit}."
                )
            if limit is not None and (limit < rating or not rating):
                limits[name] = limit if limit >= getattr(units[name], "min_power", 0.0) else 0.0
    return limits


def _stored_energy(reading: StorageReading, site: Site, name: str, source: str) -> float:
    store, place = site.storage[name], f"{source}: {join_key(['storage', name])}"
    if reading.state_of_charge is not None:
        return energy_from_percent(reading.state_of_charge, store, f"{place}.state_of_charge")
    if reading.energy is None:  # it has tripped, so its energy plays no part
        return (store.min_energy + store.max_energy) / 2
    require_possible_energy(reading.energy, store, site.energy_unit, f"{place}.energy")
    return reading.energy


def to_utc(given: str | datetime, timezone: str, place: str) -> pd.Timestamp:
    """A time, or "now", as zone-naive UTC. Without an offset it is on the site's clock."""
    try:
        time = pd.Timestamp(datetime.now(UTC) if given == "now" else _parse_time(given))
    except ValueError as error:
        raise PipelineError(f"{place}: {error}.") from None
    if time.tz is None and pd.isna(time := time.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")):
        raise PipelineError(
            f"{place} is {given}, which the change of clock in {timezone} repeats or skips. Add its offset from UTC."
        )
    return time.tz_convert(None).as_unit("ns")


def _load(path: Path) -> Any:
    text = read_small_text(path, "state file", " `skerry plan --help` shows what to write in one.")
    is_toml = path.suffix.lower() == ".toml"
    if is_toml:
        refuse_long_keys(path, text)
    note("inputs", {path.name: hashlib.sha256(text.encode()).hexdigest()})
    try:
        return tomllib.loads(text) if is_toml else json.loads(text, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise PipelineError(
            f"{path} is not valid {'TOML' if is_toml else 'JSON'}: {error}. If a program writes the file, have it "
            "write under another name and then rename, so that the file is never read half-written."
        ) from None


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table


def _require_units(source: str, kind: str, given: Mapping[str, Any], units: Mapping[str, Any], example: str) -> None:
    for name in given:
        _require_known(source, kind, name, units)
    for name in units:
        if name not in given:
            raise PipelineError(f'{source}: the {kind} {name!r} is missing. Add it to "{kind}", as in {example}.')


def _require_known(source: str, kind: str, name: str, units: Mapping[str, Any]) -> None:
    if name not in units:
        raise PipelineError(f"{source}: the site has no {kind} {name!r}. {suggest(name, units)}")
