"""Compile kernels once, keep their machine code, and load it again without importing numba."""

from __future__ import annotations

import contextlib
import ctypes
import hashlib
import importlib
import importlib.util
import json
import linecache
import os
import re
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from epiloom.runtime.native import cpu

# The parts of the runtime that can end up in machine code, or that decide how it is made and stored.
_COMPILED_PARTS = ("native/*.py", "sampling/*.py", "engines/*.py")
# LLVM may turn its intrinsics of these names into calls of the C library.
_C_FUNCTIONS = {"pow", "sin", "cos", "exp", "log", "floor", "ceil", "trunc", "memset", "memcpy", "memmove"}
_STRING_OR_COMMENT = re.compile(
    r"""(\"{3}.*?\"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')|\s*#[^\n]*""", re.S
)
_CHECKSUM_BYTES = hashlib.sha256().digest_size

_lock = threading.RLock()
_addresses: dict[str, dict[str, int]] = {}
# An engine owns the memory that its code is in. Each object file has its own, so symbols cannot collide.
_engines: dict[bytes, llvm.ExecutionEngine] = {}
_compilations = 0


def cache_directory() -> Path:
    """Where generated modules and machine code are kept. Deleting it is always safe."""
    chosen = os.environ.get("EPILOOM_CACHE")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("epiloom")


def compilations() -> int:
    """How many kernels this process has had to compile."""
    return _compilations


def load_module(name: str, functions: Sequence[str]) -> dict[str, int]:
    """The addresses of kernels in an importable module, which is imported only if they must be compiled."""
    return _load(_module_key(name), functions, lambda: importlib.import_module(name))


def load_source(source: str, functions: Sequence[str]) -> dict[str, int]:
    """The addresses of kernels in the text of a generated module."""
    key = _key(source)
    path = _source_path(key)
    if _read(path) != source.encode():
        _write(path, source.encode())
    return _load(key, functions, lambda: _execute(source))


def inspect_source(source: str, functions: Sequence[str], stage: str) -> str:
    """Kernels of a generated module as optimised LLVM code (stage "llvm") or as assembly ("asm")."""
    from epiloom.runtime.native import jit

    with _lock:
        return jit.listing(_kernels(_execute(source), functions), stage)


def is_cached(source: str, functions: Sequence[str] = ()) -> bool:
    """Whether these kernels of a generated module (by default, any of them) can be had without compiling."""
    key = _key(source)
    loaded = _addresses.get(key, {})
    if functions:
        return all(name in loaded or _read_entry(key, name) is not None for name in functions)
    try:
        stored = [path.name.split(".")[1] for path in cache_directory().glob(f"{key}.*.bin")]
    except OSError:
        stored = []
    return bool(loaded) or any(_read_entry(key, name) is not None for name in stored)


def invoke(address: int, *arguments: int) -> None:
    """Run a kernel without the GIL. It ignores any arguments after those that it declares."""
    # numba's convention: places for the result and for an exception come first, and a status is returned.
    places = (ctypes.c_void_p * 2)()
    start = ctypes.addressof(places)
    status = _prototype(len(arguments))(address)(start, start + 8, *map(int, arguments))
    if status > 0:
        raise RuntimeError("a kernel raised an exception")


@cache
def _prototype(count: int) -> Any:
    return ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, *[ctypes.c_int64] * count)


def _origin(module: str) -> Path:
    found = importlib.util.find_spec(module)
    if found is None or found.origin is None:
        raise ModuleNotFoundError(f"no module named {module!r}", name=module)
    return Path(found.origin)


