"""The files of ../shared/faults, with the right results from its README."""

import pandas as pd
import pytest

from forecast import HistoryError
from pipelines import PipelineError, Workspace, load_site
from pipelines.stages.history import read_histories

JUNE = "2025-06-13 22:00"


@pytest.fixture
def read(shared, run, tmp_path):
    def read(name, **keys):
        folder = shared / "faults" / "files" / name
        if not (path := folder / "site.toml").exists():
            run("init", *sorted(folder.iterdir()), "--timezone", "Europe/Zurich")
            path = tmp_path / "site.toml"
        site = load_site(path)
        (series,) = list(site.series)[:1]
        site = site.with_keys({f"{site.key_of(series)}.history.{key}": value for key, value in keys.items()})
        return read_histories(site, Workspace()).series[series]

    return read


@pytest.mark.parametrize(
    ("name", "keys", "mean", "first"),
    [
        ("load-from-balance", {}, 3.791, JUNE),
        ("phases-in-columns", {}, 3.791, JUNE),
        ("one-name-over-phases", {"column": [5, 6, 7]}, 3.791, JUNE),
        ("meters-in-rows", {"duplicates": "sum"}, 12.463, JUNE),
        ("part-taken-for-load", {}, 3.791, JUNE),
        ("blank-means-zero", {"empty_means": 0}, 1.441, JUNE),
        ("negative-as-unsigned", {"negative_from": 65000}, 19.42, JUNE),
        ("quality-column", {}, 3.899, JUNE),
        ("stamps-end-by-format", {}, None, JUNE),
        ("zone-in-column", {}, 3.791, JUNE),
        ("zone-in-a-sentence", {}, None, "2025-05-01"),
        ("daily-files-not-joined", {}, 3.998, JUNE),
        ("date-in-file-name", {}, 1.398, "2025-05-31 22:00"),
        ("names-high-in-header", {}, 1.963, JUNE),
        ("empty-row-in-repeated-hour", {}, 2.993, "2025-10-24 22:00"),
    ],
)
def test_reading(read, name, keys, mean, first):
    history = read(name, **keys)
    assert history.indexes["time"][0] == pd.Timestamp(first)
    assert mean is None or float(history["value"].mean()) == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("one-name-over-phases", "column = [5, 6, 7]"),
        ("meters-in-rows", 'duplicates = "sum"'),
        ("blank-means-zero", "empty_means = 0"),
        ("negative-as-unsigned", "negative_from"),
    ],
)
def test_the_key_that_a_file_needs_is_named(read, name, advice):
    try:
        said = read(name).attrs["warnings"]
    except (HistoryError, PipelineError) as error:
        said = str(error)
    assert advice in said
