"""Reads users' CSV, TSV and xlsx files, and joins their values to a model's axes by label.

`reader` is the entry point. `text` or `workbook` parses a file into cells, `header` finds the header row, `columns`
decides what each column holds, and `join` puts the values into an array.
"""

from epiloom.runtime.tables.reader import FileReader

__all__ = ["FileReader"]
