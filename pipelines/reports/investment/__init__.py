"""What `invest` writes: a document for a board, a workbook and `summary.json`."""
