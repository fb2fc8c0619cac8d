"""Each form of file gives the readings of a clean one: 1.5, 2.5 and 1234.5 from 22:00 UTC on 13 March 2024."""

import gzip
import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest

from forecast.errors import HistoryError

TIMES = pd.date_range("2024-03-13 22:00", periods=3, freq="h")
VALUES = [1.5, 2.5, 1234.5]
CLEAN = "time,load\n2024-03-13 22:00,1.5\n2024-03-13 23:00,2.5\n2024-03-14 00:00,1234.5\n"


def table(header, row):
    return [header, *(row.format(t=t, u=t + pd.Timedelta("1h"), v=v) for t, v in zip(TIMES, VALUES, strict=True))]


def assert_clean(history):
    np.testing.assert_array_equal(history["time"], TIMES)
    np.testing.assert_array_equal(history["value"], VALUES)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.rstrip(),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", " "),
        CLEAN.replace(",", "    "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1\u00a0234"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("1234.5", "1'234.5"),
        CLEAN.replace("1234.5", "1.2345E+03"),
        CLEAN.replace(".5", ".5 kW"),
        CLEAN.replace("\n", ",\n") + ",,\n,,\n",
        CLEAN.replace("load", " LOAD "),
        CLEAN.replace("load", "Load [kW]"),
        CLEAN.replace("time,load", "# time,load"),
        CLEAN.replace("time,load", ",load"),
        CLEAN.replace("load\n", "load\nUTC,kW\n,Avg\n"),
        CLEAN.replace("2.5\n", "2.5\n\n   \ntime,load\n"),
        CLEAN.replace("2.5", "2.5,checked"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Power station, monthly; report\nExported,2024-04-01 09:00\n2024-04-01\n\n" + CLEAN,
        "Details,Values\n" + CLEAN,
        CLEAN + "Total,1238.5\n,1238.5\nNo liability is accepted.\n\x1a",
        CLEAN + "2024-03-14 0",
        table('"time","remark","load"', '"{t}","one, ""two""\nthree","{v}"'),
        table("load,time", "{v},{t}"),
        table("exported,time,load", "2024-04-01 09:00,{t},{v}"),
        table("local,time_utc,load", "{u},{t},{v}"),
    ],
)
def test_layout(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time", "{t:%Y-%m-%dT%H:%M:%S.%fZ}"),
        ("time", "{u:%Y-%m-%dT%H:%M}+01:00"),
        ("time", "{u:%Y-%m-%d %H:%M:%S} +0100"),
        ("time", "{t:%Y/%m/%d %H:%M} UTC"),
        ("time", "{t:%d.%m.%Y %H:%M}"),
        ("time", "{t:%d.%m.%Y %H.%M}"),
        ("time", "{t:%d/%m/%y %Hh%M}"),
        ("time", "{t.month}/{t.day}/{t.year} {t:%I:%M:%S %p}"),
        ("time", "{t:%d-%b-%Y %H:%M}"),
        ("time", "{t.day} März {t.year} {t.hour}:00"),
        ("time", '"{t:%A, %B %d, %Y %I %p}"'),
        ("time", "{t:%a %b %d %H:%M:%S %Y}"),
        ("time", "{t:%H:%M %d/%m/%Y}"),
        ("time", "{t:%Y%m%d%H%M}"),
        ("time", "{t:%Y%m%d:%H%M}"),
        ("time", "{t:%Y%m%dT%H%M%SZ}"),
        ("time", "{t:%Y-%m-%d %H}"),
        ("time", "{t:%d.%m.%Y %H:%M} - {u:%d.%m.%Y %H:%M}"),
        ("time", "{t:%d/%m/%Y %H:%M}\u2013{u:%H:%M}"),
        ("time", "{t:%Y-%m-%dT%H:%MZ}/{u:%Y-%m-%dT%H:%MZ}"),
        ("time", "{t.value}"),
        ("Time (GMT+01:00)", "{u}"),
        ("time,offset", "{u},+01:00"),
        ("date,time", "{t:%d/%m/%Y},{t:%H:%M}"),
        ("date,time", "{t:%Y-%m-%d} 00:00:00,{t:%H:%M}-{u:%H:%M}"),
        ("date,time", "{t:%Y%m%d},{t.hour}00"),
        ("date,hour", "{t:%Y-%m-%d},{t.hour}"),
        ("date,from,to", "{t:%Y-%m-%d},{t:%H:%M},{u:%H:%M}"),
        ("end,start", "{u},{t}"),
        ("a,b", "{t},{u}"),
        ("Year,Month,Day,Hour,Minute", "{t.year},{t.month},{t.day},{t.hour},0"),
        ("#YY,MM,DD,hh,mm", "{t:%y,%m,%d,%H,%M}"),
    ],
)
def test_stamps(read, header, row):
    assert_clean(read(table(f"{header},load", row + ",{v}")))


