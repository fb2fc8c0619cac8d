"""Which nodes of a tree are reached under which decision."""

from collections.abc import Sequence

import numpy as np

from control.fields import MOMENT
from control.model.formulation import Formulation
from scenarios import ScenarioTree


class TreeLayout:
    """The shape of a tree, without its values, so that one model serves every tree of that shape.

    Normally each node with children holds a decision of its own, and the decision has that node's number. In open
    loop, all nodes of a stage share one, and it has the stage's number. On a plant that reacts, each node after the
    first stage is seen before its decision is taken, and the decision has its number. Decision 0 is the one that is
    applied.

    Parameters
    ----------
    tree
        A tree of this shape.
    form
        Says which nodes share a decision.
    hours
        The length of each stage.
    """

    def __init__(self, tree: ScenarioTree, form: Formulation, hours: Sequence[float]) -> None:
        self.parent: list[int] = tree.parent.tolist()
        self.stage: list[int] = tree.stage.tolist()
        self.stage_hours, self.starts = np.array(hours, dtype=float), np.cumsum([0.0, *hours[:-1]])
        """By stage, counted from 0 as `stage_of` does: its length, and its start in hours from the root."""
        self.hours = [hours[max(stage - 1, 0)] for stage in self.stage]
        """By node, the length of the step that leads to it."""
        self.children = tree.children
        self.horizon = tree.horizon
        self.leaves: list[int] = tree.leaves.tolist()
        self.nodes = list(range(1, len(tree)))
        """All nodes but the root."""
        self.decision = {
            node: stage - 1 if form.open_loop else node if form.reacts and stage > 1 else self.parent[node]
            for node, stage in enumerate(self.stage[1:], 1)
        }
        self.members: dict[int, list[int]] = {}
        for node, decision in self.decision.items():
            self.members.setdefault(decision, []).append(node)
        self.decisions = sorted(self.members)

    def stage_of(self, decision: int) -> int:
        return self.stage[self.members[decision][0]] - 1

    def previous(self, decision: int) -> int | None:
        return self.decision.get(self.parent[self.members[decision][0]])

    def recent(self, decision: int, hours: float) -> dict[int, float]:
        """A decision and those that led to it less than so many hours before, each with its age in hours."""
        ages, now = {decision: 0.0}, self.starts[self.stage_of(decision)]
        earlier = self.previous(decision)
        while earlier is not None and (age := float(now - self.starts[self.stage_of(earlier)])) < hours - MOMENT:
            ages[earlier], earlier = age, self.previous(earlier)
        return ages

    def lately(self, happens: np.ndarray, hours: float) -> np.ndarray:
        """By stage: whether something `happens` in it, or in a stage that began less than so many hours before."""
        latest = np.maximum.accumulate(np.where(happens, self.starts, -np.inf))
        return happens | (self.starts - latest < hours - MOMENT)

    def way_to(self, node: int) -> list[int]:
        """A node and those before it, but for the root."""
        way = []
        while node:
            way.append(node)
            node = self.parent[node]
        return way

    def nodes_under(self, decisions: list[int]) -> list[int]:
        return [node for decision in decisions for node in self.members[decision]]
