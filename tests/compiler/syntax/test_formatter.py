"""The formatter changes spaces alone, and leaves columns that line up."""

import random

import pytest
from support.generated_specs import generated

import epiloom
from epiloom.compiler.differences import differences
from epiloom.compiler.syntax import formatter as formatting
from epiloom.compiler.syntax.formatter import format_spec
from epiloom.compiler.syntax.lexer import tokens
from epiloom.compiler.syntax.loader import bundled_specs, read_spec, source_from_text


def tidy(text):
    return format_spec(source_from_text(text, "test"))


CHANGED = {
    "operators": ("let x=a*b+c/ -d^2", "let x = a * b + c / -d ^ 2"),
    "brackets": ("let x = sum ( I [age=adult] ,vax )*( 1-p )", "let x = sum(I[age = adult], vax) * (1 - p)"),
    "a table after a word": (
        "param x by a = if c then[1,2]else{ a:1 }",
        "param x by a = if c then [1, 2] else {a: 1}",
    ),
    "flows": (
        "flow f :S->split (A:5 %,B:rest)rate(1/5days)",
        "flow f: S -> split(A: 5%, B: rest) rate (1 / 5 days)",
    ),
    "signs after a keyword": ("time - 5 to 9 days\ninit S = 1 - - 2", "time -5 to 9 days\ninit S = 1 - -2"),
    "typography": (
        "flow f: S → I rate β × M[a = a′] − 1\nmodel “A”",
        'flow f: S -> I rate β * M[a = a\'] - 1\nmodel "A"',
    ),
    "brackets in strings": ('strata a = "(" ,"x  , y"', 'strata a = "(", "x  , y"'),
    "stray gaps": ("param  x =\t 3\nlet long_name   = 4", "param x = 3\nlet long_name = 4"),
    "indents": (
        "  flow f: S -> I count n\n\tlimit 1\nlet x = 1\n + 2",
        "flow f: S -> I count n\n    limit 1\nlet x = 1\n    + 2",
    ),
    "rows in the first column": ("param x by a = [\n1,\n2\n]", "param x by a = [\n    1,\n    2\n]"),
    "rows follow their bracket": (
        "param m by a,b=[[1,2],\n                [3,4]]",
        "param m by a, b = [[1, 2],\n                   [3, 4]]",
    ),
    "blank lines": ("\n\nstate S  \n\n\n\n\nstate I\n\n", "state S\n\n\nstate I"),
    "comments": ("#above\nstate S #beside  ", "# above\nstate S  # beside"),
    "ragged comments": (
        "state S    # a\nstate I    # b\nstate R  # c",
        "state S    # a\nstate I    # b\nstate R    # c",
    ),
}
KEPT = {
    "columns": "param a    = 1\nparam long = 2\n\nflow f:  S -> I rate a\nflow gg: I -> R rate a",
    "a table set flush right": "param m by a, b = [\n    [ 1.5, 10],\n    [12.0,  2]]",
    "a comment within a statement": "let x = (1  # one\n    # and\n    + 2)",
    "a rule": "#-----\n## Heading\nstate S",
    "an indented comment, which describes nothing": "state S\n    # aside\nstate I",
    "unknown names and absent files": 'let x = nothing * read("absent.csv")',
}


@pytest.mark.parametrize(("before", "after"), CHANGED.values(), ids=CHANGED)
def test_untidy_text_is_mended(before, after):
    assert tidy(before) == tidy(after) == after + "\n"


@pytest.mark.parametrize("text", KEPT.values(), ids=KEPT)
def test_deliberate_layout_is_kept(text):
    assert tidy(text) == text + "\n"


def test_an_empty_spec_stays_empty():
    assert tidy("") == tidy(" \n\n") == ""


def test_a_syntax_error_is_reported_at_its_line():
    with pytest.raises(epiloom.SpecError, match="test:2:"):
        tidy("state S\nlet x = 1 +* 2\n")


@pytest.mark.parametrize(
    "wrong", ["# rate\nlet x = 2\n", "# rate\n\nlet x = 1\n", "let x = 1\n", "# rate\nlet x =\n"]
)
def test_a_layout_that_changes_anything_else_is_refused(monkeypatch, wrong):
    monkeypatch.setattr(formatting, "_format_text", lambda *_: wrong)
    with pytest.raises(epiloom.EpiloomError, match="would change what this spec says"):
        tidy("# rate\nlet x=1\n")


def test_bundled_specs_are_formatted():
    """If this fails, run `epiloom fmt specs`."""
    sources = map(read_spec, bundled_specs().values())
    assert [source.path.name for source in sources if format_spec(source) != source.text] == []


def ruffled(text, chance):
    """The same spec with other spaces, and with more line breaks and comments."""
    parts, end = [], 0
    for token in tokens(source_from_text(text, "test")):
        space = text[end : token.span.start]
        if end and "\n" not in space:
            options = [" ", " ", " ", "   ", "\t", "\u00a0"] + [""] * 4 * (
                token.text in (",", ":", ")", "]", "*")
            )
            breaks = ["\n  ", "\n         ", " #why\n\t"] * (
                token.kind != "comment" and chance.random() < 0.1
            )
            space = chance.choice(options + breaks)
        parts += [space, text[token.span.start : token.span.end]]
        end = token.span.end
    return "".join(parts)


def squeezed(text):
    return "".join(text.split())


@pytest.mark.parametrize("name", bundled_specs())
def test_a_ruffled_bundled_spec_is_tidied_once_and_for_all(name):
    messy = ruffled(read_spec(bundled_specs()[name]).text, random.Random(name))
    text = tidy(messy)
    assert squeezed(text) == squeezed(messy)
    assert tidy(text) == text


@pytest.mark.parametrize("seed", range(30))
def test_generated_specs_keep_their_meaning(seed, tmp_path):
    original = generated(seed, tmp_path)
    text = tidy(ruffled(original.sources[0].text, random.Random(seed)))
    assert tidy(text) == text
    assert differences(original, epiloom.loads(text, tmp_path).spec) == []
