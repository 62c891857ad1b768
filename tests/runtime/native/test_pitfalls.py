"""Faults met in other modelling tools: the size of generated code, the cache and seeds."""

import ast
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from support.small_specs import RANDOM, WITH_EXACT, model, run

engines = pytest.mark.parametrize("engine", WITH_EXACT)


def epidemic(ages):
    return f"""
        time 0 to 40 days
        strata age = {", ".join(f"a{i}" for i in range(ages))}
        state S, I, R by age
        param contacts by age, age' = 1 / day
        param risk = 10%
        param doses = 50 people
        init S = 1000
        init I = 5
        flow infection: S -> I rate risk * (contacts @ (I / (S + I + R)))
        flow recovery: I -> R rate 1 / 5 days
        flow jab: S -> R count doses at 1 day every 7 days
    """


@engines
def test_code_is_as_long_for_400_strata_as_for_4(engine):
    few, many = (model(epidemic(ages)).source(engine) for ages in (4, 400))
    assert len(few.splitlines()) == len(many.splitlines())


def chain(flows):
    states = "".join(f"state X{i}\n" for i in range(flows + 1))
    return states + "".join(f"flow f{i}: X{i} -> X{i + 1} rate {i + 1} / year\n" for i in range(flows))


def fan(flows):
    """All leave one state, so each competes with all the others."""
    states = "".join(f"state X{i}\n" for i in range(flows + 1))
    return states + "".join(f"flow f{i}: X0 -> X{i + 1} rate {i + 1} / year\n" for i in range(flows))


def size(node):
    return sum(1 for _ in ast.walk(node))


@engines
@pytest.mark.parametrize("shape", [chain, fan])
def test_code_grows_in_line_with_the_flows_and_no_function_grows_long(engine, shape):
    # LLVM's time grows faster than a function's length, so it is linear only if functions stay short.
    whole, longest = {}, {}
    for flows in (10, 100, 300):
        tree = ast.parse(model("time 0 to 9 days\ninit X0 = 100\n" + shape(flows)).source(engine))
        whole[flows] = size(tree)
        longest[flows] = max(size(node) for node in tree.body if isinstance(node, ast.FunctionDef))
    # The margins allow for where functions happen to be cut. Quadratic growth would give 3 and 9.
    assert whole[300] / 300 <= 1.2 * whole[100] / 100 <= 1.2**2 * whole[10] / 10
    assert longest[300] <= 1.5 * longest[100]


def test_a_second_process_with_other_values_compiles_nothing():
    text = textwrap.dedent(epidemic(4))
    for engine in WITH_EXACT:
        # Several runs here as there, since a lone run has kernels of its own.
        model(text).run(engine=engine, runs=2, threads=1)
    script = f"""
import epiloom
from epiloom.runtime.native import cache as native
model = epiloom.loads({text!r})
for engine in {WITH_EXACT!r}:
    model.run(engine=engine, params={{"risk": 0.123, "doses": [7, 8, 9], "contacts": "2 / day"}}, seed=5)
print(native.compilations())
"""
    second = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert second.stdout.strip() == "0"


@engines
def test_one_seed_gives_the_same_bits_whatever_the_threads_and_other_runs(engine):
    def runs(count, **options):
        return run(epidemic(4), engine, params={"risk": np.linspace(0.05, 0.3, 100)[:count]}, **options)

    hundred = runs(100, seed=3)
    assert runs(100, seed=3, threads=2).equals(hundred)
    assert runs(10, seed=3).equals(hundred.isel(run=slice(10)))
    assert runs(1, seed=3).equals(hundred.isel(run=0, drop=True))
    assert runs(100, seed=4).equals(hundred) == (engine not in RANDOM)
