"""What a topic or a register means: the keys that it shares with a file's column, and where its value goes."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self

from pydantic import model_validator

from forecast.history.signal import Signal
from pipelines.errors import suggest
from pipelines.site.document import split_key

TARGET_KEYS = {
    "storage": ("energy", "state_of_charge", "tripped"),
    "generator": ("on", "tripped", "running_hours", "fuel"),
    "wind": ("curtailed", "tripped"),
    "solar": ("curtailed", "tripped"),
}
STATUS_KEYS = ("on", "tripped", "curtailed")


class Target(NamedTuple):
    """The parts of a `to`. That of a series or a unit's power has no key, and the shared fuel meter no name."""

    table: str
    name: str
    key: str

    @property
    def is_status(self) -> bool:
        return self.key in STATUS_KEYS


def parse_target(to: str) -> Target:
    table, *rest = split_key(to)
    if table == "readings" and rest:
        return Target(table, ".".join(rest), "")
    if table == "fuel" and not rest:
        return Target(table, "", "fuel")
    if len(rest) == 2 and rest[1] in TARGET_KEYS.get(table, ()):
        return Target(table, *rest)
    known = ", ".join(f"{table}.NAME.{key}" for table, keys in TARGET_KEYS.items() for key in keys)
    raise ValueError(f"`to` is {to!r}; write readings.NAME, {known}, or fuel for a meter that the generators share")


class LiveSignal(Signal):
    """One value that a device gives. Numbers with the same `to` are added; a status is on if any of its terms is.

    Parameters
    ----------
    to
        Where the value goes, such as "readings.village" or "generator.diesel.on".
    unit
        That of the value after `scale`, if it is not the site's: such as "W", or "s" for running hours.
    cumulative
        Whether it is an energy meter's running total, from which the power is worked out.
    """

    to: str
    unit: str | None = None
    cumulative: bool = False

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        if self.target.is_status and (self.unit or self.negative_from):
            raise ValueError(f"{self.to} is a status, which has no unit or sign; say what means yes with `states`")
        if self.cumulative and (self.target.key or not self.unit):
            raise ValueError("`cumulative` is for an energy meter; give its `unit`, and send it to readings.NAME")
        return self

    @cached_property
    def target(self) -> Target:
        return parse_target(self.to)


def check_targets(signals: Sequence[tuple[str, LiveSignal]], names: Mapping[str, Collection[str]]) -> None:
    """`signals` come with their place in the site file. `names` are those that the site has, by table."""
    for place, signal in signals:
        table, name, _ = signal.target
        if name and name not in names[table]:
            raise ValueError(
                f"{place} goes to {signal.to}, but the site has no such name. {suggest(name, names[table])}"
            )
    targets = {signal.target for _, signal in signals}
    for table, name, key in targets:
        if key == "energy" and (table, name, "state_of_charge") in targets:
            raise ValueError(f"signals go to both the energy and the state_of_charge of {name!r}; keep one")
