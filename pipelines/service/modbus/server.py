"""A Modbus TCP server on loopback, by pymodbus, for simulated devices."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from typing import Any

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


class RegisterServer:
    """Serves `words` as the holding registers of any unit, on a free port of 127.0.0.1.

    Parameters
    ----------
    on_request
        Called after each request, with `lock` held: with the address, and the words if they were written.

    Attributes
    ----------
    lock
        Hold it to change several words at once.
    """

    def __init__(self, size: int, on_request: Callable[[int, Sequence[int] | None], None] = lambda *_: None) -> None:
        self.words, self.lock, self._on_request = [0] * size, threading.RLock(), on_request
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="skerry-simulated-device", daemon=True)
        self._thread.start()
        self._server = asyncio.run_coroutine_threadsafe(self._listen(), self._loop).result()
        self.port: int = self._server.transport.sockets[0].getsockname()[1]

    def close(self) -> None:
        asyncio.run_coroutine_threadsafe(self._shut_down(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _listen(self) -> Any:
        async def access(_code: int, _first: int, address: int, count: int, served: list[int], written: Any) -> None:
            with self.lock:
                self.words[address : address + len(written or ())] = written or ()
                served[address : address + count] = self.words[address : address + count]
                self._on_request(address, written)

        registers = SimData(0, count=len(self.words), datatype=DataType.REGISTERS)
        server = ModbusTcpServer(SimDevice(0, registers, action=access), address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        return server

    async def _shut_down(self) -> None:
        await self._server.shutdown()
        await asyncio.sleep(0)  # Its sockets close in the loop's next round.
