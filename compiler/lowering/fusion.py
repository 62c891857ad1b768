"""Removes the statements that no result needs, fuses the loops of the others, and assembles the program."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from epiloom.compiler.ir.expr import Axis, Cells, Expr, Next, Op
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.builder import BlockBuilder, LoweringContext
from epiloom.compiler.lowering.kernel_ir import Access, Array, CellStatement, Draw, LoopNest, Statement

# numba and LLVM take more than twice as long over a function that is twice as long.
_NEST_STATEMENTS, _FUNCTION_STATEMENTS = 48, 96
BodyItem = Statement | LoopNest


def build_program(
    ctx: LoweringContext,
    builders: Sequence[BlockBuilder],
    inits: tuple[tuple[Cells, Expr], ...],
    results: tuple[kir.Result, ...],
    exit_rates: tuple[kir.Check, ...],
) -> kir.Program:
    """Return the program made of these blocks, with one or more kernels for each."""
    live = _live_arrays([statement for builder in builders for statement in builder.statements])
    functions = []
    for builder in builders:
        for part, body in enumerate(fused_parts(_prune(builder.statements, live)), 1):
            checks = tuple(s.check for s in statements_in(body) if isinstance(s, kir.RuntimeCheck))
            name = builder.name if part == 1 else f"{builder.name} part {part}"
            purpose = (
                builder.purpose if part == 1 else f"Continue the kernel `{builder.name.replace(' ', '_')}`."
            )
            functions.append(kir.Function(builder.hook, name, purpose, tuple(body), checks))
    blocks = [block for function in functions for block in function.body]
    in_memory = (live - local_arrays(blocks)) | {array for array in ctx.arrays if array.is_shared}
    layouts: dict[kir.Buffer, tuple[Array, ...]] = {}
    for buffer in ("y", "p", "w", "row"):
        arrays = [array for array in ctx.arrays if array.buffer == buffer and array in in_memory]
        # Arrays by stage go last, so that the places of the others are constants.
        layouts[buffer] = tuple(sorted(arrays, key=lambda array: any(axis.is_stages for axis in array.axes)))
    statements = list(statements_in(blocks))
    draws = [statement for statement in statements if isinstance(statement, Draw)]
    matrices = [statement.matrix for statement in statements if isinstance(statement, kir.MatrixProduct)]
    matrices += [a for each in statements if isinstance(each, kir.SparseMatrixProduct) for a in each.matrix]
    drawn = (array for draw in draws for array in (draw.total, *draw.parts) if array)
    layouts["drawn"] = tuple(replace(array, buffer="drawn") for array in drawn)
    advancing = (
        block for f in functions if f.hook in ("advance", "wait", "peaks", "margins") for block in f.body
    )
    values = (s.value for s in statements_in(advancing) if isinstance(s, CellStatement))
    is_forced = any(node.op is Op.TIME for value in values for node in value.walk())
    recalls = tuple(statement for statement in statements if isinstance(statement, kir.Recall))
    fixed_checks = {(c.value, c.span, c.key, c.role): c for c in (*ctx.time_dependence.checks, *ctx.checks)}
    return kir.Program(
        engine=ctx.engine,
        functions=tuple(functions),
        layouts=layouts,
        fixed={array: value for array, value in ctx.fixed.items() if array in live},
        matrices=tuple(dict.fromkeys(matrix for matrix in matrices if matrix.buffer == "p")),
        series={array: value for array, value in ctx.series.items() if array in live},
        spans=tuple(ctx.time_dependence.series),
        states={name: array for name, array in ctx.states.items() if array in live},
        inits=inits,
        dwell_tables=tuple(dict.fromkeys(ctx.dwell_tables)),
        breaks=tuple(ctx.time_dependence.breaks.values()),
        checks=tuple(fixed_checks.values()),
        results=results,
        exit_rates=exit_rates,
        recalls=recalls,
        samplers=frozenset(draw.sampler for draw in draws),
        forcing="none" if not is_forced else "abrupt" if ctx.time_dependence.jumps else "smooth",
    )


def fused_parts(statements: Sequence[Statement]) -> Iterator[list[BodyItem]]:
    """Yield the bodies of the kernels that run some statements in turn, with their loops fused."""
    return _split_by_length(_fuse_downwards(_fuse(statements)))


def statements_in(blocks: Iterable[BodyItem]) -> Iterator[Statement]:
    """Yield the simple statements of a kernel's body, from inside its loops too."""
    for block in blocks:
        if isinstance(block, LoopNest):
            yield from block.statements
        elif isinstance(block, kir.WhileLoop):
            yield from statements_in((*block.test, *block.body))
        else:
            yield block


