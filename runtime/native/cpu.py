"""Detects the processor and its SIMD width, without importing numba."""

import os

import llvmlite.binding as llvm


def _host_features() -> str:
    """Return this processor's features as LLVM lists them, such as "+avx2,-avx512f"."""
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every platform.
        return ""


TRIPLE: str = llvm.get_process_triple()
_CHOSEN_NAME = os.environ.get("NUMBA_CPU_NAME")
NAME: str = _CHOSEN_NAME or llvm.get_host_cpu_name()
# As in numba, choosing the generic processor turns the host's features off. LLVM also gives that name to a
# processor that is newer than itself, which must keep them.
FEATURES: str = os.environ.get("NUMBA_CPU_FEATURES", "" if _CHOSEN_NAME == "generic" else _host_features())


def has(feature: str) -> bool:
    """Return whether kernels may use the processor feature that LLVM calls by this name."""
    return f"+{feature}" in FEATURES.split(",")


def _width() -> int:
    """Return the number of SIMD lanes: `EPILOOM_LANES` if it is set, else 8 with AVX-512 and 4 without."""
    configured = os.environ.get("EPILOOM_LANES", "").strip()
    if not configured:
        return 8 if has("avx512f") else 4
    if configured not in ("4", "8"):
        raise ValueError(f"EPILOOM_LANES must be 4 or 8, not {configured!r}")
    return int(configured)


#: How many runs a kernel works on at once. Results do not depend on it.
WIDTH: int = _width()


_V3 = "+cx16,+sahf,+popcnt,+sse3,+ssse3,+sse4.1,+sse4.2,+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
_V4 = f"{_V3},+avx512f,+avx512bw,+avx512cd,+avx512dq,+avx512vl"
#: The standard levels of this kind of processor, highest first, with the features that each needs.
LEVELS = {"x86-64-v4": _V4, "x86-64-v3": _V3} if TRIPLE.startswith("x86_64") else {}


def identity(name: str = NAME, features: str = FEATURES) -> str:
    """Return a text that holds everything about a processor, by default this one, that machine code depends on."""
    return f"{TRIPLE} {name} {features} lanes={WIDTH}"


def level_identity() -> str | None:
    """Return the `identity` of the highest of `LEVELS` whose code this processor can run.

    It is None if there is no such level, or if the user has named the processor to compile for.
    """
    present = set(FEATURES.split(","))
    fitting = (level for level in LEVELS.items() if present.issuperset(level[1].split(",")))
    return None if _CHOSEN_NAME else next((identity(*level) for level in fitting), None)


def target_machine() -> llvm.TargetMachine:
    """Return a new LLVM code generator for this processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if TRIPLE.startswith("x86_64") and "linux" in TRIPLE:
        # The JIT's default code model spends an instruction and a register on the address of each constant.
        reloc, codemodel = "pic", "small"
    else:
        reloc = "static" if TRIPLE.startswith("x86") else "pic" if TRIPLE.startswith("p") else "default"
        codemodel = "jitdefault"
    return llvm.Target.from_triple(TRIPLE).create_target_machine(
        cpu=NAME, features=FEATURES, opt=2, reloc=reloc, codemodel=codemodel, jit=True
    )
