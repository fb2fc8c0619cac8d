"""A site whose histories go on into a journal, so that `daily` can replay what the service saw."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pipelines.engine.atomic import write_atomically
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.service.history import read_past, step_means
from pipelines.service.journal.reader import JournalReader, read_journal
from pipelines.service.readings import DAY, SECOND, dispatch_millis, local_text, logged_units, millis, timestamp
from pipelines.site import Site
from pipelines.site.series import KeySeries

LOOK_AHEAD = 7 * DAY
"""Events are followed so far beyond a period, since the plans at its end look past it."""


class HeldEvent(NamedTuple):
    """One period in which an entered event, a trip or a failure held. That of a failure names the generator."""

    name: str
    set: Mapping[str, bool | float]
    start: int
    end: int
    announced: int
    failed: str | None = None


def with_journal(
    site: Site, data: Path, folder: Path, workspace: Workspace, period: tuple[int, int] | None = None
) -> Site:
    """Write each series and each unit's power to a CSV file in the folder, and return the site that reads those.

    That site also has the journal's events, trips and failures: those of the `period`, or else all.
    """
    with read_journal(data) as journal:
        since, until = period or journal.extent() or (0, 0)
        events = [
            {"name": each.name, "set": each.set}
            | {key: local_text(getattr(each, key), site) for key in ("announced", "start", "end")}
            for each in journalled_events(journal, site, since, until + LOOK_AHEAD)
            if each.end - each.start >= SECOND and _was_heeded(each, journal, site)
        ]
        received = {
            name: np.array(journal.minutes((kind, name))) for kind, name in journal.channels() if kind == "reading"
        }
    if not (ends := [rows[-1, 0] for name, rows in received.items() if name in site.series and len(rows)]):
        raise PipelineError(f"The journal in {data} holds no reading of {', '.join(site.series)}. Is it of this site?")
    past, step = read_past(site, workspace, data), site.finest_step
    files: dict[str, bytes] = {}
    changes: dict[str, Any] = {}

    def export(key: str, table: pd.DataFrame, unit: str | None, **keys: Any) -> None:
        name = f"{len(files) + 1}.csv"
        table = table.loc[table["value"].first_valid_index() : timestamp(int(max(ends))) - step]
        files[name] = table.to_csv(index_label="time", date_format="%Y-%m-%dT%H:%M:%SZ", lineterminator="\n").encode()
        changes[key] = {
            "file": str(folder.absolute() / name),
            "column": "value",
            **({"unit": unit} if unit else {}),
            **keys,
        }

    for name, history in past.finest.items():
        if history["value"].isnull().all():
            continue
        is_key = isinstance(site.series[name], KeySeries)
        keys = {"curtailed": "curtailed"} if "curtailed" in history else {}
        if (source := site.series[name].history) and source.trust:
            keys["trust"] = source.model_dump(mode="json")["trust"]
        export(
            site.key_of(name) + ".history" * (not is_key),
            _table(history),
            None if is_key else history.attrs["units"],
            **keys,
        )
    anchor = millis(next(iter(past.finest.values())).indexes["time"][0])
    for name in logged_units(site):
        if len(received.get(name, ())):
            start, means = step_means(received[name], site, step, anchor)
            table = pd.DataFrame({"value": means}, pd.date_range(timestamp(start), periods=len(means), freq=step))
            export(f"{site.key_of(name)}.history", table, site.power_unit)
    write_atomically(folder, files)
    return site.with_keys(changes).with_events(events)


def journalled_events(journal: JournalReader, site: Site, since: int, until: int) -> Iterator[HeldEvent]:
    for entry in journal.events(since, until):
        first, last = max(since, entry.entered), min(until, entry.removed or until)
        try:
            event = site.with_events([entry.event]).events[-1]
        except PipelineError:  # The service does not heed it either.
            continue
        spans = event.spans(site.timezone, *np.array([first, last], "M8[ms]").astype("M8[s]"))
        for start, end in spans.astype("M8[ms]").astype(int).clip(first, last).tolist():
            yield HeldEvent(event.name, event.set, start, end, entry.entered)
    for alarm in journal.alarms(since, until):
        is_trip = (alarm.code, alarm.severity) == ("impaired", "critical")
        if (is_trip or alarm.code == "generator_failed") and alarm.subject in site.grid.units:
            name, failed = ("Tripped", None) if is_trip else ("Failed", alarm.subject)
            out = {f"{site.key_of(alarm.subject)}.available": False}
            yield HeldEvent(name, out, max(since, alarm.began), min(until, alarm.ended or until), alarm.began, failed)


def _was_heeded(event: HeldEvent, journal: JournalReader, site: Site) -> bool:
    """False for the failure of a last generator, which went on being ordered. It may only have been left standing."""
    if event.failed is None:
        return True
    advice = journal.advice(event.start - dispatch_millis(site), event.end)
    return any(each.basis.get("limits", {}).get(event.failed) == 0 for each in advice)


def _table(history: xr.Dataset) -> pd.DataFrame:
    table = history["value"].where(~history["bridged"]).to_dataframe("value")
    return table.assign(curtailed=history["curtailed"].values.astype(int)) if "curtailed" in history else table
