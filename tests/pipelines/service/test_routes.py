import json
import re
import shutil
import socket
import subprocess
import warnings
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import httpx
import pytest
from hypothesis import HealthCheck, given, settings

from pipelines import PipelineError
from pipelines.service.http import guard
from pipelines.service.records import Advice
from pipelines.service.server import listen
from tests.pipelines.service.plants import (
    TEXT,
    TOKEN,
    body,
    fill_disk,
    free_port,
    now,
    orders_from,
    sign_in,
    station_in,
    submit,
    wait_for,
)


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"time": "noon"}, 422, "time"),
        ({"time": "2150-01-01T00:00Z"}, 422, "time is 2150"),
        ({"time": "1970-01-01T00:00Z"}, 422, "time is 1970"),
        ({"version": 2}, 422, "version"),
        ({"reading": {}}, 422, "Did you mean 'readings'"),
        ({"readings": {"twon": 1}}, 422, "readings.twon"),
        ({"readings": {"\ud800": 1}}, 422, "readings"),
        ({"readings": {"town": "high"}}, 422, "readings.town"),
        ({"readings": {"town": True}}, 422, "readings.town"),
        ({"readings": {"town": float("nan")}}, 422, "readings.town"),
        ({"readings": {"town": 10**400}}, 422, "readings.town"),
        ({"storage": {}}, 422, "'battery' is missing"),
        ({"storage": {"battery": {"energy": 65535}}}, 422, "storage.battery.energy"),
        ({"generator": {"diesel": {"on": "perhaps"}}}, 422, "generator.diesel.on"),
        (b"[]", 422, "JSON object"),
        (b'{"time": 1, "time": 2}', 400, "'time' is given twice"),
        (b"\xff{", 400, "not valid JSON"),
        (b"[" * 60_000, 400, "not valid JSON"),
        (b" " * 70_000, 413, "65,536 bytes"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_bad_input_names_its_field_and_changes_nothing(served, change, status, words):
    station, client = served
    before = station.journal.count, dict(station.recent.latest)
    content = change if isinstance(change, bytes) else json.dumps(body(now()) | change)
    reply = client.post("/v1/readings", content=content, headers=TOKEN)
    assert (reply.status_code, words in reply.json()["detail"]) == (status, True), reply.text
    assert (station.journal.count, station.recent.latest) == before


def test_generated_requests_get_only_replies_that_are_described(served):
    station, client = served
    station.orders.give(Advice(orders_from(now())))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import schemathesis
        from schemathesis import checks

        schema = schemathesis.openapi.from_dict(client.get("/openapi.json").json())
        wanted = [checks.not_a_server_error, checks.status_code_conformance, checks.response_schema_conformance]
        operations = [each.ok() for each in schema.get_all_operations()]
        assert {"/", "/health", "/v1/events", "/v1/history", "/v1/readings"} < {each.path for each in operations}
        for operation in operations:
            for mode in list(schemathesis.GenerationMode)[: 2 if operation.path == "/v1/readings" else 1]:

                @settings(
                    max_examples=40 if operation.path == "/v1/readings" else 3, suppress_health_check=list(HealthCheck)
                )
                @given(operation.as_strategy(generation_mode=mode))
                def ask(case):
                    case.call_and_validate(str(client.base_url), headers=TOKEN, checks=wanted)

                ask()


def test_readings_are_counted_and_their_age_and_the_plans_show_in_health(station, serving):
    with serving(station) as client:
        assert client.get("/v1/plan").status_code == 404
        sent = body(now() - timedelta(minutes=10), mill=None)
        replies = [client.post("/v1/readings", json=sent, headers=TOKEN).json() for _ in range(2)]
        assert replies == [{"stored": 4, "repeated": 0}, {"stored": 0, "repeated": 4}]
        station.orders.give(Advice(orders_from(now() - timedelta(minutes=10))))
        assert "no reading of mill yet" in client.get("/health").json()["alarms"][0]["message"]

        client.post("/v1/readings", json={"time": now().isoformat(), "readings": {"mill": 1}}, headers=TOKEN)
        health = client.get("/health").json()
        assert (health["status"], client.get("/v1/plan").json()["expired"]) == ("ok", False)
        assert [health["readings_age_seconds"], health["plan_age_seconds"]] == pytest.approx([600, 600], abs=60)
        assert 'skerry_readings_total{outcome="repeated"} 4.0' in client.get("/metrics").text

        station.orders.give(Advice(orders_from(now() - timedelta(minutes=31))))
        plan = client.get("/v1/plan").json()
        assert (plan["expired"], plan["degraded"], client.get("/health").json()["status"]) == (True, True, "degraded")
        assert "skerry_plan_valid 0.0" in client.get("/metrics").text


def test_on_a_full_disk_readings_are_used_but_not_acknowledged(station, serving):
    with serving(station) as client:
        make_room = fill_disk(station.journal)
        assert client.post("/v1/readings", json=body(now()), headers=TOKEN).status_code == 507
        station.orders.give(Advice(orders_from(now())))
        assert [reason["code"] for reason in client.get("/v1/plan").json()["reasons"]] == ["journal"]
        make_room()
        assert client.post("/v1/readings", json=body(now()), headers=TOKEN).status_code == 200
        assert client.get("/health").json()["status"] == "ok"


def test_writes_need_the_token_and_without_one_none_is_taken(station, serving):
    with serving(station) as client:
        for options in ({}, {"headers": {"Authorization": "Bearer wrong"}}, {"auth": ("any", "secret")}):
            assert client.post("/v1/readings", json=body(now()), **options).status_code == 401
        assert client.get("/", headers={"Host": "elsewhere.example"}).status_code == 401
    with serving(station, token=None) as client:
        for header in ("Bearer", "Bearer None", "Bearer secret"):
            assert client.post("/v1/readings", json=body(now()), headers={"Authorization": header}).status_code == 401
    assert station.journal.count == 0


def test_off_loopback_all_but_health_needs_the_token(station, serving):
    with pytest.raises(PipelineError, match="SKERRY_TOKEN"):
        listen("0.0.0.0", 0, None)
    with serving(station, host="0.0.0.0", is_running=lambda: False) as client:
        for path in ("/", "/metrics", "/openapi.json", "/v1/plan"):
            assert client.get(path).status_code == 401
            assert client.get(path, headers=TOKEN).status_code != 401
        assert client.get("/", auth=("anyone", "secret")).status_code == 200
        health = client.get("/health")
        assert (health.status_code, health.json()["status"], "battery" in health.text) == (503, "stalled", False)


def test_too_many_requests_are_refused_and_strangers_do_not_use_up_the_plants_share(tmp_path, serving):
    with station_in(tmp_path, TEXT + "[service]\nmax_rate = 2\n") as station, serving(station) as client:
        assert {client.post("/v1/readings").status_code for _ in range(30)} == {401, 429}
        assert client.post("/v1/readings", json=body(now()), headers=TOKEN).status_code == 200


@pytest.mark.parametrize("header", ["Forwarded", "X-Forwarded-For", "X-Forwarded-Proto", "X-Real-IP"])
def test_a_request_through_a_proxy_is_not_local(served, header):
    _, client = served
    assert client.get("/metrics", headers={header: "127.0.0.1"}).status_code == 401
    assert client.get("/metrics", headers={header: "127.0.0.1"} | TOKEN).status_code == 200


def test_without_open_reads_even_a_local_reader_needs_the_token(tmp_path, serving):
    with station_in(tmp_path, TEXT + "[service]\nopen_reads = false\n") as station, serving(station) as client:
        for path in ("/metrics", "/v1/events", "/v1/history"):
            assert [client.get(path, headers=headers).status_code for headers in ({}, TOKEN)] == [401, 200]
        assert "plant" not in client.get("/health").text


NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")


@pytest.mark.skipif(not NGINX, reason="needs nginx: apt-get install nginx-light")
def test_behind_nginx_by_the_manuals_recipe_or_by_its_defaults_reads_need_the_token(station, serving, tmp_path):
    manual = (Path(__file__).parents[3] / "docs" / "service.md").read_text("utf-8")
    recipe = re.search(r"(?s)location / \{.*?\}", manual)[0]
    with serving(station) as client:
        ports, target = (free_port(), free_port()), f"127.0.0.1:{client.base_url.port}"
        places = recipe.replace("127.0.0.1:8080", target), f"location / {{ proxy_pass http://{target}; }}"
        servers = [f"server {{ listen 127.0.0.1:{port}; {place} }}" for port, place in zip(ports, places, strict=True)]
        folders = [f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")]
        head = "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}"
        (tmp_path / "nginx.conf").write_text(f"{head} http {{ access_log off; {' '.join(folders + servers)} }}")
        with subprocess.Popen([NGINX, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]) as nginx:
            try:
                wait_for(lambda: (tmp_path / "nginx.pid").exists(), 20)
                for port in ports:
                    with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as outside:
                        assert {outside.get(path).status_code for path in ("/v1/plan", "/v1/history")} == {401}
                        assert station.site.name not in outside.get("/").text
                        assert outside.get("/v1/history", headers=TOKEN).status_code == 200
                        assert outside.post("/v1/readings", json=body(now()), headers=TOKEN).status_code == 200
                        # By its defaults nginx hides the host, and only a browser's Sec-Fetch-Site can vouch for it.
                        own = {"Origin": str(outside.base_url)}
                        own |= {"Sec-Fetch-Site": "same-origin"} if port == ports[1] else {}
                        assert sign_in(outside, headers=own).status_code == 303
                        form = {"do": "lock-out", "unit": "diesel", "back": "actions"}
                        assert submit(outside, {"Origin": "http://elsewhere.example"}, **form).status_code == 403
                        reply = submit(outside, own, **form)
                        assert (reply.url.port, "is locked out" in reply.text) == (port, True)
            finally:
                nginx.terminate()


def test_silent_connections_lock_out_no_reading_and_are_timed_out(station, serving, monkeypatch):
    monkeypatch.setattr(guard, "REQUEST_SECONDS", 2.0)
    for module in ("http.guard", "server"):
        monkeypatch.setattr(f"pipelines.service.{module}.MAX_CONNECTIONS", 50)
    with serving(station) as client, ExitStack() as stack:
        address = "127.0.0.1", client.base_url.port
        silent = [stack.enter_context(socket.create_connection(address, 30)) for _ in range(60)]
        silent[-1].sendall(b"GET /health HTTP/1.1\r\nHo")
        head = b"POST /v1/readings HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer secret\r\nContent-Length: 9\r\n\r\n"
        silent[-2].sendall(head + b"{")
        assert client.post("/v1/readings", json=body(now()), headers=TOKEN).status_code == 200
        assert {each.recv(1) for each in silent} == {b""}
