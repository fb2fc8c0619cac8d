"""Guess from their names and units which columns are the load, the wind and the sun."""

import glob
import json
import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import count
from pathlib import Path
from typing import Any

import xarray as xr
from pydantic import ValidationError

from forecast import HistoryError
from forecast.history import HistorySource, read_history
from forecast.history.notes import KeyNeededError
from forecast.history.sources import FileSource
from forecast.history.survey import ColumnFound, survey_columns
from forecast.history.tables.header import words
from pipelines.errors import PipelineError
from pipelines.intake.meter_columns import MeterKind, meter_kind, meter_unit, owner_of
from pipelines.intake.totals import rank, whole_columns
from pipelines.site.messages import explain
from pipelines.site.tables import SiteFile

_SPEED = re.compile(r"speed|\bspd|\bws(pd)?(\d|\b)|geschwindigkeit|vitesse|velocidad")
_IRRADIANCE = re.compile(r"irradia|radiation|strahlung|\b(ghi|poa|gti)\b")
_KINDS = {
    "wind": re.compile(r"wind(?!ow|ing)|turbine|\bwtg|eoli|viento|\bvind"),
    "solar": re.compile(r"solar|solaire|\bpv|[fp]h?otovolta"),
    "load": re.compile(r"load|demand|consum|consom|verbrauch|last\b|carga|forbruk|^e\d$"),
}
# Units whose logged power a replay is compared with.
_LOGS = {
    "sink": re.compile(r"dump|boiler|heater|electroly"),
    "generator": re.compile(r"\b(gen|genset|generator|dg|engine)\d*\b|diesel"),
    "storage": re.compile(r"\b(batt|bess|ess\b)"),
}
_UNIT_NAMES = {"sink": "dump", "generator": "diesel", "storage": "battery"}
_MOST_LOGS = 20
# Columns that are about a series without being its measurement.
_ASIDE = re.compile(
    r"\b(std|sd|stdev|max|min|gust|dir|direction|forecast|prevision|model|ahead|source|uncert|flag|status|record|id"
    r"|temp|temperature|setpoint|kvar|reactive|price|etrn?|dni|dhi"
    r"|soc|level|humidity|voltage|frequency|cost|table|serial|index)\b"
)
_ENERGY = re.compile(r"energ|yield|ertrag")
_ELECTRIC = re.compile(r"power|energ|usage|leistung|puissance|potencia")
_ARCHIVES_POWER = {("PVGIS", "P"), ("PVWatts", "AC System Output (W)")}
_MOST_KEYS = 8


@dataclass
class GuessedSeries:
    kind: str
    name: str
    source: HistorySource
    keys: dict[str, Any] = field(default_factory=dict)  # those beyond `file`, `column` and `unit`, as TOML has them
    remarks: list[str] = field(default_factory=list)
    history: xr.Dataset | None = None  # None if it was not, or could not be, read


@dataclass(frozen=True)
class Draft:
    timezone: str | None
    power_unit: str
    chosen: list[GuessedSeries]  # at most one of each kind: two columns may well measure the same thing
    alternatives: list[GuessedSeries]
    unused: dict[str, list[str]]  # other columns, by file
    skipped: list[str]  # why a file gave nothing
    logs: list[GuessedSeries]  # of generators, stores and sinks
    meters: list[
        GuessedSeries
    ]  # of charge and fuel, each named as its unit; or "" for the battery or engines of no log


