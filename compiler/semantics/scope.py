"""The scope of a spec: what each name stands for, and which cells and labels a piece of syntax selects."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import (
    EpiloomError,
    already_reported,
    hints_by_word,
    listing,
    make_error,
    suggestion,
)
from epiloom.compiler.common.dimensions import DAY, DURATION, MONEY, UNITS, Unit
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.common.table_protocol import SeriesFilter, TableReader
from epiloom.compiler.ir.expr import Axes, Axis, Cells, Domain, cell_count, common_axes, union, without
from epiloom.compiler.ir.numeric_axes import bands_of
from epiloom.compiler.ir.sparse import matrix_axes
from epiloom.compiler.semantics.errors import cycle_error, require_axis
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.errors import FORMS
from epiloom.compiler.syntax.extends import Spec

RESERVED = frozenset(
    {*UNITS, "if", "then", "else", "and", "or", "not", "copy", "split", "outside", "rest", "next"}
    | {"t", "pi", "time", "run", "scenario", "date", "cost", "daly", "qaly"}
)
#: Hints for the names that other tools have built in.
_OTHER_TOOLS_NAMES = hints_by_word(
    {
        "dt": "the engine applies the step itself: for `r * dt` or `1 - exp(-r * dt)`, write `rate r`",
        "true false": "there are no truth values: use 1 and 0, and test with `== 1`",
        "inf infinity": "there is no infinity: leave the bound out, or give a large number",
        "e": "write `exp(x)` for a power of e; or declare it, if it is a name of your own",
        "month months hour hours": "write a month as `(1 year / 12)` and an hour as `(1 day / 24)`",
        "daily weekly monthly yearly": "a rate is divided by its time, as in `0.2 / day` or `0.2 / (1 year / 12)`",
        "dalys qalys": "the totals of health are results, which an expression cannot read",
    }
)


@dataclass(frozen=True, eq=False)
class TableFiles:
    """The reader of tables, and the `data` folder that is searched before the spec's own folder."""

    reader: TableReader
    data: Path | None = None
    #: If it is given, it chooses the rows of each time series, as a fit up to a date must.
    series_filter: SeriesFilter | None = None


