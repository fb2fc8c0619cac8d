"""`[[event]]`: the site file's events as `control.Event`s, whether they stand in it or in a file that it names."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from control.microgrid.events import Event, dotted_items
from pipelines.errors import PipelineError, SiteError
from pipelines.site.event_files import EventFile, read_event_file
from pipelines.site.messages import explain
from pipelines.site.tables import SiteFile
from pipelines.site.units import share_in


def read_events(site: SiteFile, folder: Path) -> Iterator[Event]:
    """Raises a `SiteError` that names the event, or the file and the line, that is wrong."""
    for number, table in enumerate(site.event, 1):
        if "file" not in table:
            yield as_event(site, table, f"[[event]] number {number}")
            continue
        try:
            entries = read_event_file(EventFile.model_validate(table), folder)
        except ValidationError as error:
            raise SiteError(f"The [[event]] with the file {table['file']!r}: {explain(error, EventFile)}") from None
        except PipelineError as error:
            raise SiteError(str(error)) from None
        for place, entry in entries:
            try:
                yield as_event(site, entry, "the event")
            except SiteError as error:
                raise SiteError(f"{place}: {error}") from None


def as_event(site: SiteFile, given: Event | Mapping[str, Any], unnamed: str = "an event") -> Event:
    """The event, with the site file's percentages and its `[reserve]` put in the terms of `control`."""
    table = given.model_dump(exclude_defaults=True) if isinstance(given, Event) else dict(given)
    label = f"the event {table['name']!r}" if table.get("name") else unnamed
    try:
        if isinstance(table.get("set"), Mapping):
            table["set"] = dict(item for each in dotted_items(table["set"]) for item in _translated(site, *each))
        return Event.model_validate(table)
    except ValidationError as error:
        cause = explain(error, Event).removeprefix(f"{label}: ")
    except ValueError as error:
        cause = f"{error}."
    raise SiteError(f"In {label}: {cause}")


def _translated(site: SiteFile, dotted: str, value: Any) -> Iterator[tuple[str, Any]]:
    table, _, rest = dotted.partition(".")
    name, _, key = rest.rpartition(".")
    if isinstance(value, str) and (share := share_in(value)) is not None:
        if table == "reserve" or key == "reserve_share":
            value = share
        elif table == "storage" and key.endswith("_energy"):
            store = site.storage.get(name.strip("\"'"))
            value = share * store.full_energy if store else 0.0  # A wrong name gets its own message.
    if dotted == "reserve.largest_unit":
        yield "reserve_largest_unit", value
    elif table == "reserve" and rest in ("load", "wind", "solar"):
        units = [name for name, unit in getattr(site, rest).items() if "reserve_share" not in unit.model_fields_set]
        if not units:
            raise ValueError(f"it sets {dotted}, but the site has no {rest} without a reserve_share of its own")
        yield from ((f"{rest}.{unit}.reserve_share", value) for unit in units)
    else:
        yield dotted, value