@pytest.mark.parametrize(
    "stamps",
    [
        ["1710367200", "1710370800", "1710374400"],
        ["1710367200000", "1710370800000", "1710374400000"],
        ["45364.91667", "45364.95833", "45365"],
        ["2024-03-13 22:00", "2024-03-13 23:00", "2024-03-14"],
        ["2024-03-13 22:00", "2024-03-13 23:00", "2024-03-13 24:00"],
        ["2024-03-13 21:59:59", "2024-03-13 23:00:01", "2024-03-13 23:59:59.997"],
    ],
)
def test_stamps_that_differ_row_by_row(read, stamps):
    assert_clean(read(["timestamp,load", *(f"{t},{v}" for t, v in zip(stamps, VALUES, strict=True))]))


def test_date_on_the_first_row_of_each_day_only(read):
    assert_clean(read(["date,time,load", "2024-03-13,22:00,1.5", ",23:00,2.5", "2024-03-14,00:00,1234.5"]))


def test_a_format_of_ones_own(read):
    rows = table("y,doy,hhmm,load", "{t:%Y,%j,%H%M},{v}")
    with pytest.raises(HistoryError, match="time_column"):
        read(rows)
    assert_clean(read(rows, time_column=["y", "doy", "hhmm"], time_format="%Y %j %H%M"))


def test_no_header(read):
    rows = CLEAN.splitlines()[1:]
    with pytest.raises(HistoryError, match="position"):
        read(rows)
    assert_clean(read(rows, column=2))


def test_campbell_logger(read):
    rows = table('"TIMESTAMP","RECORD","load"\n"TS","RN","kW"\n"","","Avg"', '"{t}",7,{v}')
    assert_clean(read(['"TOA5","site","CR1000","E7000","Std.22","CPU:mast.CR1","12345","table"', *rows], stamp="start"))


def test_name_over_two_rows(read):
    assert_clean(read(table(",North,,South,\ntime,load,wind,load,wind", "{t},0,0,{v},0"), column="South load"))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *[(encoding, "Lastgröße") for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")],
        ("cp1250", "Obciążenie"),
        ("cp1251", "Нагрузка"),
        ("cp1253", "Φορτίο"),
        ("shift_jis", "需要"),
    ],
)
def test_encoding(read, encoding, name):
    assert_clean(read(CLEAN.replace("load", name).encode(encoding), column=name))


def test_text_that_calls_itself_a_workbook(read):
    assert_clean(read(CLEAN.replace(",", "\t"), file="export.xls"))


def test_gzip(read):
    assert_clean(read(gzip.compress(CLEAN.encode()), file="log.csv.gz"))


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active["A1"] = "Notes on this export"
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


@pytest.mark.parametrize(
    "rows",
    [
        [["Report"], [], [None, "time", "load"], *([None, t, v] for t, v in zip(TIMES, VALUES, strict=True))],
        [["date", "time", "load"], *([t.date(), time(t.hour), v] for t, v in zip(TIMES, VALUES, strict=True))],
        [["time", "load"], ["13.03.2024 22:00", "1,5"], [datetime(2024, 3, 13, 23), 2.5], ["13.03.2024 24:00", 1234.5]],
    ],
)
def test_workbook(read, tmp_path, rows):
    save_workbook(tmp_path / "log.xlsx", data=rows)
    assert_clean(read(None, file="log.xlsx"))


def test_sheets_are_joined_unless_they_disagree(read, tmp_path):
    rows = [["time", "load"], *zip(TIMES, VALUES, strict=True)]
    save_workbook(tmp_path / "log.xlsx", first=rows[:3], second=[rows[0], rows[3]])
    assert_clean(read(None, file="log.xlsx"))
    save_workbook(tmp_path / "log.xlsx", north=rows, south=[rows[0], [TIMES[0], 9]])
    with pytest.raises(HistoryError, match="`sheet`"):
        read(None, file="log.xlsx")
    assert_clean(read(None, file="log.xlsx", sheet="North"))


@pytest.mark.parametrize("index", [TIMES, TIMES.tz_localize("UTC").tz_convert("Asia/Tokyo")])
def test_parquet(read, tmp_path, index):
    pd.DataFrame({"load": np.float32(VALUES)}, index).to_parquet(tmp_path / "log.parquet")
    assert_clean(read(None, file="log.parquet"))


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
def test_netcdf(read, tmp_path, engine):
    dataset = pd.DataFrame({"load": VALUES}, TIMES.rename("time")).to_xarray().expand_dims(station=[4])
    dataset.to_netcdf(tmp_path / "log.nc", engine=engine)
    assert_clean(read(None, file="log.nc", site_zone="Europe/Berlin"))


