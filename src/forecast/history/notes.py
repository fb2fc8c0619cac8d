"""What the reader has to tell about a file, and how it names a place in one."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Notes:
    """Everything that was inferred, skipped or mended. Warnings are the notes that a person should check."""

    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, text: str) -> None:
        if text not in self.lines:
            self.lines.append(text)

    def warn(self, text: str) -> None:
        self.add(text)
        if text not in self.warnings:
            self.warnings.append(text)

    def as_attrs(self) -> dict[str, str]:
        return {"notes": "\n".join(self.lines), "warnings": "\n".join(self.warnings)}


@dataclass(frozen=True)
class Places:
    """The table and line that each row came from."""

    labels: list[str]
    table: np.ndarray
    line: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Places":
        return Places(self.labels, self.table[rows], self.line[rows])

    def of(self, row: int | np.integer) -> str:
        return f"{self.labels[self.table[row]]}, line {self.line[row]}"

    def first(self, mask: np.ndarray) -> str:
        return self.of(mask.argmax())


def count(number: int | np.integer, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quote(cell: object) -> str:
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
