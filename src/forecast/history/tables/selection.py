"""Tables that hold several series in one column: pick the rows of one, and notice where that is needed."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from forecast.history import limits
from forecast.history.notes import KeyNeededError, Notes, as_toml, count, quote
from forecast.history.signal import plain_label
from forecast.history.sources import FileSource
from forecast.history.tables.header import fold, words
from forecast.history.tables.layout import Layout
from forecast.history.times.spelling import cell_kind

MAX_LABEL_COLUMNS = 8
_NAMES_A_SERIES = re.compile(
    r"(\w+ )?(entity|sensor|statistic|device|meter|channel|tag|topic|item|point|datapoint|series|metric|variable"
    r"|parameter|field|measurement|location|customer|inverter|turbine|feeder|nmi|mpan|ean|obis|kanal|zähler|capteur)"
    r"( ?(id|name|code|key|no|nr|number|kennzahl))?|(friendly )?name"
)
_LIKE_A_LOAD = re.compile(r"load|consum|consom|demand|offtake|afname|import|bezug|verbrauch|prélè|usage|^gc$|1\.[28]\.")
_TARIFF = re.compile(r"(?i) (day|night|dag|nacht|jour|nuit|tag|(off-?)?peak|shoulder|high|low|ht|nt|hp|hc|t[1-4])$")
_NAMES_QUALITY = re.compile(r"(?i)qual|valid|flag|status|g[üu]te")
_BAD = re.compile(r"(bad|invalid|uncertain|questionable|suspect|stale|ung[üu]ltig|comm\w* ?(fail|error|loss))")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")
_MOST_NUMBERED = 20  # series that numbers tell apart, without sharing a stamp
_OPC_GOOD = 192  # OPC's codes of quality are good from here to 255
_LISTED = 8


def label_columns(layout: Layout, taken: Sequence[int]) -> list[int]:
    """The columns that may tell one series from another: text, or numbers that are named like an identifier."""
    found = []
    for index in range(len(layout.header.names) or layout.width):
        if index not in taken and index not in layout.time.roles.values():
            texts = {row[index] for row in layout.data[:50]}
            named = names_a_series(layout.header.name(index)) or fold(layout.header.name(index)) in ("id", "register")
            # A column called "turbine" may as well hold the turbine's power.
            named = named and not any(_FRACTION.fullmatch(row[index]) for row in layout.data)
            if (
                named
                or "quality" in words(layout.header.name(index))
                or any(cell_kind(text) == "text" and text.lower() != "nan" for text in texts)
            ):
                found.append((not named, index))
    return [index for _, index in sorted(found)[:MAX_LABEL_COLUMNS]]


def names_a_series(name: str) -> bool:
    return bool(_NAMES_A_SERIES.fullmatch(" ".join(words(name))))


def holds_one_of(cells: pa.ChunkedArray, labels: Sequence[str]) -> np.ndarray:
    """Which cells hold one of the labels, whatever their case and spacing."""
    wanted = set(map(plain_label, labels))
    matching = [text for text in cells.unique().to_pylist() if plain_label(text) in wanted]
    return pc.is_in(cells, pa.array(matching, pa.string())).to_numpy()


def listed(labels: Sequence[str]) -> str:
    return ", ".join(map(quote, labels[:_LISTED])) + (", ..." if len(labels) > _LISTED else "")


def _where_of(source: FileSource) -> dict[str, str | list[str]]:
    return {name: list(texts) if texts[1:] else texts[0] for name, texts in source.where}


def warn_of_bad_quality(labels: Mapping[str, pa.ChunkedArray], source: FileSource, notes: Notes) -> None:
    """Historians export readings that they know to be wrong, and say so in a column beside them."""
    for column, cells in labels.items():
        if not _NAMES_QUALITY.search(column) or column in dict(source.where):
            continue
        texts = cells.unique().to_pylist()
        bad = [text for text in texts if _BAD.match(fold(text))]
        if str(_OPC_GOOD) in texts:
            bad += [text for text in texts if text.isascii() and text.isdigit() and int(text[:9]) < _OPC_GOOD]
        if bad and (good := [text for text in texts if text not in bad][:_LISTED]):
            where = _where_of(source) | {column: good if good[1:] else good[0]}
            notes.warn(
                f"The column {quote(column)} marks {count(holds_one_of(cells, bad).sum(), 'row')} as {listed(bad)}, "
                f"but they were read. Set `where = {as_toml(where)}` to leave them out.",
                where=where,
            )


def find_meters(labels: Mapping[str, pa.ChunkedArray], stamps: np.ndarray) -> tuple[np.ndarray, bool]:
    """A number for the meter of each row, and whether a column names it. Else rows count off within one stamp."""
    best, least = None, (len(stamps) / 2, 0)
    for cells in labels.values():
        codes = cells.combine_chunks().dictionary_encode().indices.to_numpy().astype(np.int64)
        # The right column leaves hardly two rows with one label and one stamp, and has no more labels than that needs.
        merit = (int(pd.DataFrame({"meter": codes, "stamp": stamps}).duplicated().sum()), int(codes.max()))
        if 0 < codes.max() < min(limits.MAX_TERMS, len(codes) / 2) and merit < least:
            best, least = codes, merit
    if best is not None and 2 * least[0] <= pd.Series(stamps).duplicated().sum():
        return best, True
    opens = np.diff(stamps, prepend=np.nan) != 0
    rows = np.arange(len(stamps))
    return rows - np.maximum.accumulate(np.where(opens, rows, 0)), False


def refuse_mixed_series(
    labels: Mapping[str, pa.ChunkedArray],
    instants: np.ndarray,
    values: pa.ChunkedArray,
    source: FileSource,
    label: str,
    notes: Notes,
) -> None:
    """Refuse rows of several series that run side by side. A status, or a meter that replaces another, is not that."""
    for column, cells in labels.items():
        encoded = cells.combine_chunks().dictionary_encode()
        names, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        if not 1 < len(names) <= len(codes) / 2:
            continue
        spans = pd.Series(instants).groupby(codes).agg(["min", "max"]).sort_values("min")
        if not (spans["min"].to_numpy()[1:] < spans["max"].cummax().to_numpy()[:-1]).any():
            continue
        order = np.argsort(instants, kind="stable")
        twins = np.flatnonzero((np.diff(instants[order]) == 0) & (np.diff(codes[order]) != 0))
        first, second = order[twins], order[twins + 1]
        # Two clashes a day are more than a change of clock explains.
        clashes = pc.sum(pc.not_equal(values.take(first), values.take(second)), min_count=0).as_py()
        certain = clashes > min(len(codes) / 10, 2 * np.ptp(instants) / 86_400 + 60)
        if (
            not certain
            and len(names) > _MOST_NUMBERED
            and all(cell_kind(name) in ("number", "empty") for name in names)
        ):
            continue  # a measurement in whole numbers
        apart = _in_blocks(codes, instants)
        certain = certain or (names_a_series(column) and (apart or not _is_one_beat(instants[order])))
        if not certain and not apart:
            continue
        where = _where_of(source)
        where[column] = _likely_labels(names, codes, instants)
        problem = (
            f"The rows hold {len(names):,} series, which the column {quote(column)} tells apart: {listed(names)}. "
            f"Set `where = {as_toml(where)}`, or another of them; a list joins several. "
            'If they are meters whose readings add up, set `duplicates = "sum"`.'
        )
        if certain and source.duplicates == "refuse":
            raise KeyNeededError(f"{label}: {problem}", where=where)
        notes.warn(problem)


def _is_one_beat(instants: np.ndarray) -> bool:
    """Whether all rows together come at one interval, as those of one series do."""
    gaps = np.diff(instants)
    return bool(np.mean(np.abs(gaps - np.median(gaps)) <= np.median(gaps) / 20) > 0.9)


def _in_blocks(codes: np.ndarray, instants: np.ndarray) -> bool:
    """Whether each label has its rows together, or the labels take turns."""
    changes = np.count_nonzero(np.diff(codes))
    counts = np.bincount(codes)
    return bool(np.sort(counts)[-2] >= 10 and (changes == len(counts) - 1 or changes > 0.8 * len(instants)))


def _likely_labels(names: list[str], codes: np.ndarray, instants: np.ndarray) -> str | list[str]:
    likely = next((code for code, name in enumerate(names) if _LIKE_A_LOAD.search(fold(name))), 0)
    together = [names[code] for code in joined_with(likely, names, codes, instants)]
    return together if together[1:] else together[0]


def joined_with(code: int, names: list[str], codes: np.ndarray, instants: np.ndarray) -> list[int]:
    """The labels that make up one series with this one, as "Offtake day" does with "Offtake night"."""
    stem, own = names[code].split()[:-1], instants[codes == code]
    return [
        other
        for other, name in enumerate(names)
        if other == code
        or (
            stem
            and name.split()[:-1] == stem
            and _TARIFF.search(name)
            and not np.isin(instants[codes == other], own).any()
        )
    ]
