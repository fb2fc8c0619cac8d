"""The tables of the journal, and the way from each version of them to the next.

A new journal is made as version 1 and then migrated, so that new and old journals cannot differ.
"""

import sqlite3

FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"Skry")

VERSION_1 = f"""
CREATE TABLE channel (id INTEGER PRIMARY KEY, kind TEXT NOT NULL, name TEXT NOT NULL, UNIQUE (kind, name));
CREATE TABLE reading (channel INTEGER, time INTEGER, value REAL NOT NULL, PRIMARY KEY (channel, time)) WITHOUT ROWID;
CREATE TABLE minute (
    channel INTEGER, time INTEGER, total REAL NOT NULL, count INTEGER NOT NULL, PRIMARY KEY (channel, time)
) WITHOUT ROWID;
CREATE TABLE advice (id INTEGER PRIMARY KEY, time INTEGER NOT NULL, plan TEXT NOT NULL, followed INTEGER);
CREATE INDEX advice_by_time ON advice (time);
CREATE TABLE alarm (time INTEGER NOT NULL, code TEXT NOT NULL, raised INTEGER NOT NULL, message TEXT NOT NULL);
CREATE INDEX alarm_by_time ON alarm (time);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
"""

# Version 1 has a row for each raising and clearing of an alarm. One that stood at a kill has no clearing, and is
# taken to end where its code is next raised. The power unit is that of the last order.
_NEW_IN_VERSION_2 = """
CREATE {temp} TABLE setting (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO setting SELECT 'power_unit', json_quote(json_extract(plan, '$.power_unit')) FROM main.advice
    WHERE json_valid(plan) AND json_extract(plan, '$.power_unit') NOT NULL ORDER BY id DESC LIMIT 1;
CREATE {temp} TABLE alarm_period (
    id INTEGER PRIMARY KEY, code TEXT NOT NULL, subject TEXT NOT NULL, severity TEXT NOT NULL, message TEXT NOT NULL,
    began INTEGER NOT NULL, ended INTEGER, acknowledged INTEGER, acknowledged_by TEXT, first_message TEXT NOT NULL
);
INSERT INTO alarm_period (code, subject, severity, first_message, message, began, ended)
    SELECT code, '', 'warning', message, coalesce(cleared_as, message), time, CASE WHEN raised THEN next ELSE time END
    FROM (
        SELECT rowid AS number, *, lag(raised, 1, 0) OVER alike AS follows_raising, lead(time) OVER alike AS next,
            CASE WHEN raised AND NOT lead(raised) OVER alike THEN lead(message) OVER alike END AS cleared_as
        FROM main.alarm WINDOW alike AS (PARTITION BY code ORDER BY rowid)
    ) WHERE raised OR NOT follows_raising ORDER BY number;
CREATE {temp} TABLE event (
    id INTEGER PRIMARY KEY, kind TEXT NOT NULL, unit TEXT, event TEXT NOT NULL,
    entered INTEGER NOT NULL, entered_by TEXT NOT NULL, removed INTEGER, removed_by TEXT
);
CREATE {temp} TABLE action (time INTEGER NOT NULL, person TEXT NOT NULL, kind TEXT NOT NULL, text TEXT NOT NULL);
CREATE {temp} TABLE write (
    time INTEGER NOT NULL, device TEXT NOT NULL, target TEXT NOT NULL, value REAL, outcome TEXT NOT NULL
);
CREATE {temp} TABLE misdated (channel INTEGER NOT NULL, time INTEGER NOT NULL, value REAL NOT NULL);
"""

# The view keeps the queries of other programs working.
_TO_VERSION_2 = f"""
{_NEW_IN_VERSION_2.format(temp="")}
CREATE INDEX write_by_time ON write (time);
ALTER TABLE advice ADD COLUMN basis TEXT;
ALTER TABLE advice ADD COLUMN outcome TEXT;
DROP TABLE alarm;
CREATE VIEW alarm AS
    SELECT began AS time, code, 1 AS raised, first_message AS message FROM alarm_period
    UNION ALL SELECT ended, code, 0, message FROM alarm_period WHERE ended NOT NULL ORDER BY time;
PRAGMA user_version = 2;
"""

# In the order in which they are rescued from a damaged file.
TABLES = ("setting", "event", "action", "alarm_period", "channel", "reading", "minute", "advice", "write", "misdated")


def bring_up_to_date(db: sqlite3.Connection, version: int) -> None:
    """Migrate from a version, or from 0 for an empty file. It is one transaction, so a kill leaves the old version."""
    steps = (VERSION_1, _TO_VERSION_2)[version:]
    try:
        db.executescript(f"BEGIN IMMEDIATE; {' '.join(steps)} COMMIT;")
    except sqlite3.Error:
        db.rollback()
        raise


def read_as_up_to_date(db: sqlite3.Connection) -> None:
    """Show a file of version 1 as version 2 through temporary tables, and leave the file as it is."""
    db.executescript(
        f"""PRAGMA temp_store = MEMORY; {_NEW_IN_VERSION_2.format(temp="TEMP")}
        CREATE TEMP VIEW advice AS SELECT *, NULL AS basis, NULL AS outcome FROM main.advice;"""
    )
