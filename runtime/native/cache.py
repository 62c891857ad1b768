"""Compiles kernels once, stores their machine code, and loads it again without importing numba.

A kernel is a Python function that is compiled to machine code and called by its address.
"""

import ctypes
import hashlib
import importlib
import importlib.util
import linecache
import re
import sys
import threading
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from epiloom.runtime.native import cpu
from epiloom.runtime.native.numba_support import require_numba
from epiloom.runtime.native.object_files import undefined_symbols
from epiloom.user_cache import cache_directory, read_entry, read_file, write_entry, write_file

# The parts of the runtime that can end up in machine code, or that decide how it is made and stored.
_COMPILED_PARTS = ("native/*.py", "sampling/*.py", "engines/*.py")
_STRING_OR_COMMENT = re.compile(
    r"""(\"{3}.*?\"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')|\s*#[^\n]*""", re.S
)

_lock = threading.RLock()
_addresses: dict[str, dict[str, int]] = {}
# An engine owns the memory that its code is in. Each object file has its own, so symbols cannot collide.
_execution_engines: dict[bytes, llvm.ExecutionEngine] = {}
_compilations = 0


def compilations() -> int:
    """Return how many kernels this process has compiled, because the cache did not have them."""
    return _compilations


def load_module(name: str, functions: Sequence[str]) -> dict[str, int]:
    """Return the address of each named kernel of an importable module.

    The module is imported only if a kernel must be compiled. Code for this processor's standard level, which a
    wheel brings, serves too.
    """
    own_key, level_key = _module_keys(name)
    return _load(own_key, functions, lambda: importlib.import_module(name), level_key)


def load_source(source: str, functions: Sequence[str]) -> dict[str, int]:
    """Return the address of each named kernel in the text of a generated module, compiling it if need be."""
    key = _cache_key(source)
    path = _source_path(key)
    if read_file(path) != source.encode():
        write_file(path, source.encode())
    return _load(key, functions, lambda: _import_source(source))


def inspect_source(source: str, functions: Sequence[str], stage: str) -> str:
    """Return kernels of a generated module as optimised LLVM code (stage "llvm") or as assembly ("asm")."""
    with _lock:
        return _jit().listing(_kernels_by_symbol(_import_source(source), functions), stage)


def invoke(address: int, *arguments: int) -> None:
    """Run the kernel at `address` with integer arguments, without the GIL.

    The kernel ignores any arguments after those that it declares.
    """
    # numba's convention: places for the result and for an exception come first, and a status is returned.
    places = (ctypes.c_void_p * 2)()
    start = ctypes.addressof(places)
    status = _call_signature(len(arguments))(address)(start, start + 8, *map(int, arguments))
    if status > 0:
        raise RuntimeError("a kernel raised an exception")


@cache
def _call_signature(count: int) -> Any:
    """Return the ctypes function type of a kernel that takes `count` integers."""
    return ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, *[ctypes.c_int64] * count)


def _jit() -> ModuleType:
    """Import and return the compiler of kernels, after checking that it can work with the installed numba."""
    require_numba()
    return importlib.import_module("epiloom.runtime.native.jit")


def _module_path(module: str) -> Path:
    """Return the source file of a module, without importing the module."""
    spec = importlib.util.find_spec(module)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"no module named {module!r}", name=module)
    return Path(spec.origin)


