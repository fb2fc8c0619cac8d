"""The stage that reduces each fan of a block to a scenario tree."""

import time

import xarray as xr

from pipelines.engine.tasks import Stage, Task
from pipelines.stages.packing import each_fan
from pipelines.stages.plugins import reduction_plugins
from scenarios import TreeRecipe, stack_trees


def _reduce(fans: xr.Dataset, recipe: TreeRecipe) -> xr.Dataset:
    trees, seconds = [], []
    for fan in each_fan(fans.isel(lead=slice(recipe.horizon))):
        began = time.perf_counter()
        trees.append(recipe.build(fan))
        seconds.append(time.perf_counter() - began)
    return stack_trees(trees).assign(seconds=("tree", seconds))


TREES = Stage("trees", _reduce, ("scenarios",), ("numba",))


def tree_task(fans: Task, recipe: TreeRecipe | None) -> Task | None:
    """None if there is no recipe, or if its method is an object, which only the controller can apply."""
    if recipe is None or not isinstance(recipe.method, str):
        return None
    return TREES.task(fans, recipe=recipe, plugins=reduction_plugins(recipe))
