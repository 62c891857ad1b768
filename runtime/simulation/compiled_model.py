"""A lowered program as machine code, and the memory that one thread runs it in."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.codegen.emit import Module, emit
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Axis
from epiloom.compiler.lowering.kernel_ir import HOOKS, Buffer, Function, Program
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.memory_layout import Block, Layout

_SAMPLING = "epiloom.runtime.sampling"
_SAMPLER_MODULES = {
    "binomial": "binomial",
    "multinomial": "binomial",
    "poisson": "poisson",
    "pick": "hypergeometric",
}


class CompiledModel:
    def __init__(self, model: CheckedModel, program: Program, lanes: int) -> None:
        self.program, self.lanes = program, lanes
        self.module: Module = emit(model, program, lanes)
        counts = tuple(dict.fromkeys(stay.axes[0].name for stay in program.stays))
        counts += tuple(is_shared(matrix.name) for matrix in program.matrices)
        self.layouts = {
            buffer: Layout(
                buffer,
                lanes,
                {
                    field(a.name): tuple(axis.name if axis.is_stages else axis.size for axis in a.axes)
                    for a in arrays
                },
                counts if buffer == "p" else (),
            )
            for buffer, arrays in program.layouts.items()
        }

    def block(self, buffer: Buffer, stages: Mapping[Axis, int], copies: int = 1) -> Block:
        return Block(self.layouts[buffer], {axis.name: count for axis, count in stages.items()}, copies)

    @cached_property
    def functions(self) -> dict[int, Function]:
        """By address. This is where the model is compiled, unless the cache has it."""
        addresses = native.load_source(self.module.source, self.module.functions)
        return {
            addresses[name]: each
            for name, each in zip(self.module.functions, self.program.functions, strict=True)
        }

    @cached_property
    def hooks(self) -> list[NDArray[np.int64]]:
        found = ([address for address, each in self.functions.items() if each.hook == hook] for hook in HOOKS)
        return [np.array([len(addresses), *addresses], dtype=np.int64) for addresses in found]

    @cached_property
    def engine(self) -> int:
        module = ENGINES[self.program.engine].solver
        return native.load_module(f"epiloom.runtime.engines.{module}", ["run"])["run"]

    @cached_property
    def samplers(self) -> dict[str, int]:
        addresses: dict[str, int] = {}
        for module in {_SAMPLER_MODULES[name] for name in self.program.samplers}:
            names = [name for name, home in _SAMPLER_MODULES.items() if home == module]
            addresses |= native.load_module(f"{_SAMPLING}.{module}", names)
        return addresses

    @cached_property
    def fill_keys(self) -> int:
        return native.load_module(f"{_SAMPLING}.streams", ["fill_keys"])["fill_keys"] if self.samplers else 0


def field(name: str) -> str:
    """An array's name in a block, which no count's name can equal."""
    return f"[{name}]"


def is_shared(name: str) -> str:
    """The name of the count that says whether a matrix is stored once for all lanes."""
    return f"{field(name)} is shared"