def guess_series(files: Sequence[str], folder: Path, timezone: str | None) -> Draft:
    """Propose the series of a site whose file will lie in `folder`."""
    try:
        SiteFile(timezone=timezone or "UTC")
    except ValidationError as error:
        raise PipelineError(f"--timezone: {explain(error, SiteFile)}") from None
    surveyed, skipped = _survey(files)
    metered = [
        (file, column, measures)
        for file, found in surveyed.items()
        for column in found
        if (measures := meter_kind(column, _plain(column.name)))
    ]
    others = {file: [c for c in found if not meter_kind(c, _plain(c.name))] for file, found in surveyed.items()}
    surveyed, metered = (others, metered[:_MOST_LOGS]) if any(others.values()) else (surveyed, [])
    columns = [(file, column) for file, found in surveyed.items() for column in _totals_first(found)]
    kinds = [
        _kind_of(column, Path(file).stem if len(surveyed[file]) == 1 or column.name == "electricity" else "")
        for file, column in columns
    ]
    logged = {
        number: quantity
        for number, (_, column) in enumerate(columns)
        if kinds[number] in (None, "load") and (quantity := _logged_unit(column))
    }
    kinds = [None if number in logged else kind for number, kind in enumerate(kinds)]
    guessed = None
    if "load" not in kinds:
        telling = {file for (file, _), kind in zip(columns, kinds, strict=True) if kind}
        spare = [n for n, (file, column) in enumerate(columns) if file not in telling and _may_be_load(column)]
        spare.sort(key=lambda number: (number in logged, not _is_electric(columns[number][1])))
        if spare or not telling:
            guessed = spare[0] if spare else 0
            kinds[guessed] = "load"
            logged.pop(guessed, None)

    # Power is what the plant sees, so it goes before a speed or an irradiance. The load sets the site's unit.
    named = [
        (number, kind)
        for kind in ("load", "wind", "solar")
        for is_weather in (False, True)
        for number, (_, column) in enumerate(columns)
        if kinds[number] == kind and (_unit_of(column, kind) in ("m/s", "W/m2")) == is_weather
    ]
    leading = _unit_of(columns[named[0][0]][1], named[0][1]) or ""
    power_unit = "pu" if leading == "pu" else "MW" if leading.startswith(("MW", "GW")) else "kW"

    chosen: dict[str, GuessedSeries] = {}
    alternatives, taken = [], set[str]()
    for number, kind in named:
        file, column = columns[number]
        unit = _unit_of(column, kind)
        source = HistorySource(file=_relative(file, folder), column=column.key, unit=unit or power_unit)
        series = GuessedSeries(
            kind, _new_name(kind, taken), source, {"where": dict(column.where)} if column.where else {}
        )
        if kind in chosen:
            alternatives.append(series)
            continue
        chosen[kind] = series
        if number == guessed:
            series.remarks.append("No column is named as a load, so this one is a guess.")
        if isinstance(column.key, tuple):
            series.remarks.append("These columns are named like parts of one whole, so they are added up.")
        if column.unit is None:
            series.remarks.append(f"The file states no unit; {source.unit} is a guess.")
        _try_reading(series, file, power_unit, timezone)

    logged, logs = dict(list(logged.items())[:_MOST_LOGS]), []
    for number, unit_kind in logged.items():
        file, column = columns[number]
        source = HistorySource(
            file=_relative(file, folder), column=column.key, unit=_unit_of(column, unit_kind) or power_unit
        )
        logs.append(
            GuessedSeries(
                unit_kind, _new_name(unit_kind, taken), source, {"where": dict(column.where)} if column.where else {}
            )
        )
        _try_reading(logs[-1], file, power_unit, timezone)

    unused: dict[str, list[str]] = {}
    for number, (file, column) in enumerate(columns):
        if not kinds[number] and number not in logged:
            label = column.where[0][1] if column.where else str(column.key)
            unused.setdefault(_relative(file, folder), []).append(label)
    for file, found in surveyed.items():
        offered = {key for own, column in columns if own == file for key in _keys_of(column)}
        if parts := [str(column.key) for column in found if column.key not in offered]:
            unused.setdefault(_relative(file, folder), []).extend(parts)
    meters: dict[tuple[str, str], GuessedSeries] = {}
    for file, column, measures in metered:
        meter = _meter(file, column, measures, logs, folder, power_unit, timezone)
        if meters.setdefault((meter.kind, meter.name), meter) is not meter:
            unused.setdefault(_relative(file, folder), []).append(str(column.key))
    return Draft(timezone, power_unit, list(chosen.values()), alternatives, unused, skipped, logs, [*meters.values()])


