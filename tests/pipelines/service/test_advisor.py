from contextlib import closing
from datetime import timedelta

import pytest

from pipelines import PipelineError
from pipelines.service import chores
from pipelines.service.advisor import Advisor
from pipelines.service.journal import Journal
from pipelines.service.models import Models
from pipelines.service.readings import MINUTE, millis, parse_readings
from tests.pipelines.service.plants import HANDOVER, LOG, body, now, site_in


@pytest.mark.parametrize(("load", "runs"), [(150.0, True), (10.0, False)])
def test_with_histories_from_years_ago_the_rule_answers_the_first_reading_at_once(station, tmp_path, load, runs):
    folders, start = chores.Folders(tmp_path / "data", None, 0), now().floor("1h")
    with closing(Advisor(station, folders, 0)) as advisor:
        advisor.take_up(chores.load(station.site, folders, download=False))
        station.receive(parse_readings(body(start.replace(minute=7), 200.0, town=load, mill=20.0), station.site))
        station.supervisor.review(time := millis(start) + 7 * MINUTE, None)
        advice, by = advisor.advise(station.site, millis(start), time, station.supervisor.state(time))
    assert (by, advice.plan["degraded"], advice.orders.on["diesel"]) == ("rule", True, runs)


def test_while_a_refit_runs_fans_go_on_from_the_last_model_and_the_latest_readings(tmp_path):
    folders, site = chores.Folders(tmp_path / "data", None, 0), site_in(tmp_path)
    Journal(folders.data).close()
    past, midnight = chores.load(site, folders, download=False).past, HANDOVER.tz_convert(None) - timedelta(days=1)
    with closing(Models(folders, 0, lambda: None)) as models:
        first = models.draw(past, midnight - timedelta(hours=1), 2, wait=True)
        meanwhile = models.draw(past, midnight + timedelta(hours=5), 2, wait=False)
        assert meanwhile.models[0] is first.models[0]
        fan = meanwhile.call(*meanwhile.models)
        last = LOG["load"][HANDOVER - timedelta(hours=20)]  # The site forecasts by persistence.
        assert fan["point"].sel(series="town")[0, 0] == pytest.approx(last)
        assert models.collect(wait=True)
        refitted = models.draw(past, midnight + timedelta(hours=5), 2, wait=False)
        assert refitted.models[0].sizes["time"] == first.models[0].sizes["time"] + 24


def test_a_download_that_fails_leaves_the_site_in_service(station, tmp_path, monkeypatch):
    def fail(site):
        raise PipelineError("No answer.")

    monkeypatch.setattr("pipelines.downloads.update.update_weather", fail)
    keys = {"latitude": 54.0, "longitude": 8.0, "forecast.open_meteo": {"url": "http://127.0.0.1:1"}}
    loaded = chores.load(station.site.with_keys(keys), chores.Folders(tmp_path / "data", None, 0), download=True)
    assert (loaded.download_failure, list(loaded.past.histories.series)) == ("No answer.", ["town", "mill"])
