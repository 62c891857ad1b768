"""Run expressions of the vector layer on numpy arrays."""

import numpy as np

from epiloom.runtime.native import cache as native
from epiloom.runtime.native.cpu import WIDTH

HEADER = """
from epiloom.runtime.native import checked_math as checked, elementary
from epiloom.runtime.native.jit import ADDRESS, helper, kernel
from epiloom.runtime.native.lanes import *
from epiloom.runtime.native.memory import call, doubles, integers, transpose_out, vectors, words
"""


def evaluate(expressions, a, b=0.0, c=0.0, d=0.0, plain=False, imports=""):
    """Each expression of a, b, c and d, with these as lanes or else as plain floats."""
    pointer, step = ("doubles", 1) if plain else ("vectors", WIDTH)
    lines = "".join(f"        out[{row} * count + i] = {text}\n" for row, text in enumerate(expressions))
    source = f"""{HEADER}{imports}
@kernel(ADDRESS, ADDRESS, ADDRESS)
def run(count, inputs, outputs):
    given, out = {pointer}(inputs), {pointer}(outputs)
    for i in range(count):
        a, b, c, d = given[i], given[count + i], given[2 * count + i], given[3 * count + i]
{lines}"""
    columns = np.array(np.broadcast_arrays(a, b, c, d), dtype=float)
    size = columns.shape[1]
    inputs = np.ascontiguousarray(np.pad(columns, [(0, 0), (0, -size % WIDTH)]))
    outputs = np.empty((len(expressions), inputs.shape[1]))
    address = native.load_source(source, ["run"])["run"]
    native.invoke(address, inputs.shape[1] // step, inputs.ctypes.data, outputs.ctypes.data)
    return dict(zip(expressions, outputs[:, :size], strict=True))
