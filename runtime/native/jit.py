"""Kernels and their helpers: Python functions that numba turns into LLVM code, and LLVM into one object file.

numba's dispatcher would optimise each function twice and make machine code for it, and then do so again in
every caller. Here numba only types and lowers, and LLVM runs once over the kernels that were asked for.
"""

import gc
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import compiler, config, cpu, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import Signature

from epiloom.runtime.native import cpu as processor
from epiloom.runtime.native.buffers import BufferType
from epiloom.runtime.native.kernel_syntax import Unsupported
from epiloom.runtime.native.memory_layout import Layout
from epiloom.runtime.native.operations import Builtin
from epiloom.runtime.native.translate import translate

ADDRESS = INTEGER = types.int64


class _UnoptimisedLibrary(JITCodeLibrary):
    """A function's LLVM code as numba lowered it, linked with whatever it calls.

    `numba_support.PRIVATE_PARTS` must list each method that this overrides.
    """

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        """Set the module's data layout, and skip numba's optimisation of each function."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Skip numba's optimisation of the linked module."""

    def _finalize_final_module(self) -> None:
        """Mark the library as finished, without making machine code."""
        self._finalized = True


class Helper(Builtin):
    """A function that kernels call. It is compiled for the types with which it is called, and inlined."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, self._type_call, self._lower_call)
        self._lowered: dict[tuple[types.Type, ...], Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self!r} runs only as machine code: load it with epiloom.runtime.native")

    def lowered(self, arguments: Sequence[types.Type]) -> Any:
        """Return numba's compilation result (typed, unoptimised LLVM code) for these argument types."""
        key = tuple(arguments)
        if key not in self._lowered:
            flags: Any = compiler.Flags()
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
            flags.nrt = False
            flags.error_model = "numpy"
            flags.fastmath = cpu.FastMathOptions(False)
            flags.forceinline = not isinstance(self, Kernel)
            result = types.none if isinstance(self, Kernel) else None
            typing, target = cpu_target.typing_context, cpu_target.target_context
            library = _UnoptimisedLibrary(target.codegen(), self.function.__qualname__)
            self._lowered[key] = compiler.compile_extra(
                typing, target, self.function, key, result, flags, {}, library=library
            )
        return self._lowered[key]

    def _type_call(self, arguments: Sequence[types.Type]) -> Signature | None:
        """Return the signature of a call with these argument types."""
        return self.lowered(arguments).signature

    def _lower_call(self, context: Any, builder: ir.IRBuilder, call: Signature, values: Sequence[Any]) -> Any:
        """Emit a call of this function, and link its code into the caller."""
        lowered = self.lowered(call.args)
        context.add_linking_libs([lowered.library])
        return context.call_internal(builder, lowered.fndesc, call, values)


class Kernel(Helper):
    """A function with fixed argument types and no result, which is compiled on its own and called by address."""

    def __init__(self, function: Callable[..., None], argument_types: Sequence[Any]) -> None:
        super().__init__(function)
        self.argument_types = tuple(BufferType(t) if isinstance(t, Layout) else t for t in argument_types)

    def _type_call(self, arguments: Sequence[types.Type]) -> Signature | None:
        """Return the kernel's signature, or None if the arguments cannot be converted to its types."""
        if len(arguments) != len(self.argument_types):
            return None
        pairs = zip(arguments, self.argument_types, strict=True)
        if any(cpu_target.typing_context.can_convert(given, wanted) is None for given, wanted in pairs):
            return None
        return self.lowered(self.argument_types).signature


def kernel(*argument_types: Any) -> Callable[[Callable[..., None]], Kernel]:
    """Return a decorator that makes a function a `Kernel`. Each type is a `Layout` or one of numba's types."""
    return lambda function: Kernel(function, argument_types)


#: The decorator for a function that kernels call, with positional arguments.
helper = Helper


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """Raise at the end any Ctrl-C that came during a finaliser, where Python drops it. llvmlite has many of those."""
    usual, interrupts = sys.unraisablehook, list[Any]()
    sys.unraisablehook = lambda lost: (interrupts.append if lost.exc_type is KeyboardInterrupt else usual)(
        lost
    )
    try:
        yield
    finally:
        sys.unraisablehook = usual
    if interrupts:
        raise KeyboardInterrupt


@contextmanager
def _compiling() -> Iterator[None]:
    """Hold numba's lock, with its JIT on even under `NUMBA_DISABLE_JIT`: a kernel cannot run as plain Python.

    The search for reference cycles is paused too, since it would go through numba's many objects again and again.
    """
    settings: Any = config
    with global_compiler_lock, _keeping_interrupts():
        settings.reload_config()
        previous, settings.DISABLE_JIT = settings.DISABLE_JIT, False
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            settings.DISABLE_JIT = previous
            if was_collecting:
                gc.enable()


@_compiling()
def optimised_module(kernels: Mapping[str, Kernel]) -> llvm.ModuleRef:
    """Return one optimised LLVM module that exports each kernel under the given symbol, and nothing else.

    Generated kernels are translated directly, and the others go through numba.
    """
    direct, others = ir.Module("kernels"), dict(kernels)
    for symbol, each in kernels.items():
        if all(isinstance(kind, BufferType) for kind in each.argument_types):
            with suppress(Unsupported):
                translate(direct, symbol, each.function, [kind.layout for kind in each.argument_types])
                del others[symbol]
    machine = processor.target_machine()
    direct.triple, direct.data_layout = processor.TRIPLE, str(machine.target_data)
    module = llvm.parse_assembly(str(direct))
    if others:
        module.link_in(_lowered_module(others))
    module.verify()
    optimise(module, machine)
    return module


def _lowered_module(kernels: Mapping[str, Kernel]) -> llvm.ModuleRef:
    """Return the unoptimised module that numba makes of the kernels, which exports them by the given symbols."""
    lowered = {symbol: each.lowered(each.argument_types) for symbol, each in kernels.items()}
    # A declaration keeps the linker from dropping a function that nothing calls.
    declarations = cpu_target.target_context.create_module("kernels")
    for result in lowered.values():
        cpu_target.target_context.declare_function(declarations, result.fndesc)
    module = llvm.parse_assembly(str(declarations))
    for result in lowered.values():
        module.link_in(result.library._get_module_for_linking(), preserve=True)
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration:
            symbol.linkage = "internal"
    for name, result in lowered.items():
        function = module.get_function(result.fndesc.llvm_func_name)
        function.name = name
        function.linkage = "external"
    return module


def optimise(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    """Run LLVM's optimisation passes on a module, in place, for a target machine."""
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False
    tuning.loop_unrolling = True
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)


@_compiling()
def machine_code(kernels: Mapping[str, Kernel]) -> bytes:
    """Return an object file of the kernels."""
    module = optimised_module(kernels)
    # LLVM's loader reserves no room for its table of C functions. One writable word gets it a page.
    padding = f'target triple = "{module.triple}"\n@epiloom.room = global i64 1'
    module.link_in(llvm.parse_assembly(padding))
    return processor.target_machine().emit_object(module)


@_compiling()
def listing(kernels: Mapping[str, Kernel], stage: str) -> str:
    """Return the kernels as optimised LLVM code (stage "llvm") or as assembly ("asm")."""
    if stage not in ("llvm", "asm"):
        raise ValueError(f"the stage must be 'llvm' or 'asm', not {stage!r}")
    module = optimised_module(kernels)
    return str(module) if stage == "llvm" else processor.target_machine().emit_assembly(module)


@_compiling()
def provide_symbols() -> None:
    """Make numba tell LLVM where its support functions are."""
    cpu_target.target_context.refresh()
