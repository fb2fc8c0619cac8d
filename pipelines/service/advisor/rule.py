"""Load following, which gives the orders whenever the planner gives none. It runs in the service's own process."""

from datetime import timedelta

import numpy as np
import pandas as pd

from control import ControlSettings, Microgrid, Outlook, Readings, make_controller
from control.compiled import interpreted
from pipelines.service.advisor.planner import RULE, Answer, Moment, audited
from pipelines.service.history import Past
from pipelines.service.readings import millis
from pipelines.service.recent import Recent


def by_rule(grid: Microgrid, settings: ControlSettings, moment: Moment) -> Answer:
    """It needs no forecast: it expects the next step to be like some part of the last hours."""
    assert moment.readings is not None
    outlook = Outlook(moment.readings.values[:, None], readings=moment.readings, elapsed=moment.elapsed)
    with interpreted():  # so that it never waits for the compiler, and this process need not hold one
        decision = make_controller(RULE, grid, settings).decide(moment.state, outlook)
        return audited(grid, settings, moment, outlook, decision)


def with_first_readings(moment: Moment, past: Past, recent: Recent) -> Readings | None:
    """The moment's readings, or None if a series has none.

    A series that is first heard within a dispatch step has nothing recent before it, so that reading serves.
    """
    site, start = past.site, millis(pd.Timestamp(moment.state.time))
    values = moment.readings.values.copy() if moment.readings else np.full((1, len(site.series)), np.nan)
    for column, name in enumerate(site.series):
        minutes = recent.minutes(name, start - millis(site.step))
        if len(minutes) and minutes[0, 0] > start:
            value = minutes[-1:, 1] / minutes[-1:, 2]
            is_reversed = value < past.reversed_below.get(name, -np.inf)
            values[:, column] = site.spec(name).to_power(np.where(is_reversed, -value, value))
            values[:, column] = site.station.added_to(values, len(site.load))[:, column]
        elif not past.histories.has_history(name):
            values[:, column] = np.nan_to_num(values[:, column])
    return Readings(values, site.finest_step / timedelta(hours=1)) if np.isfinite(values).all() else None
