"""What the check does across files: tables that may be absent, and specs that extend others."""

from pathlib import Path

import pytest

import epiloom
from epiloom.compiler.common.source import Source
from epiloom.compiler.pipeline import check
from epiloom.compiler.semantics.scope import TableFiles
from epiloom.runtime.tables import FileReader


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("found.csv").write_text("x\n2\n")
    Path("base.epi").write_text("output x = 1")


def codes(text):
    try:
        return [each.code for each in epiloom.loads(text).warnings]
    except epiloom.EpiloomError as error:
        return [each.code for each in error.diagnostics]


@pytest.mark.parametrize("file", ["found.csv", "absent.csv"])
@pytest.mark.parametrize(
    ("formula", "expected"),
    [("guess", []), ("gues", ["E201"]), ("Exp(guess)", ["E207"]), ("guess * day", ["E401"])],
)
def test_a_stand_in_is_checked_whether_or_not_its_file_is_there(file, formula, expected):
    assert codes(f'param guess = 3\noutput x = read("{file}", otherwise = {formula})') == expected


def test_a_file_that_only_stands_in_is_not_needed():
    assert codes('output x = read("found.csv", otherwise = read("absent.csv"))') == []


def test_a_spec_that_is_not_on_disk_can_extend_another():
    buffer = Source('extends "base.epi"', "unsaved.epi", Path("unsaved.epi"))
    assert list(check(buffer, TableFiles(FileReader())).outputs) == ["x"]


def test_each_check_sees_the_extended_spec_as_it_is_now():
    for text, expected in [("output x = 1", []), *[("output x = (1", ["E105"])] * 2, ("output x = 2", [])]:
        Path("base.epi").write_text(text)
        assert codes('extends "base.epi"') == expected


def test_a_circle_of_specs_is_found_however_its_paths_are_spelt():
    Path("sub").mkdir()
    Path("base.epi").write_text('extends "sub/../base.epi"')
    assert codes('extends "base.epi"') == ["E107"]


@pytest.mark.parametrize(("clause", "reason"), [("", None), ('covering 1 day standin "made up"', "made up")])
def test_an_observation_may_be_a_stand_in(clause, reason):
    Path("cases.csv").write_text("day,n\n1,4\n")
    text = f'time 0 to 9 days\noutput x = 5\nobserve y ~ poisson(mean = x) from read("cases.csv") {clause}'
    assert epiloom.loads(text).spec.observations["y"].stand_in == reason


@pytest.mark.parametrize("end", "\v\f\x85\u2028\u2029")
def test_a_statement_is_not_lost_behind_a_word_processors_line_break(end):
    with pytest.raises(epiloom.SpecError, match=f"U\\+{ord(end):04X} may look like a line end"):
        epiloom.loads(f"currency USD\ncost a: 1 USD  # first{end}cost b: 2 USD\n")


@pytest.mark.parametrize("quotes", ['""', "“”", "””", '“"', '"”'])
def test_any_pair_of_double_quotes_encloses_text(quotes):
    assert epiloom.loads(f"model {quotes[0]}A # b{quotes[1]}\noutput x = 1").title == "A # b"


def test_a_setting_cannot_change_in_time_where_there_is_none():
    with pytest.raises(epiloom.SpecError, match="needs a `time` statement"):
        epiloom.loads("param p = 1\noutput x = p").run(params={"p": "steps(0 days: 1, 5 days: 2)"})


def test_generated_code_can_be_audited_against_the_spec():
    source = epiloom.load("ceacov").source()
    assert "_constant" not in source and "both(" not in source
    # A statement is quoted whole, and the kernel that holds it names it.
    assert "limit uptake * size limit supply * population" in source
    assert "`jab`" in source.partition("def move_people_ward_care(")[2].split('"""')[1]
    assert "improve_probability_given_no_collapse" in source
