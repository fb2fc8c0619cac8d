"""`stochastic` against the better rule on plants that are not one battery and three diesels.

python -m benchmarks.plants [hard] [additions] [house]
"""

import tempfile
from pathlib import Path

from benchmarks.common import shared
from benchmarks.replays import STARTS, TWO_SPEEDS, Rows, better_rule, percent, run_parts, site_of, summary_of
from pipelines import Workspace, load_site

START, DAYS = STARTS["village"], 28
EMPTY_STORE = {"max_charge": 300, "max_discharge": 150, "max_energy": 95_000, "initial_energy": 0}
ADDITIONS = {
    "nothing": {},
    "an empty hydrogen store": {
        "storage.added": EMPTY_STORE | {"charge_efficiency": 0.59, "discharge_efficiency": 0.59}
    },
    "an empty small battery": {
        "storage.added": {"max_charge": 50, "max_discharge": 50, "max_energy": 20, "initial_energy": 0}
    },
    "a dump load": {"sink": {"added": {"max_power": 300}}},
    "a boiler": {"sink": {"added": {"max_power": 300, "value": 0.1}}},
}
# The public benchmark github.com/pierre-haessig/solarhome-control-bench.
HOUSE_DAYS = 30
HOUSE = """
name = "Solar home"
currency = "EUR"
[load.house]
history = {{ file = '{file}', column = "load_kw" }}
[solar.roof]
max_power = 4
history = {{ file = '{file}', column = "pv_kw" }}
[storage.battery]
max_charge = 16
max_discharge = 16
max_energy = 8
initial_energy = 4
[link.grid]
max_import = 3
import_price = {{ "00:00" = 0.10, "06:00" = 0.20 }}
"""


def hard(workspace: Workspace) -> Rows:
    yield [
        "Plant",
        "Speeds",
        "Adjusted cost",
        "Saving",
        "On the tuned rule",
        "Unserved",
        "Violations",
        "Step",
    ]
    for path in sorted(shared("sites/plants").glob("*.toml")):
        for speeds, changes in enumerate(({}, TWO_SPEEDS | {"plant_step": "5min"}), 1):
            site = load_site(path, changes)
            summary = summary_of(workspace, site, START, DAYS, ["stochastic"])
            own, rule = summary["stochastic"], better_rule(summary)
            tuned = better_rule(summary_of(workspace, site, START, DAYS, [], tune_rules=True))
            pairs = (own, rule), (own, tuned)
            saved = [percent(1 - ours["adjusted_cost"] / theirs["adjusted_cost"]) for ours, theirs in pairs]
            faults = [f"{own[key]:.4g} against {rule[key]:.4g}" for key in ("unserved_energy", "violations")]
            yield [
                path.stem,
                speeds,
                f"{own['adjusted_cost']:,.0f}",
                *saved,
                *faults,
                f"{own['median_step_seconds']:.3f} s",
            ]


def additions(workspace: Workspace) -> Rows:
    yield ["Added to village", "Cost", "Adjusted cost", "Hindsight's cost"]
    for label, changes in ADDITIONS.items():
        summary = summary_of(workspace, site_of("village", **changes), START, DAYS, ["stochastic", "hindsight"])
        own = summary["stochastic"]
        yield [label, *(f"{cost:,.0f}" for cost in (own["cost"], own["adjusted_cost"], summary["hindsight"]["cost"]))]


def house(workspace: Workspace) -> Rows:
    yield ["The house", "EUR a day", "Adjusted", "Unserved kWh"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "house.toml")
        path.write_text(HOUSE.format(file=shared("data/solarhome_30min.csv.gz")), encoding="utf-8")
        summary = summary_of(workspace, load_site(path), "2011-11-29", HOUSE_DAYS, ["stochastic", "hindsight"])
    for name, figures in summary.items():
        yield [
            name,
            *(f"{figures[key] / HOUSE_DAYS:.4f}" for key in ("cost", "adjusted_cost")),
            figures["unserved_energy"],
        ]


if __name__ == "__main__":
    run_parts([hard, additions, house], __doc__)
