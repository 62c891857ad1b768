"""Builds the syntax tree with lark's LALR parser. Statements are parsed one by one, so an error affects only one."""

import datetime
import math
import re
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import cache, lru_cache
from itertools import takewhile
from typing import Any, NamedTuple

import lark

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import DiagnosticCollector, EpiloomError, make_error
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.errors import FORMS, explain_syntax_error
from epiloom.compiler.syntax.grammar import lark_parser
from epiloom.compiler.syntax.lexer import StatementTokens, Token, statement_tokens, tokens

_TERMINALS = {"word": "NAME", "number": "NUMBER", "date": "DATE", "string": "STRING"}
#: Word processors break a line with these. A code editor does not, so they cannot count as line ends.
_FALSE_LINE_END = re.compile(rf"[\v\f\x85\u2028\u2029]({'|'.join(FORMS)}) ")
EPOCH = datetime.date(1970, 1, 1)


def parse(source: Source, collector: DiagnosticCollector) -> tuple[ast.Statement, ...]:
    """Return the statements of one file. A statement with a syntax error is reported, and becomes `ast.Broken`."""
    limits.SPEC_BYTES.check(len(source.text), Span(source, 0, 0))
    if hidden := _FALSE_LINE_END.search(source.text):
        # After a comment, the statement would be lost in silence.
        span = Span(source, hidden.start(), hidden.start() + 1)
        collector.add("false-line-end", span, point=ord(hidden[0][0]), keyword=hidden[1])
    statements = []
    unparsed = list(statement_tokens(source))
    if unparsed:
        limits.STATEMENTS.check(len(unparsed), unparsed[-1].tokens[0].span)
    for written in unparsed:
        parsed = collector.attempt(_parse, written, "statement")
        if parsed and written.description:
            parsed = replace(parsed, description=written.description)
        statements.append(parsed or _broken_statement(written))
    return tuple(statements)


def parse_expression(source: Source) -> ast.Node:
    """Return the syntax tree of a single expression, such as the value of `--set`. Raises on a syntax error."""
    code = tuple(token for token in tokens(source) if token.kind != "comment")
    if not code:
        raise make_error("empty-value", Span(source, 0, 0))
    return _parse(StatementTokens(code, ""), "expr")


#: Keywords that may follow a number, as a unit does. A spec of the first release may have a currency of such a name.
_CURRENCY_FIRST = frozenset({"when", "off", "such", "calendar", "ending"})


#: The parse tree of a statement is remembered if it has at most this many tokens.
_MOST_REMEMBERED_TOKENS = 1000


class _Misfit(Exception):
    """A syntax error at the token at `position`, where the keywords, signs and kinds in `expected` would fit."""

    def __init__(self, position: int, expected: set[str]) -> None:
        self.position, self.expected = position, expected


class _Step(NamedTuple):
    """A node of lark's tree, in a list that has each node after its children."""

    rule: str
    #: The indices of its first and last tokens.
    first: int
    last: int
    #: The index of each child in the list of nodes, which goes on with the tokens' texts and ends with None.
    children: list[int]


@cache
def _terminals() -> dict[str, str]:
    """Return the name of the grammar's terminal for each keyword and sign."""
    return {terminal.pattern.value: terminal.name for terminal in lark_parser().terminals}


def _parse(statement: StatementTokens, start: str) -> Any:
    """Parse tokens as the grammar's rule `start` ("statement" or "expr"), and return the syntax tree."""
    try:
        return _parse_tokens(statement, start, frozenset())
    except EpiloomError:
        # The file may inherit a currency that has a keyword's name.
        words = _CURRENCY_FIRST.intersection(token.text for token in statement.tokens)
        if words and re.search(r"^extends\b", statement.tokens[0].span.source.text, re.MULTILINE):
            for word in sorted(words):
                with suppress(EpiloomError):
                    return _parse_tokens(statement, start, frozenset([word]))
        raise


def _parse_tokens(statement: StatementTokens, start: str, units: frozenset[str]) -> Any:
    """Return the syntax tree of tokens, in which the words in `units` are names wherever a name can stand."""
    span = statement.tokens[0].span.through(statement.tokens[-1].span)
    words = tuple([(token.kind, token.text) for token in statement.tokens])
    for word in {text for _, text in words if text in _CURRENCY_FIRST}:
        if re.search(rf"^currency\s+{word}\b", span.source.text, re.MULTILINE):
            units |= {word}
    try:
        if len(words) <= _MOST_REMEMBERED_TOKENS:
            steps, depth = _remembered_tree(words, start, units)
        else:
            steps, depth = _parse_tree(words, start, units, span)
    except _Misfit as misfit:
        raise explain_syntax_error(statement, misfit.position, misfit.expected) from None
    limits.NESTING.check(depth, span)
    return _AstBuilder().build(steps, statement.tokens)


