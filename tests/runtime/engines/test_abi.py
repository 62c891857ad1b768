"""The engines' table of traits and their clock agree with what depends on them."""

import importlib.util
from typing import get_args

import pytest

from epiloom.cli.options import EngineName
from epiloom.compiler.ir.engines import ENGINES
from epiloom.export.python_engines import Run
from epiloom.runtime.engines.abi import clock_layout
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.memory_layout import Block


def test_the_command_line_offers_every_engine():
    assert list(get_args(EngineName)) == list(ENGINES)


@pytest.mark.parametrize("name", ENGINES)
def test_an_engine_has_a_compiled_and_a_plain_solver(name):
    traits = ENGINES[name]
    assert importlib.util.find_spec(f"epiloom.runtime.engines.{traits.solver}")
    assert hasattr(Run, traits.solver)
    assert not ENGINES[traits.continuous_limit].is_fixed_step
    assert not ENGINES[traits.deterministic_counterpart].is_random


def test_a_kernel_can_read_the_clock_by_its_released_names():
    source = """
from epiloom.runtime.engines.vocabulary import clock_layout, kernel
@kernel(clock_layout(1))
def run(clock):
    clock.t = clock.probe + 10 * clock.earlier_probe + 100 * clock.at_break + 1e3 * clock.span + 1e4 * clock.moves_now
"""
    clock = Block(clock_layout(1))
    clock.update(t_plus=1, previous_t_plus=2, at_breakpoint=3, dt=4, event_fires=5)
    native.invoke(native.load_source(source, ["run"])["run"], clock.address)
    assert clock.view("t")[0] == 54321
