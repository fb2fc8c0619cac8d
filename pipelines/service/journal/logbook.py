"""What happened in a period, from the journal: the orders, what the plant did, alarms, events and actions."""

from typing import Any, NamedTuple

import numpy as np

from pipelines.service.journal.reader import JournalReader
from pipelines.service.readings import DAY, HOUR, MINUTE, Channel, dispatch_millis, local_text, millis
from pipelines.service.records import Advice
from pipelines.site import Site

MAX_WRITES = 10_000
_LEAPS_HELD = 10


class FuelUsed(NamedTuple):
    """`litres` is None if they are not known. They lack what was burnt across so many `leaps` of a meter."""

    litres: float | None
    leaps: int = 0


def logbook(journal: JournalReader, site: Site, since: int, until: int) -> dict[str, Any]:
    """The content of `GET /v1/history`, for a period in milliseconds since 1970 that includes both its ends."""
    end, actions = until + 1, journal.actions(since, until + 1)
    return {
        "since": local_text(since, site),
        "until": local_text(until, site),
        "power_unit": site.power_unit,
        "orders": orders_given(journal, since - dispatch_millis(site) + 1, end),
        "generators": generator_totals(journal, site, since, until),
        "alarms": [alarm.to_dict(site) for alarm in journal.alarms(since, end)],
        "events": [entry.to_dict(site) for entry in journal.events(since, end)],
        "actions": [each._asdict() | {"time": local_text(each.time, site)} for each in actions],
        "writes": [
            each._asdict() | {"time": local_text(each.time, site)} for each in journal.writes(since, end)[-MAX_WRITES:]
        ],
    }


def orders_given(journal: JournalReader, since: int, until: int) -> list[dict[str, Any]]:
    """The orders for the dispatch steps that began in a period, and what became of each."""
    advice = journal.advice(since, until)
    declines = [action.time for action in journal.actions(since, until + DAY) if action.kind == "decline"]
    return [_orders(each, later, declines) for each, later in zip(advice, [*advice[1:], None], strict=False)]


def _orders(advice: Advice, later: Advice | None, declines: list[int]) -> dict[str, Any]:
    given, replaced = advice.basis.get("given", advice.start), later is not None and later.start == advice.start
    stood_until = later.basis.get("given", advice.until) if later and replaced else advice.until - 1
    return {key: advice.plan.get(key) for key in ("time", "until", "controller", "on", "orders", "degraded")} | {
        "followed": advice.followed,
        "replaced": replaced,
        "declined": any(given <= time <= stood_until for time in declines),
        "plant": advice.outcome,
    }


def generator_totals(journal: JournalReader, site: Site, since: int, until: int) -> dict[str, dict[str, Any]]:
    """For each generator over a period: `running_hours`, `starts`, `energy`, and `fuel` in litres.

    Only time with readings counts. Fuel is by the generator's own meter if it has one, and else by its curve at the
    power that was sent; `fuel_by` says which. What cannot be known is None.
    """
    totals = {}
    for name, unit in site.grid.generators.items():
        on, on_hours = _held(journal, site, ("on", name), since, until)
        power, hours = _held(journal, site, ("reading", name), since, until)
        fuel, fuel_by = FuelUsed(None), None
        if metered := _metered_fuel(journal, site, name, since, until):
            fuel, fuel_by = metered, "meter"
        elif len(power) and unit.fuel_curve:
            rate = np.array([unit.fuel_rate.at(each) for each in power]) * (power > 0.02 * unit.max_power)
            fuel, fuel_by = FuelUsed(float(rate @ hours)), "curve"
        totals[name] = {
            "running_hours": float(on @ on_hours) if len(on) else None,
            "starts": int((np.diff((on > 0.5).astype(int)) > 0).sum()) if len(on) else None,
            "energy": float(power @ hours) if len(power) else None,
            "fuel": fuel.litres,
            "fuel_by": fuel_by,
            "fuel_meter_leaps": fuel.leaps,
        }
    return totals


def fuel_used(
    journal: JournalReader, site: Site, since: int, until: int, totals: dict[str, dict[str, Any]]
) -> FuelUsed:
    """Of all generators: by a meter that they share, or else the sum of their `totals`, if all are known."""
    if (shared := _metered_fuel(journal, site, "", since, until)) is not None:
        return shared
    may_have_run = [
        name for name, each in totals.items() if each["running_hours"] != 0 and site.generator[name].available
    ]
    litres = [each["fuel"] for name, each in totals.items() if each["fuel"] or name in may_have_run]
    leaps = sum(each["fuel_meter_leaps"] for each in totals.values())
    return FuelUsed(None if None in litres else float(sum(litres)), leaps)


def _metered_fuel(journal: JournalReader, site: Site, meter: str, since: int, until: int) -> FuelUsed | None:
    """By a generator's counter or, for "", by the shared one. None without two readings.

    A rise is believed up to twice what full load burns in the time since the counter last moved and an hour more. Any
    other change is a leap. If the counter then goes on from its value before the leap, that reading was false and
    nothing is lost. Otherwise it was reset or replaced, and what was burnt across the leap is not known.
    """
    ends, totals, counts = np.array(journal.minutes(("fuel", meter), since - DAY, until), dtype=float).reshape(-1, 3).T
    if len(ends) < 2 or ends[-1] <= since:
        return None
    fed = [unit for name, unit in site.grid.generators.items() if meter in ("", name)]
    full_load_rate = sum(unit.fuel_rate.at(unit.max_power) if unit.fuel_curve else np.inf for unit in fed)
    moves = np.column_stack([ends, totals / counts])[np.diff(totals / counts, prepend=np.nan) != 0].tolist()
    litres, leaps, bases = 0.0, 0, moves[:1]  # The last sound reading, and those that have leapt since.
    for time, value in moves[1:]:
        rises = [
            (value - base, number)
            for number, (then, base) in enumerate(bases)
            if 0 <= value - base <= 2 * full_load_rate * ((time - then) / HOUR + 1)
        ]
        if not rises:
            bases = [bases[0], *bases[1:][-_LEAPS_HELD:], [time, value]]
            continue
        rise, number = min(rises)
        litres += rise * (time > since)
        leaps += number > 0 and bases[number][0] > since
        bases = [[time, value]]
    return FuelUsed(litres, leaps + (len(bases) > 1 and bases[-1][0] > since))


def _held(journal: JournalReader, site: Site, channel: Channel, since: int, until: int) -> tuple[np.ndarray, ...]:
    """A channel's means by the minute, from the last before the period, and the hours of it that each stands for."""
    rows = np.array(journal.minutes(channel, since - DAY, until), dtype=float).reshape(-1, 3)
    gaps = np.diff(rows[:, 0], prepend=rows[:1, 0] - MINUTE)
    gaps = np.where(gaps > max(HOUR, millis(site.step)), dispatch_millis(site), gaps)
    first = max(int(np.searchsorted(rows[:, 0], since, side="right")) - 1, 0)
    if not len(rows) or rows[-1, 0] <= since:
        first = len(rows)
    hours = np.minimum(gaps, (rows[:, 0] - since).clip(0)) / HOUR
    return (rows[:, 1] / rows[:, 2])[first:], hours[first:]
