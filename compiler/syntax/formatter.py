"""Lays a spec out tidily. Its lines stay where the author broke them, and so do columns that line up."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby

from epiloom.compiler.common.diagnostics import DiagnosticCollector, make_error
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.lexer import Token, tokens
from epiloom.compiler.syntax.parser import parse

INDENT, COMMENT_GAP, BLANK_LINES = 4, 2, 2
#: How far a comment is moved to line up with its neighbours, and the column that it is never pushed past.
_NUDGE, _WIDTH = 12, 110
_OPENERS, _CLOSERS = ("(", "[", "{"), (")", "]", "}")


@dataclass(eq=False)
class _Word:
    text: str
    #: The spaces before it.
    gap: int
    #: Where it stood, from 0 and with tabs expanded.
    was: int
    #: The innermost bracket that is open before it.
    opener: "_Word | None"
    column: int = 0


@dataclass
class _Line:
    words: list[_Word] = field(default_factory=list)
    statement: ast.Statement | None = None
    comment: str = ""
    comment_column: int = 0

    @property
    def code(self) -> str:
        return "".join(" " * word.gap + word.text for word in self.words)


def format_spec(source: Source) -> str:
    """Raises any syntax errors. Names and units are not checked, and no table is read."""
    statements = _parsed(source)
    text = _laid_out(source, statements)
    result = Source(text, source.name, source.path)
    findings = DiagnosticCollector()
    if _content(result, parse(result, findings)) != _content(source, statements) or findings.errors:
        raise make_error("format-changes-meaning", Span(source, 0, 0))
    return text


def _parsed(source: Source) -> tuple[ast.Statement, ...]:
    findings = DiagnosticCollector()
    statements = parse(source, findings)
    findings.raise_errors()
    return statements


def _content(source: Source, statements: tuple[ast.Statement, ...]) -> object:
    comments = [token.text.lstrip("#").strip() for token in tokens(source) if token.kind == "comment"]
    return statements, [statement.description for statement in statements], comments


def _laid_out(source: Source, statements: tuple[ast.Statement, ...]) -> str:
    lines = _lines(source, statements)
    for _, group in groupby((line for line in lines if line.words), key=lambda line: id(line.statement)):
        _indent(list(group))
    # Closing one gap moves what follows it, which may then line up with nothing.
    while _close_stray_gaps(lines):
        pass
    for commented, run in groupby(lines, key=lambda line: bool(line.words and line.comment)):
        if commented:
            _align_comments(list(run))
    text = "\n".join(line.code.ljust(line.comment_column) + line.comment for line in lines).strip("\n")
    return re.sub(r"\n{4,}", "\n" * (BLANK_LINES + 1), text) + "\n" if text else ""


def _lines(source: Source, statements: tuple[ast.Statement, ...]) -> list[_Line]:
    """Each token on its line, with one space before it or none; or with more, if it had more."""
    lines = [_Line() for _ in range(source.text.count("\n") + 1)]
    starts = {statement.span.start: statement for statement in statements}
    signs, callers = _tight_places(statements)
    statement, previous, opened, column = None, None, list[_Word](), 0
    for token in tokens(source):
        span, line = token.span, lines[token.span.line - 1]
        if not line.words:
            previous, column = None, 0
        space = source.text[previous.span.end if previous else span.start - span.column + 1 : span.start]
        gap = len(("." * (column % INDENT) + space).expandtabs(INDENT)) - column % INDENT if space else 0
        was, column = column + gap, column + gap + span.end - span.start
        if token.kind == "comment":
            line.comment, line.comment_column = re.sub(r"^#(?=\w)", "# ", token.text.rstrip()), was
            continue
        text = f'"{token.text}"' if token.kind == "string" else token.text
        line.statement = statement = starts.get(span.start, statement)
        if previous is not None:
            # In a table, spaces after a bracket set numbers flush right.
            padded = previous.text == "[" and _has_rows(statement) and previous.span.start not in callers
            tight = _is_tight(previous, token, signs, callers)
            gap = gap if padded and previous.kind == "sign" else 0 if tight else max(gap, 1)
        line.words.append(_Word(text, gap, was, opened[-1] if opened else None))
        if text in _OPENERS:
            opened.append(line.words[-1])
        elif text in _CLOSERS:
            opened.pop()
        previous = token
    return lines


def _tight_places(statements: tuple[ast.Statement, ...]) -> tuple[set[int], set[int]]:
    """Where the signs of single values start, and where the brackets of calls and indexes do."""
    signs, brackets = set(), set()
    for node in (node for statement in statements for node in statement.walk()):
        match node:
            case ast.Unary(sign="+" | "-"):
                signs.add(node.span.start)
            case ast.Call(function=head) | ast.Indexed(value=head) | ast.Cells(name=head):
                between = node.span.source.text[head.span.end : node.span.end]
                brackets.add(node.span.end - len(between.lstrip()) if between else -1)
    return signs, brackets


def _is_tight(previous: Token, token: Token, signs: set[int], callers: set[int]) -> bool:
    if previous.kind == "sign" and (previous.text in _OPENERS or previous.span.start in signs):
        return True
    if token.kind != "sign":
        return False
    is_split = (previous.kind, previous.text, token.text) == ("word", "split", "(")
    return token.text in (*_CLOSERS, ",", ":", "%") or token.span.start in callers or is_split


def _has_rows(statement: ast.Statement | None) -> bool:
    assert statement is not None
    return statement.span.source.position(statement.span.end)[0] > statement.span.line


def _indent(lines: list[_Line]) -> None:
    """Rows that hang under a bracket follow it. Others keep their indent, which is at least `INDENT`."""
    first, *others = lines
    first.words[0].gap = 0
    _measure(first)
    indents = [line.words[0].was for line in others if line.words[0].text not in _CLOSERS]
    shift = max(INDENT - min(indents, default=INDENT), 0)
    for line in others:
        word = line.words[0]
        if word.opener is not None and word.was > word.opener.was:
            word.gap = word.was + word.opener.column - word.opener.was
        elif word.text not in _CLOSERS:
            word.gap = word.was + shift
        _measure(line)


def _measure(line: _Line) -> None:
    column = 0
    for word in line.words:
        word.column = column + word.gap
        column = word.column + len(word.text)


def _close_stray_gaps(lines: list[_Line]) -> bool:
    """A wide gap stays within the brackets of a statement of several lines, and where it makes a column."""
    closed = False
    for number, line in enumerate(lines):
        beside = [lines[at] for at in (number - 1, number + 1) if 0 <= at < len(lines)]
        for before, word in zip(line.words, line.words[1:], strict=False):
            if word.gap < 2 or (word.opener and _has_rows(line.statement)):
                continue
            if not any(_lines_up(before, word, other) for other in beside):
                _close(word, [other for other in lines if other.statement is line.statement])
                closed = True
    return closed


def _close(word: _Word, lines: list[_Line]) -> None:
    word.gap = 1
    for each in (each for line in lines for each in line.words):
        each.was = each.column
    _indent(lines)


def _lines_up(before: _Word, word: _Word, other: _Line) -> bool:
    return any(
        (word.column == twin.column or word.column + len(word.text) == twin.column + len(twin.text))
        and (word.text == twin.text or before.text == before_twin.text)
        for before_twin, twin in zip(other.words, other.words[1:], strict=False)
    )


def _align_comments(run: list[_Line]) -> None:
    """Comments at the ends of successive lines join the column that most of them are in."""
    for line in run:
        line.comment_column = max(line.comment_column, len(line.code) + COMMENT_GAP)
    counts = Counter(line.comment_column for line in run)
    column = max(counts, key=lambda each: (counts[each], each))
    for line in run:
        fits = len(line.code) + COMMENT_GAP <= column and column + len(line.comment) <= _WIDTH
        if fits and abs(column - line.comment_column) <= _NUDGE:
            line.comment_column = column
