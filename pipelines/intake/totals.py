"""Tell a total from its parts among a file's columns, and add up the parts where there is no total."""

import re
from collections.abc import Sequence
from dataclasses import replace

from forecast.history.survey import ColumnFound
from forecast.history.tables.header import words

_PHASE = re.compile(r"\b(?:l ?[123]|(?:phase|ph) ?[123abcrst])\b")
_NUMBER = re.compile(r"\d+")
_TOTAL = re.compile(r"\b(total|sum|all|overall|gesamt\w*|totale?s?|totaal)\b")
_PART = re.compile(r"\b(direct|self|own|from|grid|critical|essential|eigen\w*|direkt\w*|auto\w*)\b")


def _name(column: ColumnFound) -> str:
    return " ".join(words(column.name))


def rank(column: ColumnFound) -> int:
    """0 for a column whose name says that it is a total, 2 for one that says that it is a part, else 1."""
    return 0 if _TOTAL.search(_name(column)) else 2 if _PART.search(_name(column)) else 1


def whole_columns(columns: Sequence[ColumnFound], *, numbered: bool) -> list[ColumnFound]:
    """Of columns of one kind in one file, those to offer. Parts give way to their total, or else become one sum.

    Parts are columns of power whose names differ only in a phase or, if `numbered`, in a number.
    """
    for mark in [_PHASE, *[_NUMBER] * numbered]:
        groups: dict[object, list[ColumnFound]] = {}
        for column in columns:
            is_part = mark.search(_name(column)) and not column.where and not column.is_day_per_row
            groups.setdefault((mark.sub("", _name(column)), column.unit) if is_part else column, []).append(column)
        alone = [group[0] for group in groups.values() if len(group) == 1]
        columns = [whole for group in groups.values() for whole in (_whole(group, alone) if group[1:] else group)]
    return list(columns)


def _whole(parts: list[ColumnFound], others: list[ColumnFound]) -> list[ColumnFound]:
    first, total = parts[0], sum(part.first_sum for part in parts)
    if first.unit and first.unit.quantity != "power":  # speeds do not add up, and one of them is enough
        return [first]
    if first.unit is None and not re.search(r"power|load|consum|leistung", _name(first)):
        return parts
    if any(other.unit == first.unit and abs(other.first_sum - total) < 0.05 * abs(total) for other in others):
        return []
    keys = tuple(key for part in parts for key in (part.key if isinstance(part.key, tuple) else [part.key]))
    return [replace(first, name=_PHASE.sub("", _name(first)), key=keys, first_sum=total)]
