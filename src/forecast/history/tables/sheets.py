"""Open a file of any supported format as sheets of text cells."""

import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from forecast.errors import HistoryError
from forecast.history import limits
from forecast.history.sources import FileSource
from forecast.history.tables import nem12
from forecast.history.tables.delimited import WIDE_SPACE, Rows, in_batches, split_text
from forecast.history.tables.encoding import find_encoding

BLANKS = " \t\r\n\0\x1a\ufeff\u00a0\u200b\u202f\u3000"
_SEPARATORS = ["\t", ";", "|", ",", WIDE_SPACE, " "]
_TAIL_BYTES = 1 << 15
_CHUNK = 1 << 16


class EmptyFileError(HistoryError):
    """A file or sheet has no rows of data."""


@dataclass(frozen=True)
class Sheet:
    """A grid of cells. It is read row by row, with line numbers, or, in a columnar format, column by column."""

    label: str
    head: list[list[str]]
    separator: str = ""
    rows: Callable[[int], Rows] | None = None  # given the width to expect
    column: Callable[[int], pa.ChunkedArray] | None = None
    last_lines: list[str] = field(default_factory=list)  # of a text, once its rows have been read to the end


def open_sheets(path: Path, source: FileSource, names: Sequence[str]) -> Iterator[Iterator[Sheet]]:
    """For each sheet of the file, the ways to split it into cells, the likeliest first."""
    with _reading(path, "a file"), _open_binary(path) as file:
        start = file.read(1 << 18)
    if start.startswith(b"PK\x03\x04"):
        yield from (iter([sheet]) for sheet in _workbook_sheets(path, source.sheet))
    elif start.startswith(b"PAR1"):
        yield iter([_parquet_sheet(path)])
    elif start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        yield iter([_netcdf_sheet(path, names)])
    elif start.startswith(b"\xd0\xcf\x11\xe0"):
        raise HistoryError(f"{path} is an old or password-protected Excel workbook. Save it as plain .xlsx or as CSV.")
    else:
        encoding = source.encoding or find_encoding(start, [*names, *(t for c, ts in source.where for t in (c, *ts))])
        text = start.decode(encoding, "replace").strip(BLANKS)
        if separator := nem12.separator_of(text):
            yield from (iter([sheet]) for sheet in _nem12_sheets(path, encoding, separator, names))
        else:
            yield _text_sheets(path, encoding, source, text)


def unpacked_size(path: Path) -> int:
    with _reading(path, "a file"), path.open("rb") as file:
        magic, size = file.read(4), path.stat().st_size
        if magic == b"PK\x03\x04":
            with zipfile.ZipFile(file) as archive:
                return sum(member.file_size for member in archive.infolist())
        if magic.startswith(b"\x1f\x8b"):
            file.seek(-4, io.SEEK_END)
            return max(size, int.from_bytes(file.read(4), "little"))
        return size


@contextmanager
def _reading(path: Path, form: str) -> Iterator[None]:
    """Report whatever a format's library raises on a damaged file as bad input."""
    try:
        yield
    except HistoryError:
        raise
    except PermissionError as error:
        raise HistoryError(
            f"{path} cannot be opened: {error.strerror}. Close it elsewhere or allow reading."
        ) from error
    except (OSError, EOFError, ValueError, KeyError, SyntaxError, zlib.error, zipfile.BadZipFile) as error:
        raise HistoryError(f"{path} cannot be read as {form} ({error}). Export it again, as CSV if need be.") from error


def _open_binary(path: Path) -> IO[bytes] | gzip.GzipFile:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


