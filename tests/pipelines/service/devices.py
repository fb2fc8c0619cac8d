"""Modbus devices on loopback, by pymodbus's server, and a cable between them and Skerry that can be made to fail."""

import asyncio
import os
import random
import select
import socket
import threading
import tty
from contextlib import suppress

from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


class Device:
    """Tables map an address to the words or bits from there on. Any other address is refused.

    `requests` has the function code, the address and the count of each request that came.
    """

    def __init__(self, holding=None, *, inputs=None, coils=None, discrete=None, unit_ids=(1,), framing="tcp"):
        def blocks(table, kind, filler):
            return [SimData(at, values=list(values), datatype=kind) for at, values in (table or filler).items()]

        def note(sending, pdu):
            if not sending:
                self.requests.append((pdu.function_code, pdu.address, pdu.count))
            return pdu

        async def listen():
            bits = [blocks(table, DataType.BITS, {0: [False] * 16}) for table in (coils, discrete)]
            words = [blocks(table, DataType.REGISTERS, {65_000: [0]}) for table in (holding, inputs)]
            server = ModbusTcpServer(
                [SimDevice(unit_id, (*bits, *words)) for unit_id in unit_ids],
                framer=FramerType.RTU if framing == "rtu" else FramerType.SOCKET,
                address=("127.0.0.1", 0),
                ignore_missing_devices=True,
                trace_pdu=note,
            )
            await server.serve_forever(background=True)
            return server

        self.requests, self._loop, self._unit_id = [], asyncio.new_event_loop(), unit_ids[0]
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._server = self._call(listen())
        self.port = self._server.transport.sockets[0].getsockname()[1]

    def __getitem__(self, address):
        return self._call(self._server.context.async_getValues(self._unit_id, 3, address, 1))[0]

    def __setitem__(self, address, word):
        self._call(self._server.context.async_setValues(self._unit_id, 16, address, [word]))

    @property
    def writes(self):
        return [request for request in self.requests if request[0] not in (1, 2, 3, 4)]

    def close(self):
        self._call(self._server.shutdown())
        self._call(asyncio.sleep(0.01))
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()


class Cable:
    """Passes bytes between its own `port` and a device's, unless `fault` is "silent", "dropped" or "garbled"."""

    def __init__(self, device_port):
        self.fault, self._device_port, self._random = None, device_port, random.Random(0)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self._peers, self._devices = self._listener.getsockname()[1], {}, set()
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self):
        self._stop.set()
        self._thread.join()
        for end in [self._listener, *self._peers]:
            end.close()

    def _run(self):
        while not self._stop.is_set():
            for end in select.select([self._listener, *self._peers], [], [], 0.05)[0]:
                if end is self._listener:
                    client, device = end.accept()[0], socket.create_connection(("127.0.0.1", self._device_port))
                    self._peers |= {client: device, device: client}
                    self._devices.add(device)
                elif end in self._peers:
                    self._pass_on(end)

    def _pass_on(self, end):
        data, other = b"", self._peers[end]
        with suppress(OSError):
            data = end.recv(4096)
            if data and self.fault not in ("silent", "dropped"):
                other.sendall(self._garbled(data) if self.fault == "garbled" and end in self._devices else data)
        if not data or self.fault == "dropped":
            for each in (end, other):
                del self._peers[each]
                self._devices.discard(each)
                each.close()

    def _garbled(self, reply):
        """Noise, half a frame, another request's answer, another function's, or too few registers in a sound frame."""
        short = reply[:4] + (len(reply) - 8).to_bytes(2) + reply[6:8] + bytes([max(reply[8] - 2, 0)]) + reply[9:-2]
        other_request, other_function = bytes([reply[0] ^ 1]) + reply[1:], reply[:7] + b"\x04" + reply[8:]
        noise = self._random.randbytes(len(reply))
        return self._random.choice([noise, reply[: len(reply) // 2], other_request, other_function, short])


class SerialLine:
    """A pseudo-terminal at `path`, whose other end is a device that takes RTU frames."""

    def __init__(self, device_port):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path, self._device = os.ttyname(self._slave), socket.create_connection(("127.0.0.1", device_port))
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self):
        self._stop.set()
        self._thread.join()
        self._device.close()
        os.close(self._master)
        os.close(self._slave)

    def _run(self):
        while not self._stop.is_set():
            for end in select.select([self._master, self._device], [], [], 0.02)[0]:
                if end is self._device:
                    os.write(self._master, end.recv(4096))
                else:
                    self._device.sendall(os.read(end, 4096))
