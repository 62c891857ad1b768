"""Translated kernels give the bits that Python gives for the same text, however their loops are vectorised."""

import random
from types import SimpleNamespace

import numpy as np
import pytest

import epiloom
from epiloom.runtime.engines.abi import Clock
from epiloom.runtime.native import cache as native
from epiloom.runtime.native import jit, kernel_syntax
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Block, Layout, Packed
from epiloom.runtime.native.vector_plan import plan_vectors
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.request import make_request

IMPORTS = "from epiloom.runtime.engines.prelude import Layout, Packed, clock_layout, flag, kernel\n"
STAGES = 3
SIZES = [(7, 3), (16, 2), (2, 5), (19, 4), (4, 9), (24, 3), (3, 12)]


def random_nest(rng, sizes, arrays):
    """A loop nest whose statements may read, overwrite, shift or sum along any axis, safely for vectors or not."""
    loops = rng.sample(["a", "b"], rng.choice([1, 2, 2]))
    is_short = {axis: rng.random() < 0.4 for axis in loops}
    lines = ["for s in range(w.stages - 1, -1, -1):"] * (has_stages := rng.random() < 0.3)
    for axis in loops:
        start, stop = rng.choice([0, 0, 0, 1]), sizes[axis] - is_short[axis]
        values = f"range({stop - 1}, {start - 1}, -1)" if rng.random() < 0.3 else f"range({start}, {stop})"
        lines.append(f"for {axis} in {'(0,)' if rng.random() < 0.05 else values}:")
    depth = len(lines)
    lines = ["    " * level + line for level, line in enumerate(lines, 1)]

    def index(axis):
        if axis == "s":
            return rng.choice(["s", "s + 1"]) if has_stages else "0"
        if axis not in loops or rng.random() < 0.05:
            return str(rng.randrange(sizes[axis]))
        return f"{axis} + 1" if is_short[axis] and rng.random() < 0.4 else axis

    def cell(name):
        return f"w.{name}[{', '.join(map(index, arrays[name]))}]" if arrays[name] else f"w.{name}"

    written = rng.sample(list(arrays), 2)
    read = (
        rng.sample(list(arrays), 3)
        if rng.random() < 0.3
        else [name for name in arrays if name not in written]
    )
    body = [f"x = {cell(rng.choice(read))} * 0.7 - {cell(rng.choice(read))}"]
    for _ in range(rng.randint(1, 4)):
        value = rng.choice(
            ["x", "x * 0.3 * x * 0.1 * 0.2", cell(rng.choice(read)), f"0.1 * {cell(rng.choice(read))}"]
        )
        body.append(f"{cell(rng.choice(written))} {rng.choice(['=', '+=', '+=', '-='])} {value}")
    body.append(f"flag(clock, x, -{rng.uniform(0.5, 1):.3f}, 0.9)")
    return lines + ["    " * (depth + 1) + line for line in body]


def random_module(seed, lanes, nests=20):
    """The text of a module with one kernel for each nest, and its block's layout."""
    rng = random.Random(seed)
    sizes = dict(zip("ab", SIZES[seed % len(SIZES)], strict=True))
    axes = ["", "a", "b", "a", "ab", "ab", "ba", "ab", "sab", "sa"]
    arrays, longer = {f"v{n}": each for n, each in enumerate(axes)}, max(sizes, key=sizes.get)
    shapes = {
        name: ", ".join(
            '"stages"'
            if x == "s"
            else f"Packed({sizes[x]})"
            if x == longer and rng.random() < 0.7
            else str(sizes[x])
            for x in each
        )
        for name, each in arrays.items()
    }
    fields = ", ".join(f'"{name}": ({shape}{"," * bool(shape)})' for name, shape in shapes.items())
    text = f'Work = Layout("Work", {lanes}, {{{fields}}}, counts=("stages",))\n'
    for number in range(nests):
        text += f"@kernel(clock_layout({lanes}), Work)\ndef nest_{number}(clock, w):\n"
        text += "\n".join(random_nest(rng, sizes, arrays)) + "\n"
    return text, [f"nest_{number}" for number in range(nests)]


