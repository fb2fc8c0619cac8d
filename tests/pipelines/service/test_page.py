"""The console in a browser."""

import re
from datetime import timedelta

import pandas as pd
import pytest

from pipelines.service.readings import Reading, millis
from pipelines.service.records import Advice
from tests.pipelines.service.plants import TEXT, now, orders_from, schedule_from, station_in

MARKUP = "<img src=x onerror=alert(1)>" + "W" * 40


@pytest.fixture
def station(tmp_path):
    text = TEXT.replace("Test rock", MARKUP).replace("storage.battery", f'storage."{MARKUP}"')
    text += '[service]\nmode = "control"\n'
    with station_in(tmp_path, text) as station:
        values = {("reading", "town"): 90, ("reading", "mill"): 40, ("energy", MARKUP): 75, ("on", "diesel"): 0}
        station.inbox.receive([Reading(*channel, millis(now()), value) for channel, value in values.items()])
        station.orders.give(Advice(orders_from(now()), {"on": {"diesel": False}}))
        station.orders.schedule = schedule_from(now(), MARKUP)
        yield station


@pytest.fixture
def page(browser):
    page = browser.new_page()
    yield page
    page.close()


@pytest.mark.parametrize("width", [390, 1400])
def test_it_fits_the_screen_loads_nothing_else_and_keeps_names_as_text(station, serving, page, width):
    asked, errors = [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.set_viewport_size({"width": width, "height": 800})
    with serving(station) as client:
        page.goto(address := f"{client.base_url.join('/')}")
        assert page.inner_text("h1") == MARKUP
        assert page.locator("img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == width
        text = " ".join(page.inner_text("main").split())
        assert all(
            words in text for words in ("Start diesel now.", "diesel Start at 100 kW", "25 %", "The next 24 hours")
        )
        assert (set(asked), errors) == ({address}, [])


def test_it_updates_itself_and_never_shows_orders_that_it_cannot_vouch_for(station, serving, page):
    page.clock.install()
    with serving(station, host="0.0.0.0") as client:
        page.goto(str(client.base_url.copy_with(username="operator", password="secret")))
        station.orders.give(Advice(orders_from(now() - timedelta(hours=1))))
        page.wait_for_selector("text=No valid orders")
        assert "Start" not in page.inner_text("#now")
        station.orders.give(Advice(orders_from(now())))
        page.wait_for_selector("text=Valid until")
        assert page.is_hidden("#stale")
    page.clock.fast_forward(8000)
    page.wait_for_selector("text=This page is out of date")
    assert "Start" not in page.inner_text("#now")


def sign_in(page, client, name="Ana"):
    page.goto(str(client.base_url))
    page.get_by_label("Your name").fill(name)
    page.get_by_label("Password").fill("words")
    page.get_by_role("button", name="Sign in").click()


def send(page, heading, button, **fields):
    """Open a form, fill it in by its labels, send it, and return what the page says of it."""
    form = page.locator("details", has=page.get_by_text(heading, exact=True))
    if form.get_attribute("open") is None:
        form.locator("summary").click()
    for label, value in fields.items():
        field = form.get_by_label(re.compile(f"^{label}"))
        field.select_option(label=value) if field.evaluate("e => e.tagName") == "SELECT" else field.fill(value)
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
    return press(page, form.get_by_role("button", name=button, exact=True))


def press(page, button):
    with page.expect_navigation():
        (page.get_by_role("button", name=button).first if isinstance(button, str) else button).click()
    return page.inner_text("#outcome")


def test_an_operator_does_each_action_on_a_phone_and_reads_it_in_the_history(station, serving, page):
    """The test of the operator's guide acts on a wide screen."""
    width, errors, day = 360, [], f"{now() + timedelta(days=2):%Y-%m-%d}"
    page.on("pageerror", errors.append)
    page.set_viewport_size({"width": width, "height": 800})
    station.alarms.set("test", "The roof leaks. Put a bucket under it.", severity="critical")

    def settings():
        return [setting for entry in station.calendar.entries.values() for setting in entry.event["set"].values()]

    with serving(station, host="0.0.0.0", password="words") as client:
        sign_in(page, client, MARKUP)
        assert (
            page.locator(".alarm.critical").evaluate("e => getComputedStyle(e).backgroundColor") == "rgb(179, 38, 30)"
        )
        press(page, "Acknowledge")
        assert f"acknowledged by {MARKUP}" in page.inner_text(".alarm.critical")
        assert "is declined" in send(page, "Decline this order", "Decline", Why=MARKUP)
        assert "Start of diesel declined" in page.inner_text("#out")
        press(page, "Return diesel to service")

        page.get_by_role("link", name="Actions").click()
        send(page, "Lock a unit out", "Lock out", Unit="mill", Reason="Ice")
        assert "below 40 kW" in send(page, "Derate a unit", "Derate", Unit="diesel", Most="30", Reason="Smoke")
        send(page, "Derate a unit", "Derate", Most="120")  # The rest of the form was kept.
        assert all(each in page.inner_text("#units") for each in ("mill is out of service", "to 120", ": Smoke"))
        assert settings() == [False, 120]
        press(page, "Return mill to service")
        press(page, "Return diesel to service")

        period = {"From": f"{day}T06:00", "Until": f"{day}T14:00"}
        send(page, "Enter quiet hours", "Enter", From="23:00", Until="05:30")
        send(page, "Enter a known load", "Enter", Name=MARKUP, Power="90", Repeat="Every week", **period)
        send(page, "Enter a full charge", "Enter", From=f"{day}T06:00", Full=f"{day}T14:00")
        send(page, "Enter an outage", "Enter", Unit="mill", **period)
        send(page, "Enter a test run", "Enter", **period)
        assert settings() == [True, 90, 300, False, True]
        # The browser's clock is UTC, and the site's is Berlin's.
        _, _, _, outage, _ = station.site.events
        assert outage.first_start("Europe/Berlin") == pd.Timestamp(f"{day} 06:00", tz="Europe/Berlin").tz_convert(None)
        listed = page.inner_text("#entered")
        assert all(each in listed for each in ("Every day", "05:30", "a known load of 90", "charged to 100 %"))
        assert not re.search(r"\w[._]\w", listed)
        assert press(page, "Remove") == "Removed: Quiet hours."

        press(page, "Switch to advice")
        assert station.orders.mode == "advise"
        send(page, "Give control to Skerry", "Switch to control")
        assert station.orders.mode == "control"

        page.get_by_role("link", name="History").click()
        for period in ("Shift", "Day", "Week"):
            page.get_by_role("link", name=period, exact=True).click()
            assert page.locator("#past-actions strong").all_inner_texts() == [MARKUP] * 15
            assert "still standing" in page.inner_text("#past-alarms")
            assert "declined" in page.inner_text("#spells")
            assert page.evaluate("document.documentElement.scrollWidth") == width
        assert (page.locator("img").count(), errors) == (0, [])
        page.get_by_role("link", name="Earlier").click()
        assert "None in this period" in page.inner_text("#past-actions")
        page.get_by_role("button", name="Sign out").click()
        assert (
            client.get("/", headers={"Cookie": "{name}={value}".format(**page.context.cookies()[0])}).status_code == 401
        )


def test_news_leave_a_form_as_it_is_and_a_changed_order_is_not_declined(station, serving, page):
    with serving(station, host="0.0.0.0", password="words") as client:
        sign_in(page, client)
        page.get_by_text("Decline this order").click()
        page.get_by_label("Why").press_sequentially("It sm")
        plan = orders_from(now())
        plan["orders"]["generator"]["diesel"]["run"], plan["orders"]["why"] = False, "Keep the generators off."
        station.orders.give(Advice(plan))
        page.wait_for_selector("#order >> text=Keep the generators off.")
        page.keyboard.type("okes")
        assert page.get_by_label("Why").input_value() == "It smokes"
        assert "The order has changed" in press(page, "Decline")
        assert station.journal.actions() == []
