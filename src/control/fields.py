"""What descriptions and settings are made of: their base class, their field types, and the help on their keys."""

import ast
import inspect
import json
import re
import textwrap
from datetime import timedelta
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, ClassVar, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pandas as pd
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

HOUR = timedelta(hours=1)
MOMENT = 1e-9
"""Hours. Times that differ by less are the same."""


class KeyHelp(NamedTuple):
    """What `help()` and the manual's tables say of a key."""

    name: str
    unit: str
    default: str
    meaning: str


def key_help(model: type["Description"]) -> list[KeyHelp]:
    """The help on each key of a description, from the docstring under its field or that of one it shares keys with.

    A docstring reads "[unit] Meaning. Default: in words." The unit may be left out, and so may the default.
    """
    keys, owners = [], (model, *model._shares_keys_with)
    for name, field in model.model_fields.items():
        docs = (_field_docstrings(base).get(name) for owner in owners for base in owner.__mro__)
        text = " ".join((field.description or next(filter(None, docs), "")).split())
        parts = re.fullmatch(r"(?:\[(.+?)\] (?=[A-Z`]))?(.*?)(?: Default: (.*)\.)?", text)
        assert parts is not None
        default = "required" if field.is_required() else _as_written(field.get_default(call_default_factory=True))
        is_duration = "timedelta" in str(field.annotation)
        keys.append(KeyHelp(name, parts[1] or "duration" * is_duration, parts[3] or default, parts[2]))
    return keys


@cache
def _field_docstrings(owner: type) -> dict[str, str]:
    try:
        body = ast.parse(textwrap.dedent(inspect.getsource(owner))).body[0].body  # type: ignore[attr-defined]
    except (OSError, TypeError):  # It was made by a call, or has no source.
        return {}
    return {
        ast.unparse(field.target): str(doc.value.value)
        for field, doc in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(doc, ast.Expr) and isinstance(doc.value, ast.Constant)
    }


def _as_written(value: object) -> str:
    """A default as a site file has it."""
    if isinstance(value, timedelta):
        return f'`"{value / HOUR:g}h"`' if value and not value % HOUR else f'`"{60 * value / HOUR:g}min"`'
    if isinstance(value, bool | str):
        return f"`{json.dumps(value)}`"
    return f"{value:g}" if isinstance(value, int | float) else "none"


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _WithParameters(ModelMetaclass):
    """Adds the keys to a description's docstring when that is asked for. Reading the source would slow every import."""

    @property
    def __doc__(cls) -> str:  # type: ignore[override]
        lines = []
        for name, unit, default, meaning in key_help(cls):  # type: ignore[arg-type]
            kind = ", ".join(filter(None, [unit, default if default == "required" else f"default {default}"]))
            plain = re.sub(r"\[([^]]+)\]\((\S+)\)", r"\1 (docs/\2)", meaning)
            lines += [f"{name} : {kind}", *textwrap.wrap(plain, 100, initial_indent="    ", subsequent_indent="    ")]
        own, heading, examples = inspect.cleandoc(vars(cls).get("__doc__") or "").partition("\n\nExamples\n")
        return own + "\n".join(["\n\nParameters\n----------", *lines]) * bool(lines) + heading + examples


class Description(BaseModel, metaclass=_WithParameters):
    """An immutable record that rejects unknown keys and numbers that are not finite."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    _shares_keys_with: ClassVar[tuple[type[BaseModel], ...]] = ()


def _parse_duration(given: object) -> timedelta:
    if isinstance(given, timedelta):
        return given
    # pandas would read a bare number as nanoseconds.
    if (
        isinstance(given, str)
        and any(letter.isalpha() for letter in given)
        and not re.search(r"\d[ ']+\d+ *[a-z]", given)
    ):
        if re.search(r",\d{3}(?!\d)", given):
            raise ValueError(f"the comma in {given!r} may mark decimals or thousands; write a point, or leave it out")
        try:
            # pandas would drop a decimal comma, and read "1,5h" as 15 hours.
            duration = pd.Timedelta(re.sub(r"(?<=\d),(?=\d)", ".", given))
        except ValueError:
            pass
        else:
            if not pd.isna(duration):
                return duration.to_pytimedelta()
    raise ValueError(f'{given!r} is not a duration; write it with its unit, such as "30min" or "2h"')


def _check_time_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"timezone {name!r} is not known; give a name such as 'Atlantic/Canary'") from None
    return name


TimeZone = Annotated[str, AfterValidator(_check_time_zone)]
Duration = Annotated[timedelta, Field(ge=timedelta(0)), BeforeValidator(_parse_duration)]
NonNegative = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(gt=0, le=1)]


def require_order(owner: BaseModel, *names: str) -> None:
    """Raise unless the named fields, where given, do not decrease."""
    given = [(name, getattr(owner, name)) for name in names if getattr(owner, name) is not None]
    for (low_name, low), (high_name, high) in pairwise(given):
        if low > high:
            raise ValueError(f"{low_name} ({low:g}) is above {high_name} ({high:g}); it must be at most that")
