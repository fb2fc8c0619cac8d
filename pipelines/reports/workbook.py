"""Tables as the sheets of an Excel workbook, in which text stays text."""

import io
import math
from collections.abc import Mapping

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

MAX_COLUMN_WIDTH = 90


def workbook_bytes(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    """A sheet for each table, without its index. Numbers keep all their digits, and are shown rounded."""
    book = Workbook()
    book.remove(book.worksheets[0])
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "B2"
        for column, (heading, values) in enumerate(table.items(), start=1):
            cells = [str(heading), *values.tolist()]
            for row, value in enumerate(cells, start=1):
                if isinstance(value, str):
                    cell = sheet.cell(row, column, ILLEGAL_CHARACTERS_RE.sub("", value))
                    # openpyxl takes text that begins with = for a formula, and Excel would when the cell is edited.
                    cell.data_type, cell.quotePrefix = "s", True
                    cell.alignment = Alignment(wrap_text=True, vertical="top")
                    cell.font = Font(bold=row == 1)
                elif value is not None and math.isfinite(value):
                    is_whole = abs(value) >= 100 or value == round(value)
                    sheet.cell(row, column, value).number_format = "#,##0" if is_whole else "0.000"
            longest = max((len(value) for value in cells[1:] if isinstance(value, str)), default=0)
            sheet.column_dimensions[get_column_letter(column)].width = min(max(longest + 2, 15), MAX_COLUMN_WIDTH)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()
