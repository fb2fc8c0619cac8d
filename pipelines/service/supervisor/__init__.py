"""What Skerry believes of the plant, and why: readings checked against each other, the physics and the orders."""

from pipelines.service.supervisor.supervisor import Supervisor

__all__ = ["Supervisor"]
