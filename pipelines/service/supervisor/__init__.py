"""What Skerry believes of the plant, and why: readings checked against each other, the physics and the orders.

| Module | Job |
|---|---|
| `supervisor` | What is believed: the state to plan from, and the doubts about it |
| `generators` | Each generator against its orders |
| `power_in_hand` | Whether the stores and the spare generators could carry the load |
| `meters` | At each dispatch step, the meters against each other, by the modules below |
| `flows` | Each unit's power over that step, as a range |
| `gauges` | A store's gauge against the energy that was counted in and out |
| `loads`, `fuel` | A load against its events; a fuel meter against the fuel curves |
| `balance`, `blame` | Whether the powers sum to zero; and if not, which meter is the likely cause |
"""

from pipelines.service.supervisor.supervisor import Supervisor

__all__ = ["Supervisor"]
