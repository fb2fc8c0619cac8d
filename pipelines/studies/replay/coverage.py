"""Which days of a period are replayed, and whether the plant's own log covers them."""

from datetime import date
from typing import NamedTuple

from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.stages.period import Period, choose_period, days_in_common
from pipelines.stages.unit_logs import reader_warnings
from pipelines.studies.replay.as_operated import AS_OPERATED
from pipelines.studies.replay.inputs import ReplayInputs, measure
from pipelines.studies.replay.stretches import Stretch, describe_gaps, split_at_gaps


class Coverage(NamedTuple):
    period: Period
    stretches: list[ReplayInputs]
    """One for each run of whole days."""
    gaps: list[Stretch]
    is_logged: bool
    """Whether the plant's own log covers every stretch."""
    warnings: list[str]


def cover(site: Site, start: str | date | None, days: int, workspace: Workspace, *, skip_gaps: bool) -> Coverage:
    plant = measure(site, workspace)
    histories, warnings = plant.histories, reader_warnings(site, plant.logs)
    if not skip_gaps:
        inputs = ReplayInputs.from_measured(site, plant, choose_period(site, histories, start, days))
        if (
            start is None
            and (last := days_in_common(site, inputs.histories, inputs.period.clock)[1]) > inputs.period.last_day
        ):
            warnings.append(
                f"The histories go on to {last}, but with a gap, so the period ends on {inputs.period.last_day}. Give "
                "--skip-gaps to replay the latest days."
            )
        if gaps := [each for each in split_at_gaps(inputs.period, plant.logged_power(inputs.period)) if each.lacking]:
            warning = (
                f"There is no row {AS_OPERATED}, because the period has {describe_gaps(gaps)}. Choose other days, or "
                "give --skip-gaps."
            )
            return Coverage(inputs.period, [inputs], [], False, [warning])
        return Coverage(inputs.period, [inputs], [], plant.has_log, warnings)

    period = choose_period(site, histories, start, days, allow_gaps=True)
    measured = {name: data["value"].reindex(time=period.times).values for name, data in histories.series.items()}
    parts = split_at_gaps(period, measured | plant.logged_power(period))
    gaps, whole = [each for each in parts if each.lacking], [each.period for each in parts if not each.lacking]
    if not whole:
        raise PipelineError(f"{site.path}: the period has no whole day, but {describe_gaps(gaps)}. Choose other days.")
    if gaps:
        warnings.insert(0, f"Left out: {describe_gaps(gaps)}. Each stretch begins afresh.")
    first = ReplayInputs.from_measured(site, plant, choose_period(site, histories, whole[0].first_day, whole[0].days))
    return Coverage(period, [first, *map(first.over, whole[1:])], gaps, plant.has_log, warnings)
