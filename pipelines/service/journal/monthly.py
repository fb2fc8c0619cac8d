"""A month of the journal: what the plant did, when it was out, and what a replay says was saved."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.reports.monthly import CheckedSaving, Month, UnitOutage
from pipelines.service.calendar import limits_set_by
from pipelines.service.history import step_means
from pipelines.service.journal.logbook import fuel_used, generator_totals
from pipelines.service.journal.reader import JournalReader, read_journal
from pipelines.service.journal.replayable import HeldEvent, journalled_events, with_journal
from pipelines.service.readings import DAY, HOUR, local_text, millis
from pipelines.site import Site
from pipelines.studies.replay.as_operated import AS_OPERATED
from pipelines.studies.replay.comparison import replay_site
from pipelines.studies.replay.savings import RULES, savings

DARK_SHARE = 0.05
"""The supply counts as lost while the load is below this share of its median."""


def study_month(site: Site, data: Path, month: str | None, workspace: Workspace, seed: int = 0) -> Month:
    """Work out a month's figures from the journal in a service's data folder.

    Parameters
    ----------
    month
        As YYYY-MM on the site's clock. By default it is the last month that the journal has seen end.
    """
    with read_journal(data) as journal:
        journal.require_unit(site.power_unit)
        if (extent := journal.extent()) is None:
            raise PipelineError(f"The journal in {data} holds no readings yet.")
        chosen = _chosen_month(month, extent, site)
        first, last = (_start_of(each.start_time, site) for each in (chosen, chosen + 1))
        since, until = max(first, extent[0]), min(last, extent[1])
        if until <= since:
            held = " to ".join(local_text(time, site)[:10] for time in extent)
            raise PipelineError(f"The journal has no readings of {chosen}. It runs from {held}.")
        generators = generator_totals(journal, site, since, until)
        events = list(journalled_events(journal, site, since, until))
        fuel = fuel_used(journal, site, since, until, generators)
        figures = {
            "generators": generators,
            "fuel": fuel.litres,
            "fuel_meter_leaps": fuel.leaps,
            "followed": [bool(each) for time, each in journal.followed(since - 1) if time < until],
            "alarms": [alarm for alarm in journal.alarms(since, until) if alarm.began >= since],
            **_supply(journal, site, first, since, until),
        }
    for planned in site.grid.occurrences(*np.array([since, until], "M8[ms]")):
        start, end = np.array([planned.start, planned.end]).astype("M8[ms]").astype(int).clip(since, until).tolist()
        events.append(HeldEvent(planned.name, planned.set, start, end, announced=start))
    outages = [
        UnitOutage(unit, each.start, each.end, limit, each.name)
        for each in events
        for unit, limit in limits_set_by(each.set, site)
    ]
    return Month(
        site,
        str(chosen),
        since,
        until,
        is_whole=since - first < HOUR and last - until < HOUR,
        unit_outages=sorted(outages, key=lambda each: each.start),
        saving=_checked_saving(site, data, (since, until), generators, workspace, seed),
        **figures,
    )


def _chosen_month(month: str | None, extent: tuple[int, int], site: Site) -> pd.Period:
    if month is None:
        first, last = (pd.Period(local_text(time, site)[:7]) for time in extent)
        return max(first, last - 1)
    if not re.fullmatch(r"(19[7-9]|2[01][0-9])[0-9]-(0[1-9]|1[0-2])", month):
        raise PipelineError(f"The month is {month[:40]!r}; write it like 2026-03.")
    return pd.Period(month)


def _start_of(day: pd.Timestamp, site: Site) -> int:
    return millis(day.tz_localize(site.timezone, ambiguous=True, nonexistent="shift_forward"))


def _supply(journal: JournalReader, site: Site, anchor: int, since: int, until: int) -> dict[str, Any]:
    """The energy of the load, its renewable share, and the periods without supply and without readings."""
    size = millis(site.finest_step)
    first = since + (anchor - since) % size
    starts = np.arange(first, until - size + 1, size)

    def power(name: str) -> np.ndarray:
        if not (minutes := journal.minutes(("reading", name), since - DAY, until)):
            return np.full(len(starts), np.nan)
        start, means = step_means(np.array(minutes, dtype=float), site, site.finest_step, anchor)
        return pd.Series(means, start + size * np.arange(len(means))).reindex(starts).to_numpy()

    def periods(holds: np.ndarray) -> list[tuple[int, int]]:
        edges = first + size * np.flatnonzero(np.diff(holds, prepend=False, append=False))
        return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))

    grid, nothing = site.grid, np.zeros(len(starts))
    load = sum((power(name) for name in grid.loads), nothing)
    # Whatever can supply for any length of time burns fuel, or imports.
    sources = [name for name, unit in grid.units.items() if unit.supply_cost is not None]
    bought = sum((power(name).clip(0) for name in sources), nothing)
    is_read, is_known = ~np.isnan(load), ~np.isnan(load + bought)
    share = 1 - bought[is_known].sum() / load[is_known].sum() if load[is_known].sum() > 0 else None
    return {
        "load_energy": float(load[is_read].sum() * size / HOUR) if is_read.any() else None,
        "renewable_share": None if share is None else max(float(share), 0.0),
        "blackouts": periods(np.abs(load) < DARK_SHARE * np.median(np.abs(load[is_read]))) if is_read.any() else [],
        "gaps": periods(~is_read),
    }


def _checked_saving(
    site: Site,
    data: Path,
    period: tuple[int, int],
    generators: dict[str, dict[str, Any]],
    workspace: Workspace,
    seed: int,
) -> CheckedSaving | str:
    """Replay the period's whole days, with the units out that were out. Or say why that cannot be done."""
    if unmetered := [
        name for name, each in generators.items() if each["energy"] is None and site.generator[name].available
    ]:
        return f"The power of {', '.join(unmetered)} was not sent, so how the plant was run cannot be costed."
    since, until = (pd.Timestamp(local_text(time, site)[:19]) for time in period)
    first = (since - site.step).ceil("D")
    if (days := (until.floor("D") - first).days) < 1:
        return "The journal holds no whole day of this month yet."
    own_rule = site.control.rule
    rules = [own_rule] if own_rule else list(RULES)
    try:
        with tempfile.TemporaryDirectory() as folder:
            replay = replay_site(
                with_journal(site, data, Path(folder), workspace, period),
                first.date(),
                days,
                controllers=[site.plan.controller, *rules, AS_OPERATED],
                seed=seed,
                workspace=workspace,
                skip_gaps=True,
                tune_rules=not own_rule,
            )
    except PipelineError as error:
        return f"The month could not be replayed. {str(error).removeprefix(f'{site.path}: ')}"
    made = savings(replay.site, replay.summary, replay.runs, AS_OPERATED, own_rule)
    return CheckedSaving(made, replay.savings, [each for each in replay.warnings if each not in replay.doubts])
