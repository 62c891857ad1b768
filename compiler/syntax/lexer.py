"""Splits the text of a spec into tokens, and groups them into statements by their indentation."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from epiloom.compiler.common.source import Source, Span

Kind = Literal["word", "number", "date", "string", "sign", "comment", "stray"]

_TOKEN = re.compile(
    r"""
    [\s\u200b\ufeff]*+ (?:
      (?P<comment> \#[^\n]* )
    | (?P<date>    [0-9]{4}-[0-9]{1,2}-[0-9]{1,2}(?![0-9.]) )
    | (?P<number>  (?:[0-9]+(?:_[0-9]+)*(?:\.[0-9]+(?:_[0-9]+)*|\.(?!\.))?|\.[0-9]+)(?:[eE][-+−]?[0-9]+)? )
    | (?P<word>    [^\W\d][\w\u0300-\u036f]*['’′]? )
    | (?P<string>  "[^"\n]*" | ["“”][^"”\n]*["”] )
    | (?P<sign>    ->|→|==|!=|<=|>=|[-+*/^@%<>=~:,()\[\]{}−×≤≥≠] )
    | (?P<stray>   . )
    | \Z )
    """,
    re.VERBOSE,
)
# Typographic signs from a word processor or a paper that have only one possible meaning.
_TO_ASCII = str.maketrans(
    {"−": "-", "×": "*", "→": "->", "≤": "<=", "≥": ">=", "≠": "!=", "’": "'", "′": "'"}
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_DEPTH_CHANGES = dict.fromkeys(_CLOSERS, 1) | dict.fromkeys(_CLOSERS.values(), -1)


class Token(NamedTuple):
    """A word, number, date, string, sign or comment, or a stray character that the language does not use."""

    kind: Kind
    #: A string's contents without its quotes; otherwise the text in its plain spelling.
    text: str
    span: Span


@dataclass(frozen=True)
class StatementTokens:
    """The tokens of one statement, without comments, and the description that its comments give it."""

    tokens: tuple[Token, ...]
    description: str
    #: A bracket that nothing closes.
    unclosed: Token | None = None


def tokens(source: Source) -> Iterator[Token]:
    """Yield every token of a source, including comments."""
    for match in _TOKEN.finditer(source.text):
        if (kind := match.lastgroup) is None:
            return
        start, end = match.span(kind)
        text, span = source.text[start:end], Span(source, start, end)
        if kind != "string" and text.isascii():
            yield Token(kind, text, span)  # type: ignore[arg-type]
            continue
        if kind == "string":
            text = unicodedata.normalize("NFC", text[1:-1])
        elif kind != "comment":
            text = unicodedata.normalize("NFC", text.translate(_TO_ASCII))
        if kind == "word" and not text.rstrip("'").isidentifier():
            # `x²` would otherwise be one name, and silently not a square.
            at = next(i for i in range(len(text)) if not text[: i + 1].isidentifier())
            yield Token("stray", text[at], Span(source, span.start + at, span.start + at + 1))
        else:
            yield Token(kind, text, span)  # type: ignore[arg-type]


def statement_tokens(source: Source) -> Iterator[StatementTokens]:
    """Yield the tokens of each statement.

    A statement starts in the first column. Indented lines, and lines inside brackets, continue it.
    """
    all_tokens = list(tokens(source))
    comments = {token.span.line: token for token in all_tokens if token.kind == "comment"}
    code = [token for token in all_tokens if token.kind != "comment"]
    never_closed = _unclosed_brackets(code)
    text = source.text
    current: list[Token] = []
    depth, unclosed = 0, None
    for token in code:
        if current and depth <= 0 and text[token.span.start - 1] == "\n":
            yield StatementTokens(tuple(current), _description(current[0], comments), unclosed)
            current, depth, unclosed = [], 0, None
        current.append(token)
        if token.kind == "sign" and token.text in _DEPTH_CHANGES:
            if never_closed and token in never_closed:
                unclosed = unclosed or token
            else:
                depth += _DEPTH_CHANGES[token.text]
    if current:
        yield StatementTokens(tuple(current), _description(current[0], comments), unclosed)


def _unclosed_brackets(code: list[Token]) -> set[Token]:
    """Return the opening brackets that are never closed.

    They are left out of the bracket depth, so that one mistake does not join the rest of the file into one
    statement.
    """
    opened: list[Token] = []
    for token in [token for token in code if token.text in _DEPTH_CHANGES and token.kind == "sign"]:
        if token.text in _CLOSERS:
            opened.append(token)
        elif opened:
            opened.pop()
    return set(opened)


def _description(first: Token, comments: dict[int, Token]) -> str:
    """Return a statement's description: the comment on its first line, or else the comment lines just above it.

    `first` is the statement's first token, and `comments` holds the comments by line number.
    """
    line = first.span.line
    lines = [comments[line]] if line in comments else []
    if not lines:
        while (above := comments.get(line - 1)) and above.span.column == 1:
            lines.insert(0, above)
            line -= 1
    return " ".join(comment.text.lstrip("#").strip() for comment in lines).strip()