def in_python(text):
    """The module's names, with kernels as ordinary functions."""

    def flag(clock, value, low, high):
        clock.failed |= not low <= value <= high

    names = {"Layout": Layout, "Packed": Packed, "clock_layout": int, "flag": flag}
    exec(text, names := names | {"kernel": lambda *_: lambda function: function})
    return names


def assert_same_as_python(seed, lanes=1):
    """Returns the plans by which the nests were vectorised."""
    text, kernels = random_module(seed, lanes)
    plain, addresses = in_python(text), native.load_source(IMPORTS + text, kernels)
    layout, rng = plain["Work"], np.random.default_rng(seed)
    for name in kernels:
        found, expected, clock = (
            Block(layout, {"stages": STAGES}),
            Block(layout, {"stages": STAGES}),
            Block(Clock),
        )
        arrays = {field: rng.random(shape) for field, shape in found.shapes.items()}
        for field, values in arrays.items():
            found.view(field)[..., -1] = values
        w = SimpleNamespace(stages=STAGES, **{field: values[()] for field, values in arrays.items()})
        plain[name](plain_clock := SimpleNamespace(failed=False), w)
        for field in arrays:
            expected.view(field)[..., -1] = getattr(w, field)
        native.invoke(addresses[name], clock.address, found.address)
        # The whole blocks are compared, so the padding must still be zero.
        assert np.array_equal(found.data, expected.data), text.partition(name)[2].partition("@")[0]
        assert clock.view("failed")[lanes - 1] == plain_clock.failed
    return [plan_vectors(*statements(each)) for each in generated_kernels(IMPORTS + text, kernels)]


def generated_kernels(source, names):
    module = native._import_source(source)
    return [getattr(module, name) for name in names]


def statements(kernel):
    return kernel_syntax.read_kernel(kernel.function, [kind.layout for kind in kernel.argument_types])


def test_random_loop_nests_give_the_bits_of_python():
    plans = [plan for seed in range(len(SIZES)) for plan in assert_same_as_python(seed)]
    vectorised = list(filter(None, plans))
    assert len(plans) / 4 < len(vectorised) < len(plans)
    assert any(plan.postponed for plan in vectorised)
    assert {kind for plan in vectorised for kind in plan.in_order.values()} == {True, False}


def test_a_batch_gives_the_bits_of_python_without_being_vectorised_again():
    assert not any(assert_same_as_python(0, WIDTH))


@pytest.mark.parametrize(
    "body",
    [
        "total = 0.0\n    for i in range(4):\n        total += w.x[i]\n    w.x[0] = total",
        "for i in range(4):\n        last = w.x[i] + 7.0\n    w.x[0] = last - 1.0",
        "for i in range(4):\n        w.x[0] += i",
    ],
    ids=["a variable is carried", "a variable outlives its loop", "an index is a number"],
)
def test_other_python_is_left_to_numba(body):
    source = f'{IMPORTS}Work = Layout("Work", 1, {{"x": (4,)}})\n@kernel(Work)\ndef run(w):\n    {body}\n'
    with pytest.raises(kernel_syntax.Unsupported):
        statements(*generated_kernels(source, ["run"]))
    block = Block(Layout("Work", 1, {"x": (4,)}))
    block.data[:4] = [0, 2, 4, 0]
    native.invoke(native.load_source(source, ["run"])["run"], block.address)
    assert block.data[0] == 6


@pytest.mark.parametrize(
    ("name", "engine"), [("ncem_v3", "ode"), ("sindh", "stochastic"), ("outbreak", "exact")]
)
def test_generated_code_does_not_need_numba(name, engine):
    model = epiloom.load(name)
    (program,) = Simulation(model.programs, make_request(model.spec, model.scenarios[:1], engine)).groups
    module = model.programs.kernels(program, WIDTH).module
    for each in generated_kernels(module.source, module.functions):
        assert isinstance(each, jit.Kernel) and statements(each)
