"""Tokens to a syntax tree, with lark's LALR parser. Each statement is parsed, and may fail, alone."""

import datetime
import math
import re
from dataclasses import replace
from decimal import Decimal
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

import lark
from lark.visitors import Transformer_NonRecursive

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import DiagnosticCollector, make_error
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.errors import FORMS, explain_syntax_error
from epiloom.compiler.syntax.lexer import StatementTokens, Token, statement_tokens, tokens

_TERMINALS = {"word": "NAME", "number": "NUMBER", "date": "DATE", "string": "STRING"}
#: Word processors break a line with these. A code editor does not, so they cannot count as line ends.
_FALSE_LINE_END = re.compile(rf"[\v\f\x85\u2028\u2029]({'|'.join(FORMS)}) ")
EPOCH = datetime.date(1970, 1, 1)


def parse(source: Source, findings: DiagnosticCollector) -> tuple[ast.Statement, ...]:
    limits.SPEC_BYTES.check(len(source.text), Span(source, 0, 0))
    if hidden := _FALSE_LINE_END.search(source.text):
        # After a comment, the statement would be lost in silence.
        span = Span(source, hidden.start(), hidden.start() + 1)
        findings.add("false-line-end", span, point=ord(hidden[0][0]), keyword=hidden[1])
    statements = []
    written = list(statement_tokens(source))
    if written:
        limits.STATEMENTS.check(len(written), written[-1].tokens[0].span)
    for sentence in written:
        statement: ast.Statement | None = None
        with findings.recover():
            statement = replace(_parse(sentence, "statement"), description=sentence.description)
        statements.append(statement or _placeholder(sentence))
    return tuple(statements)


def parse_expression(source: Source) -> ast.Node:
    code = tuple(token for token in tokens(source) if token.kind != "comment")
    if not code:
        raise make_error("empty-value", Span(source, 0, 0))
    return _parse(StatementTokens(code, ""), "expr")


@cache
def _parser() -> tuple[lark.Lark, dict[str, str]]:
    """The parser, and the terminal of each keyword and sign."""
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    parser = lark.Lark(
        grammar, parser="lalr", lexer="basic", start=["statement", "expr"], propagate_positions=True
    )
    return parser, {terminal.pattern.value: terminal.name for terminal in parser.terminals}