@cache
def _toolchain_digest() -> bytes:
    """Return a digest of all that a kernel's machine code depends on, besides its source and the processor."""
    digest = hashlib.sha256(f"{llvmlite.__version__} {sys.version_info[:2]}".encode())
    digest.update(_module_path("numba").with_name("_version.py").read_bytes())
    root = Path(__file__).parents[1]
    parts = [list(root.glob(pattern)) for pattern in _COMPILED_PARTS]
    assert all(parts), "a pattern that matches no file would leave stale machine code in use"
    for path in sorted(path for part in parts for path in part):
        digest.update(path.relative_to(root).as_posix().encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.digest()


def _cache_key(source: str, processor: str | None = None) -> str:
    """Return the cache key of a module: a hash of the toolchain, a processor and the source without comments."""
    code = _STRING_OR_COMMENT.sub(lambda match: match[1] or "", "\n" + source).lstrip("\n")
    return hashlib.sha256(
        _toolchain_digest() + f"{processor or cpu.identity()}\n{code}".encode()
    ).hexdigest()[:32]


@cache
def _module_keys(name: str) -> tuple[str, str | None]:
    """Return the cache keys of an importable module: for this processor, and for its standard level if it has one."""
    source, level = f"{name}\n{_module_path(name).read_text(encoding='utf-8')}", cpu.level_identity()
    return _cache_key(source), level and _cache_key(source, level)


def _source_path(key: str) -> Path:
    """Return where the cache keeps the text of a generated module."""
    return cache_directory() / f"{key}.py"


def _entry_name(key: str, function: str) -> str:
    """Return the name of the file in which the cache keeps the machine code of one kernel."""
    return f"{key}.{function}.bin"


def _import_source(source: str) -> ModuleType:
    """Execute the text of a generated module and return the module.

    It does not import the copy in the cache, which may be missing.
    """
    key = _cache_key(source)
    module = ModuleType(f"epiloom_generated_{key}")
    module.__file__ = filename = str(_source_path(key))
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    sys.modules[module.__name__] = module  # numba looks a function's module up by name.
    exec(compile(source, filename, "exec", dont_inherit=True), module.__dict__)
    return module


def _symbol(function: str) -> str:
    """Return a kernel's linker symbol. The prefix keeps it apart from a C function of the same name."""
    return "epiloom_" + function.encode("ascii", "backslashreplace").decode().replace("\\", "_")


def _kernels_by_symbol(module: ModuleType, functions: Sequence[str]) -> dict[str, Any]:
    """Return the named kernels of a module by their linker symbols. Raises `LookupError` if one is missing."""
    for name in functions:
        if not isinstance(getattr(module, name, None), _jit().Kernel):
            raise LookupError(f"{module.__file__} has no kernel named {name!r}")
    return {_symbol(name): getattr(module, name) for name in functions}


def _load(
    key: str, functions: Sequence[str], module: Callable[[], ModuleType], level_key: str | None = None
) -> dict[str, int]:
    """Return the kernels' addresses: from memory, else from the cache under either key, else from `module()`."""
    global _compilations
    addresses = _addresses.setdefault(key, {})
    if any(name not in addresses for name in functions):
        with _lock:
            entries = {
                name: read_entry(_entry_name(key, name)) for name in functions if name not in addresses
            }
            for name in entries if level_key else ():
                entries[name] = entries[name] or read_entry(_entry_name(str(level_key), name))
            missing = [name for name, entry in entries.items() if entry is None]
            compiled = b""
            if missing:
                compiled = _jit().machine_code(_kernels_by_symbol(module(), missing))
                _compilations += len(missing)
            for name in missing:
                write_entry(_entry_name(key, name), compiled)
            for name, entry in entries.items():
                addresses[name] = _link(entry or compiled).get_function_address(_symbol(name))
    return {name: addresses[name] for name in functions}


def _link(entry: bytes) -> llvm.ExecutionEngine:
    """Load a cache entry, which is an object file, into memory, once, and return the LLVM engine that owns it."""
    if entry not in _execution_engines:
        # llvmlite's own memory manager keeps code and constants together, as short offsets require.
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), cpu.target_machine(), use_lmm=True)
        _require_symbols(undefined_symbols(entry))
        engine.add_object_file(llvm.ObjectFileRef.from_data(entry))
        engine.finalize_object()
        _execution_engines[entry] = engine
    return _execution_engines[entry]


def _require_symbols(symbols: Sequence[str]) -> None:
    """Make sure that LLVM can find each external symbol, since a missing one would end the process."""
    if all(llvm.address_of_symbol(name) for name in symbols):
        return
    _jit().provide_symbols()
    if absent := [name for name in symbols if not llvm.address_of_symbol(name)]:
        raise RuntimeError(f"a kernel needs {', '.join(absent)}, which this process does not have")
