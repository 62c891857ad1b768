"""Mathematics in the TeX that LaTeX, MathJax and KaTeX share, in pieces that lines can break between."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum

from epiloom.compiler.common.diagnostics import printable

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
#: Each Greek letter that TeX has a command for, by that command's name.
GREEK = {
    name: unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}"
    )
    for name in f"{_LOWER} chi psi omega {_UPPER}".split()
}
# Outside `\text`, within which the three programs read escapes differently.
_SIGNS = {"\\": r"\backslash{}", "^": r"{\wedge}", "~": r"{\sim}", "|": r"{\vert}", "<": "{<}", ">": "{>}"}
_SIGNS |= {sign: "\\" + sign for sign in "_%$&#{}"} | {"`": r"\grave{\ }"}
#: A line's room, in letters of ordinary width.
ROOM = 84


class Binding(IntEnum):
    """How tightly a formula holds together. A `SERIES`, such as a sum, takes in any factor after it."""

    OR = 1
    AND = 2
    RELATION = 3
    SUM = 4
    SERIES = 5
    PRODUCT = 6
    POWER = 7
    ATOM = 8


@dataclass(frozen=True)
class Piece:
    tex: str
    width: float
    #: How unwelcome a new line before it is. None forbids one.
    penalty: float | None = None


@dataclass(frozen=True)
class Math:
    pieces: tuple[Piece, ...]
    binding: Binding = Binding.ATOM
    is_tall: bool = False

    @property
    def tex(self) -> str:
        return "".join(piece.tex for piece in self.pieces)

    @property
    def width(self) -> float:
        return sum(piece.width for piece in self.pieces)

    def within(self, binding: Binding) -> "Math":
        return self if self.binding >= binding else fenced(self)

    def lines(self) -> list[str]:
        """Each as full as it can be without breaking deep inside brackets."""
        lines, pieces = [], list(self.pieces)
        while sum(piece.width for piece in pieces) > ROOM:
            costs, used = dict[int, float](), pieces[0].width
            for place, piece in enumerate(pieces[1:], 1):
                if used > ROOM and costs:
                    break
                if piece.penalty is not None:
                    costs[place] = 30 * piece.penalty + abs(ROOM - used)
                used += piece.width
            if not costs:
                break
            cut = min(costs, key=costs.__getitem__)
            lines.append("".join(piece.tex for piece in pieces[:cut]))
            pieces = pieces[cut:]
        return [*lines, "".join(piece.tex for piece in pieces)]


def atom(tex: str, width: float = 1, binding: Binding = Binding.ATOM, is_tall: bool = False) -> Math:
    return Math((Piece(tex, width),), binding, is_tall)


def run(*parts: Math, binding: Binding = Binding.ATOM) -> Math:
    pieces = tuple(piece for part in parts for piece in part.pieces)
    return Math(pieces, binding, any(part.is_tall for part in parts))


def sign(tex: str, penalty: float | None = 0, width: float = 2.6) -> Math:
    """An operator, which a new line may start with."""
    return Math((Piece(f" {tex} ", width, penalty),))


COMMA = Math((Piece(",", 0.6), Piece("\\ ", 0.6, 0)))


def joined(between: Math, parts: Iterable[Math], binding: Binding = Binding.ATOM) -> Math:
    each = list(parts)
    if len(each) == 1:
        return each[0]
    return run(*[item for part in each for item in (between, part)][1:], binding=binding)


def fenced(inner: Math, left: str = "(", right: str = ")") -> Math:
    # `\left` and `\right` cannot span lines.
    size = "Bigg" if r"\begin{cases}" in inner.tex else "Big"
    before, after = (rf"\{size}l", rf"\{size}r") if inner.is_tall else ("", "")
    deeper = (replace(p, penalty=p.penalty + 1) if p.penalty is not None else p for p in inner.pieces)
    return Math((Piece(before + left, 1), *deeper, Piece(after + right, 1)), is_tall=inner.is_tall)


def function(name: str, *arguments: Math) -> Math:
    escaped = name.replace("_", r"\_")
    return run(atom(rf"\operatorname{{{escaped}}}", len(name)), fenced(joined(COMMA, arguments)))


def fraction(above: Math, below: Math) -> Math:
    tex = rf"\frac{{{above.tex}}}{{{below.tex}}}"
    return atom(tex, max(above.width, below.width) + 1, Binding.POWER, is_tall=True)


def scripted(base: Math, below: Iterable[Math] = (), above: Math | None = None) -> Math:
    under = joined(atom(",", 0.6), below)
    tex = (f"^{{{above.tex}}}" if above else "") + (f"_{{{under.tex}}}" if under.pieces else "")
    return run(base, atom(tex, 0.8 * max(under.width, above.width if above else 0)))


def words(text: str) -> Math:
    """Any text, upright. Nothing in it is read as a command."""
    parts = re.split("([" + re.escape("".join(_SIGNS)) + "])", printable(text))
    tex = "".join(_SIGNS.get(part) or rf"\text{{{part}}}" for part in parts if part)
    return atom(tex, len(text))


def symbol(name: str) -> Math:
    """A name in italics, with `beta` as the Greek letter."""
    if name in GREEK:
        return atom(f"\\{name}{{}}", 1.2)
    if not name.isascii():
        return words(name)
    width = len(name) + 0.45 * sum(map(str.isupper, name))
    return atom(
        name if name.isalpha() and len(name) == 1 else r"\mathit{" + name.replace("_", r"\_") + "}", width
    )


def numeral(value: float, percent: bool = False) -> Math:
    digits, _, exponent = f"{value * 100 if percent else value:.15g}".partition("e")
    if re.match(r"[0-9]{5}", digits):
        whole, point, rest = digits.partition(".")
        digits = f"{int(whole):,}".replace(",", r"\,") + point + rest
    tex = digits + (rf" \times 10^{{{int(exponent)}}}" if exponent else "") + r"\%" * percent
    return atom(
        tex, len(digits) + 6 * bool(exponent) + percent, Binding.PRODUCT if exponent else Binding.ATOM
    )
