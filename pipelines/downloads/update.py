"""Bring a site's file of forecasts up to date: the latest forecast, and on request the runs since a date."""

import codecs
import os
import tomllib
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import pandas as pd

from pipelines.downloads.allowance import Allowance
from pipelines.downloads.archive import RUN_DELAY, STAMP, Archive
from pipelines.downloads.client import Client, RunUnavailable
from pipelines.downloads.replies import HOUR, VARIABLES
from pipelines.errors import PipelineError, SiteError
from pipelines.site import Site
from pipelines.site.document import read_small_text
from pipelines.site.forecasting import PLACE_COLUMNS, OpenMeteo

KEY_VARIABLE = "OPEN_METEO_KEY"
_RUNS_APART = 6 * HOUR
_FIRST_RUNS = {"ecmwf_ifs": pd.Timestamp("2024-03-14")}
# Two days of leads, and room for a missed run
_BEFORE, _AHEAD = 3 * HOUR, 66 * HOUR
_SAVE_EVERY = 100


@dataclass
class Update:
    """What a download did. `fresh` is false if the latest forecast was the one already stored."""

    path: Path
    fresh: bool = False
    runs_added: int = 0
    runs_stored: int = 0
    runs_unavailable: int = 0
    notes: list[str] = field(default_factory=list)


