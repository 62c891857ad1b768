"""A formula as machine code with its memory, and sequences of native calls that need no Python between them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Axis, Expr
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.formulas import Formula, lower_formula
from epiloom.runtime.engines.abi import Clock
from epiloom.runtime.engines.formula_abi import STEP_WORDS, FormulaArgs
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.memory_layout import Block
from epiloom.runtime.simulation.compiled_model import CompiledModel, field_name

Integers = NDArray[np.int64]
#: For each array of a formula, the place of each of its cells in a job's row, in the order stored.
Places = Mapping[kir.Array, Integers]
#: A table of the address of each job's row, and the places in those rows.
Transfer = tuple[Integers, Places]
#: A transfer of outputs, and how many doubles of each row are set to 0 before the outputs are added to them.
Target = tuple[Transfer, int]
#: The places of an array that has one cell, and is alone in its row.
ONLY_CELL = np.zeros(1, np.int64)
_REPORT = kir.HOOKS.index("report")


def row_addresses(array: Array) -> Integers:
    """Return the address of each row of a two-dimensional array."""
    return array.ctypes.data + array.strides[0] * np.arange(len(array), dtype=np.int64)


def consecutive_places(sizes: Mapping[kir.Array, int]) -> tuple[dict[kir.Array, Integers], int]:
    """Return the places of arrays of these sizes that lie one after another in a row, and the length of the row."""
    ends = np.cumsum([0, *sizes.values()])
    return {array: np.arange(ends[at], ends[at + 1]) for at, array in enumerate(sizes)}, int(ends[-1])


def count_view(block: Block, name: str) -> Integers:
    """Return a writable view, of length 1, of one of a block's integers."""
    return block._headers[0, block.layout.header[name] :][:1]


def _kernel(name: str) -> int:
    """Return the address of a kernel of `engines.formulas`."""
    return native.load_module("epiloom.runtime.engines.formulas", ["evaluate", "call_in_turn"])[name]


@dataclass(frozen=True)
class Step:
    """One call of a kernel in a `call_sequence`.

    Attributes:
        call: The kernel's address, and then its arguments.
        stop: A word that ends the sequence if the call leaves it other than 0.
        reset: A word that is set to 0 before the call.
    """

    call: Sequence[int]
    stop: Integers | None = None
    reset: Integers | None = None


