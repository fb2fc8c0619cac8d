"""Which nodes of a tree are reached under which decision."""

from collections.abc import Iterator

from scenarios import ScenarioTree


class TreeLayout:
    """The shape of a tree, without its values, so that one model serves every tree of that shape.

    Normally each node with children holds a decision of its own, and the decision has that node's number. In open
    loop, all nodes of a stage share one, and it has the stage's number. Decision 0 is the one that is applied.
    """

    def __init__(self, tree: ScenarioTree, open_loop: bool, hours: float) -> None:
        self.parent: list[int] = tree.parent.tolist()
        self.stage: list[int] = tree.stage.tolist()
        self.hours = [hours] * len(tree)
        """By node, the length of the step that leads to it."""
        self.children = tree.children
        self.horizon = tree.horizon
        self.leaves: list[int] = tree.leaves.tolist()
        self.nodes = list(range(1, len(tree)))
        """All nodes but the root."""
        self.decision = {node: self.stage[node] - 1 if open_loop else self.parent[node] for node in self.nodes}
        self.members: dict[int, list[int]] = {}
        for node, decision in self.decision.items():
            self.members.setdefault(decision, []).append(node)
        self.decisions = sorted(self.members)

    def stage_of(self, decision: int) -> int:
        return self.stage[self.members[decision][0]] - 1

    def previous(self, decision: int) -> int | None:
        return self.decision.get(self.parent[self.members[decision][0]])

    def lineage(self, decision: int | None, steps: int) -> Iterator[int]:
        """A decision and those that led to it, up to `steps` in all."""
        while decision is not None and steps > 0:
            yield decision
            decision, steps = self.previous(decision), steps - 1

    def way_to(self, node: int) -> list[int]:
        """A node and those before it, but for the root."""
        way = []
        while node:
            way.append(node)
            node = self.parent[node]
        return way

    def nodes_under(self, decisions: list[int]) -> list[int]:
        return [node for decision in decisions for node in self.members[decision]]