def _arrays_written(statement: Statement) -> Iterator[Array]:
    """Yield the arrays that a statement writes. A derivative counts as a write of its state."""
    for access in statement.accesses():
        if access.mode is not None:
            yield replace(access.array, buffer="y") if access.array.buffer == "dy" else access.array


def _live_arrays(statements: list[Statement]) -> set[Array]:
    """Return the arrays on which a recorded value or a check depends."""
    writers: dict[Array, list[Statement]] = defaultdict(list)
    pending = []
    for statement in statements:
        for array in _arrays_written(statement):
            writers[array].append(statement)
            if array.buffer == "row" or array.is_shared:
                pending.append(statement)
        if isinstance(statement, kir.RuntimeCheck):
            pending.append(statement)
    live: set[Array] = set()
    while pending:
        for access in pending.pop().accesses():
            if access.array not in live:
                live.add(access.array)
                pending += writers[access.array]
    return live


def _prune(statements: list[Statement], live: set[Array]) -> list[Statement]:
    """Return the checks, and the statements that write a live array."""
    return [s for s in statements if isinstance(s, kir.RuntimeCheck) or live.intersection(_arrays_written(s))]


def _fuse(statements: Sequence[BodyItem]) -> list[BodyItem]:
    """Return the statements in loop nests. Each joins the first nest with its loops that follows all it depends on."""
    blocks: list[BodyItem] = []
    seen: dict[Array, dict[tuple[int, Access], None]] = defaultdict(dict)
    for statement in _group_draws(statements):
        if isinstance(statement, kir.WhileLoop):
            test, body = _fuse(statement.test), _fuse(statement.body)
            statement = replace(statement, test=tuple(test), body=tuple(body))
        loops = statement.loops if isinstance(statement, CellStatement) else None
        accesses, first = list(statement.accesses()), 0
        for access in accesses:
            for place, earlier in seen[access.array]:
                if place >= first and _conflict(earlier, access):
                    can_share = loops is not None and _can_share_loops(earlier, access, loops)
                    first = place if can_share else place + 1
        place = first
        while place < len(blocks) and not _can_join(blocks[place], statement):
            place += 1
        if place == len(blocks):
            blocks.append(
                LoopNest(statement.loops, [statement]) if isinstance(statement, CellStatement) else statement
            )
        elif isinstance(block := blocks[place], LoopNest) and isinstance(statement, CellStatement):
            block.statements.append(statement)
        elif isinstance(block, Draw) and isinstance(statement, Draw):
            blocks[place] = replace(block, parts=block.parts + statement.parts, origin=None)
        for access in accesses:
            seen[access.array][place, access] = None
    return blocks


def _group_draws(statements: Sequence[BodyItem]) -> list[BodyItem]:
    """Return the statements reordered so that independent draws are adjacent, as samplers are fastest on long
    arrays.
    """
    written: dict[Array, int] = defaultdict(int)
    read: dict[Array, int] = defaultdict(int)
    turns: dict[BodyItem, int] = {}
    for statement in statements:
        accesses, is_draw = list(statement.accesses()), isinstance(statement, Draw)
        turn = max((max(written[a.array], read[a.array] if a.mode else 0) for a in accesses), default=0)
        # Draws have the odd turns.
        turn += (turn % 2 == 1) != is_draw
        for access in accesses:
            after = written if access.mode else read
            after[access.array] = max(after[access.array], turn + (is_draw and bool(access.mode)))
        turns[statement] = turn
    return sorted(statements, key=turns.__getitem__)


def _can_join(block: BodyItem, statement: BodyItem) -> bool:
    """Return whether `statement` is of a kind that can be merged into `block`, leaving aside their dependencies.

    A loop nest takes a statement that has the same loops, until the nest is full. A draw takes another draw from
    the same sampler, unless it shares out a total.
    """
    if isinstance(block, LoopNest) and isinstance(statement, CellStatement):
        return block.loops == statement.loops and len(block.statements) < _NEST_STATEMENTS
    if isinstance(block, Draw) and isinstance(statement, Draw):
        return block.sampler == statement.sampler and block.total is None
    return False


def _conflict(earlier: Access, later: Access) -> bool:
    """Return whether two accesses to one array may touch the same cell, with at least one writing it."""
    if earlier.mode is None and later.mode is None:
        return False
    if earlier.index is None or later.index is None:
        return True
    pairs = zip(earlier.index, later.index, strict=True)
    return not any(isinstance(one, int) and isinstance(other, int) and one != other for one, other in pairs)


