"""Tables through specs: the same values however a file was saved, where files are found, and stand-ins."""

import datetime
import warnings

import numpy as np
import openpyxl
import pytest

import epiloom

SPEC = """
time 2020-03-12 to 2020-03-14
strata place = "01", "1", "NA", "São Tomé"
param size by place = read("size.{kind}") people
param travel by place, place' = read("travel.{kind}") / day
param doses by time, place = read("doses.{kind}")
output counts = size
output trips = travel
output given = doses
"""
PLACES = ["01", "1", "NA", "São Tomé"]
DAYS = [datetime.date(2020, 3, day) for day in (12, 13, 14)]
SIZE = np.array([1234567.5, 2000.25, 3.5, 41000.75])
TRAVEL = 1000.25 + 100 * np.arange(16).reshape(4, 4)
DOSES = 2000.5 + 1000 * np.arange(12).reshape(3, 4)
# The files' order is not the spec's.
ORDER = [2, 0, 3, 1]
HEADINGS = [PLACES[at] for at in ORDER]
TABLES = {
    "size": [["place", "people"], *([PLACES[at], SIZE[at]] for at in ORDER)],
    "travel": [["place", *HEADINGS], *([PLACES[at], *TRAVEL[at, ORDER]] for at in reversed(ORDER))],
    "doses": [["date", *HEADINGS], *([day, *row[ORDER]] for day, row in zip(DAYS, DOSES, strict=True))],
}


def save(
    path, rows, encoding="utf-8", separator=",", marks=("", "."), dates="%Y-%m-%d", word=str, title="", gap=""
):
    def spelt(cell):
        if isinstance(cell, float):
            text = f"{cell:,}".translate({ord(","): marks[0], ord("."): marks[1]})
        else:
            text = cell.strftime(dates) if isinstance(cell, datetime.date) else cell
        return f'"{text}"' if separator in text else word(text)

    lines = (separator.join(map(spelt, row)) + "\r\n" + gap for row in rows)
    path.write_bytes((title + "".join(lines)).encode(encoding))


def assert_read(folder, kind):
    found = epiloom.loads(SPEC.format(kind=kind), data=folder).run(threads=1).isel(scenario=0, run=0)
    assert list(found.place) == PLACES
    np.testing.assert_array_equal(found.counts[0], SIZE)
    np.testing.assert_array_equal(found.trips[0], TRAVEL)
    np.testing.assert_array_equal(found.given, DOSES)


