"""What commands leave behind: the report, its figures, and the files of numbers."""
