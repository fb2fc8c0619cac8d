"""A user's programs, written against the first release. They run unchanged under every release."""

import csv
import json

import numpy as np
import pandas as pd
import xarray as xr
from click.testing import CliRunner

import control
import forecast
import pipelines
import scenarios
from forecast.forecasters.protocol import Fan
from forecast.history import read_history, read_weather
from pipelines.cli.group import skerry

COMMANDS = {
    "daily": ["site.toml"],
    "plan": ["site.toml", "--state", "state.json"],
    "check": ["site.toml"],
    "forecast_quality": ["site.toml", "--days", "1", "--horizon", "3", "--forecasters", "persistence,naive-day"],
    "sweep": ["site.toml", "--set", "storage.battery.max_energy=250,300", "--controller", "load-following"],
    "branching": ["site.toml", "--factors", "1", "--factors", "2", "--days", "1", "--seeds", "2"],
    "papers": ["gomez-2025", "--days", "1"],
}
ORIGIN = pd.Timestamp("2021-06-19")


def run_command(name, inputs, out, cache):
    arguments = [str(inputs / word) if (inputs / word).is_file() else word for word in COMMANDS[name]]
    where = ["--out", str(out), "--cache", str(cache), "--scheduler", "synchronous"]
    result = CliRunner().invoke(skerry, [name, *arguments, *where], catch_exceptions=False)
    assert result.exit_code == 0, result.output


def describe_outputs(folder):
    """The keys, columns and variables of each file."""
    readers = {
        ".json": lambda path: keys_of(json.loads(path.read_text("utf-8"))),
        ".csv": lambda path: {column: {} for column in next(csv.reader(path.read_text("utf-8").splitlines()))},
        ".nc": lambda path: describe_dataset(xr.load_dataset(path)),
        ".html": lambda path: {},
    }
    return {path.name: readers[path.suffix](path) for path in sorted(folder.iterdir()) if path.suffix in readers}


def describe_dataset(dataset):
    variables = {name: ", ".join(variable.dims) for name, variable in dataset.variables.items()}
    return {"variables": variables, "attributes": {name: {} for name in dataset.attrs}}


def keys_of(value):
    if isinstance(value, list):
        items = [keys_of(item) for item in value if isinstance(item, dict)]
        return {"[]": {key: part for item in items for key, part in item.items()}} if items else {}
    return {key: keys_of(part) for key, part in value.items()} if isinstance(value, dict) else {}


def read_inputs(inputs):
    """The measurements and the specification of each series, and the weather forecasts."""
    site = pipelines.load_site(inputs / "every-key.toml")
    measured = {
        name: read_history(table.history, step=site.step, power_unit="kW", folder=inputs)["value"]
        for name, table in site.series.items()
    }
    weather = read_weather(site.forecast.weather, step=site.step, folder=inputs)
    return measured, {name: site.spec(name) for name in site.series}, weather


def point_forecast(model, measured, weather):
    name = model.spec.name
    fans = forecast.draw_fans(
        [model], measured, pd.DatetimeIndex([ORIGIN]), horizon=6, paths=20, weather={name: weather}
    )
    assert np.isfinite(fans["power"]).all()
    return fans["point"].values.ravel()


class AlwaysOn:
    """A user's controller."""

    leads, tree_recipe, sees_future = 1, None, False

    def decide(self, state, outlook):
        need = float(outlook.fan[:, 0, 0].mean()) - state.energy["battery"] / 100
        return control.Decision({"diesel": True}, {"diesel": min(max(need, 40), 160), "battery": 0.0, "mill": 0.0})


class Mean:
    """A user's forecaster."""

    name = "mean"

    def fit(self, training):
        return xr.Dataset({"mean": np.nanmean(training.values)}, attrs={"description": "The mean"})

    def forecast(self, parameters, series, request):
        for origin in request.origins:
            point = np.full(request.horizon, float(parameters["mean"]))
            yield Fan(point + request.rng(origin).normal(size=(request.paths, request.horizon)), point)


def describe_results(inputs):
    """Use the libraries from end to end, and describe what comes back: attributes, variables and keys."""
    site = pipelines.load_site(inputs / "site.toml")
    measured, specs, _ = read_inputs(inputs)
    times = pd.date_range(ORIGIN, periods=4, freq="1h")
    forecast.FORECASTERS["mean"] = Mean()
    try:
        models = [
            forecast.fit(measured[name].sel(time=slice(None, "2021-06-18")), specs[name], "mean")
            for name in site.series
        ]
        fans = forecast.draw_fans(models, measured, times, horizon=4, paths=10)
    finally:
        del forecast.FORECASTERS["mean"]
    actual = xr.concat([measured[name].sel(time=times) for name in site.series], "series").T
    actual = actual.assign_coords(series=list(site.series))
    outlooks = [control.Outlook(fan) for fan in fans["power"].values]
    results = control.replay(site.grid, AlwaysOn(), actual, outlooks)
    assert results["on"].all() and not results["fallback"].any()

    state = control.final_state(results)
    controller = control.make_controller("certainty-equivalent", site.grid, site.control)
    decision = controller.decide(state, outlooks[0])
    with pipelines.Workspace() as workspace:
        replayed = pipelines.replay_site(site, controllers=["cycle-charging"], workspace=workspace)
        plan = pipelines.plan_next_step(site, inputs / "state.json", workspace=workspace)
    objects = {
        "Workspace": workspace,
        "ScenarioTree": scenarios.ScenarioTree.from_paths(fans["power"].values[0]),
        "Decision": decision,
        "Plan": decision.plan,
    }
    datasets = {
        "draw_fans": fans,
        "replay": results,
        "Replay.results": replayed.results["cycle-charging"],
        "NextStep.schedule": plan.schedule,
        "read_history": read_history(site.load["town"].history, step=site.step, power_unit="kW", folder=inputs),
    }
    return {
        **{name: {key: {} for key in dir(each) if not key.startswith("_")} for name, each in objects.items()},
        **{name: describe_dataset(dataset) for name, dataset in datasets.items()},
        "summarise": keys_of(control.summarise(site.grid, results)),
    }
