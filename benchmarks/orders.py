"""Plan for random plants with trips, deratings and outages, and check the orders with independent arithmetic.

    python -m benchmarks.orders [PLANS] [FIRST_SEED]

It is the long run of the property test in `tests/control/test_orders.py`, and exits with 1 if it finds a fault.
"""

import sys
from collections import Counter

from tests.control.random_orders import Checker, planned, random_trouble


def main(plans: int = 2000, first: int = 0) -> int:
    counts = Counter[str]()
    for seed in range(first, first + plans):
        trouble = random_trouble(seed)
        try:
            plan = planned(trouble)
        except Exception as error:
            plan, faults = {"findings": []}, [f"{type(error).__name__}: {error}"]
        else:
            faults = list(Checker(trouble).faults(plan))
        codes = {finding["code"] for finding in plan["findings"]}
        counts.update({"plans": 1, "with a fault": bool(faults), "no orders can pass": "none_passes" in codes})
        counts[f"{trouble.controller}: plans"] += 1
        counts[f"{trouble.controller}: replaced by the audit"] += "replaced" in codes
        for fault in faults:
            print(f"seed {seed}, {trouble.controller}: {fault}", flush=True)
    print(*(f"{label}: {count}" for label, count in sorted(counts.items())), sep="\n")
    return int(counts["with a fault"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
