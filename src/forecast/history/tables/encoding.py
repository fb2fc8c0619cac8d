"""Find the encoding of a text file."""

import codecs
import re
import unicodedata
from collections.abc import Sequence

import charset_normalizer

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 949, 950, 850, 866)]
_CODE_PAGES += ["gb18030", "mac_roman", "iso8859_2", "iso8859_15", "koi8_r", "euc_jp"]


def find_encoding(start: bytes, names: Sequence[str]) -> str:
    """The encoding of a file that begins with `start`.

    Digits are the same in every code page, so a wrong one can spoil only the columns' names. The best test of a
    code page is therefore whether the `names` that are wanted appear under it.
    """
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:2000:2].count(0), start[1:2000:2].count(0)
    if abs(even - odd) > len(start[:2000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return _find_code_page(start, [unicodedata.normalize("NFC", name).casefold() for name in names])
    return "utf-8"


def _find_code_page(start: bytes, names: list[str]) -> str:
    if foreign := [name for name in names if not name.isascii()]:
        for page in ["utf-8", *_CODE_PAGES]:
            text = start.decode(page, "replace").casefold()
            if all(name in text for name in foreign):
                return page
    # Statistical detection is unreliable on a few accents, but good on words in another script.
    lines = [line for line in start.splitlines() if re.search(rb"[\x80-\xff]{3}", line)]
    guess = charset_normalizer.from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES).best() if lines else None
    return guess.encoding if guess else "cp1252"
