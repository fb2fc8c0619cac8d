"""The Python examples in the manual run, its links lead somewhere, and it agrees with the code's own help."""

import inspect
import pydoc
import re
import runpy
from collections import defaultdict
from enum import Enum
from pathlib import Path

import pytest

import control
import forecast.history
import pipelines
import scenarios

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run_in_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, code in enumerate(examples(page), start=1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)]+))?\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "<!-- keys" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_tables_of_keys_say_what_the_fields_say(page):
    text = page.read_text(encoding="utf-8")
    with_tables = runpy.run_path(str(ROOT / "docs" / "build_tables.py"))["with_tables"]
    assert with_tables(text) == text, "Edit the field's docstring, and run `python docs/build_tables.py`."


@pytest.mark.parametrize(
    "package", [control, forecast, forecast.history, scenarios, pipelines], ids=lambda package: package.__name__
)
def test_help_explains_every_parameter(package):
    lacking = []
    for name in sorted(set(package.__all__) - {"Fans", "Site"}):  # Theirs are xarray's, and the site file's tables.
        member = getattr(package, name)
        if inspect.isfunction(member) or (inspect.isclass(member) and not issubclass(member, Exception | Enum)):
            entries = re.findall(r"^(\w+(?:, \w+)*)(?: : .*)?\n    \S", pydoc.getdoc(member), re.MULTILINE)
            explained = {"args", "kwargs", *", ".join(entries).split(", ")}
            lacking += [f"{name}: {each}" for each in inspect.signature(member).parameters if each not in explained]
    assert lacking == []


def test_help_on_a_site_explains_the_keys_that_it_shares_with_a_microgrid():
    assert "Price of unserved load" in pydoc.getdoc(pipelines.Site)


def test_no_two_classes_have_one_name():
    files = [path for folder in ("src", "pipelines") for path in (ROOT / folder).rglob("*.py")]
    places = defaultdict(list)
    for path in files:
        for name in set(re.findall(r"^class (\w+)", path.read_text(encoding="utf-8"), re.MULTILINE)):
            places[name].append(path.relative_to(ROOT).as_posix())
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}
