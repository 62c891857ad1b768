"""Builds formulas in the TeX that LaTeX, MathJax and KaTeX share, from fragments that a line can break between.

Widths are estimates, in letters of ordinary width.
"""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TypeVar

from epiloom.compiler.common.diagnostics import printable

_Item = TypeVar("_Item")
_Separator = TypeVar("_Separator")

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
#: Each Greek letter that TeX has a command for, by that command's name.
GREEK = {
    name: unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}"
    )
    for name in f"{_LOWER} phi chi psi omega {_UPPER}".split()
}
# Outside `\text`, within which the three programs read escapes differently.
_SIGNS = {"\\": r"\backslash{}", "^": r"{\wedge}", "~": r"{\sim}", "|": r"{\vert}", "<": "{<}", ">": "{>}"}
_SIGNS |= {sign: "\\" + sign for sign in "_%$&#{}"} | {"`": r"\grave{\ }"}
#: The width of a line, in letters of ordinary width.
LINE_WIDTH = 84


class Precedence(IntEnum):
    """How tightly a formula binds, from loosest to tightest. A `SERIES`, such as a sum, takes in any factor after
    it.
    """

    OR = 1
    AND = 2
    RELATION = 3
    SUM = 4
    SERIES = 5
    PRODUCT = 6
    POWER = 7
    ATOM = 8


@dataclass(frozen=True)
class Fragment:
    """Some TeX that cannot be broken across lines.

    Attributes:
        penalty: The cost of a line break before it. None forbids one.
    """

    tex: str
    width: float
    penalty: float | None = None


@dataclass(frozen=True)
class Math:
    """A formula.

    Attributes:
        precedence: That of its outermost operation, which decides where it needs brackets.
        is_tall: Whether it needs large brackets, as a fraction or a sum does.
    """

    fragments: tuple[Fragment, ...]
    precedence: Precedence = Precedence.ATOM
    is_tall: bool = False

    @property
    def tex(self) -> str:
        """The formula's TeX, on one line."""
        return "".join(fragment.tex for fragment in self.fragments)

    @property
    def width(self) -> float:
        """Its estimated width on one line."""
        return sum(fragment.width for fragment in self.fragments)

    def as_operand(self, precedence: Precedence) -> "Math":
        """Return the formula as an operand: in brackets, if it binds less tightly than `precedence`."""
        return self if self.precedence >= precedence else bracketed(self)

    def lines(self) -> list[str]:
        """Return the TeX in lines of about `LINE_WIDTH`, avoiding breaks deep inside brackets."""
        lines, fragments = [], list(self.fragments)
        while sum(fragment.width for fragment in fragments) > LINE_WIDTH:
            costs, used = dict[int, float](), fragments[0].width
            for place, fragment in enumerate(fragments[1:], 1):
                if used > LINE_WIDTH and costs:
                    break
                if fragment.penalty is not None:
                    costs[place] = 30 * fragment.penalty + abs(LINE_WIDTH - used)
                used += fragment.width
            if not costs:
                break
            cut = min(costs, key=costs.__getitem__)
            lines.append("".join(fragment.tex for fragment in fragments[:cut]))
            fragments = fragments[cut:]
        return [*lines, "".join(fragment.tex for fragment in fragments)]


def atom(tex: str, width: float = 1, precedence: Precedence = Precedence.ATOM, is_tall: bool = False) -> Math:
    """Return a formula of one fragment."""
    return Math((Fragment(tex, width),), precedence, is_tall)


def concat(*parts: Math, precedence: Precedence = Precedence.ATOM) -> Math:
    """Return the formulas side by side, as one formula."""
    fragments = tuple(fragment for part in parts for fragment in part.fragments)
    return Math(fragments, precedence, any(part.is_tall for part in parts))


def infix(tex: str, penalty: float | None = 0, width: float = 2.6) -> Math:
    """Return an infix operator, with a space on each side. A new line may start with it, unless `penalty` is None."""
    return Math((Fragment(f" {tex} ", width, penalty),))


COMMA = Math((Fragment(",", 0.6), Fragment("\\ ", 0.6, 0)))


def interleaved(separator: _Separator, items: Iterable[_Item]) -> list[_Separator | _Item]:
    """Return the items with `separator` between each two."""
    return [part for item in items for part in (separator, item)][1:]


def joined(between: Math, parts: Iterable[Math], precedence: Precedence = Precedence.ATOM) -> Math:
    """Return the parts as one formula, with `between` between each two. A single part keeps its own precedence."""
    items = interleaved(between, parts)
    return items[0] if len(items) == 1 else concat(*items, precedence=precedence)


def bracketed(inner: Math, left: str = "(", right: str = ")") -> Math:
    """Return a formula in brackets that are large enough for it."""
    # `\left` and `\right` cannot span lines.
    size = "Bigg" if r"\begin{cases}" in inner.tex else "Big"
    before, after = (rf"\{size}l", rf"\{size}r") if inner.is_tall else ("", "")
    deeper = (replace(p, penalty=p.penalty + 1) if p.penalty is not None else p for p in inner.fragments)
    return Math((Fragment(before + left, 1), *deeper, Fragment(after + right, 1)), is_tall=inner.is_tall)


def function(name: str, *arguments: Math) -> Math:
    """Return a call of the named function, such as `name(a, b)`."""
    escaped = name.replace("_", r"\_")
    return concat(atom(rf"\operatorname{{{escaped}}}", len(name)), bracketed(joined(COMMA, arguments)))


def fraction(above: Math, below: Math) -> Math:
    """Return a stacked fraction."""
    tex = rf"\frac{{{above.tex}}}{{{below.tex}}}"
    return atom(tex, max(above.width, below.width) + 1, Precedence.POWER, is_tall=True)


def scripted(base: Math, below: Iterable[Math] = (), above: Math | None = None) -> Math:
    """Return `base` with a list of subscripts, and with a superscript if `above` is given."""
    under = joined(atom(",", 0.6), below)
    tex = (f"^{{{above.tex}}}" if above else "") + (f"_{{{under.tex}}}" if under.fragments else "")
    return concat(base, atom(tex, 0.8 * max(under.width, above.width if above else 0)))


def upright(text: str) -> Math:
    """Return any text in upright letters, escaped so that nothing in it is read as a command."""
    parts = re.split("([" + re.escape("".join(_SIGNS)) + "])", printable(text))
    tex = "".join(_SIGNS.get(part) or rf"\text{{{part}}}" for part in parts if part)
    return atom(tex, len(text))


def symbol(name: str) -> Math:
    """Return a spec's name in italics, or as the Greek letter that it spells, such as `beta`."""
    if name in GREEK:
        return atom(f"\\{name}{{}}", 1.2)
    if not name.isascii():
        return upright(name)
    tex = name if name.isalpha() and len(name) == 1 else r"\mathit{" + name.replace("_", r"\_") + "}"
    return atom(tex, len(name) + 0.45 * sum(map(str.isupper, name)))


def numeral(value: float, percent: bool = False) -> Math:
    """Return a number to 15 digits, with thin spaces between thousands, and as a percentage if `percent` is set."""
    digits, _, exponent = f"{value * 100 if percent else value:.15g}".partition("e")
    if re.match(r"[0-9]{5}", digits):
        whole, point, rest = digits.partition(".")
        digits = f"{int(whole):,}".replace(",", r"\,") + point + rest
    tex = digits + (rf" \times 10^{{{int(exponent)}}}" if exponent else "") + r"\%" * percent
    width = len(digits) + 6 * bool(exponent) + percent
    return atom(tex, width, Precedence.PRODUCT if exponent else Precedence.ATOM)
