"""One checked version of a spec, and the answers to questions about a place in it."""

from functools import cached_property
from time import perf_counter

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


class SpecDocument:
    """One version of a spec's text, which is checked when this is made.

    Attributes:
        model: The checked model. While the text has errors it is `earlier`, the model of the last version without
            any, which still knows most axes and units.
        diagnostics: What the check reported.
        seconds: How long the check took.
    """

    def __init__(self, source: Source, files: TableFiles, earlier: CheckedModel | None = None) -> None:
        self.source, self.files = source, files
        self.model = earlier
        self.diagnostics: tuple[Diagnostic, ...]
        began = perf_counter()
        try:
            self.model = check(source, files)
            self.diagnostics = self.model.warnings
        except EpiloomError as error:
            self.diagnostics = error.diagnostics
        self.seconds = perf_counter() - began

    @property
    def errors(self) -> list[Diagnostic]:
        """The diagnostics that are errors."""
        return [item for item in self.diagnostics if item.severity == "error"]

    @cached_property
    def scope(self) -> Scope:
        """The declarations of this text and of those that it extends, as far as they can be resolved despite errors."""
        if self.model is not None and self.model.sources[0] is self.source:
            return self.model.scope
        findings = DiagnosticCollector()
        with findings.recover():
            return resolve(parse_with_parents(self.source, findings), self.files, findings)[0]
        return Scope(Spec((), (self.source,), {}), self.files, {}, {}, None)

    @cached_property
    def statements(self) -> tuple[ast.Statement, ...]:
        """The statements of this file alone, without inherited ones."""
        return parse(self.source, DiagnosticCollector())

    @cached_property
    def mentions(self) -> list[Mention]:
        """Every name and label in this file, with what it refers to."""
        return mentions(self.statements, self.scope)

    @cached_property
    def extends(self) -> Span | None:
        """The span of the file name after `extends`, if there is one."""
        settings = (statement for statement in self.statements if isinstance(statement, ast.Setting))
        return next((setting.parts[0].span for setting in settings if setting.keyword == "extends"), None)

    def mention_at(self, offset: int) -> Mention | None:
        """Return the mention of a declared symbol at this offset in the text, if there is one."""
        here = (mention for mention in self.mentions if mention.span.start <= offset <= mention.span.end)
        return next((mention for mention in here if declaration_of(mention.symbol, self.scope)), None)

    def definition_at(self, offset: int) -> Span | None:
        """Return where the symbol at this offset is declared. For the file name after `extends`, that is the file's
        start.
        """
        sources = self.scope.spec.sources
        if len(sources) > 1 and self.extends and self.extends.start <= offset <= self.extends.end:
            return Span(sources[1], 0, 0)
        mention = self.mention_at(offset)
        return definition_of(mention.symbol, self.scope) if mention else None

    def describe(self, symbol: Symbol) -> str:
        """Return the hover text for a symbol, in Markdown: its summary, its description and its statement."""
        declared = declaration_of(symbol, self.scope)
        assert declared is not None
        text = declared.span.brief(_LONGEST_STATEMENT)
        fence = "```" + "`" * text.count("`")
        source = declared.span.source
        origin = f"From `{source.path.name}`." if source is not self.source and source.path else ""
        heading, code = f"`{symbol.text}`: {self.summary(symbol)}", f"{fence}epi\n{text}\n{fence}"
        return "\n\n".join(filter(None, [heading, declared.description, code, origin]))

    def summary(self, symbol: Symbol) -> str:
        """Return a symbol's kind, axes and unit in a few words, such as `param by age, in 1 / day`."""
        if symbol.namespace != "name":
            return f"label of {symbol.axis}" if symbol.axis else symbol.namespace
        kind = self.scope.declarations[symbol.text].keyword
        if axis := self.scope.axes.get(symbol.text):
            more = f" and {axis.size - _MOST_LABELS} more" if axis.size > _MOST_LABELS else ""
            return f"strata with the labels {', '.join(axis.labels[:_MOST_LABELS])}{more}"
        axes_and_unit = self.model and _axes_and_unit(self.model, symbol.text)
        if not axes_and_unit:
            return kind
        axes, unit = axes_and_unit
        return f"{kind}{' by ' * bool(axes)}{', '.join(map(str, axes))}, {unit}"


def _axes_and_unit(model: CheckedModel, name: str) -> tuple[Axes, str] | None:
    """Return a name's axes and a phrase for its unit, such as `in people`; None if the model has no such value."""
    time, money = model.timeline.unit.word if model.timeline else "day", model.currency or "money"
    if name in model.states:
        return model.states[name].by, "in people"
    if name in model.groups:
        return common_axes(model.states[member].by for member in model.groups[name]), "in people"
    if name in model.flows:
        return model.flows[name].axes, f"in people / {time}"
    if name in model.switches:
        return model.switches[name].by, "a condition"
    if name in model.resources:
        return model.resources[name].capacity.axes, "in people"
    if weight := model.weights.get(name):
        return weight.axes, f"in {money}" if weight.kind == "cost" else f"in {weight.kind.upper()}s"
    declared = model.definitions.get(name) or model.observations.get(name)
    if declared is None:
        return None
    value_type = model.definitions[name].value.value_type if name in model.definitions else "number"
    if value_type != "number":
        return declared.axes, "a condition" if value_type == "condition" else f"a label of {value_type}"
    if declared.dimension == PURE or declared.dimension.is_date:
        return declared.axes, declared.dimension.describe()
    written = (node.text for node in model.scope.declarations[name].walk() if isinstance(node, ast.Name))
    units = filter(None, map(model.scope.unit, written))
    time = next((unit.word for unit in units if unit.dimension.time), time)
    return declared.axes, f"in {declared.dimension.unit_text(time, money)}"
