"""The console without a browser: who gets in, what its forms refuse, and what its pages say."""

import html
import re
from datetime import timedelta

import httpx
import numpy as np
import pytest

from pipelines.reports.operator.now import switching_of
from pipelines.service.actions import Actions
from pipelines.service.console import sessions
from pipelines.service.console.history import spells
from pipelines.service.readings import HOUR, millis, parse_readings
from pipelines.service.records import Advice
from tests.pipelines.service.plants import (
    TEXT,
    TOKEN,
    body,
    form_token,
    now,
    orders_from,
    schedule_from,
    sign_in,
    station_in,
    submit,
)

BROWSER = {"Accept": "text/html"}
LOCK_OUT = {"do": "lock-out", "unit": "diesel", "reason": "Leak"}


def words(reply, part="main"):
    """The text of a page's element, by its tag or id, as far as the next with an id."""
    found = re.search(
        rf'(?s)<(?:{part}\b|\w+ id="{part}")[^>]*>(.*?)(<script|{"$" if part == "main" else " data-live"})', reply.text
    )
    return " ".join(html.unescape(re.sub(r"<[^>]*>?", " ", found[1])).split())


def report(station, time=None, **values):
    station.inbox.receive(parse_readings(body(time or now(), **values), station.site))


def test_a_session_reads_and_acts_outlives_a_restart_and_ends_with_the_password(tmp_path, serving, monkeypatch):
    def jar(client):
        return {f"skerry_session_{client.base_url.port}": key}

    with station_in(tmp_path) as station, serving(station, host="0.0.0.0", password="words") as client:
        refused = client.get("/history", headers=BROWSER)
        assert (refused.status_code, "www-authenticate" in refused.headers) == (401, False)
        assert ('name="password"' in refused.text, station.site.name in refused.text) == (True, False)
        before = dict(client.cookies)
        cookie = sign_in(client, " Ana  Pérez ", "words", headers={"X-Forwarded-Proto": "https"}).headers["set-cookie"]
        assert all(flag in cookie for flag in ("HttpOnly", "SameSite=lax", "Secure"))
        (key,) = dict(client.cookies).values()
        assert key not in before.values()
        client.cookies = jar(client)
        assert "is locked out" in submit(client, **LOCK_OUT).text
        assert [action.person for action in station.journal.actions()] == ["Ana Pérez"]
        # Neither the cookie nor the password is leave to write as a program.
        for headers in ({}, {"Authorization": "Bearer words"}):
            assert client.post("/v1/readings", json=body(now()), headers=headers).status_code == 401
    assert key.encode() not in (tmp_path / "data" / "journal.sqlite").read_bytes()
    with station_in(tmp_path) as station:
        with serving(station, host="0.0.0.0", password="others") as client:
            client.cookies = jar(client)
            assert client.get("/").status_code == 401
        with serving(station, host="0.0.0.0", password="words") as client:
            client.cookies = jar(client)
            assert "Ana Pérez" in words(client.get("/"), "person")
            monkeypatch.setattr(sessions, "SHIFT_SECONDS", 0)
            assert "Sign in" in words(client.get("/"), "person")
            assert submit(client, do="return", unit="diesel").status_code == 403
            client.post("/sign-out", data={"form_token": form_token(client)})
            assert client.get("/").status_code == 401


def test_no_form_is_taken_without_a_session_its_token_and_the_consoles_origin(station, serving):
    with serving(station) as client, httpx.Client(base_url=client.base_url, trust_env=False) as other:
        assert submit(client, **LOCK_OUT).status_code == 403  # A local reader is not signed in.
        assert submit(client, TOKEN, **LOCK_OUT).status_code == 403
        assert other.post("/sign-in", data={"name": "Eve", "password": "secret"}).status_code == 403
        sign_in(client)
        for token in ("", "\xe9", form_token(other)):
            assert submit(client, form_token=token, **LOCK_OUT).status_code == 403
        for headers in (
            {"Origin": "http://elsewhere.example"},
            {"Origin": "null"},
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "http://["},
            {"Sec-Fetch-Site": "same-site"},
        ):
            assert submit(client, headers, **LOCK_OUT).status_code == 403
        assert client.get("/act", params=LOCK_OUT).status_code == 405
        assert not station.calendar.entries
        assert "is locked out" in submit(client, {"Origin": str(client.base_url)}, **LOCK_OUT).text
        assert "frame-ancestors 'self'" in client.get("/actions").headers["content-security-policy"]


