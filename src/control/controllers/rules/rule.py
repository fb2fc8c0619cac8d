"""Load following and cycle charging: the cases that they look at, and the commands that they give.

    hard   = the latest reading, with the load raised by `load_margin`
    recent = the reading of the highest net load within `stop_delay`, with the load raised by `stop_margin` more

A rule that cannot react within a step takes the `reserve_quantile` of the step's forecast as its hard case. `kernel`
chooses the generators for these cases.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from control.controllers.protocol import check_inputs
from control.controllers.rules.charging import charge_goals
from control.controllers.rules.kernel import (
    LOAD,
    NET_LOAD,
    RATING,
    RuleCases,
    RuleKeys,
    SetSearch,
    give_commands,
    worst_in_windows,
)
from control.controllers.triggers import find_triggers
from control.economics.adequacy import may_need_reserve
from control.economics.merit_order import Economics, economics_of
from control.fields import HOUR
from control.microgrid.grid import Microgrid
from control.microgrid.roles import constant_setpoints, lead_stores, needs_held_units
from control.plant.arrays import commands_of, decision_of, plant_arrays, status_of
from control.settings import ControlSettings
from control.signals import Decision, Outlook, Readings, State

WORST = 3
"""In an array (step, case, series), the place after the kernel's three cases. It holds the recent case without its
margin, which says whether renewables have covered the load."""
LOAD_MARGIN = 0.15
STORED_ENERGY_SHARE = 1e-6
"""The rules use storage before fuel, and charge it before they curtail: as if its energy were worth next to nothing."""


class Rule:
    """Where the plant lets it react, a rule acts on the latest readings. Elsewhere it covers a forecast's quantile.

    Parameters
    ----------
    grid
        The microgrid.
    settings
        It reads `start_level`, `charge_level`, `quiet_level`, `stop_delay`, `load_margin`, `stop_margin`,
        `reserve_quantile` and `cover`; cycle charging also `generators_follow`, `run_level`, `charge_power` and
        `stop_for_renewables`.
    """

    leads = 1
    tree_recipe = None
    sees_future = False
    runs_full = False

    def __init__(self, grid: Microgrid, settings: ControlSettings) -> None:
        self.grid, self.settings = grid, settings
        self.needs_fan = not grid.can_react
        start_hours = max(
            ((unit.start_time + unit.warm_up_time) / HOUR for unit in grid.generators.values()), default=0.0
        )
        default_margin = 0.0 if grid.auto_start and not start_hours else LOAD_MARGIN
        self.margin = default_margin if settings.load_margin is None else settings.load_margin
        self.generators_follow = settings.generators_follow or (
            "rating" if settings.charge_power is None else "net-load"
        )
        self.keys = RuleKeys(
            self.runs_full,
            grid.saturating_droop,
            covers_net_load=settings.cover == "net-load" if settings.cover else grid.can_react,
            start_level=settings.start_level * grid.can_react,
            charge_level=float(settings.charge_level),
            hours=grid.dispatch_hours,
            start_hours=start_hours,
            stop_hours=settings.stop_delay / HOUR,
            follows={"rating": RATING, "net-load": NET_LOAD, "load": LOAD}[self.generators_follow],
            run_level=float(settings.run_level),
            charge_power=float(settings.charge_power or 0.0),
        )

    @cached_property
    def usual_commands(self) -> np.ndarray:
        """The commands with every generator running."""
        grid = self.grid
        held = set(grid.units) - set(lead_stores(grid)) if needs_held_units(grid) else set()
        setpoints = constant_setpoints(grid, self.runs_full)
        worth = dict.fromkeys(grid.storage, STORED_ENERGY_SHARE * grid.lost_load_price)
        running = dict.fromkeys(grid.generators, True)
        return commands_of(grid, Decision(running, setpoints, held=frozenset(held), energy_values=worth))

    def search_in(self, cases: RuleCases) -> SetSearch:
        """Arrays in which to work through these cases."""
        on, is_free, best = np.zeros((3, len(self.grid.generators)), dtype=bool)
        usual, (economics, setpoints, has_reserve) = cases.offers.usual, self._constants
        work = usual.copy(), usual.copy(), on, is_free, best, np.zeros(len(usual))
        return SetSearch(economics, cases, *work, setpoints, has_reserve)

    @cached_property
    def _constants(self) -> tuple[Economics, np.ndarray, bool]:
        full = constant_setpoints(self.grid, generators_first=True)
        setpoints = np.array([full.get(name, 0.0) for name in self.grid.members])
        return economics_of(self.grid, followed=[]), setpoints, may_need_reserve(self.grid)

    def decide(self, state: State, outlook: Outlook) -> Decision:
        outlook = check_inputs(self.grid, state, outlook)
        readings = outlook.readings
        if self.grid.can_react and readings is not None:
            series = self.series_from_readings(readings, np.array([len(readings.values)]))
        else:
            series = self.series_from_fans([outlook.fan[:, 0]], readings, [len(readings.values) if readings else 0])
        return self._with_triggers(
            series, state, policy=partial(self.continuation, outlook.fan), dispatch=self.dispatch
        )

    def dispatch(self, state: State, readings: Readings, elapsed: int) -> Decision:
        """The commands for a dispatch step, from the latest readings alone."""
        return self._with_triggers(self.series_from_readings(readings, np.array([len(readings.values)])), state)

    def continuation(self, fan: np.ndarray, state: State, seen: np.ndarray) -> Decision:
        """A later decision, with the tenth of the fan that is nearest to what was last seen as its forecast."""
        apart = np.abs(fan[:, len(seen) - 1] - seen[-1]).sum(axis=1)
        paths = fan[apart <= np.quantile(apart, 0.1), len(seen)]
        if self.grid.can_react:
            return self.dispatch(state, Readings(paths.mean(axis=0, keepdims=True), self.grid.hours), 0)
        series = self.series_from_fans([paths], Readings(seen, self.grid.hours), [len(seen)])
        return self._act(self._cases_at(state, series), state)

    def series_from_readings(self, readings: Readings, ends: np.ndarray) -> np.ndarray:
        """(step, case, series), for dispatch steps before each of which so many readings are known, at least one."""
        latest, worst = readings.values[ends - 1], self._worst(readings, ends)
        hard, recent = self._raised(latest, self.margin), self._raised(worst, self.margin + self.settings.stop_margin)
        return np.stack([latest, hard, recent, worst]).swapaxes(0, 1)

    def series_from_fans(
        self, fans: Iterable[np.ndarray], readings: Readings | None, ends: Iterable[int]
    ) -> np.ndarray:
        """The same, for steps that each have paths (path, series)."""
        signs = self.grid.net_load_signs
        alike = [np.stack(list(group)) for _, group in groupby(fans, np.shape)]
        expected, hard = np.concatenate([self._mean_and_hard(paths) for paths in alike], axis=1)
        worst, known = expected.copy(), np.fromiter(ends, int)
        if readings is not None and self.keys.stop_hours:
            seen = self._worst(readings, known.clip(1))
            worst = np.where(((known > 0) & ((seen - expected) @ signs > 0))[:, None], seen, expected)
        recent = self._raised(np.where(((worst - hard) @ signs > 0)[:, None], worst, hard), self.settings.stop_margin)
        return np.stack([expected, hard, recent, worst]).swapaxes(0, 1)

    def _mean_and_hard(self, paths: np.ndarray) -> np.ndarray:
        """The hard case has the quantile of net load, with each load at its own quantile for the sake of the lines."""
        signs, mean = self.grid.net_load_signs, paths.mean(axis=1)
        rows = np.concatenate([paths[..., signs > 0], paths @ signs[:, None]], axis=2).transpose(0, 2, 1)
        quantiles, hard = np.quantile(rows, self.settings.reserve_quantile, axis=2), mean.copy()
        hard[:, signs > 0] = quantiles[:, :-1]
        left, available = quantiles[:, :-1].sum(axis=1) - quantiles[:, -1], mean[:, signs < 0].sum(axis=1)
        hard[:, signs < 0] *= (left.clip(0) / np.where(available > 0, available, np.inf))[:, None]
        return np.stack([mean, hard])

    def _worst(self, readings: Readings, ends: np.ndarray) -> np.ndarray:
        net_load = readings.values @ self.grid.net_load_signs
        return readings.values[worst_in_windows(net_load, ends, readings.count_in(self.keys.stop_hours))]

    def _raised(self, values: np.ndarray, margin: float) -> np.ndarray:
        return values * np.where(self.grid.net_load_signs > 0, 1 + margin, 1.0) if margin else values

    def cases(self, series: np.ndarray, times: np.ndarray | None) -> RuleCases:
        """For dispatch steps that start at these times, given the `series` of their cases."""
        starts = None if times is None else times[:, None]
        offers = self.grid.conditions(series[:, :WORST], starts, self.keys.hours, known_at=starts).sparse_offers()
        suffice = (series[:, WORST] @ self.grid.net_load_signs <= 0) & self.settings.stop_for_renewables
        return RuleCases(offers, suffice, charge_goals(self.grid, self.settings.quiet_level, times, len(series)))

    def _cases_at(self, state: State, series: np.ndarray) -> RuleCases:
        return self.cases(series, state.times(self.grid, [0]))

    def _with_triggers(self, series: np.ndarray, state: State, **more: Any) -> Decision:
        cases = self._cases_at(state, series)
        decision = self._act(cases, state)
        triggers = partial(find_triggers, self.grid, state, decision, partial(self._act, cases))
        return replace(decision, triggers=triggers, **more)

    def _act(self, cases: RuleCases, state: State) -> Decision:
        commands = self.usual_commands.copy()
        plant, now = plant_arrays(self.grid), status_of(self.grid, state)
        give_commands(plant, now, self.keys, 0, self.search_in(cases), self.usual_commands, commands)
        return decision_of(self.grid, commands)


class LoadFollowing(Rule):
    """Run the cheapest set that covers what the storage may not, as low as it can go."""


class CycleCharging(Rule):
    """Once started, run at full or at a set power until storage reaches a set level or renewables cover the load."""

    runs_full = True
