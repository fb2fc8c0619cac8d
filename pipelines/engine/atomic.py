"""Write files so that a reader sees the old content or the new, and never a part."""

import logging
import os
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from pipelines.errors import PipelineError

RETRY_SECONDS = (0.05, 0.1, 0.3)
PARTIAL = ".partial"

Parts = tuple[bytes | memoryview, ...]
"""A file's content in pieces, which spares copying a large one."""


def require_writable(folder: Path, option: str) -> None:
    """Raise unless the folder can be written to, or made."""
    if not os.access(existing := require_folder(folder, option), os.W_OK | os.X_OK):
        raise PipelineError(
            f"Cannot write to {folder}, because {existing} may not be written to. Give another {option}."
        )


def require_folder(folder: Path, option: str) -> Path:
    """The nearest folder on the path that exists. Raises if a file is in the way."""
    existing = next(place for place in (folder.absolute(), *folder.absolute().parents) if os.access(place, os.F_OK))
    if not existing.is_dir():
        raise PipelineError(f"Cannot write to {folder}, because {existing} is a file. Give another {option}.")
    return existing


def write_atomically(folder: Path, files: Mapping[str, bytes | Parts], *, durable: bool = True) -> None:
    """Write all files under other names, then rename them. A failure while writing changes nothing.

    `durable` waits for the disk, so that a power cut cannot leave an empty file under the new name.
    """
    folder.mkdir(parents=True, exist_ok=True)
    if blocked := [name for name in files if (folder / name).is_dir()]:
        raise PipelineError(f"Cannot write {folder / blocked[0]}, because it is a folder. Move it away.")
    partial = {name: folder / f".{name}.{uuid.uuid4().hex}{PARTIAL}" for name in files}
    try:
        for name, content in files.items():
            with partial[name].open("wb") as file:
                file.writelines(content if isinstance(content, tuple) else [content])
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
        for name, path in partial.items():
            _rename(path, folder / name)
    except OSError as error:
        raise PipelineError(f"Cannot write to {folder}: {error.strerror}. Make room, or use another folder.") from error
    finally:
        for path in partial.values():
            with suppress(OSError):
                path.unlink()


def _rename(partial: Path, path: Path) -> None:
    """Windows refuses to replace a file that is open. A reader soon closes it, but a spreadsheet does not."""
    beside = path.with_stem(f"{path.stem} (new)")
    for pause in (0, *RETRY_SECONDS):
        time.sleep(pause)
        try:
            partial.replace(path)
        except PermissionError as error:
            refusal = error
        else:
            if path.suffix == ".csv":
                with suppress(OSError):
                    beside.unlink(missing_ok=True)
            return
    if path.suffix != ".csv":
        raise PipelineError(f"Cannot replace {path}: {refusal.strerror}. Close the program that has it open.")
    try:
        partial.replace(beside)
        outcome = f"The new table is in {beside.name}."
    except PermissionError:
        outcome = "Close it, and run the command again."
    logging.getLogger(__name__).warning(f"Note: {path} is open in another program, and is out of date. {outcome}")
