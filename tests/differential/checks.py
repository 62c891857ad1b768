"""Each property, with the kind of spec that it is tried on."""

import re
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import pytest

import epiloom
from differential import properties
from differential.generate import generate
from differential.interpreter import interpreted
from differential.shrink import shrink
from differential.text import Style, write


class Check(NamedTuple):
    test: Callable
    #: Its specs in a quick run, and in a long run for each 100 of the first check's.
    quick: int
    long: int
    smooth: bool = False
    linear: bool = False
    compiles: bool = True

    def holds(self, spec):
        with nullcontext() if self.compiles else interpreted():
            self.test(spec)


def agreement(engine, **options):
    return partial(properties.agrees_with_reference, engine=engine, **options)


def batches(engine):
    return partial(properties.batches_change_no_bit, engine=engine)


CHECKS = {
    "discrete": Check(agreement("discrete"), 2, 100),
    "ode": Check(agreement("ode"), 1, 20, smooth=True),
    "whole_people": Check(properties.whole_people_keep_the_rules, 1, 10),
    "means": Check(properties.means_match_the_reference, 1, 5, linear=True),
    "batch_discrete": Check(batches("discrete"), 1, 2),
    "batch_ode": Check(batches("ode"), 1, 2, smooth=True),
    "batch_stochastic": Check(batches("stochastic"), 1, 2),
    "shrinking_steps": Check(properties.steps_approach_the_ode, 1, 2, smooth=True),
    # The others are of the checker and the lowering, so their kernels are interpreted.
    "lowered_discrete": Check(agreement("discrete"), 25, 100, compiles=False),
    "lowered_ode": Check(agreement("ode"), 2, 20, smooth=True, compiles=False),
    "order": Check(agreement("discrete", style=Style(order=1)), 5, 10, compiles=False),
    "order_ode": Check(agreement("ode", style=Style(order=2)), 0, 2, smooth=True, compiles=False),
    "idle_axis": Check(agreement("discrete", idle=True), 5, 10, compiles=False),
    "idle_axis_ode": Check(agreement("ode", idle=True), 0, 2, smooth=True, compiles=False),
    "weeks": Check(agreement("discrete", style=Style(unit="week")), 5, 10, compiles=False),
    "years_ode": Check(agreement("ode", style=Style(unit="year")), 0, 2, smooth=True, compiles=False),
    "dates": Check(agreement("discrete", style=Style(dated=True)), 5, 10, compiles=False),
    "dates_ode": Check(agreement("ode", style=Style(dated=True)), 0, 2, smooth=True, compiles=False),
}


def spec_for(name, seed):
    return generate(seed, CHECKS[name].smooth, CHECKS[name].linear)


def failure(name, spec):
    try:
        CHECKS[name].holds(spec)
    except (properties.Mismatch, epiloom.EpiloomError) as error:
        return error
    return None


def kind(error):
    """A diagnostic's code, so that shrinking does not trade one fault for another."""
    return error and (type(error), re.findall(r"error\[(\w+)\]", str(error)))


def verify(name, spec, tries=0):
    """Fails with the spec's text, cut down in up to `tries` attempts."""
    if error := failure(name, spec):
        spec = shrink(spec, lambda smaller: kind(failure(name, smaller)) == kind(error), tries)
        pytest.fail(f"{failure(name, spec)}\n\n{write(spec)}", pytrace=False)
