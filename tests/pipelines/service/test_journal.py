import itertools
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from pipelines import PipelineError
from pipelines.service.journal import journal_format
from pipelines.service.journal.journal import Journal, JournalError
from pipelines.service.journal.journal_format import VERSION_1
from pipelines.service.journal.reader import read_journal
from pipelines.service.readings import DAY, HOUR, MINUTE, SECOND, Reading
from pipelines.service.records import Advice, Write
from pipelines.site.service import ServiceSettings

TOWN = ("reading", "town")


@pytest.fixture
def journal(tmp_path):
    with closing(Journal(tmp_path)) as journal:
        yield journal


def tidy(journal, now, **settings):
    while journal.tidy(now, ServiceSettings(**settings)):
        pass


def test_the_first_value_for_a_time_stands_and_a_reader_sees_it_at_once(journal, tmp_path):
    first, again, name = Reading(*TOWN, MINUTE, 1.0), Reading(*TOWN, MINUTE, 2.0), "'); DROP TABLE reading; --"
    assert journal.add([first, again, other := Reading("on", name, 0, 1.0)]) == [first, other]
    with read_journal(tmp_path) as reader:
        assert reader.latest() == [first, other]


def test_old_readings_become_the_same_means_and_then_go(journal):
    values = np.random.default_rng(0).integers(0, 100, 4 * 4320)
    journal.add([Reading(*TOWN, 20 * SECOND * (1 + index), float(value)) for index, value in enumerate(values)])
    journal.add_advice(Advice({"time": "1970-01-01T00:00Z"}))
    journal.flush()
    before = journal.minutes(TOWN)
    assert [total for _, total, _ in before] == values.reshape(-1, 3).sum(axis=1).tolist()
    tidy(journal, 4 * DAY, keep_readings="1 day", keep="10 days")
    assert (journal.minutes(TOWN), journal.count) == (before, 4320 + 1)
    tidy(journal, 4 * DAY + HOUR, keep_readings="1 day", keep="2 days")
    assert journal.minutes(TOWN) == [row for row in before if row[0] >= 2 * DAY + HOUR]
    assert journal.last_advice() is None


def test_too_many_readings_become_means_sooner(journal):
    journal.add([Reading(*TOWN, 10 * SECOND * index, 1.0) for index in range(8640)])
    tidy(journal, DAY, max_readings=1000)
    assert journal.count <= 1000
    assert sum(count for _, _, count in journal.minutes(TOWN)) == 8640


def test_a_full_disk_takes_none_of_a_batch_and_writing_goes_on_when_there_is_room(journal):
    batch = [Reading("reading", f"series {index % 2}", index, 1.0) for index in range(2000)]
    journal._db.execute("PRAGMA max_page_count = 1")
    with pytest.raises(JournalError, match="full"):
        journal.add(batch)
    assert (journal.latest(), journal.count, bool(journal.trouble)) == ([], 0, True)
    journal._db.execute("PRAGMA max_page_count = 100000")
    assert (journal.add(batch), journal.trouble, len(journal.latest())) == (batch, None, 2)


def test_a_second_service_is_refused(journal, tmp_path):
    with pytest.raises(PipelineError, match="Another service"):
        Journal(tmp_path)


@pytest.mark.parametrize(
    ("change", "words"),
    [("PRAGMA user_version = 3", "format version 3"), ("PRAGMA application_id = 0", "not a journal")],
)
def test_a_later_format_or_another_database_is_refused_and_left_alone(tmp_path, change, words):
    Journal(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db:
        db.execute(change)
    before = (tmp_path / "journal.sqlite").read_bytes()
    with pytest.raises(PipelineError, match=words):
        Journal(tmp_path)
    assert (tmp_path / "journal.sqlite").read_bytes() == before


def filled(folder, count=20_000):
    with closing(Journal(folder)) as journal:
        journal.add([Reading(*TOWN, index * SECOND, float(index)) for index in range(count)])
        journal.put_setting("mode", "advise")
    return folder / "journal.sqlite"


@pytest.mark.parametrize("page", [0, 60])
def test_a_damaged_journal_is_kept_aside_and_a_new_one_goes_on_from_what_can_be_read(tmp_path, page):
    with (file := filled(tmp_path)).open("r+b") as bytes_:
        bytes_.seek(page * 4096)
        bytes_.write(b"\xff" * 4096)
    damaged = file.read_bytes()
    with closing(Journal(tmp_path)) as journal:
        (aside,) = tmp_path.glob("journal-damaged-*.sqlite")
        assert (aside.read_bytes(), aside.name in journal.mishaps[0]) == (damaged, True)
        if page:
            assert (19_000 < journal.count < 20_000, journal.setting("mode")) == (True, "advise")
        assert journal.add([Reading(*TOWN, DAY, 1.0)])


@pytest.mark.skipif(sys.platform == "win32", reason="a file in use cannot be deleted there")
@pytest.mark.parametrize("remove", [shutil.rmtree, lambda folder: (folder / "journal.sqlite").unlink()])
def test_a_journal_that_is_deleted_while_in_use_is_written_again_whole(tmp_path, remove):
    with closing(Journal(folder := tmp_path / "data")) as journal:
        journal.add([Reading(*TOWN, MINUTE, 1.0)])
        remove(folder)
        journal.add([Reading(*TOWN, 2 * MINUTE, 2.0)])
        with read_journal(folder) as reader:
            assert reader.minutes(TOWN) == [(MINUTE, 1.0, 1), (2 * MINUTE, 2.0, 1)]
        assert "deleted" in journal.mishaps[0]
        with pytest.raises(PipelineError, match="Another service"):
            Journal(folder)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("before", ["nothing", "a stop", "a kill"])
def test_it_opens_on_a_full_disk_and_writes_its_backlog_when_there_is_room(tmp_path, before):
    import resource

    if before == "a stop":
        filled(tmp_path, 1)
    elif before == "a kill":
        with closing(Journal(tmp_path / "running")) as journal:
            journal.add([Reading(*TOWN, 0, 0.0)])
            for name in ("journal.sqlite", "journal.sqlite-wal"):
                shutil.copy(tmp_path / "running" / name, tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))  # Python ignores the signal, so writes fail.
    try:
        journal = Journal(tmp_path)
        seen = (
            bool(journal.trouble),
            len(journal.latest()),
            journal.add_writes([Write(5, "plc", "200", 1.0, "confirmed")]),
        )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with closing(journal):
        assert seen == (True, before != "nothing", False)
        assert journal.add([Reading(*TOWN, MINUTE, 1.0)]) and journal.flush()
        assert (journal.trouble, journal.count, len(journal.writes())) == (None, 1 + (before != "nothing"), 1)