def test_guesses_are_limited_by_address_and_in_all_but_lock_no_session_or_token_out(station, serving, monkeypatch):
    monkeypatch.setattr(sessions, "GUESSES_FROM_ALL", 8)
    with serving(station, password="words") as client:

        def guess(password, address):
            return sign_in(client, password=password, headers={"X-Forwarded-For": f"made up, {address}"}).status_code

        assert [guess(each, "a") for each in ["", *"1234", "words", "secret"]] == [403] * 5 + [429] * 2
        assert guess("words", "b") == 303
        assert [guess(each, "c") for each in [*"123", "words"]] == [403] * 3 + [429]
        assert "is locked out" in submit(client, **LOCK_OUT).text
        assert guess("secret", "d") == 303
        monkeypatch.setattr(sessions, "GUESS_SECONDS", 0)
        assert guess("words", "a") == 303


def test_with_no_secret_nobody_signs_in_and_with_the_token_alone_a_browser_is_prompted(station, serving):
    with serving(station, token=None) as client:
        assert "Nobody can sign in" in client.get("/sign-in").text
        token = sessions.Sessions(station.journal, None, None).form_token(*dict(client.cookies).values())
        for password in ("", "None"):
            assert (
                client.post("/sign-in", data={"form_token": token, "name": "Eve", "password": password}).status_code
                == 403
            )
    with serving(station, host="0.0.0.0") as client:
        assert client.get("/", headers=BROWSER).headers["www-authenticate"].startswith("Basic")
        assert {client.get(path).status_code for path in ("/actions", "/history", "/reports", "/report")} == {401}


