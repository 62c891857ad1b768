"""The table of built-in functions agrees with the modules that cannot import it."""

import numpy as np
import pytest
from support.small_specs import run

from epiloom.compiler.codegen import emit
from epiloom.compiler.ir.builtins import FUNCTIONS, function_of
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.export import python_engines
from epiloom.runtime.engines import prelude

PRIMITIVES = [function for function in FUNCTIONS.values() if function.kernel]


def test_the_prelude_and_the_standalone_script_provide_every_kernel_function():
    for name in set(emit.FUNCTIONS.values()) - {"abs"}:
        # Only a log density or its gradient has these, and a standalone script has neither.
        is_of_fits = name in ("log1p", "log_rising", "digamma", "chain")
        assert hasattr(prelude, name) and (is_of_fits or hasattr(python_engines, name)), name


def test_each_function_is_found_from_its_node():
    for name, function in FUNCTIONS.items():
        assert function.help and bool(function.numpy) == bool(function.kernel)
        assert function.op in (Op.FLOW, Op.BECOMES) or function_of(Expr(function.op, data=name)) is function
        assert function.op is not Op.CALL or function.definition


def test_the_kernel_form_of_each_function_gives_what_its_numpy_form_gives():
    calls = {f.name: f"{f.name}({', '.join(['X / person', '2'][: f.arity])})" for f in PRIMITIVES}
    outputs = "".join(f"output of_{name} = {call}\n" for name, call in calls.items())
    results = run(f"time 0 to 1 day\nstate X\ninit X = 1.7\n{outputs}")
    for function in PRIMITIVES:
        expected = function.numpy(*np.array([1.7, 2])[: function.arity])
        assert results[f"of_{function.name}"][-1] == pytest.approx(expected, rel=1e-14)