def test_pattern_of_overlapping_files_in_different_dialects(read, tmp_path):
    (tmp_path / "b.csv").write_text("time,load\n2024-03-13 22:00,1.5\n2024-03-13 23:00,2.5\n")
    (tmp_path / "a.csv").write_text("Load;Zeit\n2,5;13.03.2024 23:00\n1234,5;14.03.2024 00:00\n")
    (tmp_path / "c.csv").write_text("time,load\n")
    history = read(None, file="*.csv")
    assert_clean(history)
    assert "1 file without data" in history.attrs["warnings"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,load\n", "no rows of data"),
        ("time,load\n2024-03-13 22:00,1\n", "only one time"),
        (CLEAN.replace("load", "lod"), "no column 'load'. Did you mean 'lod'"),
        (table("time,load,load", "{t},{v},0"), "columns 2 and 3 .* `column`"),
        (table("time,load", "{t},n/a"), "holds no numbers"),
        (table("n,load", "1,{v}"), "`time_column`"),
        (table("a,b,load", "{t},{t:%Y-%m-%d %H}:20,{v}"), "`time_column`"),
        (CLEAN.replace(".", ","), "line 2 has 3 cells"),
        (CLEAN.replace("1234", "1,234"), "line 4 has 3 cells"),
        (CLEAN.replace("2.5", '"2.5'), "line 3: a quotation mark"),
        (CLEAN.replace("2.5", "about 2"), "line 3: 'about 2' is not a number.*`?missing"),
        (CLEAN.replace("23:00", "25:00"), "line 3: '2024-03-13 25:00' is not a date and time"),
        (CLEAN.replace("2024-03-14", "2204-03-14"), "line 4: the year"),
        (CLEAN.replace("2024-03-14", "2124-03-14"), "line 4: .* may span 50 years"),
        (CLEAN.replace("2024-03-13 23", "2023-03-13 23"), "line 3: .* Correct the year"),
        ("date time wind load\n2024-03-13 22:00 1\n2024-03-13 23:00 1 2\n", "line 2 has 3 cells"),
        ([*table("time,load,wind", "{t},{v},0"), "time,wind,load", "2024-03-14 01:00,0,5"], "line 5: a second header"),
        ("<!DOCTYPE html><p>Please log in", "HTML"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old or password-protected"),
        (b"PK\x03\x04" + bytes(99), "cannot be read"),
        (b"PAR1" + bytes(99), "cannot be read as Parquet"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "cannot be read as NetCDF"),
    ],
)
def test_refusal_names_the_file_and_the_cause(read, content, message):
    with pytest.raises(HistoryError, match=f"log.csv.*{message}"):
        read(content)


def test_missing_file_folder_and_archive(read, tmp_path):
    with pytest.raises(HistoryError, match="no such file"):
        read(None)
    with pytest.raises(HistoryError, match="is a folder"):
        read(None, file=".")
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        archive.writestr("log.csv", CLEAN)
    with pytest.raises(HistoryError, match="Unpack"):
        read(None, file="log.zip")


@pytest.mark.parametrize(("limit", "value"), [("MAX_BYTES", 50), ("MAX_ROWS", 2), ("MAX_STEPS", 2), ("MAX_FILES", 0)])
def test_limits(read, tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(f"forecast.history.limits.{limit}", value)
    (tmp_path / "log.csv").write_text(CLEAN)
    with pytest.raises(HistoryError, match=r"limit|more than"):
        read(None, file="*.csv")


@pytest.mark.parametrize("remark", ["", '"one, two"', '"one\ntwo"', ' "one, two"', "one,two", "\n", "\nTotal,1"])
def test_long_files_read_alike_however_their_blocks_fall(read, monkeypatch, remark):
    monkeypatch.setattr("forecast.history.tables.delimited._BLOCK_CHARACTERS", 300)
    lines = [f"{t},{n}," for n, t in enumerate(pd.date_range("2024-01-01", periods=700, freq="h"))]
    for row in (398, 500, 511):
        lines[row] += remark
    text = "\n".join(["time,load,remark", *lines])
    np.testing.assert_array_equal(read(text)["value"], range(700))
    with pytest.raises(HistoryError, match=f"line {652 + 3 * remark.count(chr(10))}: '6x0'"):
        read(text.replace(",650,", ",6x0,"))
    with pytest.raises(HistoryError, match="quotation mark"):
        read(text.replace(",450,", ',450,"'))


def test_daily_files_whose_columns_change_places(read, tmp_path):
    for name, header, row in zip(
        "abc", ["load,wind", "load,wind", "wind,load"], ["1.5,0", "2.5,0", "0,1234.5"], strict=True
    ):
        time = TIMES["abc".index(name)]
        (tmp_path / f"{name}.csv").write_text(f"Log {name}\ntime,{header}\n{time},{row}\n")
    assert_clean(read(None, file="*.csv"))
