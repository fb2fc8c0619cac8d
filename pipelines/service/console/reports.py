"""The console's monthly reports. Each is made in a process of its own at low priority, and kept in the data folder."""

import threading
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pipelines.errors import PipelineError
from pipelines.service.alarms import log
from pipelines.service.chores import Folders
from pipelines.service.readings import local_text
from pipelines.service.station import Station
from pipelines.service.workers import Chore, WorkerError
from pipelines.site import Site

MOST_MONTHS = 36


class ListedMonth(NamedTuple):
    """`name` is like 2026-03. `made` is when its report was written, by the computer's clock; None if it has none."""

    name: str
    label: str
    made: int | None
    is_in_journal: bool
    is_being_made: bool
    failure: str


class MonthlyReports:
    """One report is made at a time. `close` ends it."""

    def __init__(self, station: Station, folders: Folders, seed: int = 0) -> None:
        self._station, self._folders, self._seed = station, folders, seed
        self._lock = threading.Lock()
        self._making: tuple[str, Chore, threading.Thread] | None = None
        self._failures: dict[str, str] = {}

    def months(self) -> list[ListedMonth]:
        """Those that the journal touches, and those that have a report. The latest is first."""
        held, making = self._in_journal(), self._making
        return [
            ListedMonth(
                name,
                pd.Period(name).strftime("%B %Y"),
                round(1000 * file.stat().st_mtime) if (file := self.file_of(name)) else None,
                name in held,
                making is not None and making[0] == name,
                self._failures.get(name, ""),
            )
            for name in sorted({*held, *self._files()}, reverse=True)[:MOST_MONTHS]
        ]

    def file_of(self, month: str) -> Path | None:
        return self._files().get(month)

    def make(self, month: str) -> None:
        """Begin a month's report, and return at once."""
        if month not in self._in_journal():
            raise PipelineError("The journal holds nothing of that month.")
        with self._lock:
            if self._making:
                raise PipelineError("A report is being made already. Wait until that is ready.")
            self._failures.pop(month, None)
            self._station.journal.flush()
            site = self._station.calendar.site_of_file
            chore = Chore(lambda: None, _write_report, site, self._folders, month, self._seed)
            self._making = month, chore, threading.Thread(target=self._await, args=(month, chore), daemon=True)
            self._making[2].start()

    def close(self) -> None:
        if making := self._making:
            making[1].kill()
            making[2].join()

    def _await(self, month: str, chore: Chore) -> None:
        try:
            chore.result()
        except WorkerError as error:
            log.warning("The report of %s failed. %s", month, error.trace or error)
            self._failures[month] = str(error)
        finally:
            self._making = None

    def _in_journal(self) -> list[str]:
        if (extent := self._station.journal.extent()) is None:
            return []
        # A reading at midnight closes the month before.
        first, last = (local_text(time, self._station.site)[:7] for time in (extent[0], max(extent[0], extent[1] - 1)))
        return [str(each) for each in pd.period_range(first, last, freq="M")]

    def _files(self) -> dict[str, Path]:
        found = (self._folders.data / "monthly").glob("[12][0-9][0-9][0-9]-[01][0-9]/report.html")
        return {file.parent.name: file for file in found if "01" <= file.parent.name[-2:] <= "12"}


def _write_report(site: Site, folders: Folders, month: str, seed: int) -> None:
    """It imports the replay only here, in the report's own process."""
    from pipelines.reports.monthly import write_monthly
    from pipelines.service.journal.monthly import study_month

    write_monthly(folders.data / "monthly" / month, study_month(site, folders.data, month, folders.workspace(), seed))
