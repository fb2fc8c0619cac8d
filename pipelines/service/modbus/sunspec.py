"""Find the points of a SunSpec device. Such a device lists its models, and pysunspec2 knows each model's layout."""

import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

from sunspec2.modbus.client import SunSpecModbusClientDevice, SunSpecModbusClientError

from pipelines.service.modbus.link import DeviceError, ModbusLink, RefusedError
from pipelines.service.modbus.registers import MAX_WORDS, Span
from pipelines.site.modbus import InputRegister

# The models of an inverter, the older first. Model 701 keeps under InvSt what the others call St.
INVERTER_MODELS = (103, 102, 101, 113, 112, 111, 701)
MAX_MODELS = 200
# SunSpec's types, with our name and the value that means "not implemented"
_TYPES: dict[str, tuple[Any, int | None]] = {
    **dict.fromkeys(("uint16", "enum16", "bitfield16"), ("u16", 0xFFFF)),
    **dict.fromkeys(("uint32", "enum32", "bitfield32"), ("u32", 0xFFFF_FFFF)),
    "int16": ("s16", -(2**15)),
    "int32": ("s32", -(2**31)),
    "int64": ("s64", -(2**63)),
    "uint64": ("u64", 2**64 - 1),
    "acc16": ("u16", 0),
    "acc32": ("u32", 0),
    "acc64": ("u64", 0),
    "float32": ("f32", None),
}


class Point(NamedTuple):
    """Where one value is read, and what its raw number means."""

    register: InputRegister
    exponent: Span | None = None
    no_value: int | None = None
    symbols: Mapping[int, str] = {}


class _Scanner(SunSpecModbusClientDevice):
    """pysunspec2's scan, over our link."""

    def __init__(self, link: ModbusLink, unit_id: int) -> None:
        super().__init__()
        self._link, self._unit_id = link, unit_id
        self.failure: DeviceError | None = None

    def read(self, addr: float, count: float) -> bytes:
        if self.failure:
            raise self.failure
        words, end = [], int(addr + count)
        try:
            for first in range(int(addr), end, MAX_WORDS):
                words += self._link.read(self._unit_id, Span("holding", first, min(MAX_WORDS, end - first)))
        except RefusedError:
            return b""
        except DeviceError as error:
            self.failure = error  # The scan would swallow it, and try its next base address.
            raise
        return struct.pack(f">{len(words)}H", *words)


def scan(link: ModbusLink, unit_id: int) -> Mapping[Any, list[Any]]:
    """The device's models, by their number."""
    scanner = _Scanner(link, unit_id)
    try:
        scanner.scan(progress=lambda _: len(scanner.model_list) < MAX_MODELS, connect=False, full_model_read=False)
    except (SunSpecModbusClientError, DeviceError, ValueError, TypeError, struct.error):
        raise scanner.failure or DeviceError(
            "has no list of SunSpec models. Check `unit_id`, and its settings"
        ) from None
    models: Mapping[Any, list[Any]] = scanner.models
    return models


def locate(models: Mapping[Any, list[Any]], wanted: str, bit: int | None) -> Point:
    """Raises `RefusedError` if the device lacks the point."""
    kind, name = wanted.split(".")
    number = next((each for each in (INVERTER_MODELS if kind == "inverter" else [int(kind)]) if each in models), None)
    if number is None:
        found = ", ".join(str(each) for each in models if isinstance(each, int))
        raise RefusedError(f"has no SunSpec model for {wanted}; it has {found or 'none'}")
    model = models[number][0]
    point = model.points.get("InvSt" if (kind, number, name) == ("inverter", 701, "St") else name)
    if point is None or point.pdef["type"] not in _TYPES or model.model_addr + point.offset > 65_532:
        raise RefusedError(f"has no number called {name} in its SunSpec model {number}")
    own_type, no_value = _TYPES[point.pdef["type"]]
    exponent = model.points.get(point.pdef.get("sf"))
    symbols = point.pdef.get("symbols", []) if point.pdef["type"].startswith("enum") else []
    return Point(
        InputRegister(address=model.model_addr + point.offset, type=own_type).model_copy(update={"bit": bit}),
        exponent and Span("holding", model.model_addr + exponent.offset, 1),
        no_value,
        {symbol["value"]: symbol["name"] for symbol in symbols},
    )
