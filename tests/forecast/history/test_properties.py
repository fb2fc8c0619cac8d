"""Random series in random dialects come back unchanged, and later rows never revise earlier steps."""

import csv
import io

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

# Each example overwrites the one file, so they can share a folder.
shared_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
zones = st.sampled_from(["UTC", "Europe/Berlin", "America/Anchorage", "Pacific/Chatham", "America/Santiago"])
# The eve of each change of clock in those zones, a leap day and a new year.
days = st.sampled_from(["03-30", "10-26", "03-09", "11-02", "04-05", "09-27", "09-07", "04-06", "02-28", "12-31"])
seeds = st.integers(0, 2**32 - 1)


def instants(day, zone, minutes):
    start = pd.Timestamp(f"2024-{day} 03:00", tz=zone)
    return pd.date_range(start, periods=52 * 60 // minutes, freq=f"{minutes}min")


@st.composite
def dialects(draw):
    def one_of(*options):
        return draw(st.sampled_from(options))

    point, thousands = one_of((".", ""), (",", ""), (".", ","), (",", "."), (",", " "), (".", "'"))
    return {
        "separator": one_of(",", ";", "\t", "|"),
        "line end": one_of("\n", "\r\n", "\r"),
        "quoting": one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
        "encoding": one_of("utf-8", "utf-8-sig", "utf-16", "cp1252"),
        "marks": str.maketrans({".": point, ",": thousands}),
        "date": one_of("%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%Y/%m/%d"),
        "clock": one_of("%H:%M", "%H:%M:%S", "%I:%M %p", "%H:%M:%S%z"),
        "split": draw(st.booleans()),
        "stamp": one_of("start", "end"),
        "unit": one_of("kW", "W", "kWh"),
        "code": one_of("", "-", "N/A", "-9999", None),
        "title": one_of([], [["Relevé du 01.01.2025"], []]),
        "footer": one_of([], [[], ["Total", "12"]]),
        "unit row": draw(st.booleans()),
        "name": one_of("Größe", "GRÖSSE", " größe "),
        "newest first": draw(st.booleans()),
        "repeats": draw(st.booleans()),
    }


def write(times, numbers, dialect):
    rows = []
    for time, number in zip(times, numbers, strict=True):
        stamp = [time.strftime(dialect["date"]), time.strftime(dialect["clock"])]
        cell = dialect["code"] if np.isnan(number) else f"{number:,.2f}".translate(dialect["marks"])
        if cell is not None:
            rows.append([*(stamp if dialect["split"] else [" ".join(stamp)]), "ok", cell])
    rows += rows[-3:] if dialect["repeats"] else []
    header = [[*(["Date", "Time"] if dialect["split"] else ["Time"]), "Status", dialect["name"]]]
    header += [[""] * (len(header[0]) - 1) + [dialect["unit"]]] if dialect["unit row"] else []
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=dialect["separator"], lineterminator=dialect["line end"], quoting=dialect["quoting"]
    )
    writer.writerows(dialect["title"] + header + rows[:: -1 if dialect["newest first"] else 1] + dialect["footer"])
    return text.getvalue().encode(dialect["encoding"])


@shared_folder
@given(dialects(), zones, days, st.sampled_from([10, 15, 30, 60]), seeds)
def test_any_dialect_gives_the_series_back(read, dialect, zone, day, minutes, seed):
    rng, times = np.random.default_rng(seed), instants(day, zone, minutes)
    numbers = rng.uniform(-500, 4000, len(times)).round(2)
    # A row left out of the repeated hour can make its twin ambiguous, so gaps keep clear of it.
    repeated = times.tz_localize(None).duplicated(keep=False)
    numbers[1:-1][(rng.random(len(times)) < 0.05)[1:-1] & ~(repeated[:-2] | repeated[1:-1] | repeated[2:])] = np.nan
    stamps = times + pd.Timedelta(minutes=minutes if dialect["stamp"] == "end" else 0)

    history = read(
        write(stamps, numbers, dialect),
        column="Größe",
        minutes=minutes,
        site_zone=zone,
        unit=dialect["unit"],
        stamp=dialect["stamp"],
    )

    np.testing.assert_array_equal(history["time"], times.tz_convert(None))
    factor = {"kW": 1, "W": 1e-3, "kWh": 60 / minutes}[dialect["unit"]]
    np.testing.assert_allclose(history["value"].where(~history["bridged"]), numbers * factor)


@shared_folder
@given(zones, days, st.sampled_from(["regular", "gappy", "changing", "irregular"]), st.sampled_from([5, 30, 60]), seeds)
def test_later_rows_never_revise_a_finished_step(read, zone, day, sampling, minutes, seed):
    rng = np.random.default_rng(seed)
    gaps = {
        "regular": np.full(250, 10),
        "gappy": 10 * rng.choice([1, 2, 3, 20], 250, p=[0.7, 0.2, 0.08, 0.02]),
        "changing": np.repeat(rng.choice([5, 15, 60], 10), 25),
        "irregular": rng.integers(1, 20, 250),
    }[sampling]
    times = instants(day, zone, 60)[0] + pd.to_timedelta(np.cumsum(gaps), unit="min")
    values = rng.choice([*rng.uniform(0, 300, 50).round(1), 999, -99, -9999], 250)
    lines = [f"{time:%F %R},{value}" for time, value in zip(times, values, strict=True)]
    cut = rng.integers(120, 250)
    changed = [f"{time:%F %R},{5000 + row}" for row, time in enumerate(times[cut::3])]

    def finished(rows):
        history = read(["time,load", *rows], minutes=minutes, site_zone=zone, duplicates="first")
        measured = history["value"].where(~history["bridged"]).to_series().dropna()
        return measured[measured.index + pd.Timedelta(minutes=minutes) <= times[cut].tz_convert(None)]

    whole, short = finished(lines), finished(lines[:cut])
    pd.testing.assert_series_equal(finished(lines[:cut] + changed), whole, check_exact=True, check_freq=False)
    pd.testing.assert_series_equal(short, whole[: short.index[-1]], check_exact=True, check_freq=False)
    assert sampling == "irregular" or len(short) == len(whole)
