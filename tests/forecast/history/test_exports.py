"""Real exports give the readings that were worked out for them independently."""

from datetime import timedelta

import numpy as np
import pytest

from forecast.errors import HistoryError
from forecast.history import HistorySource, read_history

SMARD = {"column": "Netzlast [MWh] Originalauflösungen", "unit": "MWh", "timezone": "Europe/Berlin"}
ENTSOE = {"column": "Actual Total Load [MW] - North Macedonia (MK)", "unit": "MW", "timezone": "CET"}
ERCOT = {"column": "ERCOT", "unit": "MW", "timezone": "America/Chicago", "stamp": "end"}
RTE = {"column": "Consommation", "unit": "MW", "timezone": "Europe/Paris"}


def read_export(shared, name, minutes, settings):
    source = HistorySource(file=f"{name}_*", **settings)
    return read_history(source, step=timedelta(minutes=minutes), power_unit="MW", folder=shared / "exports")


@pytest.mark.parametrize(
    ("name", "settings", "minutes", "start", "steps", "first", "mean"),
    [
        ("smard", SMARD, 30, "2024-02-29T23:00", 2926, 50_106.5, 53_262.9),
        ("entsoe", ENTSOE, 60, "2017-12-31T23:00", 8760, 923, 923.0),
        ("ercot", ERCOT, 60, "2025-01-01T06:00", 744, 43_223.86, 54_410.6),
        ("rte", RTE, 30, "2016-05-31T22:00", 1172, 48_146.5, 45_068.9),
        ("campbell", {"column": "Spd80mN", "unit": "m/s"}, 30, "2016-01-09T15:30", 1570, 8.31, 9.968),
        ("ouessant", {"column": "puissance", "unit": "kW"}, 60, "2015-09-12T23:00", 8784, 0.526167, 0.7525),
    ],
)
def test_export(shared, name, settings, minutes, start, steps, first, mean):
    history = read_export(shared, name, minutes, settings)
    assert history["time"][0] == np.datetime64(start)
    assert history.sizes["time"] == steps
    assert float(history["value"][0]) == pytest.approx(first, rel=1e-6)
    assert float(history["value"].where(~history["bridged"]).mean()) == pytest.approx(mean, rel=5e-5)


def test_net_import_newest_first(shared):
    history = read_export(shared, "ucsd", 15, {"column": "RealPower", "timezone": "America/Los_Angeles"})
    assert history["value"][-1] == -62.052
    assert not history["bridged"].sel(time="2018-11-04").any()
    assert "negative readings" in history.attrs["warnings"]


def test_typical_year(shared):
    settings = {"column": "GHI (W/m^2)", "unit": "W/m2", "timezone": "UTC-9", "stamp": "end"}
    with pytest.raises(HistoryError, match="typical year"):
        read_export(shared, "tmy3", 60, settings)
    history = read_export(shared, "tmy3", 60, {**settings, "year": 2023})
    assert history["time"][0] == np.datetime64("2023-01-01T09:00")
    assert history["value"].notnull().all()
