"""What the parser and the code generator keep, within a process and between processes, is never stale."""

import os
import pickle

import pytest

from epiloom import user_cache
from epiloom.compiler.codegen import template
from epiloom.compiler.common.diagnostics import DiagnosticCollector
from epiloom.compiler.common.source import Source
from epiloom.compiler.syntax import ast, grammar
from epiloom.compiler.syntax.parser import parse


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EPILOOM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(user_cache, "PREBUILT", tmp_path / "prebuilt")
    return tmp_path / "cache"


def last_statement(text):
    return parse(Source(text, "model.epi"), DiagnosticCollector())[-1]


def test_a_statement_that_has_moved_has_its_new_places_and_description():
    first = last_statement("let a = b + 1  # old")
    second = last_statement("state S\n\nlet a =  # new\n  b +   1")
    assert first == second and second.description == "new"
    places = [(node.span.line, node.span.column, node.span.text) for node in second.value.walk()]
    assert places == [(4, 3, "b + 1"), (4, 3, "b"), (4, 9, "1")]


def test_the_same_words_are_parsed_afresh_once_one_of_them_is_the_currency():
    line = "cost c: 5 when in I"
    assert isinstance(last_statement(f"currency when\n{line}").value, ast.WithUnit)
    assert isinstance(last_statement(f"currency USD\n{line}"), ast.Broken)


def test_a_saved_parser_is_used_and_can_run_no_code(cache, tmp_path):
    class Harmful:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    fresh = grammar.lark_parser.__wrapped__
    assert fresh().source_path != "<deserialized>"
    assert fresh().source_path == "<deserialized>"
    (entry,) = cache.glob("*.grammar")
    user_cache.write_entry(entry.name, pickle.dumps(Harmful()))
    assert fresh().source_path != "<deserialized>"
    assert not (tmp_path / "made").exists()


def test_a_damaged_or_edited_template_is_compiled_again(cache, monkeypatch):
    def opening():
        parts = dict.fromkeys(
            ["imports", "constants", "layouts", "samplers", "recalls", "hooks", "functions"], ()
        )
        return template.module_template.__wrapped__().render(
            title="", engine="ode", lanes=1, has_stages=0, **parts
        )

    text = opening()
    (entry,) = cache.glob("*.template")
    damaged = entry.read_bytes().replace(b"LANES = ", b"LINES = ")
    assert damaged != entry.read_bytes()
    entry.write_bytes(damaged)
    assert opening() == text == opening()
    monkeypatch.setattr(template.jinja2.FileSystemLoader, "get_source", lambda *_: ("edited", None, None))
    assert opening() == "edited"
