"""Machine code that comes with a wheel is used only where it fits."""

import importlib
import json
import os
import subprocess
import sys

import pytest
from support.lane_kernels import HEADER

from epiloom import prebuild
from epiloom.runtime.native import cpu, jit

V3 = "x86-64-v3"
PROCESS = """
import ctypes, json, pathlib, sys
from epiloom import user_cache
from epiloom.runtime.native import cache as native
user_cache.PREBUILT = pathlib.Path("prebuilt")
exec(sys.argv[1])
# Only whether it would compile matters, and the test is cheaper if it does not.
if sys.argv[2] == "load":
    native._jit = lambda: sys.exit(print('"compiles"'))
    native.importlib.import_module = lambda name: None
    native._kernels_by_symbol = lambda *arguments: None
number = ctypes.c_double(2.0)
native.invoke(native.load_module("doubling", ["run"])["run"], ctypes.addressof(number))
print(number.value)
"""

needs_v3 = pytest.mark.skipif(cpu.level_identity() is None, reason="this processor has no standard level")


def answer(folder, step="load", before="", **variables):
    usual = {name: value for name, value in os.environ.items() if name != "EPILOOM_LANES"}
    variables = {"EPILOOM_CACHE": "cache", "NUMBA_CPU_FEATURES": cpu.LEVELS[V3]} | variables
    command = [sys.executable, "-B", "-c", PROCESS, before, step]
    return json.loads(subprocess.check_output(command, cwd=folder, env=usual | variables))


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder with a module, and with its machine code as a wheel would bring it."""
    folder = tmp_path_factory.mktemp("installed")
    source = f"{HEADER}\n@kernel(ADDRESS)\ndef run(p):\n    doubles(p)[0] = 2 * doubles(p)[0]\n"
    (folder / "doubling.py").write_text(source, encoding="utf-8")
    assert answer(folder, "build", EPILOOM_CACHE="prebuilt", NUMBA_CPU_NAME=V3) == 4
    return folder


@needs_v3
def test_a_processor_with_more_features_uses_it(installed):
    assert answer(installed, NUMBA_CPU_FEATURES=cpu.LEVELS[V3] + ",+adx") == 4
    assert not (installed / "cache").exists()


@needs_v3
@pytest.mark.parametrize(
    "difference",
    [
        {"NUMBA_CPU_FEATURES": cpu.LEVELS.get(V3, "").replace("+fma", "-fma")},
        {"NUMBA_CPU_NAME": "haswell"},
        {"EPILOOM_LANES": "8"},
        {"before": "native.llvmlite.__version__ += '.1'"},
        {"before": "native.cpu.TRIPLE = 'x86_64-pc-windows-msvc'"},
    ],
    ids=["a feature", "a chosen processor", "the lanes", "a version", "the system"],
)
def test_it_is_not_used_where_anything_differs(installed, difference):
    assert answer(installed, **difference) == "compiles"


@needs_v3
@pytest.mark.parametrize("pattern", ["prebuilt/*.bin", "doubling.py"])
def test_it_is_not_used_once_it_or_its_source_has_changed(installed, pattern):
    (path,) = installed.glob(pattern)
    original = path.read_bytes()
    try:
        path.write_bytes(original + b"1\n")
        assert answer(installed) == "compiles"
    finally:
        path.write_bytes(original)


def test_the_kernels_that_a_wheel_brings_exist():
    """A failure to compile them does not fail the build, so a renamed one would be missed."""
    for module, names in prebuild.KERNELS.items():
        found = vars(importlib.import_module(f"epiloom.runtime.{module}"))
        assert all(isinstance(found.get(name), jit.Kernel) for name in names), module
