"""A seeded fuzzer of the table, time and number readers. Whatever it makes, they must read or refuse in good time.

python -m tests.forecast.history.fuzzing --seconds 600 [--first SEED]
"""

import argparse
import faulthandler
import random
import re
import tempfile
import time
import traceback
import warnings
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from forecast.errors import HistoryError
from forecast.history import HistorySource, WeatherSource, judge, read_history, read_weather
from forecast.history.sources import FileSource
from forecast.history.survey import survey_columns
from tests.forecast.history.samples import SAMPLES, ZONE, Sample, rows

SLOW_SECONDS, HANG_SECONDS = 10, 120
STAMPS = ["{t:%F %R}", "{t:%d.%m.%y %H.%M}", "{t:%m/%d/%Y %I:%M %p}", "{t:%d %b %Y;%Hh%M}", "{t:%Y%m%d;%H%M}", "{t:%s}"]
STAMPS += ["{t:%FT%T}+02:00", "{t:%F %R} - {e:%F %R}", "{t:%F;%H}", "{t:%F %R} CEST", "45791.{t:%d%H}"]
SEEDS = [*SAMPLES.values()]
SEEDS += [
    Sample(["time;" + "hour;" * (";" in stamp) + "load;held", *rows(stamp + ";{c};0")], {"column": "load"})
    for stamp in STAMPS
]
_ODD_TEXTS = """0|-0|1e308|1e-320|1e999|-9999|nan|inf|1,2,3|1.2.3|.|,|-|+|e5|1e|(|()|5-|5 kW|5 mW|5 kVA|5%|0x1F
9999999999|24:00|99:99|0:0|12:00 XM|2025-13-45|0000-00-00|9999-12-31 23:59|1900-01-01|29/02/2023|1/2/3|00:00+99:99
2025-03-30 02:30|2025-10-26 02:30|2025-05-14 10:00 PST|2025-05-14T10:00:60Z|Time zone: ../x|UTC+25
time|Year|Month|Day|Hour|unit|kWh|entity_id|Total|#N/A|200|300|400|N|NEM12|unavailable|sep="|%"""
CELLS = [
    *re.split(r"[|\n]", _ODD_TEXTS),
    *["", " ", '"', '""', "\0", "\t", ";", "\r", "\ufeff", "\u0661\u0662", "\u00b2", "\u2212", "\uff11", "\U0001f50c"],
    *["9" * 400, "1 " * 300, "a" * 5000, "1:" * 200, "\u0661\u0662:\u0660\u0660", "\u00bd"],
]
KEYS = {
    "column": [1, 2, 3, 99, "time", "load", [2, 3], ["load"]],
    "subtract": [3, "held", [2]],
    "empty_means": [0, -1e29],
    "negative_from": [4, 40_000],
    "states": [{"7": True, "*": 0}, {"5": 2}],
    "above": [3],
    "unit": [None, "kWh", "W", "W/m2", "price"],
    "cumulative": [True, False],
    "on_change": [True, False],
    "day_per_row": [True, False],
    "stamp": ["start", "end"],
    "timezone": ["UTC+14", "America/Santiago", "Australia/Lord_Howe"],
    "time_column": [1, 2, [1, 2], [1, 2, 3], [2, 1, 3, 4, 5, 6, 7], "time"],
    "time_format": ["%Y-%m-%d %H:%M", "%d", "%Q", "%z", "%Y%Y", "%H:%M"],
    "date_order": ["DMY", "MDY", "YMD"],
    "year": [1900, 2024, 2200],
    "skipped_hour": ["drop"],
    "duplicates": ["first", "last", "mean", "sum"],
    "decimal": [".", ","],
    "missing": [0, "5", ""],
    "separator": [",", ";", " ", "0", "\u00a7", "\0"],
    "encoding": ["utf-16", "cp1252", "utf-7", "utf-32"],
    "where": [{}, {"1": "7"}, {"held": 0}, {"": ""}, {"time": ["a", 1.5]}],
    "curtailed": ["held", 1, 3, {"column": 2, "above": 1}],
    "exclude": [["2025-05-14", "2025-05-14"], ["1900-01-01", "2200-12-31"]],
    "trust": [True],
    "scale": [-1, 1e29],
}


