"""The values of `--set`, `--price` and `--factors`, as they are typed."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pipelines.errors import PipelineError
from pipelines.site import Site
from pipelines.site.document import join_key, split_key
from pipelines.site.sizes import unit_of_key


def parse_assignments(assignments: Iterable[str], option: str = "--set") -> dict[str, list[Any]]:
    """From `KEY=a,b,c` to the values by key. Each value is TOML, or else text: `30min` needs no quotes."""
    values: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, _, listed = assignment.partition("=")
        items = [item.strip() for item in _split_outside_brackets(listed)]
        if not all(items):
            raise PipelineError(
                f"{option} {assignment!r} lacks a value. Write KEY=a,b,c, as in storage.battery.max_energy=500,1000."
            )
        if (key := join_key(split_key(key))) in values:
            raise PipelineError(f"{option} gives {key} twice. List all of its values at once, as in {key}=a,b,c.")
        values[key] = [_parse_value(item) for item in items]
    return values


def parse_prices(texts: Sequence[str], values: Mapping[str, Any]) -> dict[str, list[Any]]:
    """From `KEY=a,b,c` to the prices by key. Where only one key is set, `a,b,c` is enough."""
    only = f"{next(iter(values))}=" if len(values) == 1 else None
    if only is None and (bare := [text for text in texts if "=" not in text]):
        raise PipelineError(f"--price {bare[0]!r} must say which key it prices, as in {next(iter(values))}={bare[0]}.")
    return parse_assignments((text if "=" in text else f"{only}{text}" for text in texts), "--price")


def _split_outside_brackets(text: str) -> Iterator[str]:
    depth = start = 0
    for mark in re.finditer(r""""[^"]*"|'[^']*'|[\[\]{},]""", text):
        depth += (mark[0] in "[{") - (mark[0] in "]}")
        if mark[0] == "," and depth == 0:
            yield text[start : mark.start()]
            start = mark.end()
    yield text[start:]


def _parse_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def parse_factors(text: str) -> list[int]:
    parts = text.strip("[]() ").replace(",", " ").split()
    if not parts or not all(re.fullmatch(r"[1-9][0-9]{0,5}", part) for part in parts):
        raise PipelineError(f"--factors {text!r} is no branching factor. Give whole numbers from 1, such as 8,2,2.")
    return [int(part) for part in parts]


def label(settings: Mapping[str, Any]) -> str:
    """The values alone, for a table or figure whose heading gives the keys."""
    return " / ".join(map(_in_words, settings.values()))


def label_with_units(site: Site, settings: Mapping[str, Any]) -> str:
    """As `label`, with kW or kWh after a size."""
    units = {key: unit_of_key(site, key) for key, value in settings.items() if isinstance(value, int | float)}
    return label({key: f"{value} {units[key]}" if units.get(key) else value for key, value in settings.items()})


def _in_words(value: Any) -> str:
    if isinstance(value, Mapping):
        parts = (
            f"{key} ({_in_words(part)})" if isinstance(part, Mapping) else f"{key} {_in_words(part)}"
            for key, part in value.items()
        )
        return ", ".join(parts) or "none"
    return ",".join(map(_in_words, value)) if isinstance(value, list | tuple) else str(value)
