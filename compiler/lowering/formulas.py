"""Lowers formulas that are evaluated outside an engine, such as a prior's density, to kernels of their own.

A formula reads its inputs from arrays of the buffer `y`, and writes its outputs to arrays of `row`. Whatever reads no
input is hoisted to `p`, as it is for an engine, and numpy evaluates it once.
"""

from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.desugar import expand
from epiloom.compiler.ir.dwell_times import DwellTable
from epiloom.compiler.ir.evaluate import CELL_BY_CELL
from epiloom.compiler.ir.expr import ONE, Axes, Dependence, Expr, Op
from epiloom.compiler.ir.model import Model
from epiloom.compiler.ir.sparse import as_sparse_products
from epiloom.compiler.lowering.builder import BlockBuilder, LoweringContext
from epiloom.compiler.lowering.fusion import build_program
from epiloom.compiler.lowering.kernel_ir import Array, Check, Program, stored_array

_SHAPING = (Op.REPEAT, Op.INDEX, Op.SUM, Op.LOOK_UP, Op.NAMED)
#: The operations that kernels lack, but whose values and derivatives numpy can supply to them.
NUMPY_OPS = frozenset({Op.DWELL_TABLE, Op.RADIUS})
#: The terms of a longer sum get a loop of their own, since LLVM does not vectorise a loop that adds in order.
_SHORT_SUM = 16


class NotCompilable(Exception):
    """Raised for a value that only numpy can evaluate. Its argument says what stands in the way."""


@dataclass(frozen=True)
class Slope:
    """The data of a node that stands for the derivative of one of the `NUMPY_OPS` by its argument number `by`.

    `axes` and any `table` are those of the node that is differentiated.
    """

    by: int
    axes: Axes
    table: DwellTable | None


@dataclass(frozen=True, eq=False)
class Formula:
    """Some outputs and checks, whose expressions have been through an `Inliner`.

    Attributes:
        name: The name of its kernel.
        purpose: The kernel's docstring.
        outputs: The value of each array of the buffer `row`.
        checks: A job fails if one of these does.
    """

    name: str
    purpose: str
    outputs: Mapping[Array, Expr]
    checks: Sequence[Check] = ()


class Inliner:
    """Rewrites expressions in the operations that kernels have, with each definition that reads an input inlined.

    `values` gives each definition's expression, in which an input is the load of an array. In a result, `reads` is
    set on exactly the nodes that depend on an input. The operations in `kept` are left as they are.
    """

    def __init__(self, values: Mapping[str, Expr], kept: Container[Op] = ()) -> None:
        self.values, self._kept = values, kept
        self._is_varied: dict[Expr, bool] = {}
        self._inlined: dict[Expr, Expr] = {}

    def is_varied(self, value: Expr) -> bool:
        """Return whether a value depends on an input, directly or through the definitions that it names."""
        if value not in self._is_varied:
            parts = (self.values[value.name],) if value.op is Op.NAME else value.args
            self._is_varied[value] = value.op is Op.STORED or any(map(self.is_varied, parts))
        return self._is_varied[value]

    def __call__(self, value: Expr) -> Expr:
        """Return a value rewritten. Raises `NotCompilable` if an input reaches an operation that kernels lack."""
        if not self.is_varied(value):
            # What changes in time is read at one moment here, so it is as fixed as the rest.
            return Expr(Op.AT_START, (), value.axes, value, value.value_type) if value.reads else value
        if value not in self._inlined:
            self._inlined[value] = ex.repeat(self._rewritten(value), value.axes)
        return self._inlined[value]

    def _rewritten(self, value: Expr) -> Expr:
        """Return the rewritten form of a node that depends on an input, perhaps without some of its axes."""
        op, args = value.op, value.args
        if op is Op.STORED:
            return value
        if op is Op.NAME:
            meaning = self(self.values[value.name])
            return ex.named(value.name, meaning) if meaning.args and meaning.reads else meaning
        if op is Op.AT_START:
            return self(value.held)
        if op is Op.DWELL_TABLE and (scaled := self._scaled_table(value)):
            return self(scaled)
        is_unit = op in (Op.MULTIPLY, Op.DIVIDE) and args[1].op is Op.UNIT and args[1].unit.scale == 1
        if is_unit or op in (Op.READ, Op.OTHERWISE):
            return self(args[0])
        if op is Op.SUM and as_sparse_products(value, self.values):
            raise NotCompilable("a product with a sparse table")
        if op in CELL_BY_CELL or op in _SHAPING or op in self._kept:
            return value.with_args(map(self, args))
        if (expanded := expand(value)) is value:
            raise NotCompilable(f"`{value.op_name}`")
        return self(expanded)

    def _scaled_table(self, node: Expr) -> Expr | None:
        """Return a table of rates as that of scale 1, divided by the scale, or None unless only its scale varies."""
        table, (scale, *others) = node.dwell_table, node.args
        has_scale = (
            table.family and not table.entries and table.quantity in ("leaving", "moving on", "is fitted")
        )
        if not has_scale or any(map(self.is_varied, others)):
            return None
        standard = node.with_args([ONE, *others])
        return standard if table.quantity == "is fitted" else standard / scale