class _Bounded(io.RawIOBase):
    """A file that refuses to go on past the limits. What a gzip file says of its own size need not be true."""

    def __init__(self, file: IO[bytes] | gzip.GzipFile, path: Path) -> None:
        self._file, self._path = file, path
        self._size = self._line_size = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._file.read(min(len(buffer), _CHUNK))
        line_end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        self._line_size = self._line_size + len(chunk) if line_end < 0 else len(chunk) - line_end
        self._size += len(chunk)
        if self._line_size > limits.MAX_LINE_BYTES:
            raise HistoryError(
                f"{self._path} has a line of over {limits.MAX_LINE_BYTES:,} bytes, so it is no table. Export it again."
            )
        if self._size > limits.MAX_BYTES:
            raise HistoryError(
                f"{self._path} unpacks to over {limits.MAX_BYTES / 1e9:g} GB. Export fewer columns or a shorter period."
            )
        buffer[: len(chunk)] = chunk
        return len(chunk)


def _head(rows: Callable[[int], Rows]) -> list[list[str]]:
    return [[cell.strip(BLANKS) for cell in row] for row in next(rows(0), ((), []))[1]]


def _text_sheets(path: Path, encoding: str, source: FileSource, text: str) -> Iterator[Sheet]:
    if not text:
        raise EmptyFileError(f"{path} is empty. Export it again.")
    if re.match(r'<[?!a-zA-Z]|\[?\s*\{\s*"|%PDF', text):
        raise HistoryError(f"{path} holds HTML, XML, JSON or PDF and not a table. Save it as CSV or .xlsx.")
    for separator in _likely_separators(text, source):
        last_lines: list[str] = []
        rows = partial(_text_rows, path, encoding, separator, last_lines)
        yield Sheet(str(path), _head(rows), separator, rows, last_lines=last_lines)


def _likely_separators(text: str, source: FileSource) -> list[str]:
    hint = re.match(r'"?sep=(.)', text)
    if given := source.separator or (hint and hint[1]):
        return [given]
    # A mark that stands only in a title, as a tab may, is tried late.
    lines = [line.strip(" ") for line in text.splitlines()[: limits.HEAD_ROWS] if re.search(r"\d", line)]
    usual = [mark for mark in _SEPARATORS if 2 * sum(mark in line for line in lines) >= max(len(lines), 1)]
    if source.start:  # there may be just one column, whose commas are decimal marks
        return [mark for mark in usual if mark != source.decimal] + [";"] * (";" not in usual)
    found = [mark for mark in _SEPARATORS if mark in text]
    return sorted(found, key=lambda mark: (mark.startswith(" "), mark not in usual)) or [","]


