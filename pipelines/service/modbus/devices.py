"""The service's Modbus devices: a thread that polls each, and another for each that takes orders."""

import math
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from pipelines.errors import PipelineError
from pipelines.service.journal.journal import JournalError
from pipelines.service.modbus.link import DeviceError, open_links
from pipelines.service.modbus.reader import NO_VALUE, Poll, Reader
from pipelines.service.modbus.writer import Writer
from pipelines.service.readings import SECOND
from pipelines.service.records import Advice, Write
from pipelines.service.signals.sums import RawValue
from pipelines.service.signals.terms import devices_of
from pipelines.service.station import Station
from pipelines.site import Site

# A dead device holds up a serial line for a whole timeout. It is left alone for so many of them in between.
REST_ON_A_LINE = 10
_OUR_FAULT = "A fault in Skerry's Modbus."
_ALARMS = {
    "device": "{} cannot be read. Check that it has power, and its cable.",
    "device_slow": "{} answers slowly. Tell your engineer if this lasts.",
    "register": "Some values of {} cannot be read. Tell your engineer.",
    "not_written": "Orders do not reach {}, so the plant's controller returns to its own rule. Watch the plant.",
    "not_in_control": "No orders go to {}, because {}. The plant's controller follows its own rule.",
}


class Devices:
    """A source and an outlet."""

    def __init__(self, station: Station, site: Site) -> None:
        devices = devices_of(site)
        self._station, self._devices, self._links = station, devices, open_links(devices)
        self._terms = {name: station.signals.terms_from(f"modbus.{name}") for name in devices}
        self._stop = threading.Event()
        self._wakes = {name: threading.Event() for name, device in devices.items() if device.write}
        self._confirmed: dict[str, Advice | None] = dict.fromkeys(self._wakes)
        self._clocks: dict[str, float | None] = {}
        self._missed_beat: set[str] = set()
        jobs = [partial(self._keep_polling, name) for name, device in devices.items() if device.read]
        jobs += [partial(self._keep_writing, name) for name in self._wakes]
        self._threads = [threading.Thread(target=job, name="skerry-modbus", daemon=True) for job in jobs]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def send(self) -> None:
        for wake in self._wakes.values():
            wake.set()

    def close(self) -> None:
        self._stop.set()
        self.send()
        for thread in self._threads:
            if thread.is_alive():
                thread.join()
        for name, link in self._links.items():
            link.close()
            for code in _ALARMS:
                self._station.alarms.clear(code, name)

    def _alarm(self, code: str, name: str, cause: object, minutes: float = math.inf) -> None:
        detail = f"The device at {self._devices[name].place} {cause}."
        self._station.alarms.set(code, _ALARMS[code].format(name), minutes, subject=name, detail=detail)

    # Reading

    def _keep_polling(self, name: str) -> None:
        reader, pause = Reader(self._links[name], self._devices[name]), 0.0
        while not self._stop.wait(pause):
            pause = self._devices[name].every.total_seconds()  # in case of a fault
            with self._station.alarms.catching_faults(_OUR_FAULT):
                pause = self._poll_once(name, reader)

    def _poll_once(self, name: str, reader: Reader) -> float:
        """Returns the seconds until the next poll."""
        device, alarms, began = self._devices[name], self._station.alarms, time.monotonic()
        every, timeout = device.every.total_seconds(), device.timeout.total_seconds()
        try:
            try:
                poll = reader.poll()
            except DeviceError:  # Devices close idle connections, and one bad frame is no alarm.
                poll = reader.poll()
        except DeviceError as error:
            self._alarm("device", name, error)
            is_shared = list(self._links.values()).count(self._links[name]) > 1
            return max(every, is_shared * REST_ON_A_LINE * timeout)
        alarms.clear("device", name)
        if (took := time.monotonic() - began) > max(every, timeout):
            slow = f"took {took:.1f} s to read, but is to be read every {every:g} s"
            self._alarm("device_slow", name, slow, minutes=10)
        if poll.refusals:
            self._alarm("register", name, poll.refusals[0])
        else:
            alarms.clear("register", name)
        if poll.clock is None or poll.clock != self._clocks.get(name):
            self._clocks[name] = poll.clock
            self._hand_on(name, poll)
        return began + every - time.monotonic()

    def _hand_on(self, name: str, poll: Poll) -> None:
        station = self._station
        try:
            if poll.clock is None and station.by_readings:
                raise PipelineError("With --clock readings, a device needs a `clock`.")
            stamp = station.now() if poll.clock is None else round(poll.clock * SECOND)
            heard = [RawValue(term, poll.values.get(term.number, NO_VALUE), stamp) for term in self._terms[name]]
            with suppress(JournalError):  # The station raises the alarm, and uses the readings all the same.
                station.inbox.receive(station.inbox.readings_in(heard), f"modbus.{name}")
        except PipelineError as error:
            station.inbox.refuse(name, str(error))

    # Writing

    def _keep_writing(self, name: str) -> None:
        device, wake = self._devices[name], self._wakes[name]
        assert device.heartbeat is not None
        writer = Writer(self._links[name], device, partial(self._record, name), self._may_write)
        while not self._stop.is_set():
            wake.clear()
            with self._station.alarms.catching_faults(_OUR_FAULT):
                self._write_once(name, writer)
            wake.wait(device.heartbeat.every.total_seconds())

    def _may_write(self, advice: Advice) -> bool:
        return not self._stop.is_set() and self._station.orders.to_write() is advice

    def _record(self, name: str, rows: Sequence[tuple[str, float | None, str]]) -> bool:
        return self._station.journal.add_writes([Write(self._station.now(), name, *row) for row in rows])

    def _write_once(self, name: str, writer: Writer) -> None:
        station, before = self._station, self._confirmed[name]
        confirmed = None
        try:
            advice, obstacle = station.orders.to_write(), station.orders.why_not_writing()
            if advice and not writer.is_permitted():
                obstacle = "the plant's own switch does not permit it"
            elif advice and writer.deliver(advice):
                self._confirmed[name] = advice
                # Half of a plant must not follow Skerry while the other half follows its own rule.
                if all(each is advice for each in self._confirmed.values()):
                    self._beat(name, writer, advice)
                confirmed = advice
        except DeviceError as error:
            self._alarm("not_written", name, error)
            return
        finally:
            self._confirmed[name] = confirmed
        # What an operator has chosen is no alarm.
        if confirmed or station.orders.mode != "control" or station.orders.are_declined():
            station.alarms.clear("not_written", name)
            station.alarms.clear("not_in_control", name)
        elif obstacle and not station.orders.are_renewing():
            station.alarms.set("not_in_control", _ALARMS["not_in_control"].format(name, obstacle), subject=name)
        if confirmed is not before:
            for other in self._wakes.keys() - {name}:
                self._wakes[other].set()

    def _beat(self, name: str, writer: Writer, advice: Advice) -> None:
        """A controller may hold the orders and yet refuse its heartbeat. Until it takes one, the others get none."""
        if self._missed_beat and name not in self._missed_beat:
            return
        try:
            writer.beat(advice)
        except DeviceError:
            self._missed_beat.add(name)
            raise
        self._missed_beat.discard(name)
