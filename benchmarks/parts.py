"""What each part of `stochastic` earns: the rise in adjusted cost when that part alone is taken away.

    python -m benchmarks.parts [simple] [hard]

Both plants are the built-in example, over its last two weeks. The hard one has a small fast battery and a large slow
one in place of its battery. Intervals are paired, from blocks of days, and hold with 95 %.
"""

from typing import Any

from benchmarks.replays import Rows, run_parts
from pipelines import Workspace, load_site
from pipelines.studies.intervals import block_interval
from pipelines.studies.sweeps.study import compare_settings

DAYS = 14
WITHOUT: dict[str, dict[str, Any]] = {
    "The forecast: persistence in its place": {"forecast.method": "persistence"},
    "The tree's depth: one step in place of three": {"control.branching": [3]},
    "The cost-to-go: no look-ahead beyond the tree": {"control.lookahead": "90min"},
    "Dispatch: orders stand for the whole step": {"dispatch_step": None, "plant_step": "5min"},
    "The Pyomo model: the recursion alone": {"control.solver": "recursion"},
}
SLOW_STORE = {"max_charge": 100, "max_discharge": 100, "min_energy": 150, "max_energy": 1500}
TWO_STORES = {
    **{f"storage.battery.{key}_energy": energy for key, energy in (("min", 25), ("initial", 125), ("max", 250))},
    "storage.slow": SLOW_STORE | {"charge_efficiency": 0.85, "discharge_efficiency": 0.85},
}


def _earnings(workspace: Workspace, label: str, changes: dict[str, Any]) -> Rows:
    study = compare_settings(
        load_site(None, changes), [{}, *WITHOUT.values()], None, DAYS, "stochastic", [0], workspace
    )
    whole, *others = study.results["daily_adjusted_cost"].values
    yield [f"{label}, which costs {whole.sum():,.0f}", "Rise in cost, %", "From", "To"]
    for part, daily in zip(WITHOUT, others, strict=True):
        rise = block_interval(100 * (daily - whole) / whole.sum())
        yield [part, *(f"{figure:+.1f}" for figure in (rise.mean, rise.low, rise.high))]


def simple(workspace: Workspace) -> Rows:
    return _earnings(workspace, "One battery", {})


def hard(workspace: Workspace) -> Rows:
    return _earnings(workspace, "A fast and a slow store", TWO_STORES)


if __name__ == "__main__":
    run_parts([simple, hard], __doc__)
