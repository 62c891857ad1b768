import pytest

import epiloom


@pytest.fixture
def with_tables(tmp_path):
    """Loads a spec's text, with the CSV files given by name. Each call has a folder of its own."""

    def load(text, **tables):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        for name, table in tables.items():
            (folder / f"{name}.csv").write_text(table)
        return epiloom.loads(text, data=folder)

    return load
