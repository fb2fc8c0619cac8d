from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from forecast.history import Fault, find_faults, judge
from forecast.history.past import PastReadings

HOUR = timedelta(hours=1)
HOURS = np.arange(24 * 60)


def healthy(kind):
    noise = np.random.default_rng(0).normal(size=len(HOURS))
    if kind == "load":
        return 300 + 100 * np.sin(2 * np.pi * HOURS / 24) + 10 * noise
    if kind == "solar":
        return np.maximum(np.sin(2 * np.pi * HOURS / 24), 0) * (80 + 5 * noise)
    return np.clip(50 + 80 * np.sin(2 * np.pi * HOURS / 100) + 5 * noise, 0, 100)


def marked(values, kind):
    faults = find_faults(values, step=HOUR, kind=kind, max_value=None if kind == "load" else 100)
    return {name: list(np.flatnonzero(mask)) for name, mask in vars(faults).items() if mask.any()}


@pytest.mark.parametrize("kind", ["load", "wind", "solar"])
def test_night_calm_full_output_and_gaps_are_no_faults(kind):
    values = healthy(kind)
    values[100:200] = np.nan
    assert marked(values, kind) == {}


def test_faults_of_a_load():
    values = healthy("load")
    values[[50, 70]] = 900, -400
    values[200:203] = 0
    values[400:410] = 310
    assert marked(values, "load") == {"spike": [50, 70], "outage": [200, 201, 202], "frozen": list(range(400, 410))}


def test_faults_of_a_turbine():
    values = healthy("wind")
    values[[50, 70]] = 400, -250
    values[225:325] = 0
    values[400:410] = 41.5
    assert marked(values, "wind") == {
        "spike": [50, 70],
        "outage": list(range(225, 325)),
        "frozen": list(range(400, 410)),
    }


def test_the_polar_night_is_no_outage():
    assert marked(healthy("solar") * np.clip(1 - HOURS / 1000, 0, 1), "solar") == {}


@pytest.mark.parametrize("kind", ["load", "wind", "solar"])
@pytest.mark.parametrize("values", [[], [5.0], [np.nan] * 9, [0.0] * 200, [50.0] * 200])
def test_empty_and_constant_series(values, kind):
    assert marked(np.array(values), kind) == {}


def judged(values, kind="load", **settings):
    return judge(values, step=HOUR, kind=kind, max_value=None if kind == "load" or settings else 100, **settings)


@pytest.mark.parametrize("kind", ["load", "wind", "solar", "speed"])
@pytest.mark.parametrize("seed", range(5))
def test_no_verdict_depends_on_later_readings(kind, seed):
    rng = np.random.default_rng(seed)
    values = healthy("wind") / 8 if kind == "speed" else healthy(kind)
    for start in [0, *rng.integers(1, len(values), 25)]:
        values[start : start + rng.choice([1, 2, 9, 90])] = rng.choice([0, np.nan, values[start], 30 * values[start]])
    settings = {"kind": "wind", "quantity": "speed"} if kind == "speed" else {"kind": kind}
    whole = judged(values, **settings)
    assert whole.fault.any()
    for steps in rng.integers(200, len(values), 20):
        early = judged(values[:steps], **settings)
        assert (early.fault == whole.after(steps)[:steps]).all()
        assert (early.at_once() == whole.at_once()[:steps]).all()


def test_zeros_from_before_the_sensor_are_not_its_nature():
    values = healthy("load")
    values[:1000] = values[-2:] = 0
    fault = judged(values).at_once()
    assert fault.tolist() == [Fault.UNCONNECTED] * 1000 + [0] * 438 + [Fault.OUTAGE] * 2


def test_a_stuck_sensor_shows_after_four_steps_and_the_verdict_reaches_back():
    values = healthy("load")
    values[400:420] = values[400]
    judgement = judged(values)
    assert np.flatnonzero(judgement.at_once()).tolist() == list(range(403, 420))
    assert not judgement.after(403).any()
    assert np.flatnonzero(judgement.after(404)).tolist() == list(range(400, 404))
    assert not judged(values, trusted=HOURS >= 400).fault.any()


def test_a_load_that_has_truly_grown_is_soon_believed():
    values = healthy("load")
    values[700:] += 450
    assert judged(values).at_once().sum() <= 1


def test_a_pump_is_often_off_but_not_for_days():
    values = np.where(HOURS % 24 < 15, 0, healthy("load"))
    values[1200:1300] = 0
    assert np.flatnonzero(judged(values).fault[120:] > 0).tolist() == list(range(1080, 1191))


def test_a_turbine_that_stands_still_is_believed():
    values = healthy("wind")
    values[230:] = 0
    judgement = judged(values, "wind")
    assert (judgement.fault[230:] == Fault.STANDSTILL).all() and not judgement.at_once().any()


def test_a_calm_comes_on_gently_and_an_anemometer_dies_at_once():
    speed = 8 + np.random.default_rng(0).normal(size=len(HOURS))
    speed[300:316] = [5, 3, 1.5, 0.5, *[0] * 12]
    speed[600:612] = 0
    fault = judged(speed, "wind", quantity="speed").fault
    assert np.flatnonzero(fault).tolist() == list(range(600, 612))


def test_an_array_that_gives_nothing_in_daylight():
    values = healthy("solar")
    values[24 * 20 + 3 : 24 * 20 + 9] = 0
    assert np.flatnonzero(judged(values, "solar").fault == Fault.STANDSTILL).tolist() == list(range(483, 489))


@pytest.mark.parametrize("days", [1, 5, 90])
def test_the_usual_level_is_pandas_rolling_quantile_of_the_days_before(days):
    values = np.random.default_rng(days).uniform(1, 9, days)
    past = PastReadings(values, np.arange(days), timedelta(days=1))
    for quantile, least in [(0.1, 2), (0.75, 1), (1, 14)]:
        expected = pd.Series(values).rolling(28, least).quantile(quantile).shift()
        np.testing.assert_array_equal(past.usual(np.maximum, values, quantile, least), expected)
