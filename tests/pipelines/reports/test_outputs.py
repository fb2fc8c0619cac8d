import base64
import csv
import errno
import json
import os
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pipelines import PipelineError, Workspace
from pipelines.formats import number
from pipelines.reports.figures import legend
from pipelines.reports.files import csv_text, write_outputs
from pipelines.reports.page import Headline, Report
from pipelines.reports.stored import stored_page


def test_a_key_between_backticks_is_set_as_code_and_stays_text():
    report = Report("Title")
    report.opening(["Set `<b>` or `trust`, and mind the ` alone."])
    assert "Set <code>&lt;b&gt;</code> or <code>trust</code>, and mind the ` alone." in report.html()


def test_names_stay_text_in_the_page_and_in_figures():
    markup, names = "<script>alert(1)</script>", ["$\\frac{$", "_hidden", "風車 <b>"]
    report = Report(markup, markup)
    report.headlines([Headline(markup, markup, markup)])
    report.section(markup)
    report.notes([markup])
    report.table([markup], [[markup]])
    with report.figure(f'"{markup}') as figure:
        axes = figure.subplots()
        for name in names:
            axes.semilogy([1, 100], label=name)
        legend(axes)
    page = report.html()
    assert "<script" not in page
    (encoded,) = re.findall(r'<img src="data:image/svg\+xml;base64,([^"]+)"', page)
    texts = {text.strip() for text in ElementTree.fromstring(base64.b64decode(encoded)).itertext()}
    assert {*names, "1", "10", "100"} <= texts


def test_no_text_in_a_csv_file_is_a_formula_and_numbers_stay_numbers():
    table = pd.DataFrame({"=1+1.power": [-1.5, 2], "a,b": ["@SUM(A1)", "plain"]})
    rows = list(csv.reader(csv_text(table).splitlines()))
    assert rows == [["'=1+1.power", "a,b"], ["-1.5", "'@SUM(A1)"], ["2.0", "plain"]]


def test_the_summary_is_strict_json_with_a_version(tmp_path):
    write_outputs(tmp_path, "daily", summary={"values": np.array([1.0, np.inf]), "count": np.int64(2)})
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["format_version"], summary["values"], summary["count"]) == (1, [1.0, None], 2)


def test_a_full_disk_leaves_the_earlier_outputs_whole(tmp_path, monkeypatch):
    def write(value):
        write_outputs(tmp_path, "daily", summary={"a": value}, tables={"a.csv": pd.DataFrame({"a": [value]})})

    def room_for_one_file(descriptor, written=[]):  # noqa: B006
        if written:
            raise OSError(errno.ENOSPC, "No space left on device")
        written.append(descriptor)

    write(1)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(os, "fsync", room_for_one_file)
    with pytest.raises(PipelineError, match="No space left"):
        write(2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("value", "text"), [(207000.4, "207,000"), (0.012344, "0.01234"), (-1e-12, "0"), (12, "12"), (None, "-")]
)
def test_numbers_keep_their_significant_digits(value, text):
    assert number(value) == text


def test_results_keep_their_order_and_can_be_added_to(tmp_path):
    write_outputs(tmp_path, "daily", results=xr.Dataset({"power": 1.0, "energy": 2.0}))
    xr.Dataset({"mine": 3.0}).to_netcdf(tmp_path / "results.nc", mode="a")
    assert list(xr.load_dataset(tmp_path / "results.nc")) == ["power", "energy", "mine"]


def test_a_stored_page_is_made_again_only_for_other_content(tmp_path):
    workspace = Workspace(tmp_path)
    pages = [stored_page(workspace, "pipelines.reports.page.Report", title) for title in ("Å", "B", "Å")]
    assert pages == [Report(title).html() for title in ("Å", "B", "Å")]
    assert workspace.computed == {"report": 2}
