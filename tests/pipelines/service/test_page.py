from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pipelines.service.readings import Reading, millis
from pipelines.service.records import Advice
from tests.pipelines.service.plants import TEXT, now, orders_from, station_in

MARKUP = "<img src=x onerror=alert(1)>" + "W" * 40


@pytest.fixture
def station(tmp_path):
    with station_in(
        tmp_path, TEXT.replace("Test rock", MARKUP).replace("storage.battery", f'storage."{MARKUP}"')
    ) as station:
        values = {("reading", "town"): 90, ("reading", "mill"): 40, ("energy", MARKUP): 75, ("on", "diesel"): 0}
        station.receive([Reading(*channel, millis(now()), value) for channel, value in values.items()])
        station.give(Advice(orders_from(now())))
        bands = np.linspace(50, 200, 24)[:, None] + [-30, 0, 30]
        station.schedule = xr.Dataset(
            {
                "energy": (("time", "storage", "band"), bands[:, None]),
                "net_load": (("time", "band"), bands - 100),
                "unserved": (("time", "band"), 0 * bands),
                "on": (("time", "generator"), np.linspace(0, 1, 24)[:, None]),
            },
            {
                "time": pd.date_range(now().tz_convert(None), periods=24, freq="1h"),
                "storage": [MARKUP],
                "generator": ["diesel"],
            },
        )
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
        station.give(Advice(orders_from(now() - timedelta(hours=1))))
        page.wait_for_selector("text=No valid orders")
        assert "Start" not in page.inner_text("#now")
        station.give(Advice(orders_from(now())))
        page.wait_for_selector("text=Valid until")
        assert page.is_hidden("#stale")
    page.clock.fast_forward(8000)
    page.wait_for_selector("text=This page is out of date")
    assert "Start" not in page.inner_text("#now")