def _can_share_loops(earlier: Access, later: Access, loops: kir.Loops) -> bool:
    """Return whether two conflicting accesses give the same result in one loop nest as in two."""
    if earlier.index is None or later.index is None:
        # A check's own arrays are read only by the runtime, once the function has returned.
        return later.mode is None and later.index is None and earlier.index is not None
    if earlier.mode in ("+=", "-=") and later.mode in ("+=", "-="):
        return True
    shared = {one for one, other in zip(earlier.index, later.index, strict=True) if one == other}
    # Loops over stages run downwards, so a stage is read before the one below writes to it.
    if earlier.mode is None and loops and loops[0][0].is_stages and later.index[:1] == (Next(loops[0][0]),):
        shared |= set(earlier.index[:1])
    return all(axis in shared for axis, _ in loops)


def _fuse_downwards(blocks: list[BodyItem]) -> list[BodyItem]:
    """Return the blocks with each nest that adds to the next label, as ageing does, joined to the one that it follows.

    The joined loop runs downwards, so that a cell is still read before anyone arrives in it. The people who move then
    need no working array.
    """
    joined: list[BodyItem] = []
    for block in blocks:
        shifts = {to.axis for access in block.accesses() for to in access.index or () if isinstance(to, Next)}
        if isinstance(block, LoopNest) and len(shifts) == 1 and not (axis := shifts.pop()).is_stages:
            earlier = next((each for each in reversed(joined) if _conflicts(each, block)), None)
            if isinstance(earlier, LoopNest) and _can_join_downwards(earlier, block, axis):
                earlier.statements += block.statements
                earlier.loops = tuple(
                    (each, tuple(reversed(labels or range(each.size))) if each == axis else labels)
                    for each, labels in earlier.loops
                )
                continue
        joined.append(block)
    return joined


def _conflicts(earlier: BodyItem, later: BodyItem) -> list[tuple[Access, Access]]:
    """Return the pairs of accesses that make the order of two blocks matter."""
    others = list(later.accesses())
    return [(a, b) for a in earlier.accesses() for b in others if a.array == b.array and _conflict(a, b)]


def _can_join_downwards(earlier: LoopNest, later: LoopNest, axis: Axis) -> bool:
    """Return whether two nests give the same bits as one whose loop over `axis` runs downwards."""
    if earlier.loops != later.loops or len(earlier.statements) + len(later.statements) > _NEST_STATEMENTS:
        return False

    def is_in_order(first: Access, second: Access, may_shift: bool) -> bool:
        """Return whether two accesses reach a cell in the same turn, or else the second in a later turn."""
        pairs = zip(first.index or (), second.index or (), strict=False)
        turns = {a for a, b in pairs if a == b or (may_shift and a == axis and b == Next(axis))}
        return all(each in turns or Next(each) in turns for each, _ in earlier.loops)

    within = _conflicts(earlier, earlier) + _conflicts(later, later)
    return all(is_in_order(*pair, False) for pair in within) and all(
        is_in_order(*pair, True) for pair in _conflicts(earlier, later)
    )


def _split_by_length(blocks: list[BodyItem]) -> Iterator[list[BodyItem]]:
    """Yield a kernel's body in parts that are short enough to compile quickly."""
    body: list[BodyItem] = []
    length = 0
    for block in blocks:
        size = sum(1 for _ in statements_in([block]))
        if body and length + size > _FUNCTION_STATEMENTS:
            yield body
            body, length = [], 0
        body.append(block)
        length += size
    if body:
        yield body


def local_arrays(blocks: Iterable[BodyItem]) -> set[Array]:
    """Return the working arrays that are only ever used one cell at a time, and so can be plain variables."""
    uses: dict[Array, list[tuple[BodyItem, Access]]] = defaultdict(list)
    pending = list(blocks)
    while pending:
        block = pending.pop()
        if isinstance(block, kir.WhileLoop):
            pending += [*block.test, *block.body]
            uses[block.more].append((block, Access(block.more, None)))
        else:
            for access in block.accesses():
                uses[access.array].append((block, access))
    found = set()
    for array, used in uses.items():
        nest, first = used[0]
        is_cell = isinstance(nest, LoopNest) and first.mode == "=" and first.index is not None
        is_cell = is_cell and set(first.index or ()) == {axis for axis, _ in nest.loops}  # type: ignore[union-attr]
        is_cell = is_cell and not array.is_shared
        if array.buffer == "w" and is_cell and all(b is nest and a.index == first.index for b, a in used):
            found.add(array)
    return found