@dataclass(frozen=True, eq=False)
class Scope:
    """The declarations of a spec, with methods that resolve names, axes and labels or raise a helpful error."""

    spec: Spec
    files: TableFiles
    #: All declarations but scenarios and phases, which share one namespace, in the order written.
    declarations: Mapping[str, ast.Declaration]
    axes: Mapping[str, Axis]
    currency: str | None
    #: The names whose declarations have errors. Their uses give no further message.
    invalid: frozenset[str] = frozenset()

    def setting(self, keyword: str) -> ast.Setting | None:
        """Return the statement with this keyword, such as `time` or `engine`, or None if the spec has none."""
        settings = (s for s in self.spec.statements if isinstance(s, ast.Setting) and s.keyword == keyword)
        return next(settings, None)

    def as_seen_by(self, source: Source) -> "Scope":
        """Return the scope that one file had before any other spec extended it. The `axes` are left unchanged."""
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
        """Return the syntax nodes of the run's start (`side` 0) or end (1), and of the definitions that they read."""
        setting, nodes, seen = self.setting("time"), [], set()
        pending = [setting.parts[side]] if setting else []
        while pending:
            for node in pending.pop().walk():
                nodes.append(node)
                declared = self.declarations.get(node.text) if isinstance(node, ast.Name) else None
                if isinstance(declared, ast.Definition) and declared.name.text not in seen:
                    seen.add(declared.name.text)
                    pending.append(declared.value)
        return nodes

    @property
    def is_dated(self) -> bool:
        """Whether the `time` statement is given in dates."""
        return any(isinstance(node, ast.Date) for node in self.time_nodes(0))

    @property
    def time_unit(self) -> Unit:
        """The unit that the run counts time in: the first unit of time in its end, or else days."""
        units = (UNITS.get(node.text) for node in self.time_nodes(1) if isinstance(node, ast.Name))
        return DAY if self.is_dated else next((u for u in units if u and u.dimension == DURATION), DAY)

    @property
    def time_column_unit(self) -> str:
        """A phrase for what the numbers in a table's time column count: "weeks", or "days since 2021-04-01"."""
        origin = f" since {self.time_nodes(0)[0].span.brief()}" if self.is_dated else ""
        return f"{self.time_unit.word}s{origin}"

    def may_have(self, keyword: str) -> bool:
        """Whether the spec has a statement with this keyword, or one with a syntax error that may be meant as such."""
        return any(
            s.keyword == keyword
            or (isinstance(s, ast.Broken) and (s.keyword not in FORMS or keyword in s.span.text.split()))
            for s in self.spec.statements
        )

    def may_be_currency(self, word: str) -> bool:
        """Whether `word` may be the currency of a `currency` statement that has an error."""
        return self.currency is None and word.isupper() and len(word) > 1 and self.may_have("currency")

    def reads_invalid(self, node: ast.Node) -> bool:
        """Whether an expression contains a name whose declaration has an error."""
        return any(isinstance(n, ast.Name) and n.text.rstrip("'") in self.invalid for n in node.walk())

    def check_size(self, axes: Axes, span: Span) -> None:
        """Raise an error if a value with these axes has too many cells.

        In a spec that may have a sparse table, a square matrix is checked only if it has to be filled out.
        """
        if not axes:
            return
        if len(axes) > 1 and (pair := matrix_axes(axes)) and self._reads_missing:
            axes = without(axes, pair[1:])
        limits.CELLS.check(cell_count(axes), span)

    @cached_property
    def _reads_missing(self) -> bool:
        """Whether any `read` has the option `missing`."""
        nodes = (node for statement in self.spec.statements for node in statement.walk())
        return any(isinstance(node, ast.Argument) and ast.is_word(node.name, "missing") for node in nodes)

    def unit(self, word: str) -> Unit | None:
        """Return the unit that a word names, including the spec's currency, or None."""
        return Unit(word, 1, MONEY) if word == self.currency else UNITS.get(word)

    def names_of_kind(self, *keywords: str) -> list[str]:
        """Return the names that are declared with any of these keywords, in the order written."""
        return [name for name, declared in self.declarations.items() if declared.keyword in keywords]

    def require_kind(self, name: ast.Name, *keywords: str, wanted: str, hint: str = "") -> ast.Declaration:
        """Return the declaration of `name`, or raise unless it is declared with one of `keywords`.

        `wanted` describes those kinds in the message. `hint` is given if the name is of another kind.
        """
        if name.text in self.invalid:
            raise already_reported()
        declared = self.declarations.get(name.text)
        if declared is not None and declared.keyword in keywords:
            return declared
        known = self.names_of_kind(*keywords)
        choices = suggestion(name.text, known) or (f"the spec has {listing(known)}" if known else "")
        if declared is None:
            raise make_error("unknown-kind", name.span, choices, name=name.text, wanted=wanted)
        kind = declared.keyword
        raise make_error("wrong-kind", name.span, hint or choices, name=name.text, kind=kind, wanted=wanted)

    def axis(self, name: ast.Name) -> Axis:
        """Return the axis that a name such as `age` or `age'` stands for, or raise."""
        if name.text in self.axes and name.text not in self.invalid:
            return self.axes[name.text]
        base = name.text.rstrip("'")
        self.require_kind(ast.Name(name.span, base), "strata", wanted="an axis")
        return self.axes[base] if base == name.text else self.axes[base].primed

    def axes_of(self, names: tuple[ast.Name, ...], is_declaration: bool = False) -> tuple[Axis, ...]:
        """Return the axes with these names, in the order given. Raises if one is unknown or is listed twice."""
        axes = tuple(map(self.axis, names))
        for index, name in enumerate(names if len(names) > 1 else ()):
            if axes[index] in axes[:index]:
                hint = f"a matrix is by an axis and its primed copy, as in `by {name.text}, {axes[index].primed}`"
                raise make_error("listed-twice", name.span, hint if is_declaration else "", name=name.text)
        return axes

    def member_states(self, name: ast.Name) -> tuple[ast.State, ...]:
        """Return the states of a group, including those of nested groups. A state is its own only member."""
        states: dict[str, ast.State] = {}
        pending: list[tuple[ast.Name, tuple[str, ...]]] = [(name, ())]
        while pending:
            current, path = pending.pop()
            declared = self.require_kind(current, "state", "group", wanted="a state or a group")
            if current.text in path:
                raise cycle_error([*path, current.text], current.span)
            if isinstance(declared, ast.Group):
                limits.GROUPS.check(len(path) + 1, current.span)
                pending += [(member, (*path, current.text)) for member in reversed(declared.members)]
            elif current.text in states:
                raise make_error("member-twice", current.span, name=current.text, group=name.text)
            elif isinstance(declared, ast.State):
                states[current.text] = declared
        return tuple(states.values())

    def state_axes(self, state: ast.State) -> Axes:
        """Return the axes of a state, in the canonical order."""
        return union(self.axes_of(state.by))

    def shared_axes(self, name: ast.Name) -> Axes:
        """Return the axes that all the states of a group have, or the axes of a single state."""
        return common_axes(map(self.state_axes, self.member_states(name)))

    def selector_axes(self, selectors: ast.Selectors) -> Iterator[tuple[Axis, ast.Selector]]:
        """Return a pair for each selector of an index, such as `age = adult`: its axis, and the selector."""
        return zip(self.axes_of(tuple(selector.name for selector in selectors)), selectors, strict=True)

    def selected_labels(self, selectors: ast.Selectors, axes: Axes, owner: str) -> Domain:
        """Return the label positions that selectors pick from `axes`, which are those of the name `owner`."""
        selected = {}
        for axis, selector in self.selector_axes(selectors):
            require_axis(axis, axes, owner, selector.name.span)
            value = ast.unbracketed(selector.value)
            labels = self.label_positions(axis, value.items if isinstance(value, ast.Choices) else (value,))
            selected[axis] = tuple(sorted(labels))
        return dict(sorted(selected.items()))

    def cells(self, node: ast.Node) -> tuple[tuple[Cells, ...], Axes]:
        """Resolve a state or a group with optional selectors, such as `I[age = adult]`.

        Returns the selected cells of each member state, and the shared axes that are not fixed to one label.
        """
        name, selectors = ast.split_index(ast.unbracketed(node))
        if not isinstance(name, ast.Name):
            raise make_error("expected-cells", node.span, text=node.span.brief())
        shared = self.shared_axes(name)
        selected = self.selected_labels(selectors, shared, name.text)
        cells = tuple(Cells(state.name.text, tuple(selected.items())) for state in self.member_states(name))
        return cells, tuple(axis for axis in shared if len(selected.get(axis, ())) != 1)

    def held_axis(self, name: str) -> Axis | None:
        """Return the axis whose labels are the values of a name: an axis itself, or a param with `in`. Else None."""
        declared = self.declarations.get(name)
        if isinstance(declared, ast.Definition):
            return self.axes.get(declared.holds.text) if declared.holds else None
        return self.axes.get(name.rstrip("'"))

    def label_axis(self, node: ast.Node) -> Axis | None:
        """Return the axis whose labels an expression gives, if a name in it shows that. Else None."""
        match node:
            case ast.Name():
                return self.held_axis(node.text)
            case ast.Bracketed() | ast.Indexed():
                return self.label_axis(node.value)
            case ast.Conditional():
                return self.label_axis(node.then) or self.label_axis(node.otherwise)
        return None

    def label_position(self, axis: Axis, node: ast.Node) -> int:
        """Return the position on `axis` of the label that `node` spells, or raise."""
        if isinstance(node, ast.Name | ast.Text) and node.text in axis.labels:
            return axis.labels.index(node.text)
        if isinstance(node, ast.Number) and (text := f"{node.value:.15g}") in axis.labels:
            return axis.labels.index(text)
        raise self._label_error(axis, node)

    def label_positions(self, axis: Axis, nodes: tuple[ast.Node, ...]) -> tuple[int, ...]:
        """Return the positions on `axis` of these labels, in the order given. Raises if one is listed twice."""
        positions: dict[int, None] = {}
        for node in nodes:
            if isinstance(node, ast.Name) and node.text not in axis.labels and self.held_axis(node.text):
                raise make_error("cells-by-param", node.span, name=node.text, axis=axis)
            position = self.label_position(axis, node)
            if position in positions:
                raise make_error("listed-twice", node.span, name=axis.labels[position])
            positions[position] = None
        return tuple(positions)

    def _label_error(self, axis: Axis, node: ast.Node) -> EpiloomError:
        """Return the most helpful error for a node that is not a label of `axis`."""
        text = node.text if isinstance(node, ast.Name | ast.Text) else node.span.brief()
        owner = next((other for other in self.axes.values() if text in other.labels), None)
        if text in axis.labels:
            return make_error("label-needs-quotes", node.span, label=text)
        if owner is not None:
            return make_error("label-of-other-axis", node.span, label=text, owner=owner, axis=axis.base)
        if isinstance(node, ast.Name) and text in self.invalid:
            return already_reported()
        hint = suggestion(text, axis.labels) or f"its labels are {listing(axis.labels)}"
        if isinstance(node, ast.Number):
            hint = f"cells are picked by label, never by position: its labels are {listing(axis.labels)}"
        if bands_of(axis) and (not isinstance(node, ast.Name | ast.Text) or text in self.declarations):
            hint = f"its labels are {listing(axis.labels, most=6)}; compare a number with `value({axis})`,"
            hint += f" or pick the cell that holds it with `lookup(table, {text})`"
        return make_error("unknown-label", node.span, hint, label=text, axis=axis.base)

    def unknown_name_error(self, name: ast.Name) -> EpiloomError:
        """Return the most helpful error for a name that is not declared."""
        text = name.text
        if text.rstrip("'") in self.invalid or self.may_be_currency(text):
            return already_reported()
        owner = next((axis for axis in self.axes.values() if text in axis.labels), None)
        if owner is not None:
            return make_error("label-as-value", name.span, name=text, axis=owner)
        if text in RESERVED:
            hint = "the clock is `t`" if text in ("time", "date") else ""
            return make_error("misplaced-word", name.span, hint, word=text)
        return make_error("unknown-name", name.span, self._unknown_name_hint(text), name=text)

    def _unknown_name_hint(self, text: str) -> str:
        """Return a hint at what an undeclared name was meant to be, or ""."""
        if len(text) == 3 and text.isupper() and self.currency is None:
            return f"if it is money, declare `currency {text}`"
        if text.endswith("'") and (stem := text.rstrip("'")) in self.declarations:
            by = getattr(self.declarations[stem], "by", ())
            axis = next((name.text for name in by if name.text in self.axes), "age")
            return f"only an axis can be primed; read a value along it with `{stem}[{axis} = {axis}']`"
        if text.lower() in _OTHER_TOOLS_NAMES:
            return _OTHER_TOOLS_NAMES[text.lower()]
        hint = suggestion(text, [*self.declarations, *UNITS, *filter(None, [self.currency])])
        if text == "N" and not hint and self.names_of_kind("state"):
            return "declare `group N = ...` with the states of the living, and without the dead or any tally"
        return hint
