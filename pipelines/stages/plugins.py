"""The user's code that a name stands for, as `Stage.task(plugins=...)` takes it. A built-in name needs none."""

from collections.abc import Mapping
from importlib import import_module

from pipelines.engine.plugins import Plugin, PluginObject, PluginSource, PluginSources, module_sources
from pipelines.errors import PipelineError
from scenarios import TreeRecipe


def controller_plugins(name: str, recipe: TreeRecipe | None = None) -> tuple[Plugin, ...]:
    """Those of a controller, and of the reduction method in its recipe."""
    return _plugins(name, "control.controllers.registry", "CONTROLLERS") + reduction_plugins(recipe)


def forecaster_plugins(method: object) -> tuple[Plugin, ...]:
    return _plugins(method, "forecast.forecasters.registry", "FORECASTERS")


def reduction_plugins(recipe: TreeRecipe | None) -> tuple[Plugin, ...]:
    return () if recipe is None else _plugins(recipe.method, "scenarios.methods", "REDUCTIONS")


def _plugins(name: object, registry_module: str, table: str) -> tuple[Plugin, ...]:
    if not isinstance(name, str):
        return ()
    registry = import_module(registry_module)
    by_name: Mapping[str, object] = getattr(registry, table)
    if name in by_name:
        if by_name[name] is registry.BUILT_IN.get(name):
            return ()
        # A program put it there. Where it comes from a module, only its name is pickled, so the source must go too.
        entry = PluginObject.of(f"{registry_module}:{table}", name)
        return (*_sources_of(by_name[name]), entry)
    module, colon, attribute = name.partition(":")
    if not colon:
        return _registered(name, registry.ENTRY_POINTS)
    if not all(part.isidentifier() for part in [*module.split("."), *attribute.split(".")]):
        raise PipelineError(f"{name!r} is no name of a plug-in. Write module:Class, as in mine:AlwaysOn for mine.py.")
    if module == "__main__":
        return (PluginObject.of(module, attribute.partition(".")[0]),)
    return (module_sources(module, working_folder=True),)


def _sources_of(entry: object) -> tuple[Plugin, ...]:
    try:
        return (module_sources(getattr(entry, "__module__", "__main__"), working_folder=False),)
    except PipelineError:  # It has no file, so it is pickled whole.
        return ()


def _registered(name: str, group: str) -> tuple[Plugin, ...]:
    from importlib.metadata import entry_points

    for entry in entry_points(group=group, name=name):
        # The key must change too if the name is made to point at another class, or at another release.
        release = f"# {entry.value} {entry.dist and entry.dist.version}"
        label = PluginSource(f"<{group} {name}>", release, "")
        return (PluginSources((*module_sources(entry.module, working_folder=False).sources, label)),)
    return ()
