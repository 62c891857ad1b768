import io

import openpyxl
import pytest

from epiloom.compiler.common.table_protocol import ReadOptions, TableError, TableRequest
from epiloom.runtime.tables import FileReader


class Tables:
    """Writes a file from text, bytes or a workbook's rows, and reads it."""

    def __init__(self, path):
        self.path, self.reader = path, FileReader()

    def write(self, content):
        if isinstance(content, list):
            content = self.workbook(content)
        if isinstance(content, openpyxl.Workbook):
            content.save(stream := io.BytesIO())
            content = stream.getvalue()
        self.path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self.path

    @staticmethod
    def workbook(rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        return book

    def read(self, content, axes=None, timed=False, holds="numbers", choices=(), **options):
        axes = tuple((name, tuple(labels)) for name, labels in (axes or {}).items())
        request = TableRequest(self.write(content), ReadOptions(**options), axes, timed, holds, choices)
        return self.reader.values(request)

    def values(self, *args, **options):
        return self.read(*args, **options).values.tolist()

    def labels(self, content, **options):
        return self.reader.labels(self.write(content), ReadOptions(**options))[0]

    def fault(self, *args, **options):
        """The fault's kind, row and whole text."""
        with pytest.raises(TableError) as caught:
            self.read(*args, **options)
        return caught.value.kind, caught.value.row, f"{caught.value.message} {caught.value.hint}"


@pytest.fixture
def tables(tmp_path):
    return Tables(tmp_path / "table")
