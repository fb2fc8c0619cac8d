"""The running command, as its outputs record it."""

import shlex
from contextlib import AbstractContextManager

import click
from click.core import ParameterSource

from pipelines.record import recording

# These say where work runs and where it is put. They change no result, so equal runs give equal records.
_PLACES = {"out", "cache", "cache_size", "scheduler", "workers", "verbose"}


def recorded() -> AbstractContextManager[None]:
    context = click.get_current_context()
    options = {name: value for name, value in sorted(context.params.items()) if name not in _PLACES}
    words = ["skerry", str(context.command.name)]
    for parameter in context.command.params:
        name = str(parameter.name)
        if name not in options or context.get_parameter_source(name) is ParameterSource.DEFAULT:
            continue
        for value in options[name] if isinstance(options[name], tuple) else [options[name]]:
            if isinstance(parameter, click.Argument):
                words.append(str(value))
            elif isinstance(value, bool):
                words += (parameter.opts if value else parameter.secondary_opts)[-1:]
            else:
                words += [parameter.opts[-1], str(value)]
    return recording(shlex.join(words), options)
