"""Turn pydantic's findings into one paragraph with the place, the cause and the mend."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import timedelta
from difflib import SequenceMatcher
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from pipelines.site.document import join_key

MAX_PROBLEMS = 4
_EXPECTED = {
    "dict_type": "should be a table",
    "model_type": "should be a table",
    "tuple_type": "should be a list in square brackets",
    "float_parsing": "should be a number, without quotes or a unit",
    "float_type": "should be a number",
    "string_type": "should be text in quotes",
}
_OTHER_WORDS = {
    "minimum": "min",
    "maximum": "max",
    "rated": "max",
    "mins": "",
    **dict.fromkeys(("kw", "kwh", "mw", "h"), ""),
}
_OPPOSITES = ({"min", "max"}, {"charge", "discharge"}, {"import", "export"}, {"inflow", "outflow"}, {"start", "stop"})


def suggest_key(given: str, known: Iterable[str]) -> str:
    """Offer a key only if it has all the words of the given one, however misspelt. Another may mean something else."""

    def likeness(one: str, other: str) -> float:
        if any(one in pair and other in pair and one != other for pair in _OPPOSITES):
            return 0.0
        return 1.0 if sorted(one) == sorted(other) else SequenceMatcher(None, one, other).ratio()

    spelt = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", given).lower()
    words = [word for part in re.split(r"[\W_]+", spelt) if (word := _OTHER_WORDS.get(part, part))]

    def fits(key: str) -> bool:
        parts = key.split("_")
        if any("".join(words) == "".join(parts[:count]) for count in range(1, len(parts) + 1)):
            return True
        return bool(words) and all(any(likeness(word, part) >= 0.66 for part in parts) for word in words)

    known = list(known)
    if fitting := list(filter(fits, known)):
        return f"Did you mean {max(fitting, key=lambda key: SequenceMatcher(None, spelt, key).ratio())!r}?"
    return f"Choose from: {', '.join(known)}."


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    # A misspelt key is usually why another is missing, so it goes first and stands for both.
    findings = sorted(error.errors(), key=lambda finding: finding["type"] != "extra_forbidden")
    misspelt_in = {finding["loc"][:-1] for finding in findings if finding["type"] == "extra_forbidden"}
    by_place: dict[str, str] = {}
    for finding in findings:
        if finding["type"] != "missing" or finding["loc"][:-1] not in misspelt_in:
            keys, table = _locate(model, finding["loc"])
            by_place.setdefault(join_key(keys), _sentence(finding, keys, table))
    sentences = list(by_place.values())
    more = [f"And {len(sentences) - MAX_PROBLEMS} more."] if len(sentences) > MAX_PROBLEMS else []
    return " ".join(sentences[:MAX_PROBLEMS] + more)


def _sentence(finding: Mapping[str, Any], keys: list[str], table: type[BaseModel]) -> str:
    place, kind, given = join_key(keys), finding["type"], finding["input"]
    within = f" in [{join_key(keys[:-1])}]" if len(keys) > 1 else ""
    if kind == "extra_forbidden":
        return f"Unknown key {keys[-1]!r}{within}. {suggest_key(keys[-1], table.model_fields)}"
    if kind == "missing" and isinstance(finding["loc"][-1], str):
        return f"The key {keys[-1]!r} is missing{within}. Add it."
    if kind == "value_error":
        cause = str(finding["ctx"]["error"])
        cause = f"In {place}: {cause}" if place else cause
        return cause if cause.endswith((".", "?")) else f"{cause}."
    if kind == "model_type" and len(keys) == 2 and keys[-1] not in table.model_fields:
        return f"[{keys[0]}] needs a name for each unit. Write [{keys[0]}.NAME] above {keys[1]!r}."
    expected = _EXPECTED.get(kind) or finding["msg"].replace("Input should", "should")
    shown = f"{given.total_seconds():g} seconds" if isinstance(given, timedelta) else repr(given)
    shown = shown if len(shown) < 80 else f"{shown[:77]}..."
    joint = "but it" if expected.startswith("should") else "which is wrong:"
    return f"{place or 'The file'} is {shown}, {joint} {expected}."


def _locate(model: type[BaseModel], location: Sequence[str | int]) -> tuple[list[str], type[BaseModel]]:
    """The keys of a location, without positions in lists and members of unions, and the last key's table."""
    keys: list[str] = []
    table, inside = model, _table_type(model)
    for part in location:
        if inside is None:
            break
        if isinstance(part, int):
            continue
        keys.append(part)
        if get_origin(inside) is dict:
            inside = _table_type(get_args(inside)[1])
        else:
            table, field = inside, inside.model_fields.get(part)
            inside = field and _table_type(field.annotation)
    return keys, table


def _table_type(annotation: Any) -> Any:
    """The model or dictionary in an annotation, if there is one."""
    if get_origin(annotation) is dict or (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return annotation
    return next(filter(None, map(_table_type, get_args(annotation))), None)


def misplaced_booleans(given: Any, parsed: Any, keys: tuple[str, ...] = ()) -> Iterator[str]:
    """Keys where pydantic took `true` or `false` for a number."""
    if isinstance(given, bool) and not isinstance(parsed, bool):
        yield join_key(keys)
    elif isinstance(given, dict) and isinstance(parsed, dict | BaseModel):
        for key, value in given.items():
            yield from misplaced_booleans(value, dict(parsed).get(key, parsed), (*keys, key))
    elif isinstance(given, list) and isinstance(parsed, tuple):
        for value, item in zip(given, parsed, strict=True):
            yield from misplaced_booleans(value, item, keys)
