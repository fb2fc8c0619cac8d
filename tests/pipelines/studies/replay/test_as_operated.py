import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipelines import PipelineError, load_site, replay_site
from tests.pipelines.sites import SITE, TIMES, measurements, run_study, summary_in, write_site

CHEVAK = Path(__file__).parents[5] / "shared" / "sites" / "chevak.toml"
DAY = {"start": "2021-10-25", "days": 1, "controllers": ["load-following"]}
TWO_ENGINES = """\
step = "1h"
lost_load_cost = 20.0
forecast = { method = "persistence", paths = 10 }
load.town.history = { file = "log.csv", column = "load" }
wind.mill = { max_power = 100, history = { file = "log.csv", column = "wind", available = true } }
""" + "".join(
    f"""
[generator.{name}]
min_power = 20
max_power = 200
fuel_curve = [[20, 15], [200, 60]]
fuel_price = 2
start_cost = 7
history = {{ file = "log.csv", column = "{name}" }}
"""
    for name in "ab"
)


def two_engines(folder, text=TWO_ENGINES, **columns):
    """A load of about 150 and wind of about 30. Engine `a` follows what the others leave."""
    ripple, gusts = np.sin(2 * np.pi * np.arange(len(TIMES)) / [[6], [4]])
    log = pd.DataFrame({"load": 150 + ripple, "wind": 30 + gusts, "a": 120.0, "b": 0.0}, TIMES.rename("time"))
    log = log.assign(**columns)
    return load_site(write_site(folder, log.assign(a=log["a"] + ripple - gusts), text))


def test_a_log_is_costed_by_the_curves_and_its_saving_split_as_by_hand(tmp_path):
    # In the six hours after noon, b runs at 50 kW, and 10 kW of wind are curtailed. Engine a runs from before.
    afternoon = (TIMES.hour >= 12) & (TIMES.hour < 18)
    replay = replay_site(two_engines(tmp_path, a=120 - 40 * afternoon, b=50 * afternoon), **DAY)
    litres = 10 * (24 + 6) + 0.25 * (24 * 120 + 6 * 10)
    logged, saved = replay.summary["as-operated"], replay.savings
    assert [logged[key] for key in ("fuel", "cost", "running_hours", "starts")] == pytest.approx(
        [litres, 2 * litres + 7, 30, 1]
    )
    assert (saved["against"], saved["money_saved"]) == ("as-operated", pytest.approx(120 + 30 + 7))
    expected = dict.fromkeys(saved["causes"], 0) | {"running_hours": 6 * 20, "curtailment": 60 * 0.5, "starts": 7}
    assert saved["causes"] == pytest.approx(expected, abs=1e-6)
    assert saved["co2_saved"] == pytest.approx(2.68 * 75)


@pytest.mark.parametrize(
    ("columns", "keys", "warning"),
    [
        ({}, {}, None),
        ({"a": 105}, {}, r"gave 36. kWh \(10.0 % of the load\) less than"),
        ({"a": 165}, {}, r"made 1,0[78]. kWh .* more than"),
        ({"a": 135}, {}, r"made 3[56]. kWh \(10.0 % of the load\) more than"),
        ({"a": 120 + 30 * (TIMES.hour < 8)}, {}, r"only if power worth 6.[67] % of it was curtailed"),
        ({"a": 60, "b": 60}, {}, r"set min_generators_on = 2"),
        ({"a": 60, "b": 60}, {}, r"keeps 27. kW more reserve .* spinning_reserve = 27"),
        ({"a": 60, "b": 60}, {"spinning_reserve": 275}, None),
        ({}, {f"generator.{name}.start_time": "3min" for name in "ab"}, None),
        ({}, {"generator.b.history": None}, "no `history` for b"),
        ({}, {"generator.b.history.column": "a"}, "a and b have the same `history`"),
        ({}, {"generator.b.fuel_curve": [[20, 4], [200, 16]]}, "b: By its `fuel_curve` it burns 0.080 litres"),
        ({"load": 20, "wind": 90, "a": 0}, {}, "no generator runs for 100.00 % of the time"),
    ],
)
def test_what_would_make_a_saving_false_is_warned_of(tmp_path, columns, keys, warning):
    warnings = replay_site(two_engines(tmp_path, **columns).with_keys(keys), **DAY).warnings
    assert re.search(warning, "\n".join(warnings)) if warning else not warnings


def test_a_cheaper_engine_that_stood_still_for_days_may_have_been_out_of_service(tmp_path):
    site, period = two_engines(tmp_path).with_keys({"generator.b.fuel_price": 1.8}), DAY | {"days": 3}
    (warning,) = replay_site(site, **period).warnings
    assert "b stood still from 2021-10-25 00:00 to 2021-10-27 23:00" in warning
    assert not replay_site(site, **DAY | {"days": 2}).warnings
    assert not replay_site(site.with_keys({"generator.b.outages": [{"start": "2021-10-24"}]}), **period).warnings


def test_a_default_period_that_avoids_a_late_gap_says_so(tmp_path):
    whole = replay_site(two_engines(tmp_path), days=3, controllers=["load-following"])
    broken = TIMES.date == whole.period.last_day - pd.Timedelta(days=1)
    replay = replay_site(
        two_engines(tmp_path, load=np.where(broken, np.nan, 150)), days=3, controllers=["load-following"]
    )
    assert replay.period.last_day == whole.period.last_day - pd.Timedelta(days=2)
    assert not whole.warnings
    assert f"go on to {whole.period.last_day}, but with a gap" in replay.warnings[0]