DATE_FORMS = [
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%y",
    "%Y/%m/%d",
    "%Y%m%d",
    "%d-%b-%y",
    "%B %d, %Y",
    "%Y-%m-%dT00:00:00",
]
FORMS = {
    "plain": {},
    **{encoding: {"encoding": encoding} for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "semicolons": {"separator": ";"},
    "tabs": {"separator": "\t"},
    "decimal commas": {"separator": ";", "marks": ("", ",")},
    "thousands commas": {"marks": (",", ".")},
    "thousands points": {"separator": ";", "marks": (".", ",")},
    "thousands spaces": {"separator": "\t", "marks": ("\u00a0", ",")},
    "title": {"title": "Table 3: inputs\r\n\r\n"},
    "empty rows": {"gap": ",,\r\n"},
    "stray spaces": {"word": " {} ".format},
    "upper case": {"word": str.upper},
    "lower case": {"word": str.lower},
    **{form: {"dates": form} for form in DATE_FORMS},
    "all at once": {
        "encoding": "cp1252",
        "separator": ";",
        "marks": (".", ","),
        "dates": "%d.%m.%Y",
        "word": lambda text: f" {text.upper()}",
        "title": "Inputs;;\r\n",
        "gap": "\r\n",
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_a_vector_a_matrix_and_a_series_read_the_same_from_any_text_file(tmp_path, form):
    for name, rows in TABLES.items():
        save(tmp_path / f"{name}.csv", rows, **FORMS[form])
    assert_read(tmp_path, "csv")


def test_they_read_the_same_from_workbooks(tmp_path):
    for name, rows in TABLES.items():
        book = openpyxl.Workbook()
        for row in [["Inputs"], [], *rows]:
            book.active.append(row)
        book.save(tmp_path / f"{name}.xlsx")
    assert_read(tmp_path, "xlsx")


def first(model, name, **options):
    return model.run(threads=1, **options)[name].values[0, 0, 0].tolist()


def test_strata_and_labels_come_from_a_file(tmp_path):
    (tmp_path / "places.csv").write_text("code,region,n\n01,South,1\n1,north,20\nNA,south,300\n")
    text = """
strata place = read("places.csv", column = "code")
strata region = north, south
param home by place in region = read("places.csv", column = "region")
param n by place = read("places.csv", column = "n")
output each = n
output totals = sum(n by home)
"""
    model = epiloom.loads(text, data=tmp_path)
    assert model.run().each.to_series().droplevel([0, 1, 2]).to_dict() == {"01": 1, "1": 20, "NA": 300}
    assert first(model, "totals") == [20, 301]


@pytest.mark.parametrize(
    ("by", "table", "option", "expected"),
    [
        ("k", "k;x\na;1,234\nb;2,500\n", "decimal = comma", [1.234, 2.5]),
        ("k", "k;x\na;1,234\nb;2,500\n", "decimal = point", [1234, 2500]),
        ("time", "date,x\n01/02/2020,1\n02/01/2020,2\n", "dates = day_first", 2),
        ("time", "date,x\n01/02/2020,1\n02/01/2020,2\n", "dates = month_first", 1),
    ],
)
def test_an_ambiguous_file_is_an_error_that_names_the_option_to_settle_it(
    tmp_path, by, table, option, expected
):
    (tmp_path / "x.csv").write_text(table)
    text = (
        f'time 2020-01-02 to 2020-01-03\nstrata k = a, b\nparam x by {by} = read("x.csv")\noutput value = x'
    )
    with pytest.raises(epiloom.DataError) as caught:
        epiloom.loads(text, data=tmp_path)
    assert "x.csv, row 2" in str(caught.value)
    assert option in str(caught.value)
    settled = epiloom.loads(text.replace('.csv"', f'.csv", {option}'), data=tmp_path)
    assert first(settled, "value") == expected


STAND_INS = """
param guess = 3
param formula = read("absent.csv", otherwise = 2 * guess)
param rough = read("rough.csv") standin "a round figure"
param firm = read("firm.csv")
output value = formula + rough + firm
"""


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "data").mkdir()
    for name, value in {"rough": 10, "firm": 100, "data/rough": 20, "data/absent": 7}.items():
        (tmp_path / f"{name}.csv").write_text(f"x\n{value}\n")
    (tmp_path / "model.epi").write_text(STAND_INS)
    return tmp_path / "model.epi"


def value_and_notes(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", epiloom.EpiloomWarning)
        return first(model, "value", **options), "\n".join(str(each.message) for each in caught)


def test_a_run_names_its_stand_ins(spec):
    value, notes = value_and_notes(epiloom.load(spec))
    assert value == 116
    assert all(part in notes for part in ("N201", "`formula`", "`rough`", "a round figure"))
    assert "`firm`" not in notes


def test_the_data_folder_comes_first_and_its_tables_are_no_stand_ins(spec):
    assert value_and_notes(epiloom.load(spec, data=spec.parent / "data")) == (127, "")


def test_what_the_data_folder_lacks_is_still_a_stand_in(spec):
    (spec.parent / "data" / "rough.csv").unlink()
    value, notes = value_and_notes(epiloom.load(spec, data=spec.parent / "data"))
    assert value == 117
    assert "`rough`" in notes
    assert "`formula`" not in notes


def test_a_value_set_by_the_caller_is_no_stand_in(spec):
    assert value_and_notes(epiloom.load(spec), params={"formula": 1, "rough": 2}) == (103, "")


def test_a_param_that_only_feeds_a_stand_in_is_not_called_unused(spec):
    assert epiloom.load(spec, data=spec.parent / "data").warnings == ()


def test_a_missing_file_is_an_error_that_says_where_it_was_sought(spec):
    (spec.parent / "firm.csv").unlink()
    with pytest.raises(epiloom.DataError, match=r"no file `firm\.csv` in .*data"):
        epiloom.load(spec, data=spec.parent / "data")
