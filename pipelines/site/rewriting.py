"""A site file's text with some values changed, its comments kept, and its paths valid from another folder."""

import glob
import os
from collections.abc import Iterator, Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import InlineTable, Item, Table

from pipelines.site.document import read_small_text, split_key
from pipelines.site.site import Site


def rewritten(site: Site, changes: Mapping[str, Any], remarks: Mapping[str, str], folder: Path) -> str:
    """`changes` and `remarks` are by dotted key. A remark follows its value as a comment, after any of the user's."""
    document = tomlkit.parse(read_small_text(site.path, "site file"))
    if "name" not in document:  # It would otherwise take that of the new file.
        document["name"] = site.name
    for table, key in list(_paths(document)):
        table[key] = _moved(str(table[key]), site.folder, folder)
    # The one path that has a default.
    if site.forecast.open_meteo and "file" not in (weather := document["forecast"]["open_meteo"]):
        weather["file"] = _moved(site.forecast.open_meteo.file, site.folder, folder)
    for key, value in changes.items():
        _set(document, split_key(key), value, remarks.get(key))
    return tomlkit.dumps(document)


def _paths(value: Any) -> Iterator[tuple[MutableMapping[str, Any], str]]:
    """Each table and key that names a file."""
    if isinstance(value, MutableMapping):
        for key, each in value.items():
            if isinstance(each, str) and (key == "file" or key.endswith("_file")):
                yield value, key
            elif key != "where":  # Its keys are the names of a file's columns.
                yield from _paths(each)
    elif isinstance(value, list):
        for each in value:
            yield from _paths(each)


def _moved(path: str, old: Path, new: Path) -> str:
    """A path that was relative to the old folder, as seen from the new one."""
    given, old, new = Path(path.replace("\\", "/")), old.resolve(), new.resolve()
    if given.expanduser().is_absolute() or old == new:
        return path
    shares_a_folder = old.anchor == new.anchor and len(Path(os.path.commonpath([old, new])).parts) > 1
    way = os.path.relpath(old, new) if shares_a_folder else str(old)
    is_pattern = glob.has_magic(path) and not (old / given).is_file()
    return Path(os.path.normpath(Path(glob.escape(way) if is_pattern else way) / given)).as_posix()


def _set(table: Any, path: list[str], value: Any, remark: str | None) -> None:
    *above, key = path
    is_inline = False
    for name in above:
        if name not in table:
            table[name] = tomlkit.inline_table() if is_inline else tomlkit.table()
        table = table[name]
        is_inline |= isinstance(table, InlineTable)
    old = table.get(key)
    if isinstance(value, dict) and isinstance(old, MutableMapping):
        old.update(value)
        return
    if isinstance(value, dict):
        written: Item = tomlkit.inline_table()
        written.update(value)  # type: ignore[attr-defined]
    else:
        written = tomlkit.item(value)
    own = old.trivia.comment.removeprefix("#").strip() if isinstance(old, Item) and not isinstance(old, Table) else ""
    if remark and not is_inline:
        written.comment(f"{own} ({remark})" if own else remark)
    table[key] = written