def test_a_pause_of_the_logger_is_no_stop(tmp_path):
    times = pd.date_range("2021-10-22", "2021-10-27", freq="2min", tz="UTC", name="time")
    load = 150 + np.sin(np.arange(len(times)))
    log = pd.DataFrame({"load": load, "wind": 0.0, "a": load, "b": 0.0}, times)
    log.loc["2021-10-25 10:00", "a"] = 0
    log.loc["2021-10-25 15:00", ["a", "b"]] = 0, 150  # Here the other engine did take over.
    site = load_site(write_site(tmp_path, log, 'plant_step = "1min"\n' + TWO_ENGINES))
    assert list(replay_site(site, **DAY).runs["as-operated"].accounts.generators["starts"]) == [1, 1]


@pytest.mark.parametrize("controller", ["stochastic", "cycle-charging"])
@pytest.mark.parametrize("logged", [["generator.diesel"], ["generator.diesel", "storage.battery"]])
def test_our_own_output_as_a_log_shows_no_saving(tmp_path, controller, logged):
    keys = {"dispatch_step": "10min", "auto_start": True, "generator.diesel.start_time": "2min"}
    keys["wind.mill.history.available"] = True
    site, period = load_site(write_site(tmp_path), keys), {"start": "2021-10-30", "days": 2, "controllers": controller}
    original = replay_site(site, **period)
    original.table(controller).to_csv(tmp_path / "own.csv", index=False)
    logs = {f"{key}.history": {"file": "own.csv", "column": f"{key.split('.')[1]}.power"} for key in logged}
    replay = replay_site(site.with_keys(logs), **period)
    own, log = original.summary[controller], replay.summary["as-operated"]
    assert own["starts"] > 1
    for key in ("cost", "fuel", "running_hours", "starts"):
        assert log[key] == pytest.approx(own[key]), key
    # A row's mean hides that the battery discharged while an engine started, and the little that was lost by it.
    assert abs(replay.savings["money_saved_share"]) < 2e-4
    assert not replay.warnings


def test_a_log_that_misses_the_period_is_named(tmp_path):
    site = two_engines(tmp_path, b=np.where(TIMES.day == 25, np.nan, 0))
    replay = replay_site(site, **DAY)
    assert "as-operated" not in replay.summary
    assert "gaps in the readings of b: 25 Oct 2021" in replay.warnings[0]
    with pytest.raises(PipelineError, match="no row as-operated"):
        replay_site(site, **DAY | {"controllers": ["load-following", "as-operated"]})
    with pytest.raises(PipelineError, match="Give each generator a `history`"):
        replay_site(load_site(write_site(tmp_path)), controllers=["load-following", "as-operated"])


def test_a_period_with_gaps_is_the_sum_of_its_whole_stretches(tmp_path):
    log = measurements()
    log.loc["2021-10-27 06:00":"2021-10-28 09:00", "load"] = np.nan
    site_file, rules = write_site(tmp_path, log, SITE), "cycle-charging,load-following,hindsight"
    period = ("--start", "2021-10-25", "--days", 7, "--controllers", rules)
    assert run_study("daily", site_file, *period).exit_code == 2
    assert run_study("daily", site_file, *period, "--skip-gaps").exit_code == 0
    summary = summary_in(tmp_path)
    assert summary["left_out"] == [{"first_day": "2021-10-27", "last_day": "2021-10-28", "lacking": ["town"]}]
    assert (summary["days"], summary["savings"]["days"]) == (7, 5)
    assert "Left out: 2 days with gaps" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    parts = [
        replay_site(load_site(site_file), *stretch, controllers=rules.split(","))
        for stretch in (("2021-10-25", 2), ("2021-10-29", 3))
    ]
    for name, figures in summary["controllers"].items():
        for key in ("adjusted_cost", "fuel", "running_hours", "starts"):
            assert figures[key] == pytest.approx(sum(part.summary[name][key] for part in parts))
    for key in ("money_saved", "fuel_saved", "above_hindsight"):
        assert summary["savings"][key] == pytest.approx(sum(part.savings[key] for part in parts))


@pytest.mark.skipif(not CHEVAK.exists(), reason="needs ../shared")
def test_the_row_has_the_energy_of_a_real_plants_log(tmp_path):
    log = pd.read_csv(CHEVAK.parents[1] / "data" / "chevak_2016_2017_1min.csv.gz", index_col=0)
    log = log[(log.index >= "2017-02-15") & (log.index < "2017-02-24")]
    log.to_csv(tmp_path / "log.csv")
    keys = {f"{key}.history.file": str(tmp_path / "log.csv") for key in ("load.village", "wind.turbines")}
    engines = ["diesel1", "diesel2", "diesel3"]
    keys |= {f"generator.{n}.history": {"file": str(tmp_path / "log.csv"), "column": f"{n}_kw"} for n in engines}
    site = load_site(CHEVAK, keys | {"forecast.method": "persistence"})
    replay = replay_site(site, "2017-02-20", 3, controllers=["load-following"])
    made = log[(log.index >= "2017-02-20 09") & (log.index < "2017-02-23 09")][[f"{n}_kw" for n in engines]]
    assert replay.summary["as-operated"]["generator_energy"] == pytest.approx(made.sum().sum() / 60, rel=0.01)
