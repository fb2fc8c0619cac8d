"""Each command's report in a browser: on a phone, on a desk and on A4."""

import re

import pytest

from pipelines.formats import money
from pipelines.reports.page import Headline, Report
from tests.pipelines.sites import SITE, run, run_study, write_site

A4_WIDTH = 688  # pixels, within the margins
LONG_NAMES = 'currency = "CFP francs"\n' + SITE.replace("diesel]", f"{'DieselInTheOldPowerHouse' * 2}]")
COMMANDS = {
    "daily": ("--start", "2021-10-25", "--days", 8, "--controllers", "cycle-charging,load-following,hindsight"),
    "check": (),
    "forecast_quality": ("--days", 1, "--forecasters", "persistence,naive-day"),
    "sweep": ("--set", "storage.battery.max_energy=300,600", "--controller", "cycle-charging", "--days", 2),
    "branching": ("--factors", 1, "--factors", 2, "--seeds", 1, "--days", 1),
}
TOO_WIDE = """() => [...document.querySelectorAll("body *")]
    .filter(e => matchMedia("print").matches || !e.closest(".slides"))
    .filter(e => e.getBoundingClientRect().right > document.documentElement.clientWidth + 0.5)
    .map(e => e.outerHTML.slice(0, 100))"""
SCALES = "[...document.images].filter(e => e.offsetWidth).map(e => e.width / e.naturalWidth)"


@pytest.fixture(scope="module")
def report(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "papers":
        where = ("--out", folder / "out", "--cache", folder / "cache", "--scheduler", "synchronous")
        result = run("papers", "gomez-2025", "--days", 1, *where)
    else:
        result = run_study(request.param, write_site(folder, text=LONG_NAMES), *COMMANDS[request.param])
    assert result.exit_code == 0, result.output
    return folder / "out" / "report.html"


@pytest.fixture
def page(browser):
    page, problems = browser.new_page(), []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", problems.append)
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or problems.append(request.url))
    yield page
    page.close()
    assert not problems


@pytest.mark.parametrize("report", [*COMMANDS, "papers"], indirect=True)
def test_a_report_fits_a_phone_a_desk_and_a_sheet_of_paper(page, report):
    for width, media in ((390, "screen"), (700, "screen"), (1400, "screen"), (A4_WIDTH, "print")):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(media=media)
        page.goto(report.as_uri())
        assert not page.evaluate(TOO_WIDE), (width, media)
        # A figure that had to shrink to less than this could not be read.
        assert all(0.7 < scale < 2 for scale in page.evaluate(SCALES)), (width, media)


def test_a_phone_keeps_a_sum_on_one_line_and_prints_the_wide_figure(page, tmp_path):
    report = Report("Rock")
    report.headlines([Headline("Value", money(1_530_000, "EUR"))] * 3)
    with report.figure("Four panels, which a phone shows below each other.") as figure:
        figure.subplots(1, 4)
    (tmp_path / "report.html").write_text(report.html(), "utf-8")
    for width in (700, 390):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto((tmp_path / "report.html").as_uri())
        assert page.locator("strong").first.bounding_box()["height"] < 40
    assert re.search(rb"/Count 1\b", page.pdf(prefer_css_page_size=True))


@pytest.mark.parametrize("report", ["daily"], indirect=True)
def test_a_replay_can_be_explored_down_to_one_day(page, report):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(report.as_uri())
    shown = page.locator(".view:visible")
    assert shown.count() == 0
    page.get_by_title("Sat 30 Oct 2021").click()
    shown.get_by_text("Later").click()
    assert shown.locator("h3").first.inner_text() == "Sun 31 Oct 2021"
    assert shown.locator("svg").first.get_attribute("viewBox") == "0 0 25 200"  # The clock went back.
    assert not page.evaluate(TOO_WIDE)
    shown.get_by_text("Its week").click()
    assert shown.locator("h3").first.inner_text() == "25 to 31 Oct"
    size = re.search(rb"/MediaBox \[0 0 (\d+)\S* (\d+)", page.pdf(prefer_css_page_size=True))
    assert [int(points) for points in size.groups()] == pytest.approx([595, 842], abs=1)
