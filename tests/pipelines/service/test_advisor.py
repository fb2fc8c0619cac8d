import importlib
import os
import pickle
import signal
import sys
import time
from contextlib import closing
from datetime import timedelta
from types import SimpleNamespace

import pandas as pd
import pytest

from control import ControlSettings, Microgrid, Readings, State
from control.compiled import interpreted
from pipelines import PipelineError
from pipelines.service import chores
from pipelines.service.advisor.advisor import Advisor, by_rule
from pipelines.service.advisor.models import Models
from pipelines.service.advisor.planner import Moment
from pipelines.service.journal.journal import Journal
from pipelines.service.loop import Loop
from pipelines.service.readings import MINUTE, Reading, millis, parse_readings
from pipelines.service.records import Advice
from pipelines.service.workers import Worker
from tests.control.random_orders import NOW, random_trouble
from tests.pipelines.service.plants import HANDOVER, LOG, body, now, orders_from, site_in, station_in, wait_for


@pytest.mark.parametrize(("load", "runs"), [(150.0, True), (10.0, False)])
def test_with_histories_from_years_ago_the_rule_answers_the_first_reading_at_once(station, tmp_path, load, runs):
    folders, start = chores.Folders(tmp_path / "data", None, 0), now().floor("1h") - timedelta(hours=1)
    with closing(Advisor(station, folders, 0)) as advisor:
        advisor.take_up(chores.load(station.site, folders, download=False))
        station.inbox.receive(parse_readings(body(start.replace(minute=7), 200.0, town=load, mill=20.0), station.site))
        station.supervisor.review(time := millis(start) + 7 * MINUTE, None)
        advice, by = advisor.advise(station.site, millis(start), time, station.supervisor.state(time))
    assert (by, advice.plan["degraded"], advice.orders.on["diesel"]) == ("rule", True, runs)


@pytest.mark.parametrize("seed", [3, 5, 19, 21, 27])
def test_the_rule_gives_the_same_orders_without_the_compiler(seed):
    trouble = random_trouble(seed)
    grid = Microgrid.model_validate(trouble.plant).impaired(trouble.derated)
    state = State(trouble.energy, trouble.on, trouble.since, time=NOW)
    arguments = grid, ControlSettings(), Moment(pd.Timestamp(NOW), 0, state, Readings(trouble.fan[:3, 0], 1 / 12))
    with interpreted():
        orders = by_rule(*arguments).orders
    assert orders == by_rule(*arguments).orders


@pytest.mark.parametrize(("trips", "replaced"), [(False, False), (True, True)])
def test_after_a_restart_the_rule_replaces_orders_that_still_hold_only_if_the_plant_has_changed(
    tmp_path, trips, replaced
):
    derated = body(now()) | {"storage": {"battery": {"energy": 150, "max_power": 20}}}
    with station_in(tmp_path) as station:
        station.inbox.receive(parse_readings(derated, station.site))
        station.orders.give(Advice(orders_from(now()), station.orders.situation()))
    with station_in(tmp_path) as station:
        restored, sends = station.orders.advice, []
        station.inbox.receive([Reading("max_power", "diesel", station.now(), 0)] * trips)
        advisor = SimpleNamespace(advise=lambda *_: (Advice(orders_from(now())), "rule"))
        loop = Loop(station, advisor, None, SimpleNamespace(send=lambda: sends.append(station.orders.advice)))
        assert loop._advise(restored.start, station.now())
        assert (station.orders.advice is not restored, len(sends)) == (replaced, replaced)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a signal that stops a process")
def test_a_worker_is_excused_while_it_imports_but_not_once_it_is_frozen(tmp_path, monkeypatch):
    (tmp_path / "slow_library.py").write_text("import time\ntime.sleep(600)\n")
    monkeypatch.syspath_prepend(tmp_path)
    with closing(Worker(lambda: None)) as worker:
        worker.submit(importlib.import_module, "slow_library")
        wait_for(lambda: worker.busy_seconds - worker.working_seconds > 0.5)
        os.kill(worker._process.pid, signal.SIGSTOP)
        before = worker.working_seconds
        time.sleep(1)
        assert worker.working_seconds - before > 0.6


def sent(draw):
    return draw._replace(models=pickle.loads(pickle.dumps(draw.models)))


def test_while_a_refit_runs_fans_go_on_from_the_last_model_and_the_latest_readings(tmp_path):
    folders, site = chores.Folders(tmp_path / "data", None, 0), site_in(tmp_path)
    Journal(folders.data).close()
    past, midnight = chores.load(site, folders, download=False).past, HANDOVER.tz_convert(None) - timedelta(days=1)
    with closing(Models(folders, 0, lambda: None)) as models:
        first = models.draw(past, midnight - timedelta(hours=1), 2, wait=True)
        meanwhile = models.draw(past, midnight + timedelta(hours=5), 2, wait=False)
        assert meanwhile.models[0] is first.models[0]
        fan = meanwhile.call(*sent(meanwhile).models)
        last = LOG["load"][HANDOVER - timedelta(hours=20)]  # The site forecasts by persistence.
        assert fan["point"].sel(series="town")[0, 0] == pytest.approx(last)
        assert models.collect(wait=True)
        refitted = models.draw(past, midnight + timedelta(hours=5), 2, wait=False)
        assert sent(refitted).models[0].sizes["time"] == sent(first).models[0].sizes["time"] + 24


def test_a_download_that_fails_leaves_the_site_in_service(station, tmp_path, monkeypatch):
    def fail(site):
        raise PipelineError("No answer.")

    monkeypatch.setattr("pipelines.downloads.update.update_weather", fail)
    keys = {"latitude": 54.0, "longitude": 8.0, "forecast.open_meteo": {"url": "http://127.0.0.1:1"}}
    loaded = chores.load(station.site.with_keys(keys), chores.Folders(tmp_path / "data", None, 0), download=True)
    assert (loaded.download_failure, list(loaded.past.histories.series)) == ("No answer.", ["town", "mill"])
