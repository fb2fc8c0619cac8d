"""Count the steps that long tasks have reached, so that a command can show its progress within a task.

A task may run in another process. So it adds a line to a file for each step, and the command reads that file. Workers
on a cluster do not know the file, and report nothing.
"""

import os
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TextIO

_VARIABLE = "SKERRY_STEPS_FILE"


def note_step(label: str) -> None:
    """Say that one more step has begun, if a command is counting."""
    if path := os.environ.get(_VARIABLE):
        # Progress is not worth a failure, as from a full disk.
        with suppress(OSError), open(path, "ab", buffering=0) as file:  # noqa: PTH123 (a third of the time)
            file.write(f"{label}\n".encode())


class StepCounter:
    """Counts the steps of this process, and of the workers that it starts from now on."""

    def __init__(self) -> None:
        self._file: TextIO | None = None
        with suppress(OSError):
            descriptor, self._path = tempfile.mkstemp(prefix="skerry-steps-")
            self._file = os.fdopen(descriptor, encoding="utf-8")
            os.environ[_VARIABLE] = self._path

    def new_steps(self) -> Counter[str]:
        """By label, the steps begun since the last call."""
        return Counter(self._file.read().splitlines() if self._file else ())

    def close(self) -> None:
        if self._file:
            os.environ.pop(_VARIABLE, None)
            self._file.close()
            with suppress(OSError):
                Path(self._path).unlink()
