"""Name the code that a task runs: our source, the libraries' versions and the rules of the time zones."""

import os
import sys
import zoneinfo
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from pipelines.engine.imports import doubtful_load
from pipelines.engine.keys import digest

PACKAGES = ("forecast", "scenarios", "control", "pipelines")
SOURCE_SUFFIXES = (".py", ".html", ".css", ".js")


def look_again() -> None:
    """Forget what was seen on disk. Between two calls, the thousands of tasks of a study share one look."""
    for remembered in (source_files, source_digest, library_in_use):
        remembered.cache_clear()


@cache
def source_files(module: str) -> dict[str, tuple[str, float]]:
    """The file of a module, or all that lie in a package, with the time of its last change. Nothing is imported."""
    top, *rest = module.split(".")
    place = _place_of(top)
    if place is None:
        raise ModuleNotFoundError(f"The source of {module} cannot be found, so its results cannot be cached.")
    place = place.joinpath(*rest)
    if place.is_dir():
        return dict(sorted(_files_below(str(place), module)))
    file = place.with_suffix(".py")
    return {module: (str(file), file.stat().st_mtime)} if file.exists() else {}


def _files_below(folder: str, package: str) -> Iterator[tuple[str, tuple[str, float]]]:
    """Without pathlib, which would make the look before each result is stored several times as slow."""
    for entry in list(os.scandir(folder)):
        name = f"{package}.{entry.name}".removesuffix(".py").removesuffix(".__init__")
        with suppress(FileNotFoundError):  # An editor's lock file, or an upgrade that is under way.
            if entry.name.endswith(SOURCE_SUFFIXES):
                yield name, (entry.path, entry.stat().st_mtime)
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _files_below(entry.path, name)


@cache
def source_digest(module: str) -> str:
    """A digest of the source of a module or package. It is unique to this process if that may run an older one."""
    files = source_files(module).items()
    lines = (f"{name} {_text_digest(path, written)} {doubtful_load(name, written)}" for name, (path, written) in files)
    return digest("\n".join(lines))


@lru_cache(maxsize=4096)
def _text_digest(path: str, changed: float) -> str:
    return digest(Path(path).read_bytes().replace(b"\r\n", b"\n"))


def _place_of(top: str) -> Path | None:
    loaded = sys.modules.get(top)
    if loaded is not None and getattr(loaded, "__spec__", None) is None:  # a script
        return Path(file) if (file := getattr(loaded, "__file__", None)) else None
    if (spec := find_spec(top)) is None:
        return None
    return Path(next(iter(spec.submodule_search_locations or [str(spec.origin)])))


@cache
def library_in_use(distribution: str) -> str:
    """A library's version, as `source_digest` names source. "tzdata" stands for the zone rules, wherever they lie."""
    if distribution == "tzdata":
        return _zone_rules(zoneinfo.TZPATH)
    module = distribution.replace("-", "_").lower()
    if (place := _place_of(module)) is None or not (file := place / "__init__.py").exists():
        return library_version(distribution)
    version = library_version(distribution, installed := file.stat().st_mtime)
    return f"{version} {token}" if (token := doubtful_load(module, installed)) else version


@cache
def library_version(distribution: str, installed: float = 0.0) -> str:
    return metadata.version(distribution)


@cache
def _zone_rules(folders: tuple[str, ...]) -> str:
    """Python takes the system's zone files before those of the package `tzdata`, and pandas 2 those of `pytz`."""
    rules: list[object] = [library_version("tzdata")]
    if library_version("pandas").startswith("2."):
        rules.append(library_version("pytz"))
    for folder in map(Path, folders):
        summaries = [file for file in (folder / "tzdata.zi", folder / "+VERSION") if file.is_file()]
        rules += [file.read_bytes() for file in summaries or sorted(folder.rglob("*")) if file.is_file()]
    return digest(rules)
