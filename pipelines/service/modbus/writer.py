"""Write orders to a plant's controller: the values, their read-back, and only then the heartbeat.

The controller takes the values over when the heartbeat moves, so it never acts on half of an order. It returns to its
own rule when the heartbeat stops. So whatever goes wrong here, the safe thing is to do nothing more.
"""

from collections.abc import Callable, Sequence
from typing import Any

from forecast.history.signal import UnclearValueError
from pipelines.service.modbus.link import DeviceError, ModbusLink
from pipelines.service.modbus.reader import number_in
from pipelines.service.modbus.registers import Span, decode, encode, into_blocks
from pipelines.service.readings import SECOND
from pipelines.service.records import Advice
from pipelines.site.document import split_key
from pipelines.site.modbus import DeviceSettings, WriteRegister

LAST_BEAT = 32_767  # The counter goes from 1 to this, which fits any type.

RecordWrites = Callable[[Sequence[tuple[str, float | None, str]]], bool]
"""Puts rows of a target, a value and an outcome into the journal, and says whether they are on disk."""


def ordered_value(advice: Advice, source: str) -> float:
    """A key of the orders as a number in the site's unit. A flag is 1 or 0, and `mode` is 1 for "follow"."""
    if source == "until":
        return advice.until // SECOND
    table, name, key = split_key(source)
    orders: dict[str, Any] = advice.plan["orders"]["renewable" if table in ("wind", "solar") else table]
    if name not in orders:
        raise DeviceError(f"is to be given {source}, but the orders have no such unit")
    order = {"backup": False} | orders[name]
    return float(order.get("mode") == "follow" if key == "mode" else order[key])


def words_for(value: float, register: WriteRegister) -> list[int]:
    codes = {float(meaning): float(code) for code, meaning in register.states}
    try:
        return encode(codes.get(value, value / register.scale), register)
    except OverflowError:
        raise DeviceError(
            f"cannot be given {register.source} = {value:g}, which does not fit a {register.type} at a scale of "
            f"{register.scale:g}. Change its `type` or `scale`"
        ) from None


class Writer:
    """The only part of Skerry that writes to a device. Its methods raise `DeviceError`.

    Parameters
    ----------
    may_write
        Says whether these orders still stand and may be written. It is asked before every request that writes.
    """

    def __init__(
        self, link: ModbusLink, settings: DeviceSettings, record: RecordWrites, may_write: Callable[[Advice], bool]
    ) -> None:
        self._link, self._settings, self._unit_id = link, settings, settings.unit_id or 0
        self._record, self._may_write = record, may_write
        self._blocks = into_blocks(map(Span.of, settings.write), max_gap=0)
        self._sent: Advice | None = None
        self._count: int | None = None

    def is_permitted(self) -> bool:
        """Whether the plant's own switch, if it has one, lets Skerry write."""
        if (permit := self._settings.permit) is None:
            return True
        code = number_in(self._link.read(self._unit_id, Span.of(permit)), permit)
        try:
            is_on = bool(permit.status(code))
        except UnclearValueError as error:
            raise DeviceError(f"has a `permit` that cannot be read: {error}".rstrip(".")) from None
        if is_on and code != 1 and not permit.is_coded:  # On a selector, 2 may well mean "local".
            raise DeviceError(f"has a `permit` of {code:g}, which should be 1 or 0. Give its codes in `states`")
        return is_on

    def deliver(self, advice: Advice) -> bool:
        """See to it that the device holds these orders. Returns False if they were withdrawn meanwhile.

        Orders that were confirmed are read again each time, since a controller that restarts forgets them.
        """
        values = {each: ordered_value(advice, each.source) for each in self._settings.write}
        wanted = {Span.of(each): words_for(value, each) for each, value in values.items()}
        if advice is self._sent and self._read_back() == wanted:
            return True
        self._sent = None
        self._require(self._record([("orders", None, "sending")]))
        outcomes: dict[Span, str] = {}
        try:
            for block in self._blocks:
                if not self._may_write(advice):
                    return False
                outcomes |= dict.fromkeys(block.members, "not confirmed")
                self._link.write(self._unit_id, block.span, [word for span in block.members for word in wanted[span]])
            held = self._read_back()
            for each in values:
                found = decode(held[span := Span.of(each)], each) * each.scale
                outcomes[span] = "confirmed" if held[span] == wanted[span] else f"read back as {found:g}"
        except DeviceError as error:
            outcomes = dict.fromkeys(outcomes, f"not confirmed: the device {error}")
            raise
        finally:
            sent = [each for each in values if Span.of(each) in outcomes]
            is_recorded = self._record([(each.source, values[each], outcomes[Span.of(each)]) for each in sent])
        self._require(is_recorded)
        if wrong := next((each for each in values if outcomes[Span.of(each)] != "confirmed"), None):
            raise DeviceError(
                f"does not keep what is written: {wrong.source} = {values[wrong]:g} at {wrong.label} is "
                f"{outcomes[Span.of(wrong)]}"
            )
        self._sent = advice
        return True

    def beat(self, advice: Advice) -> None:
        """Move the heartbeat on, for orders that were delivered."""
        register = self._settings.heartbeat
        assert register is not None
        if self._count is None:  # After a restart, the first beat must differ from the last.
            self._count = int(decode(self._link.read(self._unit_id, Span.of(register)), register))
        self._require(self._record([]))
        if advice is not self._sent or not self._may_write(advice):
            return
        self._count, outcome = self._count % LAST_BEAT + 1, "confirmed"
        try:
            self._link.write(self._unit_id, Span.of(register), encode(self._count, register))
        except DeviceError as error:
            outcome = f"not confirmed: the device {error}"
            raise
        finally:
            self._record([("heartbeat", self._count, outcome)])

    def _read_back(self) -> dict[Span, list[int]]:
        parts = (block.split(self._link.read(self._unit_id, block.span)) for block in self._blocks)
        return {span: list(words) for part in parts for span, words in part.items()}

    @staticmethod
    def _require(is_recorded: bool) -> None:
        if not is_recorded:
            raise DeviceError("is given no orders while the journal cannot record them")
