"""The tables of units: the library's descriptions, with where their measurements are.

A kind of unit that is not named here gets its table from its description alone.
"""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self, get_args

from pydantic import (
    AfterValidator,
    Field,
    PlainSerializer,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    create_model,
    model_validator,
)

from control.fields import Description, Positive
from control.microgrid.generator import Generator
from control.microgrid.grid import KINDS, Units
from control.microgrid.load import Load
from control.microgrid.renewable import Renewable
from control.microgrid.storage import Storage
from control.microgrid.unit import Unit
from control.microgrid.varying import SERIES, Profile
from forecast import SolarCurve, WindCurve
from forecast.history import HistorySource
from forecast.history.units import get_unit, unit_in_name

_ENERGY_KEYS = ("max_energy", "min_energy", "initial_energy", "preferred_min_energy", "preferred_max_energy")
_AS_IT_IS = PlainSerializer(lambda value: value, return_type=Any)


def read_percentage(text: str) -> float | None:
    """-0.05 for "-5%"; None for any other text."""
    match = re.fullmatch(r"\s*([-+]?\d+(?:[.,]\d+)?)\s*%\s*", text)
    return float(match[1].replace(",", ".")) / 100 if match else None


def share_in(text: str) -> float | None:
    """0.6 for "60%"; None for text that does not end in a percent sign."""
    if not text.rstrip().endswith("%"):
        return None
    if (share := read_percentage(text)) is None or not 0 <= share <= 1:
        raise ValueError(f'{text!r} is not a percentage from "0%" to "100%"')
    return share


def _or_history(given: object, as_profile: ValidatorFunctionWrapHandler) -> object:
    if isinstance(given, Mapping) and list(given) == ["history"]:
        return HistorySource.model_validate(given["history"])
    if isinstance(given, Mapping) and given and not any(str(key)[:1].isdigit() for key in given):
        return HistorySource.model_validate(given)
    if given == SERIES:
        raise ValueError('say where the series is, as in { file = "log.csv", column = "flow" }')
    return given if isinstance(given, HistorySource) else as_profile(given)


def _of_power(source: HistorySource) -> HistorySource:
    if source.unit and get_unit(source.unit).quantity in ("share", "fuel"):
        raise ValueError(f"the unit {source.unit!r} is that of a `charge_history` or a `fuel_history`, and no power")
    return source


def _of_charge(source: HistorySource) -> HistorySource:
    said = unit_in_name(source.formula)
    name = source.unit or (said.name if said else "%" if re.search("%|(?i:percent|pct)", source.formula) else None)
    unit = get_unit(name) if name else None
    if not unit or not (unit.quantity == "share" or (unit.quantity == "power" and (unit.per_interval or name == "pu"))):
        raise ValueError('give the `unit` of the state of charge: "%", "fraction", or an energy such as "kWh"')
    if source.cumulative:
        raise ValueError("a state of charge is no running total; remove `cumulative`")
    return source.model_copy(update={"unit": name})


def _of_fuel(source: HistorySource) -> HistorySource:
    if not source.unit or (unit := get_unit(source.unit)).quantity != "fuel":
        raise ValueError(
            'give the `unit` of the fuel: "l" or "gal" for amounts and counters, "l/h" or "gal/h" for a flow'
        )
    if source.cumulative and not unit.per_interval:
        raise ValueError(
            f'a counter is in "l" or "gal", and not in {unit.name!r}; correct `unit`, or remove `cumulative`'
        )
    return source


PowerHistory = Annotated[HistorySource, AfterValidator(_of_power)]
ChargeHistory = Annotated[HistorySource, AfterValidator(_of_charge)]
FuelHistory = Annotated[HistorySource, AfterValidator(_of_fuel)]


def _with_histories(description: type[Unit]) -> Any:
    """The description, with a history allowed for each key that may vary, and one for the power that it gave."""
    varying: dict[str, Any] = {
        key: (Annotated[HistorySource | Profile, *field.metadata, WrapValidator(_or_history), _AS_IT_IS], field.default)
        for key, field in description.model_fields.items()
        if field.annotation == Profile
    }
    name = f"{description.__name__}Table"
    logged = "[table] The power that it really gave: positive when discharging or importing, and either way for a sink."
    history: Any = PowerHistory | None, Field(None, description=logged)
    return create_model(name, __base__=description, history=history, **varying)


