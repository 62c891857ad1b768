"""A file reads the same however it was saved, or says what it cannot settle."""

import csv
import datetime
import io
import zipfile

import pytest

REGIONS = {"region": ["Côte", "01", "1", "NA"]}
AGES = {"age": ["0-4", "5-9"], "age'": ["0-4", "5-9"]}
DAYS = [datetime.date(2020, 3, 1), datetime.date(2020, 3, 14)]
EPOCH_DAYS = [18322, 18335]  # 2020-01-01 is 50 * 365 + 12 leap days = 18262, and 1 March is 60 days on.
SAMPLES = {
    "vector": (
        [["region", "people"], ["1", 2500], ["NA", 0.125], ["Côte", 1234567.5], ["01", 12]],
        {"axes": REGIONS, "column": "people"},
        [1234567.5, 12, 2500, 0.125],
    ),
    "matrix": (
        [["age", "5-9", "0-4"], ["0-4", 1200.5, 2], ["5-9", 0.25, 3000]],
        {"axes": AGES},
        [[2, 1200.5], [3000, 0.25]],
    ),
    "series": ([["date", "décès"], [DAYS[1], 1500], [DAYS[0], 2.5]], {"timed": True}, [2.5, 1500]),
}


def as_text(rows, separator=",", marks=".", change=str, quoting=csv.QUOTE_MINIMAL):
    """`marks` is the decimal mark, then the thousands separator if any."""
    spelling = {ord("."): marks[0], ord(","): marks[1:]}
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, quoting=quoting).writerows(
        [
            change(f"{cell:,}".translate(spelling) if isinstance(cell, int | float) else str(cell))
            for cell in row
        ]
        for row in rows
    )
    return stream.getvalue()


SAVED = {
    **{
        encoding: lambda rows, encoding=encoding: as_text(rows).encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac_roman")
    },
    **{
        f"{separator!r} and {marks!r}": lambda rows, how=(separator, marks): as_text(rows, *how)
        for separator in ",;\t|"
        for marks in (".", ",", ".,", ",.", ", ", ",\u202f", ".'")
    },
    "xlsx": lambda rows: rows,
    "xlsx with a title and a margin": lambda rows: [["Table 1"], [], *([None, *row] for row in rows)],
    "sep line": lambda rows: "sep=;\r\n" + as_text(rows, ";", ","),
    "title": lambda rows: "Table 1\n\n" + as_text(rows),
    "a date for a title": lambda rows: "2024-01-05\n" + as_text(rows),
    "title with commas": lambda rows: "Counts, by group, draft, 2020\n" + as_text(rows, ";", ","),
    "split title": lambda rows: "Counts, by group, draft, 2020\n" + as_text(rows),
    "preamble": lambda rows: "Year,2020\nExported,2024-01-05\n\n" + as_text(rows),
    "footer": lambda rows: as_text(rows) + "Total,99\n\nSource: census, 2020\n1) provisional figures only\n",
    "empty rows": lambda rows: as_text(rows).replace("\r\n", "\n,,\n\n"),
    "old Mac line ends": lambda rows: as_text(rows).replace("\r\n", "\r"),
    "spaces": lambda rows: as_text(rows, change=lambda cell: f" {cell}\xa0 "),
    "capitals": lambda rows: as_text(rows, change=str.upper),
    "quoted": lambda rows: as_text(rows, quoting=csv.QUOTE_ALL),
}


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("saved", SAVED)
def test_every_way_of_saving_reads_the_same(tables, sample, saved):
    rows, request, expected = SAMPLES[sample]
    data = tables.read(SAVED[saved](rows), **request)
    assert data.values.tolist() == expected
    if sample == "series":
        assert data.dated and data.times.tolist() == EPOCH_DAYS


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m/%d/%y", "%d/%m/%y"),
        *("%d %B %Y", "%d-%b-%y", "%b %d, %Y", "%A, %B %d, %Y", "%d%b%Y", "%Y-%m-%dT00:00:00Z"),
        "%m/%d/%Y 12:00 AM",
    ],
)
def test_spellings_of_dates(tables, spelling):
    data = tables.read("date;n\n" + "".join(f"{day:{spelling}};1\n" for day in DAYS), timed=True)
    assert data.dated and data.times.tolist() == EPOCH_DAYS


def test_a_time_of_day_is_a_fraction_of_it(tables):
    data = tables.read("when,n\n2020-03-01 06:00,1\n1 March 2020 6:00 pm,2\n", timed=True)
    assert data.times.tolist() == [18322.25, 18322.75]


def test_small_date_parts_need_an_option(tables):
    text = "date,n\n01/01/2020,1\n01/03/2020,2\n"
    kind, row, says = tables.fault(text, timed=True)
    assert (kind, row) == ("ambiguous", 3) and "01/03/2020" in says and "`dates = day_first`" in says
    assert tables.read(text, timed=True, dates="day_first").times.tolist() == [18262, 18322]
    assert tables.read(text, timed=True, dates="month_first").times.tolist() == [18262, 18264]


