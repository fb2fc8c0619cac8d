"""What the journal holds besides readings. Times are milliseconds since 1970, UTC."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import pandas as pd

from control import Orders
from pipelines.service.readings import local_text, millis
from pipelines.site import Site

Severity = Literal["info", "warning", "critical"]
Mode = Literal["advise", "control"]
EventKind = Literal["event", "lock-out", "derating", "declined"]


@dataclass(frozen=True)
class Advice:
    """The orders of one dispatch step.

    Parameters
    ----------
    plan
        The content of `plan.json`.
    basis
        What the orders were made from: the `limits` of derated and tripped units, the numbers of the entered `events`,
        and the `on` and `energy` that the supervisor believed; when they were `given`, and whether the
        readings were `fresh`.
    may_be_written
        Whether they passed the audit, and this process made them from fresh readings.
    followed
        Whether the generators ran as ordered. It is None until the next orders, and where no reading came.
    outcome
        What the plant did: `on` and `energy` at the step's end, and the mean `power` of all that is metered.
    issued
        The orders as the advisor gave them. Use `orders`, which also serves for advice from the journal.
    """

    plan: dict[str, Any]
    basis: dict[str, Any] = field(default_factory=dict)
    may_be_written: bool = False
    followed: bool | None = None
    outcome: dict[str, Any] | None = None
    issued: Orders | None = None

    @cached_property
    def orders(self) -> Orders:
        return self.issued or Orders.from_dict(self.plan["orders"])

    @cached_property
    def start(self) -> int:
        return millis(pd.Timestamp(self.plan["time"]))

    @cached_property
    def until(self) -> int:
        return millis(pd.Timestamp(self.plan["until"]))


class Alarm(NamedTuple):
    """Something that was wrong for a period. `subject` is the unit or device, and empty for the whole service.

    Its `message` may change while it stands, and `first_message` is the one with which it began.
    """

    id: int
    code: str
    subject: str
    severity: Severity
    message: str
    began: int
    ended: int | None = None
    acknowledged: int | None = None
    acknowledged_by: str | None = None
    first_message: str = ""

    def to_dict(self, site: Site) -> dict[str, Any]:
        return _with_local_times(self._asdict(), ("began", "ended", "acknowledged"), site)


class EnteredEvent(NamedTuple):
    """An event that a person gave the service. `event` has the keys of an `[[event]]` of the site file."""

    id: int
    kind: EventKind
    unit: str | None
    event: dict[str, Any]
    entered: int
    entered_by: str
    removed: int | None = None
    removed_by: str | None = None

    def to_dict(self, site: Site) -> dict[str, Any]:
        """The event's own keys, beside those of its entry."""
        entry = _with_local_times(self._asdict(), ("entered", "removed"), site)
        return entry.pop("event") | entry


class Action(NamedTuple):
    """What a person did. `kind` is the method of `Actions`, and `text` says it in words."""

    time: int
    person: str
    kind: str
    text: str


class Write(NamedTuple):
    """A value that was sent to a device. `outcome` is "confirmed", or what went wrong."""

    time: int
    device: str
    target: str
    value: float | None
    outcome: str


def _with_local_times(record: dict[str, Any], keys: tuple[str, ...], site: Site) -> dict[str, Any]:
    return record | {key: local_text(record[key], site) if record[key] else None for key in keys}
