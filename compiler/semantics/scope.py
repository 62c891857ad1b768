"""What each name in a spec stands for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import (
    EpiloomError,
    already_reported,
    listing,
    make_error,
    suggestion,
)
from epiloom.compiler.common.dimensions import DAY, DURATION, MONEY, UNITS, Unit
from epiloom.compiler.common.source import Source
from epiloom.compiler.common.table_protocol import TableReader
from epiloom.compiler.ir.expr import Axis
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.errors import FORMS
from epiloom.compiler.syntax.extends import Spec

RESERVED = frozenset(
    {*UNITS, "if", "then", "else", "and", "or", "not", "copy", "split", "outside", "rest", "next"}
    | {"t", "pi", "time", "run", "scenario", "date", "cost", "daly", "qaly"}
)
#: What other tools have built in, and what takes its place here.
_FOREIGN_NAMES = {
    word: hint
    for words, hint in {
        "dt": "the engine applies the step itself: for `r * dt` or `1 - exp(-r * dt)`, write `rate r`",
        "true false": "there are no truth values: use 1 and 0, and test with `== 1`",
        "inf infinity": "there is no infinity: leave the bound out, or give a large number",
        "e": "write `exp(x)` for a power of e; or declare it, if it is a name of your own",
        "month months hour hours": "write a month as `(1 year / 12)` and an hour as `(1 day / 24)`",
        "daily weekly monthly yearly": "a rate is divided by its time, as in `0.2 / day` or `0.2 / (1 year / 12)`",
        "dalys qalys": "the totals of health are results, which an expression cannot read",
    }.items()
    for word in words.split()
}


@dataclass(frozen=True, eq=False)
class TableFiles:
    """Where tables are looked for before the spec's own folder, and what reads them."""

    reader: TableReader
    data: Path | None = None