class _NativeSequence:
    """Kernels that are called in turn by machine code, without the GIL."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self._steps, self._spare = steps, np.zeros(1, np.int64)
        self._table = np.zeros(2 + STEP_WORDS * len(steps), np.int64)
        self._table[0] = len(steps)
        for row, step in zip(self._table[2:].reshape(-1, STEP_WORDS), steps, strict=True):
            words = [(self._spare if word is None else word).ctypes.data for word in (step.reset, step.stop)]
            row[: 2 + len(step.call)] = *words, *step.call
        self._run = partial(native.invoke, _kernel("call_in_turn"), self._table.ctypes.data)

    def __call__(self) -> Step | None:
        """Make the calls, and return the step that ended the sequence, or None if all of them finished."""
        self._run()
        done = self._table.item(1)
        return self._steps[done] if done < len(self._steps) else None


def call_sequence(steps: Sequence[Step | Callable[[], None]]) -> Callable[[], Step | None]:
    """Return a function that takes these steps in turn, and returns the one that ended the sequence, or None.

    Neighbouring kernels are called by machine code, without the GIL. A Python function may stand between them.
    """
    calls: list[Callable[[], Step | None]] = []
    for is_native, group in groupby(steps, lambda step: isinstance(step, Step)):
        members = list(group)
        calls += [_NativeSequence(members)] if is_native else members  # type: ignore[arg-type]
    return calls[0] if len(calls) == 1 else lambda: next(filter(None, (call() for call in calls)), None)


class CompiledFormula:
    """The machine code of a formula for a number of lanes, and the values of its constants. Threads may share it.

    `evaluate` gives a constant's value, with shape (1, 1, *axes). `dwell_tables` and `stages` are those of the
    engine's program, if the formula has values by stage.
    """

    def __init__(
        self,
        model: Model,
        formula: Formula,
        lanes: int,
        evaluate: Callable[[Expr], Array],
        dwell_tables: Iterable[Expr] = (),
        stages: Mapping[Axis, int] | None = None,
    ) -> None:
        program, self.stages = lower_formula(model, formula, dwell_tables), stages or {}
        self.compiled = CompiledModel(model, program, lanes)
        self.constants = self.compiled.block("p", self.stages)
        for array, value in program.fixed.items():
            cells = evaluate(value)[0, 0].transpose([value.axes.index(axis) for axis in array.axes])
            _cells(self.constants, array)[...] = cells[..., np.newaxis]


class BoundFormula:
    """One thread's memory for a compiled formula, connected to a row of doubles for each job.

    The inputs are read from the `sources`, and the outputs are added to the `targets`. The caller may change the tables
    of the rows' addresses between calls, and must keep the rows themselves alive.

    Attributes:
        failed: Whether each job of the latest call failed a check.
        jobs: The number of jobs of the next call, as an array of one integer. It starts at 1.
        step: The call, which ends its sequence if any job fails.
    """

    def __init__(
        self,
        formula: CompiledFormula,
        sources: Sequence[Transfer],
        targets: Sequence[Target],
        most_jobs: int,
    ) -> None:
        compiled, self._in_use = formula.compiled, list[object]([formula])
        blocks = {name: compiled.block(name, formula.stages) for name in ("y", "w", "row")}  # type: ignore[arg-type]
        self.failed = np.zeros(most_jobs, np.int64)
        args, clock = Block(FormulaArgs), Block(Clock)
        args.update(
            **{name: block.address for name, block in blocks.items()},
            p=formula.constants.address,
            kernels=compiled.hooks[_REPORT].ctypes.data,
            sources=self._table(blocks["y"], [(source, 0) for source in sources]),
            targets=self._table(blocks["row"], targets),
            failed_jobs=self.failed.ctypes.data,
            lanes=compiled.lanes,
            jobs=1,
        )
        self._in_use += [blocks, args, clock]
        self.jobs = count_view(args, "jobs")
        self.step = Step((_kernel("evaluate"), args.address, clock.address), count_view(args, "any_failed"))

    def _table(self, block: Block, transfers: Sequence[Target]) -> int:
        """Return the address of a table of transfers to or from a block. Arrays that it lacks are left out."""
        words, none = [len(transfers)], [np.zeros(0, np.int64)]
        for (rows, places), cleared in transfers:
            used = [array for array in places if field_name(array) in block.starts]
            cells = np.concatenate(none + [_addresses(_cells(block, array)) for array in used])
            offsets = np.concatenate(none + [np.ravel(places[array]) for array in used])
            assert len(cells) == len(offsets)
            self._in_use += [rows, cells, offsets]
            words += [rows.ctypes.data, len(cells), cells.ctypes.data, offsets.ctypes.data, cleared]
        self._in_use.append(table := np.array(words, np.int64))
        return table.ctypes.data

    def __call__(self, jobs: int) -> None:
        """Evaluate the formula for this many jobs."""
        self.jobs[0] = jobs
        native.invoke(*self.step.call)


def _cells(block: Block, array: kir.Array) -> Array:
    """Return a view of an array in a block, with shape (*axes, lane), without the spare stage of an array by stage."""
    view = block.view(field_name(array))
    return view[:-1] if array.axes and array.axes[0].is_stages else view


def _addresses(cells: Array) -> Integers:
    """Return the address of the first lane of each cell of a view, in order."""
    indices = np.indices(cells.shape[:-1], np.int64).reshape(cells.ndim - 1, cells[..., 0].size)
    return cells.ctypes.data + np.array(cells.strides[:-1], np.int64) @ indices
