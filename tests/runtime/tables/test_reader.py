"""The reader as a whole: its cache, its limits, any bytes at all, and published tables."""

import hashlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from epiloom.compiler.common.table_protocol import ReadOptions, TableError
from epiloom.runtime.tables import text

STUDIES = Path(__file__).resolve().parents[4] / "shared" / "studies"
PROVINCES = ["EC", "FS", "GP", "KZN", "LP", "MP", "NC", "NW", "WC"]


def test_a_file_is_parsed_once_until_it_changes(tables, monkeypatch):
    parsed, parse = [], text.text_grid
    monkeypatch.setattr(text, "text_grid", lambda *args: parsed.append(args) or parse(*args))
    assert [tables.values("a,b\n1,2\n", column=name) for name in "ab"] == [1, 2]
    assert len(parsed) == 1
    data = tables.read("a,b\n3,4\n", column="a")
    assert data.values == 3 and data.digest == hashlib.sha256(b"a,b\n3,4\n").hexdigest()


def test_no_heavy_library_is_loaded():
    code = "import sys, epiloom.runtime.tables; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"numba", "matplotlib", "pandas", "openpyxl"} & set(loaded.split())


@pytest.mark.parametrize(
    ("variable", "content"),
    [
        ("EPILOOM_MAX_TABLE_BYTES", "n\n1\n"),
        ("EPILOOM_MAX_TABLE_CELLS", "n,a,b\n1,x,y\n"),
        ("EPILOOM_MAX_TABLE_CELLS", [["n", "a", "b"], [1, "x", "y"]]),
        ("EPILOOM_MAX_WORKBOOK_BYTES", [["n"], [1]]),
    ],
)
def test_limits_name_the_variable_that_raises_them(tables, monkeypatch, variable, content):
    monkeypatch.setenv(variable, "3")
    kind, _, says = tables.fault(content)
    assert kind == "too_large" and variable in says
    monkeypatch.setenv(variable, "1e6")
    assert tables.values(content) == 1


@pytest.mark.parametrize(
    "content", [b"PK\x03\x04junk", b"\xd0\xcf\x11\xe0junk", b"<html>", b"\xff\xfe\x00\xd8"]
)
def test_other_kinds_of_file(tables, content):
    assert tables.fault(content)[0] == "unreadable"


def test_a_missing_file_or_a_folder(tables):
    for path in (tables.path, tables.path.parent):
        with pytest.raises(TableError) as caught:
            tables.reader.labels(path, ReadOptions())
        assert caught.value.kind == "unreadable"


CELLS = st.sampled_from(
    [
        *(
            "",
            "a",
            "b",
            "k",
            "n",
            "date",
            "1",
            "2",
            "1,234",
            "1.5",
            "NA",
            "nan",
            "4%",
            "1e999",
            '"',
            "é",
            "²",
        ),
        *("2020-03-01", "01/02/20", "00/13/2020", "0000-01-01", "9-May", "Total", "# note", "Source: x"),
    ]
)
GRIDS = st.builds(
    lambda rows, separator, encoding: "\n".join(map(separator.join, rows)).encode(encoding),
    st.lists(st.lists(CELLS, max_size=4), max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "column": st.just("n"),
        "key": st.sampled_from([("k",), ("date", "k")]),
        "by_position": st.booleans(),
        "where": st.just({"k": "a"}),
        "decimal": st.just("comma"),
    },
)


@settings(
    max_examples=600, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(
    content=GRIDS | st.binary(max_size=40),
    axes=st.sampled_from([{}, {"k": "a"}, {"k": "ab"}, {"k": "12"}, {"k": "ab", "k'": "ab"}]),
    timed=st.booleans(),
    holds=st.sampled_from(["numbers", "dates", "labels"]),
    options=OPTIONS,
)
def test_any_bytes_give_data_or_a_fault(tables, content, axes, timed, holds, options):
    try:
        data = tables.read(content, axes, timed, holds, ("a", "b"), **options)
    except TableError as fault:
        assert fault.message
    else:
        assert data.values.shape[timed:] == tuple(map(len, axes.values()))
        assert (np.isfinite(data.values) == (data.rows > 0)).all()
        assert timed or data.rows.all()
    try:
        assert all(tables.labels(content, **options))
    except TableError as fault:
        assert fault.message


@pytest.mark.skipif(not STUDIES.is_dir(), reason="the published studies' tables are not beside the checkout")
class TestPublishedTables:
    """pandas, told each file's layout, gives the expected values."""

    def test_a_labelled_matrix(self, tables):
        path = STUDIES / "sindh/data/contacts_home.csv"
        expected = pd.read_csv(path, index_col=0, dtype=str).map(float)
        ages = tables.labels(path.read_bytes())
        assert tables.values(path.read_bytes(), {"age": ages, "age'": ages}) == expected.values.tolist()

    @pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
    def test_a_matrix_with_unlabelled_rows(self, tables, suffix):
        path = STUDIES / "ncem/data/ncem_district/movement/movMatL0.csv"
        expected = pd.read_csv(path, dtype=str).map(float)
        axes = {"district": expected.columns, "district'": expected.columns}
        read = tables.values(path.with_suffix(suffix).read_bytes(), axes, by_position=True)
        assert read == expected.values.tolist()

    def test_a_day_first_series_with_blanks(self, tables):
        path = STUDIES / "ncem/data/covid19za/covid19za_provincial_cumulative_timeline_confirmed.csv"
        expected = pd.read_csv(path)
        data = tables.read(path.read_bytes(), {"province": PROVINCES}, timed=True)
        np.testing.assert_array_equal(data.values, expected[PROVINCES])
        days = pd.to_datetime(expected["date"], format="%d-%m-%Y") - pd.Timestamp("1970-01-01")
        np.testing.assert_array_equal(data.times, days.dt.days)
