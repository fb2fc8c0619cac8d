"""Numbers to 16-bit words and back, and the requests that read many registers at once."""

import math
import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pipelines.site.modbus import Register

_FORMATS = {"u16": "H", "s16": "h", "u32": "I", "s32": "i", "f32": "f", "u64": "Q", "s64": "q", "f64": "d"}
MAX_WORDS = 120  # The protocol allows 125 to be read and 123 to be written in one request.
MAX_GAP = 16  # Reading so many unwanted registers takes less time than a further request.


class Span(NamedTuple):
    """Consecutive addresses of one table."""

    table: str
    address: int
    size: int

    @classmethod
    def of(cls, register: Register) -> "Span":
        return cls(register.table, register.address, register.size)

    @property
    def end(self) -> int:
        return self.address + self.size


class Block(NamedTuple):
    """One request, and the spans within it that are wanted."""

    span: Span
    members: tuple[Span, ...]

    def split(self, words: Sequence[int]) -> dict[Span, Sequence[int]]:
        first = self.span.address
        return {member: words[member.address - first : member.end - first] for member in self.members}


def into_blocks(spans: Iterable[Span], max_gap: int) -> list[Block]:
    """As few requests as cover the spans, without splitting one, or crossing more than `max_gap` other addresses."""
    blocks: list[Block] = []
    for span in sorted(set(spans)):
        if blocks and (last := blocks[-1].span).table == span.table:
            size = max(last.end, span.end) - last.address
            if span.address - last.end <= max_gap and size <= MAX_WORDS:
                blocks[-1] = Block(last._replace(size=size), (*blocks[-1].members, span))
                continue
        blocks.append(Block(span, (span,)))
    return blocks


def _word_format(register: Register) -> str:
    return f"{'>' if register.byte_order == 'big' else '<'}{register.size}H"


def decode(words: Sequence[int], register: Register) -> float:
    """The number that the register's words hold."""
    ordered = words if register.word_order == "big" else words[::-1]
    number: float = struct.unpack(f">{_FORMATS[register.type]}", struct.pack(_word_format(register), *ordered))[0]
    return number


def encode(number: float, register: Register) -> list[int]:
    """The words for a number, which is rounded for an integer. Raises `OverflowError` if it does not fit."""
    if not math.isfinite(number):
        raise OverflowError
    try:
        packed = struct.pack(f">{_FORMATS[register.type]}", number if register.type[0] == "f" else round(number))
    except struct.error:
        raise OverflowError from None
    words = list(struct.unpack(_word_format(register), packed))
    return words if register.word_order == "big" else words[::-1]
