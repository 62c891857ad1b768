"""Renames a name, a label, a scenario or a phase, or says why that would not be safe."""

from collections.abc import Iterable

from epiloom.compiler.common.diagnostics import DiagnosticCollector
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.semantics.scope import RESERVED, Scope
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.lexer import tokens
from epiloom.compiler.syntax.parser import parse
from epiloom.lsp.completion import spelt
from epiloom.lsp.document import Analysis
from epiloom.lsp.symbols import Symbol, definition_of, mentions, table_axes


class Refusal(Exception):
    """Its text is shown to the user."""


def rename(analysis: Analysis, symbol: Symbol, new: str, heirs: Iterable[Analysis]) -> tuple[str, list[Span]]:
    """The new spelling and where it goes: in this spec, and in the `heirs` that extend it."""
    new = new.strip().strip('"') if symbol.namespace == "label" else new.strip()
    spelling = spelt(new) if symbol.namespace == "label" else new
    found = [(token.kind, token.text) for token in tokens(Source(spelling, ""))]
    is_word = (
        found == [("word", new)]
        and not new.endswith("'")
        and (symbol.namespace != "name" or new not in RESERVED)
    )
    if not (is_word or (symbol.namespace == "label" and new.strip() and found == [("string", new)])):
        raise Refusal(f"`{new}` cannot be a {symbol.namespace}")
    scope = analysis.scope
    for parent in scope.spec.sources[1:]:
        if any(each.symbol == symbol for each in mentions(parse(parent, DiagnosticCollector()), scope)):
            raise Refusal(f"`{symbol.text}` comes from {parent.name}: rename it there")
    spans = []
    for each in (analysis, *heirs):
        _check_safe(each, symbol, new)
        spans += [mention.span for mention in each.mentions if mention.symbol == symbol]
    if len(Analysis(_edited(analysis.source, spans, spelling), analysis.files).errors) > len(analysis.errors):
        raise Refusal(f"the spec would have errors with the name `{new}`")
    return spelling, spans


def _check_safe(analysis: Analysis, symbol: Symbol, new: str) -> None:
    scope, name = analysis.scope, analysis.source.name
    if broken := next((each for each in analysis.statements if isinstance(each, ast.Broken)), None):
        raise Refusal(f"mend line {broken.span.line} of {name} first: a use there could be missed")
    taken = Symbol(symbol.namespace, new, symbol.axis)
    if new != symbol.text and (
        definition_of(taken, scope) or (symbol.namespace == "name" and new == scope.currency)
    ):
        raise Refusal(f"{name} already has a {symbol.namespace} `{new}`")
    if symbol.namespace == "label" and (reader := _reader_of(scope, symbol.axis)):
        raise Refusal(f"the labels of `{symbol.axis}` must match the file that is read at {reader!r}")


def _reader_of(scope: Scope, axis: str) -> Span | None:
    """A statement that reads a file in which the axis's labels may stand."""
    for statement in scope.spec.statements:
        nodes = list(statement.walk())
        if any(isinstance(node, ast.Call) and node.function.text == "read" for node in nodes):
            names = {node.text for node in nodes if isinstance(node, ast.Name)}
            if isinstance(statement, ast.Scenario | ast.Init):
                names |= {each for name in names for each in table_axes(scope, name)}
                names |= {held.name for name in names if (held := scope.held_axis(name))}
            if names & {axis, f"{axis}'"}:
                return statement.span
    return None


def _edited(source: Source, spans: list[Span], spelling: str) -> Source:
    text = source.text
    for span in sorted((span for span in spans if span.source is source), key=lambda span: -span.start):
        text = text[: span.start] + spelling + text[span.end :]
    return Source(text, source.name, source.path)
