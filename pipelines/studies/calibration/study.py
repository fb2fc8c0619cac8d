"""Calibrate a site: from its files to the table that `control.calibrate` takes, and from the result to its keys."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from control import Calibration, ControlError, Estimate, StationUse, calibrate
from control.calibration.balance import has_reversed_sign
from control.calibration.description import ENERGY_KEYS
from control.calibration.log import PlantLog
from forecast.history.units import get_unit
from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.site.document import join_key
from pipelines.site.rewriting import rewritten
from pipelines.stages.measured_plant import MeasuredPlant
from pipelines.stages.period import Period, choose_period, days_in_common
from pipelines.stages.unit_logs import read_unit_logs, reader_warnings, reversed_sign
from pipelines.studies.replay.trust import faulty_readings

MINUTE = timedelta(minutes=1)


@dataclass(frozen=True, eq=False, repr=False)
class SiteCalibration:
    """What `calibrate_site` found.

    Parameters
    ----------
    given
        The site as its file describes it.
    calibration
        The estimates, and the model beside the log.
    changes
        By dotted key of the site file, each value that the fit changes.
    step
        The step at which the log was read.
    warnings
        What is suspect in the log.
    """

    given: Site
    calibration: Calibration
    changes: dict[str, Any]
    step: timedelta
    warnings: list[str]

    @property
    def site(self) -> Site:
        """The site with the fitted values."""
        return self.given.with_keys(self.changes)

    def site_file(self, folder: str | Path) -> str:
        """The text of the user's site file with the fitted values, for a file in this folder."""
        remarks = {join_key(each.path): _remark(each) for each in self.calibration.estimates if each.fitted}
        return rewritten(self.given, self.changes, remarks, Path(folder))

    def __repr__(self) -> str:
        return f"{self.given.name}: {self.calibration!r}"


def calibrate_site(
    site: Site, start: str | date | None = None, days: int | None = None, *, workspace: Workspace | None = None
) -> SiteCalibration:
    """Fit a site's figures and its rule to the logs that its file names.

    Parameters
    ----------
    site
        As from `load_site`.
    start, days
        The first day and the number of days to fit to; all others check the fit. One alone stands for the rest of the
        log, or for its first days. Without either, every third week is held out, or the last third of a short log.
    workspace
        Its cache keeps what is read from the files.
    """
    workspace, grid = workspace or Workspace(), site.grid
    if not site.load or not any(name in site.logs for name in (*grid.generators, *grid.storage, *grid.links)):
        raise PipelineError(
            f"{site.path}: there is no log to fit to. Give the load and each generator a `history` of its power. If "
            "you can, also give each store a `charge_history` and a `history`, and the fuel as `fuel_history`. Two "
            "weeks at one to fifteen minutes are enough."
        )
    plant = MeasuredPlant.read(_at_the_logs_step(site, workspace), workspace)
    first, last = days_in_common(site, plant.histories, plant.clock)
    times = plant.times_of(Period(plant.clock, first, (last - first).days + 1))
    table, fit_days = plant.log_table(times), None
    for name in (*grid.storage, *grid.links):
        if name in plant.logs and has_reversed_sign(PlantLog(grid, table), name):
            raise PipelineError(f"{site.path}, {site.key_of(name)}: {reversed_sign(plant.logs[name])}")
    if start is not None or days is not None:
        since = choose_period(site, plant.histories, start or first, days or 1, allow_gaps=True).first_day
        fit_days = [since + timedelta(days=day) for day in range(days or (last - since).days + 1)]
    station = StationUse(**dict(site.station))
    try:
        found = calibrate(
            grid, table, capacity=site.capacities, station=station, settings=site.control, fit_days=fit_days
        )
    except ControlError as error:
        raise PipelineError(f"{site.path}: {error}") from None
    warnings = [*reader_warnings(site, plant.logs), *(each.text for each in faulty_readings(plant, times))]
    warnings = [line for line in warnings if "negative reading" not in line]
    return SiteCalibration(site, found, dict(_changes(site, found)), plant.site.finest_step, warnings)


def _at_the_logs_step(site: Site, workspace: Workspace) -> Site:
    """Means over a longer step would hide the starts, and what goes in and out of a store within it."""
    if site.finest_step == MINUTE:
        return site
    logs = read_unit_logs(site, workspace).values()
    seconds = min(log.history.attrs["source_step_seconds"] for log in logs if log.kind == "power")
    minutes = site.finest_step // MINUTE
    finest = next((n for n in range(1, minutes) if not minutes % n and 60 * n >= seconds), minutes)
    return site if finest == minutes else site.with_keys({"plant_step": f"{finest}min"})


def _changes(site: Site, found: Calibration) -> Iterator[tuple[str, Any]]:
    fitted, document = found.fitted, site.document
    for estimate in found.estimates:
        if estimate.fitted and estimate.path[-1] not in ("round_trip", "power_limits", *ENERGY_KEYS):
            yield join_key(estimate.path), as_written(estimate.value)
    for name, unit in fitted.grid.generators.items():
        if unit.fuel_price != site.generator[name].fuel_price:
            yield join_key(["generator", name, "fuel_price"]), unit.fuel_price
    for name, store in fitted.grid.storage.items():
        before, capacity, written = site.storage[name], fitted.capacity[name], document["storage"][name]
        if "capacity" not in written and store.max_energy != before.max_energy:
            yield join_key(["storage", name, "capacity"]), capacity
        for key in ENERGY_KEYS:
            energy, was = getattr(store, key), getattr(before, key)
            if isinstance(written.get(key), str):
                if abs(energy / capacity - was / before.full_energy) > 1e-9:
                    yield join_key(["storage", name, key]), f"{100 * energy / capacity:.6g}%"
            elif energy != was:
                yield join_key(["storage", name, key]), float(f"{energy:.10g}")
        if store.power_limits != before.power_limits:
            lines = {side: as_written(each) for side, each in store.power_limits.model_dump().items() if each}
            yield join_key(["storage", name, "power_limits"]), lines
        gauge = before.charge_history
        if gauge and get_unit(gauge.unit or "%").quantity != "share" and capacity != before.full_energy:
            # The gauge's energy is its share of a capacity that turned out to be another.
            scale = gauge.scale * capacity / before.full_energy
            yield join_key(["storage", name, "charge_history", "scale"]), float(f"{scale:.6g}")


def as_written(value: Any) -> Any:
    """A value as a site file holds it."""
    if isinstance(value, timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds}s" if seconds % 60 else f"{seconds // 60}min"
    if isinstance(value, dict):
        return {key: as_written(each) for key, each in value.items()}
    return [as_written(each) for each in value] if isinstance(value, tuple | list) else value


def _remark(estimate: Estimate) -> str:
    given, low, high = (as_written(each) for each in (estimate.given, estimate.low, estimate.high))
    interval = f", 95 % interval {low} to {high}" if isinstance(low, float | str) else ""
    was = "" if given is None or isinstance(given, dict) or given == [] else f"; was {given}"
    return f"fitted{interval}{was}"
