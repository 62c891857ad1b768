"""The parts of a document, and how each is written in Markdown and in LaTeX."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from epiloom.compiler.common.diagnostics import printable
from epiloom.compiler.equations.tex import GREEK, Math


@dataclass(frozen=True)
class Code:
    text: str


Prose = Sequence[str | Code | Math]


@dataclass(frozen=True)
class Heading:
    text: str
    #: 0 for the title.
    level: int


@dataclass(frozen=True)
class Paragraph:
    prose: Prose


@dataclass(frozen=True)
class Table:
    #: Each column's heading and relative width.
    columns: dict[str, float]
    rows: Sequence[Sequence[Prose]]

    def filled(self) -> "Table":
        """Without the columns that are empty throughout."""
        kept = [at for at in range(len(self.columns)) if any(any(row[at]) for row in self.rows)]
        columns = dict(column for at, column in enumerate(self.columns.items()) if at in kept)
        return Table(columns, [[row[at] for at in kept] for row in self.rows])


Block = Heading | Paragraph | Table | Math


def to_markdown(blocks: Iterable[Block]) -> str:
    return "\n\n".join(map(_markdown_block, blocks)) + "\n"


def _markdown_block(block: Block) -> str:
    match block:
        case Heading():
            return f"{'#' * (block.level + 1)} {_markdown([block.text])}"
        case Paragraph():
            return _markdown(block.prose)
        case Table():
            table = block.filled()
            cells = ([_markdown(cell).replace("|", r"\|") for cell in row] for row in table.rows)
            rows = [list(table.columns), ["---"] * len(table.columns), *cells]
            return "\n".join(f"| {' | '.join(row)} |" for row in rows)
    lines = block.lines()
    body = lines[0] if len(lines) == 1 else f"\\begin{{aligned}}\n{_aligned(lines)}\n\\end{{aligned}}"
    return f"$$\n{body}\n$$"


def _aligned(lines: list[str]) -> str:
    return "&" + " \\\\\n&\\qquad{}".join(lines)


def _with_code(prose: Prose) -> Iterator[str | Code | Math]:
    """Comments in specs put names between backticks, as Markdown does."""
    for part in prose:
        if isinstance(part, str):
            yield from (Code(text) if at % 2 else text for at, text in enumerate(re.split("`([^`]+)`", part)))
        else:
            yield part


def _markdown(prose: Prose) -> str:
    def written(part: str | Code | Math) -> str:
        if isinstance(part, str):
            return re.sub(r"([\\`*_\[\]<>$#&~])", r"\\\1", printable(part))
        if isinstance(part, Math):
            return f"${part.tex}$"
        ticks = max(map(len, re.findall("`+", part.text)), default=0)
        fence, space = "`" * (ticks + 1), " " * bool(ticks)
        return f"{fence}{space}{printable(part.text)}{space}{fence}"

    return "".join(map(written, _with_code(prose)))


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
_KNOWN = re.compile("[\xa1-\xffĀ-ĥĨ-ķĹ-ľŁ-ňŊ-ťŨ-ž–—‘’“”…€]")


def to_latex(blocks: Iterable[Block]) -> str:
    parts: list[str] = []
    for block in blocks:
        # After a blank line, a display would start with an empty line of text.
        parts += ["\n" if isinstance(block, Math) else "\n\n", _latex_block(block)]
    body = "".join(parts).replace("\n\\end{align*}\n\\begin{align*}\n", " \\\\[3pt]\n")
    strange = sorted(c for c in set(body) if not c.isascii() and not _KNOWN.match(c))
    characters = "".join(f"  \\DeclareUnicodeCharacter{{{ord(c):04X}}}{{{_stand_in(c)}}}\n" for c in strange)
    return _PREAMBLE.replace("@CHARACTERS", characters) + body[1:] + "\n\n\\end{document}\n"


def _stand_in(character: str) -> str:
    known = _MATH_CHARACTERS.get(character)
    return rf"\ensuremath{{{known}}}" if known else f"[U+{ord(character):04X}]"


def _latex_block(block: Block) -> str:
    match block:
        case Heading(level=0):
            return rf"{{\LARGE\raggedright {_latex([block.text])}\par}}"
        case Heading():
            return rf"\{'sub' * (block.level - 1)}section*{{{_latex([block.text])}}}"
        case Paragraph():
            return _latex(block.prose)
        case Table():
            return _latex_table(block.filled())
    return f"\\begin{{align*}}\n{_aligned(block.lines())}\n\\end{{align*}}"


def _latex_table(table: Table) -> str:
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
    def written(part: str | Code | Math) -> str:
        if isinstance(part, Math):
            # A long name may break after an underscore, which takes a group for each part.
            name = re.match(r"\\mathit\{[^}]{20,}\}", part.tex)
            start = name[0].replace(r"\_", r"\_}\allowbreak\mathit{") if name else ""
            return f"${start}{part.tex[name.end() if name else 0 :]}$"
        text = "".join(_ESCAPES.get(c, c) for c in printable(part if isinstance(part, str) else part.text))
        return text if isinstance(part, str) else r"\texttt{" + text.replace("/", r"/\allowbreak{}") + "}"

    return "".join(map(written, _with_code(prose)))
