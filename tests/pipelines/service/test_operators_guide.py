"""The guide's command, on a small site, and every word in bold of its steps pressed in a browser."""

import re
import shlex
from pathlib import Path

from tests.pipelines.service.plants import TEXT
from tests.pipelines.service.test_serve import serve
from tests.pipelines.sites import write_site

GUIDE = (Path(__file__).parents[3] / "docs" / "guide-operator.md").read_text("utf-8")
TYPED = {"Sign in": ("Your name", "Ana"), "Lock out": ("Reason", "Oil leak"), "Decline": ("Why", "No fuel")}


def test_the_operators_guide_leads_through_the_demo(tmp_path, browser):
    (command,) = re.findall(r"```sh\n(.*)\n```", GUIDE)
    program, name, *arguments = shlex.split(command)
    assert (program, name) == ("skerry", "serve")
    write_site(tmp_path, text=TEXT.replace("generator.diesel", "generator.small"))
    with serve(tmp_path, *arguments) as (_, client), browser.new_page(viewport={"width": 1400, "height": 800}) as page:
        page.set_default_timeout(300_000)
        page.goto(str(client.base_url))
        page.wait_for_selector("text=The generators ran as advised")
        page.wait_for_selector("text=The next 24 hours")
        assert "This is a demo" in page.inner_text("#demo")
        page.set_default_timeout(60_000)
        for label in re.findall(r"\*\*(.+?)\*\*", " ".join(GUIDE.split())):
            if label in TYPED and (field := page.get_by_label(TYPED[label][0]).locator("visible=true")).count():
                field.fill(TYPED[label][1])
            if label == "Lock out":
                page.locator("select:visible").select_option("small")
            page.locator("a, button, summary").get_by_text(label, exact=True).locator("visible=true").click()
            page.wait_for_load_state()
            assert not page.locator(".refused").count(), page.inner_text(".refused")
        actions = client.get("/v1/history").json()["actions"]
    done = ["lock_out", "return_to_service", "add_event", "remove_event", "decline", "switch_mode", "switch_mode"]
    assert [(each["person"], each["kind"]) for each in actions] == [("Ana", kind) for kind in done]
