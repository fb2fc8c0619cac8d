from dataclasses import replace

import numpy as np
import pytest

from pipelines import load_site, sweep_site
from pipelines.studies.intervals import against_the_best
from pipelines.studies.sweeps import branching
from pipelines.studies.sweeps.branching import study_branching
from tests.pipelines.sites import SITE, measurements, refusal, run_study, summary_in, write_site


def test_one_day_with_two_seeds_recommends_nothing_and_all_trees_have_one_horizon(tmp_path):
    trees = ["--factors", "1", "--factors", "2,2", "--tolerance", 0.4]
    result = run_study("branching", write_site(tmp_path), *trees, "--seeds", 2, "--days", 1)
    summary = summary_in(tmp_path)
    assert summary["recommended"] is None and summary["days_needed"] >= 7
    for text in (result.stdout, (tmp_path / "out" / "report.html").read_text(encoding="utf-8")):
        assert f"{summary['days_needed']} days" in text and "tolerance 0.4" in text
    one, two, by_tolerance = summary["comparison"]
    # The root, and one child with the two tails at each of two stages
    assert (summary["horizon"], one["nodes"]) == (2, pytest.approx(7, abs=0.5))
    assert one["fan_distance"] > two["fan_distance"] > by_tolerance["fan_distance"]
    assert one["above_best"]["low"] is None


def test_stability_needs_no_replay_and_a_tree_is_nearer_to_its_own_fan(tmp_path):
    result = run_study("branching", write_site(tmp_path), "--factors", 1, "--factors", 8, "--no-replay")
    assert "control" not in result.stderr.split("Computed:")[1]
    one, eight = summary_in(tmp_path)["stability"]
    assert eight["distance_in_sample"] < eight["distance_out_of_sample"] < one["distance_out_of_sample"]
    assert all(row["spread_in_sample"] > 0 and 0.2 <= row["agreement"] <= 1 for row in (one, eight))


def test_a_fan_without_spread_is_wholly_stable(tmp_path):
    log = measurements().assign(load=lambda table: 60 + 0.125 * np.arange(len(table)), wind=0.0)
    study = study_branching(load_site(write_site(tmp_path, log)), factors=[[2]], replay=False)
    (row,) = study.stability
    assert (row["spread_in_sample"], row["spread_out_of_sample"], row["agreement"]) == pytest.approx((0, 0, 1))
    assert "Recommended: none" in repr(study) and study.plot().axes


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    """A study whose costs the tests replace. Its three trees have 3, 9 and 30 nodes."""
    site = load_site(write_site(tmp_path_factory.mktemp("week")))
    replays = sweep_site(site, {"control.branching": [[1], [4], [8]]}, days=7, controller="load-following")
    study = study_branching(site, days=7, factors=[[1]], replay=False)

    def with_costs(daily):
        rows = [
            row | {"nodes": nodes, "adjusted_cost": own.sum(), "above_best": above._asdict()}
            for row, nodes, own, above in zip(
                replays.comparison, (3, 9, 30), daily, against_the_best(daily)[0], strict=True
            )
        ]
        results = replays.results.assign(daily_adjusted_cost=(("run", "day"), daily))
        return replace(study, replays=replace(replays, comparison=rows, results=results))

    return with_costs


def test_the_smallest_tree_that_is_shown_to_be_near_the_best_is_recommended(week):
    noise = np.random.default_rng(0).normal(size=(3, 7))
    clear = week(np.array([[1050], [1002], [1000]]) + noise)
    assert (clear.recommended["nodes"], clear.days_needed) == (9, None)
    assert replace(clear, margin=0.1).recommended["nodes"] == 3
    unclear = week(np.array([[1005], [1002], [1000]]) + 60 * noise)
    assert unclear.recommended is None and unclear.days_needed > 7


@pytest.mark.parametrize("name", ["load-following", "hindsight"])
def test_a_controller_without_trees_is_refused(tmp_path, name):
    assert "reduces no fan" in refusal(run_study("branching", write_site(tmp_path), "--controller", name))


def test_without_days_the_period_grows_until_a_tree_is_recommended_and_methods_are_compared(tmp_path, monkeypatch):
    monkeypatch.setattr(branching, "FIRST_DAYS", 3)
    monkeypatch.setattr(branching, "LEARNING_DAYS", 7)
    site_file = write_site(tmp_path, text=SITE.replace("[control]", '[control]\nsolver = "recursion"'))
    result = run_study("branching", site_file, "--factors", 2, "--reductions", "forward,backward", "--margin", 20)
    assert result.exit_code == 0, result.output
    summary = summary_in(tmp_path)
    assert summary["days"] >= 7 and summary["recommended"]["control.branching"] == [2]
    assert [(row["settings"]["control.reduction"], row["seeds"]) for row in summary["comparison"]] == [
        ("forward", 1),
        ("backward", 1),
    ]
    assert "2 by backward" in result.stdout
