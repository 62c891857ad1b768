"""Code completion. The statement being typed is unfinished, so this reads its tokens and not its syntax tree."""

from dataclasses import dataclass

from epiloom.compiler.common.dimensions import UNITS
from epiloom.compiler.common.source import Source
from epiloom.compiler.ir.builtins import FUNCTIONS
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Axis
from epiloom.compiler.semantics.scope import RESERVED, Scope
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.errors import FORMS
from epiloom.compiler.syntax.lexer import Token, statement_tokens, tokens
from epiloom.lsp.document import SpecDocument
from epiloom.lsp.symbols import COMPARISONS, Symbol, table_axes

_KEYWORDS_BY_STATEMENT = {
    "flow": "outside split copy rest rate prob count after at when every calendar priority limit needs"
    " gamma erlang fixed",
    "param": "by in range to standin such that normal lognormal gamma beta uniform triangular exponential halfnormal"
    " walk",
    "random": "by every normal lognormal gamma beta uniform triangular exponential halfnormal",
    "observe": "by from covering ending gaps calendar standin normal poisson negbin binomial lognormal student"
    " beta_binomial multinomial rounded_normal",
    "target": "by range to at covering ending calendar standin",
    "init": "equilibrium",
    "scenario": "from against",
    "switch": "by on when off",
    "resource": "held by",
    "discount": "cost health every calendar",
    "evaluate": "from to",
    **dict.fromkeys(("state", "let", "output"), "by"),
    **dict.fromkeys(("cost", "daly", "qaly"), "in on at when every calendar"),
}


@dataclass(frozen=True)
class Suggestion:
    """One completion.

    Attributes:
        kind: For a declared name, the keyword that declares it; otherwise `label`, `function`, `unit` or `keyword`.
        detail: The short description that the editor shows beside it.
    """

    text: str
    kind: str
    detail: str = ""


def label_literal(label: str) -> str:
    """Return a label as a spec must write it: in quotes, unless it is a plain word that is not reserved."""
    return label if label.isidentifier() and label not in RESERVED | {"else"} else f'"{label}"'


def complete(document: SpecDocument, offset: int) -> tuple[int, list[Suggestion]]:
    """Return the offset at which the word being typed starts, and the suggestions for it. A comment has none."""
    text = document.source.text
    line_start = text.rfind("\n", 0, offset) + 1
    start = offset
    for token in tokens(Source(text[line_start:offset], "")):
        if token.kind == "comment":
            return offset, []
        is_open_quote = (token.kind, token.text) == ("stray", '"')
        if is_open_quote or (token.kind == "word" and line_start + token.span.end == offset):
            start = line_start + token.span.start
            break
    before = [list(each.tokens) for each in statement_tokens(Source(text[:start], ""))][-1:]
    if start == line_start or not before:
        return start, [Suggestion(keyword, "keyword") for keyword in FORMS]
    return start, _suggestions(document, before[0])


def _suggestions(document: SpecDocument, before: list[Token]) -> list[Suggestion]:
    """Return what may follow `before`, the tokens of the statement so far."""
    scope, words = document.scope, ['"' if token.kind == "string" else token.text for token in before]
    opened = _open_brackets(words)
    inside = words[opened[-1]] if opened else ""

    def declared(*keywords: str) -> list[Suggestion]:
        """Return a suggestion for each name that one of these keywords declares, or for every name if none is given."""
        names = scope.names_of_kind(*keywords) if keywords else scope.declarations
        summaries = {name: document.summary(Symbol("name", name)) for name in names}
        return [Suggestion(name, scope.declarations[name].keyword, summaries[name]) for name in names]

    if axis := _label_axis(scope, words, opened):
        labels = [Suggestion(label_literal(label), "label", f"label of {axis}") for label in axis.labels]
        return labels + [each for each in declared("param") if scope.held_axis(each.text) == axis]
    is_index = inside == "[" and (before[opened[-1] - 1].kind == "word" or words[opened[-1] - 1] in ")]")
    list_start = _list_start(words)
    if (is_index and words[-1] in ("[", ",")) or words[-1] == "priority":
        return declared("strata")
    if list_start is not None and words[list_start] == "by" and words[0] != "resource" and not opened:
        return declared("strata")
    if len(words) == 1 and words[0] in ("engine", "accrue"):
        choices = tuple(ENGINES) if words[0] == "engine" else ("start", "end", "midpoint")
        return [Suggestion(choice, "keyword") for choice in choices]
    if words[0] == "scenario" and words[-1] in ("from", "against"):
        names = (each.name.text for each in scope.spec.statements if isinstance(each, ast.Scenario))
        return [Suggestion(name, "scenario") for name in names]
    if words[0] in ("scenario", "estimate") and words[-1] in (":", ",", "estimate") and not opened:
        return declared("param")
    if words[-1] == "needs":
        return declared("resource")
    keywords = f"{_KEYWORDS_BY_STATEMENT.get(words[0], '')} if then else and or not t pi".split()
    return [
        *declared(),
        *(Suggestion(name, "function", f"{f.signature}: {f.help}") for name, f in FUNCTIONS.items()),
        *(Suggestion(unit, "unit") for unit in filter(None, [*UNITS, scope.currency])),
        *(Suggestion(word, "keyword") for word in keywords),
    ]


def _open_brackets(words: list[str]) -> list[int]:
    """Return the positions of the brackets that are still open, outermost first."""
    opened = []
    for place, word in enumerate(words):
        if word in ("(", "[", "{"):
            opened.append(place)
        elif word in (")", "]", "}") and opened:
            opened.pop()
    return opened


def _list_start(words: list[str]) -> int | None:
    """Return the position of the word before a list `a, b,` whose next item is being typed.

    With no comma at the end, that is the last word. It is None if no word precedes the list.
    """
    place = len(words) - 1
    while place >= 2 and words[place] == ",":
        place -= 2
    return place if words[place] != "," else None


def _label_axis(scope: Scope, words: list[str], opened: list[int]) -> Axis | None:
    """Return the axis whose label comes next, or None if no label is expected. `opened` is from `_open_brackets`."""
    if opened and words[opened[-1]] == "{" and words[-1] in ("{", ","):
        by = _axes_of_table(scope, words[: opened[0]])
        depth = sum(words[place] in "[{" for place in opened) - 1
        return scope.axes.get(by[depth].rstrip("'")) if depth < len(by) else None
    start = _list_start(words)
    if start is None or start < 2:
        return None
    if words[start] == "(" and words[start - 1] == "=":
        return scope.held_axis(words[start - 2])
    if start < len(words) - 1 and words[start - 2] != "priority":
        return None
    # In `param x by age = `, the axis is no selector: a number follows.
    selects = opened or words[0] == "scenario" or words[start - 2] in ("priority", "in")
    is_comparison = words[start] in COMPARISONS or (words[start] == "=" and selects)
    return scope.held_axis(words[start - 1]) if is_comparison else None


def _axes_of_table(scope: Scope, head: list[str]) -> list[str]:
    """Return the axes of the table that follows the words `head`: the statement's own `by`, or that of the name it
    sets.
    """
    if "=" not in head:
        return []
    left = head[: head.index("=")]
    if "by" in left:
        return [word for word in left[left.index("by") + 1 :] if word.rstrip("'") in scope.axes]
    if head[0] == "init":
        return [axis for axis in table_axes(scope, head[1]) if axis not in head]
    last = len(head) - 1 - head[::-1].index("=")
    return list(table_axes(scope, head[last - 1]))
