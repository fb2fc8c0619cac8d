"""The files of a command: `summary.json`, `results.nc`, `report.html` and tables as CSV."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pipelines.engine.atomic import write_atomically
from pipelines.engine.netcdf import editable_netcdf_bytes
from pipelines.engine.provenance import stamp
from pipelines.reports.page import Report, with_provenance

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_outputs(
    folder: Path,
    command: str,
    *,
    summary: Mapping[str, Any] | None = None,
    results: xr.Dataset | None = None,
    report: Report | str | None = None,
    tables: Mapping[str, pd.DataFrame] | None = None,
    others: Mapping[str, bytes] | None = None,
) -> None:
    """Write all that is given, or nothing. `tables` and `others` are by file name. Indexes are not written."""
    files = {name: csv_text(table).encode() for name, table in (tables or {}).items()} | dict(others or {})
    head = stamp(command)
    origin = json.dumps(head["provenance"], indent=1)
    if results is not None:
        files["results.nc"] = editable_netcdf_bytes(results.assign_attrs(head, provenance=origin))
    if report is not None:
        files["report.html"] = with_provenance(report if isinstance(report, str) else report.html(), origin).encode()
    if summary is not None:
        # The provenance is long, so it goes last.
        head, last = {key: head[key] for key in head if key != "provenance"}, {"provenance": head["provenance"]}
        files["summary.json"] = json_text(head | dict(summary) | last).encode()
    write_atomically(folder, files)


def json_text(value: object) -> str:
    """Strict JSON: numbers that are not finite become null."""
    return json.dumps(plain_values(value), indent=2, allow_nan=False) + "\n"


def plain_values(value: Any) -> Any:
    """The value in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_values(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, date):
        return value.isoformat()
    return str(value) if isinstance(value, Path | timedelta) else value


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which no text can be taken for a formula by a spreadsheet."""
    table = table.rename(columns=_as_text)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(_as_text)
    return table.to_csv(index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