def _text_rows(path: Path, encoding: str, separator: str, last_lines: list[str], width: int) -> Rows:
    with _reading(path, "text"), _open_binary(path) as binary:
        with io.TextIOWrapper(io.BufferedReader(_Bounded(binary, path), _CHUNK), encoding, "replace") as file:
            yield from split_text(file, path, separator, width)
        if not isinstance(binary, gzip.GzipFile):
            # The logger may have written more since; what counts is where the reading ended.
            end = binary.tell()
            tail = binary.read(end - binary.seek(max(end - _TAIL_BYTES, 0) // 4 * 4))
            last_lines[:] = re.split(r"\r\n|\r|\n", tail.decode(encoding, "replace").rstrip("\0"))[1:]


def _nem12_sheets(path: Path, encoding: str, separator: str, wanted: Sequence[str]) -> Iterator[Sheet]:
    batches = _text_rows(path, encoding, separator, [], 0)
    records = (record for lines, rows in batches for record in zip(lines, rows, strict=True))
    for lines, columns in nem12.channels(records, path, wanted):
        head = [list(columns), *map(list, zip(*(cells[: limits.HEAD_ROWS] for cells in columns.values()), strict=True))]
        table = pa.table([pa.array(cells, pa.string()) for cells in columns.values()], list(columns))
        yield Sheet(str(path), head, rows=partial(_rows_of_table, lines, table))


def _rows_of_table(lines: list[int], table: pa.Table, _width: int) -> Rows:
    yield lines, table


def _workbook_sheets(path: Path, wanted: str | None) -> Iterator[Sheet]:
    import openpyxl

    with _reading(path, "an .xlsx workbook"), path.open("rb") as file:
        if "xl/workbook.xml" not in zipfile.ZipFile(file).namelist():
            raise HistoryError(f"{path} is an archive but no .xlsx workbook. Unpack it, or save it as .xlsx or CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if wanted is None or sheet.title.casefold() == wanted.casefold()]
        if not sheets:
            raise HistoryError(f"{path} has no sheet {wanted!r}. Set `sheet` to one of {book.sheetnames}.")
        for sheet in sheets:
            sheet.reset_dimensions()  # exporters often state a wrong size
            rows = partial(_workbook_rows, path, sheet)
            yield Sheet(f"{path}, sheet {sheet.title!r}", _head(rows), rows=rows)


def _workbook_rows(path: Path, sheet: Any, _width: int) -> Rows:
    with _reading(path, "an .xlsx workbook"):
        yield from in_batches([_cell_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True))


def _cell_text(cell: object) -> str:
    if cell is None:
        return ""
    if isinstance(cell, datetime) and cell.year <= 1904:  # a time of day from 24:00 on
        return f"{24 + cell.hour}:{cell:%M:%S}"
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, datetime | time):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, float):
        # A fourth decimal keeps a true number from being taken for grouped thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell).removesuffix(".0"))
    return str(cell)


def _parquet_sheet(path: Path) -> Sheet:
    import pyarrow.parquet as pq

    with _reading(path, "Parquet"), pq.ParquetFile(path) as file:
        _check_rows(path, file.metadata.num_rows)
        names = [column.name for column in file.schema_arrow if not pa.types.is_nested(column.type)]
        start = next(file.iter_batches(limits.HEAD_ROWS, columns=names), None)
        head = [] if start is None else [_as_text(start[name]).to_pylist() for name in names]

    def column(index: int) -> pa.ChunkedArray:
        with _reading(path, "Parquet"), pq.ParquetFile(path) as file:
            return _as_text(file.read([names[index]])[0])

    return Sheet(str(path), [names, *map(list, zip(*head, strict=True))], column=column)


def _netcdf_sheet(path: Path, wanted: Sequence[str]) -> Sheet:
    import xarray as xr

    with _reading(path, "NetCDF"), xr.open_dataset(path, decode_timedelta=False) as opened:
        dataset = opened.squeeze()
        folded = {name.casefold() for name in wanted}
        variables = list(dataset.data_vars.values())
        variables = [variable for variable in variables if str(variable.name).casefold() in folded] or variables
        dimensions = set(max(variables, key=lambda variable: variable.ndim).dims if variables else ())
        if not dimensions:
            raise HistoryError(f"{path} has no variable that runs along time. Export it again.")
        dataset = dataset.drop_dims(set(dataset.dims) - dimensions)
        _check_rows(path, max(variable.size for variable in dataset.data_vars.values()))
        frame = dataset.to_dataframe().reset_index()
        # By the CF conventions, a time without a zone is in UTC.
        units = [
            "UTC" if frame[name].dtype.kind == "M" else str(dataset[name].attrs.get("units", "")) for name in frame
        ]
        columns = [_as_text(pa.chunked_array([pa.array(frame[name])])) for name in frame]
    head = zip(*(column[: limits.HEAD_ROWS].to_pylist() for column in columns), strict=True)
    return Sheet(str(path), [list(map(str, frame)), units, *map(list, head)], column=columns.__getitem__)


def _check_rows(path: Path, rows: int) -> None:
    if rows > limits.MAX_ROWS:
        raise HistoryError(f"{path} has {rows:,} rows; the limit is {limits.MAX_ROWS:,}. Export a shorter period.")


def _as_text(column: pa.Array | pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_timestamp(column.type):
        suffix = "Z" if column.type.tz else ""
        seconds = pc.round_temporal(column.cast(pa.timestamp(column.type.unit)), unit="second").cast(pa.timestamp("s"))
        column = pc.binary_join_element_wise(seconds.cast(pa.string()), suffix, "")
    return pc.fill_null(column.cast(pa.string()), "")
