"""Fans, trees, plans, replays and studies print readably, and their figures show their numbers."""

import io

import numpy as np
import pytest
from matplotlib import pyplot

from control import Outlook, State, make_controller
from forecast.contract import Trial
from pipelines import load_site, plan_next_step, replay_site, sweep_site
from scenarios import TreeRecipe
from tests.pipelines.sites import SITE, write_site


@pytest.fixture
def site(tmp_path):
    return load_site(write_site(tmp_path, text=SITE.replace("generator.diesel", 'generator."$d_^$"')))


def drawn(figure):
    figure.savefig(io.BytesIO(), format="svg")
    pyplot.close(figure)
    return figure.axes


def test_a_fan_and_its_tree():
    fans = Trial.of("persistence", "wind").draw()
    assert repr(fans).startswith("Fans of wind: 40 paths over 30 steps")
    (panel,) = drawn(fans.plot(2))
    np.testing.assert_allclose(panel.lines[-1].get_ydata(), fans["power"][2, :, :, 0].median("path"))
    assert fans.plot.scatter.__self__ and "Fans of" not in repr(fans.mean("path"))

    tree = TreeRecipe((3, 2), 4).build(fans["power"][0].transpose("series", "lead", "path"))
    (panel,) = drawn(tree.plot(fans["power"][0]))
    assert panel.get_title("left") == "wind"
    np.testing.assert_allclose(panel.collections[1].get_offsets(), np.c_[tree.stage, tree.values][1:])


def test_a_plan_and_the_next_step(site):
    fan = np.random.default_rng(0).normal([100, 20], 5, (20, 4, 2))
    plan = make_controller("stochastic", site.grid, site.control).decide(State.initial(site.grid), Outlook(fan)).plan
    assert "objective" in repr(plan) and len(repr(plan)) < 200
    np.testing.assert_allclose(drawn(plan.plot())[-1].collections[1].get_offsets()[:, 1], plan.energy["battery"][1:])

    state = {
        "time": "2021-11-02 12:00",
        "storage": {"battery": {"energy": 100}},
        "generator": {"$d_^$": {"on": False}},
    }
    step = plan_next_step(site, state, controller="load-following")
    assert "load-following" in repr(step) and len(repr(step)) < 400
    np.testing.assert_allclose(drawn(step.plot())[1].lines[0].get_ydata(), step.schedule["energy"][:, 0, 1])


def test_a_replay_and_a_study(site):
    replay = replay_site(site, controllers=["load-following", "cycle-charging"])
    assert "cycle-charging" in repr(replay) and len(repr(replay).splitlines()) < 10
    ends = [line.get_ydata()[-1] for line in drawn(replay.plot())[-1].lines]
    assert ends == pytest.approx([figures["operating_cost"] for figures in replay.summary.values()])

    study = sweep_site(site, {"controller": list(replay.summary)}, days=2)
    assert repr(study).splitlines()[1].split()[:4] == ["adjusted_cost", "above_best", "low", "high"]
    above = [row["above_best"]["mean"] for row in study.comparison]
    assert list(drawn(study.plot())[0].lines[-1].get_xdata()) == above


def test_a_tree_and_a_plan_are_drawn_on_given_axes_with_units_and_a_legend(site):
    fan = np.random.default_rng(0).normal([100, 20], 5, (20, 4, 2))
    plan = make_controller("stochastic", site.grid, site.control).decide(State.initial(site.grid), Outlook(fan)).plan
    assert plan.to_dataset()["series"].values.tolist() == ["town", "mill"]
    figure, (left, right) = pyplot.subplots(1, 2)
    assert plan.tree.plot(names=plan.series, ax=left, unit="kW") is figure is plan.plot(ax=right, power_unit="kW")
    assert [axes.get_ylabel() for axes in drawn(figure)] == ["kW", "Power, kW", "Energy, kWh"]
    assert [[text.get_text() for text in axes.get_legend().get_texts()] for axes in (left, right)] == [
        ["town: tree", "mill: tree"],
        ["$d_^$", "battery", "mill", "battery: stored energy"],
    ]
