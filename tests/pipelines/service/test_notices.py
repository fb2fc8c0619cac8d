import json
import logging
import threading
from contextlib import closing, contextmanager
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from pipelines import PipelineError
from pipelines.service import notices
from pipelines.service.actions import Actions
from pipelines.service.health import health_of
from pipelines.service.notices import Matter, Notices, Throttle, matters_of, recipients_in
from pipelines.service.readings import parse_readings
from pipelines.service.records import Advice
from tests.pipelines.service.plants import TEXT, body, now, orders_from, station_in, wait_for

TRIP = Matter("trip", "critical", "Act now: diesel has tripped. Check it.")
METER = Matter("meter", "warning", "Look into it: a meter is wrong.")


def told(matters_at, seconds, throttle=None, start=0):
    """The time and the texts of each message."""
    throttle, messages = throttle or Throttle(), []
    for second in range(start, start + seconds):
        if due := throttle.due(matters_at(second), second):
            throttle.note_sent(due, second)
            messages.append((second, [each.text for each in due]))
    return messages


def test_a_matter_is_told_once_when_it_has_settled_and_the_end_of_a_critical_one_too():
    assert told(lambda second: [METER, TRIP] if second < 8000 else [], 9000) == [
        (10, [TRIP.text]),
        (610, [METER.text]),
        (8060, ["No longer so: diesel has tripped."]),
    ]
    assert told(lambda second: [METER] * (second < 50) + [TRIP._replace(is_acknowledged=True)], 700) == []


def test_a_critical_alarm_does_not_wait_behind_a_warning_and_a_restart_repeats_nothing():
    throttle = Throttle()
    assert told(lambda second: [METER] + [TRIP] * (second >= 100), 200, throttle) == [
        (60, [METER.text]),
        (110, [TRIP.text]),
    ]
    restarted = Throttle(throttle.told, throttle.standing, throttle.sent)
    assert told(lambda second: [METER, TRIP] * (second > 5020), 900, restarted, start=5000) == []


def test_a_storm_of_flapping_alarms_gives_few_messages_and_each_alarm_is_told():
    rng = np.random.default_rng(0)
    matters = [Matter(str(n), ("critical", "warning")[n % 2], f"Alarm: {n}") for n in range(60)]
    stands = rng.random((24, 60)) < 0.1 * np.linspace(0.2, 4, 24)[:, None]
    stands[-5:] = True
    messages = told(lambda second: [matters[n] for n in np.flatnonzero(stands[second // 150])], 3600)
    assert len(messages) <= notices.MOST_AN_HOUR + 6
    assert sorted(text for _, texts in messages for text in texts if "Alarm" in text) == sorted(m.text for m in matters)


def test_a_start_is_told_ahead_and_when_it_is_ordered_unless_skerry_is_in_control(tmp_path):
    with station_in(tmp_path, TEXT + '[service]\nmode = "control"\n') as station:
        station.inbox.receive(parse_readings(body(now()), station.site))

        def starts(run, hours):
            plan = orders_from(now())
            plan["orders"]["generator"]["diesel"]["run"] = run
            plan["orders"]["next"] = [{"start": ["diesel"], "stop": [], "hours": hours}] * (not run)
            station.orders.give(Advice(plan))
            return [each.text for each in matters_of(station) if each.kind == "start"]

        assert starts(True, 0) == []
        Actions(station, "Ana").switch_mode("advise")
        assert (starts(True, 0), starts(False, 2.0)) == (["Start diesel now."], [])
        due = (now() + timedelta(minutes=15)).tz_convert("Europe/Berlin")
        assert starts(False, 0.25)[0].startswith(f"Be ready to start diesel at about {due:%H:}")


@contextmanager
def receiver():
    """The port of a server that takes apprise's JSON, and the path and content of what it got. It refuses /full."""
    got = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            got.append((self.path, json.loads(self.rfile.read(int(self.headers["Content-Length"])))))
            self.send_response(500 if self.path.startswith("/full") else 200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield server.server_port, got
        finally:
            server.shutdown()
            thread.join()


def test_notices_go_by_severity_and_their_addresses_stay_secret(station, monkeypatch, caplog, capfd, tmp_path):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setattr(notices, "LOOK_SECONDS", 0.05)
    monkeypatch.setattr(notices, "PACES", {kind: pace._replace(settles=0) for kind, pace in notices.PACES.items()})
    station.inbox.receive(parse_readings(body(now()), station.site))
    station.orders.give(Advice(orders_from(now())))
    station.alarms.set("test", "<b>diesel</b> is on fire. Get out.", severity="critical")
    station.inbox.refuse("HTTP", "readings.twon is no key")
    with receiver() as (port, got):
        base = f"json://ana:hunter2@127.0.0.1:{port}"
        environment = {"SKERRY_NOTIFY": f"{base}/all {base}/full-hunter2", "SKERRY_NOTIFY_CRITICAL": f"{base}/urgent"}
        with closing(Notices(station, recipients := recipients_in(environment))):
            wait_for(lambda: "notices" in station.alarms and caplog.text.count("A notice was sent") == 2)
    messages = dict(got)
    assert messages["/urgent"]["message"] == "Act now: <b>diesel</b> is on fire. Get out."
    assert messages["/all"]["title"] == "Test rock: act now"
    assert messages["/all"]["message"].splitlines()[1:3] == [
        "Start diesel now.",
        "Look into it: A reading from HTTP was refused. Have the logger mended.",
    ]
    assert [each.subject for each in station.alarms.standing() if each.code == "notices"] == [
        "address 2 of SKERRY_NOTIFY"
    ]
    station.journal.flush()
    stored = b"".join(file.read_bytes() for file in (tmp_path / "data").iterdir())
    assert b"address 2 of" in stored
    assert "hunter2" not in f"{stored}{caplog.text}{capfd.readouterr()}{health_of(station)}{recipients}"


def test_without_apprise_the_service_says_so_and_keeps_the_address_to_itself(monkeypatch):
    monkeypatch.setattr(notices, "find_spec", lambda name: None)
    assert recipients_in({"SKERRY_NOTIFY": " "}) == []
    with pytest.raises(PipelineError, match=r"^Notices are to go to address 1 of SKERRY_NOTIFY, but apprise is not"):
        recipients_in({"SKERRY_NOTIFY": "json://ana:hunter2@127.0.0.1"})
