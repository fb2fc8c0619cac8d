"""What the journal holds, by channel and by period."""

import json
import sqlite3
import threading
from contextlib import closing
from pathlib import Path
from typing import Any

from pipelines.errors import PipelineError
from pipelines.service.journal import journal_file
from pipelines.service.readings import MINUTE, Channel, Reading
from pipelines.service.records import Action, Advice, Alarm, EnteredEvent, Write

FILE_NAME = "journal.sqlite"
EARLIEST, LATEST = -(2**62), 2**62

# SQLite's % keeps the sign, and a time may lie before 1970.
MINUTE_END = f"time + (({MINUTE} - time % {MINUTE}) % {MINUTE})"


class JournalReader:
    """The journal of any version, for reading. It may be used while a service writes.

    Times are milliseconds since 1970, UTC. A period runs from `since` to before `until`.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._lock = threading.RLock()
        self._db = self._open()

    def _open(self) -> sqlite3.Connection:
        if not self.path.is_file():
            folder = self.path.parent
            raise PipelineError(f"{folder} holds no journal. Give the folder that `skerry serve` has as --data.")
        try:
            return journal_file.open_to_read(self.path)
        except sqlite3.Error as error:
            raise PipelineError(f"The journal {self.path} cannot be opened: {error}. It was not changed.") from None

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def setting(self, key: str) -> Any:
        """What is kept over a restart under this key, such as "power_unit" or "mode"; None if nothing is."""
        rows = self._rows("SELECT value FROM setting WHERE key = ?", key)
        return json.loads(rows[0][0]) if rows else None

    def require_unit(self, power_unit: str) -> None:
        """Refuse to take the journal's numbers for another unit than their own."""
        if (own := self.setting("power_unit")) not in (None, power_unit):
            raise PipelineError(
                f"The journal {self.path} holds powers in {own}, but the site's power_unit is {power_unit}. Set it "
                f"back to {own}, or begin a new journal in another folder."
            )

    def channels(self) -> dict[Channel, int]:
        return {(kind, name): number for number, kind, name in self._rows("SELECT id, kind, name FROM channel")}

    def latest(self, until: int = LATEST) -> list[Reading]:
        """The last reading of each channel."""
        query = "SELECT time, value FROM reading WHERE channel = ? AND time < ? ORDER BY time DESC LIMIT 1"
        channels = self.channels().items()
        return [Reading(*key, *row) for key, number in channels for row in self._rows(query, number, until)]

    def extent(self) -> tuple[int, int] | None:
        """The times of the first and the last reading. None if there is none."""
        ends = [
            f"SELECT (SELECT {end}(time) FROM {table} WHERE channel = id) AS time FROM channel"
            for end in ("min", "max")
            for table in ("reading", "minute")
        ]
        rows = self._rows(f"SELECT min(time), max(time) FROM ({' UNION ALL '.join(ends)})")
        return rows[0] if rows and rows[0][0] is not None else None

    def changes(self, channel: Channel, count: int, until: int = LATEST) -> list[Reading]:
        """The readings with which the channel's last few runs of one value began, in order."""
        number, found = self.channels().get(channel), list[Reading]()
        last = "SELECT time, value FROM reading WHERE channel = ?1 AND time < ?2 {} ORDER BY time DESC LIMIT 1"
        rows = self._rows(last.format(""), number, until)
        while rows and len(found) < count:
            time, value = rows[0]
            rows = self._rows(last.format("AND value != ?3"), number, time, value)
            first = "SELECT min(time) FROM reading WHERE channel = ? AND time > ?"
            found.append(Reading(*channel, self._rows(first, number, rows[0][0] if rows else EARLIEST)[0][0], value))
        return found[::-1]

    def minutes(self, channel: Channel, after: int = EARLIEST, until: int = LATEST) -> list[tuple[int, float, int]]:
        """For each minute with readings, in order: its end, their sum and their number."""
        within = "channel = ?1 AND time > ?2 AND time <= ?3"
        return self._rows(
            f"""SELECT time, sum(total), sum(count) FROM (
                SELECT time, total, count FROM minute WHERE {within}
                UNION ALL
                SELECT {MINUTE_END}, sum(value), count(*) FROM reading WHERE {within} GROUP BY 1
            ) GROUP BY time ORDER BY time""",
            self.channels().get(channel),
            after,
            until,
        )

    def last_advice(self) -> Advice | None:
        return next(iter(self._advice("ORDER BY id DESC LIMIT 1")), None)

    def advice(self, since: int, until: int) -> list[Advice]:
        """The orders for the dispatch steps that began in the period. A step has several if they were replaced."""
        return self._advice("WHERE time >= ? AND time < ? ORDER BY time, id", since, until)

    def followed(self, after: int) -> list[tuple[int, int]]:
        return self._rows("SELECT time, followed FROM advice WHERE time > ? AND followed NOT NULL ORDER BY id", after)

    def alarms(self, since: int = EARLIEST, until: int = LATEST) -> list[Alarm]:
        """Those that stood at any time in the period."""
        query = "SELECT * FROM alarm_period WHERE began < ? AND (ended IS NULL OR ended >= ?) ORDER BY id"
        return [Alarm(*row) for row in self._rows(query, until, since)]

    def alarm(self, number: int) -> Alarm | None:
        return next((Alarm(*row) for row in self._rows("SELECT * FROM alarm_period WHERE id = ?", number)), None)

    def events(self, since: int = EARLIEST, until: int = LATEST) -> list[EnteredEvent]:
        """Those that were entered before the period's end, and not removed before its start."""
        query = "SELECT * FROM event WHERE entered < ? AND (removed IS NULL OR removed >= ?) ORDER BY id"
        return [EnteredEvent._make((*row[:3], json.loads(row[3]), *row[4:])) for row in self._rows(query, until, since)]

    def actions(self, since: int = EARLIEST, until: int = LATEST) -> list[Action]:
        query = "SELECT * FROM action WHERE time >= ? AND time < ? ORDER BY rowid"
        return [Action(*row) for row in self._rows(query, since, until)]

    def writes(self, since: int = EARLIEST, until: int = LATEST) -> list[Write]:
        query = "SELECT * FROM write WHERE time >= ? AND time < ? ORDER BY time, rowid"
        return [Write(*row) for row in self._rows(query, since, until)]

    def last_id(self, table: str) -> int:
        return next((number or 0 for (number,) in self._rows(f"SELECT max(id) FROM {table}")), 0)

    def _advice(self, which: str, *values: object) -> list[Advice]:
        return [
            Advice(
                json.loads(plan),
                json.loads(basis or "{}"),
                followed=None if followed is None else bool(followed),
                outcome=json.loads(outcome or "null"),
            )
            for plan, basis, followed, outcome in self._rows(
                f"SELECT plan, basis, followed, outcome FROM advice {which}", *values
            )
        ]

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._lock:
            try:
                return self._db.execute(query, values).fetchall()
            except sqlite3.Error as error:
                return self._unreadable(error)

    def _unreadable(self, error: sqlite3.Error) -> list[Any]:
        raise PipelineError(f"The journal {self.path} cannot be read: {error}. It was not changed.") from None


def read_journal(folder: Path) -> closing[JournalReader]:
    """Open the journal in a service's data folder for reading, as in `with read_journal(folder) as journal`."""
    return closing(JournalReader(folder))
