"""One measured value, and the checks that it passes before anything is changed."""

from contextlib import suppress
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, NamedTuple

import pandas as pd
from pydantic import Field, ValidationError

from pipelines.errors import PipelineError, suggest
from pipelines.operation.state_file import StateFile, read_state, to_utc
from pipelines.site import Site
from pipelines.site.document import join_key, require_version
from pipelines.site.messages import explain
from pipelines.site.units import KIND_OF_TABLE

# The service counts time in milliseconds since 1970, UTC.
SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000
LARGEST_VALUE = 1e12
NO_LIMIT = -1.0

Kind = Literal[
    "reading", "energy", "on", "since", "running_hours", "max_power", "curtailed", "fuel", "state", "corrected"
]
Channel = tuple[Kind, str]


class Reading(NamedTuple):
    """One value at one time. It keeps this form from its source to the journal and the supervisor.

    The kind "reading" is a series' value or a unit's power. "curtailed" is 1 while wind or sun is held back. "fuel" is
    a counter of litres, whose name is empty if the generators share it. "state" marks a state that was whole.
    "corrected" is never sent: it is what the supervisor puts in place of a series' reading. The other kinds are keys of
    the state file.
    """

    kind: Kind
    name: str
    time: int
    value: float

    @property
    def channel(self) -> Channel:
        return self.kind, self.name


class ReadingsBody(StateFile):
    """A state file's content, with the value of any series and the power of any unit at that time."""

    readings: dict[str, Annotated[float, Field(strict=True, ge=-LARGEST_VALUE, le=LARGEST_VALUE)] | None] = Field(
        default_factory=dict
    )


def millis(time: pd.Timestamp | timedelta) -> int:
    return time // timedelta(milliseconds=1) if isinstance(time, timedelta) else time.as_unit("ns").value // 1_000_000


def timestamp(time: int) -> pd.Timestamp:
    return pd.Timestamp(time * 1_000_000)


def local_text(time: int, site: Site) -> str:
    """ISO 8601 on the site's clock."""
    return pd.Timestamp(time // SECOND, unit="s", tz="UTC").tz_convert(site.timezone).isoformat()


def clock_text(time: int, site: Site, now: int) -> str:
    """The time of day on the site's clock, with the date if it is far from `now`."""
    local = pd.Timestamp(local_text(time, site))
    return f"{local:%H:%M}" if abs(now - time) < 12 * HOUR else f"{local:%H:%M} on {local.day} {local:%B %Y}"


def label(channel: Channel) -> str:
    """Its place in a body of readings."""
    kind, name = channel
    return join_key(
        ["readings", name] if kind == "reading" else ["storage" if kind == "energy" else "generator", name, kind]
    )


def dispatch_millis(site: Site) -> int:
    return millis(site.dispatch_step or site.step)


def needed_channels(site: Site) -> list[Channel]:
    """What the service wants to hear regularly. A unit without a history is forecast from the weather alone."""
    series: list[Channel] = [("reading", name) for name, table in site.series.items() if table.history]
    return [*series, *state_channels(site)]


def state_channels(site: Site) -> list[Channel]:
    stores: list[Channel] = [("energy", name) for name in site.storage]
    return [*stores, *(("on", name) for name in site.generator)]


def logged_units(site: Site) -> list[str]:
    """Those whose power may be sent besides the series."""
    return [name for table in KIND_OF_TABLE for name in getattr(site, table)]


def stamp_near(given: Any, timezone: str, near: int, place: str) -> int:
    """A time as a state file may give it. One that the clock repeats in autumn is the one that is nearer to `near`."""
    try:
        return millis(to_utc(given, timezone, place))
    except PipelineError:
        with suppress(ValueError):
            local = pd.Timestamp(datetime.fromisoformat(str(given)))
            both = [local.tz_localize(timezone, ambiguous=summer, nonexistent="NaT") for summer in (False, True)]
            if near and both[0] is not pd.NaT:
                return min(sorted(map(millis, both), reverse=True), key=lambda stamp: abs(stamp - near))
        raise


def parse_readings(document: Any, site: Site, now: int = 0) -> list[Reading]:
    """The values of a body. Its state is whole, as in a state file, or absent. A null is a reading that is missing."""
    if not isinstance(document, dict):
        raise PipelineError('The body must be a JSON object with "time" and "readings".')
    try:
        body = ReadingsBody.model_validate(document)
    except ValidationError as error:
        raise PipelineError(explain(error, ReadingsBody)) from None
    require_version({"version": body.version}, ReadingsBody.model_fields["version"].default, "The body")
    time = stamp_near(body.time, site.timezone, now, "time")
    known = [*site.series, *logged_units(site)]
    for name in body.readings:
        if name not in known:
            place = label(("reading", name[:200]))
            raise PipelineError(f"{place}: the site has no such series or unit. {suggest(name[:200], known)}")
    found = [Reading("reading", name, time, value) for name, value in body.readings.items() if value is not None]
    if not body.readings or any(isinstance(table, dict) and table for key, table in body if key != "readings"):
        state = read_state(
            {key: document[key] for key in document if key != "readings"} | {"time": f"{timestamp(time).isoformat()}Z"},
            site,
        )
        # A store that has tripped need not give its charge, and none is made up for it.
        gauged = [name for name, store in body.storage.items() if (store.energy, store.state_of_charge) != (None, None)]
        found += [Reading("energy", name, time, state.energy[name]) for name in gauged]
        found += [Reading("on", name, time, float(on)) for name, on in state.on.items()]
        found += [Reading("since", name, time, millis(since)) for name, since in state.since.items()]
        found += [Reading("running_hours", name, time, hours) for name, hours in state.running_hours.items()]
        found += [Reading("max_power", name, time, limit) for name, limit in state.max_power.items()]
        found += [Reading("state", "", time, 1.0)]
    return found
