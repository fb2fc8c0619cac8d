"""Open the journal's file, whatever has happened to it: a full disk, a damaged page, a read-only folder."""

import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

from pipelines.errors import PipelineError
from pipelines.service.journal.journal_format import (
    APPLICATION_ID,
    FORMAT_VERSION,
    TABLES,
    bring_up_to_date,
    read_as_up_to_date,
)


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def open_to_write(path: Path) -> sqlite3.Connection:
    """The journal, made or migrated as needed, with every page checked."""

    def prepare(db: sqlite3.Connection) -> None:
        version = _version(db, path)
        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            error = sqlite3.DatabaseError(verdict.splitlines()[-1])
            error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
            raise error
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        db.execute(f"PRAGMA journal_size_limit = {2**23}").fetchall()
        if version < FORMAT_VERSION:
            bring_up_to_date(db, version)
        db.execute("PRAGMA busy_timeout = 1000").fetchall()

    return _connect(path, "mode=rwc", prepare)


def open_to_read(path: Path) -> sqlite3.Connection:
    """The journal as it is, of any version. Nothing needs to be written for that."""

    def prepare(db: sqlite3.Connection) -> None:
        if (version := _version(db, path)) == 0:
            raise sqlite3.OperationalError("it is empty")
        if version < FORMAT_VERSION:
            read_as_up_to_date(db)

    def prepare_alone(db: sqlite3.Connection) -> None:
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        prepare(db)

    try:
        return _connect(path, "mode=ro", prepare)
    except sqlite3.OperationalError:
        # SQLite cannot make the index of its write-ahead log beside the file, so no service is writing either.
        log = path.with_name(f"{path.name}-wal")
        if log.exists() and log.stat().st_size:
            return _connect(path, "mode=ro&vfs=unix-none", prepare_alone)  # The index is then kept in memory.
        return _connect(path, "mode=ro&immutable=1", prepare)


def open_empty() -> sqlite3.Connection:
    """What stands in for a journal that can be neither read nor made."""
    db = sqlite3.connect(":memory:", check_same_thread=False)
    bring_up_to_date(db, 0)
    return db


def set_aside(path: Path) -> Path:
    """Give a damaged journal and its write-ahead log another name, which is returned."""
    aside = path.with_name(f"journal-damaged-{datetime.now(UTC):%Y%m%d-%H%M%S-%f}.sqlite")
    for suffix in ("-wal", "-shm", ""):
        with suppress(FileNotFoundError):
            path.with_name(path.name + suffix).rename(aside.with_name(aside.name + suffix))
    return aside


def rescue(damaged: Path, db: sqlite3.Connection) -> None:
    """Copy what can still be read of each table, from its start and from its end as far as the damage."""
    with suppress(sqlite3.Error, PipelineError), closing(open_to_read(damaged)) as old:
        for table in TABLES:
            keys = {"reading": "channel {0}, time {0}", "minute": "channel {0}, time {0}", "advice": "id {0}"}
            marks = ", ".join("?" * len(db.execute(f"SELECT * FROM {table} LIMIT 0").description))
            for way in ("ASC", "DESC") if table in keys else ("ASC",):
                order = f"ORDER BY {keys[table].format(way)}" if table in keys else ""
                with db, suppress(sqlite3.DatabaseError):
                    rows = old.execute(f"SELECT * FROM {table} {order}")
                    db.executemany(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", rows)
                    break


def claim(folder: Path) -> sqlite3.Connection:
    """A lock that the system frees when the process ends, however it ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None, check_same_thread=False)
    except (sqlite3.Error, OSError) as error:
        raise PipelineError(f"Cannot write to {folder}: {error}. Give another --data.") from None
    try:
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        raise PipelineError(
            f"Another service seems to use {folder} ({error}). Stop it, or give another --data."
        ) from None
    return lock


def _connect(path: Path, options: str, prepare: Callable[[sqlite3.Connection], None]) -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.resolve().as_uri()}?{options}", uri=True, check_same_thread=False)
    try:
        prepare(db)
    except BaseException:
        db.close()
        raise
    return db


def _version(db: sqlite3.Connection, path: Path) -> int:
    """0 for an empty file."""
    if not db.execute("SELECT 1 FROM sqlite_master").fetchall():
        return 0
    application, version = (db.execute(f"PRAGMA {key}").fetchall()[0][0] for key in ("application_id", "user_version"))
    if application != APPLICATION_ID:
        raise PipelineError(f"{path} is not a journal of Skerry. Give another folder.")
    if version > FORMAT_VERSION:
        raise PipelineError(
            f"The journal {path} has format version {version}, but this Skerry reads up to version {FORMAT_VERSION}. "
            "Upgrade Skerry."
        )
    return version
