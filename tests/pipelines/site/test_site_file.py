import re
from datetime import timedelta
from pathlib import Path
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel

from forecast import SarimaOrder
from pipelines import PipelineError, Site, load_site
from pipelines.site.document import join_key, split_key
from tests.pipelines.sites import SITE

DOCS = Path(__file__).parents[3] / "docs"


def load(folder, text=SITE, encoding="utf-8"):
    (folder / "site.toml").write_bytes(text.encode(encoding))
    return load_site(folder / "site.toml")


def test_the_tables_become_the_libraries_descriptions(tmp_path):
    site = load(tmp_path)
    assert site.grid.series == ("town", "mill")
    assert site.grid.step == timedelta(hours=1)
    assert site.grid.generators["diesel"].cost_rate.at(160) == pytest.approx(1.5 * 50)
    assert (site.spec("mill").kind, site.spec("mill").max_power) == ("wind", 150)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_file_reads_the_same_however_an_editor_saved_it(tmp_path, encoding, line_end):
    text = SITE.replace("Test rock", "Røst")
    assert load(tmp_path, text.replace("\n", line_end), encoding) == load(tmp_path, text)


def test_a_file_whose_names_would_be_garbled_is_refused(tmp_path):
    assert load(tmp_path, "# Остров\n" + SITE, "cp1251").name == "Test rock"
    with pytest.raises(PipelineError, match="save it as UTF-8"):
        load(tmp_path, SITE.replace("Test rock", "Остров"), "cp1251")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_energy", "max_enrgy", r"Unknown key 'max_enrgy' in \[storage.battery\]. Did you mean 'max_energy'\?$"),
        ("[storage.", "[storages.", "Did you mean 'storage'"),
        ('column = "load"', 'colum = "load"', r"in \[load.town.history\]. Did you mean 'column'"),
        ("max_charge = 100\n", "", r"'max_charge' is missing in \[storage.battery\]"),
        ("min_power = 40", "min_power = 400", r"generator.diesel: min_power \(400\) is above max_power \(160\)"),
        ("charge_efficiency = 0.95", "charge_efficiency = 95", "charge_efficiency is 95, but .* equal to 1"),
        ("max_power = 150", "max_power = nan", "wind.mill.max_power is nan"),
        ("max_power = 150", "max_power = true", "wind.mill.max_power is true or false"),
        ("max_power = 150", 'max_power = "150 kW"', "should be a number"),
        ("start_cost = 4", "start_cost = 4,5", "line 16.*decimal point"),
        ('"log.csv", column = "load"', r'"C:\logs\log.csv", column = "load"', "Write paths with /"),
        ('"Test rock"', "\u201cTest rock\u201d", "straight quotes"),
        ("[generator.diesel]", "[generator]", r"\[generator.NAME\]"),
        ("[generator.diesel]", "[generator.mill]", "'mill' names both a wind and a generator"),
        ("[generator.diesel]", '[generator."a\\nb"]', "control character"),
        ('step = "1h"', 'step = "7min"', "divides a day"),
        ('step = "1h"', "step = 60", "with its unit"),
        ('step = "1h"', 'step = "1h"\nplant_step = "45min"', "must divide step"),
        ('step = "1h"', "latitude = 52", "give both or neither"),
        ('step = "1h"', "version = 2\nnew_key = 1", "version is 2.*Upgrade"),
        ("Europe/Berlin", "europe/berln", "Did you mean 'Europe/Berlin'"),
        ("persistence", "persistance", "Did you mean 'persistence'"),
        ("paths = 30", "paths = 30000000", "forecast.paths is 30000000"),
        ("paths = 30", 'refit = "36h"', "whole number of days"),
        ("paths = 30", 'series.mil.method = "default"', "Did you mean 'mill'"),
        ('lookahead = "4h"', 'lookahead = "1000 days"', "24,000 steps, and the limit is"),
        (
            "max_power = 150",
            "max_power = 150\ncurve = { rated_speed = 11 }",
            "has a curve, but its history is read as power",
        ),
    ],
)
def test_a_mistake_gets_one_paragraph_with_its_file_place_and_mend(tmp_path, old, new, message):
    assert old in SITE
    with pytest.raises(PipelineError, match=message) as caught:
        load(tmp_path, SITE.replace(old, new))
    assert str(caught.value).startswith(str(tmp_path / "site.toml"))
    assert "\n" not in str(caught.value)


def test_histories_alone_make_a_site_but_no_plant(tmp_path):
    site = load(tmp_path, '[wind.mast]\nhistory = { file = "a.csv", column = "v", unit = "m/s" }')
    assert (site.name, list(site.series)) == ("site", ["mast"])
    with pytest.raises(PipelineError, match=r"'max_power' is missing in \[wind.mast\]"):
        _ = site.grid


def test_keys_can_be_set_and_removed_without_touching_the_original(tmp_path):
    site = load(tmp_path)
    changed = site.with_keys({"storage.battery": None, "forecast.series.mill.order": {"ar": [1, 2]}})
    assert not changed.grid.storage
    assert [changed.method_of(name) for name in site.series] == ["persistence", SarimaOrder(ar=(1, 2))]
    assert site.with_keys({}) == site
    with pytest.raises(PipelineError, match="name is a value, not a table"):
        site.with_keys({"name.first": 1})
    with pytest.raises(PipelineError, match=r"no storage 'batery'. Did you mean 'battery'"):
        site.with_keys({"storage.batery.max_energy": 1})


@given(st.lists(st.text("ab .-é=\"'\\", min_size=1), min_size=1, max_size=3))
def test_keys_survive_being_written_and_read(parts):
    assert split_key(join_key(parts)) == parts


def models_within(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
        for field in annotation.model_fields.values():
            yield from models_within(field.annotation)
    for argument in get_args(annotation):
        yield from models_within(argument)


def test_every_key_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in DOCS.rglob("*.md"))
    written = {key for dotted in re.findall(r"`\[*([\w.]+)", manual) for key in dotted.split(".")}
    missing = [
        (model.__name__, key)
        for model in set(models_within(Site))
        for key, field in model.model_fields.items()
        if (field.alias or key) not in written
    ]
    assert not missing


def test_the_examples_of_the_manual_make_one_site(tmp_path):
    blocks = re.findall(r"^```toml\n(.*?)^```", (DOCS / "site-file.md").read_text(encoding="utf-8"), re.S | re.M)
    site = load(tmp_path, 'version = "1"\n' + "".join(blocks))
    assert site.grid.series == ("village", "turbine", "cable.import_price")
    assert (site.spec("cable.import_price").quantity, site.unit_of("cable.import_price")) == ("price", "money/kWh")
