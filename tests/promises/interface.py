"""Describe the public interface as plain data, and find what a later description takes away from an earlier one."""

import dataclasses
import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import get_args

import click
from pydantic import BaseModel

PACKAGES = ("forecast", "forecast.history", "scenarios", "control", "pipelines")
# Not exported, but nobody can write a forecaster without them.
ALSO_PUBLIC = {"forecast.forecasters.protocol": ("Fan", "Precedents", "Request"), "forecast.series": ("Series",)}
# How well a controller is tuned is a result, which may improve.
TUNED_DEFAULTS = ("ControlSettings",)
REQUIRED, UNSTATED = "<required>", "<some default>"


def describe_library():
    names = {package: import_module(package).__all__ for package in PACKAGES} | ALSO_PUBLIC
    return {
        f"{module}.{name}": describe(getattr(import_module(module), name))
        for module, exported in names.items()
        for name in exported
    }


def describe(thing):
    if isinstance(thing, Mapping):
        return {"keys": {key: {} for key in thing}}
    if not inspect.isclass(thing):
        return {"parameters": _parameters(thing)} if callable(thing) else {}
    described = {"members": _members(thing)}
    if issubclass(thing, BaseException):
        described["caught_as"] = {base.__name__: {} for base in thing.__mro__[1:-1]}
    elif issubclass(thing, BaseModel):
        described["parameters"] = _fields(thing)
    elif not getattr(thing, "_is_protocol", False):
        described["parameters"] = _parameters(thing)
    if issubclass(thing, tuple):  # Programs unpack it.
        described["length"] = len(thing._fields)
    return described


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.split(".")[0] in PACKAGES]
    names = {name for base in ours for name in vars(base) if not name.startswith(("_", "model_"))}
    names |= {name for name in ("__len__", "__iter__", "__enter__") if any(name in vars(base) for base in ours)}
    members = {}
    for name in sorted(names):
        member = getattr(kind, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        members[name] = {"parameters": _parameters(member)} if is_method else {}
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return members | {name: {} for name in [*fields, *getattr(kind, "model_fields", ())]}


def _parameters(function):
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        entry = {"default": REQUIRED if parameter.default is parameter.empty else _literal(parameter.default)}
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            described["*" if parameter.kind is parameter.VAR_POSITIONAL else "**"] = {}
            continue
        if parameter.kind is not parameter.KEYWORD_ONLY:
            entry["position"] = position
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            entry["by_keyword"] = True
        described[parameter.name] = entry
    return described


def _fields(model):
    def default(field):
        if field.is_required():
            return REQUIRED
        return UNSTATED if field.default_factory or model.__name__ in TUNED_DEFAULTS else _literal(field.default)

    return {name: {"default": default(field)} for name, field in model.model_fields.items()}


def _literal(value):
    if isinstance(value, tuple):
        return repr(value) if UNSTATED not in map(_literal, value) else UNSTATED
    plain = value is None or isinstance(value, bool | int | float | str) or type(value).__name__ == "timedelta"
    return repr(value) if plain else UNSTATED


def describe_site_keys(annotation=None, outer=()):
    """Every key of the site file, table within table."""
    annotation = annotation or import_module("pipelines").Site
    if not (inspect.isclass(annotation) and issubclass(annotation, BaseModel)):
        parts = (describe_site_keys(part, outer) for part in get_args(annotation) if part)
        return {key: inner for part in parts for key, inner in part.items()}
    if annotation in outer:
        return {}
    fields = annotation.model_fields.items()
    return {name: describe_site_keys(field.annotation, (*outer, annotation)) for name, field in fields}


def describe_commands():
    group = import_module("pipelines.cli.group").skerry
    context = click.Context(group)
    commands = {name: import_module(f"pipelines.{name}").command for name in group.list_commands(context)}
    return {name: {"parameters": _flags(command)} for name, command in ({"skerry": group} | commands).items()}


def _flags(command):
    described = {}
    for position, parameter in enumerate(p for p in command.params if isinstance(p, click.Argument)):
        described[f"argument {position}"] = _flag(parameter)
    for parameter in command.params:
        if isinstance(parameter, click.Option):
            described |= dict.fromkeys(parameter.opts, _flag(parameter) | {"takes_value": not parameter.is_flag})
    return described


def _flag(parameter):
    default = _literal(parameter.default)
    entry = {"default": REQUIRED if parameter.required else UNSTATED if default == "None" else default}
    if parameter.multiple or parameter.nargs == -1:
        entry["repeats"] = True
    if parameter.envvar:
        entry["variable"] = parameter.envvar
    return entry


def losses(promised, present, place=""):
    """A line for each thing that a program written against `promised` would miss in `present`."""
    if not isinstance(promised, dict):
        relaxed = promised == REQUIRED or (promised == UNSTATED and present != REQUIRED)
        return [] if present == promised or relaxed else [f"{place} was {promised} and is {present}"]
    if not isinstance(present, dict):
        return [f"{place} has lost its parts"]
    found = []
    for key, part in promised.items():
        found += losses(part, present[key], f"{place}/{key}") if key in present else [f"{place}/{key} is gone"]
    if place.endswith("/parameters"):
        added = [name for name in present if name not in promised and present[name].get("default") == REQUIRED]
        found += [f"{place}/{name} is new and required" for name in added]
    return found
