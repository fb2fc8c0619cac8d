import re
import time

from control import make_controller
from pipelines.cli import terminal
from tests.pipelines.sites import run_study, write_site


class Slow:
    leads, tree_recipe, sees_future = 1, None, False

    def __init__(self, grid, settings):
        self.rule = make_controller("load-following", grid, settings)

    def decide(self, state, outlook):
        time.sleep(0.02)
        return self.rule.decide(state, outlook)


def test_a_log_shows_a_controllers_steps_and_the_time_left(tmp_path, monkeypatch):
    monkeypatch.setattr(terminal, "SECONDS_BETWEEN_LOOKS", 0.03)
    monkeypatch.setattr(terminal, "SECONDS_BETWEEN_LOG_LINES", 0)
    result = run_study("daily", write_site(tmp_path), "--controllers", f"{__name__}:Slow")
    assert result.exit_code == 0, result.output
    steps = [int(step) for step in re.findall(r"Slow: step (\d+)/24 \(about \d+ s left\)", result.stderr)]
    assert len(set(steps)) >= 3 and steps == sorted(steps)
    lines = re.findall(r"Working: .*", result.stderr)
    assert any("replaying 0/" in line for line in lines)
    assert not any(re.search(r" (\d+)/\1\b", line) for line in lines), "Finished work is left out."