def _meter(
    file: str,
    column: ColumnFound,
    kind: MeterKind,
    logs: list[GuessedSeries],
    folder: Path,
    power_unit: str,
    zone: str | None,
) -> GuessedSeries:
    name, units = (
        _plain(column.name),
        [log for log in logs if log.kind == ("storage" if kind == "charge" else "generator")],
    )
    owner = owner_of(name, [_plain(log.source.formula) for log in units])
    source = HistorySource(file=_relative(file, folder), column=column.key, unit=meter_unit(column, name, kind))
    meter = GuessedSeries(
        kind, "" if owner is None else units[owner].name, source, {"where": dict(column.where)} if column.where else {}
    )
    _try_reading(meter, file, power_unit, zone)
    if source.unit == "%" and meter.history is not None and meter.history["value"].max() <= 0.011:
        meter.source = source.model_copy(update={"unit": "fraction"})
    return meter


def _keys_of(column: ColumnFound) -> tuple[str | int, ...]:
    return column.key if isinstance(column.key, tuple) else (column.key,)


def _totals_first(found: list[ColumnFound]) -> list[ColumnFound]:
    """A file's columns, with a total in place of its parts. Generators and stores stay apart: each is a unit."""
    by_kind: dict[str | None, list[ColumnFound]] = {}
    for column in found:
        kind = _kind_of(column, "")
        by_kind.setdefault((kind in (None, "load") and _logged_unit(column)) or kind, []).append(column)
    place = {column.key: number for number, column in reversed(list(enumerate(found)))}
    ranked = [
        (rank(column) if kind in _KINDS else 1, place[_keys_of(column)[0]], column)
        for kind, own in by_kind.items()
        for column in (whole_columns(own, numbered=kind in _KINDS) if kind else own)
    ]
    return [column for *_, column in sorted(ranked, key=lambda entry: entry[:2])]


def _survey(files: Sequence[str]) -> tuple[dict[str, list[ColumnFound]], list[str]]:
    """The columns of each file. Files that are parts of one series, as the shell lists them, become a pattern."""
    alike: dict[object, dict[str, list[ColumnFound]]] = {}
    skipped = []
    for file in dict.fromkeys(files):
        if not file:
            raise PipelineError("A FILE is blank. Give the path of a file of measurements.")
        source = FileSource(file=file)
        source.paths()  # a mistyped name is an error, even beside good ones
        try:
            if not (found := survey_columns(source)):
                raise HistoryError(f"{file} has times but no column of numbers.")
            # A column that is empty on some days does not make those files another kind.
            kind = found[0].header or len(found), frozenset(column.where for column in found)
            alike.setdefault((Path(file).parent, kind), {})[file] = found
        except HistoryError as error:
            skipped.append(str(error))
    if not alike:
        raise PipelineError(skipped[0])
    surveyed: dict[str, list[ColumnFound]] = {}
    for group in alike.values():
        joined = {(column.key, column.where): column for found in group.values() for column in found}
        surveyed |= {file: group.get(file) or list(joined.values()) for file in _as_pattern(list(group))}
    return surveyed, skipped


def _as_pattern(files: list[str]) -> list[str]:
    """One pattern for files whose names differ only in their digits, such as months; else the files themselves."""
    patterns = {re.sub(r"\d+([-_.]\d+)*", "*", Path(file).name) for file in files}
    if len(files) == 1 or len(patterns) > 1:
        return files
    pattern = Path(glob.escape(str(Path(files[0]).parent))) / patterns.pop()
    try:
        exact = set(FileSource(file=str(pattern)).paths()) == set(map(Path, files))
    except HistoryError:
        exact = False
    return [str(pattern)] if exact else files


