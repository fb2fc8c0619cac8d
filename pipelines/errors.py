"""Errors that mean bad input rather than a fault of the program."""

from collections.abc import Iterable
from difflib import get_close_matches

# By name, because importing the libraries takes seconds.
_BAD_INPUT = {
    "control.errors.ControlError",
    "forecast.errors.ForecastError",
    "pipelines.errors.PipelineError",
    "scenarios.errors.ScenarioError",
}


class PipelineError(ValueError):
    """A command cannot be carried out as asked."""


class SiteError(PipelineError):
    """A site file is wrong."""


def is_bad_input(error: BaseException) -> bool:
    """Whether the error's message is meant for the user, so that a traceback would only hide it."""
    return any(f"{kind.__module__}.{kind.__name__}" in _BAD_INPUT for kind in type(error).__mro__)


def suggest(given: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or all of them if none is near."""
    by_lower_case = {name.lower(): name for name in known}
    if nearest := get_close_matches(given.lower(), by_lower_case, n=1):
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_lower_case.values())}." if by_lower_case else "There is none to choose from."
