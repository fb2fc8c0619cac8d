"""`[station]`, `[actual]` and the price of missed reserve."""

import numpy as np
import pytest

from pipelines import PipelineError, load_site, replay_site, sweep_site
from tests.pipelines.sites import measurements, write_site

DAYS = {"start": "2021-10-26", "days": 2, "controllers": ["cycle-charging"]}
REACTING = {"auto_start": True, "control.start_level": 0.25}


def replayed(folder, keys, log=None, **period):
    return replay_site(load_site(write_site(folder, log), REACTING | keys), **DAYS | period)


def test_the_stations_use_is_like_a_larger_load_for_plant_readings_and_forecasts(tmp_path):
    log = measurements()
    keys = {"auto_start": False, "forecast.method": "perfect"}  # The rule then acts on its forecast.
    own = replayed(tmp_path, keys | {"station": {"constant": 7, "load_share": "10%"}}).results["cycle-charging"]
    larger = replayed(tmp_path, keys, log.assign(load=1.1 * log["load"] + 7)).results["cycle-charging"]
    for name in ("demand", "power", "on"):
        np.testing.assert_allclose(own[name], larger[name], atol=1e-6)


def test_the_plant_has_its_actual_figures_and_the_controller_its_own(tmp_path):
    exact = replayed(tmp_path, {})
    thirsty = replayed(tmp_path, {"actual.generator.diesel.fuel_curve": [[40, 22], [160, 55]]})
    np.testing.assert_allclose(thirsty.results["cycle-charging"]["power"], exact.results["cycle-charging"]["power"])
    assert thirsty.summary["cycle-charging"]["fuel"] == pytest.approx(1.1 * exact.summary["cycle-charging"]["fuel"])

    # A gauge shows a share, so under a rule of levels, a smaller battery behaves much as if that were known.
    levels = {
        f"storage.battery.{key}_energy": 0.5 * energy for key, energy in (("min", 20), ("max", 300), ("initial", 150))
    }
    smaller = replayed(tmp_path, {f"actual.{key}": value for key, value in levels.items()})
    assert smaller.results["cycle-charging"]["energy"].max() == pytest.approx(150)
    assert smaller.summary["cycle-charging"]["starts"] >= exact.summary["cycle-charging"]["starts"]


def test_a_gauge_that_reads_high_lets_the_battery_run_lower(tmp_path):
    keys = {"dispatch_step": "5min", "control.stop_delay": "0min"}
    lowest = [
        float(replayed(tmp_path, keys | more, days=1).results["cycle-charging"]["energy"].min())
        for more in ({}, {"actual.readings.battery.bias": "10%"})
    ]
    assert lowest[0] - lowest[1] == pytest.approx(30, abs=5)


def test_noise_and_bias_reach_readings_and_forecasts_but_not_the_plant(tmp_path):
    exact = replayed(tmp_path, {}).inputs
    noisy = replayed(tmp_path, {"actual.readings.town": {"bias": 5, "noise": "2%"}}).inputs
    np.testing.assert_array_equal(noisy.actual, exact.actual)
    errors = noisy.histories.series["town"]["value"] - exact.histories.series["town"]["value"]
    assert (float(errors.mean()), float(errors.std())) == pytest.approx((5, 1.8), abs=0.3)
    seen = noisy.meters.seen(exact.period.times) - exact.meters.seen(exact.period.times)
    np.testing.assert_allclose(seen.sel(series="town")[:, 0], errors.sel(time=seen["time"]))


def test_a_sweep_varies_the_actual_plant(tmp_path):
    site, key = load_site(write_site(tmp_path), REACTING), "actual.storage.battery.charge_efficiency"
    study = sweep_site(site, {key: [0.95, 0.6]}, DAYS["start"], 2, controller="cycle-charging")
    assert study.best["settings"] == {key: 0.95}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"actual.step": "30min"}, "step cannot differ"),
        ({"actual.storage.batery.max_energy": 100}, "no storage 'batery'. Did you mean"),
        ({"actual.storage.battery.max_energy": 10}, r"with \[actual\].*is above max_energy"),
        ({"actual.readings.diesel.bias": 1}, "no series or store"),
        ({"actual.readings.town.noise": "some"}, "neither a number nor a percentage"),
        ({"storage.battery.charge_history": {"file": "log.csv", "column": "load"}}, "give the `unit` of the state"),
        ({"fuel_history": {"file": "log.csv", "column": "load", "unit": "kW"}}, "give the `unit` of the fuel"),
        ({"load.town.history.unit": "%"}, "no power"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, keys, message):
    with pytest.raises(PipelineError, match=message):
        load_site(write_site(tmp_path), keys)


def test_missed_reserve_is_charged_in_the_comparison(tmp_path):
    replay = replayed(tmp_path, {"spinning_reserve": 200}, controllers=["cycle-charging", "load-following"])
    costs = {name: figures["reserve_cost"] for name, figures in replay.summary.items()}
    assert costs["cycle-charging"] == pytest.approx(0.9 * 20 * replay.summary["cycle-charging"]["reserve_shortfall"])
    saved = replay.savings
    assert 0 != saved["causes"]["reserve"] == pytest.approx(costs["load-following"] - costs["cycle-charging"])
    assert saved["money_saved"] == pytest.approx(saved["money_saved_on_rule"])
