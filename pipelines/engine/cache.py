"""A folder of Datasets by key, held to a size. Commands may share it: it needs no lock."""

import os
import re
import time
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from pipelines.engine.atomic import PARTIAL, Parts, write_atomically
from pipelines.engine.entries import entry_dataset, entry_parts
from pipelines.errors import PipelineError

LAYOUT = "v1"
# Entries of these stages are large and quick to make again, so they are the first to go.
EVICTED_FIRST = ("fans", "history")
ABANDONED_AFTER_SECONDS = 3600
# Earlier releases left NetCDF files, which are never read but must be pruned.
_ENTRY = re.compile(r"(?P<stage>\w+)-[0-9a-f]{32}\.(entry|nc)")
_SEAL_BYTES = 4


@dataclass(frozen=True)
class Entry:
    path: Path
    stage: str
    size: int
    last_used: float


class Cache:
    """Each file ends with a checksum of its key and content."""

    def __init__(self, folder: Path, max_bytes: float) -> None:
        self.folder = folder
        self.max_bytes = max_bytes
        self.damaged = 0
        self.refusals: Counter[str] = Counter()
        """How often the disk refused to read or write, by its reason."""
        self._entries = folder / LAYOUT
        self._room = 0.0

    def __contains__(self, key: str) -> bool:
        return os.access(self._path(key), os.R_OK)

    def get(self, key: str) -> xr.Dataset | None:
        """The entry, or None if it is absent or damaged. A damaged one is counted and removed."""
        path = self._path(key)
        try:
            sealed = path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            self._count(error)
            return None
        content = memoryview(sealed)[:-_SEAL_BYTES]
        if not content or sealed[-_SEAL_BYTES:] != _seal(key, (content,)):
            self.damaged += 1
            with suppress(OSError):
                path.unlink()
            return None
        with suppress(OSError):  # Another command may have pruned it, or another user may own it.
            os.utime(path)
        return entry_dataset(sealed)

    def put(self, key: str, dataset: xr.Dataset) -> None:
        """Store the entry, or count why the disk refuses it. The cache is an aid, and stops no work."""
        content = entry_parts(dataset)
        try:
            write_atomically(self._entries, {self._path(key).name: (*content, _seal(key, content))}, durable=False)
            self._room -= sum(map(len, content))
            if self._room < 0:
                # Look again after a tenth at most, since other commands may be writing too.
                self.prune(0.9 * self.max_bytes)
                self._room = 0.1 * self.max_bytes
        except (OSError, PipelineError) as error:
            self._count(error.__cause__ or error)

    def _count(self, error: BaseException) -> None:
        self.refusals[getattr(error, "strerror", None) or str(error)] += 1

    def entries(self) -> Iterator[Entry]:
        for path in self._entries.glob("*.*"):
            if match := _ENTRY.fullmatch(path.name):
                with suppress(FileNotFoundError):
                    status = path.stat()
                    yield Entry(path, match["stage"], status.st_size, status.st_mtime)

    def prune(self, max_bytes: float, unused_seconds: float = float("inf")) -> list[Entry]:
        """Remove entries unused for so long, then more until the rest fits. No other file is touched."""
        now = time.time()
        for path in self._entries.glob(f".*{PARTIAL}"):
            with suppress(FileNotFoundError):
                if now - path.stat().st_mtime > ABANDONED_AFTER_SECONDS:
                    path.unlink()

        def is_wanted(entry: Entry) -> bool:
            return now - entry.last_used <= unused_seconds

        entries = sorted(self.entries(), key=lambda e: (is_wanted(e), e.stage not in EVICTED_FIRST, e.last_used))
        size = sum(entry.size for entry in entries)
        removed = []
        for entry in entries:
            if size <= max_bytes and is_wanted(entry):
                break
            entry.path.unlink(missing_ok=True)
            size -= entry.size
            removed.append(entry)
        return removed

    def _path(self, key: str) -> Path:
        return self._entries / f"{key}.entry"


def _seal(key: str, content: Parts) -> bytes:
    checksum = zlib.crc32(key.encode())
    for part in content:
        checksum = zlib.crc32(part, checksum)
    return checksum.to_bytes(_SEAL_BYTES)
