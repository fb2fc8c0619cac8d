"""Plan the next step, and say in what way the plan is less than it should be."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from control import Microgrid, Orders, State
from control.orders.wording import remark
from forecast.history.times.steps import Grid
from pipelines.engine.provenance import stamp
from pipelines.engine.workspace import Workspace
from pipelines.formats import local_stamps
from pipelines.operation.reasons import (
    Reason,
    age_of_state,
    change_of_clock,
    doubts_about_readings,
    impairments,
    implausible_forecasts,
    refuse_old_readings,
)
from pipelines.operation.state_file import read_state, to_utc
from pipelines.site import Site
from pipelines.stages.control import site_controller
from pipelines.stages.decision import Decided, decision_task
from pipelines.stages.fans import Forecasts, refuse_foresight, without_foresight
from pipelines.stages.history import Histories, read_histories, read_series
from pipelines.stages.meters import Meters
from pipelines.stages.period import Clock

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class NextStep:
    """Orders and setpoints for one dispatch step, and the schedule that is expected from its step on.

    Attributes
    ----------
    site, controller
        What was planned for, and the name of the controller that decided.
    time
        The start of the dispatch step, on the site's clock.
    issued, orders
        What to tell the plant: as `control.Orders`, and as the plain values of `plan.json`.
    on
        By generator, whether it is to run.
    setpoints
        By unit, in the site's power unit: the same decision for a plant whose units share the load by droop.
    saturating
        Whether setpoints may lie beyond the units' limits.
    reasons
        Why the plan is degraded. It is empty for a sound plan.
    notes
        Remarks on the files and the forecasts.
    schedule
        The expected power, stored energy and commitment in each coming step, with their bands.
    """

    site: Site
    controller: str
    time: pd.Timestamp
    on: dict[str, bool]
    setpoints: dict[str, float]
    saturating: bool
    reasons: list[Reason]
    notes: list[str]
    schedule: xr.Dataset
    orders: dict[str, Any] = field(default_factory=dict)
    issued: Orders = field(default_factory=lambda: Orders({}))

    @property
    def until(self) -> pd.Timestamp:
        """The end of the dispatch step."""
        return self.time + (self.site.dispatch_step or self.site.step)

    @property
    def levels_until(self) -> pd.Timestamp:
        """The end of the step. A plant that acts on the levels in its orders needs no new plan before then."""
        start = self.schedule.indexes["time"][0].tz_localize("UTC").tz_convert(self.site.timezone)
        return start + self.site.step

    @property
    def degraded(self) -> bool:
        return bool(self.reasons)

    def __repr__(self) -> str:
        running = ", ".join(name for name, on in self.on.items() if on) or "no generator"
        return f"<NextStep at {self.time} by {self.controller}: run {running}{'; degraded' * self.degraded}>"

    def plot(self, *, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """Draw the expected power and stored energy, with their bands.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on: one for the powers alone, or a second for the stored energy.
        """
        from control.plots import plot_schedule

        return plot_schedule(self.schedule, self.site.power_unit, ax)

    def to_dict(self) -> dict[str, Any]:
        """What the command `plan` prints."""
        return stamp("plan") | {
            "site": self.site.name,
            "controller": self.controller,
            "time": self.time.isoformat(),
            "until": self.until.isoformat(),
            "levels_until": self.levels_until.isoformat(),
            "power_unit": self.site.power_unit,
            "orders": self.orders,
            "on": self.on,
            "setpoints": self.setpoints,
            "saturating": self.saturating,
            "expected_power": {name: order.power for name, order in self.issued.units.items()},
            "degraded": self.degraded,
            "reasons": [reason._asdict() for reason in self.reasons],
            "notes": self.notes,
        }

    def table(self) -> pd.DataFrame:
        """The schedule with a row a step, as in `schedule.csv`."""
        schedule = self.schedule
        columns: dict[str, Any] = {"time": local_stamps(schedule["time"], self.site.timezone)}
        columns |= {f"{name}.on": schedule["on"].sel(generator=name).values for name in self.on}
        banded = {f"{name}.power": schedule["power"].sel(unit=name) for name in self.setpoints}
        banded |= {f"{name}.energy": schedule["energy"].sel(storage=name) for name in self.site.storage}
        for name, values in (banded | {key: schedule[key] for key in ("net_load", "unserved")}).items():
            for band, suffix in (("mean", ""), ("low", "_low"), ("high", "_high")):
                columns[name + suffix] = values.sel(band=band).values
        return pd.DataFrame(columns)


def plan_next_step(
    site: Site,
    state: str | Path | Mapping[str, Any],
    *,
    at: str | datetime | None = None,
    controller: str | None = None,
    seed: int = 0,
    workspace: Workspace | None = None,
) -> NextStep:
    """Plan from the histories and the plant's state. Raises `PipelineError` if the data are too old to plan from.

    Parameters
    ----------
    site
        The site, as from `load_site`.
    state
        The path of a state file, or a dictionary with its content.
    at
        The plan is for the dispatch step that starts nearest to this: a time, "now", or by default the state's time.
    controller
        Its name; by default the site's `plan.controller`.
    seed
        Of the fan's random draws.
    workspace
        Give one with a cache to reuse fitted models.
    """
    refuse_foresight(site)
    workspace = workspace or Workspace()
    measurement = read_state(state, site)
    now = measurement.time if at is None else to_utc(at, site.timezone, "--at")
    time = _nearest_dispatch(site, now)
    histories = read_histories(site, workspace, time)
    clock = Clock.of(site, histories)
    reasons = [*age_of_state(site, measurement, now, clock), *impairments(site, measurement)]
    refuse_old_readings(site, histories, time, clock)
    name, grid = controller or site.plan.controller, site.grid.impaired(measurement.max_power)
    return plan_from(site, histories, name, time, measurement.state_at(time), seed, workspace, reasons, grid)


def _nearest_dispatch(site: Site, now: pd.Timestamp) -> pd.Timestamp:
    length = site.dispatch_step or site.step
    steps = Grid.of(length, site.timezone)
    nearest = steps.index(int((now + length / 2).floor("s").timestamp()))
    return pd.Timestamp(steps.start(nearest), unit="s").as_unit("ns")


def plan_from(
    site: Site,
    histories: Histories,
    controller: str,
    time: pd.Timestamp,
    state: State,
    seed: int,
    workspace: Workspace,
    reasons: Sequence[Reason] = (),
    grid: Microgrid | None = None,
) -> NextStep:
    """The plan for the dispatch step at `time`. `grid` is the plant, if some of it has failed."""
    is_finer = site.finest_step < site.step
    site = without_foresight(site)  # the plan that follows a replay has no future to read
    meters = Meters(
        site, histories, read_series(site, workspace, site.finest_step, time) if is_finer else histories.series
    )
    task = decision_task(site, controller, time, state, Forecasts(site, histories, seed), meters, grid)
    decided = Decided.from_dataset(*workspace.compute([task]))
    planned = next_step_of(site, histories, controller, time, decided, reasons, meters.finer if is_finer else None)
    planned.notes.extend(_services_due(site, state))
    return planned


def _services_due(site: Site, state: State) -> Iterator[str]:
    for name, unit in site.grid.generators.items():
        if (left := unit.hours_to_service(state.running_hours.get(name, unit.running_hours))) is not None:
            yield f"{name}: Its service is {'due in' if left >= 0 else 'overdue by'} {abs(left):,.0f} running hours."


def next_step_of(
    site: Site,
    histories: Histories,
    controller: str,
    time: pd.Timestamp,
    decided: Decided,
    reasons: Sequence[Reason] = (),
    finer: Histories | None = None,
) -> NextStep:
    """The result of the stage `plan`, degraded by `reasons` and by any that are found here.

    `finer` holds the series at the plant's step, in which a fault shows before the step is over.
    """
    clock = Clock.of(site, histories)
    leads = max(decided.schedule.sizes["time"], site_controller(site, controller).leads)
    remarks = [remark(finding, site.power_unit) for finding in decided.orders.findings]
    return NextStep(
        site=site,
        controller=controller,
        time=clock.local(time),
        on=decided.orders.on,
        setpoints=decided.setpoints,
        saturating=decided.saturating,
        reasons=[
            *reasons,
            *doubts_about_readings(histories, time, clock, finer),
            *implausible_forecasts(decided.notes),
            *change_of_clock(clock, time, leads),
            *(Reason("decision", f"{text[0].upper()}{text[1:]}.") for text in remarks),
        ],
        notes=[*histories.warnings, *decided.notes.replace("at 1 of 1 origins, ", "").splitlines()],
        schedule=decided.schedule,
        orders=decided.orders.to_dict(),
        issued=decided.orders,
    )
