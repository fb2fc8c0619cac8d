import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from pipelines.cli.group import skerry


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command in an empty folder, and expect an exit code."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        result = CliRunner().invoke(skerry, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.output

    return run


@pytest.fixture
def log():
    """Thirty healthy days of hourly readings."""
    times = pd.date_range("2024-06-01", periods=720, freq="h", name="time")
    hour, noise = times.hour.to_numpy(), np.random.default_rng(0).normal(size=720)
    columns = {
        "load_kw": 300 - 100 * np.cos(hour * np.pi / 12) + 5 * noise,
        "wind_speed": 8 + noise,
        "pv_kw": np.maximum(-np.cos(hour * np.pi / 12), 0) * (80 + 3 * noise),
    }
    return pd.DataFrame(columns, times).round(2)
