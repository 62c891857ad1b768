"""Spec text, and places in it."""

import hashlib
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path


@dataclass(frozen=True, eq=False)
class Source:
    """One file's text, with `\\n` line ends. `name` is what messages call it."""

    text: str
    name: str
    path: Path | None = None

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode(errors="replace")).hexdigest()

    @cached_property
    def _line_starts(self) -> list[int]:
        return [0] + [offset + 1 for offset, character in enumerate(self.text) if character == "\n"]

    def position(self, offset: int) -> tuple[int, int]:
        """The line and column of an offset, both counted from 1."""
        line = bisect_right(self._line_starts, offset)
        return line, offset - self._line_starts[line - 1] + 1

    def line_text(self, line: int) -> str:
        start = self._line_starts[line - 1]
        end = self.text.find("\n", start)
        return self.text[start:] if end < 0 else self.text[start:end]


@dataclass(frozen=True, repr=False)
class Span:
    source: Source
    start: int
    end: int

    @property
    def line(self) -> int:
        return self.source.position(self.start)[0]

    @property
    def column(self) -> int:
        return self.source.position(self.start)[1]

    @property
    def text(self) -> str:
        """The spanned text on one line, without the comments at its line ends."""
        lines = self.source.text[self.start : self.end].split("\n")
        return " ".join(" ".join([*map(_without_comment, lines[:-1]), lines[-1]]).split())

    def brief(self, width: int = 60) -> str:
        text = self.text
        return text if len(text) <= width else text[: width - 3] + "..."

    def through(self, last: "Span") -> "Span":
        return Span(self.source, self.start, last.end)

    def __repr__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"


def _without_comment(line: str) -> str:
    quoted = False
    for offset, character in enumerate(line):
        quoted ^= character in '"“”'
        if character == "#" and not quoted:
            return line[:offset]
    return line