def _relative(file: str, folder: Path) -> str:
    path = Path(file).expanduser()
    if path.is_absolute() and not path.is_relative_to(folder.absolute()):
        return path.as_posix()
    return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKD", " ".join(words(name))).encode("ascii", "ignore").decode()


def _kind_of(column: ColumnFound, file_name: str) -> str | None:
    name = _plain(column.name)
    if _ASIDE.search(name) or re.search(r"(Std|Max|Min)$", column.name):
        return None
    quantity = column.unit.quantity if column.unit else None
    if quantity == "price":
        return None
    if (column.archive, column.name) in _ARCHIVES_POWER:
        return "solar"
    if column.archive == "PVWatts" and not name.startswith("plane of array"):
        return None
    if quantity == "speed" or (not quantity and _SPEED.search(name)):
        return "wind"
    if quantity == "irradiance" or (not quantity and _IRRADIANCE.search(name)):
        return "solar"
    return next((kind for text in (name, _plain(file_name)) for kind in _KINDS if _KINDS[kind].search(text)), None)


def _logged_unit(column: ColumnFound) -> str | None:
    name = _plain(column.name)
    if not _may_be_load(column) or re.search(
        r"fuel|hours|rpm|current|charge\b|\b(v|volts?|amps?|ah|hz)$|batt.* a$", name
    ):
        return None
    return next((kind for kind, pattern in _LOGS.items() if pattern.search(name)), None)


def _is_electric(column: ColumnFound) -> bool:
    return bool(column.unit or _ELECTRIC.search(_plain(column.name)))


def _may_be_load(column: ColumnFound) -> bool:
    return not _ASIDE.search(_plain(column.name)) and (column.unit is None or column.unit.quantity == "power")


def _unit_of(column: ColumnFound, kind: str) -> str | None:
    if column.unit:
        return column.unit.name if kind != "load" or column.unit.quantity == "power" else None
    name = _plain(column.name)
    if kind == "wind" and _SPEED.search(name):
        return "m/s"
    if kind == "solar" and _IRRADIANCE.search(name):
        return "W/m2"
    return "kWh" if _ENERGY.search(name) or column.is_day_per_row else None


def _new_name(kind: str, taken: set[str]) -> str:
    stem = {"load": "demand", "wind": "turbine", "solar": "array"}.get(kind) or _UNIT_NAMES[kind]
    name = next(name for number in count(1) if (name := f"{stem}_{number}" if number > 1 else stem) not in taken)
    taken.add(name)
    return name


def _try_reading(series: GuessedSeries, file: str, power_unit: str, timezone: str | None) -> None:
    """Read the series, each time with the keys that the reader last asked for. Its reasons become remarks."""
    for _ in range(_MOST_KEYS):
        given = {"file": file, "column": series.source.column, "unit": series.source.unit} | series.keys
        try:
            history = read_history(
                HistorySource.model_validate(given),
                step=timedelta(minutes=30),
                power_unit=power_unit,
                timezone=timezone or "UTC",
                solar=series.kind == "solar",
                stored=series.kind == "charge",
            )
        except HistoryError as error:
            likely, reasons = (error.likely if isinstance(error, KeyNeededError) else {}), [str(error)]
            series.history = None
        else:
            likely, reasons = json.loads(history.attrs["likely_keys"]), history.attrs["warnings"].splitlines()
            series.history = history
        new = {key: value for key, value in likely.items() if given.get(key) != value}
        if not new:
            series.remarks += reasons if series.history is not None else [f"It cannot be read yet. {reasons[0]}"]
            return
        asking = [reason for reason in reasons if any(f"`{key}" in reason for key in new)]
        written = " and ".join(f"`{key}`" for key in new)
        # The key is written here, so the reader's request to set it would send the user looking for something to do.
        why = re.sub(r" Set `[^`]*` to confirm it\.", "", " ".join(asking))
        series.remarks.append(f"Check {written}, written on a guess. {why}")
        series.keys |= new
