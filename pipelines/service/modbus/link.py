"""One connection to a device or a serial line, by pymodbus."""

import logging
import socket
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException

from pipelines.errors import PipelineError
from pipelines.service.modbus.registers import Span
from pipelines.site.modbus import DeviceSettings

# By table, the protocol's function and pymodbus's method
_READ_FUNCTIONS = {
    "coil": (1, "read_coils"),
    "discrete": (2, "read_discrete_inputs"),
    "holding": (3, "read_holding_registers"),
    "input": (4, "read_input_registers"),
}
_REFUSALS = {
    1: "it does not have that function; check `table`",
    2: "it has no such address; addresses count from 0",
    3: "it does not take that value or that many registers",
    4: "it has failed",
    6: "it is busy",
    10: "the gateway has no way to it; check `unit_id`",
    11: "it does not answer the gateway; check `unit_id`",
}

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # It would log each failed poll. An alarm says it once.


class DeviceError(PipelineError):
    """The device is away, or its reply is not the answer to what was asked. The message goes on from its name."""


class RefusedError(DeviceError):
    """The device has answered that it lacks the address or the function."""


class ModbusLink:
    """Any thread may use it, one request at a time. After a fault it connects anew, so that no late reply is read."""

    def __init__(self, settings: DeviceSettings) -> None:
        self._settings, self._lock = settings, threading.Lock()
        common: dict[str, Any] = {"timeout": settings.timeout.total_seconds(), "retries": 0}
        self._client: ModbusSerialClient | ModbusTcpClient
        if settings.serial_port:
            line: dict[str, Any] = {
                "baudrate": settings.baud_rate,
                "parity": settings.parity[0].upper(),
                "stopbits": settings.stop_bits,
            }
            self._client = ModbusSerialClient(settings.serial_port, **line, **common)
        else:
            framer = FramerType.RTU if settings.framing == "rtu" else FramerType.SOCKET
            self._client = ModbusTcpClient(settings.host or "", port=settings.port, framer=framer, **common)

    def read(self, unit_id: int, span: Span) -> list[int]:
        """The words of registers, or the bits of coils and discrete inputs."""
        function, method = _READ_FUNCTIONS[span.table]
        request = partial(getattr(self._client, method), span.address, count=span.size, device_id=unit_id)

        def words_in(reply: Any) -> list[int] | None:
            if function > 2:
                return reply.registers if len(reply.registers) == span.size else None
            return list(map(int, reply.bits[: span.size])) if 0 <= len(reply.bits) - span.size < 8 else None

        return self._ask(request, function, span, words_in)

    def write(self, unit_id: int, span: Span, words: Sequence[int]) -> None:
        def request() -> Any:
            if span.table == "coil":
                return self._client.write_coils(span.address, list(map(bool, words)), device_id=unit_id)
            return self._client.write_registers(span.address, list(words), device_id=unit_id)

        def words_in(reply: Any) -> list[int] | None:
            return [] if (reply.address, reply.count) == (span.address, span.size) else None

        self._ask(request, 15 if span.table == "coil" else 16, span, words_in)

    def close(self) -> None:
        with self._lock:
            self._client.close()

    def _ask(
        self, request: Callable[[], Any], function: int, span: Span, words_in: Callable[[Any], list[int] | None]
    ) -> list[int]:
        with self._lock:
            self._connect()
            try:
                reply = request()
            except Exception as error:  # On a garbled reply, pymodbus may raise whatever its decoding runs into.
                self._client.close()
                if isinstance(error, ConnectionException | OSError):
                    raise DeviceError("has dropped the connection") from None
                raise DeviceError(
                    f"gives no sound answer within {self._settings.timeout.total_seconds():g} s"
                ) from None
            if reply.function_code == function | 0x80:
                code = reply.exception_code
                place = f"{span.table} {span.address}" + (f" to {span.end - 1}" if span.size > 1 else "")
                message = f"refuses {place}: {_REFUSALS.get(code, 'no cause is known')} (exception {code})"
                raise (RefusedError if code in (1, 2, 3) else DeviceError)(message)
            if reply.function_code != function or (words := words_in(reply)) is None:
                self._client.close()
                raise DeviceError("gives an answer that does not fit the request")
            return words

    def _connect(self) -> None:
        client, settings = self._client, self._settings
        if client.connected:
            return
        if isinstance(client, ModbusSerialClient):
            if not client.connect():
                raise DeviceError(
                    "cannot be opened. Check the port's name, its permissions, and that nothing else uses it"
                )
            return
        try:  # pymodbus would keep the cause to itself.
            client.socket = socket.create_connection((settings.host, settings.port), settings.timeout.total_seconds())
        except (OSError, UnicodeError) as error:
            raise DeviceError(f"cannot be reached ({getattr(error, 'strerror', None) or error})") from None


def open_links(devices: Mapping[str, DeviceSettings]) -> dict[str, ModbusLink]:
    """A link for each device. Those on one serial line must take turns, and so share theirs."""
    lines: dict[str, tuple[DeviceSettings, ModbusLink]] = {}
    links = {}
    for name, settings in devices.items():
        is_serial = settings.serial_port or settings.framing == "rtu"
        first, links[name] = lines.setdefault(
            settings.place if is_serial else f" {name}", (settings, ModbusLink(settings))
        )
        if any(
            getattr(first, key) != getattr(settings, key) for key in ("baud_rate", "parity", "stop_bits", "timeout")
        ):
            raise PipelineError(
                f"service.modbus.{name}: the devices on {settings.place} differ in baud_rate, parity, stop_bits or "
                "timeout. A line has one of each."
            )
    return links
