"""The peers' side of the speed benchmark. It runs in each peer's own environment, and imports nothing of Skerry.

Reads a function's name and arguments as JSON on standard input, and writes its answer to the file named.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np


def statsforecast_fit(training: list[float]) -> dict[str, Any]:
    from statsforecast.models import ARIMA

    ARIMA(order=(1, 1, 1), method="CSS").fit(np.array(training[:200]))
    model = ARIMA(order=(15, 1, 15), season_length=336, seasonal_order=(0, 1, 1), method="CSS")
    began = time.process_time()
    model.fit(np.array(training))
    seconds = time.process_time() - began
    return {"seconds": seconds, "coefficients": {name: float(value) for name, value in model.model_["coef"].items()}}


def scenario_reducer(paths: list[list[float]], count: int) -> dict[str, Any]:
    from ScenarioReducer import Fast_forward

    columns, probability = np.array(paths).T.copy(), np.full(len(paths), 1 / len(paths))
    Fast_forward(columns[:, :50].copy(), np.full(50, 0.02)).reduce(2, 3)
    seconds = []
    for _ in range(3):
        began = time.process_time()
        kept, _ = Fast_forward(columns, probability).reduce(2, count)
        seconds.append(time.process_time() - began)
    chosen = [int(np.abs(columns - path[:, None]).sum(axis=0).argmin()) for path in kept.T]
    return {"seconds": float(np.median(seconds)), "chosen": chosen}


def pypsa_commitment(grid: dict[str, Any], cases: list[dict[str, Any]], hours: float, gap: float) -> dict[str, Any]:
    """Only `optimize` is timed; the network is built before."""
    import pypsa

    seconds, costs = [], []
    for case in [cases[0], *cases]:
        load, available = np.array(case["values"]).T
        network = pypsa.Network()
        network.set_snapshots(range(len(load)))
        network.snapshot_weightings = hours * network.snapshot_weightings
        network.add("Bus", "bus")
        network.add("Load", "load", bus="bus", p_set=load)
        network.add("Generator", "shed", bus="bus", p_nom=load.max(), marginal_cost=grid["lost_load_cost"])
        for name, unit in grid["renewables"].items():
            network.add("Generator", name, bus="bus", p_nom=unit["max_power"], p_max_pu=available / unit["max_power"])
        for name, unit in grid["generators"].items():
            network.add(
                "Generator",
                name,
                bus="bus",
                committable=True,
                up_time_before=0,
                p_nom=unit["max_power"],
                p_min_pu=unit["min_power"] / unit["max_power"],
                marginal_cost=unit["energy_cost"],
                stand_by_cost=unit["running_cost"],
                start_up_cost=unit["start_cost"],
                shut_down_cost=unit["stop_cost"],
            )
        for name, unit in grid["storage"].items():
            network.add(
                "StorageUnit",
                name,
                bus="bus",
                p_nom=unit["max_discharge"],
                max_hours=(unit["max_energy"] - unit["min_energy"]) / unit["max_discharge"],
                efficiency_store=unit["charge_efficiency"],
                efficiency_dispatch=unit["discharge_efficiency"],
                state_of_charge_initial=case["energy"] - unit["min_energy"],
            )
        began = time.process_time()
        network.optimize(
            solver_name="highs",
            io_api="direct",
            solver_options={"threads": 1, "mip_rel_gap": gap, "output_flag": False},
        )
        seconds.append(time.process_time() - began)
        costs.append(float(network.objective))
    return {"seconds": float(np.mean(seconds[1:])), "costs": costs[1:]}


if __name__ == "__main__":
    request = json.load(sys.stdin)
    Path(sys.argv[1]).write_text(json.dumps(globals()[request["function"]](**request["arguments"])))
