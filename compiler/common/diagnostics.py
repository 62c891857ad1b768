"""Errors, warnings and notes, and the exceptions that carry them.

The wording of every message is in `catalogue/`, apart from the code that finds the problem.
"""

import re
import tomllib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from epiloom.compiler.common.source import Span
from epiloom.compiler.common.spelling import is_misspelling

P = ParamSpec("P")
T = TypeVar("T")


def catalogue_entries(pattern: str = "*.toml") -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each diagnostic code and its entry, from the files in `catalogue/` that match `pattern`."""
    for file in sorted(Path(__file__).with_name("catalogue").glob(pattern)):
        yield from tomllib.loads(file.read_text("utf-8")).items()


@cache
def catalogue() -> dict[str, dict[str, Any]]:
    """Return the title and messages of every code, sorted by code. `explain` loads the longer explanations."""
    return dict(sorted(catalogue_entries(), key=lambda entry: entry[0]))


@cache
def _templates() -> dict[str, tuple[str, str, str]]:
    """Return the code, the message template and the hint template (or "") of each message key."""
    messages = ((code, *item) for code, entry in catalogue().items() for item in entry["messages"].items())
    return {key: (code, texts[0], texts[1] if len(texts) > 1 else "") for code, key, texts in messages}


@dataclass(frozen=True)
class Diagnostic:
    """An error, a warning or a note. `str(diagnostic)` is the text that the command line prints.

    Attributes:
        code: The code, such as `E401`. Its first letter gives the severity.
        span: The part of the spec that the message is about, or None.
        message: What is wrong.
        hint: How to correct it, or "".
        definitions: If `span` is in a call of one of the spec's functions, the places in the functions' definitions.
    """

    code: str
    span: Span | None
    message: str
    hint: str = ""
    definitions: tuple[Span, ...] = ()

    @property
    def severity(self) -> str:
        """The kind of diagnostic: `error`, `warning` or `note`."""
        return {"E": "error", "W": "warning", "N": "note"}[self.code[0]]

    @property
    def repeat_key(self) -> Hashable:
        """A key for recognising repeats: equal for messages at one span that differ only in their numbers."""
        return (self.code, self.span, re.sub(r"\b\d[\d.,]*", "", self.message)) if self.span else self

    def __str__(self) -> str:
        lines = [f"{self.severity}[{self.code}]: {self.message}"]
        if self.span is not None:
            lines = [f"{self.span!r}: {lines[0]}", *_excerpt(self.span)]
        for span in self.definitions:
            lines += [f"  in the function at {span!r}:", *_excerpt(span)]
        if self.hint:
            lines.append(f"  hint: {self.hint}")
        return "\n".join(printable(line) for line in lines)

    def as_json(self) -> dict[str, Any]:
        """Return the diagnostic as a dictionary for JSON.

        Returns:
            The `code`, `severity`, `message` and `hint`. If there is a span, also its `path`, `line` and
                `column`. If there are `definitions`, a list with those three for each.
        """
        fields = {name: getattr(self, name) for name in ("code", "severity", "message", "hint")}
        fields |= _place(self.span) if self.span else {}
        return fields | ({"definitions": list(map(_place, self.definitions))} if self.definitions else {})


def _place(span: Span) -> dict[str, Any]:
    """Return where a span starts, as a dictionary for JSON."""
    return {"path": span.source.name, "line": span.line, "column": span.column}


def printable(text: str) -> str:
    """Return `text` with each unprintable character replaced by a space or `?`.

    This stops text from a spec or a table from controlling a terminal, or from ending a comment.
    """
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def _excerpt(span: Span, width: int = 140) -> list[str]:
    """Return the span's first source line, cut to `width` characters, and a line of carets under the span."""
    text, column = span.source.line_text(span.line), span.column - 1
    skipped = column - width // 2 if column > width - 20 else 0
    text, column = text[skipped : skipped + width], column - skipped
    carets = max(1, min(span.end - span.start, len(text.rstrip()) - column))
    number = str(span.line)
    return [f"  {number} | {text}", f"  {' ' * len(number)} | {' ' * column}{'^' * carets}"]


def diagnostic(key: str, span: Span | None, /, hint: str = "", **fields: object) -> Diagnostic:
    """Return the catalogue's message `key`, with `fields` filled in. A `hint` replaces the catalogue's own."""
    code, message, default_hint = _templates()[key]
    hint, definitions = hint or default_hint.format(**fields), list[Span]()
    if span is not None and span.trail:
        span, *definitions = span.trail
    # Of a long chain of calls, the ends are enough to find the way.
    del definitions[2:-2]
    return Diagnostic(code, span, message.format(**fields), hint, tuple(definitions))


