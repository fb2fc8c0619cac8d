"""A simulated plant that lives through the end of a site's history, and follows the service's orders."""

from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from control import Decision, Outcome, Outlook, Readings, State, make_controller, run_plant
from pipelines.errors import PipelineError
from pipelines.service.history import Past
from pipelines.site import Site
from pipelines.stages.period import Clock

LONGEST = timedelta(days=60)
_TABLES = (BaseModel, dict, tuple)


class SimulatedPlant:
    """`body()` is what it reports, and `follow(plan)` runs it for one dispatch step."""

    def __init__(self, past: Past, span: timedelta = LONGEST) -> None:
        self._site = site = past.site
        self._step = site.dispatch_step or site.step
        self._grid = site.grid.at_step(self._step)
        table = pd.DataFrame({name: history["value"].to_series() for name, history in past.finest.items()})
        whole = table[[name for name in table if past.histories.has_history(name)]].dropna().index
        if whole.empty:
            raise PipelineError(f"{site.path}: the histories have no time in common, so there is nothing to simulate.")
        self._clock = clock = Clock.of(site, past.histories)
        self.end = clock.floor(whole[-1])
        self.time = clock.start_of(clock.day_of(self.end - min(span, (self.end - whole[0]) / 3)))
        self._measured = table.ffill().fillna(0.0)
        self._state = replace(State.initial(self._grid), time=self.time.to_pydatetime())
        self._power: dict[str, float] = {}
        self._specs = {name: site.spec(name) for name in site.series}
        self._rule = make_controller("load-following", site.grid, site.control)
        self.outcome: Outcome | None = None
        """Of the last step."""

    def body(self) -> dict[str, Any]:
        state = self._state

        def generator(name: str) -> dict[str, Any]:
            told = {"on": bool(state.on[name]), "running_hours": state.running_hours.get(name)}
            if not np.isfinite(hours := state.hours_since_switch.get(name, np.inf)):
                return told
            return told | {"since": _text(self.time - timedelta(seconds=round(3600 * hours)))}

        return {
            "time": _text(self.time),
            "storage": {name: {"energy": float(energy)} for name, energy in state.energy.items()},
            "generator": {name: generator(name) for name in self._grid.generators},
            "readings": self._rows(self.time - self._step).mean().to_dict() | self._power,
        }

    def follow(self, plan: dict[str, Any]) -> None:
        self.run(Decision(plan["on"], plan["setpoints"], plan["saturating"]))

    def own_rule(self) -> Decision:
        """Load following, which expects the next step to be like some part of the last two hours."""
        site = self._site
        values = self._powers(self._measured.loc[self.time - timedelta(hours=2) : self.time - site.finest_step])
        readings = Readings(values, site.finest_step / timedelta(hours=1))
        elapsed = (self.time - self._clock.floor(self.time)) // self._step
        return self._rule.decide(self._state, Outlook(values[:, None], readings=readings, elapsed=elapsed))

    def run(self, decision: Decision) -> None:
        site = self._site
        outcome = self.outcome = run_plant(self._grid, self._state, decision, self._powers(self._rows(self.time)))
        self.time += self._step
        self._state = replace(outcome.state, time=self.time.to_pydatetime())
        self._power = {name: float(power) for name, power in outcome.power.items() if name not in site.series}

    def _powers(self, rows: pd.DataFrame) -> np.ndarray:
        site = self._site
        values = np.column_stack([spec.to_power(rows[name].to_numpy()) for name, spec in self._specs.items()])
        return site.station.added_to(values, len(site.load))

    def _rows(self, start: pd.Timestamp) -> pd.DataFrame:
        return self._measured.loc[start : start + self._step - self._site.finest_step]


def disconnected(site: Site) -> Site:
    """The site without the tables within `[service]`. Orders for a simulated plant must never reach a real one."""
    given = site.service.model_fields_set
    return site.changed({f"service.{key}": None for key in given if isinstance(getattr(site.service, key), _TABLES)})


def _text(time: pd.Timestamp) -> str:
    return f"{time.isoformat()}Z"
