"""The levels at which a rule would have cost least over a period."""

from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from control.controllers.registry import make_controller
from control.controllers.rules import Rule
from control.controllers.rules.kernel import RuleCases
from control.errors import ControlError
from control.loop.measurements import Measurements
from control.loop.rule_replay import cases_of, run_rule
from control.loop.start import starting_state
from control.microgrid.grid import Microgrid
from control.plant.arrays import store_rows
from control.settings import ControlSettings
from control.signals import State

TRIED: dict[str, tuple[Any, ...]] = {
    "cover": ("net-load", "shortfall"),
    "charge_level": (0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.35, 0.5, 0.65, 0.8, 0.95),
    "start_level": (0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3),
    "quiet_level": (0.0, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0),
    "reserve_quantile": (0.8, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999),
    "load_margin": (0.0, 0.05, 0.1, 0.15, 0.25, 0.4, 0.6),
    "stop_delay": ("0min", "5min", "15min", "30min", "60min", "120min"),
    # A plant's own rule may hold these elsewhere. The search then tries their defaults too.
    "generators_follow": ("rating",),
    "run_level": (1.0,),
    "stop_for_renewables": (True,),
}
LEVELS = "cover", "charge_level", "start_level"
"""These change what a rule does, but not what it looks at."""
ROUNDS = 3


class TuningPeriod(NamedTuple):
    """A period on which a rule is tuned.

    Parameters
    ----------
    actual, seen
        As for `replay`.
    next_steps
        For a rule that cannot react, the forecast of each step: (step, path, series), in the site's power unit.
    """

    actual: xr.DataArray
    seen: xr.DataArray | None = None
    next_steps: np.ndarray | None = None


def tune_rule(
    name: str, grid: Microgrid, periods: Sequence[TuningPeriod], settings: ControlSettings | None = None
) -> dict[str, Any]:
    """The keys of `ControlSettings` with the least adjusted cost, with missed reserve and overloads at their price.

    Two searches vary the keys in turn: from `settings`, and from the best combination of `cover` and the levels.

    Parameters
    ----------
    name
        "load-following" or "cycle-charging".
    grid
        The plant.
    periods
        What to replay. Their costs are added up.
    settings
        Where the search begins, and the keys that it does not vary.
    """
    settings = settings or ControlSettings()
    rule = make_controller(name, grid, settings)
    if not isinstance(rule, Rule):
        raise ControlError(f"{name} is no rule, so it has no levels to tune")
    states = [starting_state(grid, period.actual) for period in periods]
    measured = [
        (Measurements(grid, period.actual, state, period.seen), period.next_steps)
        for period, state in zip(periods, states, strict=True)
    ]
    if any(paths is None and (rule.needs_fan or not period.known[0]) for period, paths in measured):
        raise ControlError("the rule needs `next_steps`, unless it can react and `seen` begins before the period")

    def rule_with(keys: Iterable[tuple[str, Any]]) -> Rule:
        return type(rule)(grid, ControlSettings(**dict(settings) | dict(keys)))

    @lru_cache(maxsize=2)
    def cases(*keys: tuple[str, Any]) -> list[RuleCases]:
        return [cases_of(rule_with(keys), period, iter(() if paths is None else paths)) for period, paths in measured]

    @cache
    def cost(*values: Any) -> float:
        keys = list(zip(first, values, strict=True))
        tried, seen = rule_with(keys), cases(*(key for key in keys if key[0] not in LEVELS))
        runs = zip(measured, seen, states, strict=True)
        return sum(_cost(tried, period, its_cases, state) for (period, _), its_cases, state in runs)

    groups = _keys_that_matter(rule)
    present = dict(settings) | {
        "cover": "net-load" if rule.keys.covers_net_load else "shortfall",
        "load_margin": rule.margin,
        "generators_follow": rule.generators_follow,
        "stop_delay": f"{60 * rule.keys.stop_hours:g}min",
    }
    first = {key: present[key] for group in groups for key in group}

    def descend(order: list[tuple[str, ...]]) -> dict[str, Any]:
        best = first
        for group in order:
            for values in product(*(TRIED[key] for key in group)):
                trial = best | dict(zip(group, values, strict=True))
                if cost(*trial.values()) < cost(*best.values()) - 1e-9 * abs(cost(*best.values())):
                    best = trial
        return best

    # The cost has many local minima, and neither order finds the lower one on every plant.
    levels = tuple(key for key in first if key in LEVELS)
    return min(descend(groups * ROUNDS), descend([levels, *groups * ROUNDS]), key=lambda keys: cost(*keys.values()))


def _keys_that_matter(rule: Rule) -> list[tuple[str, ...]]:
    grid, groups = rule.grid, list[tuple[str, ...]]()
    if rule.runs_full:
        own = dict(rule.settings) | {"generators_follow": rule.generators_follow}
        groups += [
            (key,) for key in ("generators_follow", "run_level", "stop_for_renewables") if own[key] not in TRIED[key]
        ]
    if grid.storage:
        groups.append(("cover", "charge_level") if rule.runs_full else ("cover",))
        groups += [("start_level",)] * grid.can_react
        groups += [("quiet_level",)] * any(grid.varies(name, "emergency_only") for name in grid.generators)
    return [*groups, ("load_margin",) if grid.can_react else ("reserve_quantile",), ("stop_delay",)]


def _cost(rule: Rule, period: Measurements, cases: RuleCases, state: State) -> float:
    grid, record = rule.grid, run_rule(rule, period, cases, state)
    totals, hours = record.totals, grid.dispatch_hours
    missed = hours * totals["reserve_shortfall"].sum() + (record.lines["excess"] * record.lines["excess_hours"]).sum()
    cost = totals["operating_cost"].sum() + grid.lost_load_price * hours * totals["unserved"].sum()
    cost += totals["event_penalty"].sum()
    return float(
        cost + grid.limit_price * missed - grid.stored_energy_prices @ record.units["energy"][-1, store_rows(grid)]
    )
