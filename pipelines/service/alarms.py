"""What is wrong at present. Each beginning, end and acknowledgement goes to the log and the journal."""

import logging
import math
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from pipelines.reports.operator.words import FOR_THE_ENGINEER
from pipelines.service.journal.journal import Journal
from pipelines.service.journal.reader import LATEST
from pipelines.service.records import Alarm, Severity

log = logging.getLogger("skerry")
SEVERITIES: tuple[Severity, ...] = ("critical", "warning", "info")

AlarmKey = tuple[str, str]
"""A code and a subject."""


class Trouble(NamedTuple):
    """Something that a check finds wrong.

    Its message says what, and what the operator should do. Its `detail` is for the engineer, and may name keys.
    """

    code: str
    message: str
    subject: str = ""
    severity: Severity = "warning"
    detail: object = ""


class Alarms:
    """One alarm stands for each code and subject. Its words may change, which makes no new alarm.

    An alarm that stood when the last service ended goes on, with its number and acknowledgement, if it is raised
    again before `end_inherited` is called. All methods may be called from any thread.
    """

    def __init__(self, journal: Journal, now: Callable[[], int]) -> None:
        self._journal, self._now, self._started = journal, now, now()
        self._lock = threading.RLock()
        self._standing: dict[AlarmKey, Alarm] = {}
        self._deadlines: dict[AlarmKey, float] = {}
        self._found: Collection[AlarmKey] = ()
        self._inherited = journal.alarms(since=LATEST)
        self._last_id = journal.last_id("alarm_period")

    def __contains__(self, code: str) -> bool:
        return any(alarm.code == code for alarm in self.standing())

    def set(
        self,
        code: str,
        message: str,
        minutes: float = math.inf,
        *,
        subject: str = "",
        severity: Severity = "warning",
        detail: object = "",
    ) -> None:
        """Raise an alarm, with the fields of a `Trouble`. With `minutes`, it clears itself unless it is set again."""
        key, message = (code, subject), f"{message}{FOR_THE_ENGINEER}{detail}" if detail else message
        with self._lock:
            if (before := self._standing.get(key)) is None:
                log.warning("Alarm %s: %s", code, message)
                before = next((each for each in self._inherited if (each.code, each.subject) == key), None)
                self._inherited = [each for each in self._inherited if each is not before]
            if before is None:
                self._last_id += 1
                alarm = Alarm(self._last_id, code, subject, severity, message, self._now(), first_message=message)
            else:
                alarm = before._replace(message=message, severity=severity)
                if SEVERITIES.index(severity) < SEVERITIES.index(before.severity):  # It has grown worse.
                    alarm = alarm._replace(acknowledged=None, acknowledged_by=None)
            if before is None or before.severity != severity:
                self._journal.put_alarm(alarm)
            self._standing[key], self._deadlines[key] = alarm, time.monotonic() + 60 * minutes

    def clear(self, code: str, subject: str = "") -> None:
        with self._lock:
            if alarm := self._standing.pop((code, subject), None):
                del self._deadlines[code, subject]
                log.info("Cleared: %s %s", code, subject)
                self._journal.put_alarm(alarm._replace(ended=max(self._now(), alarm.began)))

    def update(self, troubles: Iterable[Trouble]) -> None:
        """Raise these alarms, and clear those of the last update that are not among them."""
        found = {(each.code, each.subject): each for each in troubles}
        with self._lock:
            for key in self._found:
                if key not in found:
                    self.clear(*key)
            for each in found.values():
                self.set(**each._asdict())
            self._found = found

    @contextmanager
    def catching_faults(self, what: str) -> Iterator[None]:
        """A fault of ours must not end a thread, nor go unnoticed. It becomes an alarm that begins with `what`."""
        try:
            yield
        except Exception as error:
            if "internal" not in self:
                log.exception(what)
            self.set("internal", f"{what} Send its log to your engineer.", minutes=10, detail=repr(error))

    def standing(self) -> list[Alarm]:
        """The gravest first, and of those the oldest."""
        with self._lock:
            for key in [key for key, deadline in self._deadlines.items() if deadline < time.monotonic()]:
                self.clear(*key)
            return sorted(self._standing.values(), key=lambda alarm: (SEVERITIES.index(alarm.severity), alarm.id))

    def acknowledge(self, number: int, person: str) -> Alarm | None:
        """Mark an alarm as seen, also one that has ended. The first name stands. None if there is no such alarm."""
        self._journal.flush()
        with self._lock:
            held = [*self._standing.values(), *self._inherited]
            alarm = next((each for each in held if each.id == number), None) or self._journal.alarm(number)
            if alarm is None or alarm.acknowledged is not None:
                return alarm
            seen = alarm._replace(acknowledged=self._now(), acknowledged_by=person)
            self._standing = {key: seen if each is alarm else each for key, each in self._standing.items()}
            self._inherited = [seen if each is alarm else each for each in self._inherited]
            self._journal.put_alarm(seen)
            return seen

    def end_inherited(self) -> None:
        """Those that the last service left standing, and that nothing has raised again, ended with the restart."""
        with self._lock:
            for alarm in self._inherited:
                self._journal.put_alarm(alarm._replace(ended=max(self._started, alarm.began)))
            self._inherited = []
