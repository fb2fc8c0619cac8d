import os
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pipelines.engine.cache import Cache
from tests.pipelines.sites import run

DATA = xr.Dataset(
    {
        "power": (("time", "unit"), [[1.5, np.nan]]),
        "on": ("time", [True]),
        "none": (("time", "line"), np.empty((1, 0))),
        "total": ((), np.float32(2), {"units": "kWh"}),
        "turned": (("unit", "side"), np.arange(4, dtype=np.uint16).reshape(2, 2).T),
        "reason": ("unit", np.array(["a\nb", ""], dtype=object)),
    },
    {"time": pd.DatetimeIndex(["2021-01-01 00:30"]).as_unit("ns"), "unit": ["å", "b/c"], "line": np.array([], str)},
    {"notes": "", "weight": np.nan, "count": np.int64(3), "levels": np.array([0.5, 0.9])},
)


def key(stage, number=0):
    return f"{stage}-{number:032x}"


def filled(folder, ages_in_days):
    cache = Cache(folder, 1e9)
    for name, age in ages_in_days.items():
        cache.put(name, DATA)
        then = time.time() - age * 86_400
        os.utime(folder / "v1" / f"{name}.entry", (then, then))
    return cache


def test_an_entry_comes_back_as_it_was(tmp_path):
    cache = filled(tmp_path, {key("fit"): 0})
    xr.testing.assert_identical(cache.get(key("fit")), DATA)
    for name, variable in cache.get(key("fit")).variables.items():
        assert variable.dtype == DATA[name].dtype
        assert name in DATA.indexes or variable.values.flags.writeable
    assert cache.get(key("fit", 1)) is None
    assert cache.damaged == 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content.replace(np.float64(1.5).tobytes(), np.float64(2.5).tobytes()),
    ],
    ids=["empty", "cut short", "another number"],
)
def test_a_damaged_entry_is_counted_and_dropped(tmp_path, damage):
    cache = filled(tmp_path, {key("fit"): 0})
    (entry,) = cache.entries()
    entry.path.write_bytes(damage(entry.path.read_bytes()))
    assert cache.get(key("fit")) is None
    assert cache.damaged == 1
    assert key("fit") not in cache


def test_pruning_takes_fans_first_and_then_the_least_recently_used(tmp_path):
    cache = filled(tmp_path, {key("fit", 1): 3, key("fit", 2): 2, key("control"): 1, key("fans"): 0})
    cache.get(key("fit", 1))
    removed = cache.prune(next(cache.entries()).size)
    assert [entry.path.stem for entry in removed] == [key("fans"), key("fit", 2), key("control")]


def test_the_netcdf_entries_of_an_earlier_release_are_pruned_too(tmp_path):
    cache = filled(tmp_path, {key("fit"): 0})
    size = next(cache.entries()).size
    (old := tmp_path / "v1" / f"{key('fans')}.nc").write_text("left behind")
    assert [entry.path for entry in cache.prune(size)] == [old]


def test_the_cache_keeps_to_its_size_as_it_is_filled(tmp_path):
    size = next(filled(tmp_path / "probe", {key("fit"): 0}).entries()).size
    cache = Cache(tmp_path, 3.5 * size)
    for number in range(6):
        cache.put(key("fit", number), DATA)
        assert sum(entry.size for entry in cache.entries()) <= cache.max_bytes
    assert key("fit", 5) in cache


def test_the_command_shows_and_prunes_and_leaves_other_files_alone(tmp_path):
    cache = filled(tmp_path, {key("fit", 1): 10, key("fit", 2): 0, key("fans"): 0})
    own = [tmp_path / "results.nc", tmp_path / "v1" / "mine.nc"]
    for path in own:
        path.write_text("not the cache's")
    rows = [line.split()[:2] for line in run("cache", "--cache", tmp_path).stdout.splitlines()]
    assert rows[1:] == [["fans", "1"], ["fit", "2"], ["total", "3"]]
    run("cache", "--cache", tmp_path, "--older-than", 5)
    assert {entry.path.stem for entry in cache.entries()} == {key("fit", 2), key("fans")}
    assert "is empty" in run("cache", "--cache", tmp_path, "--max-size", 0).stdout
    assert all(path.exists() for path in own)
