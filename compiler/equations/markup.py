"""The parts of a document, and how each is written in Markdown and in LaTeX."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from epiloom.compiler.common.diagnostics import printable
from epiloom.compiler.equations.tex import GREEK, Math


@dataclass(frozen=True)
class Code:
    """Text from a spec, to be shown in a monospaced font."""

    text: str


Prose = Sequence[str | Code | Math]


@dataclass(frozen=True)
class Heading:
    """A heading.

    Attributes:
        level: 0 for the title, 1 for a section, and 2 for a subsection.
    """

    text: str
    level: int


@dataclass(frozen=True)
class Paragraph:
    """A paragraph of text, code and inline formulas."""

    prose: Prose


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are prose.

    Attributes:
        columns: Each column's heading and relative width.
    """

    columns: dict[str, float]
    rows: Sequence[Sequence[Prose]]

    def without_empty_columns(self) -> "TextTable":
        """Return the table without the columns that are empty in every row."""
        kept = [at for at in range(len(self.columns)) if any(any(row[at]) for row in self.rows)]
        columns = dict(column for at, column in enumerate(self.columns.items()) if at in kept)
        return TextTable(columns, [[row[at] for at in kept] for row in self.rows])


DocumentPart = Heading | Paragraph | TextTable | Math


def to_markdown(blocks: Iterable[DocumentPart]) -> str:
    """Return a document in Markdown. A `Math` part becomes a displayed equation."""
    return "\n\n".join(map(_markdown_block, blocks)) + "\n"


def _markdown_block(block: DocumentPart) -> str:
    """Return one part of a document in Markdown."""
    match block:
        case Heading():
            return f"{'#' * (block.level + 1)} {_markdown([block.text])}"
        case Paragraph():
            return _markdown(block.prose)
        case TextTable():
            table = block.without_empty_columns()
            cells = ([_markdown(cell).replace("|", r"\|") for cell in row] for row in table.rows)
            rows = [list(table.columns), ["---"] * len(table.columns), *cells]
            return "\n".join(f"| {' | '.join(row)} |" for row in rows)
    lines = block.lines()
    body = lines[0] if len(lines) == 1 else f"\\begin{{aligned}}\n{_aligned(lines)}\n\\end{{aligned}}"
    return f"$$\n{body}\n$$"


def _aligned(lines: list[str]) -> str:
    """Return the body of an `aligned` or `align*` environment, with the lines after the first indented."""
    return "&" + " \\\\\n&\\qquad{}".join(lines)


def _split_code_spans(prose: Prose) -> Iterator[str | Code | Math]:
    """Yield the parts of some prose, turning text between backticks into `Code`, as comments in specs intend."""
    for part in prose:
        if isinstance(part, str):
            yield from (Code(text) if at % 2 else text for at, text in enumerate(re.split("`([^`]+)`", part)))
        else:
            yield part


def _markdown(prose: Prose) -> str:
    """Return prose as inline Markdown."""

    def render(part: str | Code | Math) -> str:
        """Return one text, formula or code span, escaped for Markdown."""
        if isinstance(part, str):
            return re.sub(r"([\\`*_\[\]<>$#&~])", r"\\\1", printable(part))
        if isinstance(part, Math):
            return f"${part.tex}$"
        ticks = max(map(len, re.findall("`+", part.text)), default=0)
        fence, space = "`" * (ticks + 1), " " * bool(ticks)
        return f"{fence}{space}{printable(part.text)}{space}{fence}"

    return "".join(map(render, _split_code_spans(prose)))


