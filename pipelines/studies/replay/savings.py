"""A controller against the plant's own log or the better rule, and against hindsight."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from control import Microgrid, State
from pipelines.site import Site
from pipelines.studies.intervals import DAYS_TO_TELL, MOST_OF_A_YEAR, block_interval
from pipelines.studies.replay.as_operated import AS_OPERATED
from pipelines.studies.replay.causes import Run, causes_of_saving

RULES = ("cycle-charging", "load-following")
_AMOUNTS = ("money", "fuel", "generator_energy", "co2", "running_hours", "starts")

Summary = Mapping[str, Mapping[str, Any]]


def rule_to_beat(summary: Summary, controller: str, own_rule: str | None) -> str | None:
    """The rule that the plant follows, if that is known and was replayed; otherwise the one that did better."""
    rules = [name for name in RULES if name in summary and name != controller]
    return own_rule if own_rule in rules else min(rules, key=lambda name: summary[name]["adjusted_cost"], default=None)


def savings(
    site: Site, summary: Summary, runs: Mapping[str, Run], controller: str, own_rule: str | None = None
) -> dict[str, Any]:
    """What the controller saves and how far it is from hindsight; None where that is not known.

    Every figure allows for the energy that storage can still deliver, as if the cheapest generator had made it.
    """
    own, rule = summary[controller], rule_to_beat(summary, controller, own_rule)
    against = AS_OPERATED if AS_OPERATED in summary and controller != AS_OPERATED else rule
    ours = _amounts(site, runs[controller], own)
    theirs = _amounts(site, runs[against], summary[against]) if against else {}
    saved = {name: theirs[name] - ours[name] for name in theirs}
    totals = {name: float(saved[name].sum()) if name in saved else None for name in _AMOUNTS}
    days = len(ours["money"])

    def with_interval(key: str, daily: np.ndarray | None, factor: float = 1.0) -> dict[str, Any]:
        if daily is None:
            return {key: None, f"{key}_interval": None}
        total, low, high, _ = block_interval(factor * daily)
        return {key: total, f"{key}_interval": [low, high] if days >= DAYS_TO_TELL else None}

    amounts: dict[str, Any] = {}
    for name in _AMOUNTS:
        amounts |= with_interval(f"{name}_saved", saved.get(name))
        amounts[f"{name}_saved_share"] = _share(totals[name], float(np.sum(theirs.get(name, 0))))
    for name in ("money", "fuel"):
        amounts |= with_interval(
            f"{name}_saved_a_year", saved.get(name) if days >= MOST_OF_A_YEAR else None, 365.25 / days
        )
    of_rule = None if rule is None else runs[rule].accounts.days["money"].to_numpy()
    amounts |= with_interval("money_saved_on_rule", None if of_rule is None else of_rule - ours["money"])
    amounts |= with_interval(
        "money_saved_by_rule", None if of_rule is None or against == rule else theirs["money"] - of_rule
    )
    bound = summary["hindsight"]["adjusted_bound"] if "hindsight" in summary else None
    above = None if bound is None else own["adjusted_cost"] - bound
    return {
        "controller": controller,
        "against": against,
        "rule": rule,
        "days": days,
        **amounts,
        "causes": causes_of_saving(site.grid, runs[controller], runs[against]) if against else None,
        "money_saved_on_rule_share": _share(
            amounts["money_saved_on_rule"], summary[rule]["adjusted_cost"] if rule else None
        ),
        "above_hindsight": above,
        "above_hindsight_share": _share(above, bound),
        "unserved_energy": own["unserved_energy"],
        "unserved_share": _share(own["unserved_energy"], own["load_energy"]),
    }


def adjusted_cost_so_far(grid: Microgrid, results: xr.Dataset) -> np.ndarray:
    """The adjusted cost at the start of a replay, which is zero, and at the end of each `step`."""
    cost = results["operating_cost"].values + grid.lost_load_price * grid.dispatch_hours * results["unserved"].values
    cost = (
        cost
        + grid.limit_price * grid.dispatch_hours * results["reserve_shortfall"].values
        + results["event_penalty"].values
    )
    drawn_down = np.array(list(State.initial(grid).energy.values())) - results["energy"].values
    return np.append(0.0, cost.cumsum() + drawn_down @ grid.stored_energy_prices)[:: grid.dispatches]


def _amounts(site: Site, run: Run, figures: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """By day, for those of `_AMOUNTS` that mean something at this site."""
    known = ["money"]
    if any(unit.available for unit in site.generator.values()):
        known += ["generator_energy", "running_hours", "starts", *(["fuel"] if figures["fuel"] is not None else [])]
    amounts = {name: run.accounts.days[name].to_numpy() for name in known}
    return amounts | ({"co2": site.co2_per_litre * amounts["fuel"]} if "fuel" in amounts else {})


def _share(part: float | None, whole: float | None) -> float | None:
    """A share of nothing, or of the credit for a fuller battery, would mislead."""
    return part / whole if part is not None and whole is not None and whole > 0 else None
