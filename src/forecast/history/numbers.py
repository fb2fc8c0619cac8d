"""Turn a column of text into numbers: decimal marks, grouped digits and codes for missing values."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast.errors import HistoryError
from forecast.history.notes import Notes, Places, count, quote
from forecast.history.row_units import RowUnits, read_units
from forecast.history.signal import Codes, Signal, UnclearValueError
from forecast.history.sources import FileSource
from forecast.history.units import UnitOfMeasure

_POINT = r"^[-+]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}(,\d\d\d)+(\.\d*)?|[1-9]\d?(,\d\d)+,\d\d\d(\.\d*)?)([eE][-+]?\d+)?$"
_COMMA = r"^[-+]?(\d+,?\d*|,\d+|[1-9]\d{0,2}(\.\d\d\d)+(,\d*)?)([eE][-+]?\d+)?$"
_WITH_UNIT = r"^(?P<number>.*\d) ?(?P<unit>[A-Za-z][A-Za-z/^]*2?|%)$"
_TIDYING = [
    ("^[\u2212\u2013]", "-"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
    *[("(\\d)[ '\u2019](\\d\\d\\d)", r"\1\2")] * 2,
]
_NEGATIVE_CODES = [-99, -99.9, -99.99, -999, -999.9, -999.99, -999.25, -6999, -7999, -8888, -9900, -9990, -9999]
_NEGATIVE_CODES += [-9999.9, -9999.99, -32767, -32768, -99999, -999999, -9999999, -2147483648]
_POSITIVE_CODES = [99.9, 99.99, 999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 9999.99, 32767, 65535, 99999, 99999.9]
_POSITIVE_CODES += [999999, 9999999, 2147483647, 4294967295]


def _matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells leave no doubt about."""
    array = pa.array(list(cells), pa.string())
    point, comma = _matches(array, _POINT), _matches(array, _COMMA)
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def parse_codes(cells: pa.ChunkedArray, codes: Codes, places: Places) -> np.ndarray:
    """The number that each cell's code or text stands for; NaN where there is no reading."""
    encoded = cells.combine_chunks().dictionary_encode()
    rows, values = encoded.indices.to_numpy(), []
    for number, text in enumerate(encoded.dictionary.to_pylist()):
        try:
            values.append(codes.status(text))
        except UnclearValueError as error:
            raise HistoryError(f"{places.first(rows == number)}: {error}") from None
    return np.array(values, dtype=float)[rows]


def parse_numbers(
    cells: pa.ChunkedArray,
    places: Places,
    source: FileSource,
    notes: Notes,
    *,
    separator: str,
    nearby: list[str],
    by_time: np.ndarray,
    unit: UnitOfMeasure | None,
) -> tuple[np.ndarray, RowUnits]:
    """The numbers, NaN where there is none, and the units typed beside them.

    `separator`, the cells of other columns (`nearby`) and the stated `unit` help to tell what 1,234 means.
    `by_time` sorts the rows.
    """
    signal = source if isinstance(source, Signal) else Signal()
    if signal.is_coded:
        return parse_codes(cells, signal, places), RowUnits.none(len(cells))
    written = cells
    if declared := [code for code in source.missing if isinstance(code, str)]:
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array([code.lower() for code in declared])), "", cells)
    point, comma = _matches(cells, _POINT), _matches(cells, _COMMA)
    units = RowUnits.none(len(cells))
    odd = ~(point | comma)
    if odd.any():
        tidied, typed = _tidy(cells.filter(pa.array(odd)).combine_chunks())
        units.units.extend(typed.units)
        units.index[odd] = typed.index
        cells = pc.replace_with_mask(cells.combine_chunks(), pa.array(odd), tidied)
        point[odd], comma[odd] = _matches(tidied, _POINT), _matches(tidied, _COMMA)
        # Words are missing readings whatever they say; anything with a digit may be a number that we would lose.
        odd[odd] = _matches(tidied, r"\d") & ~_matches(tidied, r"^-?1\.#|^Err:\d+$|^#")

    if source.decimal:
        odd |= point ^ comma
        point, comma = (point, comma & False) if source.decimal == "." else (point & False, comma)
    unreadable = odd & ~(point | comma)
    if unreadable.any():
        cell = written[int(unreadable.argmax())].as_py()
        mark = f" with the `decimal` mark {source.decimal!r}" if source.decimal else ""
        raise HistoryError(
            f"{places.first(unreadable)}: {quote(cell)} is not a number{mark}. "
            f"Correct it, or add `missing = [{quote(cell)}]` if it means that there is no reading."
        )
    if not source.decimal and _decimal_mark(cells, point, comma, places, separator, nearby, unit, notes) == ",":
        point &= ~comma
    comma &= ~point

    values = np.full(len(cells), np.nan)
    values[point] = _to_float(cells.filter(pa.array(point)), grouping=",")
    values[comma] = _to_float(cells.filter(pa.array(comma)), grouping=".")
    if comma.any():
        notes.add("The decimal mark is a comma.")
    values[np.isin(values, [code for code in source.missing if not isinstance(code, str)])] = np.nan
    values = signal.with_sign(values)
    codes = by_time[_is_code(values[by_time])]
    # 999 W, between readings in kW, is a reading.
    values[codes[(units.index[codes] < 0) | (len(units.units) < 2)]] = np.nan
    if signal.empty_means is not None and (empty := pc.equal(written, "").to_numpy()).any():
        values[empty] = signal.empty_means
        notes.add(f"{count(empty.sum(), 'empty cell')} read as {signal.empty_means:g}.")
    _note_missing(written.filter(pa.array(np.isnan(values))), notes)
    return values, units


