"""One version of one spec, checked, and what can be said of a place in it."""

from functools import cached_property

from epiloom.compiler.common.diagnostics import Diagnostic, DiagnosticCollector, EpiloomError
from epiloom.compiler.common.dimensions import PURE
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.ir.expr import Axes, common_axes
from epiloom.compiler.pipeline import check
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.resolve import resolve
from epiloom.compiler.semantics.scope import Scope, TableFiles
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.extends import Spec, parse_with_parents
from epiloom.compiler.syntax.parser import parse
from epiloom.lsp.symbols import Mention, Symbol, declaration_of, definition_of, mentions

_LONGEST_STATEMENT, _MOST_LABELS = 400, 12


class Analysis:
    def __init__(self, source: Source, files: TableFiles, earlier: CheckedModel | None = None) -> None:
        self.source, self.files = source, files
        #: While the text has errors, the last version without any, which still knows most axes and units.
        self.model = earlier
        self.diagnostics: tuple[Diagnostic, ...]
        try:
            self.model = check(source, files)
            self.diagnostics = self.model.warnings
        except EpiloomError as error:
            self.diagnostics = error.diagnostics

    @property
    def errors(self) -> list[Diagnostic]:
        return [each for each in self.diagnostics if each.severity == "error"]

    @cached_property
    def scope(self) -> Scope:
        if self.model is not None and self.model.sources[0] is self.source:
            return self.model.scope
        findings = DiagnosticCollector()
        with findings.recover():
            return resolve(parse_with_parents(self.source, findings), self.files, findings)[0]
        return Scope(Spec((), (self.source,), {}), self.files, {}, {}, None)

    @cached_property
    def statements(self) -> tuple[ast.Statement, ...]:
        """Those of this file alone."""
        return parse(self.source, DiagnosticCollector())

    @cached_property
    def mentions(self) -> list[Mention]:
        return mentions(self.statements, self.scope)

    @cached_property
    def extends(self) -> Span | None:
        found = (
            each for each in self.statements if isinstance(each, ast.Setting) and each.keyword == "extends"
        )
        return next((each.parts[0].span for each in found), None)

    def mention_at(self, offset: int) -> Mention | None:
        here = (each for each in self.mentions if each.span.start <= offset <= each.span.end)
        return next((each for each in here if declaration_of(each.symbol, self.scope)), None)

    def definition_at(self, offset: int) -> Span | None:
        sources = self.scope.spec.sources
        if len(sources) > 1 and self.extends and self.extends.start <= offset <= self.extends.end:
            return Span(sources[1], 0, 0)
        mention = self.mention_at(offset)
        return definition_of(mention.symbol, self.scope) if mention else None

    def describe(self, symbol: Symbol) -> str:
        """In Markdown: what it is, its description, and its statement."""
        declared = declaration_of(symbol, self.scope)
        assert declared is not None
        text = declared.span.brief(_LONGEST_STATEMENT)
        fence = "```" + "`" * text.count("`")
        source = declared.span.source
        origin = f"From `{source.path.name}`." if source is not self.source and source.path else ""
        parts = [
            f"`{symbol.text}`: {self.summary(symbol)}",
            declared.description,
            f"{fence}epi\n{text}\n{fence}",
        ]
        return "\n\n".join(filter(None, [*parts, origin]))

    def summary(self, symbol: Symbol) -> str:
        """Such as `param by age, in 1 / day`."""
        if symbol.namespace != "name":
            return f"label of {symbol.axis}" if symbol.axis else symbol.namespace
        kind = self.scope.declarations[symbol.text].keyword
        if axis := self.scope.axes.get(symbol.text):
            more = f" and {axis.size - _MOST_LABELS} more" if axis.size > _MOST_LABELS else ""
            return f"strata with the labels {', '.join(axis.labels[:_MOST_LABELS])}{more}"
        measured = self.model and _axes_and_unit(self.model, symbol.text)
        if not measured:
            return kind
        axes, unit = measured
        return f"{kind}{' by ' * bool(axes)}{', '.join(map(str, axes))}, {unit}"


def _axes_and_unit(model: CheckedModel, name: str) -> tuple[Axes, str] | None:
    time, money = model.timeline.unit.word if model.timeline else "day", model.currency or "money"
    if name in model.states:
        return model.states[name].by, "in people"
    if name in model.groups:
        return common_axes(model.states[member].by for member in model.groups[name]), "in people"
    if name in model.flows:
        return model.flows[name].axes, f"in people / {time}"
    if name in model.resources:
        return model.resources[name].capacity.axes, "in people"
    if weight := model.weights.get(name):
        return weight.axes, f"in {money}" if weight.kind == "cost" else f"in {weight.kind.upper()}s"
    each = model.definitions.get(name) or model.observations.get(name)
    if each is None:
        return None
    sort = model.definitions[name].value.value_type if name in model.definitions else "number"
    if sort != "number":
        return each.axes, "a condition" if sort == "condition" else f"a label of {sort}"
    if each.dimension == PURE or each.dimension.is_date:
        return each.axes, each.dimension.describe()
    written = (node.text for node in model.scope.declarations[name].walk() if isinstance(node, ast.Name))
    units = filter(None, map(model.scope.unit, written))
    time = next((unit.word for unit in units if unit.dimension.time), time)
    return each.axes, f"in {each.dimension.unit_text(time, money)}"
