"""Where a series is, and the settings that settle what its file leaves open."""

import glob
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictInt, field_validator, model_validator

from forecast.errors import HistoryError
from forecast.history import limits
from forecast.history.signal import Codes, Labels, MissingCodes, Signal
from forecast.history.times.spans import Interval, Moment, Periods, PeriodsOrAll
from forecast.history.times.zones import get_zone
from forecast.history.units import get_unit

Column = Annotated[StrictInt, Field(ge=1)] | Annotated[str, Field(min_length=1)]


class FileSource(BaseModel):
    """The keys that histories and weather sources share. All but `file` are detected where the file allows."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    file: str = Field(min_length=1, description="A file, or a pattern such as logs/*.csv.")
    timezone: str | None = Field(default=None, description="The clock of stamps that have no offset.")
    stamp: Literal["start", "end"] | None = Field(default=None, description="Which end of its interval a stamp marks.")
    time_column: Column | tuple[Column, ...] | None = Field(
        default=None, description="The column or columns of the time."
    )
    time_format: str | None = Field(
        default=None, pattern="%", description="A strptime format, for stamps that are not recognised."
    )
    date_order: Literal["DMY", "MDY", "YMD"] | None = Field(default=None, description="How to read 01/02/03.")
    year: int | None = Field(
        default=None,
        ge=limits.FIRST_YEAR,
        le=limits.LAST_YEAR,
        description="The year to give to a typical year's dates.",
    )
    skipped_hour: Literal["refuse", "drop"] = Field(
        default="refuse", description="For readings at times the clock skipped."
    )
    duplicates: Literal["refuse", "first", "last", "mean", "sum"] = Field(
        default="refuse", description="For different readings at one time."
    )
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    missing: MissingCodes = Field(default=(), description="Further codes that mean no reading.")
    separator: str | None = Field(default=None, pattern=r'^[^"\r\n]$', description="The character between columns.")
    encoding: str | None = Field(default=None, description="The encoding of a text file.")
    sheet: str | None = Field(default=None, description="The sheet of a workbook.")
    where: tuple[tuple[str, Labels], ...] = Field(
        default=(), description="Read only the rows in which these columns hold these values: {column: value}."
    )
    start: Moment | None = Field(default=None, description="The time of the first row, in a file without stamps.")
    interval: Interval | None = Field(default=None, description="The time from row to row, in a file without stamps.")

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """List the keys in the docstring, for `help()`."""
        keys = "".join(f"\n{name}\n    {field.description}" for name, field in cls.model_fields.items())
        cls.__doc__ = f"{inspect.cleandoc(cls.__doc__ or '')}\n\nParameters\n----------{keys}"

    @field_validator("where", mode="before")
    @classmethod
    def _accept_table(cls, where: object) -> object:
        # Kept as pairs, so that a source stays hashable.
        if isinstance(where, Mapping):
            return tuple(where.items())
        if not isinstance(where, list | tuple):
            raise HistoryError('give a column and its value, as in { entity_id = "sensor.load" }.')
        return where

    @model_validator(mode="after")
    def _check_untimed(self) -> Self:
        if (self.start is None) != (self.interval is None):
            raise HistoryError("`start` and `interval` go together, in a file without stamps. Give both or neither.")
        if self.start and (self.time_column or self.time_format):
            raise HistoryError("`start` is for a file without stamps. Remove it, or `time_column` and `time_format`.")
        return self

    @field_validator("file", mode="before")
    @classmethod
    def _accept_path(cls, file: object) -> object:
        return str(file) if isinstance(file, Path) else file

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            get_zone(name)
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            b"a".decode(name or "utf-8", "replace")
        except (LookupError, UnicodeError):
            raise HistoryError(f"{name!r} is not a known encoding. Examples are utf-8, cp1252 and shift_jis.") from None
        return name

    def paths(self, folder: Path = Path()) -> list[Path]:
        """The files that `file` names, relative to `folder`, in order of name."""
        pattern = Path(self.file.replace("\\", "/")).expanduser()
        path = folder / pattern
        if path.is_file():
            return [path]
        if path.is_dir():
            raise HistoryError(f'{path} is a folder. Set `file` to a file or a pattern, such as "{pattern}/*.csv".')
        # Path.glob takes no absolute pattern, and brackets in the folder's own name must not count as one.
        matches = (folder / name for name in glob.iglob(str(pattern), root_dir=folder, recursive=True))  # noqa: PTH207
        # Excel leaves a lock file ~$NAME beside an open workbook.
        found = sorted(match for match in matches if match.is_file() and not match.name.startswith("~$"))
        if not found:
            raise HistoryError(f"{path}: there is no such file. Correct `file`, which is relative to {folder}/.")
        if len(found) > limits.MAX_FILES:
            raise HistoryError(
                f"{path} matches {len(found):,} files; the limit is {limits.MAX_FILES:,}. Narrow `file`."
            )
        return found


class CurtailmentMark(Codes):
    """The column that says when a unit was held back. Without a condition, it holds yes and no, or zero for no."""

    column: Column


class HistorySource(FileSource, Signal):
    """One measured series: the `history` table of a site file."""

    column: Column | Annotated[tuple[Column, ...], Field(min_length=1, max_length=limits.MAX_TERMS)] = Field(
        description="The column's name, or its position counted from 1; or a list of columns to add."
    )
    subtract: Annotated[tuple[Column, ...], Field(max_length=limits.MAX_TERMS)] = Field(
        default=(), description="Columns to take away."
    )
    unit: str | None = Field(default=None, description="The column's unit; by default the site's unit of power.")
    cumulative: bool | None = Field(default=None, description="Whether an energy column is a meter's running total.")
    day_per_row: bool | None = Field(default=None, description="Whether a row holds a day, from `column` on.")
    curtailed: CurtailmentMark | None = Field(default=None, description="The column that marks curtailment.")
    available: bool = Field(default=False, description="Whether wind or sun is what was available, not delivered.")
    exclude: Periods = Field(default=(), description="Periods whose readings are wrong, and become gaps.")
    trust: PeriodsOrAll = Field(default=(), description="Periods whose readings are right however odd; true for all.")
    known_ahead: Interval | None = Field(default=None, description="How long before it holds a value is published.")

    @field_validator("curtailed", mode="before")
    @classmethod
    def _accept_column(cls, mark: object) -> object:
        if isinstance(mark, bool):
            raise HistoryError("give the name of the column that marks curtailment.")
        return {"column": mark} if isinstance(mark, str | int) else mark

    @field_validator("subtract", mode="before")
    @classmethod
    def _accept_one_column(cls, columns: object) -> object:
        return (columns,) if isinstance(columns, str | int) else columns

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.day_per_row and len(self.terms) > 1:
            raise HistoryError("with `day_per_row`, `column` is one column of the day, and nothing is subtracted.")
        if self.available and self.curtailed:
            raise HistoryError("power that was `available` was not `curtailed`. Remove one of the two keys.")
        if self.start and self.duplicates == "sum":
            raise HistoryError('rows without stamps share no time, so `duplicates = "sum"` has nothing to add.')
        if self.day_per_row and (other := next((k for k in ("start", "curtailed") if getattr(self, k)), None)):
            raise HistoryError(f"`day_per_row` and `{other}` do not go together. Remove one.")
        return self

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, name: str | None) -> str | None:
        return None if name is None else get_unit(name).name

    @property
    def terms(self) -> list[tuple[float, str | int]]:
        """Each column of the sum, after its sign."""
        added = self.column if isinstance(self.column, tuple) else (self.column,)
        return [*((1.0, column) for column in added), *((-1.0, column) for column in self.subtract)]

    @property
    def formula(self) -> str:
        """The columns as a person would write them: `'L1' + 'L2' - 'export'`."""
        return " ".join(f"{'+' if sign > 0 else '-'} {column!r}" for sign, column in self.terms).removeprefix("+ ")


class WeatherSource(FileSource):
    """Weather forecasts: any number of columns, with the time of issue where the file has one."""

    columns: tuple[str, ...] = Field(min_length=1, description="The columns to read.")
    issued: Column | None = Field(default=None, description="The column that says when each forecast was issued.")

    @field_validator("duplicates")
    @classmethod
    def _not_summed(cls, rule: str) -> str:
        if rule == "sum":
            raise HistoryError('forecasts of the weather do not add up. Give "first", "last" or "mean".')
        return rule

    @field_validator("columns")
    @classmethod
    def _usable_names(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(names)) < len(names) or {"time", "issued", "row"} & set(names):
            raise HistoryError("name each column once, and none of 'time', 'issued' and 'row'.")
        return names
