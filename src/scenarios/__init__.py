"""Reduce a fan of forecast paths to a scenario tree or to bounds."""

from scenarios.bounds import envelope
from scenarios.errors import ScenarioError
from scenarios.reduction import TreeRecipe
from scenarios.selection import Selection, forward_select
from scenarios.tree import ScenarioTree, stack_trees, unstack_trees

__all__ = [
    "ScenarioError",
    "ScenarioTree",
    "Selection",
    "TreeRecipe",
    "envelope",
    "forward_select",
    "stack_trees",
    "unstack_trees",
]
