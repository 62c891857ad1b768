"""`accept` silences a warning with a reason, and `--strict` fails on any that is left."""

import json
import warnings

import pytest
from support.command_line import epiloom as command

import epiloom

UNUSED = """
time 0 to 10 days
currency USD
state Ill, Well
param recovery = 0.2 / day range 0.1 / day to 0.3 / day ~ gamma(sd = 0.02 / day)
param price = 0 USD
param spare = 1
init Ill = 100
flow cure: Ill -> Well rate recovery
cost care: price on cure
daly illness: 0.1 in Ill
scenario usual
scenario drug: recovery = 2 * recovery, price = 5 USD
"""
EARLY = "time 5 to 10 days\nstate A, B\ninit A = 10\nflow f: A -> B prob 0.5 at 1 day\n"


def codes(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [each.message.diagnostic.code for each in caught]


@pytest.mark.parametrize(
    "line",
    ["check", "check --json", "run", "cea --json", "dsa", "psa --draws 8", "sweep --vary recovery=0.1,0.2",
     "emit", "graph", "equations"],
)  # fmt: skip
def test_strict_fails_on_a_warning_until_it_is_accepted(line, tmp_path):
    spec = tmp_path / "model.epi"
    name, *more = line.split()
    spec.write_text(UNUSED)
    usual, strict = command([name, spec, *more]), command([name, spec, *more, "--strict"])
    assert (usual.status, strict.status) == (0, 1)
    assert strict.out == usual.out and "W201" in strict.err.splitlines()[-1]
    spec.write_text(UNUSED + 'accept W201 "for later"\n')
    accepted = command([name, spec, *more, "--strict"])
    assert accepted.status == 0 and "W201" not in accepted.err + accepted.out


def test_a_note_does_not_fail_strict(tmp_path):
    spec = tmp_path / "model.epi"
    spec.write_text('param n = 1 standin "a guess"\noutput o = n\n')
    status, out, _ = command(["run", spec, "--strict", "--json"])
    assert status == 0 and [each["code"] for each in json.loads(out)["diagnostics"]] == ["N201"]


def test_python_hears_of_the_spec_and_of_the_run_unless_they_are_accepted():
    assert codes(lambda: epiloom.loads(UNUSED)) == ["W201"]
    assert codes(lambda: epiloom.loads(EARLY).run()) == ["W701"]
    assert codes(lambda: epiloom.loads(EARLY + 'accept W701 "meant"').run()) == []
    assert codes(lambda: epiloom.loads(EARLY + 'accept W201 "another code"').run()) == ["W701"]


def test_an_inherited_accept_covers_only_inherited_lines(tmp_path):
    (tmp_path / "base.epi").write_text(EARLY + 'accept W701 "meant"\n')
    child = tmp_path / "child.epi"
    for own, expected in [
        ("", []),
        ("flow g: A -> B prob 0.5 at 2 days", ["W701"]),
        ("drop accept", ["W701"]),
    ]:
        child.write_text(f'extends "base.epi"\n{own}\n')
        assert codes(lambda: epiloom.load(child).run()) == expected


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ('accept W999 "why"', "E211"),
        ('accept E201 "why"', "E211"),
        ('accept W201 " "', "E211"),
        ('accept W201 "a"\naccept W201 "b"', "E202"),
    ],
)
def test_a_bad_accept_is_an_error_at_its_line(line, code):
    with pytest.raises(epiloom.SpecError) as caught:
        epiloom.loads(f"output o = 1\n{line}")
    (found,) = caught.value.diagnostics
    assert (found.code, found.span.line) == (code, 2 + line.count("\n"))


def test_accept_is_still_a_name_and_shows_in_a_diff(tmp_path):
    first, second = tmp_path / "a.epi", tmp_path / "b.epi"
    first.write_text("param accept = 3\noutput o = 2 * accept\n")
    second.write_text(first.read_text() + 'accept   W201   "why"\n')
    assert epiloom.load(second).run().o.item() == 6
    assert 'accept W201 "why"' in command(["diff", first, second]).out
    assert command(["fmt", second]).status == 0 and second.read_text().endswith('accept W201 "why"\n')
