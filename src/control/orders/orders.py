"""The orders for one dispatch step, and their one form as plain values for JSON."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from datetime import datetime
from typing import Any, Literal, Self

from control.microgrid.grid import KINDS
from control.orders import wording

Mode = Literal["follow", "power"]

TABLES = {kind: kind.removesuffix("s") for kind in KINDS}
"""By field of `Microgrid`, the name of that kind's table in the orders."""


@dataclass(frozen=True)
class UnitOrder:
    """What one unit is to do.

    Parameters
    ----------
    kind
        The unit's table in the orders, such as "generator" or "storage".
    mode
        With "power" the unit holds `power` or, if it has a `cap`, gives what it can up to that. With "follow" it keeps
        the balance within its limits, and a unit with a cap does so by curtailing itself.
    power
        In the site's power unit, and positive when fed in. Of a unit that follows or has a cap, it is what to expect.
    run
        Whether a generator is to run. None for other kinds.
    cap
        The most that a renewable unit may give, in the site's power unit. None for other kinds.
    in_service
        False if the unit has tripped or has an outage.
    backup
        Of a unit that follows: it stays at its `power` for as long as the other followers can keep the balance.
    """

    kind: str
    mode: Mode
    power: float
    run: bool | None = None
    cap: float | None = None
    in_service: bool = True
    backup: bool = False

    @property
    def follows(self) -> bool:
        return self.mode == "follow"

    def to_dict(self) -> dict[str, Any]:
        """The keys that apply to this unit."""
        plain = {"run": self.run, "mode": self.mode, "power": self.power, "cap": self.cap}
        plain |= {"in_service": None if self.in_service else False, "backup": self.backup or None}
        return {key: value for key, value in plain.items() if value is not None}


@dataclass(frozen=True)
class Level:
    """A stored energy at which to switch generators without waiting for new orders.

    Parameters
    ----------
    storage
        The stores whose energy is added up.
    when
        Whether the level is reached when that sum goes "below" or "above" it.
    energy
        In the site's power unit times hours.
    start, stop
        The generators to switch.
    then
        By unit, the orders from then on.
    """

    storage: tuple[str, ...]
    when: Literal["below", "above"]
    energy: float
    start: tuple[str, ...]
    stop: tuple[str, ...]
    then: Mapping[str, UnitOrder]

    def is_reached(self, energy: Mapping[str, float]) -> bool:
        """Whether the level is reached when the stores hold these energies."""
        above = sum(energy[name] for name in self.storage) - self.energy
        return above <= 1e-9 if self.when == "below" else above >= -1e-9


@dataclass(frozen=True)
class Cause:
    """One reason why generators start, stop or stay as they are.

    Parameters
    ----------
    code
        A key of `wording.CAUSES`, such as "floor" or "min_up_time".
    names
        The units that it is about, or the event.
    hours, time
        When it takes effect: in hours from the orders, and on the site's clock if that is known.
    count
        For "min_generators", how many must run.
    """

    code: str
    names: tuple[str, ...] = ()
    hours: float | None = None
    time: datetime | None = None
    count: int | None = None


@dataclass(frozen=True)
class ExpectedSwitch:
    """A start or a stop that is expected, but not yet ordered.

    Parameters
    ----------
    start, stop
        The generators.
    hours, time
        When: in hours from the orders, and on the site's clock if that is known.
    """

    start: tuple[str, ...]
    stop: tuple[str, ...]
    hours: float
    time: datetime | None = None


@dataclass(frozen=True)
class AuditFinding:
    """Something that is amiss with orders, or with the way in which they were made.

    Parameters
    ----------
    code
        A key of `wording.FINDINGS`, such as "unserved".
    names
        The units or lines that it is about.
    amount
        The largest power that is short, over or beyond a limit, in the site's power unit.
    detail
        Further words, such as the solver's. For "replaced", the code of what the controller's decision failed by.
    """

    code: str
    names: tuple[str, ...] = ()
    amount: float | None = None
    detail: str | None = None

    @property
    def fails(self) -> bool:
        """Whether orders with this finding fail the audit. The other findings are remarks."""
        return self.code in FAILURES


FAILURES = ("out_of_range", "overridden", "no_follower", "unserved", "limit", "surplus")
"""The findings by which orders fail the audit, the gravest first."""


