"""Loads that come and go, such as a mill, a pump or an ice plant: when they run, and how much they then draw.

The load is idle or running. In each state, a logistic regression gives the chance of a switch at the next step:

    logit(chance) = clock[state, sort of day, step of the day] + lasted[state, steps since the last switch]
                    + echo[state] * (whether it was in the other state a day earlier)

Each path is one run of that chain. Its power is a quantile of the recent readings in its state, so no path
leaves the range that the load has shown. The normal score of that quantile is

    usual[state, step of the day] + spread[state] * (a standard normal process that persists from step to step)
"""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import xarray as xr

from forecast.compiled import compiled
from forecast.forecasters.protocol import Fan, Request
from forecast.series import DAY, WEEK, Series, runs
from forecast.wall_clock import days_from_rest, steps_of_day

# Shares of the power when running: the border between the states, and the most that is usual when idle.
_BORDER, _STANDBY = 0.25, 0.08
_MIN_IDLE, _MAX_NEAR_BORDER, _MIN_SWITCHES = 0.08, 0.1, 4
_INVERSE_PENALTY = 2.0
_HALF_LIFE = 60 * DAY  # of a reading's weight, since habits change with the season
_LONGEST_SPELL, _LONGEST_UNSEEN, _SHORT_GAP = 2 * WEEK, 2 * DAY, timedelta(hours=2)
_POOL, _POINT_PATHS = 300, 400


def border_between_states(training: Series) -> float | None:
    """The power above which a load counts as running, or None if it is not one that comes and goes.

    Such a load has switched four times, idles near zero for 8 % of the time or more, and is seldom in between.
    """
    values = training.values[~np.isnan(training.values)]
    if training.spec.kind != "load" or training.spec.quantity != "power" or not (values > 0).any():
        return None
    running = float(np.median(values[values >= _BORDER * np.quantile(values[values > 0], 0.995)]))
    idle = values <= _BORDER * running
    standby = np.abs(values) <= _STANDBY * running
    switches = np.count_nonzero(np.diff(idle))
    if standby.mean() < _MIN_IDLE or switches < _MIN_SWITCHES or (idle & ~standby).mean() > _MAX_NEAR_BORDER:
        return None
    return _BORDER * running


def learn_switching(training: Series, border: float) -> xr.Dataset:
    """Fit the two regressions, and store them as tables of their terms."""
    day, known = training.steps(DAY), ~np.isnan(training.values)
    state, lasted = _states(training, border)
    calendar, rows = _calendar_inputs(day), _calendar_rows(training, len(training))
    ages = np.arange(training.steps(_LONGEST_SPELL) + 1)
    steps = 1 + np.flatnonzero(known[1:] & known[:-1])
    clock, spell, echo = np.zeros((2, len(calendar))), np.zeros((2, len(ages))), np.zeros(2)
    for own in (0, 1):
        at = steps[state[steps - 1] == own]
        lengths = np.array([stop - start for start, stop in runs(state == own)])
        # Each input is 1 from some length on, so a spell longer than any before keeps the last chance of ending.
        by_age = ages[:, None] >= np.unique(np.quantile(lengths, np.linspace(0, 1, 11), method="lower"))
        unlike_yesterday = (at >= day) & (state[np.maximum(at - day, 0)] != own)
        inputs = calendar[rows[at]], by_age[np.minimum(lasted[at - 1], ages[-1])], unlike_yesterday[:, None]
        weights = 0.5 ** ((len(training) - at) / training.steps(_HALF_LIFE))
        intercept, (of_clock, of_age, (echo[own],)) = _logistic(inputs, state[at] != own, weights)
        clock[own], spell[own] = intercept + calendar @ of_clock, by_age @ of_age
    levels = (_levels(np.where(state == own, training.values, np.nan), rows % day, day) for own in (0, 1))
    usual, spread, memory = zip(*levels, strict=True)
    share, power = state[known].mean(), training.values[known & (state == 1)].mean()
    return xr.Dataset(
        {
            "switch_by_clock": (("state", "calendar"), clock),
            "switch_by_spell": (("state", "spell"), spell),
            "switch_by_echo": ("state", echo),
            "level_usual": (("state", "time_of_day"), np.array(usual)),
            "level_spread": ("state", np.array(spread)),
            "level_memory": ("state", np.array(memory)),
        },
        attrs={
            "border": border,
            "description": f"A load that comes and goes: it runs {100 * share:.0f} % of the time, at about {power:.3g}",
        },
    )


