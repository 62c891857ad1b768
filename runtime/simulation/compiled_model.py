"""A lowered program as machine code: its kernels, its engine and its samplers."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.codegen.emit import Module, emit
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Axis
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering.kernel_ir import CHANGES, HOOKS, Array, Buffer, Function, Program
from epiloom.runtime.engines.abi import HOOK_FIELDS
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.memory_layout import Block, Layout, Packed, Placement, Shape, placement

_SAMPLING = "epiloom.runtime.sampling"
#: The samplers that each module of that package holds.
_SAMPLERS = {"binomial": ("binomial", "multinomial"), "poisson": ("poisson",), "hypergeometric": ("pick",)}
_SAMPLERS["continuous"] = ("uniform", "normal", "gamma")
_SAMPLERS |= {"dwell": ("dwell",)}


class CompiledModel:
    """A program's generated module for a number of SIMD lanes, and the addresses of its machine code.

    Nothing is compiled until an address is first asked for. `packed` is from `packed_axes`.
    """

    def __init__(
        self, model: Model, program: Program, lanes: int, packed: Mapping[Array, Axis] | None = None
    ) -> None:
        self.program, self.lanes, self.packed = program, lanes, packed or {}
        #: What `brief_runs` keeps of the latest run, if that was brief.
        self.spares: list[Any] = []
        self.module: Module = emit(model, program, lanes, packed)
        counts = tuple(dict.fromkeys(dwell.axes[0].name for dwell in program.dwell_tables))
        counts += tuple(shared_flag_name(matrix) for matrix in program.matrices)
        self.layouts = {}
        for buffer, arrays in program.layouts.items():
            shapes = {field_name(a): self._shape(a) for a in arrays}
            self.layouts[buffer] = Layout(buffer, lanes, shapes, counts if buffer == "p" else ())

    def _shape(self, array: Array) -> Shape:
        """Return an array's shape in its layout."""
        packed = self.packed.get(array)
        return tuple(x.name if x.is_stages else Packed(x.size) if x == packed else x.size for x in array.axes)

    def block(self, buffer: Buffer, stages: Mapping[Axis, int], copies: int = 1) -> Block:
        """Return new zeroed memory for one of the program's buffers, given each dwell time's number of stages."""
        return Block(self.layouts[buffer], {axis.name: count for axis, count in stages.items()}, copies)

    def placement(self, buffer: Buffer, stages: Mapping[Axis, int]) -> Placement:
        """Return where the arrays of one of the program's buffers lie, given each dwell time's number of stages."""
        return placement(self.layouts[buffer], tuple((axis.name, count) for axis, count in stages.items()))

    @cached_property
    def functions(self) -> dict[int, Function]:
        """The program's functions by the addresses of their kernels. It compiles them, unless the cache has them."""
        addresses = native.load_source(self.module.source, self.module.functions)
        return dict(zip(addresses.values(), self.program.functions, strict=True))

    @cached_property
    def hooks(self) -> list[NDArray[np.int64]]:
        """For each of `HOOKS`, an array of the number of its kernels and then their addresses."""
        by_hook = (
            [address for address, each in self.functions.items() if each.hook == hook] for hook in HOOKS
        )
        return [np.array([len(addresses), *addresses], dtype=np.int64) for addresses in by_hook]

    @cached_property
    def hook_addresses(self) -> dict[str, int]:
        """The address of each array of `hooks`, by its field in `EngineArgs`."""
        return {field: hook.ctypes.data for field, hook in zip(HOOK_FIELDS, self.hooks, strict=True)}

    @cached_property
    def engine(self) -> int:
        """The address of the engine's `run` kernel."""
        module = ENGINES[self.program.engine].solver
        return native.load_module(f"epiloom.runtime.engines.{module}", ["run"])["run"]

    @cached_property
    def condition_kernels(self) -> dict[str, int]:
        """The addresses of the engines' kernels for switches and comparisons that the program needs, by name."""
        addresses: dict[str, int] = {}
        if self.program.comparisons or CHANGES in self.program.layouts["w"]:
            addresses |= native.load_module("epiloom.runtime.engines.triggers", ["settle"])
        if self.program.comparisons:
            addresses |= native.load_module(
                "epiloom.runtime.engines.roots", ["locate", "cross", "differentiate"]
            )
        return addresses

    @cached_property
    def history_kernels(self) -> dict[str, int]:
        """The addresses of the kernels that write and read a run's history, by name."""
        return native.load_module("epiloom.runtime.engines.history", ["remember", "recall"])

    @cached_property
    def samplers(self) -> dict[str, int]:
        """The addresses of the samplers that the program uses, by name."""
        addresses: dict[str, int] = {}
        for module, names in _SAMPLERS.items():
            if any(name in self.program.samplers for name in names):
                addresses |= native.load_module(f"{_SAMPLING}.{module}", names)
        return addresses

    @cached_property
    def fill_keys(self) -> int:
        """The address of the kernel that makes the random keys, or 0 if the program draws nothing."""
        return native.load_module(f"{_SAMPLING}.streams", ["fill_keys"])["fill_keys"] if self.samplers else 0


def field_name(array: Array) -> str:
    """Return an array's name in a block. It is bracketed, so that no count's name can equal it."""
    return f"[{array.name}]"


def shared_flag_name(matrix: Array) -> str:
    """Return the name of the count that says whether a matrix is stored once for all lanes."""
    return f"{field_name(matrix)} is shared"
