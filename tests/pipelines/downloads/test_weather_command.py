import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from forecast import WindCurve
from pipelines.downloads import allowance
from pipelines.errors import PipelineError
from pipelines.weather import command
from tests.pipelines.sites import SITE, measurements, run_study, summary_in, write_site

PLACED = "latitude = 54.5\nlongitude = 11.0\n" + SITE.replace('method = "persistence"\n', "")
TIMES = pd.date_range("2025-02-05", "2025-03-01T08:00", freq="h", tz="UTC")
BUSY = (503, b"busy", {})


@pytest.fixture
def site(tmp_path, service):
    log = measurements(TIMES)
    log["wind"] = 150 * WindCurve()(service.wind_speed(TIMES.tz_localize(None) + pd.Timedelta("30min")))
    return write_site(tmp_path, log, PLACED)


def download(site, *options):
    return CliRunner().invoke(command, [str(site), *options], catch_exceptions=False).output


def stored(site):
    return pd.read_csv(site.parent / "open-meteo.csv", skiprows=1)


def test_the_latest_forecast_is_stored_once_with_the_time_of_download(site, service):
    assert "was added to site.toml" in download(site)
    table = stored(site)
    assert set(table["issued"]) == {"2025-03-01T09:20:00Z"}
    assert (service.queries[0]["latitude"], service.queries[0]["longitude"]) == ("54.5", "11.0")
    middles = pd.DatetimeIndex(table["time"]).tz_localize(None) + pd.Timedelta("30min")
    np.testing.assert_allclose(table["wind_speed_100m_m_s"], service.wind_speed(middles), atol=0.1)

    service.now += pd.Timedelta("1h")
    assert "is there already" in download(site)
    assert stored(site).equals(table)
    assert site.read_text().count("[forecast.open_meteo]") == 1


def test_past_runs_let_a_new_user_forecast_with_weather_at_once(site):
    options = "--forecasters", "default", "--days", "2"
    run_study("forecast_quality", site, *options)
    blind = summary_in(site.parent)["series"]["mill"]["default"]
    assert "97 past runs added" in download(site, "--since", "2025-02-05")
    assert stored(site)["issued"].min() == "2025-02-05T08:00:00Z"  # eight hours after the run's nominal time
    run_study("forecast_quality", site, *options)
    assert summary_in(site.parent)["series"]["mill"]["default"]["crps"] < 0.5 * blind["crps"]


def test_a_new_turbine_is_planned_from_the_weather_and_its_curve(site, service):
    site.write_text(PLACED.replace('history = { file = "log.csv", column = "wind" }', "curve = { rated_speed = 11 }"))
    site.write_text(site.read_text() + "[forecast.open_meteo]\n")
    service.now = pd.Timestamp("2025-03-01T08:50")
    download(site)
    state = {
        "time": "2025-03-01T09:00Z",
        "storage": {"battery": {"energy": 150}},
        "generator": {"diesel": {"on": False}},
    }
    (site.parent / "state.json").write_text(json.dumps(state))
    result = run_study("plan", site, "--state", site.parent / "state.json")
    assert result.exit_code == 0, result.output
    notes = " ".join(json.loads(result.stdout)["notes"])
    assert "rested on the weather and the unit's curve" in notes and "did not cover" not in notes


def test_a_download_that_fails_keeps_what_came_and_resumes(site, service):
    service.interfere = lambda query: BUSY if query.get("run", "z") < "2025-02-27" else None
    with pytest.raises(PipelineError, match=r"5 attempts failed.*status 503.* 9 past runs were added"):
        download(site, "--since", "2025-02-25")
    assert len(service.sleeps) == 4 and all(np.diff(service.sleeps) > 0)
    before = stored(site)

    service.queries.clear()
    missing = (400, {"error": True, "reason": "The requested model run is not available."}, {})
    service.interfere = lambda query: missing if query.get("run") == "2025-02-26T06:00" else None
    assert "7 past runs added, 9 there already, 1 not in" in download(site, "--since", "2025-02-25")
    assert len(service.queries) == 1 + 8
    assert stored(site).tail(len(before)).reset_index(drop=True).equals(before)


def test_runs_that_are_missing_or_incomplete_stop_nothing_and_are_asked_for_again(site, service):
    def interfere(query):
        if query.get("run") == "2025-02-28T12:00":
            return 200, b"Unexpected error while streaming data: modelRunUnavailable(model: ecmwf_ifs)", {}
        if query.get("run") == "2025-02-28T06:00":
            reply = service.reply(query, service.now)
            return 200, reply | {"hourly": reply["hourly"] | {"shortwave_radiation": [None] * 96}}, {}

    service.interfere = interfere
    said = download(site, "--since", "2025-02-28")
    assert "4 past runs added" in said and "1 not in" in said and "lack wind or sun" in said
    service.interfere, service.queries[:] = lambda query: None, []
    download(site, "--since", "2025-02-28")
    assert [query.get("run") for query in service.queries] == [None, "2025-02-28T12:00", "2025-02-28T06:00"]
    assert stored(site)["ghi_w_m2"].notna().all()


