"""When each generator's next service falls due, at the rate at which a replay runs it."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pipelines.site import Site

FURTHEST_DAYS = 36_500


def next_services(site: Site, results: xr.Dataset) -> dict[str, dict[str, Any]]:
    """By generator with `service_every`: the hour meter at its next service, and the date; None if it hardly runs.

    Meters stand at `running_hours` when the replay begins.
    """
    times, services = results.indexes["time"], {}
    days = len(times) * site.grid.dispatch_hours / 24
    for name, unit in site.grid.generators.items():
        if (left := unit.hours_to_service(unit.running_hours)) is None:
            continue
        run = np.diff(results["running_hours"].sel(generator=name).values, prepend=unit.running_hours).clip(0).cumsum()
        due, daily = None, run[-1] / days
        if left <= run[-1]:
            due = times[np.searchsorted(run, left)]
        elif left - run[-1] < FURTHEST_DAYS * daily:
            due = times[-1] + pd.Timedelta(days=(left - run[-1]) / daily)
        services[name] = {
            "at_running_hours": unit.running_hours + left,
            "running_hours_a_day": float(daily),
            "expected_date": due and due.tz_localize("UTC").tz_convert(site.timezone).date().isoformat(),
        }
    return services
