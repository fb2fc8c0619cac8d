"""A site file as nested dictionaries: read it, name places in it, and change its keys."""

import codecs
import copy
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pipelines.errors import PipelineError, SiteError, suggest
from pipelines.site.units import NAMED_TABLES

MAX_BYTES = 1_000_000
# The TOML parser's memory grows with the square of a key's length.
MAX_KEY_PARTS = 32
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?m)(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{MAX_KEY_PARTS}}}")

Document = dict[str, Any]


def read_small_text(path: Path, what: str, hint: str = "", most: int = MAX_BYTES) -> str:
    """A short text as editors save it: UTF-8 or UTF-16, with or without a mark, or Windows-1252; any line end."""
    try:
        with path.open("rb") as file:
            raw = file.read(most + 1)
    except FileNotFoundError:
        raise PipelineError(f"{path}: there is no such {what}. Check the path.{hint}") from None
    except OSError as error:
        raise PipelineError(f"{path}: cannot read the {what} ({error.strerror}). Check the path.") from None
    if len(raw) > most:
        raise PipelineError(f"{path} is larger than {most:,} bytes, so it is no {what}. Check the path.")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", *(["cp1252"] if _looks_western(raw) else [])]
    for encoding in encodings:
        try:
            return re.sub(r"\r\n?", "\n", raw.decode(encoding))
        except UnicodeDecodeError:
            continue
    raise PipelineError(f"{path} is not text in UTF-8, as a {what} should be. Check the path, or save it as UTF-8.")


def _looks_western(raw: bytes) -> bool:
    """Outside comments, accents stand alone. Runs of them are another script, or UTF-8, which cp1252 would garble."""
    return not re.search(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]", re.sub(rb"#[^\r\n]*", b"", raw))


def refuse_long_keys(path: Path, text: str) -> None:
    """Call it before TOML is parsed."""
    if long_key := _LONG_KEY.search(text):
        number = text.count("\n", 0, long_key.end()) + 1
        raise SiteError(f"{path}, line {number}: a key has over {MAX_KEY_PARTS} dotted parts. No key has that many.")


def read_document(path: Path) -> Document:
    text = read_small_text(path, "site file")
    refuse_long_keys(path, text)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.rstrip("\n").split("\n")[int(found[1]) - 1 if found else -1 :][:1]
        shown = "".join(line).strip()[:200]
        raise SiteError(f"{path} is not valid TOML: {error}, in {shown!r}. {_syntax_advice(shown, error)}") from None


def _syntax_advice(line: str, error: Exception) -> str:
    if re.search("twice|overwrite", str(error)):
        return "Give each key and each table once."
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return 'Use straight quotes (").'
    if "\\" in line:
        return "Write paths with / in place of \\, or between single quotes."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write numbers with a decimal point, and with no separator for thousands."
    return 'Write `key = value`, with text and durations in quotes, and numbers without units: `step = "30min"`.'


def require_version(document: object, supported: int, source: object) -> None:
    """Check the version first, since a later one may have keys that would be called mistakes."""
    if isinstance(document, dict) and (version := document.get("version", supported)) not in (
        supported,
        str(supported),
    ):
        raise PipelineError(
            f"{source}: version is {version!r}, but this Skerry reads version {supported} of such a file. "
            "Upgrade Skerry, or correct the key."
        )


def split_key(key: str) -> list[str]:
    """The parts of a dotted key. A part that holds a dot is quoted, as in TOML."""
    part = r"""\s*(?:("(?:[^"\\]|\\["\\])+")|'([^']+)'|([^."']*[^."'\s]))\s*"""
    if not re.fullmatch(rf"{part}(?:\.{part})*", key):
        raise SiteError(f"{key!r} is not a key of a site file. Write it with dots, as in storage.battery.max_energy.")
    return [
        json.loads(quoted, strict=False) if quoted else literal or bare
        for quoted, literal, bare in re.findall(part, key)
    ]


def join_key(parts: Iterable[str]) -> str:
    return ".".join(
        part if re.fullmatch(r"[A-Za-z0-9_-]+", part) else json.dumps(part, ensure_ascii=False) for part in parts
    )


def with_keys(document: Document, changes: Mapping[str, Any]) -> Document:
    """A copy with the dotted keys set. None removes a key or a table."""
    document = copy.deepcopy(document)
    for key, value in changes.items():
        *tables, last = split_key(key)
        if len(tables) > 1 and tables[0] in NAMED_TABLES and tables[1] not in (units := document.get(tables[0], {})):
            raise SiteError(f"Cannot set {key}: the site has no {tables[0]} {tables[1]!r}. {suggest(tables[1], units)}")
        table = document
        for depth, name in enumerate(tables, start=1):
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise SiteError(f"Cannot set {key}, because {join_key(tables[:depth])} is a value, not a table.")
        if value is not None:
            table[last] = copy.deepcopy(value)
        elif table.pop(last, None) is None:
            raise SiteError(f"Cannot remove {key}, because the site file does not have it.")
    return document