def _parse_tree(
    words: tuple[tuple[str, str], ...], start: str, units: frozenset[str], span: Span | None = None
) -> tuple[list[_Step], int]:
    """Return lark's tree for the kinds and texts of some tokens, and its depth. Raises `_Misfit` on a syntax error.

    Positions in the tree are indices of tokens, so it holds wherever the statement is written.
    """
    machine, terminals = lark_parser().parse_interactive("", start=start), _terminals()
    for position, word in enumerate([*words, None]):
        if position >= 1024 and position.bit_count() == 1:
            # A very long statement is refused as soon as it is too deep. A level holds at most five symbols.
            parts = machine.parser_state.value_stack
            limits.NESTING.check(max(len(parts) // 5, _tree_depth(parts)), span)
        before = list(machine.parser_state.state_stack)
        try:
            if word is None:
                tree = machine.feed_eof()
            else:
                terminal = _terminal(*word, machine.choices(), units)
                machine.feed_token(lark.Token(terminal, word[1], position, 1, 1, 1, 1, position))
        except lark.UnexpectedInput:
            spellings = {name: text for text, name in terminals.items()}
            expected = {spellings.get(name, name) for name in _expected_terminals(machine, before)}
            raise _Misfit(position, expected) from None
    return _steps(tree), _tree_depth([tree])


def _steps(tree: lark.Tree) -> list[_Step]:
    """Return the nodes of a tree from left to right, each after its children."""
    nodes, pending = [], [tree]
    while pending:
        nodes.append(node := pending.pop())
        pending += [child for child in node.children if isinstance(child, lark.Tree)]
    nodes.reverse()
    indices = {id(node): index for index, node in enumerate(nodes)} | {id(None): -1}

    def place(child: Any) -> int:
        """Return the index of a child."""
        return len(nodes) + (child.start_pos or 0) if isinstance(child, lark.Token) else indices[id(child)]

    return [_Step(str(n.data), n.meta.start_pos, n.meta.end_pos, list(map(place, n.children))) for n in nodes]


# An editor checks a spec at every keystroke, and only one of its statements has changed.
_remembered_tree = lru_cache(maxsize=2048)(_parse_tree)


def _terminal(kind: str, text: str, choices: dict[str, Any], units: frozenset[str]) -> str:
    """Return the terminal for a token. A word is a keyword only if that keyword is among the parser's `choices`."""
    name, terminals = _TERMINALS.get(kind, "STRAY"), _terminals()
    is_keyword = kind == "word" and terminals.get(text) in choices and not (text in units and name in choices)
    return terminals[text] if kind == "sign" or is_keyword else name


def _expected_terminals(machine: Any, stack: list[int]) -> set[str]:
    """Return the terminals that the parser could accept next, given its state `stack`.

    Each candidate's reductions are simulated, because an LALR table merges the lookaheads of similar states.
    """
    table = machine.parser_state.parse_conf.parse_table
    expected = set()
    for name in table.states[stack[-1]]:
        trial = list(stack)
        while (name.isupper() or name == "$END") and name in table.states[trial[-1]]:
            action, rule = table.states[trial[-1]][name]
            if action is not lark.parsers.lalr_analysis.Shift:
                del trial[len(trial) - len(rule.expansion) :]
                trial.append(table.states[trial[-1]][rule.origin.name][1])
            if action is lark.parsers.lalr_analysis.Shift or trial[-1] in table.end_states.values():
                expected.add(name)
                break
    return expected


def _tree_depth(parts: list[Any]) -> int:
    """Return the greatest depth of the lark trees among `parts`."""
    depth, level = 0, [part for part in parts if isinstance(part, lark.Tree)]
    while level:
        depth += 1
        level = [child for node in level for child in node.children if isinstance(child, lark.Tree)]
    return depth


def _broken_statement(statement: StatementTokens) -> ast.Broken:
    """Return a placeholder for a statement that does not parse, with the names that it probably declares.

    Uses of those names are then not reported as further errors.
    """
    first, words = statement.tokens[0], statement.tokens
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
    return ast.Broken(first.span.through(statement.tokens[-1].span), first.text, names)


def _node_rule(kind: type) -> Any:
    """Return a builder method for a grammar rule whose children are the fields of the node `kind`, in order."""
    return lambda self, span, *children: kind(span, *children)


def _sequence_rule(kind: type) -> Any:
    """Return a builder method for a grammar rule whose children are the items of the node `kind`."""
    return lambda self, span, *children: kind(span, children)


def _setting_rule(keyword: str) -> Any:
    """Return a builder method for the grammar rule of the `ast.Setting` with this keyword."""
    return lambda self, span, *parts: ast.Setting(span, keyword, parts)


def _statement_rule(kind: type, keyword: str) -> Any:
    """Return a builder method for a statement whose children are the fields that follow `keyword`, in order."""
    return lambda self, span, *children: kind(span, keyword, *children)


class _AstBuilder:
    """Converts lark's tree to `ast` nodes. Each method builds the grammar rule of the same name from its children."""

    def build(self, steps: list[_Step], tokens: tuple[Token, ...]) -> Any:
        """Return the node for the last of `steps`, with the spans of these tokens."""
        built: list[Any] = [None] * len(steps) + [token.text for token in tokens] + [None]
        for index, (rule, first, last, children) in enumerate(steps):
            span = tokens[first].span
            if last != first:
                span = Span(span.source, span.start, tokens[last].span.end)
            built[index] = getattr(self, rule)(span, *map(built.__getitem__, children))
        return built[len(steps) - 1]

    title, extends, time, step = map(_setting_rule, ("model", "extends", "time", "step"))
    report, engine, currency = map(_setting_rule, ("report", "engine", "currency"))
    evaluate, accrue, equilibrium = map(_setting_rule, ("evaluate", "accrue", "equilibrium"))
    such_that = _node_rule(ast.SuchThat)
    with_unit, bracketed, indexed = map(_node_rule, (ast.WithUnit, ast.Bracketed, ast.Indexed))
    conditional, selector, entry = map(_node_rule, (ast.Conditional, ast.Selector, ast.Entry))
    argument, branch, at, limit = map(_node_rule, (ast.Argument, ast.Branch, ast.At, ast.Limit))
    priority, needs, range = map(_node_rule, (ast.Priority, ast.Needs, ast.Range))
    distribution, when = map(_node_rule, (ast.Distribution, ast.When))
    calendar_period, ending = map(_node_rule, (ast.CalendarPeriod, ast.Ending))
    choices, list_table, label_table = map(_sequence_rule, (ast.Choices, ast.ListTable, ast.LabelTable))

    drop, accept = _statement_rule(ast.Drop, "drop"), _statement_rule(ast.Accept, "accept")
    strata, group = _statement_rule(ast.Strata, "strata"), _statement_rule(ast.Group, "group")
    init, phase = _statement_rule(ast.Init, "init"), _statement_rule(ast.Phase, "phase")
    estimate, discount = _statement_rule(ast.Setting, "estimate"), _statement_rule(ast.Discount, "discount")
    function = _statement_rule(ast.Function, "function")

    def several(self, _span: Span, *items: Any) -> tuple[Any, ...]:
        """Build a comma-separated list, as a tuple."""
        return items

    def name(self, span: Span, token: str) -> ast.Name:
        """Build a word or an operator."""
        return ast.Name(span, token)

    def text(self, span: Span, token: str) -> ast.Text:
        """Build quoted text, or a number that stands for a label."""
        return ast.Text(span, token)

    def label_range(self, span: Span, first: ast.Text, last: ast.Text) -> tuple[ast.Text, ...]:
        """Build the labels of `1 to 75`. Raises unless they are whole numbers in order, and few enough."""
        is_whole = all(re.fullmatch(r"0|[1-9][0-9_]{0,11}", end.text) for end in (first, last))
        if not is_whole or int(first.text) > int(last.text):
            raise make_error("label-range", span)
        limits.LABELS.check(int(last.text) - int(first.text) + 1, span)
        return tuple(ast.Text(span, str(number)) for number in range(int(first.text), int(last.text) + 1))

    def number(self, span: Span, token: str, percent: Any) -> ast.Number:
        """Build a number or a percentage. Raises if it has a leading zero or is too large."""
        if token[0] == "0" and token[1:2].isdigit():
            raise make_error("leading-zero", span, number=token)
        value = float(token)
        if not math.isfinite(value):
            raise make_error("huge-number", span)
        # Decimal, so that 7% is the same number as 0.07.
        return ast.Number(span, float(Decimal(repr(value)) / 100) if percent else value)

    def date(self, span: Span, token: str) -> ast.Date:
        """Build a date. Raises if there is no such day."""
        try:
            return ast.Date(span, (datetime.date.fromisoformat(token) - EPOCH).days)
        except ValueError:
            raise make_error("bad-date", span, date=token) from None

    def unary(self, span: Span, sign: ast.Name, value: ast.Node) -> ast.Unary:
        """Build `-x`, `+x` or `not x`."""
        return ast.Unary(span, sign.text, value)

    def binary(self, span: Span, left: ast.Node, sign: ast.Name, right: ast.Node) -> ast.Binary:
        """Build an operation on two values."""
        return ast.Binary(span, left, sign.text, right)

    def call(self, span: Span, function: ast.Name, *arguments: ast.Argument) -> ast.Call:
        """Build `function(arguments)`."""
        return ast.Call(span, function, arguments)

    def named_argument(self, span: Span, name: ast.Name, value: ast.Node) -> ast.Argument:
        """Build the argument `name = value`."""
        return ast.Argument(span, value, name=name)

    def point_argument(self, span: Span, time: ast.Node, value: ast.Node) -> ast.Argument:
        """Build the argument `time: value`."""
        return ast.Argument(span, value, time=time)

    def by_argument(self, span: Span, value: ast.Node, axis: ast.Name) -> ast.Argument:
        """Build the argument `value by axis`."""
        return ast.Argument(span, value, by=axis)

    def cells(self, span: Span, name: ast.Name, selectors: Any) -> ast.Cells:
        """Build `name` or `name[selectors]`."""
        return ast.Cells(span, name, selectors or ())

    def copy(self, _span: Span, cells: ast.Cells) -> list[ast.Cells]:
        """Build the source `copy cells`, as a list, by which `flow` tells it from a plain source."""
        return [cells]

    def how(self, span: Span, kind: ast.Name, value: ast.Node) -> ast.How:
        """Build a clause of a keyword and a value, such as `rate r` or `in x`."""
        return ast.How(span, kind.text, value)

    def stand_in(self, span: Span, reason: ast.Text) -> ast.StandIn:
        """Build the clause `standin "reason"`."""
        return ast.StandIn(span, reason.text)

    def states(self, span: Span, names: Any, by: Any) -> ast.States:
        """Build a `state` statement."""
        return ast.States(span, "state", names, by or ())

    def param(self, span: Span, name: ast.Name, by: Any, holds: Any, value: Any, *clauses: Any) -> Any:
        """Build a `param` statement."""
        return ast.Definition(span, "param", name, by or (), holds, value, clauses)

    def let(self, span: Span, name: ast.Name, by: Any, value: ast.Node) -> ast.Definition:
        """Build a `let` statement."""
        return ast.Definition(span, "let", name, by or (), None, value)

    def output(self, span: Span, name: ast.Name, by: Any, value: ast.Node) -> ast.Definition:
        """Build an `output` statement."""
        return ast.Definition(span, "output", name, by or (), None, value)

    def random(self, span: Span, name: ast.Name, by: Any, call: ast.Call, every: ast.Node) -> ast.Definition:
        """Build a `random` statement."""
        draw = ast.RandomDraw(call.span.through(every.span), call, every)
        return ast.Definition(span, "random", name, by or (), None, draw)

    def resource(self, span: Span, name: ast.Name, capacity: ast.Node, *holders: Any) -> Any:
        """Build a `resource` statement."""
        return ast.Resource(span, "resource", name, capacity, holders)

    def switch(self, span: Span, name: ast.Name, by: Any, on: ast.When, off: Any) -> ast.Switch:
        """Build a `switch` statement."""
        return ast.Switch(span, "switch", name, by or (), on, off)

    def flow(self, span: Span, name: ast.Name, source: Any, target: Any, how: Any, *clauses: Any) -> Any:
        """Build a `flow` statement. A single target becomes one branch with no share."""
        copies = isinstance(source, list)
        branches = target if isinstance(target, tuple) else (ast.Branch(target.span, target, None),)
        return ast.Flow(span, "flow", name, source[0] if copies else source, copies, branches, how, clauses)

    def weight(self, span: Span, kind: ast.Name, name: ast.Name, value: Any, clause: Any) -> Any:
        """Build a `cost`, `daly` or `qaly` statement."""
        return ast.Weight(span, kind.text, name, value, clause)

    def scenario(self, span: Span, name: ast.Name, parent: Any, against: Any, overrides: Any) -> Any:
        """Build a `scenario` statement."""
        return ast.Scenario(span, "scenario", name, parent, against, overrides or ())

    def calibration_target(self, span: Span, name: ast.Name, by: Any, *parts: Any) -> ast.Target:
        """Build a `target` statement."""
        return ast.Target(span, "target", name, by or (), *parts)

    def observe(self, span: Span, name: ast.Name, by: Any, *parts: Any) -> ast.Observe:
        """Build an `observe` statement."""
        return ast.Observe(span, "observe", name, by or (), *parts)
