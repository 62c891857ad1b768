import pytest

import epiloom


@pytest.fixture
def with_tables(tmp_path):
    """Loads a spec's text, with the CSV files given by name."""

    def load(text, **tables):
        for name, table in tables.items():
            (tmp_path / f"{name}.csv").write_text(table)
        return epiloom.loads(text, data=tmp_path)

    return load
