"""`[service.modbus.NAME]`: how to reach a device, which registers to read, and which to write."""

import re
from collections.abc import Collection, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictInt, ValidationError, model_validator

from control.fields import Description, Duration
from forecast.history.signal import Codes
from pipelines.errors import SiteError, suggest
from pipelines.site.document import join_key, read_document, require_version, split_key
from pipelines.site.messages import explain
from pipelines.site.signals import LiveSignal
from pipelines.site.units import UNIT_TABLES

MAPS = Path(__file__).with_name("maps")
MAP_VERSION = 1
WORDS = {"u16": 1, "s16": 1, "u32": 2, "s32": 2, "f32": 2, "u64": 4, "s64": 4, "f64": 4}
ORDER_KEYS = {"generator": ("run", "mode", "power", "backup"), "wind": ("cap", "mode"), "solar": ("cap", "mode")}
ORDER_KEYS |= {table: ("mode", "power", "backup") for table in UNIT_TABLES if table not in ORDER_KEYS}

Address = Annotated[StrictInt, Field(ge=0, le=65_535)]
Table = Literal["holding", "input", "coil", "discrete"]
WordOrder = Literal["big", "little"]
Role = Literal["load", "wind", "solar", "generator", "storage"]


class Register(Description):
    """Where a value lies in a device, and how it is coded.

    Parameters
    ----------
    address
        The protocol's, counted from 0: the holding register that a manual calls 40001 has the address 0.
    type
        u is unsigned, s signed and f floating point; the number is of bits. Coils and discrete inputs have none.
    word_order, byte_order
        "big" if the most significant comes first.
    """

    address: Address
    table: Table = "holding"
    type: Literal["u16", "s16", "u32", "s32", "f32", "u64", "s64", "f64"] = "u16"
    word_order: WordOrder = "big"
    byte_order: WordOrder = "big"

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        if self.holds_bits and self.type != "u16":
            raise ValueError(f"a {self.table} holds one bit, so leave `type` out")
        if self.address + self.size > 65_536:
            raise ValueError(f"a {self.type} does not fit at address {self.address}")
        return self

    @property
    def holds_bits(self) -> bool:
        return self.table in ("coil", "discrete")

    @property
    def size(self) -> int:
        """How many addresses it takes."""
        return WORDS[self.type]

    @property
    def addresses(self) -> set[tuple[str, int]]:
        return {(self.table, self.address + word) for word in range(self.size)}

    @property
    def label(self) -> str:
        return f"{self.table} {self.address}"


class InputRegister(Register):
    """A register that is read. `bit` picks one bit of it, counted from 0 at the least significant."""

    bit: Annotated[StrictInt, Field(ge=0, le=63)] | None = None

    @model_validator(mode="after")
    def _check_bit(self) -> Self:
        if self.bit is not None and (self.holds_bits or self.type[0] == "f" or self.bit >= 16 * self.size):
            raise ValueError(f"a {self.table if self.holds_bits else self.type} has no bit {self.bit}")
        return self

    @property
    def label(self) -> str:
        return super().label + ("" if self.bit is None else f", bit {self.bit}")


class ReadRegister(InputRegister, LiveSignal):
    """An entry of `read`.

    Parameters
    ----------
    point
        In place of `address`: a SunSpec point, such as "inverter.W" or "802.SoC", which is looked for in the device.
    exponent
        The address of a register of the type s16. The value is multiplied by ten to the power of what that holds.
    """

    address: Address = 0
    point: Annotated[str, Field(pattern=r"^(inverter|\d{1,5})\.\w+$")] | None = None
    exponent: Address | None = None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if ("address" in self.model_fields_set) == bool(self.point):
            raise ValueError("give either an `address`, or the `point` of a SunSpec device")
        if self.exponent is not None and self.holds_bits:
            raise ValueError(f"a {self.table} holds one bit, so leave `exponent` out")
        return self

    @property
    def label(self) -> str:
        return self.point or super().label


class Permit(InputRegister, Codes):
    """The register by which the plant's own switch lets Skerry write."""


class OutputRegister(Register):
    table: Literal["holding", "coil"] = "holding"


