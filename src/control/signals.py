"""What passes between plant and controller at each step."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from control.errors import ControlError
from control.fields import HOUR, MOMENT
from control.microgrid.grid import Microgrid
from control.plan import Plan
from scenarios import ScenarioTree


@dataclass(frozen=True)
class State:
    """What is measured at the start of a step, by unit.

    Parameters
    ----------
    energy
        By store, in the unit of power times hours.
    on
        By generator: whether it has been ordered to run.
    hours_since_switch
        By generator. One that is left out last switched long ago. One that is on takes load once its start time is
        over.
    running_hours
        The generators' hour meters. One that is left out stands as in its description.
    time
        In UTC, without a zone. Only events, outages and values by time of day need it.
    """

    energy: Mapping[str, float] = field(default_factory=dict)
    on: Mapping[str, bool] = field(default_factory=dict)
    hours_since_switch: Mapping[str, float] = field(default_factory=dict)
    running_hours: Mapping[str, float] = field(default_factory=dict, compare=False)
    time: datetime | None = field(default=None, compare=False)

    @classmethod
    def initial(cls, grid: Microgrid) -> State:
        """Storage at its initial energy, and the generators that are `initially_on` running."""
        energy = {
            name: (unit.min_energy + unit.max_energy) / 2 if unit.initial_energy is None else unit.initial_energy
            for name, unit in grid.storage.items()
        }
        return cls(energy, {name: unit.initially_on for name, unit in grid.generators.items()})

    def check(self, grid: Microgrid) -> None:
        """Raise a `ControlError` unless it gives each store and generator of the `grid`, and no others."""
        for field_name, given, units in (("energy", self.energy, grid.storage), ("on", self.on, grid.generators)):
            if set(given) != set(units):
                raise ControlError(
                    f"the state gives {field_name} for {sorted(given)}, but needs it for {sorted(units)}"
                )
        for name, energy in self.energy.items():
            if not math.isfinite(energy):
                raise ControlError(f"the stored energy of {name} is {energy}; it must be a finite number")

    def times(self, grid: Microgrid, steps_ahead: ArrayLike) -> np.ndarray | None:
        """The times in UTC that lie `steps_ahead` of `grid`'s steps from now; None if the time is not known."""
        if self.time is None:
            return None
        return np.datetime64(self.time, "us") + np.round(np.multiply(steps_ahead, grid.hours * 3600)).astype("m8[s]")

    def forced(self, grid: Microgrid, name: str, steps_ahead: int = 0) -> bool | None:
        """Whether the generator `name` of `grid` must be on or off, `steps_ahead` from now; None if it is free."""
        unit = grid.generators[name]
        if grid.varies(name, "available", "must_run", "emergency_only"):
            then = grid.conditions(np.empty(0), self.times(grid, steps_ahead), known_at=self.time)
            if then.must_run(name) or not then.in_service(name):
                return bool(then.in_service(name))
        elif unit.must_run or not unit.available:
            return unit.available
        minimum = (unit.min_up_time if self.on[name] else unit.min_down_time) / HOUR
        elapsed = self.hours_since_switch.get(name, math.inf) + steps_ahead * grid.hours
        return bool(self.on[name]) if elapsed < minimum - MOMENT else None


@dataclass(frozen=True)
class Readings:
    """The latest measurements of every series, the newest last. The newest ends at the present.

    Parameters
    ----------
    values
        (reading, series), in the site's unit of power and the order of `Microgrid.series`.
    hours
        The time that each reading stands for, in hours.
    stale
        For each series, whether its meter has been silent for a step or more, so that an old value is repeated.
    """

    values: np.ndarray
    hours: float
    stale: np.ndarray | None = None

    def __post_init__(self) -> None:
        values = np.asarray(self.values, dtype=float)
        if values.ndim != 2 or not len(values) or not self.hours > 0 or not np.isfinite(values).all():
            raise ControlError(
                f"readings need finite values (reading, series) and positive hours; got the shape {values.shape} "
                f"and {self.hours} hours"
            )
        object.__setattr__(self, "values", values)

    def count_in(self, hours: float) -> int:
        """How many readings cover so many hours."""
        return math.ceil(hours / self.hours - 1e-9)


@dataclass(frozen=True)
class Outlook:
    """What a controller is told about the coming steps.

    Plain arrays have their series in the order of `Microgrid.series`. Labelled ones are matched by their names.

    Parameters
    ----------
    fan
        Equally likely paths (path, lead, series), in the site's unit of power and with known loads included. Lead 0 is
        the step that is being decided.
    tree
        The controller's `tree_recipe` applied to the fan, if that is already done.
    bounds
        Lowest and highest power, each (lead, series), for the robust controllers to use in place of the fan's.
    actual
        What will really happen: (lead, series). Only `prescient` reads it.
    readings
        What was last measured. `replay` fills it in.
    elapsed
        The dispatch steps of lead 0 that are already over.
    history
        Earlier measurements (time, series), from which `stochastic` learns what a slow store's energy is worth.
    series
        The names of the fan's series, if it came with them.
    """

    fan: np.ndarray
    tree: ScenarioTree | None = None
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    actual: np.ndarray | None = None
    readings: Readings | None = None
    elapsed: int = 0
    history: xr.DataArray | None = None
    series: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        fan = self.fan
        if isinstance(fan, xr.DataArray):
            if {"path", "lead", "series"} == set(fan.dims):
                fan = fan.transpose("path", "lead", "series")
            if "series" in fan.indexes:
                object.__setattr__(self, "series", tuple(map(str, fan["series"].values)))
        fan = np.asarray(fan, dtype=float)
        if fan.ndim != 3 or 0 in fan.shape[:2]:
            raise ControlError(f"a fan has the dimensions (path, lead, series), but this one has the shape {fan.shape}")
        if not np.isfinite(fan).all():
            raise ControlError("the fan holds values that are not finite")
        object.__setattr__(self, "fan", fan)

    def matched(self, grid: Microgrid) -> Outlook:
        """The outlook with its series in the microgrid's order. A tree is taken to be in the order of its fan."""
        names, changes = grid.series, dict[str, Any]()
        if self.series not in (None, names):
            columns = _columns(self.series or (), names, "the fan")
            changes |= {"fan": self.fan[..., columns], "series": names, "tree": None}
        elif self.fan.shape[2] != len(names):
            raise ControlError(f"the fan has {self.fan.shape[2]} series, but the microgrid has {list(names)}")
        if isinstance(self.actual, xr.DataArray):
            changes["actual"] = _by_name(self.actual, names, "actual")
        if self.bounds is not None and any(isinstance(bound, xr.DataArray) for bound in self.bounds):
            changes["bounds"] = tuple(_by_name(bound, names, "a bound") for bound in self.bounds)
        if self.readings is not None and self.readings.values.shape[1] != len(names):
            raise ControlError(f"the readings have {self.readings.values.shape[1]} series, but need {list(names)}")
        if not 0 <= self.elapsed < grid.dispatches:
            raise ControlError(f"elapsed is {self.elapsed}, but a step has {grid.dispatches} dispatch steps")
        return replace(self, **changes) if changes else self