def test_past_runs_are_fetched_although_the_latest_forecast_lacks_wind_and_sun(site, service):
    def interfere(query):
        if "run" not in query:
            reply = service.reply(query, service.now)
            nulls = dict.fromkeys(("wind_speed_100m", "wind_direction_100m", "shortwave_radiation"), [None] * 96)
            return 200, reply | {"hourly": reply["hourly"] | nulls}, {}

    service.interfere = interfere
    assert "5 past runs added" in download(site, "--since", "2025-02-28")


def test_a_file_of_format_1_keeps_its_values_and_its_runs_are_dated_later(site, service):
    download(site, "--since", "2025-02-28")
    path, wanted = site.parent / "open-meteo.csv", stored(site)
    earlier = pd.to_datetime(wanted["issued"]) - pd.Timedelta("2h") * wanted["issued"].str.endswith("00:00Z").astype(
        int
    )
    title = path.read_text().splitlines()[0].replace("format 2", "format 1")
    path.write_text(f"{title}\n{wanted.assign(issued=earlier.dt.strftime('%Y-%m-%dT%H:%M:%SZ')).to_csv(index=False)}")
    service.queries.clear()
    assert "5 stored runs were dated two hours later" in download(site, "--since", "2025-02-28")
    assert len(service.queries) == 1
    pd.testing.assert_frame_equal(stored(site), wanted)
    assert "dated two hours" not in download(site)


def test_a_place_gets_its_nearest_cell_and_a_refusal_the_right_advice(site, service):
    site.write_text(site.read_text() + "[forecast.open_meteo]\nplaces = { sea = [54.6, 10.8] }\n")
    service.interfere = lambda query: (403, {"reason": "Not in your plan"}, {}) if "run" in query else None
    with pytest.raises(PipelineError, match="Professional plan"):
        download(site, "--since", "2025-02-28")
    assert [query.get("cell_selection") for query in service.queries[:2]] == [None, "nearest"]
    service.interfere = lambda query: (400, {"reason": "The supplied API key is invalid."}, {})
    with pytest.raises(PipelineError, match="Check the key"):
        download(site, "--key", "s3cret")


@pytest.mark.parametrize(
    ("answer", "cause", "calls"),
    [
        ((400, {"error": True, "reason": "No such model for s3cret"}, {}), r"400: No such model for \(the key\)", 1),
        ((429, {"reason": "Daily API request limit exceeded."}, {}), "no more calls for now", 1),
        ((302, b"", {"Location": "/elsewhere"}), "status 302", 1),
        ((200, b"<html>Log in</html>", {}), "not JSON", 5),
        ((200, b'{"hourly": ', {"Content-Length": 500}), "RemoteProtocolError", 5),
        ((None, b"", {}), "RemoteProtocolError", 5),
        ((200, {"hourly": {}}, {}), "not a forecast", 1),
    ],
)
def test_any_failure_leaves_the_file_as_it_was(site, service, answer, cause, calls):
    download(site)
    before = (site.parent / "open-meteo.csv").read_bytes()
    service.queries.clear()
    service.interfere = lambda query: answer
    with pytest.raises(PipelineError, match=cause) as caught:
        download(site, "--key", "s3cret")
    assert [query["apikey"] for query in service.queries] == ["s3cret"] * calls
    assert "s3cret" not in str(caught.value)
    assert (site.parent / "open-meteo.csv").read_bytes() == before


def test_it_waits_as_long_as_the_service_asks(site, service):
    service.interfere = lambda query: (429, b"", {"Retry-After": 40}) if len(service.queries) == 1 else None
    assert "was added" in download(site)
    assert service.sleeps == [40]


def test_the_limits_hold_across_commands(site, service, monkeypatch):
    monkeypatch.setattr(allowance, "LIMITS", {60: 4, 3600: 10})
    for _ in range(2):
        with pytest.raises(PipelineError, match="limit for an hour"):
            download(site, "--since", "2025-02-20")
        assert (len(service.queries), service.sleeps) == (10, [60, 60])
    assert stored(site)["issued"].nunique() == 10


def test_a_place_added_later_is_filled_in_and_a_moved_site_is_refused(site, service):
    download(site, "--since", "2025-02-28")
    site.write_text(site.read_text() + "places = { upwind = [54.0, 10.0] }\n")
    download(site, "--since", "2025-02-28")
    table = stored(site)
    assert table["issued"].nunique() == 6
    np.testing.assert_allclose(table["ghi_w_m2"] - table["ghi_w_m2_at_upwind"], 0.5)

    site.write_text(site.read_text().replace("54.5", "55.5"))
    with pytest.raises(PipelineError, match=r"for site 54.5 11, but the site asks for site 55.5 11"):
        download(site)


def test_what_cannot_work_is_refused_before_any_call(site, service):
    with pytest.raises(PipelineError, match="lies in the future"):
        download(site, "--since", "2026-01-01")
    (site.parent / "open-meteo.csv").write_text("my own notes\n")
    with pytest.raises(PipelineError, match="left alone"):
        download(site)
    site.write_text(SITE)
    with pytest.raises(PipelineError, match="`latitude` and `longitude`"):
        download(site)
    assert not service.queries