@dataclass(frozen=True)
class Orders:
    """What a plant is to do until the next dispatch step, in a form that its own controller accepts.

    Parameters
    ----------
    units
        By name, the order for every unit.
    start, stop
        The generators that these orders switch.
    stop_waits
        Whether the generators that stop must wait until those that start can take load.
    watch_lines
        The lines that the units which follow must keep within their limits.
    levels
        What to do if the stored energy reaches a level before the next plan.
    next_switch
        The next start or stop that is expected. None if there is none as far as the forecast reaches.
    causes
        Why the generators start, stop or stay as they are.
    findings
        What the audit found. It is empty for sound orders.
    """

    units: Mapping[str, UnitOrder]
    start: tuple[str, ...] = ()
    stop: tuple[str, ...] = ()
    stop_waits: bool = False
    watch_lines: tuple[str, ...] = ()
    levels: tuple[Level, ...] = ()
    next_switch: ExpectedSwitch | None = None
    causes: tuple[Cause, ...] = ()
    findings: tuple[AuditFinding, ...] = ()

    @property
    def on(self) -> dict[str, bool]:
        """By generator, whether it is to run."""
        return {name: order.run for name, order in self.units.items() if order.run is not None}

    @property
    def passed(self) -> bool:
        """Whether the orders passed the audit."""
        return not any(finding.fails for finding in self.findings)

    @property
    def why(self) -> str:
        """The causes as one sentence, with names in backquotes."""
        return wording.why(self)

    def to_dict(self) -> dict[str, Any]:
        """The orders as plain values, as in `plan.json`. Only the tables of units are dictionaries at the top."""
        return _tables(self.units) | {
            "levels": [_plain(level) | {"then": _tables(level.then)} for level in self.levels],
            "why": self.why,
            "start": list(self.start),
            "stop": list(self.stop),
            "stop_waits": self.stop_waits,
            "watch_lines": list(self.watch_lines),
            "next": [_plain(self.next_switch)] if self.next_switch else [],
            "causes": [_plain(cause) for cause in self.causes],
            "passed": self.passed,
            "findings": [_plain(finding) for finding in self.findings],
        }

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> Self:
        """Read what `to_dict` wrote, or any release's orders. Those that have only a `why` keep it as their cause."""
        causes = plain.get("causes", [{"code": "recorded", "names": [plain.get("why", "")]}])
        return cls(
            units=_units(plain),
            start=tuple(plain.get("start", ())),
            stop=tuple(plain.get("stop", ())),
            stop_waits=plain.get("stop_waits", False),
            watch_lines=tuple(plain.get("watch_lines", ())),
            levels=tuple(_typed(Level, level | {"then": _units(level["then"])}) for level in plain.get("levels", ())),
            next_switch=next((_typed(ExpectedSwitch, switch) for switch in plain.get("next", ())), None),
            causes=tuple(_typed(Cause, cause) for cause in causes),
            findings=tuple(_typed(AuditFinding, finding) for finding in plain.get("findings", ())),
        )


def switched(before: Mapping[str, bool], after: Mapping[str, bool]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The generators that start between two commitments, and those that stop."""
    changed = [name for name, on in after.items() if on != before[name]]
    return tuple(name for name in changed if after[name]), tuple(name for name in changed if before[name])


def _tables(units: Mapping[str, UnitOrder]) -> dict[str, Any]:
    return {
        table: {name: order.to_dict() for name, order in units.items() if order.kind == table}
        for table in TABLES.values()
    }


def _units(plain: Mapping[str, Any]) -> dict[str, UnitOrder]:
    return {
        name: _typed(UnitOrder, {"kind": table, "mode": "power", "power": order.get("cap")} | order)
        for table in TABLES.values()
        for name, order in plain.get(table, {}).items()
    }


def _plain(record: Level | Cause | ExpectedSwitch | AuditFinding) -> dict[str, Any]:
    return {
        key: value.isoformat() if isinstance(value, datetime) else list(value) if isinstance(value, tuple) else value
        for key, value in asdict(record).items()
        if value is not None
    }


def _typed(record: type, plain: Mapping[str, Any]) -> Any:
    known = {field.name: plain[field.name] for field in fields(record) if field.name in plain}
    if "time" in known:
        known["time"] = datetime.fromisoformat(known["time"])
    return record(**{key: tuple(value) if isinstance(value, list) else value for key, value in known.items()})