def draw_switching(parameters: xr.Dataset, series: Series, request: Request) -> Iterator[Fan]:
    from scipy.special import ndtr

    state, lasted = _states(series, float(parameters.attrs["border"]))
    rows, day = _calendar_rows(series, len(series) + request.horizon), series.steps(DAY)
    clock, spell, echo = (parameters[f"switch_by_{name}"].values for name in ("clock", "spell", "echo"))
    usual, spread, memory = (parameters[f"level_{name}"].values for name in ("usual", "spread", "memory"))
    readings = np.flatnonzero(~np.isnan(series.values))
    in_state = [readings[state[readings] == own] for own in (0, 1)]

    def simulate(origin: int, paths: int, rng: np.random.Generator) -> np.ndarray:
        last = readings[np.searchsorted(readings, origin) - 1]
        first = max(last + 1, origin - series.steps(_LONGEST_UNSEEN))  # a gap is simulated too
        pools = [np.sort(series.values[steps[: np.searchsorted(steps, origin)][-_POOL:]]) for steps in in_state]
        pool, reading = pools[state[last]], series.values[last]
        level = (_normal_scores(reading, pool) - usual[state[last], rows[last] % day]) / spread[state[last]]
        draws = rng.standard_normal((origin + request.horizon - first, 2, paths))
        yesterday = state[np.maximum(np.arange(first - day, first), 0)]
        yesterday[-1] = state[last]
        states, levels = _chain(
            clock, spell, echo, memory, rows[first:], yesterday, lasted[last], level, draws, ndtr(draws[:, 0])
        )
        states, slots = states[origin - first :], rows[origin : origin + request.horizon, None] % day
        shares = ndtr(usual[states, slots] + spread[states] * levels[origin - first :])
        idle, running = (pool[np.minimum(shares * len(pool), len(pool) - 1).astype(int)] for pool in pools)
        return series.spec.to_power(np.where(states, running, idle))

    for origin in request.origins:
        # The point forecast has draws of its own, so that it does not depend on the seed.
        point = simulate(origin, _POINT_PATHS, np.random.default_rng(0)).mean(axis=1)
        yield Fan(simulate(origin, request.paths, request.rng(origin)).T, point, as_power=True)


def _states(series: Series, border: float) -> tuple[np.ndarray, np.ndarray]:
    """Whether the load runs at each step, and for how many steps it has been so. A long gap counts as idle."""
    steps = np.arange(len(series))
    latest = np.maximum.accumulate(np.where(np.isnan(series.values), 0, steps))
    state = ((series.values[latest] > border) & (steps - latest <= series.steps(_SHORT_GAP))).astype(np.int64)
    return state, 1 + steps - np.maximum.accumulate(np.where(np.diff(state, prepend=-1) != 0, steps, 0))


def _calendar_rows(series: Series, length: int) -> np.ndarray:
    return days_from_rest(series, length, timedelta(0)) * series.steps(DAY) + steps_of_day(series, length)


def _calendar_inputs(day: int) -> np.ndarray:
    """For each row of the calendar: waves over the day, and marks of its hour, its step and its weekday."""
    weekday, slot = np.divmod(np.arange(7 * day), day)
    waves = [wave(2 * np.pi * turns * slot / day) for turns in (1, 2) for wave in (np.cos, np.sin)]
    marks = [np.eye(count)[slot * count // day] for count in (min(day, 24), min(day, 144))]
    return np.column_stack([*waves, *marks, np.eye(7)[weekday], np.isin(weekday, (0, 6))]).astype(np.float32)


def _logistic(inputs: tuple[np.ndarray, ...], switched: np.ndarray, weights: np.ndarray) -> tuple[float, list]:
    """The intercept, and the coefficients of each block of inputs."""
    from sklearn.linear_model import LogisticRegression

    table = np.hstack(inputs, dtype=float)
    # Half a switch and half a stay, at the mean of the inputs, keep both outcomes possible.
    table = np.vstack([table, [table.sum(axis=0) / max(len(table), 1)] * 2])
    model = LogisticRegression(C=_INVERSE_PENALTY, solver="newton-cholesky")
    model.fit(table, np.append(switched, [False, True]), sample_weight=np.append(weights, [0.5, 0.5]))
    return model.intercept_[0], np.split(model.coef_[0], np.cumsum([block.shape[1] for block in inputs])[:-1])


def _normal_scores(values: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """Of values that are among the `ordered` ones. Ties share their middle rank."""
    from scipy.special import ndtri

    return ndtri((np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / (2 * len(ordered)))


def _levels(values: np.ndarray, slots: np.ndarray, day: int) -> tuple[np.ndarray, float, float]:
    """Of one state's readings as normal scores: the mean at each step of the day, and the rest's size and memory."""
    known, rest = ~np.isnan(values), np.full(len(values), np.nan)
    scores = _normal_scores(values[known], np.sort(values[known]))
    usual = np.bincount(slots[known], scores, day) / (np.bincount(slots[known], minlength=day) + 1)
    rest[known] = scores - usual[slots[known]]
    variance, products = max(float(np.nanmean(rest**2)), 0.01), rest[1:] * rest[:-1]
    covariance = np.nansum(products) / max(1, np.count_nonzero(~np.isnan(products)))
    return usual, np.sqrt(variance), float(np.clip(covariance / variance, 0.0, 0.99))


@compiled
def _chain(
    clock: np.ndarray,
    spell: np.ndarray,
    echo: np.ndarray,
    memory: np.ndarray,
    rows: np.ndarray,
    yesterday: np.ndarray,
    lasted: int,
    level: float,
    normal: np.ndarray,
    uniform: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The state and the standard normal process, each (step, path), after the day of states `yesterday`."""
    steps, paths = uniform.shape
    states, levels, day = np.empty((steps, paths), dtype=np.int64), np.empty((steps, paths)), len(yesterday)
    for path in range(paths):
        state, age, score = yesterday[-1], lasted, level
        for step in range(steps):
            before = yesterday[step] if step < day else states[step - day, path]
            logit = clock[state, rows[step]] + spell[state, min(age, spell.shape[1] - 1)]
            if uniform[step, path] * (1 + np.exp(-logit - echo[state] * (before != state))) < 1:
                state, age, score = 1 - state, 1, normal[step, 1, path]
            else:
                age, score = age + 1, memory[state] * score + np.sqrt(1 - memory[state] ** 2) * normal[step, 1, path]
            states[step, path], levels[step, path] = state, score
    return states, levels
