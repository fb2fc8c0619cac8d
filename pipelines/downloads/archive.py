"""The file of downloaded forecasts: a CSV table by time of issue, under one line that says what it holds."""

import csv
import io
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from pipelines.engine.atomic import write_atomically
from pipelines.errors import PipelineError

FORMAT_VERSION = 2
# A run is public six to eight hours after its nominal time. The later time keeps replays from knowing it too soon.
RUN_DELAY = pd.Timedelta(hours=8)
STAMP = "%Y-%m-%dT%H:%M:%SZ"
_CREDIT = "hourly means of weather data by Open-Meteo.com under CC BY 4.0"
_TITLE = re.compile(r"# Skerry weather file, format (\d+); (.*?); (.*?); ")

Row = dict[str, str]


class Archive:
    """`issues` holds the rows of each time of issue as text, so that what was stored is written back as it was."""

    def __init__(self, path: Path, model: str, places: Mapping[str, tuple[float, float]]) -> None:
        self.path, self._model = path, f"model {model}"
        self._places = {name: f"{name or 'site'} {north:g} {east:g}" for name, (north, east) in places.items()}
        self._earlier_places: list[str] = []
        self.runs_redated = 0
        """How many past runs of a file of format 1 have been given the time of issue that format 2 gives them."""
        self.issues = self._read()
        self._unsaved: dict[str, list[Row]] = {}

    def add(self, issued: pd.Timestamp, table: pd.DataFrame) -> None:
        stamp = issued.strftime(STAMP)
        self.issues[stamp] = self._unsaved[stamp] = [{"issued": stamp} | row for row in _as_text(table)]

    def repeats_latest(self, table: pd.DataFrame) -> bool:
        """Whether a forecast is the last one stored, downloaded again."""
        stored = {row["time"]: row for row in self.issues.get(max(self.issues, default=""), [])}
        shared = [row for row in _as_text(table) if row["time"] in stored]
        return 2 * len(shared) > len(table) and all(row.items() <= stored[row["time"]].items() for row in shared)

    def save(self) -> None:
        if not self._unsaved and not self.runs_redated:
            return
        self.issues = self._read() | self._unsaved  # another command may have added some meanwhile
        rows = [row for stamp in sorted(self.issues) for row in self.issues[stamp]]
        text = io.StringIO()
        places = " / ".join(dict.fromkeys([*self._places.values(), *self._earlier_places]))
        text.write(f"# Skerry weather file, format {FORMAT_VERSION}; {self._model}; {places}; {_CREDIT}\n")
        columns = list(dict.fromkeys(column for own in self.issues.values() for column in own[0]))
        writer = csv.DictWriter(text, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        write_atomically(self.path.parent, {self.path.name: text.getvalue().encode()})
        self._unsaved, self.runs_redated = {}, 0

    def _read(self) -> dict[str, list[Row]]:
        try:
            title, *lines = self.path.read_text(encoding="utf-8-sig", errors="replace").splitlines() or [""]
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise PipelineError(f"Cannot read {self.path}: {error.strerror}.") from None
        version = self._check(title)
        issues: dict[str, list[Row]] = {}
        for number, row in enumerate(csv.DictReader(lines), 3):
            if None in row or None in row.values() or "time" not in row or not row.get("issued", "").endswith("Z"):
                raise PipelineError(f"{self.path}, line {number}, is damaged. Mend it or remove it.")
            issues.setdefault(row["issued"], []).append(row)
        return self._redated(issues) if version == 1 else issues

    def _redated(self, issues: dict[str, list[Row]]) -> dict[str, list[Row]]:
        """Format 1 dates a past run six hours after its time. Only such runs fall on 00, 06, 12 or 18 h exactly."""
        runs = [stamp for stamp in issues if re.fullmatch(r"20\d\d-\d\d-\d\dT(00|06|12|18):00:00Z", stamp)]
        for stamp in runs:
            later = (pd.Timestamp(stamp) - pd.Timedelta(hours=6) + RUN_DELAY).strftime(STAMP)
            if later not in issues:
                issues[later] = [row | {"issued": later} for row in issues.pop(stamp)]
        self.runs_redated = len(runs)
        return issues

    def _check(self, title: str) -> int:
        """Refuse a file that is not this site's, and return its format."""
        advice = "Move it away, or set another `file` in [forecast.open_meteo]."
        if not (found := _TITLE.match(title)):
            raise PipelineError(f"{self.path} was not written by `skerry weather`, so it is left alone. {advice}")
        if int(found[1]) > FORMAT_VERSION:
            raise PipelineError(f"{self.path} has format {found[1]}, which is from a later Skerry. Upgrade Skerry.")
        self._earlier_places = found[3].split(" / ")
        earlier = {place.partition(" ")[0]: place for place in self._earlier_places}
        pairs = [
            (found[2], self._model),
            *((earlier.get(own.partition(" ")[0], own), own) for own in self._places.values()),
        ]
        for stored, wanted in pairs:
            if stored != wanted:
                raise PipelineError(
                    f"{self.path} holds forecasts for {stored}, but the site asks for {wanted}. {advice}"
                )
        return int(found[1])


def _as_text(table: pd.DataFrame) -> list[Row]:
    cells = {name: ["" if value != value else f"{value + 0:g}" for value in table[name].round(2)] for name in table}
    columns = {"time": list(table.index.strftime(STAMP))} | cells
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