@dataclass(frozen=True, eq=False)
class Scope:
    spec: Spec
    files: TableFiles
    #: The one shared namespace, in the order written.
    declarations: Mapping[str, ast.Declaration]
    axes: Mapping[str, Axis]
    currency: str | None
    #: Names whose declarations are faulty. Their uses are passed over in silence.
    faulty: frozenset[str] = frozenset()

    def setting(self, keyword: str) -> ast.Setting | None:
        found = (s for s in self.spec.statements if isinstance(s, ast.Setting) and s.keyword == keyword)
        return next(found, None)

    def as_known_to(self, source: Source) -> "Scope":
        """With the statements that one file of the spec knew. Its axes are still those of the whole."""
        statements = self.spec.statements_by_source.get(source)
        if statements is None or source is self.spec.sources[0]:
            return self
        declarations = {
            s.name.text: s
            for s in statements
            if isinstance(s, ast.Declaration) and not isinstance(s, ast.Scenario | ast.Phase)
        }
        return replace(self, spec=replace(self.spec, statements=statements), declarations=declarations)

    def time_nodes(self, side: int) -> list[ast.Node]:
        """What one end of the `time` statement is written with, through any params."""
        setting, found, seen = self.setting("time"), [], set()
        pending = [setting.parts[side]] if setting else []
        while pending:
            for node in pending.pop().walk():
                found.append(node)
                declared = self.declarations.get(node.text) if isinstance(node, ast.Name) else None
                if isinstance(declared, ast.Definition) and declared.name.text not in seen:
                    seen.add(declared.name.text)
                    pending.append(declared.value)
        return found

    @property
    def is_dated(self) -> bool:
        return any(isinstance(node, ast.Date) for node in self.time_nodes(0))

    @property
    def time_unit(self) -> Unit:
        units = (UNITS.get(node.text) for node in self.time_nodes(1) if isinstance(node, ast.Name))
        return DAY if self.is_dated else next((u for u in units if u and u.dimension == DURATION), DAY)

    @property
    def time_count(self) -> str:
        """What the numbers in a table's time column count, in words."""
        return (
            f"days since {self.time_nodes(0)[0].span.brief()}" if self.is_dated else f"{self.time_unit.word}s"
        )

    def may_have(self, keyword: str) -> bool:
        """Whether the spec has such a statement, or one that did not parse and may have been meant as one."""
        return any(
            s.keyword == keyword
            or (isinstance(s, ast.Broken) and (s.keyword not in FORMS or keyword in s.span.text.split()))
            for s in self.spec.statements
        )

    def may_be_currency(self, word: str) -> bool:
        return self.currency is None and word.isupper() and len(word) > 1 and self.may_have("currency")

    def is_faulty(self, node: ast.Node) -> bool:
        return any(isinstance(n, ast.Name) and n.text.rstrip("'") in self.faulty for n in node.walk())

    def unit(self, word: str) -> Unit | None:
        return Unit(word, 1, MONEY) if word == self.currency else UNITS.get(word)

    def named(self, *keywords: str) -> list[str]:
        return [name for name, found in self.declarations.items() if found.keyword in keywords]

    def declared(self, name: ast.Name, *keywords: str, wanted: str, hint: str = "") -> ast.Declaration:
        """The declaration of `name`, which must be one of the kinds in `keywords`."""
        if name.text in self.faulty:
            raise already_reported()
        found = self.declarations.get(name.text)
        if found is not None and found.keyword in keywords:
            return found
        known = self.named(*keywords)
        near = suggestion(name.text, known) or (f"the spec has {listing(known)}" if known else "")
        hint = hint if found and hint else near
        if found is None:
            raise make_error("unknown-kind", name.span, hint, name=name.text, wanted=wanted)
        raise make_error("wrong-kind", name.span, hint, name=name.text, kind=found.keyword, wanted=wanted)

    def axis(self, name: ast.Name) -> Axis:
        base = name.text.rstrip("'")
        self.declared(ast.Name(name.span, base), "strata", wanted="an axis")
        return self.axes[base] if base == name.text else self.axes[base].primed

    def axes_of(self, names: tuple[ast.Name, ...], is_declaration: bool = False) -> tuple[Axis, ...]:
        axes = tuple(self.axis(name) for name in names)
        for place, name in enumerate(names):
            if axes[place] in axes[:place]:
                hint = f"a matrix is by an axis and its twin, as in `by {name.text}, {axes[place].primed}`"
                raise make_error("listed-twice", name.span, hint if is_declaration else "", name=name.text)
        return axes

    def members(self, name: ast.Name) -> tuple[ast.State, ...]:
        """The states of a group, through any groups within it; or the one state."""
        found: dict[str, ast.State] = {}
        pending: list[tuple[ast.Name, tuple[str, ...]]] = [(name, ())]
        while pending:
            each, path = pending.pop()
            declared = self.declared(each, "state", "group", wanted="a state or a group")
            if each.text in path:
                raise make_error("circle", each.span, circle=" -> ".join([*path, each.text]))
            if isinstance(declared, ast.Group):
                limits.GROUPS.check(len(path) + 1, each.span)
                pending += [(member, (*path, each.text)) for member in reversed(declared.members)]
            elif each.text in found:
                raise make_error("member-twice", each.span, name=each.text, group=name.text)
            elif isinstance(declared, ast.State):
                found[each.text] = declared
        return tuple(found.values())

    def holds(self, name: str) -> Axis | None:
        """The axis whose labels a name takes as its values: an axis's own, or those of a param with `in`."""
        found = self.declarations.get(name)
        if isinstance(found, ast.Definition):
            return self.axes.get(found.holds.text) if found.holds else None
        return self.axes.get(name.rstrip("'"))

    def label_axis(self, node: ast.Node) -> Axis | None:
        """The axis whose labels an expression gives, where that shows without a label being read."""
        match node:
            case ast.Name():
                return self.holds(node.text)
            case ast.Bracketed() | ast.Indexed():
                return self.label_axis(node.value)
            case ast.Conditional():
                return self.label_axis(node.then) or self.label_axis(node.otherwise)
        return None

    def label(self, axis: Axis, node: ast.Node) -> int:
        if isinstance(node, ast.Name | ast.Text) and node.text in axis.labels:
            return axis.labels.index(node.text)
        raise self.not_a_label(axis, node)

    def not_a_label(self, axis: Axis, node: ast.Node) -> EpiloomError:
        text = node.text if isinstance(node, ast.Name | ast.Text) else node.span.brief()
        owner = next((other for other in self.axes.values() if text in other.labels), None)
        if text in axis.labels:
            return make_error("label-needs-quotes", node.span, label=text)
        if owner is not None:
            return make_error("label-of-other-axis", node.span, label=text, owner=owner, axis=axis.base)
        if isinstance(node, ast.Name) and text in self.faulty:
            return already_reported()
        hint = suggestion(text, axis.labels) or f"its labels are {listing(axis.labels)}"
        if isinstance(node, ast.Number):
            hint = f"cells are picked by label, never by position: its labels are {listing(axis.labels)}"
        return make_error("unknown-label", node.span, hint, label=text, axis=axis.base)

    def unknown(self, name: ast.Name) -> EpiloomError:
        text = name.text
        if text.rstrip("'") in self.faulty or self.may_be_currency(text):
            return already_reported()
        owner = next((axis for axis in self.axes.values() if text in axis.labels), None)
        if owner is not None:
            return make_error("label-as-value", name.span, name=text, axis=owner)
        if text in RESERVED:
            hint = "the clock is `t`" if text in ("time", "date") else ""
            return make_error("misplaced-word", name.span, hint, word=text)
        if len(text) == 3 and text.isupper() and self.currency is None:
            return make_error(
                "unknown-name", name.span, f"if it is money, declare `currency {text}`", name=text
            )
        if text.endswith("'") and (stem := self.declarations.get(text.rstrip("'"))):
            axis = next((name.text for name in getattr(stem, "by", ()) if name.text in self.axes), "age")
            hint = f"only an axis has a twin; read a value along it with `{stem.name.text}[{axis} = {axis}']`"
            return make_error("unknown-name", name.span, hint, name=text)
        if text.lower() in _FOREIGN_NAMES:
            return make_error("unknown-name", name.span, _FOREIGN_NAMES[text.lower()], name=text)
        hint = suggestion(text, [*self.declarations, *UNITS, *filter(None, [self.currency])])
        if text == "N" and not hint and self.named("state"):
            hint = "declare `group N = ...` with the states of the living, and without the dead or any tally"
        return make_error("unknown-name", name.span, hint, name=text)