def _as_pairs(given: object) -> object:
    return tuple(given.items()) if isinstance(given, Mapping) else given


class WriteRegister(OutputRegister):
    """An entry of `write`.

    Parameters
    ----------
    source
        The key `from`: a key of the orders, such as "generator.diesel.run", or "until" for their end in Unix seconds.
    scale
        As in reading: the register times `scale` is the value in the site's unit.
    states
        The device's codes for yes and no, as in reading, if they are not 1 and 0.
    """

    source: str = Field(alias="from")
    scale: float = 1.0
    states: Annotated[tuple[tuple[int, bool], ...], BeforeValidator(_as_pairs)] = ()

    @model_validator(mode="after")
    def _check_order_key(self) -> Self:
        table, *rest = split_key(self.source)
        if self.source == "until":
            if self.type not in ("u32", "u64", "s64", "f64") or self.scale != 1:
                raise ValueError('"until" is in seconds since 1970; give it the type u32, and no scale')
        elif len(rest) != 2 or rest[1] not in ORDER_KEYS.get(table, ()):
            known = ", ".join(f"{table}.NAME.{key}" for table, keys in ORDER_KEYS.items() for key in keys)
            raise ValueError(f"`from` is {self.source!r}; write {known}, or until")
        is_status = rest[-1:] in (["run"], ["mode"], ["backup"])
        if not self.scale or (is_status and self.scale != 1):
            raise ValueError(f"{self.source} cannot have a scale of {self.scale:g}")
        if not is_status and (self.holds_bits or self.states):
            raise ValueError(f"{self.source} is a number, so it needs a holding register, and has no `states`")
        if self.states and (sorted(meaning for _, meaning in self.states) != [False, True] or self.holds_bits):
            raise ValueError("`states` needs a holding register, and one code each for true and false")
        return self


class Heartbeat(Register):
    """A counter that moves on `every` so often, and only while valid orders stand."""

    table: Literal["holding"] = "holding"
    type: Literal["u16", "s16", "u32", "s32"] = "u16"
    every: Annotated[Duration, Field(ge=timedelta(milliseconds=50), le=timedelta(minutes=1))] = timedelta(seconds=3)


class DeviceSettings(Description):
    """One Modbus device: over TCP at `host`, or over RTU at `serial_port`. docs/connecting.md explains each key."""

    host: Annotated[str, Field(min_length=1, max_length=253)] | None = None
    port: Annotated[int, Field(ge=1, le=65_535)] = 502
    framing: Literal["tcp", "rtu"] = "tcp"
    serial_port: Annotated[str, Field(min_length=1)] | None = None
    baud_rate: Annotated[int, Field(ge=300, le=1_000_000)] = 9600
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    unit_id: Annotated[StrictInt, Field(ge=0, le=255)] | None = None
    every: Annotated[Duration, Field(ge=timedelta(milliseconds=10), le=timedelta(hours=1))] = timedelta(seconds=5)
    timeout: Annotated[Duration, Field(ge=timedelta(milliseconds=10), le=timedelta(seconds=30))] = timedelta(seconds=2)
    map: str | None = None
    names: dict[Role, str | Literal[False]] = Field(default_factory=dict)
    read: Annotated[tuple[ReadRegister, ...], Field(max_length=2000)] = ()
    clock: Register | None = None
    write: Annotated[tuple[WriteRegister, ...], Field(max_length=500)] = ()
    heartbeat: Heartbeat | None = None
    permit: Permit | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.host is None) == (self.serial_port is None):
            raise ValueError("give either a `host`, for Modbus TCP, or a `serial_port`, for Modbus RTU")
        if self.serial_port and "://" in self.serial_port:
            raise ValueError(
                '`serial_port` is a device such as /dev/ttyUSB0; for a gateway, give `host` and `framing = "rtu"`'
            )
        if self.unit_id == 0 and (self.serial_port or self.framing == "rtu"):
            raise ValueError("on a serial line, unit_id 0 addresses every device at once; give the device's own")
        if not (self.read or self.map or self.write):
            raise ValueError("there is nothing to read or write; give `read` or a `map`")
        if self.names and not self.map:
            raise ValueError("`names` says which units a `map` reads, but there is no map")
        if self.write and not self.heartbeat:
            raise ValueError(
                "`write` needs a `heartbeat`, by which the plant's controller notices that Skerry has gone. "
                "Without one, the last orders would stand for ever"
            )
        if (self.heartbeat or self.permit) and not self.write:
            raise ValueError("`heartbeat` and `permit` go with `write`, which is missing")
        if self.clock and self.clock.type not in ("u32", "u64", "s64", "f64"):
            raise ValueError("`clock` holds seconds since 1970; give it the type u32")
        taken: set[tuple[str, int]] = set()
        for register in (*self.write, *filter(None, [self.heartbeat])):
            if taken & register.addresses:
                raise ValueError(f"two values are written to {register.label}")
            taken |= register.addresses
        if self.permit and taken & self.permit.addresses:
            raise ValueError(f"{self.permit.label} is the `permit`, which only the plant may write")
        return self

    @property
    def place(self) -> str:
        return self.serial_port or f"{self.host}:{self.port}"

    def check_sources(self, device: str, names: Mapping[str, Collection[str]]) -> None:
        """`names` are those of the site's units, by table."""
        for register in self.write:
            table, *rest = split_key(register.source)
            if rest and rest[0] not in (known := names.get(table, ())):
                raise ValueError(
                    f"service.modbus.{device} writes {register.source}, but the site has no such unit. "
                    f"{suggest(rest[0], known)}"
                )


