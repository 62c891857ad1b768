"""Newcomers' mistakes. Each spec's first line says which faults it has and where; no others may be reported."""

import re

import pytest
from support.command_line import epiloom
from support.stored_messages import BAD_SPECS, assert_stored, assert_users_words

from epiloom.compiler.common.diagnostics import catalogue


@pytest.mark.parametrize("path", sorted(BAD_SPECS.glob("*.epi")), ids=lambda path: path.stem)
def test_message(path, monkeypatch):
    monkeypatch.chdir(BAD_SPECS)
    expected = re.findall(r"(\w{4}) on line (\d+)", path.read_text(encoding="utf-8").split("\n")[0])
    status, out, said = epiloom(["check", path.name])
    found = re.findall(r"^\S+:(\d+):\d+: \w+\[(\w+)\]", said, re.MULTILINE)
    assert expected and [(code, line) for line, code in found] == expected
    assert (status, bool(out)) == ((1, False) if expected[0][0][0] == "E" else (0, True))
    assert_users_words(said)
    assert_stored(said, path.with_suffix(".txt"))


def test_every_code_has_a_stored_message():
    """Those in codes/ are the messages of the catalogue's own wrong examples."""
    assert {path.stem for path in (BAD_SPECS / "codes").iterdir()} == set(catalogue())
