"""Which days of a period are replayed, and whether the plant's own log covers them."""

from datetime import date
from typing import NamedTuple

from pipelines.engine.workspace import Workspace
from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.stages.history import read_histories
from pipelines.stages.period import Period, choose_period, days_in_common
from pipelines.studies.replay.as_operated import AS_OPERATED, Logs, log_warnings, logged_power, read_logs
from pipelines.studies.replay.inputs import ReplayInputs
from pipelines.studies.replay.stretches import Stretch, describe_gaps, split_at_gaps


class Coverage(NamedTuple):
    period: Period
    stretches: list[ReplayInputs]
    """One for each run of whole days."""
    gaps: list[Stretch]
    logs: Logs
    """Empty unless they cover every stretch."""
    warnings: list[str]


def cover(site: Site, start: str | date | None, days: int, workspace: Workspace, *, skip_gaps: bool) -> Coverage:
    _ = site.grid  # A site that cannot be run is refused before its files are read.
    logs = read_logs(site, workspace)
    warnings = log_warnings(site, logs)
    if not skip_gaps:
        inputs = ReplayInputs.of(site, start, days, workspace)
        if (
            start is None
            and (last := days_in_common(site, inputs.histories, inputs.period.clock)[1]) > inputs.period.last_day
        ):
            warnings.append(
                f"The histories go on to {last}, but with a gap, so the period ends on {inputs.period.last_day}. Give "
                "--skip-gaps to replay the latest days."
            )
        if gaps := [
            each for each in split_at_gaps(inputs.period, logged_power(site, logs, inputs.period)) if each.lacking
        ]:
            warning = (
                f"There is no row {AS_OPERATED}, because the period has {describe_gaps(gaps)}. Choose other days, or "
                "give --skip-gaps."
            )
            return Coverage(inputs.period, [inputs], [], {}, [warning])
        return Coverage(inputs.period, [inputs], [], logs, warnings)

    histories = read_histories(site, workspace)
    period = choose_period(site, histories, start, days, allow_gaps=True)
    measured = {name: data["value"].reindex(time=period.times).values for name, data in histories.series.items()}
    parts = split_at_gaps(period, measured | logged_power(site, logs, period))
    gaps, whole = [each for each in parts if each.lacking], [each.period for each in parts if not each.lacking]
    if not whole:
        raise PipelineError(f"{site.path}: the period has no whole day, but {describe_gaps(gaps)}. Choose other days.")
    if gaps:
        warnings.insert(0, f"Left out: {describe_gaps(gaps)}. Each stretch begins from the site file's initial state.")
    first = ReplayInputs.of(site, whole[0].first_day, whole[0].days, workspace)
    return Coverage(period, [first, *map(first.over, whole[1:])], gaps, logs, warnings)