def without_known_loads(read: np.ndarray, then: np.ndarray, now: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Readings less the known loads of their time.

    A load that is over by `now` may never have come, so taking it out leaves no less than is `usual` without it.
    """
    return np.maximum(read - then, np.where(then > now, np.minimum(read, usual), -np.inf))


def _columns(given: Sequence[str], names: Sequence[str], what: str) -> list[int]:
    if lacking := [name for name in names if name not in given]:
        raise ControlError(f"{what} lacks the series {', '.join(lacking)}; it has {', '.join(given)}")
    return [given.index(name) for name in names]


def _by_name(values: ArrayLike, names: Sequence[str], what: str) -> np.ndarray:
    if not isinstance(values, xr.DataArray) or "series" not in values.indexes:
        return np.asarray(values, dtype=float)
    return values.transpose(..., "series").values[..., _columns(list(map(str, values["series"].values)), names, what)]


@dataclass(frozen=True)
class Trigger:
    """A level of stored energy at which to switch generators, until the next plan.

    Parameters
    ----------
    storage
        The stores whose energy is added up.
    energy
        The level, in the unit of power times hours.
    falling
        Whether it acts at or below the level, rather than at or above.
    then
        What to do once the level is reached.
    """

    storage: tuple[str, ...]
    energy: float
    falling: bool
    then: Decision


@dataclass(frozen=True)
class Decision:
    """Commitment and setpoints for one step, by unit.

    Parameters
    ----------
    on
        By generator: whether it is to run.
    setpoints
        By unit: its power at nominal frequency or, for a renewable unit without droop, its cap. In the site's unit of
        power, and positive when fed in.
    saturating
        Whether units are meant to run into their limits, so that doing so is no violation.
    fallback
        Why a rule took this step in the optimiser's place.
    timed_out
        Whether the solver's time ran out.
    regret
        The largest regret over the scenarios, from `minimum-regret`.
    plan
        The solved tree, if the model was solved.
    policy
        What the controller expects to do in later steps.
    held
        Units that keep their setpoint, as sinks and links always do, until those with droop are at their limits.
    energy_values
        By store: what its energy is worth, which gives it its place when held units are moved cheapest first.
    relieves_lines
        Whether the plant moves units off their setpoints to keep a line within its limit.
    dispatch
        Gives the decision for each later dispatch step. Without it, this one stands for the whole step.
    triggers
        Works out the levels that stand in for `dispatch` on a plant that hears only from each plan.
    fixed
        Held units that never leave their setpoint, even if load is then shed or a surplus is left.
    """

    on: Mapping[str, bool]
    setpoints: Mapping[str, float]
    saturating: bool = False
    fallback: str | None = None
    timed_out: bool = False
    regret: float | None = None
    plan: Plan | None = field(default=None, repr=False, compare=False)
    policy: Policy | None = field(default=None, repr=False, compare=False)
    held: frozenset[str] = frozenset()
    energy_values: Mapping[str, float] = field(default_factory=dict, compare=False)
    relieves_lines: bool = False
    dispatch: Dispatch | None = field(default=None, repr=False, compare=False)
    triggers: Callable[[], Sequence[Trigger]] | None = field(default=None, repr=False, compare=False)
    fixed: frozenset[str] = frozenset()

    def keeping_automatic_starts(self, grid: Microgrid, state: State) -> Decision:
        """The same orders a dispatch step later. A generator that the plant has started runs on, as low as it can."""
        since, lately = state.hours_since_switch, grid.dispatch_hours + 1e-9
        started = [name for name, on in state.on.items() if on > self.on[name] and since.get(name, math.inf) <= lately]
        return replace(
            self,
            on={**self.on, **dict.fromkeys(started, True)},
            setpoints={**self.setpoints, **{name: grid.generators[name].min_power for name in started}},
            held=self.held | frozenset(started),
            fixed=self.fixed - frozenset(started),
            fallback=None,
            timed_out=False,
            regret=None,
        )


Dispatch = Callable[[State, Readings, int], Decision]
"""The orders for a later dispatch step, given the state and the readings then, and the dispatch steps elapsed."""

Policy = Callable[[State, np.ndarray], Decision]
"""What the controller expects to do later, given the state then and the (step, series) powers seen since."""