class DeviceMap(Description):
    """A file that lists one product's registers. It has no `write`: what is written always stands in the site file."""

    version: Literal[1] = 1
    description: str = ""
    unit_id: Annotated[StrictInt, Field(ge=0, le=255)] = 1
    read: tuple[dict[str, Any], ...]


def with_map(
    device: str, settings: DeviceSettings, units: Mapping[str, Collection[str]], folder: Path
) -> DeviceSettings:
    """The settings with the map's registers added to `read`, and with a `unit_id`.

    A map's `to` has roles in braces, such as "readings.{load}". A role is the unit that `names` gives it, or else the
    site's only one of that kind. Registers of a role that has no unit are left out.
    """
    if settings.map is None:
        return settings.model_copy(update={"unit_id": 1 if settings.unit_id is None else settings.unit_id})
    place = f"service.modbus.{device}"
    shipped = {path.stem: path for path in sorted(MAPS.glob("*.toml"))}
    if settings.map not in shipped and not settings.map.lower().endswith(".toml"):
        raise SiteError(
            f"{place}.map: there is no map {settings.map!r}. {suggest(settings.map, shipped)} Or name a .toml file."
        )
    path = shipped.get(settings.map) or folder / settings.map
    registers = []
    try:
        require_version(document := read_document(path), MAP_VERSION, path)
        listed = DeviceMap.model_validate(document)
    except ValidationError as error:
        raise SiteError(f"{path}: {explain(error, DeviceMap)}") from None
    for number, entry in enumerate(listed.read, 1):
        to = str(entry.get("to", ""))
        if role := re.search(r"\{(load|wind|solar|generator|storage)\}", to):
            if not (name := _unit_in_role(role[1], settings, units[role[1]], place)):
                continue
            to = to.replace(role[0], join_key([name]))
        try:
            registers.append(ReadRegister.model_validate(entry | {"to": to}))
        except ValidationError as error:
            raise SiteError(f"{path}, entry {number} of `read`: {explain(error, ReadRegister)}") from None
    if not registers and not settings.read and not settings.write:
        raise SiteError(f"{place}: the map {settings.map!r} reads no unit that the site has.")
    unit_id = listed.unit_id if settings.unit_id is None else settings.unit_id
    return settings.model_copy(update={"read": (*registers, *settings.read), "unit_id": unit_id})


def _unit_in_role(role: Any, settings: DeviceSettings, units: Collection[str], place: str) -> str | Literal[False]:
    if role in settings.names:
        return settings.names[role]
    if len(units) > 1:
        raise SiteError(
            f"{place}: the map reads one {role}, but the site has {len(units)}. Say which, as in "
            f'`names = {{ {role} = "{next(iter(units))}" }}`, or give false to leave it out.'
        )
    return next(iter(units), False)