class EpiloomError(Exception):
    """An error in a spec, its data or a run. `str(error)` is the full text of its diagnostics.

    Attributes:
        diagnostics: A `Diagnostic` for each error that was found.
    """

    def __init__(self, diagnostics: Sequence[Diagnostic] = ()) -> None:
        super().__init__(tuple(diagnostics))
        self.diagnostics = tuple(diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class SpecError(EpiloomError):
    """An error in a spec, or in the options that it was run with (codes E1 to E5)."""


class DataError(EpiloomError):
    """An error in a table or another file (codes E6)."""


class RunError(EpiloomError):
    """An error in the numbers that arose during a run or a fit (codes E7)."""


class EpiloomWarning(UserWarning):
    """A warning or a note, which does not stop the run.

    Attributes:
        diagnostic: Its code, position, message and hint.
    """

    def __init__(self, diagnostic: Diagnostic) -> None:
        super().__init__(diagnostic)
        self.diagnostic = diagnostic


def error_for(diagnostics: Sequence[Diagnostic]) -> EpiloomError:
    """Return an exception that holds `diagnostics`. The code of the first one decides its class."""
    return {"E6": DataError, "E7": RunError}.get(diagnostics[0].code[:2], SpecError)(diagnostics)


def make_error(key: str, span: Span | None, /, hint: str = "", **fields: object) -> EpiloomError:
    """Return an exception for the catalogue's message `key` at `span`, with `fields` filled in.

    A `hint` replaces the catalogue's own.
    """
    return error_for([diagnostic(key, span, hint, **fields)])


def already_reported() -> EpiloomError:
    """Return an error with no message, to stop checking something that depends on an invalid declaration."""
    return SpecError()


class DiagnosticCollector:
    """Collects diagnostics, so that one check can report every error that it finds."""

    #: With this many errors the file is probably not a spec, so the check stops.
    MAX_ERRORS = 50

    def __init__(self) -> None:
        self._diagnostics: dict[Span | Diagnostic | None, Diagnostic] = {}

    def add(self, key: str, span: Span | None, /, hint: str = "", **fields: object) -> None:
        """Record the catalogue's message `key` at `span`, with `fields` filled in.

        A `hint` replaces the catalogue's own.
        """
        self.record([diagnostic(key, span, hint, **fields)])

    def record(self, diagnostics: Iterable[Diagnostic]) -> None:
        """Record diagnostics, without duplicates. Raises at once if a size limit or `MAX_ERRORS` is reached."""
        # An unknown name is reported once. The last message wins, since later passes know what was expected.
        by_key = {new.span if new.code == "E201" else new: new for new in diagnostics}
        self._diagnostics.update(by_key)
        if any(new.code == "E108" for new in by_key.values()):
            # Continuing past a size limit would use the time or memory that the limit protects.
            raise error_for(self.errors)
        if len(self._diagnostics) >= self.MAX_ERRORS and len(errors := self.errors) >= self.MAX_ERRORS:
            raise error_for([*errors, diagnostic("too-many-errors", None, count=len(errors))])

    @contextmanager
    def recover(self) -> Iterator[None]:
        """Record any `EpiloomError` that the `with` block raises, and continue after the block."""
        try:
            yield
        except EpiloomError as error:
            self.record(error.diagnostics)

    def attempt(self, check: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
        """Return `check(*args)`. If it raises an `EpiloomError`, record that and return None."""
        try:
            return check(*args, **kwargs)
        except EpiloomError as error:
            self.record(error.diagnostics)
        return None

    def _sorted(self) -> list[Diagnostic]:
        """Return all diagnostics, sorted by file and position."""
        diagnostics = self._diagnostics.values()
        return sorted(diagnostics, key=lambda d: (d.span.source.name, d.span.start) if d.span else ("", 0))

    @property
    def errors(self) -> tuple[Diagnostic, ...]:
        """The errors, sorted by file and position."""
        return tuple(d for d in self._sorted() if d.severity == "error")

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """The warnings and notes, sorted by file and position."""
        return tuple(d for d in self._sorted() if d.severity != "error")

    def raise_errors(self) -> None:
        """Raise one exception that holds all the errors, if there are any."""
        if self.errors:
            raise error_for(self.errors)


def listing(words: Iterable[object], last: str = "and", most: int = 12) -> str:
    """Return the words as a quoted list for a message, such as "`a`, `b` and `c`", or "none" if it is empty.

    `last` is the conjunction. Words after the first `most` are only counted.
    """
    quoted = [f"`{word}`" for word in words]
    if len(quoted) > most:
        return f"{', '.join(quoted[:most])} {last} {len(quoted) - most} more"
    if len(quoted) > 1:
        return f"{', '.join(quoted[:-1])} {last} {quoted[-1]}"
    return quoted[0] if quoted else "none"


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a "did you mean" hint with the `known` names that `word` may be a misspelling of, or ""."""
    similar = [name for name in dict.fromkeys(known) if name != word and is_misspelling(word, name)]
    similar = [name for name in similar if name.casefold() == word.casefold()] or similar
    return f"did you mean {listing(similar, 'or', 4)}?" if similar else ""


def hints_by_word(hints: dict[str, str]) -> dict[str, str]:
    """Return the hint for each word, from a table in which each key lists words separated by spaces."""
    return {word: hint for words, hint in hints.items() for word in words.split()}
