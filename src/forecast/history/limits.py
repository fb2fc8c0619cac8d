"""Bounds on what is read. They lie far above real use, and stop a slip before it fills the memory."""

MAX_FILES = 20_000
MAX_BYTES = 2_000_000_000  # all files of one source together, unpacked
MAX_ROWS = 20_000_000
MAX_YEARS = 50
MAX_SECONDS = MAX_YEARS * 366 * 86_400
MAX_STEPS = 12_000_000
FIRST_YEAR, LAST_YEAR = 1900, 2200
MAX_LINE_BYTES = 500_000
MAX_TERMS = 200  # of a sum
HEAD_ROWS = 400  # the table must begin within these