def test_a_stopped_services_journal_is_one_file_that_needs_no_writing_to_be_read(tmp_path):
    file = filled(tmp_path, 1)
    assert file.read_bytes()[18:20] == b"\x01\x01"  # SQLite's mark of a file without a write-ahead log
    assert sorted(each.name for each in tmp_path.iterdir()) == ["journal.sqlite", "lock"]


def test_the_manuals_way_to_copy_a_journal_in_use_takes_its_latest_part_too(journal, tmp_path):
    journal.add([Reading(*TOWN, MINUTE, 1.0)])
    (tmp_path / "copy").mkdir()
    with closing(sqlite3.connect(f"{journal.path.as_uri()}?mode=ro", uri=True)) as other:
        other.execute("VACUUM INTO ?", [str(tmp_path / "copy" / "journal.sqlite")])
    with read_journal(tmp_path / "copy") as copy:
        assert copy.latest() == journal.latest()


ALARMS_OF_VERSION_1 = [
    (1, "files", 0, "its raising was tidied away"),
    (2, "broker", 1, "not connected"),
    (3, "expired", 1, "stood at a kill"),
    (4, "broker", 0, "lost"),
    (5, "expired", 1, "stands"),
]


def version_1(folder):
    with closing(sqlite3.connect(folder / "journal.sqlite")) as db:
        db.executescript(f"{VERSION_1} PRAGMA journal_mode = WAL; INSERT INTO channel VALUES (1, 'reading', 'town');")
        db.execute("INSERT INTO reading VALUES (1, 60000, 7.5)")
        db.execute("INSERT INTO advice VALUES (1, 0, ?, 1)", ['{"power_unit": "MW"}'])
        db.executemany("INSERT INTO alarm VALUES (?, ?, ?, ?)", ALARMS_OF_VERSION_1)
        db.commit()


def assert_whole(journal):
    assert (journal.latest(), journal.setting("power_unit")) == ([Reading(*TOWN, MINUTE, 7.5)], "MW")
    assert journal.last_advice() == Advice({"power_unit": "MW"}, followed=True)
    periods = [(alarm.code, alarm.began, alarm.ended) for alarm in journal.alarms()]
    assert periods == [("files", 1, 1), ("broker", 2, 4), ("expired", 3, 5), ("expired", 5, None)]
    assert set(ALARMS_OF_VERSION_1) <= set(journal._rows("SELECT * FROM alarm"))
    with pytest.raises(PipelineError, match="holds powers in MW"):
        journal.require_unit("kW")


def test_version_1_is_read_without_being_changed(tmp_path):
    version_1(tmp_path)
    before = (tmp_path / "journal.sqlite").read_bytes()
    with read_journal(tmp_path) as reader:
        assert_whole(reader)
    assert (tmp_path / "journal.sqlite").read_bytes() == before


KILLED_MIGRATION = """
import os, runpy, signal, sqlite3, sys
db, left = sqlite3.connect(sys.argv[2]), iter(range(int(sys.argv[3]), -1, -1))
db.execute("PRAGMA cache_size = 1")  # so that pages reach the disk before the commit
db.set_trace_callback(lambda _: next(left) or os.kill(os.getpid(), signal.SIGKILL))
runpy.run_path(sys.argv[1])["bring_up_to_date"](db, 1)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_the_migration_from_version_1_loses_nothing_at_whichever_statement_it_is_killed(tmp_path):
    for statements in itertools.count():
        (folder := tmp_path / str(statements)).mkdir()
        version_1(folder)
        arguments = journal_format.__file__, folder / "journal.sqlite", str(statements)
        status = subprocess.run([sys.executable, "-IS", "-c", KILLED_MIGRATION, *arguments]).returncode
        with closing(Journal(folder)) as journal:
            assert_whole(journal)
        if status != -9:
            break
    assert (status, statements > 10) == (0, True)
