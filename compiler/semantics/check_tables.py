"""Checks the tables in an expression: those written in the spec, and those that `read(...)` takes from a file."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from epiloom.compiler.common.diagnostics import DiagnosticCollector, EpiloomError, listing, make_error
from epiloom.compiler.common.dimensions import DATE, DAY, PURE
from epiloom.compiler.common.source import Span
from epiloom.compiler.common.table_protocol import TableData
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axes, Axis, Expr, Op, ValueType
from epiloom.compiler.ir.model import TableUse
from epiloom.compiler.semantics import check_reads as reads
from epiloom.compiler.semantics.regrouping import Regrouper
from epiloom.compiler.semantics.running_totals import total_points
from epiloom.compiler.semantics.scope import Scope
from epiloom.compiler.syntax import ast


@dataclass(frozen=True)
class Context:
    """What an expression needs to know about the declaration that it is part of."""

    #: The declared name.
    name: str = ""
    #: The axes that a table here would fill, outermost first.
    by: Axes = ()
    #: Whether the declaration is `by time`.
    is_series: bool = False
    #: The axis whose labels are expected here, in place of numbers.
    holds: Axis | None = None

    @property
    def value_type(self) -> ValueType:
        """The type of the values that are expected here."""
        return self.holds or "number"


#: The context of an expression that is not the value of a declaration, and so cannot be a table.
NO_CONTEXT = Context()


@dataclass
class TableChecker:
    """Converts tables to expressions, and records the files that it reads."""

    scope: Scope
    collector: DiagnosticCollector
    #: Checks an entry of a table, as `AxisChecker.value` does.
    check_value: Callable[[ast.Node, Context, ValueType], Expr]

    def __post_init__(self) -> None:
        self.uses: list[TableUse] = []
        #: The `otherwise` values of files that were found. They are not used, but their units are checked.
        self.unused_fallbacks: list[Expr] = []

    def inline_table(self, node: ast.ListTable | ast.LabelTable, context: Context) -> Expr:
        """Convert a table written as `[a, b]` or `{label: a}` to an `Expr` along the first axis of `context.by`.

        Raises unless each label of that axis gets one value. It warns if an extending spec has reordered the labels
        of a list, or has added labels that an `else:` now covers.
        """
        if not context.by:
            raise make_error("table-without-axis", node.span)
        axis, inner = context.by[0], replace(context, by=context.by[1:])
        if isinstance(node, ast.ListTable):
            if len(node.items) != axis.size:
                labels = listing(axis.labels)
                raise make_error("table-length", node.span, found=len(node.items), axis=axis, labels=labels)
            written = dict(enumerate(node.items))
            self._warn_of_reordered_labels(context.name, node.span, axis)
        else:
            written = self._entries_by_position(node, axis)
        values = {id(item): self.check_value(item, inner, context.value_type) for item in written.values()}
        entries = tuple(values[id(written[label])] for label in range(axis.size))
        axes = ex.union([axis], *(entry.axes for entry in entries))
        return Expr(Op.TABLE, entries, axes, axis, entries[0].value_type)

    def _entries_by_position(self, node: ast.LabelTable, axis: Axis) -> dict[int, ast.Node]:
        """Match the entries of `{label: value}` to `axis`, and return each label's value by the label's position.

        The `else:` entry fills any gaps, and a gap without one is an error. It also warns if `else:` covers a label
        that an extending spec has added since the table was written.
        """
        named = [entry for entry in node.entries if not entry.is_else]
        defaults = [entry for entry in node.entries if entry.is_else]
        labels = self.scope.label_positions(axis, tuple(entry.label for entry in named))
        written = {label: entry.value for label, entry in zip(labels, named, strict=True)}
        missing = {position: label for position, label in enumerate(axis.labels) if position not in written}
        if len(defaults) > 1:
            raise make_error("listed-twice", defaults[1].label.span, name="else")
        if not missing:
            return written
        if not defaults:
            raise make_error("table-gap", node.span, axis=axis, labels=listing(missing.values()))
        original = self._original_labels(node.span, axis.base)
        if new := [label for label in missing.values() if label not in original]:
            self.collector.add("inherited-else", defaults[0].span, labels=listing(new), axis=axis.base)
        return written | dict.fromkeys(missing, defaults[0].value)

    def _original_labels(self, span: Span, axis: Axis) -> tuple[str, ...]:
        """Return the labels that `axis` had in the file that contains `span`, before another spec extended it."""
        current = self.scope.declarations[axis.name]
        if current.span.source is span.source:
            return axis.labels
        original = self.scope.as_seen_by(span.source).declarations.get(axis.name)
        if isinstance(original, ast.Strata) and original is not current:
            if isinstance(original.labels, tuple):
                return tuple(label.text for label in original.labels)
            # The file may be absent, since the run no longer needs it.
            with suppress(EpiloomError):
                return reads.read_labels(axis.name, original.labels, self.scope.files)[0]
        return axis.labels

    def _warn_of_reordered_labels(self, name: str, span: Span, axis: Axis) -> None:
        """Warn if the table at `span`, which is matched by position, was written for another order of labels."""
        pairs = zip(self._original_labels(span, axis.base), axis.labels, strict=False)
        if moved := next(((old, new) for old, new in pairs if old != new and old in axis.labels), None):
            strata = self.scope.declarations[axis.base.name].name
            self.collector.add("inherited-order", strata.span, name=name, old=moved[0], new=moved[1])

    def warn_of_time_column(self, data: TableData, read: reads.Read) -> None:
        """Warn if the times in a file are probably not read as its author meant."""
        self.collector.record(reads.time_column_lints(read, data, self.scope.time_unit.word))
        original, time = self.scope.as_seen_by(read.span.source), self.scope.setting("time")
        then, now = original.time_column_unit, self.scope.time_column_unit
        if time and original.setting("time") and not data.dated and then != now:
            self.collector.add("inherited-times", time.span, file=read.file.text, then=then, now=now)

    def _is_observed(self, file: ast.Text) -> bool:
        """Return whether an `observe` reads this file, whose rows may then each have their own `n` or `sd`."""
        observed = (s.data for s in self.scope.spec.statements if isinstance(s, ast.Observe))
        return any(argument.value == file for call in observed for argument in call.arguments[:1])

    def file_table(self, node: ast.Call, context: Context, dates: bool = False) -> Expr:
        """Read the file of a `read(...)`, record its use, and return its values as an `Expr`.

        If the file is absent, the result is the `otherwise` value. With `dates`, the file's cells are read as
        dates. It also warns of a time column that may be misread, and of inherited labels in a new order under `key
        = position`.
        """
        read, by, files, value_type = reads.parse_read(node), context.by, self.scope.files, context.value_type
        if read.options.values and context.is_series:
            if read.between not in (None, "slope"):
                raise make_error(
                    "bad-option", node.span, option="between", wanted="`slope` for running totals"
                )
            read = replace(read, between="slope")
        repeats = context.is_series and read.between in (None, "step") and self._is_observed(read.file)
        average = None
        if read.options.regroup:
            if context.holds or dates:
                raise make_error("bad-option", node.span, option="regroup", wanted="a table of numbers")
            written = reads.expression_arguments(node, self.scope).get("weights")
            reader = Regrouper(
                context.name, read, by, context.is_series, self.scope, self.collector, repeats=repeats
            )
            data, by, uses, average = reader.regrouped(
                self.check_value(written, NO_CONTEXT, "number") if written else None
            )
            self.uses += uses
        else:
            data, use = reads.read_values(
                context.name, read, files, by, context.is_series, context.holds, dates, repeats=repeats
            )
            self.uses.append(use)
        for axis in by if data and read.options.by_position else ():
            self._warn_of_reordered_labels(context.name, node.span, axis)
        if data is None:
            assert read.otherwise is not None
            value = self.check_value(read.otherwise, context, value_type)
        elif context.is_series:
            self.warn_of_time_column(data, read)
            if files.series_filter is not None:
                reads.require_matching_clock(data, self.scope, node.span)
                data, until = files.series_filter(context.name, node.span, data, read.between, read.beyond)
                read = replace(read, holds_until=until)
            data = total_points(read, data, self.collector) if read.options.values else data
            times = reads.clock_times(data, self.scope, node.span)
            value = reads.series_value(read, times, data, by, value_type)
        else:
            value = reads.table_value(context.name, data, by, value_type, node.span)
        op, dimension = Op.OTHERWISE if data is None else Op.READ, DATE if dates else PURE
        # A fallback that reads another file is not checked, since that file need not exist.
        if data and read.otherwise and not any(ast.is_word(n, "read") for n in read.otherwise.walk()):
            unused = self.check_value(read.otherwise, context, value_type)
            self.unused_fallbacks.append(
                Expr(Op.OTHERWISE, (unused,), unused.axes, dimension, span=node.span)
            )
        value = Expr(op, (value,), ex.union(value.axes, by), dimension, value_type, node.span)
        value = average(value) if average else value
        return value / Expr(Op.UNIT, data=DAY) if read.between == "slope" else value
