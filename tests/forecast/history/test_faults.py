from datetime import timedelta

import numpy as np
import pytest

from forecast.history import find_faults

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