def update_weather(
    site: Site,
    since: date | None = None,
    *,
    settings: OpenMeteo | None = None,
    key: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Update:
    """Download what the file lacks. On a `PipelineError` the file is whole, and holds every run that had arrived.

    `settings` replace the site's own. The key is by default that in the environment variable `OPEN_METEO_KEY`.
    """
    if site.latitude is None or site.longitude is None:
        raise SiteError(f"{site.path}: weather needs the site's `latitude` and `longitude`. Add them at the top.")
    if since is not None and since > _now().date():
        raise PipelineError(f"--since {since} lies in the future. Give the first day of the history, or a later one.")
    settings = settings or site.forecast.open_meteo or OpenMeteo()
    key = key or os.environ.get(KEY_VARIABLE) or None
    places = {"": (site.latitude, site.longitude)} | settings.places
    archive = Archive(site.folder / settings.file, settings.model, places)
    allowance = None if key else Allowance(archive.path.with_name(f".{archive.path.name}.calls"))
    update = Update(archive.path, notes=list(_unused_by(site)))
    if archive.runs_redated:
        update.notes.append(
            f"{archive.runs_redated:,} stored runs were dated two hours later, when they were sure to be public."
        )
    with closing(Client(settings, key, allowance)) as client:
        try:
            offered = _add_latest(client, archive, places, update)
            archive.save()
            if site.forecast.open_meteo is None:
                update.notes.append(_name_in_site_file(site.folder / site.path.name, settings.file))
            if since is not None:
                runs = _runs_since(since, settings.model, update)
                _add_runs(client, archive, places, runs, offered, update, progress)
        except PipelineError as error:
            kept = f" {update.runs_added:,} past runs were added; the same command goes on from there."
            raise PipelineError(f"{error}{kept if update.runs_added else ''}") from None
        finally:
            if allowance:
                allowance.save()
            archive.save()
    return update


def _now() -> pd.Timestamp:
    return pd.Timestamp.now("UTC").tz_localize(None)


def _fetch(client: Client, places: dict[str, tuple[float, float]], run: pd.Timestamp | None) -> pd.DataFrame:
    tables, further = [], [column for columns in PLACE_COLUMNS.values() for column in columns]
    for name, place in places.items():
        table = client.forecast(place, run, nearest=bool(name))
        tables.append(table.filter(further).add_suffix(f"_at_{name}") if name else table)
    return pd.concat(tables, axis=1, sort=True)


def _useful(table: pd.DataFrame, issued: pd.Timestamp) -> pd.DataFrame:
    """The hours worth keeping, or none if none of them lies ahead."""
    table = table.loc[issued - _BEFORE : issued + _AHEAD].dropna(how="all").dropna(axis=1, how="all")
    return table if (table.index >= issued).any() else table[:0]


def _add_latest(client: Client, archive: Archive, places: dict[str, tuple[float, float]], update: Update) -> list[str]:
    """Returns the columns that the model has values for."""
    table = _fetch(client, places, None)
    issued = _now().ceil("s")  # a reply does not say when its model ran
    if (table := _useful(table, issued)).empty:
        raise PipelineError(
            f"The latest forecast has no values for the time after {issued:%Y-%m-%d %H:%M} UTC. Check this "
            "computer's clock, and that the model covers the site."
        )
    if lacking := [name for name, variable in VARIABLES.items() if variable.column not in table]:
        update.notes.append(f"The latest forecast has no values of {', '.join(lacking)}.")
    update.fresh = not archive.repeats_latest(table)
    if update.fresh:
        archive.add(issued, table)
    return list(table.columns)


def _runs_since(since: date, model: str, update: Update) -> pd.DatetimeIndex:
    first = pd.Timestamp(since)
    if first < _FIRST_RUNS.get(model, first):
        first = _FIRST_RUNS[model]
        update.notes.append(f"The archive of {model} begins on {first:%Y-%m-%d}, so earlier days stay without weather.")
    # The latest come first, so that a download that is cut short leaves a stretch without holes.
    return pd.date_range(first, _now() - RUN_DELAY, freq=_RUNS_APART)[::-1]


def _add_runs(
    client: Client,
    archive: Archive,
    places: dict[str, tuple[float, float]],
    runs: pd.DatetimeIndex,
    offered: list[str],
    update: Update,
    progress: Callable[[int, int], None],
) -> None:
    def is_stored(run: pd.Timestamp) -> bool:
        """With wind and sun at every place: a place may be new, and the service fills a run in by and by."""
        rows = archive.issues.get((run + RUN_DELAY).strftime(STAMP), [])
        return bool(rows) and {column for row in rows[:12] for column, cell in row.items() if cell} >= needed

    # Only what the model gives at all can be asked of its past runs.
    driving = [column for columns in PLACE_COLUMNS.values() for column in columns]
    needed = {column for column in offered if column.partition("_at_")[0] in driving}

    wanted = [run for run in runs if not is_stored(run)]
    update.runs_stored = len(runs) - len(wanted)
    incomplete = 0
    for done, run in enumerate(wanted, 1):
        try:
            table = _useful(_fetch(client, places, run), run + RUN_DELAY)
        except RunUnavailable:
            table = pd.DataFrame()
        if table.empty:
            update.runs_unavailable += 1
        else:
            archive.add(run + RUN_DELAY, table)
            update.runs_added += 1
            incomplete += not is_stored(run)
        if done % _SAVE_EVERY == 0:
            archive.save()
        progress(done, len(wanted))
    if incomplete:
        update.notes.append(f"{incomplete:,} past runs lack wind or sun. The same command will ask for them again.")


def _unused_by(site: Site) -> Iterator[str]:
    for name in site.series:
        if any(source.issued is None for source in site.weather_sources(name)):
            yield f"{name} keeps its own weather alone: that has no times of issue, so the two cannot be joined."


def _name_in_site_file(path: Path, file: str) -> str:
    """Add the table that makes the site use the file, and say what was done."""
    table = f'[forecast.open_meteo]\nfile = "{file}"\n'
    try:
        tomllib.loads(f"{read_small_text(path, 'site file')}\n{table}")
        raw = path.read_bytes()
        if b"\0" in raw or raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise PipelineError("it is not in UTF-8")
        with path.open("ab") as site_file:
            site_file.write(f"\n{table}".replace("\n", "\r\n" if b"\r\n" in raw else "\n").encode())
    except (OSError, PipelineError, tomllib.TOMLDecodeError):
        key = f'open_meteo = {{ file = "{file}" }}'
        return f"{path.name} could not be changed. To use the forecasts, add `{key}` to its [forecast]."
    return f"The table [forecast.open_meteo] was added to {path.name}, so the site now uses these forecasts."
