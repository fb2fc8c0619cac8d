"""What the operator's page is shown of the station."""

import pandas as pd

from pipelines.reports.operator.page import Heard, View
from pipelines.service.readings import SECOND, local_text, millis, needed_channels
from pipelines.service.station import Station
from pipelines.service.troubles import is_overdue


def view_of(station: Station) -> View:
    with station.changed:
        site, now, heard = station.site, station.now(), []
        for channel in needed_channels(site):
            if (last := station.recent.latest.get(channel)) is None:
                heard.append(Heard(*channel, None, None, True))
            else:
                age = max(0, now - last.time) / SECOND
                heard.append(Heard(*channel, last.value, age, is_overdue(site, station.recent, channel, now)))
        schedule = station.schedule
        if schedule is not None and now - millis(schedule.indexes["time"][0]) >= 3 * millis(site.step):
            schedule = None
        return View(
            site=site,
            now=pd.Timestamp(local_text(now, site)).tz_convert(site.timezone) if now else None,
            by_readings=station.by_readings,
            plan=station.plan(),
            orders=station.advice.orders if station.advice else None,
            seconds_left=station.millis_left() / SECOND,
            renewing=station.is_renewing(),
            heard=heard,
            alarms=[alarm.message for alarm in station.standing_alarms()],
            followed=[bool(followed) for _, followed in station.followed],
            schedule=schedule,
        )
