"""One poll of a device: its raw values, in as few requests as it accepts."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

from pipelines.service.modbus import sunspec
from pipelines.service.modbus.link import DeviceError, ModbusLink, RefusedError
from pipelines.service.modbus.registers import MAX_GAP, Block, Span, decode, into_blocks
from pipelines.service.modbus.sunspec import Point
from pipelines.site.modbus import DeviceSettings, InputRegister, ReadRegister

MAX_EXPONENT = 10
SEARCH_AGAIN_SECONDS = 300  # for SunSpec points that a device lacks
NO_VALUE = "nan"
"""The raw value of an entry that has none. Unlike an empty one, it is never replaced by `empty_means`."""


class Poll(NamedTuple):
    """What a device has answered.

    Attributes
    ----------
    values
        The raw value of each entry of `read` that has one, by the entry's position.
    clock
        The device's time in seconds since 1970, if it has a `clock`.
    refusals
        What it has refused. The other registers were read all the same.
    """

    values: dict[int, float | str]
    clock: float | None
    refusals: list[str]


def number_in(words: Sequence[int], register: InputRegister) -> float:
    number = decode(words, register)
    return number if register.bit is None else int(number) >> register.bit & 1


class Reader:
    """It cannot write. `settings` are those that `with_map` returns."""

    def __init__(self, link: ModbusLink, settings: DeviceSettings) -> None:
        self._link, self._settings, self._unit_id = link, settings, settings.unit_id or 0
        self._points: dict[int, tuple[Point, Span]] | None = None
        self._blocks: list[Block] = []
        self._not_found: list[str] = []
        self._searched = 0.0

    def poll(self) -> Poll:
        """Raises `DeviceError` if the device is away."""
        try:
            points = self._points if self._points is not None else self._find_points()
            began, refusals = time.monotonic(), list(self._not_found)
            words = self._read_blocks(refusals)
            clock = self._clock(words, began)
        except DeviceError:
            # A device that comes back may have other models, or may have refused only while it was starting.
            self._points = None
            raise
        if self._not_found and time.monotonic() - self._searched > SEARCH_AGAIN_SECONDS:
            self._points = None
        values = {number: _raw_value(point, span, words) for number, (point, span) in points.items() if span in words}
        return Poll({number: value for number, value in values.items() if value is not None}, clock, refusals)

    def _find_points(self) -> dict[int, tuple[Point, Span]]:
        registers, self._not_found, self._searched = self._settings.read, [], time.monotonic()
        models = sunspec.scan(self._link, self._unit_id) if any(each.point for each in registers) else {}
        points = {}
        for number, each in enumerate(registers):
            try:
                point = sunspec.locate(models, each.point, each.bit) if each.point else _plain_point(each)
                points[number] = point, Span.of(point.register)
            except RefusedError as error:
                self._not_found.append(str(error))
        spans = [span for point, own in points.values() for span in (own, point.exponent) if span]
        spans += [Span.of(self._settings.clock)] if self._settings.clock else []
        self._points, self._blocks = points, into_blocks(spans, MAX_GAP)
        return points

    def _read_blocks(self, refusals: list[str]) -> dict[Span, Sequence[int]]:
        """Many devices refuse a request that takes in an address that they lack. It is then split, for good."""
        words: dict[Span, Sequence[int]] = {}
        waiting, done = self._blocks[::-1], []
        while waiting:
            block = waiting.pop()
            try:
                words |= block.split(self._link.read(self._unit_id, block.span))
            except RefusedError as error:
                if len(block.members) > 1:
                    waiting += _smaller_blocks(block)[::-1]
                    continue
                refusals.append(str(error))
            done.append(block)
        self._blocks = done
        return words

    def _clock(self, words: dict[Span, Sequence[int]], began: float) -> float | None:
        if (register := self._settings.clock) is None:
            return None
        if (span := Span.of(register)) not in words or not 1e8 <= (seconds := decode(words[span], register)) < 7e9:
            raise DeviceError(f"has no `clock` in seconds since 1970 at {register.label}")
        if len(self._blocks) > 1:
            first, last = seconds, decode(self._link.read(self._unit_id, span), register)
            if abs(last - first) > time.monotonic() - began + 2:
                raise DeviceError("has a `clock` that leapt while it was read")
        return seconds


def _plain_point(register: ReadRegister) -> Point:
    return Point(register, None if register.exponent is None else Span(register.table, register.exponent, 1))


def _smaller_blocks(block: Block) -> list[Block]:
    """Its stretches without a gap; or its halves, if it has no gap."""
    if len(stretches := into_blocks(block.members, 0)) > 1:
        return stretches
    half = len(block.members) // 2
    return [*into_blocks(block.members[:half], 0), *into_blocks(block.members[half:], 0)]


def _raw_value(point: Point, span: Span, words: dict[Span, Sequence[int]]) -> float | str | None:
    register = point.register
    number = decode(words[span], register)
    if number == point.no_value or not math.isfinite(number):
        return None
    is_code = isinstance(register, ReadRegister) and number in register.missing
    if register.bit is not None:
        return None if is_code else int(number) >> register.bit & 1
    if point.exponent is None or is_code:
        return point.symbols.get(int(number), number) if point.symbols else number
    if point.exponent not in words:
        return None
    exponent = (words[point.exponent][0] ^ 0x8000) - 0x8000
    return number * 10.0**exponent if abs(exponent) <= MAX_EXPONENT else None
