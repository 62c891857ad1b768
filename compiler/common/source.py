"""The text of a spec, and positions in it."""

import hashlib
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from pathlib import Path


@dataclass(frozen=True, eq=False)
class Source:
    """The text of one file, with `\\n` line ends. `name` is how messages refer to the file."""

    text: str
    name: str
    path: Path | None = None
    #: The Windows code page in which the file was read, or None if it is in a Unicode encoding.
    code_page: str | None = None

    @cached_property
    def digest(self) -> str:
        """The SHA-256 hash of the text, in hexadecimal."""
        return hashlib.sha256(self.text.encode(errors="replace")).hexdigest()

    @cached_property
    def _line_starts(self) -> list[int]:
        """The character offset at which each line starts."""
        return [0, *accumulate(len(line) + 1 for line in self.text.split("\n")[:-1])]

    def position(self, offset: int) -> tuple[int, int]:
        """Return the line and column of a character offset, both counted from 1."""
        line = bisect_right(self._line_starts, offset)
        return line, offset - self._line_starts[line - 1] + 1

    def line_text(self, line: int) -> str:
        """Return one line, counted from 1, without its line end."""
        start = self._line_starts[line - 1]
        end = self.text.find("\n", start)
        return self.text[start:] if end < 0 else self.text[start:end]


# It is never changed. But every token has one, and a frozen dataclass takes several times as long to make.
@dataclass(unsafe_hash=True, slots=True, repr=False)
class Span:
    """A range of a source's text, from the character offset `start` up to but not including `end`.

    Attributes:
        trail: For syntax that a call of a spec's own function has put in place: the place in the calling statement,
            and then those in the definitions that lead to it.
    """

    source: Source
    start: int
    end: int
    trail: tuple["Span", ...] = ()

    @property
    def line(self) -> int:
        """The line on which the span starts, counted from 1."""
        return self.source.position(self.start)[0]

    @property
    def column(self) -> int:
        """The column at which the span starts, counted from 1."""
        return self.source.position(self.start)[1]

    @property
    def text(self) -> str:
        """The span's text joined into one line, without the comments at the ends of its lines."""
        lines = self.source.text[self.start : self.end].split("\n")
        return " ".join(" ".join([*map(_without_comment, lines[:-1]), lines[-1]]).split())

    def brief(self, width: int = 60) -> str:
        """Return `text`, shortened with `...` to at most `width` characters."""
        text = self.text
        return text if len(text) <= width else text[: width - 3] + "..."

    def through(self, last: "Span") -> "Span":
        """Return the span from the start of this one to the end of `last`."""
        return Span(self.source, self.start, last.end)

    def __repr__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"


def _without_comment(line: str) -> str:
    """Return a line up to its first `#` outside quotation marks."""
    quoted = False
    for offset, character in enumerate(line):
        quoted ^= character in '"“”'
        if character == "#" and not quoted:
            return line[:offset]
    return line