@cache
def _toolchain() -> bytes:
    """A digest of everything besides a kernel's own source that its machine code depends on."""
    digest = hashlib.sha256(f"{cpu.identity()} {llvmlite.__version__} {sys.version_info[:2]}".encode())
    digest.update(_origin("numba").with_name("_version.py").read_bytes())
    root = Path(__file__).parents[1]
    parts = [list(root.glob(pattern)) for pattern in _COMPILED_PARTS]
    assert all(parts), "a pattern that matches no file would leave stale machine code in use"
    for path in sorted(path for part in parts for path in part):
        digest.update(path.relative_to(root).as_posix().encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.digest()


def _key(source: str) -> str:
    code = _STRING_OR_COMMENT.sub(lambda match: match[1] or "", "\n" + source).lstrip("\n")
    return hashlib.sha256(_toolchain() + code.encode()).hexdigest()[:32]


@cache
def _module_key(name: str) -> str:
    return _key(f"{name}\n{_origin(name).read_text(encoding='utf-8')}")


def _source_path(key: str) -> Path:
    return cache_directory() / f"{key}.py"


def _entry_path(key: str, function: str) -> Path:
    return cache_directory() / f"{key}.{function}.bin"


def _execute(source: str) -> ModuleType:
    """Run a generated module from its text, since the copy in the cache may be missing."""
    key = _key(source)
    module = ModuleType(f"epiloom_generated_{key}")
    module.__file__ = filename = str(_source_path(key))
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    sys.modules[module.__name__] = module  # numba looks a function's module up by name.
    exec(compile(source, filename, "exec", dont_inherit=True), module.__dict__)
    return module


def _symbol(function: str) -> str:
    """The prefix keeps a kernel from being taken for the C function of the same name."""
    return "epiloom_" + function.encode("ascii", "backslashreplace").decode().replace("\\", "_")


def _kernels(module: ModuleType, functions: Sequence[str]) -> dict[str, Any]:
    from epiloom.runtime.native import jit

    for name in functions:
        if not isinstance(getattr(module, name, None), jit.Kernel):
            raise LookupError(f"{module.__file__} has no kernel named {name!r}")
    return {_symbol(name): getattr(module, name) for name in functions}


def _load(key: str, functions: Sequence[str], module: Callable[[], ModuleType]) -> dict[str, int]:
    global _compilations
    known = _addresses.setdefault(key, {})
    if any(name not in known for name in functions):
        with _lock:
            entries = {name: _read_entry(key, name) for name in functions if name not in known}
            missing = [name for name, entry in entries.items() if entry is None]
            fresh = b""
            if missing:
                fresh = _compile(module(), missing)
                _compilations += len(missing)
            for name in missing:
                _write(_entry_path(key, name), _checksum(key, name, fresh) + fresh)
            for name, entry in entries.items():
                known[name] = _engine(entry or fresh).get_function_address(_symbol(name))
    return {name: known[name] for name in functions}


def _compile(module: ModuleType, functions: Sequence[str]) -> bytes:
    """A cache entry: a line that lists the symbols needed from outside, and then an object file."""
    from epiloom.runtime.native import jit

    code, declared = jit.machine_code(_kernels(module, functions))
    needs = {name for name in declared if not name.startswith("llvm.")}
    needs |= {name.split(".")[1] for name in declared if name.startswith("llvm.")} & _C_FUNCTIONS
    return json.dumps(sorted(needs)).encode() + b"\n" + code


def _engine(entry: bytes) -> llvm.ExecutionEngine:
    if entry not in _engines:
        header, code = entry.split(b"\n", 1)
        # llvmlite's own memory manager keeps code and constants together, as short offsets require.
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), cpu.target_machine(), use_lmm=True)
        _provide(json.loads(header))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines[entry] = engine
    return _engines[entry]


def _provide(symbols: Sequence[str]) -> None:
    """See that LLVM can find each symbol, since it would end the process over one that it cannot."""
    if all(llvm.address_of_symbol(name) for name in symbols):
        return
    from epiloom.runtime.native import jit

    jit.provide_symbols()
    if absent := [name for name in symbols if not llvm.address_of_symbol(name)]:
        raise RuntimeError(f"a kernel needs {', '.join(absent)}, which this process does not have")


def _checksum(key: str, function: str, entry: bytes) -> bytes:
    return hashlib.sha256(f"{key}.{function}".encode() + entry).digest()


def _read_entry(key: str, function: str) -> bytes | None:
    stored = _read(_entry_path(key, function))
    entry = stored[_CHECKSUM_BYTES:]
    return entry if stored[:_CHECKSUM_BYTES] == _checksum(key, function, entry) else None


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _write(path: Path, content: bytes) -> None:
    """Write a whole file or none of it. A cache that cannot be written only costs time."""
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError:
        pass
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
