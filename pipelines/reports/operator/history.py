"""The page "History": a shift, a day or a week. Times are milliseconds since 1970, UTC."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from pipelines.formats import counted, listed, percent
from pipelines.reports.operator.page import PageFrame, render
from pipelines.reports.operator.words import SiteClock

if TYPE_CHECKING:
    from pipelines.service.records import Action, Alarm

HOUR = 3_600_000
PERIODS = {"shift": 12 * HOUR, "day": 24 * HOUR, "week": 168 * HOUR}
MOST_ROWS = 400

Verdict = Literal["followed", "not followed", "unknown", "declined", "replaced", "in force", "no orders"]


@dataclass
class Spell:
    """Successive dispatch steps with the same generators advised, the same running, and the same verdict.

    `advised` and `ran` are None where there were no orders, and where the plant was not heard. `why` is the reason of
    the first orders.
    """

    start: int
    end: int
    advised: tuple[str, ...] | None
    ran: tuple[str, ...] | None
    verdict: Verdict
    why: str = ""
    steps: int = 1


@dataclass(frozen=True)
class HistoryView:
    """`period` is a key of `PERIODS`. `generators` are their totals, as in `GET /v1/history`; `fuel` is all."""

    period: str
    since: int
    until: int
    spells: Sequence[Spell]
    generators: Mapping[str, Mapping[str, Any]]
    fuel: float | None
    fuel_meter_leaps: int
    alarms: Sequence[Alarm]
    actions: Sequence[Action]
    refusal: str = ""


def history_page(frame: PageFrame, view: HistoryView) -> str:
    steps = {
        verdict: sum(each.steps for each in view.spells if each.verdict == verdict)
        for verdict in ("followed", "not followed", "unknown")
    }
    known, length = steps["followed"] + steps["not followed"], PERIODS[view.period]
    return render(
        "history",
        frame,
        view=view,
        periods=PERIODS,
        most=MOST_ROWS,
        earlier=_as_field(view.since, frame.clock),
        later=None if view.until >= frame.now else _as_field(view.until + length, frame.clock),
        end=_as_field(view.until, frame.clock)[:16],
        steps=steps,
        followed=percent(steps["followed"] / known, 0) if known else None,
        fuel=None if view.fuel is None else f"{view.fuel:,.0f}",
        leaps=about_leaps(view.fuel_meter_leaps),
        generators=generator_rows(view.generators),
        by_curve=any(each["fuel_by"] == "curve" for each in view.generators.values()),
        strips={name: _strips(name, view) for name in view.generators},
        ticks=_ticks(view, frame.clock),
        running=lambda names: "not known" if names is None else listed(names) or "none",
    )


def _as_field(time: int, clock: SiteClock) -> str:
    return clock.local(time).isoformat()


def about_leaps(count: int) -> str:
    """That the litres are too few, if a fuel meter has leapt so many times. Empty if none has."""
    lacking = "What was burnt between the readings on either side is not counted."
    return f"A fuel meter was reset or leapt {counted(count, 'time')}. {lacking}" if count else ""


def generator_rows(generators: Mapping[str, Mapping[str, Any]]) -> list[list[str]]:
    """Each one's name, hours, starts, energy and litres."""
    formats = {"running_hours": ",.1f", "starts": ",d", "energy": "z,.0f", "fuel": ",.0f"}
    return [
        [name, *("not known" if totals[key] is None else format(totals[key], style) for key, style in formats.items())]
        for name, totals in generators.items()
    ]


def _strips(name: str, view: HistoryView) -> dict[str, str]:
    """SVG paths in a box of 100 by 2: when it was advised to run above, and when it ran or was not heard below."""

    def path(spells: list[Spell], row: int) -> str:
        scale = 100 / (view.until - view.since)
        edges = [[scale * (time - view.since) for time in (each.start, each.end)] for each in spells]
        return "".join(
            f"M{max(left, 0):.2f} {row}H{min(right, 100):.2f}v1H{max(left, 0):.2f}z" for left, right in edges
        )

    stood = [each for each in view.spells if each.end > each.start]
    return {
        "advised": path([each for each in stood if name in (each.advised or ())], 0),
        "ran": path([each for each in stood if name in (each.ran or ())], 1),
        "unknown": path([each for each in stood if each.ran is None and each.verdict != "in force"], 1),
    }


def _ticks(view: HistoryView, clock: SiteClock) -> list[tuple[float, str]]:
    """From the left in percent, at round hours of the site's clock."""
    every, quarter = {"shift": 3, "day": 6, "week": 24}[view.period], HOUR // 4
    ticks = []
    for time in range(view.since - view.since % quarter, view.until, quarter):
        local, left = clock.local(time), 100 * (time - view.since) / (view.until - view.since)
        if not local.minute and not local.hour % every and 3 < left < 96:
            ticks.append((left, f"{local:%a}" if every == 24 else f"{local:%H:%M}"))
    return ticks