def _tidy(cells: pa.Array) -> tuple[pa.Array, RowUnits]:
    cells = pc.utf8_normalize(cells, "NFKC")
    suffixes = pc.struct_field(pc.extract_regex(cells, _WITH_UNIT), "unit")
    units = read_units(suffixes)
    known = pc.or_(pa.array(units.index >= 0), pc.fill_null(pc.equal(suffixes, "%"), False))
    cells = pc.if_else(known, pc.replace_substring_regex(cells, _WITH_UNIT, r"\1"), cells)
    for pattern, replacement in _TIDYING:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells, units


def _to_float(cells: pa.ChunkedArray, grouping: str) -> np.ndarray:
    if grouping == ",":
        with suppress(pa.ArrowInvalid):  # most numbers need no respelling
            return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    plain = pc.replace_substring(pc.replace_substring(cells, grouping, ""), ",", ".")
    return pc.cast(pc.utf8_ltrim(plain, "+"), pa.float64()).to_numpy(zero_copy_only=False)


def _decimal_mark(
    cells: pa.ChunkedArray,
    point: np.ndarray,
    comma: np.ndarray,
    places: Places,
    separator: str,
    nearby: list[str],
    unit: UnitOfMeasure | None,
    notes: Notes,
) -> str:
    """The mark for cells such as 1.234 and 1,234, which are numbers under either."""
    shown = {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
    if len(shown) == 1:
        return shown.pop()
    doubtful = point & comma & _matches(cells, "[.,]")
    if not doubtful.any():
        return "."
    cell = cells[int(doubtful.argmax())].as_py()
    mark = "." if "." in cell else ","
    if not shown:
        if not separator or (separator == "," and mark == "."):
            return "."
        if len(around := _marks_shown(nearby)) == 1:
            return around.pop()
        if likely := _likely_mark(mark, cells, separator, nearby, unit):
            meaning = "a decimal mark" if likely == mark else "grouping thousands"
            notes.warn(
                f'The {mark!r} in {quote(cell)} was read as {meaning}. Set `decimal = "{likely}"` to confirm it.',
                decimal=likely,
            )
            return likely
    raise HistoryError(
        f"{places.first(doubtful)}: in {quote(cell)}, the {mark!r} may be a decimal mark or may group thousands, and "
        f'the rest of the column does not settle it. Set `decimal = "."` or `decimal = ","`.'
    )


def _likely_mark(
    mark: str, cells: pa.ChunkedArray, separator: str, nearby: list[str], unit: UnitOfMeasure | None
) -> str | None:
    """The decimal mark by custom, for a column in which `mark` always has three digits after it."""
    if unit and unit.name in ("W", "Wh"):  # nobody logs a plant to the milliwatt
        return "," if mark == "." else "."
    # 987 beside 1.012 suggests grouped thousands: a fixed three decimals would have written 987.000.
    if _matches(cells, r"^-?[1-9]\d\d$").any():
        return "." if separator == "," else None
    if mark == ",":
        return "," if separator == ";" else None
    # Countries that write 31.12.2024 also write a thousand as 1.000.
    return None if any(re.match(r"\d\d?\.\d\d?\.\d\d", cell) for cell in nearby) else "."


def _is_code(values: np.ndarray) -> np.ndarray:
    """Loggers' usual codes, where they lie far outside what was read before them: 9999 kW can be a real load."""
    code = np.abs(values) >= 1e30
    low, high = np.isin(values, _NEGATIVE_CODES), np.isin(values, _POSITIVE_CODES)
    if low.any() or high.any():
        real = np.where(code | low | high, np.nan, values)
        # The first hundred readings, a day or so, stand in for the past that they lack.
        first = np.append(real[~np.isnan(real) & (real != 0)][:100], 0.0)
        code |= low & (values < 2 * np.fmin(np.fmin.accumulate(real), first.min()))
        code |= high & (values > 4 * np.fmax(np.fmax.accumulate(real), first.max())) & (len(first) > 1)
    return code


def _note_missing(cells: pa.ChunkedArray, notes: Notes) -> None:
    if len(cells):
        found = sorted(pc.value_counts(cells).to_pylist(), key=lambda entry: -entry["counts"])
        listed = ", ".join(f"{quote(e['values']) if e['values'] else 'empty'} ({e['counts']:,})" for e in found[:6])
        notes.add(f"{count(len(cells), 'cell')} without a reading: {listed}{', ...' if len(found) > 6 else ''}.")
