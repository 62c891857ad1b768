"""The memory and the machine code with which one thread finds the gradient of a run."""

import copy
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering.adjoint import MORE, Adjoint, Section, lower_adjoint
from epiloom.compiler.lowering.kernel_ir import HOOKS, Array, Function, Program
from epiloom.runtime.engines import tape_abi as abi
from epiloom.runtime.engines.abi import HOOK_FIELDS
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Block, aligned_rows
from epiloom.runtime.simulation.compiled_formula import count_view
from epiloom.runtime.simulation.compiled_model import CompiledModel, field_name
from epiloom.runtime.simulation.execution import Execution, stored_values
from epiloom.runtime.simulation.workspace import Workspace

_ENGINES = "epiloom.runtime.engines"
#: The tape starts with room for this many bytes, and may grow to the second number. Unused pages cost no memory.
_FIRST_TAPE, MOST_TAPE = 2**22, 2**30
#: A state with more cells than this fills the vectors of one lane, and a batch's tape would not fit in the cache.
_SMALL = 48


class CompiledAdjoint(NamedTuple):
    """A program's adjoint, and its generated module."""

    adjoint: Adjoint
    compiled: CompiledModel


@lru_cache(maxsize=8)
def compiled_adjoint(model: Model, program: Program, varied: frozenset[Array], lanes: int) -> CompiledAdjoint:
    """Return a program's adjoint by some of its inputs, for a number of lanes."""
    adjoint = lower_adjoint(program, varied)
    return CompiledAdjoint(adjoint, CompiledModel(model, adjoint.program, lanes))


def adjoint_lanes(execution: Execution) -> int:
    """Return on how many lanes an execution's gradients are quickest, if there are several to find at a time."""
    cells = execution.compiled.placement("y", execution.stage_counts).cells
    return WIDTH if cells <= _SMALL and len(execution.breakpoints) == 1 else 1


