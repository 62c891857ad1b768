"""Users' tables: CSV, TSV and xlsx files, joined to a model's axes by label."""

from epiloom.runtime.tables.reader import FileReader

__all__ = ["FileReader"]
