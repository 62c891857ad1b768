"""W2 against the numba loop, with both compiled for a processor that has AVX2 but not AVX-512.

On another kind of processor, or one without AVX2, it measures the processor as it is.

python benchmarks/without_avx512.py [AGES ...]
"""

import os
import subprocess
import sys
from pathlib import Path

from epiloom.runtime.native import cpu

LEVEL = "x86-64-v3"

if __name__ == "__main__":
    chosen = {"NUMBA_CPU_NAME": LEVEL, "NUMBA_CPU_FEATURES": cpu.LEVELS[LEVEL]} if cpu.has("avx512f") else {}
    print(f"Compiled for {chosen.get('NUMBA_CPU_NAME', cpu.NAME)}", flush=True)
    command = [sys.executable, Path(__file__).with_name("workloads.py"), "W2", *sys.argv[1:]]
    sys.exit(subprocess.run(command, env=os.environ | chosen).returncode)