def lower_formula(model: Model, formula: Formula, dwell_tables: Iterable[Expr] = ()) -> Program:
    """Return the program of a formula. Its kernels have the hook `report`, and must all be called, in order.

    `dwell_tables` are those of the engine's program, if the formula has values by stage.
    """
    ctx = LoweringContext(model, {name: each.value for name, each in model.definitions.items()}, "ode")
    ctx.dwell_tables += dwell_tables
    roots = [*formula.outputs.values(), *(check.value for check in formula.checks)]
    nodes = nodes_in_order(roots)
    inputs = [stored_array(node) for node in nodes if node.op is Op.STORED]
    ctx.arrays = dict.fromkeys([*inputs, *formula.outputs])
    block, shared = BlockBuilder(ctx, "report", "record results"), _sharing(nodes, roots)
    block.name, block.purpose = formula.name, formula.purpose
    # There are no breakpoints, so what an engine would evaluate at them is evaluated with the rest.
    ctx.at_breakpoints = block
    for check in formula.checks:
        block.check(replace(check, value=shared(check.value)))
    for terms in _innermost_long_sums(nodes):
        block.materialise(shared(terms), "term")
    first = BlockBuilder(ctx, "report", "record results")
    first.name, first.purpose, first.statements = block.name, block.purpose, block.statements
    if first.statements:
        block.name, block.purpose = f"{formula.name} outputs", "Finish what the kernel above began."
    block.statements = []
    for array, value in formula.outputs.items():
        block.assign(array, shared(value))
    return build_program(ctx, [first, block], (), (), ())


def nodes_in_order(roots: Iterable[Expr]) -> list[Expr]:
    """Return the distinct nodes of the `roots` that depend on an input, each after its arguments."""
    found: dict[Expr, None] = {}
    pending = [root for root in roots if root.reads][::-1]
    while pending:
        waiting = [each for each in pending[-1].args if each.reads and each not in found]
        if waiting:
            pending += reversed(waiting)
        else:
            found[pending.pop()] = None
    return list(found)


def _is_long_sum(node: Expr) -> bool:
    """Return whether a node is a sum of many terms that take some work each."""
    return node.op is Op.SUM and bool(node.args[0].args) and ex.cell_count(node.args[0].axes) > _SHORT_SUM


def _innermost_long_sums(nodes: list[Expr]) -> list[Expr]:
    """Return the terms of each long sum among the `nodes` that does not itself read a long sum."""
    above, terms = set[Expr](), []
    for node in nodes:
        if not above.isdisjoint(node.args):
            above.add(node)
        elif _is_long_sum(node):
            above.add(node)
            terms.append(node.args[0])
    return terms


def _sharing(nodes: list[Expr], roots: list[Expr]) -> Callable[[Expr], Expr]:
    """Return a function that names each part of a value that is used twice, so that a kernel computes it once."""
    uses = Counter([*roots, *(argument for node in nodes for argument in node.args)])
    uses.update(_innermost_long_sums(nodes))

    @cache
    def shared(node: Expr) -> Expr:
        """Return a node with its shared parts named, and itself too if it is shared."""
        if node.reads is Dependence.NOTHING or not node.args:
            return node
        rebuilt = node.with_args(map(shared, node.args))
        is_free = node.op in (Op.NAMED, Op.REPEAT, Op.INDEX)
        return rebuilt if uses[node] < 2 or is_free else ex.named(node.op_name, rebuilt)

    return shared