def damage(lines, rng):
    at, other = rng.randrange(min(len(lines), rng.choice([3, 12, 999]))), rng.randrange(len(lines))
    cells = re.split(r"([,;])", lines[at])
    column = 2 * rng.randrange((len(cells) + 1) // 2)
    match rng.randrange(11):
        case 0 | 1 | 2:
            cells[column] = rng.choice(CELLS)
            lines[at] = "".join(cells)
        case 3:
            place = rng.randint(0, len(lines[at]))
            lines[at] = lines[at][:place] + rng.choice([*CELLS, *"0123456789"]) + lines[at][place + rng.randrange(3) :]
        case 4:
            lines.insert(other, lines[at])
        case 5:
            del lines[at + 1 : at + rng.choice([2, 3, 30, 999])]
        case 6:
            lines[at], lines[other] = lines[other], lines[at]
        case 7:  # a column, from here down
            cell = rng.choice(CELLS)
            for row in range(at, min(at + rng.choice([5, 999]), len(lines))):
                parts = re.split(r"([,;])", lines[row])
                parts[column : column + 1] = [cell]
                lines[row] = "".join(parts)
        case 8:
            old, new = rng.choice(",;.:-/ 0125"), rng.choice(["", *",;.:-/ \t|09"])
            lines[:] = [line.replace(old, new) for line in lines]
        case 9:
            lines[at:] = rng.choice([lines[at:][::-1], rng.choice(SEEDS).lines])
        case 10:
            day = rng.choice(["2025-03-30", "2025-10-26", "2024-02-29", "1969-12-31", "2199-12-31"])
            lines[:] = [line.replace("2025-05-14", day) for line in lines]


def make(seed):
    """A file's bytes, the keys of its source, and how to read it."""
    rng = random.Random(seed)
    sample = rng.choice(SEEDS)
    lines, keys = list(sample.lines), dict(sample.keys)
    for _ in range(rng.choice([0, 1, 1, 2, 3, 8])):
        damage(lines, rng)
    for key in rng.sample(sorted(KEYS), rng.choice([0, 0, 1, 1, 2, 4])):
        keys[key] = rng.choice(KEYS[key])
    if rng.random() < 0.05:
        keys |= {"start": "2025-10-26 02:30", "interval": rng.choice(["1s", "7min", "31 days"])}
    text = rng.choice(["\n", "\n", "\r\n", "\r"]).join(lines) + rng.choice(["\n", ""])
    content = text.encode(rng.choice(["utf-8"] * 6 + ["utf-16", "cp1252"]), "replace")
    if rng.random() < 0.15:
        content = content[: rng.randint(0, len(content))] + rng.randbytes(rng.choice([0, 0, 3]))
    now = rng.choice([None, datetime(2025, 5, 16, 3)])
    return (
        content,
        keys,
        {"step": timedelta(minutes=rng.choice([7, 30, 60, 1440])), "solar": rng.random() < 0.3, "now": now},
    )


def attempt(seed, folder):
    """Whether the file of this seed was read. Anything but a refusal is raised."""
    content, keys, options = make(seed)
    (folder / "log.csv").write_bytes(content)
    try:
        source = HistorySource(file="log.csv", **keys)
    except ValidationError:
        return False
    try:
        if seed % 10 == 0:
            survey_columns(FileSource(file="log.csv"), folder)
        elif seed % 10 == 1 and isinstance(source.column, str) and source.column != "time":
            shared = {key: value for key, value in keys.items() if key in FileSource.model_fields}
            weather = WeatherSource(file="log.csv", columns=[source.column], issued=seed % 3 or None, **shared)
            read_weather(weather, step=options["step"], timezone=ZONE, folder=folder)
        else:
            history = read_history(source, power_unit="kW", timezone=ZONE, folder=folder, **options)
            assert not np.isinf(history["value"]).any() and history["value"].count()
            judge(history["value"].values, step=options["step"], kind=("load", "wind", "solar")[seed % 3])
    except HistoryError:
        return False
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=600, help="of processor time")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    warnings.simplefilter("error")
    seed, read, slowest, failures = options.first, 0, 0.0, {}
    with tempfile.TemporaryDirectory() as folder:
        while (began := time.process_time()) < options.seconds:
            faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
            try:
                read += attempt(seed, Path(folder))
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                place = [frame for frame in frames if "site-packages" not in frame.filename][-1]
                if failures.setdefault((place.filename, place.lineno), seed) == seed:
                    print(f"Seed {seed}: {Path(place.filename).name}:{place.lineno}: {error!r:.200}", flush=True)
            slowest = max(slowest, time.process_time() - began)
            if time.process_time() - began > SLOW_SECONDS:
                failures["slow", seed] = seed
                print(f"Seed {seed} is slow.", flush=True)
            seed += 1
    faulthandler.cancel_dump_traceback_later()
    print(f"{seed - options.first:,} files, {read:,} read, {len(failures)} failures; the slowest took {slowest:.2f} s.")
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