class LoadTable(Load):
    history: PowerHistory
    """[table] Where the measurements are: see [Data files](data-files.md). Its `file` is relative to the site file."""


class RenewableTable(Renewable):
    # A site with histories alone can be checked and forecast. `Site.grid` asks for the rating.
    max_power: Positive | None = None  # type: ignore[assignment]
    history: PowerHistory | None = None
    """[table] Available power, wind speed or irradiance. Power is held between zero and the rating. Default: required,
    unless it has weather forecasts."""


class WindTable(RenewableTable):
    curve: WindCurve | None = None
    """[table] Turns speed or irradiance into a share of the rating. Default: that of the papers."""


class SolarTable(RenewableTable):
    curve: SolarCurve | None = None
    """[table] Turns speed or irradiance into a share of the rating. Default: that of the papers."""


class GeneratorTable(Generator):
    history: PowerHistory | None = None
    """[table] The power that it really gave, for [the comparison with the
    log](replays.md#against-the-plants-own-log)."""
    fuel_history: FuelHistory | None = None
    """[table] The [fuel](calibration.md#what-to-log) that it burnt."""


class StorageTable(_with_histories(Storage)):  # type: ignore[misc]
    capacity: Positive | None = None
    """[energy] The energy at a state of charge of 100 %. Default: `max_energy`."""
    charge_history: ChargeHistory | None = None
    """[table] Its logged [state of charge](calibration.md#what-to-log)."""

    @model_validator(mode="before")
    @classmethod
    def _read_percentages(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        full, energies = table.get("capacity", table.get("max_energy")), {}
        for key in _ENERGY_KEYS:
            if isinstance(text := table.get(key), str) and (share := share_in(text)) is not None:
                if not isinstance(full, int | float):
                    raise ValueError(f"{key} is {text!r}, so give the energy at 100 % as a number, in `capacity`")
                energies[key] = share * full
        return {**table, **energies}

    @model_validator(mode="after")
    def _within_capacity(self) -> Self:
        if self.max_energy > self.full_energy:
            raise ValueError(f"max_energy ({self.max_energy:g}) is above capacity ({self.full_energy:g})")
        return self

    @property
    def full_energy(self) -> float:
        return self.capacity or self.max_energy

    def energy_at(self, state_of_charge: str) -> float:
        """The energy that a text such as "60%" stands for."""
        if (share := share_in(state_of_charge)) is None:
            raise ValueError(f'{state_of_charge!r} is not a state of charge; write it like "60%"')
        return share * self.full_energy


DESCRIPTIONS: dict[str, type[Unit]] = {kind: get_args(Units.model_fields[kind].annotation)[1] for kind in KINDS}
KIND_OF_TABLE = {kind.removesuffix("s"): kind for kind in KINDS if kind != "renewables"}
"""`[sink.NAME]` fills `Microgrid.sinks`, and so on. Renewable units have two tables, `wind` and `solar`."""
UNIT_TABLES = (*KIND_OF_TABLE, "wind", "solar")
"""The site file's tables of units, each of which the state file has too."""


class _OwnTables(Description):
    load: dict[str, LoadTable] = Field(default_factory=dict)
    wind: dict[str, WindTable] = Field(default_factory=dict)
    solar: dict[str, SolarTable] = Field(default_factory=dict)
    generator: dict[str, GeneratorTable] = Field(default_factory=dict)
    storage: dict[str, StorageTable] = Field(default_factory=dict)


def _derived_tables() -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for table, kind in KIND_OF_TABLE.items():
        if table not in _OwnTables.model_fields:
            model = _with_histories(DESCRIPTIONS[kind])
            globals()[model.__name__] = model  # Where pickle looks for it.
            fields[table] = (dict[str, model], Field(default_factory=dict))  # type: ignore[valid-type]
    return fields


if TYPE_CHECKING:
    UnitTables = _OwnTables
else:
    UnitTables = create_model("UnitTables", __base__=_OwnTables, **_derived_tables())

NAMED_TABLES = (*UnitTables.model_fields, "line")


def described(table: Unit, description: type[Unit], **defaults: Any) -> Unit:
    """A table as the library's description, in which a key that has a history is a series."""
    given = {key: getattr(table, key) for key in table.model_fields_set if key in description.model_fields}
    series = {key: SERIES for key, value in given.items() if isinstance(value, HistorySource)}
    return description.model_validate(defaults | given | series)
