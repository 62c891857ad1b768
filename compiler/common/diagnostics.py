"""Faults as values: a code, a place, a message and a hint. The wording is in `catalogue/`."""

import re
import tomllib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from epiloom.compiler.common.source import Span
from epiloom.compiler.common.spelling import is_misspelling


def catalogue_entries(pattern: str = "*.toml") -> Iterator[tuple[str, dict[str, Any]]]:
    for file in sorted(Path(__file__).with_name("catalogue").glob(pattern)):
        yield from tomllib.loads(file.read_text("utf-8")).items()


@cache
def catalogue() -> dict[str, dict[str, Any]]:
    """Each code's title and messages. Its explanation and examples are read by `guide`, on demand."""
    return dict(sorted(catalogue_entries(), key=lambda entry: entry[0]))


@cache
def _wordings() -> dict[str, tuple[str, str, str]]:
    return {
        key: (code, wording[0], wording[1] if len(wording) > 1 else "")
        for code, entry in catalogue_entries()
        for key, wording in entry["messages"].items()
    }


@dataclass(frozen=True)
class Diagnostic:
    code: str
    span: Span | None
    message: str
    hint: str = ""

    @property
    def severity(self) -> str:
        return {"E": "error", "W": "warning", "N": "note"}[self.code[0]]

    @property
    def repeat_key(self) -> Hashable:
        """Equal for messages that say the same of one place in a spec, though with other numbers."""
        return (self.code, self.span, re.sub(r"\b\d[\d.,]*", "", self.message)) if self.span else self

    def __str__(self) -> str:
        lines = [f"{self.severity}[{self.code}]: {self.message}"]
        if self.span is not None:
            lines = [f"{self.span!r}: {lines[0]}", *_excerpt(self.span)]
        if self.hint:
            lines.append(f"  hint: {self.hint}")
        return "\n".join(printable(line) for line in lines)

    def as_json(self) -> dict[str, Any]:
        span = self.span
        place = {"path": span.source.name, "line": span.line, "column": span.column} if span else {}
        return {
            "code": self.code,
            "severity": self.severity,
            "message": self.message,
            "hint": self.hint,
        } | place


def printable(text: str) -> str:
    """Text from a spec or a table must not be able to steer a terminal, or end a comment."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def _excerpt(span: Span, width: int = 140) -> list[str]:
    text, column = span.source.line_text(span.line), span.column - 1
    skipped = column - width // 2 if column > width - 20 else 0
    text, column = text[skipped : skipped + width], column - skipped
    carets = max(1, min(span.end - span.start, len(text.rstrip()) - column))
    number = str(span.line)
    return [f"  {number} | {text}", f"  {' ' * len(number)} | {' ' * column}{'^' * carets}"]


def diagnostic(key: str, span: Span | None, /, hint: str = "", **fields: object) -> Diagnostic:
    """The catalogue's message `key`, filled in. A `hint` given here replaces the catalogue's."""
    code, message, usual_hint = _wordings()[key]
    return Diagnostic(code, span, message.format(**fields), hint or usual_hint.format(**fields))


class EpiloomError(Exception):
    """A fault in a spec, its data or a run. `str(error)` is the diagnostic."""

    def __init__(self, diagnostics: Sequence[Diagnostic] = ()) -> None:
        super().__init__(tuple(diagnostics))
        self.diagnostics = tuple(diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class SpecError(EpiloomError):
    """A fault in a spec, or in what was asked of it."""


class DataError(EpiloomError):
    """A fault in a table or another file."""


class RunError(EpiloomError):
    """A fault in the numbers that a run met."""


class EpiloomWarning(UserWarning):
    """Something that a run's user should know, though it does not stop the run."""

    def __init__(self, diagnostic: Diagnostic) -> None:
        super().__init__(diagnostic)
        self.diagnostic = diagnostic


def error_for(diagnostics: Sequence[Diagnostic]) -> EpiloomError:
    """The first fault's code picks the class: E6.. is data, E7.. is a run, the rest are the spec."""
    return {"E6": DataError, "E7": RunError}.get(diagnostics[0].code[:2], SpecError)(diagnostics)


def make_error(key: str, span: Span | None, /, hint: str = "", **fields: object) -> EpiloomError:
    return error_for([diagnostic(key, span, hint, **fields)])


def already_reported() -> EpiloomError:
    """Abandons whatever depends on a faulty declaration, without a second message."""
    return SpecError()


class DiagnosticCollector:
    """Collects diagnostics, so that one run reports all that it can find."""

    #: With this many errors the file is hardly a spec, and looking for more would only take time.
    MOST_ERRORS = 50

    def __init__(self) -> None:
        self._found: dict[object, Diagnostic] = {}

    def add(self, key: str, span: Span | None, /, hint: str = "", **fields: object) -> None:
        self.record([diagnostic(key, span, hint, **fields)])

    def record(self, found: Sequence[Diagnostic]) -> None:
        # A name is unknown once, though a later pass may say better what was needed there.
        self._found.update({each.span if each.code == "E201" else each: each for each in found})
        if any(each.code == "E108" for each in found):
            # To go on past a limit would take the very time or memory that it guards.
            raise error_for(self.errors)
        if len(self._found) >= self.MOST_ERRORS and len(errors := self.errors) >= self.MOST_ERRORS:
            raise error_for([*errors, diagnostic("too-many-errors", None, count=len(errors))])

    @contextmanager
    def recover(self) -> Iterator[None]:
        try:
            yield
        except EpiloomError as error:
            self.record(error.diagnostics)

    def _in_order(self) -> list[Diagnostic]:
        return sorted(
            self._found.values(), key=lambda d: (d.span.source.name, d.span.start) if d.span else ("", 0)
        )

    @property
    def errors(self) -> tuple[Diagnostic, ...]:
        return tuple(d for d in self._in_order() if d.severity == "error")

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return tuple(d for d in self._in_order() if d.severity != "error")

    def raise_errors(self) -> None:
        if self.errors:
            raise error_for(self.errors)


def listing(words: Iterable[object], last: str = "and", most: int = 12) -> str:
    """`a`, `b` and `c`."""
    quoted = [f"`{word}`" for word in words]
    if len(quoted) > most:
        return f"{', '.join(quoted[:most])} {last} {len(quoted) - most} more"
    if len(quoted) > 1:
        return f"{', '.join(quoted[:-1])} {last} {quoted[-1]}"
    return quoted[0] if quoted else "none"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A hint that names those of `known` of which `word` may be a misspelling, or "" if there are none."""
    near = [name for name in dict.fromkeys(known) if name != word and is_misspelling(word, name)]
    near = [name for name in near if name.casefold() == word.casefold()] or near
    return f"did you mean {listing(near, 'or', 4)}?" if near else ""
