"""Every reading, order, alarm, action and write, in SQLite. What is written outlives a kill and a power cut."""

import json
import sqlite3
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pipelines.errors import PipelineError
from pipelines.service.journal import journal_file
from pipelines.service.journal.reader import MINUTE_END, JournalReader
from pipelines.service.readings import HOUR, Channel, Reading, millis
from pipelines.service.records import Action, Advice, Alarm, EnteredEvent, Write
from pipelines.site.service import ServiceSettings

FOLDED_AT_ONCE = 10_000
MAX_BACKLOG = 10_000


class JournalError(Exception):
    """The disk refused, and nothing of the call was written."""


class Journal(JournalReader):
    """The journal of a running service.

    Readings are stored at once or refused, since their sender can try again. All else joins a backlog, which `flush`
    writes as soon as the disk allows.

    Attributes
    ----------
    trouble
        Why the last write failed, and None if it did not.
    mishaps
        For the operator: each time that the file was found damaged or deleted, and was replaced.
    count
        The number of readings.
    """

    def __init__(self, folder: Path) -> None:
        self.trouble: str | None = None
        self.mishaps: deque[str] = deque()
        self._backlog: deque[tuple[str, Sequence[object]]] = deque(maxlen=MAX_BACKLOG)
        self._file: int | None = None
        """The inode that is open for writing. It is None while another connection stands in."""
        self._damage: str | None = None
        self._channels: dict[Channel, int] = {}
        self._claim = journal_file.claim(folder)
        try:
            super().__init__(folder)
        except BaseException:
            self._claim.close()
            raise
        self._take_stock()

    def close(self) -> None:
        with self._lock:
            self.flush()
            if self._file is not None:
                with suppress(sqlite3.Error):  # Without a write-ahead log, any user can read the file, and copy it.
                    self._db.execute("PRAGMA journal_mode = DELETE").fetchall()
            super().close()
        self._claim.close()

    def add(self, readings: Sequence[Reading]) -> list[Reading]:
        """Store all or none, and return those that are new. Of two values at one time, the first stands."""
        new = []
        with self._lock:
            with self._writing() as db:
                channels = dict(self._channels)
                for reading in readings:
                    if reading.channel not in channels:
                        added = db.execute("INSERT INTO channel (kind, name) VALUES (?, ?)", reading.channel)
                        channels[reading.channel] = added.lastrowid or 0
                    row = channels[reading.channel], reading.time, reading.value
                    if db.execute("INSERT OR IGNORE INTO reading VALUES (?, ?, ?)", row).rowcount:
                        new.append(reading)
            self._channels = channels
            self.count += len(new)
        return new

    def add_advice(self, advice: Advice) -> None:
        plan = {key: value for key, value in advice.plan.items() if key != "provenance"}
        row = advice.start, _text(plan), _text(advice.basis)
        self._backlog.append(("INSERT INTO advice (time, plan, basis) VALUES (?, ?, ?)", row))

    def add_outcome(self, followed: bool | None, outcome: dict[str, Any]) -> None:
        """Say what became of the last orders."""
        change = "UPDATE advice SET followed = ?, outcome = ? WHERE id = (SELECT max(id) FROM advice)"
        self._backlog.append((change, (followed, _text(outcome))))

    def add_writes(self, writes: Sequence[Write]) -> bool:
        """Record values that were sent to a device. Returns whether these and all earlier records are on disk."""
        for write in writes:
            self._put("write", write)
        return self.flush()

    def add_action(self, action: Action) -> None:
        self._put("action", action)

    def put_corrections(self, name: str, ends: Sequence[int], value: float) -> None:
        """Keep the value that is planned from in place of a series' readings, for the minutes with these ends."""
        self._backlog.append(("INSERT OR IGNORE INTO channel (kind, name) VALUES ('corrected', ?)", (name,)))
        put = "INSERT OR REPLACE INTO minute SELECT id, ?, ?, 1 FROM channel WHERE kind = 'corrected' AND name = ?"
        self._backlog.extend((put, (end, value, name)) for end in ends)

    def put_alarm(self, alarm: Alarm) -> None:
        self._put("alarm_period", alarm)

    def put_event(self, entry: EnteredEvent) -> None:
        self._put("event", (*entry[:3], _text(entry.event), *entry[4:]))

    def put_setting(self, key: str, value: object) -> None:
        self._put("setting", (key, _text(value)))

    def flush(self) -> bool:
        """Write the backlog. Returns whether all of it is on disk."""
        with self._lock:
            if not (changes := self._backlog.copy()) and self._file is not None and not self._damage:
                return True
            try:
                with self._writing() as db:
                    for statement, values in changes:
                        db.execute(statement, values)
            except JournalError:
                return False
            for _ in changes:
                self._backlog.popleft()
        return True

    def set_aside(self, since: int, until: int) -> None:
        """Move the readings of a period to the table `misdated`, where true ones do not collide with them."""
        within = "FROM reading WHERE channel IN (SELECT id FROM channel) AND time >= ? AND time < ?"
        with suppress(JournalError), self._writing() as db:
            db.execute(f"INSERT INTO misdated SELECT * {within}", (since, until))
            self.count -= db.execute(f"DELETE {within}", (since, until)).rowcount
            corrected = "channel IN (SELECT id FROM channel WHERE kind = 'corrected')"  # Those go with their readings.
            db.execute(f"DELETE FROM minute WHERE {corrected} AND time >= ? AND time < ?", (since, until))

    def tidy(self, now: int, settings: ServiceSettings) -> bool:
        """Do a short part of what keeps the journal to its size. Returns whether there may be more to do."""
        oldest = "SELECT (SELECT min(time) FROM reading WHERE channel = id) AS first, id FROM channel"
        rows = self._rows(f"{oldest} WHERE first NOT NULL ORDER BY first LIMIT 1")
        end = now - (HOUR if self.count > settings.max_readings else millis(settings.keep_readings))
        end -= end % HOUR
        if not rows or rows[0][0] >= end:
            return False
        channel, forgotten = rows[0][1], now - millis(settings.keep)
        chunk = "SELECT time FROM reading WHERE channel = ? ORDER BY time LIMIT 1 OFFSET ?"
        end = min([end, *(time for (time,) in self._rows(chunk, channel, FOLDED_AT_ONCE))])
        with suppress(JournalError), self._lock:
            with self._writing() as db:
                db.execute(
                    f"""INSERT INTO minute SELECT channel, {MINUTE_END}, sum(value), count(*) FROM reading
                    WHERE channel = ? AND time < ? GROUP BY 2
                    ON CONFLICT (channel, time) DO UPDATE
                    SET total = total + excluded.total, count = count + excluded.count""",
                    (channel, end),
                )
                folded = db.execute("DELETE FROM reading WHERE channel = ? AND time < ?", (channel, end)).rowcount
                db.execute("DELETE FROM minute WHERE channel IN (SELECT id FROM channel) AND time < ?", [forgotten])
                for table in ("advice", "action", "write", "misdated"):
                    db.execute(f"DELETE FROM {table} WHERE time < ?", [forgotten])
                db.execute("DELETE FROM alarm_period WHERE ended < ?", [forgotten])
            self.count -= folded
            return True
        return False

    def _put(self, table: str, row: Sequence[object]) -> None:
        # Users' text may hold halves of characters, which SQLite refuses.
        row = [each.encode("utf-8", "replace").decode() if isinstance(each, str) else each for each in row]
        self._backlog.append((f"INSERT OR REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row))

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                self._mend()
                before = self._db.total_changes
                with self._db:
                    yield self._db
            except (sqlite3.Error, OSError, PipelineError) as error:
                self.trouble = str(error)
                if isinstance(error, sqlite3.Error) and journal_file.is_damage(error):
                    self._damage = self.trouble
                raise JournalError(self.trouble) from error
            if self._db.total_changes > before:
                self.trouble = None

    def _unreadable(self, error: sqlite3.Error) -> list[Any]:
        if not journal_file.is_damage(error):
            raise error
        self._damage = str(error)
        return []

    def _open(self) -> sqlite3.Connection:
        """The file for writing or, on a full disk, as much of it as can be read."""
        try:
            return self._open_to_write()
        except (sqlite3.Error, OSError) as error:
            self.trouble = str(error)
        try:
            return journal_file.open_to_read(self.path)
        except sqlite3.Error:
            return journal_file.open_empty()

    def _open_to_write(self) -> sqlite3.Connection:
        try:
            db = None if self._damage else journal_file.open_to_write(self.path)
        except sqlite3.Error as error:
            if not journal_file.is_damage(error):
                raise
            db, self._damage = None, str(error)
        if db is None:
            aside, cause, self._damage = journal_file.set_aside(self.path), self._damage, None
            self.mishaps.append(
                f"The journal was damaged ({cause}). It is kept as {aside.name}, and a new one goes on from what could "
                "be read. Check the disk, and that the lock-outs and events are still entered."
            )
            journal_file.rescue(aside, db := journal_file.open_to_write(self.path))
        self._file, self.trouble = self.path.stat().st_ino, None
        return db

    def _mend(self) -> None:
        """Make sure that what is written next goes to a sound file with the journal's name."""
        if self.path.exists() and self.path.stat().st_ino == self._file and not self._damage:
            return
        if self._file is not None and not self._damage:
            # The deleted file can still be read through the connection, so nothing is lost.
            self._claim.close()
            self._claim = journal_file.claim(self.path.parent)
            copy = self.path.with_suffix(".copy")
            copy.unlink(missing_ok=True)
            self._db.execute("VACUUM INTO ?", [str(copy)])
            journal_file.set_aside(self.path)  # whatever has taken its place, or is left of its write-ahead log
            copy.rename(self.path)
            self.mishaps.append(
                "The journal's file was deleted or replaced while in use. It has been written again in full. Find out "
                "what removed it."
            )
        self._db.close()
        self._file = None
        self._db = self._open()
        self._take_stock()
        if self._file is None:
            raise OSError(self.trouble)

    def _take_stock(self) -> None:
        self._channels = self.channels()
        self.count: int = next((count for (count,) in self._rows("SELECT count(*) FROM reading")), 0)


def _text(content: object) -> str:
    return json.dumps(content, separators=(",", ":"))
