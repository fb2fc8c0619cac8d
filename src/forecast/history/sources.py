"""Where a series is, and the settings that settle what its file leaves open."""

import glob
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, StrictInt, field_validator

from forecast.errors import HistoryError
from forecast.history import limits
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
    duplicates: Literal["refuse", "first", "last", "mean"] = Field(
        default="refuse", description="For different readings at one time."
    )
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    missing: tuple[FiniteFloat | str, ...] = Field(default=(), description="Further codes that mean no reading.")
    separator: str | None = Field(default=None, pattern=r'^[^"\r\n]$', description="The character between columns.")
    encoding: str | None = Field(default=None, description="The encoding of a text file.")
    sheet: str | None = Field(default=None, description="The sheet of a workbook.")

    @field_validator("file", mode="before")
    @classmethod
    def _accept_path(cls, file: object) -> object:
        return str(file) if isinstance(file, Path) else file

    @field_validator("missing", mode="before")
    @classmethod
    def _accept_one_code(cls, codes: object) -> object:
        return (codes,) if isinstance(codes, str | int | float) else codes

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


class HistorySource(FileSource):
    """One measured series: the `history` table of a site file."""

    column: Column = Field(description="The column's name, or its position counted from 1.")
    unit: str | None = Field(default=None, description="The column's unit; by default the site's unit of power.")
    scale: FiniteFloat = Field(default=1.0, description="A factor on every reading.")
    cumulative: bool | None = Field(default=None, description="Whether an energy column is a meter's running total.")

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, name: str | None) -> str | None:
        return None if name is None else get_unit(name).name

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise HistoryError("a scale of 0 would erase every reading. Leave it out, or give another factor.")
        return scale


class WeatherSource(FileSource):
    """Weather forecasts: any number of columns, with the time of issue where the file has one."""

    columns: tuple[str, ...] = Field(min_length=1, description="The columns to read.")
    issued: Column | None = Field(default=None, description="The column that says when each forecast was issued.")

    @field_validator("columns")
    @classmethod
    def _usable_names(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(names)) < len(names) or {"time", "issued", "row"} & set(names):
            raise HistoryError("name each column once, and none of 'time', 'issued' and 'row'.")
        return names