@pytest.mark.parametrize(
    ("first", "second", "kind"),
    [
        ("13/01/2020", "01/14/2020", "cell"),
        ("2021-02-28", "2021-02-29", "cell"),
        ("20-03-05", "20-03-06", "ambiguous"),
        ("43891", "43892", "cell"),
        ("2020-03-01", "2020-03-0x", "cell"),
        ("2020-03-01", "Marhc 2 2020", "cell"),
        ("2020-03-01", "", "cell"),
    ],
)
def test_doubtful_dates_are_refused(tables, first, second, kind):
    assert tables.fault(f"date,n\n{first},1\n{second},2\n", timed=True)[0] == kind


def test_dates_that_a_spreadsheet_half_converted(tables):
    rows = [["date", "n"], [datetime.date(2020, 12, 3), 1], ["13/03/2020", 2]]
    assert tables.fault(rows, timed=True)[:2] == ("ambiguous", 3)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("4%", 0.04), ("4,1 %", 0.041), ("−1.5E-3", -0.0015), (".5", 0.5), ("0,125", 0.125)],
        *[("1,234,567", 1234567), ("12,34,567", 1234567), ("1.234.567", 1234567), ("$1,200.50", 1200.5)],
        *[("2.596", 2.596), ("１．５", 1.5)],
    ],
)
def test_spellings_of_a_scalar(tables, text, value):
    assert tables.values(f"rate\n{text}\n") == value


@pytest.mark.parametrize(
    "text",
    ["nan", "inf", "-Infinity", "1e999", "1_000", "1,2,3", "12 34", "10²", "<5", "-", "#DIV/0!", "TRUE"],
)
@pytest.mark.parametrize("timed", [False, True])
def test_what_is_no_number_is_refused(tables, text, timed):
    axes = None if timed else {"t": ["1", "2"]}
    assert tables.fault(f"t;n\n1;{text}\n2;5\n", axes, timed)[:2] == ("cell", 2)


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_three_digits_after_a_mark_need_evidence(tables, cell, point, comma):
    text, axes = f"k;n\na;7\nb;{cell}\n", {"k": "ab"}
    kind, row, says = tables.fault(text, axes)
    assert (kind, row) == ("ambiguous", 3) and cell in says and "`decimal = comma`" in says
    assert tables.values(text, axes, decimal="point") == [7, point]
    assert tables.values(text, axes, decimal="comma") == [7, comma]
    assert tables.values(text + "c;0,5\n", axes) == [7, comma]


def test_mixed_decimal_marks(tables):
    assert tables.fault("k;n\na;1.5\nb;2,5\n", {"k": "ab"})[:2] == ("cell", 3)


def test_an_unquoted_thousands_separator_is_not_cut_off(tables):
    assert tables.fault("k,n\na,1,234\nb,2,345\n", {"k": "ab"}, column="n")[:2] == ("layout", 2)


@pytest.mark.parametrize("last", ["c", 'c"'])
def test_a_stray_quotation_mark_does_not_shorten_a_series(tables, last):
    assert tables.fault(f't,n,note\n1,5,"a\n2,6,b\n3,7,{last}\n', timed=True)[:2] == ("unreadable", 2)


def test_the_specs_labels_settle_a_code_page(tables):
    assert tables.values("k,n\nКиїв,1\nЛьвів,2\n".encode("cp1251"), {"k": ["Львів", "Київ"]}) == [2, 1]


def test_a_workbooks_percentages_and_padded_labels(tables):
    book = tables.workbook([["k", "n"], [1, 0.04], [1, 1.234]])
    book.active["A2"].number_format, book.active["B2"].number_format = "00", "0%"
    assert tables.values(book, {"k": ["1", "01"]}) == [1.234, 0.04]


def test_a_formula_needs_its_saved_result(tables):
    rows = [["k", "n"], ["a", "=2*3"]]
    kind, row, says = tables.fault(rows, {"k": "a"})
    assert (kind, row) == ("cell", 2) and "=2*3" in says

    def with_result(result):
        saved = io.BytesIO()
        with zipfile.ZipFile(tables.write(rows)) as old, zipfile.ZipFile(saved, "w") as new:
            for name in old.namelist():
                new.writestr(name, old.read(name).replace(b"<v />", result).replace(b"<v></v>", result))
        return saved.getvalue()

    assert tables.values(with_result(b"<v>6</v>"), {"k": "a"}) == [6]
    assert tables.fault(with_result(b"<v>0</v>"), {"k": "a"})[:2] == ("cell", 2)


def test_sheets(tables):
    book = tables.workbook([["n"], [1]])
    book.create_sheet("Empty")
    assert tables.values(book) == 1
    book.create_sheet("Costs").append([2])
    kind, _, says = tables.fault(book)
    assert kind == "ambiguous" and '`sheet = "Sheet"`' in says
    assert tables.values(book, sheet="costs") == 2
    assert '"Costs"' in tables.fault(book, sheet="cots")[2]


def test_a_merged_label_covers_its_rows(tables):
    book = tables.workbook([["region", "day", "n"], ["north", 1, 5], [None, 2, 6], ["south", 1, 7]])
    book.active.merge_cells("A2:A3")
    assert tables.values(book, timed=True, where={"region": "north"}) == [5, 6]
