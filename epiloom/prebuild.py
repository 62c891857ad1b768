"""Fills the package's folder `prebuilt` with the cache entries that most first runs need. Building a wheel runs it.

They are ordinary entries, so they are used only with the code and the versions that made them, and on a processor
that has all the features that they were compiled for.
"""

import os
import subprocess
import sys

from epiloom.compiler.syntax.grammar import lark_parser
from epiloom.runtime.native import cache, cpu
from epiloom.user_cache import PREBUILT

#: The kernels to compile, by module of the runtime. The others are compiled by the runs that need them.
KERNELS = {
    "engines.ode": ["run"],
    "engines.quadrature": ["refine"],
    "engines.fixed_step": ["run"],
    "engines.tape_forward": ["ode", "fixed_step"],
    "engines.tape_backward": ["run"],
    "sampling.binomial": ["binomial", "multinomial"],
    "sampling.hypergeometric": ["pick"],
    "sampling.poisson": ["poisson"],
    "sampling.streams": ["fill_keys"],
}


def fill_cache() -> None:
    """Put the grammar's tables and the `KERNELS` in the cache, for the processor that this process compiles for."""
    lark_parser()
    for module, names in KERNELS.items():
        cache.load_module(f"epiloom.runtime.{module}", names)


def main() -> int:
    """Fill `prebuilt` for each level of this kind of processor, or for this processor if it has no levels.

    Returns an exit status.
    """
    PREBUILT.mkdir(exist_ok=True)
    variables = {
        name: value for name, value in os.environ.items() if not name.startswith(("EPILOOM_", "NUMBA_"))
    }
    variables["EPILOOM_CACHE"] = str(PREBUILT)
    levels = [
        {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features} for name, features in cpu.LEVELS.items()
    ]
    command = [sys.executable, "-B", "-c", "from epiloom.prebuild import fill_cache; fill_cache()"]
    processes = [subprocess.Popen(command, env=variables | level) for level in levels or [{}]]
    return int(any([process.wait() for process in processes]))  # noqa: C419 (it must wait for all)


if __name__ == "__main__":
    sys.exit(main())
