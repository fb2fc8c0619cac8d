import numpy as np
import pandas as pd
import pytest
import xarray as xr

from control import Outlook, make_controller, replay
from forecast import draw_fans, fit
from pipelines import Workspace, load_site, replay_site
from pipelines.stages.packing import packed, paths_of
from tests.pipelines.sites import SITE, TIMES, measurements, write_site

DECIDED = ["on", "setpoint"]


def replayed(folder, log=None, changes=None, workspace=None, *, days=1, controller="stochastic", text=SITE):
    site = load_site(write_site(folder, log, text), changes)
    result = replay_site(site, "2021-10-28", days, controllers=[controller], workspace=workspace)
    return result.results[controller].drop_vars("seconds")


def test_blocks_and_stages_give_what_the_libraries_give_in_one_go(tmp_path):
    site, log = load_site(write_site(tmp_path)), measurements().tz_convert(None)
    measured = {name: xr.DataArray(log[column]) for name, column in (("town", "load"), ("mill", "wind"))}
    controller, outlooks = make_controller("stochastic", site.grid, site.control), []
    times = pd.date_range("2021-10-27 22:00", periods=48, freq="1h")
    for origins in (times[:24], times[24:]):  # So short a history is refitted every day.
        models = [fit(data[data.time < origins[0]], site.spec(name), "persistence") for name, data in measured.items()]
        outlooks += map(Outlook, paths_of(packed(draw_fans(models, measured, origins, horizon=4, paths=30))))
    actual = xr.DataArray(log.loc[times].values, {"time": times}, ("time", "series"))
    expected = replay(site.grid, controller, actual, outlooks)
    staged = replayed(tmp_path, days=2, workspace=Workspace(tmp_path / "cache"))
    for variable in (*DECIDED, "energy", "operating_cost"):
        np.testing.assert_array_equal(staged[variable], expected[variable])


@pytest.mark.parametrize("controller", ["stochastic", "cycle-charging", "certainty-equivalent"])
def test_changing_the_history_after_some_time_changes_no_decision_up_to_it(tmp_path, controller):
    other, change = measurements(), "2021-10-28 09:00"
    other.loc[change:] = other.loc[change:].to_numpy() * [1.3, 0.2]
    settings = {"control.horizon": 2}
    before, after = (replayed(tmp_path, log, settings, controller=controller)[DECIDED] for log in (None, other))
    xr.testing.assert_identical(before.sel(time=slice(change)), after.sel(time=slice(change)))
    assert not before.equals(after)


def test_a_bridged_gap_tells_the_forecast_nothing_of_what_follows(tmp_path):
    log = measurements()
    log.loc["2021-10-28 08:00", "load"] = None
    other = log.copy()
    other.loc["2021-10-28 09:00":, "load"] *= 1.5
    # Without storage, the interpolated load cannot reach the decision through the plant's state either.
    changes = {"storage.battery": None, "saturating_droop": False}
    before, after = (replayed(tmp_path, each, changes, controller="load-following") for each in (log, other))
    assert not before["demand"].sel(time="2021-10-28 08:00").equals(after["demand"].sel(time="2021-10-28 08:00"))
    xr.testing.assert_identical(*(each[DECIDED].sel(time=slice("2021-10-28 09:00")) for each in (before, after)))


def test_only_weather_issued_before_a_step_is_used(tmp_path):
    def with_weather(wrong_from):
        log = measurements()
        rows = [(issue, time, log["wind"][time]) for issue in TIMES[::6] for time in TIMES[issue < TIMES][:12]]
        weather = pd.DataFrame(rows, columns=["issued", "time", "power"])
        weather.loc[weather["issued"] >= wrong_from, "power"] = 0.0
        weather.to_csv(tmp_path / "weather.csv", index=False)
        source = {"file": "weather.csv", "columns": ["power"], "issued": "issued"}
        changes = {"forecast.series.mill": {"method": "default", "weather": source}}
        site = load_site(write_site(tmp_path), changes)
        return replay_site(site, "2021-11-02", controllers=["stochastic"]).results["stochastic"][DECIDED]

    before, after = with_weather("2022-01-01 00:00Z"), with_weather("2021-11-02 10:00Z")
    xr.testing.assert_identical(*(each.sel(time=slice("2021-11-02 10:00")) for each in (before, after)))
    assert not before.equals(after)


def test_only_what_a_change_can_reach_is_computed_again(tmp_path):
    def computed(log=None, changes=None, days=2):
        workspace = Workspace(tmp_path / "cache")
        replayed(tmp_path, log, changes, workspace, days=days)
        return dict(workspace.computed)

    assert computed(days=1) == {"history": 2, "fit": 2, "fans": 1, "trees": 1, "control": 1, "evaluation": 1}
    assert computed() == {"fit": 2, "fans": 1, "trees": 1, "control": 1, "evaluation": 1}
    assert computed(changes={"generator.diesel.fuel_price": 2}) == {"control": 2, "evaluation": 1}
    log = measurements()
    log.loc["2021-11-01":, "load"] += 1
    assert computed(log) == {"history": 2}
    log.loc["2021-10-29 12:00", "load"] += 1
    assert computed(log) == {"history": 2, "fans": 1, "trees": 1, "control": 1, "evaluation": 1}


def test_prescient_needs_no_forecast_and_sees_past_the_end_of_a_block(tmp_path):
    workspace, later = Workspace(), measurements()
    later.loc["2021-10-28 22:00":, :] = [200.0, 0.0]  # From the first step after the period.
    changes = {"control.horizon": 4}
    calm, warned = (replayed(tmp_path, log, changes, workspace, controller="prescient") for log in (None, later))
    assert "fit" not in workspace.computed
    assert warned["energy"][-1] > calm["energy"][-1]


def test_a_finer_plant_meets_peaks_that_the_mean_of_a_step_hides(tmp_path):
    log = measurements(pd.date_range(TIMES[0], TIMES[-1], freq="15min"))
    log.loc["2021-10-28 10:15", :] = [400.0, 0.0]
    changes = {"generator.diesel.must_run": True}
    coarse, fine = (
        replayed(tmp_path, log, changes | extra, controller="cycle-charging") for extra in ({}, {"plant_step": "15min"})
    )
    np.testing.assert_allclose(coarse["demand"], fine["demand"])
    assert coarse["unserved"].sum() == 0
    assert fine["unserved"].sum() == pytest.approx((400 - 160 - 100) / 4)


def test_missing_readings_are_counted_over_the_whole_period(tmp_path):
    log = measurements()
    log.loc[["2021-10-28 08:00", "2021-10-29 08:00"], "load"] = None
    notes = replay_site(load_site(write_site(tmp_path, log)), "2021-10-28", 2, controllers=["load-following"]).notes
    assert "town: 2 of 48 steps had no reading and were interpolated." in notes
    assert any(note.startswith("town: at 2 of 48 steps, the last reading was missing") for note in notes)


def test_a_site_whose_plant_was_never_filled_in_is_told_so(tmp_path):
    site = load_site(write_site(tmp_path, measurements()), {"generator": None, "storage": None})
    notes = replay_site(site, "2021-10-28", 1, controllers=["load-following"]).notes
    assert any("no generator and no storage" in note for note in notes)
