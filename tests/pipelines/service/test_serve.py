"""The command, as a process."""

import os
import subprocess
import sys
from contextlib import contextmanager
from datetime import timedelta

import httpx
import psutil

from pipelines.service.journal.reader import read_journal
from tests.pipelines.service.plants import LOG, TEXT, TOKEN, body, now, site_in, wait_for
from tests.pipelines.sites import refusal, run, write_site


@contextmanager
def serve(folder, *arguments):
    command = [sys.executable, "-m", "pipelines.serve", "site.toml", "--port", "0", "--data", "data", *arguments]
    environment = os.environ | {"SKERRY_TOKEN": "secret"}
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().split()[-1]
            with httpx.Client(base_url=address, headers=TOKEN, timeout=600, trust_env=False) as client:
                yield process, client
        finally:
            process.kill()


def test_on_the_wall_clock_the_rule_begins_the_controller_takes_over_and_a_kill_loses_nothing(tmp_path):
    write_site(tmp_path, LOG.set_axis(LOG.index + (now().floor("1h") - LOG.index[-1])), TEXT)
    with serve(tmp_path) as (process, client):
        client.post("/v1/readings", json=body(now()))
        wait_for(lambda: client.get("/v1/plan").json().get("controller") == "stochastic", 300)
        assert 'skerry_orders_total{by="rule"}' in client.get("/metrics").text
        workers, start = psutil.Process(process.pid).children(), now() - timedelta(minutes=5, milliseconds=1)
        replies = [client.post("/v1/readings", json=body(start + timedelta(seconds=n))) for n in range(50)]
        process.kill()
    with read_journal(tmp_path / "data") as journal:
        assert sum(count for *_, count in journal.minutes(("reading", "town"))) == 1 + len(replies)
        assert journal.last_advice().plan["controller"] == "stochastic"

    def has_ended(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: workers and all(map(has_ended, workers)))


def test_the_demo_advises_a_plant_that_follows_and_ends_in_order_when_told(tmp_path):
    write_site(tmp_path, text=TEXT)
    with serve(tmp_path, "--demo") as (process, client):
        wait_for(
            lambda: "The generators ran as advised" in (page := client.get("/").text) and "The next 24 hours" in page,
            300,
        )
        process.terminate()
        assert process.wait(60) == 0
    assert "made-up readings" in run("serve", "--demo", "--data", tmp_path / "data").stderr


def test_a_site_that_cannot_be_served_is_refused_at_the_start(tmp_path):
    site = site_in(tmp_path, TEXT.replace("[plan]", '[plan]\ncontroller = "prescient"'))
    assert "know the future" in refusal(run("serve", site.path, "--port", 0, "--data", tmp_path, "--cache", tmp_path))