class AdjointRun:
    """Runs the first jobs of a workspace with a tape, and then finds the derivatives by their varying inputs.

    It reads the inputs from the workspace's `execution`, and writes the results there. It never uses the workspace's
    own blocks. A job's results and derivatives do not depend on the jobs beside it.

    Args:
        workspace: A workspace of the `ode` or the `discrete` engine, whose program has no obstacles.
        varied: The arrays of `p` and of the initial state that differ between jobs.
        lanes: 1, or the full width if the jobs share their breakpoints.

    Attributes:
        forward_call: The address of the kernel that runs the jobs, and its arguments.
        backward_call: Likewise, for the kernel that fills `varying_adjoints` from `row_adjoints`.
        compiled: The adjoint's kernels.
        jobs: One integer, which the caller may set: how many jobs to run, from 1 to `lanes`.
        status: One integer, which is 0 if any job of the latest batch ended well.
        outcomes: How each of those jobs ended, as in `tape_abi`.
        row_adjoints: The derivative of some number by each cell of a job's results, which the caller fills. With
            several lanes, it has a row for each.
        varying_adjoints: Likewise, the derivative of that number by each cell of the job's `execution.varying`.
    """

    def __init__(self, workspace: Workspace, varied: Collection[Array], lanes: int = 1) -> None:
        execution = copy.copy(workspace.execution)
        assert lanes == 1 or len(execution.breakpoints) == 1
        assert set(varied) == {array for array, values in execution.inputs.items() if len(values) > 1}
        scenario, self._model = execution.scenarios[0], execution.scenarios[0].model
        adjoint, compiled = compiled_adjoint(self._model, execution.program, frozenset(varied), lanes)
        execution.compiled, execution.program, self.compiled = compiled, compiled.program, compiled
        execution.inputs = execution.inputs | {
            array: stored_values(scenario, compiled.program, array).reshape(1, -1)
            for array in compiled.program.fixed
            if array not in execution.inputs
        }
        self._own, self._in_use = Workspace(execution), list[Any]()
        self._addresses = {function: address for address, function in compiled.functions.items()}
        args, stages, is_ode = self._own.args, execution.stage_counts, ENGINES[compiled.program.engine].is_ode
        args.update(first=0, last=1, **self._hooks(adjoint.sections))

        cells, rows = len(execution.grid.output_times) * execution.row_cells, (lanes,) * (lanes > 1)
        self.row_adjoints = np.zeros((*rows, cells))
        self.varying_adjoints = np.zeros((*rows, execution.varying.shape[1]))
        self.jobs, self.status = count_view(args, "last"), np.zeros(1, np.int64)
        progress = aligned_rows(1, abi.PROGRESS_VECTORS * WIDTH)
        self.outcomes = progress[0, abi.OUTCOME * WIDTH :][:lanes]
        adjoints = compiled.block("y", stages, abi.ADJOINT_COPIES if is_ode else 1)
        p_bar, row_bar, probe = (compiled.block(buffer, stages) for buffer in ("p", "row", "y"))
        for array in compiled.program.states.values():
            probe.view(field_name(array))[...] = 1
        # Sizes and signs that follow no pattern of the strata, so that inflows and outflows do not cancel.
        wave = np.cos(2.4 * (np.arange(probe.length) // lanes))
        probe.data *= wave + np.sign(wave)
        targets, p = self._own._arrays["targets"], self._own.blocks["p"]
        is_param = (targets >= p.address) & (targets < p.address + p.spacing)
        sources = targets + np.where(is_param, p_bar.address - p.address, adjoints.address - args["y_start"])
        self._in_use += [adjoints, p_bar, row_bar, probe]
        self._tape = Block(abi.TapeArgs)
        self._tape.update(
            status=self.status.ctypes.data,
            progress=progress.ctypes.data,
            result_cells=cells,
            adjoints=adjoints.address,
            probe=probe.address,
            p_bar=p_bar.address,
            p_size=p_bar.length // WIDTH,
            row_bar=row_bar.address,
            setup=self._kernel_list(adjoint.setup),
            row_adjoints=self.row_adjoints.ctypes.data,
            varying_adjoints=self.varying_adjoints.ctypes.data,
            sources=self._kept(sources),
        )
        # The kernels write over a full tape from its start, so it must hold its largest single record.
        largest = max([self._frame(section)[0] for section in adjoint.sections] + [adjoints.spacing * 6])
        self._allocate(max(_FIRST_TAPE, 2 * largest))

        solver = ENGINES[compiled.program.engine].solver
        forward = native.load_module(f"{_ENGINES}.tape_forward", [solver])[solver]
        backward = native.load_module(f"{_ENGINES}.tape_backward", ["run"])["run"]
        self.forward_call = forward, args.address, self._tape.address, self._own.clock.address
        self.backward_call = backward, args.address, self._tape.address

    def _kept(self, words: Iterable[int]) -> int:
        """Return the address of an array of these integers, which lasts as long as this object."""
        self._in_use.append(array := np.array([*words, 0], np.int64))
        return int(array.ctypes.data)

    def _kernel_list(self, functions: Collection[Function]) -> int:
        """Return the address of the number of some kernels, which is followed by their addresses."""
        return self._kept([len(functions), *(self._addresses[function] for function in functions)])

    def _frame(self, section: Section) -> tuple[int, NDArray[np.int64]]:
        """Return the bytes of a section's frame, and its header, which only a frame with stages needs."""
        execution = self._own.execution
        places = execution.compiled.placement(section.tape, execution.stage_counts)
        arrays = execution.program.layouts[section.tape]
        header = (
            places.header if any(axis.is_stages for a in arrays for axis in a.axes) else places.header[:0]
        )
        size = 8 * (len(header) + places.cells * execution.compiled.lanes) + abi.TRAILER_BYTES
        return -(-size // abi.LINE_BYTES) * abi.LINE_BYTES, header

    def _hooks(self, sections: tuple[Section, ...]) -> dict[str, int]:
        """Describe the sections to the engine. Returns the address of each hook's first section, by its field."""
        self._in_use.append(table := np.zeros((len(sections), abi.SECTION_WORDS), np.int64))
        addresses = table.ctypes.data + table.strides[0] * np.arange(len(sections) + 1, dtype=np.int64)
        firsts = dict.fromkeys(HOOK_FIELDS, 0)
        for at, (row, section) in reversed(list(enumerate(zip(table, sections, strict=True)))):
            firsts[HOOK_FIELDS[HOOKS.index(section.hook)]] = addresses[at]
            row[abi.FORWARD], row[abi.BACKWARD] = map(self._kernel_list, (section.forward, section.backward))
            row[abi.FRAME_BYTES], header = self._frame(section)
            row[abi.HEADER], row[abi.HEADER_WORDS] = self._kept(header), len(header)
            following = at + section.step
            if following < len(sections) and sections[following].hook == section.hook:
                row[abi.NEXT] = addresses[following]
            if section.is_test:
                row[abi.MORE] = self._own.blocks["w"].view(field_name(MORE)).ctypes.data
                row[abi.NEXT_IF_MORE] = addresses[at + 1]
        return firsts

    def _allocate(self, size: int) -> None:
        """Replace the tape by one of this many bytes."""
        self._memory = aligned_rows(1, size // 8)
        self._tape.update(bottom=self._memory.ctypes.data, limit=self._memory.ctypes.data + size)

    def provide(self) -> bool:
        """Make the tape longer, if that is what the latest run lacked. Returns whether to repeat the run."""
        if self.status[0] != abi.TAPE_FULL or self._memory.nbytes >= MOST_TAPE:
            return False
        self._allocate(min(4 * self._memory.nbytes, MOST_TAPE))
        return True

    @property
    def is_stiff(self) -> bool:
        """Whether the latest run was given up for its number of steps. An ordinary run may still succeed."""
        return self.status[0] in (abi.TOO_MANY_STEPS, abi.TAPE_FULL)

    def stiffness(self) -> Diagnostic:
        """Return the message that says why a run that `is_stiff` has no gradient."""
        key = "gradient-stiff" if self.status[0] == abi.TOO_MANY_STEPS else "gradient-too-long"
        return diagnostic(key, self._model.time_span, gigabytes=MOST_TAPE // 2**30)

    def forward(self) -> bool:
        """Run the jobs, and fill their results. Returns whether any ended well."""
        native.invoke(*self.forward_call)
        while self.provide():
            native.invoke(*self.forward_call)
        return not self.status[0]

    def backward(self) -> None:
        """Fill `varying_adjoints` from `row_adjoints`, for the latest run."""
        native.invoke(*self.backward_call)