_PREAMBLE = r"""\documentclass[10pt,a4paper]{article}
\usepackage[margin=20mm]{geometry}
\usepackage[fleqn]{amsmath}
\usepackage{array,booktabs,iftex,longtable}
\ifPDFTeX
  \usepackage[T1]{fontenc}
  \IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
@CHARACTERS\fi
\allowdisplaybreaks
\frenchspacing
\setlength{\mathindent}{1em}
\setlength{\parindent}{0pt}
\setlength{\parskip}{5pt}
\setlength{\emergencystretch}{4em}
\newcolumntype{L}[1]{>{\raggedright\arraybackslash}p{\dimexpr#1\linewidth-2\tabcolsep}}
\begin{document}
\setlength{\abovedisplayskip}{2pt}
\setlength{\belowdisplayskip}{2pt}
"""
_ESCAPES = {
    **{sign: "\\" + sign for sign in "%$&#{}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "_": r"\_\allowbreak{}"},
    # A row that starts with one of these would be read as an option of the line break before it.
    **{"[": "{[}", "*": "{*}"},
}
_MATH_CHARACTERS = {letter: f"\\{name}" for name, letter in GREEK.items()} | {
    "≤": r"\le",
    "≥": r"\ge",
    "≠": r"\ne",
    "≈": r"\approx",
    "−": "-",
    "→": r"\to",
    "′": "'",
}
#: Beyond ASCII, what pdfLaTeX sets without help.
_PDFLATEX_CHARACTERS = re.compile("[\xa1-\xffĀ-ĥĨ-ķĹ-ľŁ-ňŊ-ťŨ-ž–—‘’“”…€]")


def to_latex(blocks: Iterable[DocumentPart]) -> str:
    """Return a whole LaTeX document, whose preamble defines each character in it that pdfLaTeX lacks."""
    parts: list[str] = []
    for block in blocks:
        # After a blank line, a display would start with an empty line of text.
        parts += ["\n" if isinstance(block, Math) else "\n\n", _latex_block(block)]
    body = "".join(parts).replace("\n\\end{align*}\n\\begin{align*}\n", " \\\\[3pt]\n")
    unsupported = sorted(c for c in set(body) if not c.isascii() and not _PDFLATEX_CHARACTERS.match(c))
    characters = "".join(
        f"  \\DeclareUnicodeCharacter{{{ord(c):04X}}}{{{_latex_substitute(c)}}}\n" for c in unsupported
    )
    return _PREAMBLE.replace("@CHARACTERS", characters) + body[1:] + "\n\n\\end{document}\n"


def _latex_substitute(character: str) -> str:
    """Return what pdfLaTeX should print for a character that it lacks: a mathematical sign, or its code point."""
    known = _MATH_CHARACTERS.get(character)
    return rf"\ensuremath{{{known}}}" if known else f"[U+{ord(character):04X}]"


def _latex_block(block: DocumentPart) -> str:
    """Return one part of a document in LaTeX."""
    match block:
        case Heading(level=0):
            return rf"{{\LARGE\raggedright {_latex([block.text])}\par}}"
        case Heading():
            return rf"\{'sub' * (block.level - 1)}section*{{{_latex([block.text])}}}"
        case Paragraph():
            return _latex(block.prose)
        case TextTable():
            return _latex_table(block.without_empty_columns())
    return f"\\begin{{align*}}\n{_aligned(block.lines())}\n\\end{{align*}}"


def _latex_table(table: TextTable) -> str:
    """Return a table as a `longtable`, which may run over several pages."""
    total = sum(table.columns.values())
    widths = "".join(f"L{{{width / total - 0.0005:.3f}}}" for width in table.columns.values())
    lines = [
        rf"{{\small\begin{{longtable}}{{{widths}}}",
        rf"\toprule {' & '.join(table.columns)} \\ \midrule \endhead",
        r"\bottomrule \endfoot",
        *(" & ".join(map(_latex, row)) + r" \\ \addlinespace[2pt]" for row in table.rows),
        r"\end{longtable}}",
    ]
    return "\n".join(lines)


def _latex(prose: Prose) -> str:
    """Return prose as inline LaTeX."""

    def render(part: str | Code | Math) -> str:
        """Return one text, formula or code span, escaped for LaTeX."""
        if isinstance(part, Math):
            # A long name may break after an underscore, which takes a group for each part.
            name = re.match(r"\\mathit\{[^}]{20,}\}", part.tex)
            start = name[0].replace(r"\_", r"\_}\allowbreak\mathit{") if name else ""
            return f"${start}{part.tex[name.end() if name else 0 :]}$"
        text = "".join(_ESCAPES.get(c, c) for c in printable(part if isinstance(part, str) else part.text))
        return text if isinstance(part, str) else r"\texttt{" + text.replace("/", r"/\allowbreak{}") + "}"

    return "".join(map(render, _split_code_spans(prose)))
