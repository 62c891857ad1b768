"""The variables of the results: what the kernel records at each row, and what is worked out from that."""

from dataclasses import replace

from epiloom.compiler.common.dimensions import MONEY, PEOPLE
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, ZERO, Dependence, Expr, FlowRef, Op
from epiloom.compiler.lowering.accumulators import Accumulators, in_result_units
from epiloom.compiler.lowering.builder import BlockBuilder
from epiloom.compiler.lowering.kernel_ir import Check, Result

_RUNNING = Dependence.PEOPLE | Dependence.TOTAL


class Reporter:
    def __init__(self, report: BlockBuilder, peaks: BlockBuilder, ledger: Accumulators | None) -> None:
        self.report, self.ctx, self.model, self.ledger = report, report.ctx, report.ctx.model, ledger
        self.peaks, self.recorded = peaks, dict[Expr, Expr]()
        self._has_peaks = self.ctx.array("w", "peaks begun", (), "0 until the first values have been noted")

    def finish(self) -> None:
        """Call this once every result has been asked for."""
        self.peaks.assign(self._has_peaks, ONE)

    def value(self, name: str, value: Expr) -> Result:
        return Result(name, self._recorded(name, self.ctx.prepare(value)), value.axes, None, "", "value")

    def result(self, name: str) -> Result:
        model, ctx = self.model, self.ctx
        declared = next(
            (
                each[name]
                for each in (model.states, model.flows, model.definitions, model.weights)
                if name in each
            ),
            None,
        )
        description = declared.description if declared else ""
        with ctx.writing(declared):
            if name in model.states or name in model.groups:
                members = [model.states[member] for member in model.groups.get(name, [name])]
                by = ex.common_axes(member.by for member in members)
                people = ex.sum_of(ex.sum_to(Expr(Op.STATE, (), m.axes, m.name), by) for m in members)
                return Result(name, self._recorded(name, people), by, PEOPLE, description, "state")
            if name in model.flows:
                flow = model.flows[name]
                moved = ex.apply(Op.NEW, Expr(Op.FLOW, (), flow.axes, FlowRef("flow", name)))
                source = model.states[flow.moves[0].source].by if flow.moves[0].source else ()
                by = tuple(dict.fromkeys([*(axis for axis in source if axis in flow.axes), *flow.axes]))
                return Result(name, self._recorded(name, moved), by, PEOPLE, description, "flow")
            if name in model.definitions:
                definition = model.definitions[name]
                value = ctx.prepare(Expr(Op.NAME, (), definition.axes, name))
                value = self._recorded(name, value, Check(ZERO, definition.value.span))
                return Result(name, value, definition.by, definition.dimension, description, "output")
            weights = [w for w in model.weights.values() if name in (w.name, w.kind)]
            lines = [
                self.ledger.line(w) if self.ledger else in_result_units(w, ctx.prepare(w.value))
                for w in weights
            ]
            self.ctx.checks += [
                Check(line, w.span) for w, line in zip(weights, lines, strict=True) if not line.reads
            ]
            value = lines[0] if name in model.weights else ex.sum_of(ex.sum_to(line, ()) for line in lines)
            dimension = MONEY if weights[0].kind == "cost" else None
            kind = "weight" if name in model.weights else "total"
            return Result(name, self._recorded(name, value), value.axes, dimension, description, kind)

    def _recorded(self, name: str, value: Expr, check: Check | None = None) -> Expr:
        """Has the kernel record the parts of `value` that depend on the run. The rest is worked out from the rows."""
        if not value.reads and check is not None:
            self.ctx.checks.append(replace(check, value=value))
        if value.op is Op.PEAK and value.args[0].reads and not _needs_rows(value.args[0]):
            return value.with_args([self._largest(name, value, check)])
        if not value.reads & (_RUNNING | Dependence.OUTPUT_TIMES):
            return value
        if value.op is Op.NEW:
            return value.with_args([self._recorded(f"{name} total", ex.apply(Op.TOTAL, value.args[0]))])
        if _needs_rows(value):
            inner = check if value.op in (Op.NAMED, Op.PEAK) else None
            return value.map(lambda argument: self._recorded(name, argument, inner))
        if value not in self.recorded:
            array = self.ctx.array("row", name, value.axes)
            bound = self.report.bind(value.args[0] if value.op is Op.NAMED and value.name == name else value)
            self.report.assign(array, bound)
            if check is not None and bound.op is not Op.STORED:
                self.report.check(replace(check, value=bound), array.load())
            self.recorded[value] = array.load().at(value.span)
        return self.recorded[value]

    def _largest(self, name: str, peak: Expr, check: Check | None) -> Expr:
        """The largest value so far of a `peak`'s argument, which the kernel follows between the rows too."""
        if peak not in self.recorded:
            largest = self.ctx.array("w", f"{name} so far", peak.axes)
            now = self.peaks.bind(peak.args[0])
            now = self.peaks.checked(f"{name} now", replace(check or Check(now, peak.span), value=now))
            larger = ex.apply(Op.MAX, largest.load(), now)
            self.peaks.assign(largest, ex.choose(self._has_peaks.load(), larger, now))
            row = self.ctx.array("row", name, peak.axes)
            self.report.assign(row, largest.load())
            self.recorded[peak] = row.load().at(peak.args[0].span)
        return self.recorded[peak]


def _needs_rows(value: Expr) -> bool:
    """Whether it can be evaluated only from the rows of a result, once the run is over."""
    return bool(value.reads & Dependence.OUTPUT_TIMES) or any(
        n.op is Op.RADIUS and n.reads for n in value.walk()
    )