SOON = {"start": f"{now() + timedelta(days=2):%Y-%m-%dT06:00}", "end": f"{now() + timedelta(days=2):%Y-%m-%dT09:00}"}
OUTAGE = {"do": "outage", "name": "Work", "unit": "diesel", **SOON}


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"do": "derate", "unit": "diesel", "power": "10"}, "cannot run below 40 kW"),
        ({"do": "derate", "unit": "diesel", "power": "500"}, "is rated at 160 kW"),
        ({"do": "derate", "unit": "diesel", "power": "nan"}, "a number above zero"),
        ({"do": "lock-out", "unit": "town"}, "Choose the unit"),
        ({"do": "return", "unit": "diesel"}, "gone already"),
        ({"do": "acknowledge", "id": "9" * 30}, "damaged"),
        ({"do": "mode", "mode": "control"}, "advice only"),
        ({"do": "decline", "reason": "No", "seen": "0"}, "The order has changed"),
        ({"do": "pause"}, "not known"),
        (OUTAGE | {"end": "2001-01-01T00:00"}, "end must be after the start"),
        (OUTAGE | {"start": "2021-01-01T00:00", "end": "2021-01-02T00:00"}, r"over already|Check the year"),
        (OUTAGE | {"end": "9999-12-31T23:59"}, "Check the year"),
        (OUTAGE | {"start": "soon"}, "Give the start"),
        (OUTAGE | {"name": "\0"}, "Give the event a name"),
        (OUTAGE | {"start": f"{now():%Y-%m-%dT00:00}", "repeat": "daily"}, "still last when it repeats"),
        (OUTAGE | {"do": "full-charge"}, "Choose the store"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_form_is_refused_in_an_operators_words_and_changes_nothing(served, fields, said):
    station, client = served
    station.orders.give(Advice(orders_from(now())))
    sign_in(client)
    assert re.search(f"Not done\\. [^<_]*({said})", submit(client, **fields).text)
    assert (station.calendar.entries, station.journal.actions()) == ({}, [])


def test_powers_add_up_to_the_load_whichever_meters_there_are(tmp_path, serving):
    text = TEXT + "[sink.boiler]\nmax_power = 50\n"
    with station_in(tmp_path, text) as station, serving(station) as client:
        rng, start = np.random.default_rng(1), now() - timedelta(seconds=30)

        def shown(readings, on=True):
            station.recent.latest.clear()
            station.recent._minutes.clear()
            station.recent.add(parse_readings(body(start, on=on, **readings), station.site))
            rows = re.findall(r'class="(?:unit|total)"><th>(\w+).*?<td>(≈ )?(.*?)<', client.get("/").text)
            return {name: (bool(about), int(power.replace("\N{MINUS SIGN}", "-"))) for name, about, power in rows}

        plan = orders_from(now())
        plan["orders"]["storage"] = {"battery": {"mode": "follow", "power": 0.0}}
        station.orders.give(Advice(plan))
        # The battery has no meter, and takes what the others leave.
        assert shown({"town": 90.0, "mill": 40.0, "diesel": 80.0, "boiler": 0.0}) == {
            "diesel": (False, 80),
            "battery": (True, -30),
            "mill": (False, 40),
            "boiler": (False, 0),
            "Load": (False, 90),
        }
        assert shown({"town": 90.0, "mill": 40.0, "diesel": 45.0, "boiler": 0.0, "battery": 0.0})["Not"] == (False, 5)
        for _ in range(25):
            ranges = {
                "town": (20, 200),
                "mill": (0, 150),
                "diesel": (40, 160),
                "battery": (-100, 100),
                "boiler": (-50, 0),
            }
            readings = {name: rng.uniform(*ends) if rng.random() < 0.7 else None for name, ends in ranges.items()}
            rows = shown(readings)
            assert rows.pop("Load")[1] == sum(power for _, power in rows.values()), readings


def test_a_coming_blackout_is_critical_a_slim_chance_is_not_and_a_slight_reserve_is_nothing(station, serving):
    report(station)
    plan = orders_from(now()) | {"degraded": True, "reasons": [{"code": "decision", "message": "The reserve."}]}
    plan["orders"]["findings"] = [{"code": "reserve", "amount": 0.5}]
    station.orders.give(Advice(plan))
    with serving(station) as client:
        assert ('class="status good">Valid until' in (page := client.get("/")).text, words(page, "urgent")) == (
            True,
            "",
        )
        station.orders.schedule = schedule_from(now(), unserved=(0, 3, 60))
        assert ("Power may run short" in words(page := client.get("/")), words(page, "urgent")) == (True, "")
        station.orders.schedule = schedule_from(now(), unserved=(10, 40, 60))
        when = (now() + timedelta(hours=20)).tz_convert("Europe/Berlin")
        said = f"A blackout is coming: from about {when:%H:%M on %a} {when.day}"
        assert all(said in words(client.get(path), "urgent") for path in ("/", "/actions", "/history", "/reports"))
        for mean, stands in ((10, True), (3, False), (10, False)):
            station.orders.schedule = schedule_from(now(), unserved=(0, mean, 60))
            assert (said in words(client.get("/"), "urgent")) == stands


def test_without_data_the_page_says_since_when_and_shows_neither_orders_nor_powers(station, serving):
    report(station, last := now() - timedelta(minutes=40))
    station.orders.give(Advice(orders_from(now())))
    with serving(station) as client:
        client.post("/v1/readings", json=body(now(), twon=1), headers=TOKEN)
        text = words(client.get("/"))
    assert f"No data from the plant since {last.tz_convert('Europe/Berlin'):%H:%M}. Check the logger. Run the" in text
    assert not any(each in text for each in ("Start diesel", "Valid until", "Load 90"))
    assert "was refused. Have the logger mended. For the engineer readings.twon" in text


def test_history_joins_like_orders_and_tells_unknown_from_not_followed(station, serving):
    start, half = now().floor("30min") - timedelta(hours=5), timedelta(minutes=30)
    for step, on in ((0, True), (1, True), (2, False), (3, None), (4, None), (8, True)):
        station.orders.give(Advice(orders_from(start + step * half)))
        if on is not None:
            report(station, start + (step + 1) * half, on=on, diesel=100.0 * on)
    station.journal.flush()
    found = spells(station.journal, station.site, millis(start), millis(start + 10 * half), millis(now()))
    assert [((each.start - millis(start)) / HOUR, each.ran, each.verdict) for each in found] == [
        (0.0, ("diesel",), "followed"),
        (1.0, (), "not followed"),
        (1.5, None, "unknown"),
        (2.5, None, "no orders"),
        (4.0, None, "unknown"),  # No later orders have closed it.
        (4.5, None, "no orders"),
    ]
    with serving(station) as client:
        assert "67 % followed: 2 of 3 orders. For 3 orders it is unknown" in words(client.get("/history?period=week"))
        for until in ("noon", "0001-01-01", "9999-01-01", "1960-01-01T00:00"):
            assert client.get("/history", params={"period": "x", "until": until}).status_code == 200


def test_a_unit_that_is_derated_and_locked_out_has_one_button_that_says_what_it_ends(station, serving):
    with serving(station) as client:
        sign_in(client)
        Actions(station, "Ana").derate("diesel", 100)
        assert "Returning it ends" not in client.get("/actions").text
        page = words(submit(client, **LOCK_OUT, back="actions"))
        assert "Leak Returning it ends both of these. Return diesel to service" in page
        assert page.count("Return diesel to service") == 1


def test_the_mark_of_an_order_tells_a_start_from_keeping_on():
    keep, start = Advice(orders_from(now())), Advice(orders_from(now()))
    start.plan["orders"]["start"] = ["diesel"]
    assert switching_of(keep.orders) != switching_of(start.orders)
