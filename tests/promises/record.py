"""Record what a release promises. Run it once, with that release installed, from a folder outside the checkout:

python CHECKOUT/tests/promises/record.py [NAME]

NAME is that of the new folder, and by default the release's version. It needs pytest and Mosquitto.
"""

import json
import shutil
import sqlite3
import sys
import tempfile
from contextlib import chdir, closing
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import forecast
import pipelines
import scenarios
from pipelines.cli.group import skerry

# After the imports above, so that the installed release runs, and not the checkout's `pipelines`.
sys.path.insert(0, str(Path(__file__).parents[2]))

from tests.pipelines.downloads.conftest import open_meteo
from tests.promises import interface, live, usage

INPUTS = Path(__file__).parent / "inputs"
STORED = {"daily": ("summary.json", "results.nc"), "plan": ("plan.json",)}


def record(folder, scratch):
    def write(name, content):
        (folder / name).write_text(json.dumps(content, indent=1, default=str) + "\n", encoding="utf-8")

    folder.mkdir()
    shutil.copytree(INPUTS, scratch / "inputs")
    outputs = {}
    for command in usage.COMMANDS:
        with chdir(scratch):  # Outputs name their command line, which should hold no path of this computer.
            usage.run_command(command, Path("inputs"), Path(command), Path("cache"))
        outputs[command] = usage.describe_outputs(scratch / command)
        for name in STORED.get(command, ()):
            shutil.copy(scratch / command / name, folder)
    write("library.json", interface.describe_library())
    write("commands.json", interface.describe_commands())
    write("site-keys.json", interface.describe_site_keys())
    write("outputs.json", outputs)
    write("returns.json", usage.describe_results(INPUTS))
    write("site.json", pipelines.load_site(INPUTS / "every-key.toml").model_dump(mode="json", exclude_unset=True))

    measured, specs, weather = usage.read_inputs(INPUTS)
    cases = [(method, "town") for method in forecast.FORECASTERS] + [("default", "mill"), ("default", "roof")]
    points = {}
    for method, name in cases:
        model = forecast.fit(measured[name].sel(time=slice(None, "2021-06-18")), specs[name], method, weather=weather)
        file = f"model-{method}-{name}.nc"
        model.to_dataset().to_netcdf(folder / file)
        points[file] = usage.point_forecast(model, measured, weather).tolist()
    write("forecasts.json", points)

    fan = np.random.default_rng(0).normal(size=(40, 3, 2))
    trees = [
        scenarios.TreeRecipe((3, 2), stress=(1, -1), guard_quantile=0.95).build(fan),
        scenarios.ScenarioTree.from_paths(fan[:2]),
    ]
    trees[0].to_dataset().to_netcdf(folder / "tree.nc")
    scenarios.stack_trees(trees).to_netcdf(folder / "trees.nc")

    write("service.json", live.describe_service(INPUTS, scratch / "serve", hours=30))
    with closing(sqlite3.connect(scratch / "serve" / "data" / "journal.sqlite")) as journal:
        journal.execute("VACUUM INTO ?", [str(folder / "journal.sqlite")])

    site = live.copy_site(INPUTS, scratch / "weather")
    with pytest.MonkeyPatch.context() as patch, open_meteo(patch):
        result = CliRunner().invoke(skerry, ["weather", str(site), "--since", "2025-03-01"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    shutil.copy(site.with_name("open-meteo.csv"), folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        name = sys.argv[1] if sys.argv[1:] else version("skerry")
        record(Path(__file__).parent / "releases" / name, Path(scratch))