def _parse(sentence: StatementTokens, start: str) -> Any:
    parser, terminals = _parser()
    machine = parser.parse_interactive("", start=start)
    span = sentence.tokens[0].span.through(sentence.tokens[-1].span)
    for position, token in enumerate([*sentence.tokens, None]):
        if position >= 1024 and position.bit_count() == 1:
            # A very long statement is refused as soon as it is too deep. A level holds at most five symbols.
            parts = machine.parser_state.value_stack
            limits.NESTING.check(max(len(parts) // 5, _depth(parts)), span)
        before = list(machine.parser_state.state_stack)
        try:
            if token is None:
                tree = machine.feed_eof()
            else:
                machine.feed_token(_terminal(token, terminals, machine.choices()))
        except lark.UnexpectedInput:
            spellings = {name: text for text, name in terminals.items()}
            expected = {spellings.get(name, name) for name in _acceptable(machine, before)}
            raise explain_syntax_error(sentence, position, expected) from None
    limits.NESTING.check(_depth([tree]), span)
    return _Builder(span.source).transform(tree)


def _terminal(token: Token, terminals: dict[str, str], choices: dict[str, Any]) -> lark.Token:
    name = _TERMINALS.get(token.kind, "STRAY")
    if token.kind == "sign" or (token.kind == "word" and terminals.get(token.text) in choices):
        name = terminals[token.text]
    span = token.span
    return lark.Token(name, token.text, span.start, 1, 1, 1, 1, span.end)


def _acceptable(machine: Any, stack: list[int]) -> set[str]:
    """The terminals that could truly come next. LALR's own lists mix in those of similar places."""
    table = machine.parser_state.parse_conf.parse_table
    found = set()
    for name in table.states[stack[-1]]:
        trial = list(stack)
        while (name.isupper() or name == "$END") and name in table.states[trial[-1]]:
            action, rule = table.states[trial[-1]][name]
            if action is not lark.parsers.lalr_analysis.Shift:
                del trial[len(trial) - len(rule.expansion) :]
                trial.append(table.states[trial[-1]][rule.origin.name][1])
            if action is lark.parsers.lalr_analysis.Shift or trial[-1] in table.end_states.values():
                found.add(name)
                break
    return found


def _depth(parts: list[Any]) -> int:
    depth, level = 0, [part for part in parts if isinstance(part, lark.Tree)]
    while level:
        depth += 1
        level = [child for node in level for child in node.children if isinstance(child, lark.Tree)]
    return depth


def _placeholder(sentence: StatementTokens) -> ast.Broken:
    """What a statement that does not parse was probably meant to declare, so that no use of it is blamed."""
    first, words = sentence.tokens[0], sentence.tokens
    declared = list(words[1:2])
    if first.text.lower().startswith(("state", "compartment")):
        declared = list(takewhile(lambda token: token.text != "by", words[1:]))
    elif first.text.lower() in ("deriv", "update", "initial", "d"):
        declared = list(takewhile(lambda token: token.text not in ("=", "<"), words[1:]))
    elif first.text not in FORMS:
        declared = [first, *declared] if len(words) > 1 and words[1].kind == "word" else [first]
    # A statement that was indented by mistake, or put after a comma or a semicolon, is in here too.
    keyword = first.text
    for before, token, after in zip(words, words[1:], words[2:], strict=False):
        if token.text in FORMS and (before.text == ";" or before.span.line != token.span.line):
            keyword = token.text
            declared.append(after)
        elif token.text == "," and keyword == "state" != first.text:
            declared.append(after)
        elif before.text in (",", ";") and after.text == "=" and keyword in ("param", "let"):
            declared.append(token)
    names = tuple(ast.Name(t.span, t.text.rstrip("'")) for t in declared if t.kind == "word")
    return ast.Broken(first.span.through(sentence.tokens[-1].span), first.text, names)


def _node(kind: type) -> Any:
    """A rule whose children are a node's fields in order."""
    return lambda self, span, *children: kind(span, *children)


def _sequence(kind: type) -> Any:
    return lambda self, span, *children: kind(span, children)


def _setting(keyword: str) -> Any:
    return lambda self, span, *parts: ast.Setting(span, keyword, parts)


class _Builder(Transformer_NonRecursive):
    """Turns lark's tree into ours. Each method is a rule of the grammar."""

    def __init__(self, source: Source) -> None:
        super().__init__(visit_tokens=False)
        self.source = source

    def _call_userfunc(self, tree: lark.Tree, new_children: Any = None) -> Any:
        span = Span(self.source, tree.meta.start_pos, tree.meta.end_pos)
        return getattr(self, tree.data)(span, *new_children)

    title, extends, time, step = map(_setting, ("model", "extends", "time", "step"))
    report, engine, currency = map(_setting, ("report", "engine", "currency"))
    evaluate, accrue = map(_setting, ("evaluate", "accrue"))
    with_unit, bracketed, indexed = map(_node, (ast.WithUnit, ast.Bracketed, ast.Indexed))
    conditional, selector, entry = map(_node, (ast.Conditional, ast.Selector, ast.Entry))
    argument, branch, at, limit = map(_node, (ast.Argument, ast.Branch, ast.At, ast.Limit))
    priority, needs, range = map(_node, (ast.Priority, ast.Needs, ast.Range))
    distribution = _node(ast.Distribution)
    choices, list_table, label_table = map(_sequence, (ast.Choices, ast.ListTable, ast.LabelTable))

    def several(self, _span: Span, *items: Any) -> tuple[Any, ...]:
        return items

    def name(self, span: Span, token: lark.Token) -> ast.Name:
        return ast.Name(span, str(token))

    def text(self, span: Span, token: lark.Token) -> ast.Text:
        return ast.Text(span, str(token))

    def number(self, span: Span, token: lark.Token, percent: Any) -> ast.Number:
        if re.match(r"0[0-9]", token):
            raise make_error("leading-zero", span, number=token)
        value = float(token)
        if not math.isfinite(value):
            raise make_error("huge-number", span)
        # Decimal, so that 7% is the same number as 0.07.
        return ast.Number(span, float(Decimal(repr(value)) / 100) if percent else value)

    def date(self, span: Span, token: lark.Token) -> ast.Date:
        try:
            return ast.Date(span, (datetime.date.fromisoformat(token) - EPOCH).days)
        except ValueError:
            raise make_error("bad-date", span, date=token) from None

    def unary(self, span: Span, sign: ast.Name, value: ast.Node) -> ast.Unary:
        return ast.Unary(span, sign.text, value)

    def binary(self, span: Span, left: ast.Node, sign: ast.Name, right: ast.Node) -> ast.Binary:
        return ast.Binary(span, left, sign.text, right)

    def call(self, span: Span, function: ast.Name, *arguments: ast.Argument) -> ast.Call:
        return ast.Call(span, function, arguments)

    def named_argument(self, span: Span, name: ast.Name, value: ast.Node) -> ast.Argument:
        return ast.Argument(span, value, name=name)

    def point_argument(self, span: Span, time: ast.Node, value: ast.Node) -> ast.Argument:
        return ast.Argument(span, value, time=time)

    def by_argument(self, span: Span, value: ast.Node, axis: ast.Name) -> ast.Argument:
        return ast.Argument(span, value, by=axis)

    def cells(self, span: Span, name: ast.Name, selectors: Any) -> ast.Cells:
        return ast.Cells(span, name, selectors or ())

    def copy(self, _span: Span, cells: ast.Cells) -> list[ast.Cells]:
        return [cells]

    def how(self, span: Span, kind: ast.Name, value: ast.Node) -> ast.How:
        return ast.How(span, kind.text, value)

    def stand_in(self, span: Span, reason: ast.Text) -> ast.StandIn:
        return ast.StandIn(span, reason.text)

    def drop(self, span: Span, names: Any) -> ast.Drop:
        return ast.Drop(span, "drop", names)

    def estimate(self, span: Span, names: Any) -> ast.Setting:
        return ast.Setting(span, "estimate", names)

    def accept(self, span: Span, code: ast.Name, reason: ast.Text) -> ast.Accept:
        return ast.Accept(span, "accept", code, reason)

    def discount(self, span: Span, rates: Any, every: Any) -> ast.Discount:
        return ast.Discount(span, "discount", rates, every)

    def strata(self, span: Span, name: ast.Name, labels: Any) -> ast.Strata:
        return ast.Strata(span, "strata", name, labels)

    def states(self, span: Span, names: Any, by: Any) -> ast.States:
        return ast.States(span, "state", names, by or ())

    def group(self, span: Span, name: ast.Name, members: Any) -> ast.Group:
        return ast.Group(span, "group", name, members)

    def param(self, span: Span, name: ast.Name, by: Any, holds: Any, value: Any, *clauses: Any) -> Any:
        return ast.Definition(span, "param", name, by or (), holds, value, clauses)

    def let(self, span: Span, name: ast.Name, by: Any, value: ast.Node) -> ast.Definition:
        return ast.Definition(span, "let", name, by or (), None, value)

    def output(self, span: Span, name: ast.Name, by: Any, value: ast.Node) -> ast.Definition:
        return ast.Definition(span, "output", name, by or (), None, value)

    def init(self, span: Span, cells: ast.Cells, value: ast.Node) -> ast.Init:
        return ast.Init(span, "init", cells, value)

    def resource(self, span: Span, name: ast.Name, capacity: ast.Node, *holders: Any) -> Any:
        return ast.Resource(span, "resource", name, capacity, holders)

    def phase(self, span: Span, name: ast.Name) -> ast.Phase:
        return ast.Phase(span, "phase", name)

    def flow(self, span: Span, name: ast.Name, source: Any, target: Any, how: Any, *clauses: Any) -> Any:
        copies = isinstance(source, list)
        branches = target if isinstance(target, tuple) else (ast.Branch(target.span, target, None),)
        return ast.Flow(span, "flow", name, source[0] if copies else source, copies, branches, how, clauses)

    def weight(self, span: Span, kind: ast.Name, name: ast.Name, value: Any, clause: Any) -> Any:
        return ast.Weight(span, kind.text, name, value, clause)

    def scenario(self, span: Span, name: ast.Name, parent: Any, against: Any, overrides: Any) -> Any:
        return ast.Scenario(span, "scenario", name, parent, against, overrides or ())

    def observe(self, span: Span, name: ast.Name, by: Any, *parts: Any) -> ast.Observe:
        return ast.Observe(span, "observe", name, by or (), *parts)
