"""Each property, with the kind of spec that it is tried on."""

import re
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import count
from random import Random
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

import epiloom
from differential import properties
from differential.calendar_months import with_calendar_months
from differential.generate import generate
from differential.generate_values import Kind
from differential.gradients import the_adjoint_agrees_with_differences as adjoint
from differential.interpreter import interpreted
from differential.shrink import shrink
from differential.text import MAIN, Style, shown, write

ANY, SMOOTH, EXACT, WIDE = Kind(), Kind(smooth=True), Kind(exact=True), Kind(wide=True)
REACTIVE, SMOOTH_REACTIVE = Kind(reactive=True), Kind(smooth=True, reactive=True)
TIMED, TIMED_EXACT = Kind(timed=True), Kind(exact=True, timed=True)


class Check(NamedTuple):
    test: Callable
    #: Its specs in a quick run, and in a long run for each 100 of the first check's.
    quick: int
    long: int
    kind: Kind = ANY
    compiles: bool = True
    #: Words that a spec's text must have, if it is to test anything.
    needs: str = ""

    def holds(self, spec):
        with warnings.catch_warnings(), nullcontext() if self.compiles else interpreted():
            warnings.simplefilter("ignore", epiloom.EpiloomWarning)
            self.test(spec)


def agreement(engine, **options):
    return partial(properties.agrees_with_reference, engine=engine, **options)


def monthly(spec, engine):
    properties.agrees_with_reference(with_calendar_months(spec), engine, Style(dated=True))


def on(engine, test):
    return partial(test, engine=engine)


def lowered(test, quick, long, kind=ANY, needs=""):
    """A check of the checker and the lowering, whose kernels can therefore be interpreted."""
    return Check(test, quick, long, kind, compiles=False, needs=needs)


CHECKS = {
    "discrete": Check(agreement("discrete"), 2, 100),
    "ode": Check(agreement("ode"), 1, 20, SMOOTH),
    "wide": Check(agreement("discrete"), 0, 5, WIDE),
    "wide_whole_people": Check(properties.whole_people_keep_the_rules, 0, 1, WIDE),
    "wide_batch": Check(on("discrete", properties.batches_change_no_bit), 0, 1, WIDE),
    "whole_people": Check(properties.whole_people_keep_the_rules, 1, 10),
    "rationed_whole_people": Check(properties.whole_people_keep_the_rules, 0, 2, Kind(rationed=True)),
    "whole_people_exact": Check(on("exact", properties.whole_people_keep_the_rules), 0, 5, EXACT),
    "means": Check(properties.means_match_the_reference, 1, 5, Kind(linear=True)),
    "means_exact": Check(
        on("exact", properties.means_match_the_reference), 1, 5, Kind(linear=True, exact=True)
    ),
    "batch_discrete": Check(on("discrete", properties.batches_change_no_bit), 1, 2),
    "batch_ode": Check(on("ode", properties.batches_change_no_bit), 1, 2, SMOOTH),
    "batch_stochastic": Check(on("stochastic", properties.batches_change_no_bit), 1, 2),
    "batch_exact": Check(on("exact", properties.batches_change_no_bit), 0, 1, EXACT),
    "shrinking_steps": Check(properties.steps_approach_the_ode, 1, 2, SMOOTH),
    "shrinking_steps_exact": Check(properties.steps_approach_the_exact_engine, 0, 2, EXACT),
    "adjoint": Check(on("discrete", adjoint), 2, 20),
    "adjoint_ode": Check(on("ode", adjoint), 2, 10, SMOOTH),
    "adjoint_rationed": Check(on("discrete", adjoint), 1, 10, Kind(rationed=True)),
    "adjoint_reactive": Check(on("discrete", adjoint), 0, 10, REACTIVE),
    "adjoint_timed": Check(on("discrete", adjoint), 0, 10, TIMED),
    "adjoint_timed_ode": Check(
        properties.unless_refused(on("ode", adjoint)), 0, 2, Kind(smooth=True, timed=True)
    ),
    "adjoint_wide": Check(on("discrete", adjoint), 0, 2, WIDE),
    "rows": lowered(on("discrete", properties.rows_change_nothing), 8, 10),
    "rows_ode": lowered(on("ode", properties.rows_change_nothing), 2, 2, SMOOTH),
    "rows_stochastic": Check(on("stochastic", properties.rows_change_nothing), 1, 2),
    "shape_one": lowered(on("discrete", properties.a_stay_of_shape_one_is_a_rate), 10, 10, needs="after"),
    "shape_one_ode": lowered(on("ode", properties.a_stay_of_shape_one_is_a_rate), 2, 2, SMOOTH, "after"),
    "few_names_stochastic": Check(properties.a_few_names_change_no_draw, 0, 2),
    "lowered_discrete": lowered(agreement("discrete"), 15, 0),
    "rationed": lowered(agreement("discrete"), 5, 50, Kind(rationed=True)),
    "lowered_ode": lowered(agreement("ode"), 2, 0, SMOOTH),
    "reactive": lowered(agreement("discrete"), 8, 50, REACTIVE),
    "reactive_ode": lowered(agreement("ode"), 1, 10, SMOOTH_REACTIVE),
    "reactive_extends": lowered(agreement("discrete", style=Style(extends=1, dated=True)), 2, 10, REACTIVE),
    "reactive_script": lowered(on("discrete", properties.the_script_agrees), 1, 5, REACTIVE),
    "reactive_script_ode": lowered(on("ode", properties.the_script_agrees), 0, 2, SMOOTH_REACTIVE),
    "reactive_batch_ode": Check(on("ode", properties.batches_change_no_bit), 0, 2, SMOOTH_REACTIVE),
    "reactive_batch_stochastic": Check(on("stochastic", properties.batches_change_no_bit), 0, 2, REACTIVE),
    "reactive_batch_exact": Check(
        on("exact", properties.batches_change_no_bit), 0, 1, Kind(exact=True, reactive=True)
    ),
    # The engine ends a stay once all but a millionth of it has, and finds the share at risk by a short quadrature.
    "timed": lowered(agreement("discrete", tolerance=1e-5), 8, 50, TIMED),
    "timed_whole_people": Check(properties.whole_people_keep_the_rules, 0, 2, TIMED),
    "timed_whole_people_exact": Check(on("exact", properties.whole_people_keep_the_rules), 0, 2, TIMED_EXACT),
    "timed_means_exact": Check(
        properties.unless_refused(properties.the_exact_engine_averages_to_the_ode),
        0,
        5,
        TIMED_EXACT._replace(linear=True),
    ),
    "timed_shrinking_steps": Check(
        properties.unless_refused(properties.steps_approach_the_ode), 0, 2, Kind(smooth=True, timed=True)
    ),
    "timed_batch_exact": Check(on("exact", properties.batches_change_no_bit), 0, 1, TIMED_EXACT),
    "timed_batch_ode": Check(
        properties.unless_refused(on("ode", properties.batches_change_no_bit)),
        0,
        1,
        Kind(smooth=True, timed=True),
    ),
    "few_names": lowered(on("discrete", properties.a_few_names_agree), 5, 20),
    "few_names_ode": lowered(on("ode", properties.a_few_names_agree), 0, 2, SMOOTH),
    "script": lowered(on("discrete", properties.the_script_agrees), 3, 10),
    "script_ode": lowered(on("ode", properties.the_script_agrees), 0, 2, SMOOTH),
    "order": lowered(agreement("discrete", style=Style(order=1)), 5, 10),
    "order_ode": lowered(agreement("ode", style=Style(order=2)), 0, 2, SMOOTH),
    "extends": lowered(agreement("discrete", style=Style(extends=1)), 5, 10),
    "idle_axis": lowered(agreement("discrete", idle=True), 5, 10),
    "idle_axis_ode": lowered(agreement("ode", idle=True), 0, 2, SMOOTH),
    "weeks": lowered(agreement("discrete", style=Style(unit="week")), 5, 10),
    "years_ode": lowered(agreement("ode", style=Style(unit="year")), 0, 2, SMOOTH),
    "dates": lowered(agreement("discrete", style=Style(dated=True)), 5, 10),
    "calendar": lowered(on("discrete", monthly), 4, 10, needs="\ndiscount"),
    "calendar_events": lowered(on("discrete", monthly), 4, 10, needs="days every"),
    "calendar_ode": lowered(on("ode", monthly), 0, 2, SMOOTH, "days every"),
    "dates_ode": lowered(agreement("ode", style=Style(dated=True)), 0, 2, SMOOTH),
}


def spec_for(name, number):
    """Each check has specs of its own."""
    check, random = CHECKS[name], Random(f"{name} {number}")
    specs = (generate(random, check.kind) for _ in count())
    return next(spec for spec in specs if not check.needs or check.needs in write(spec)[MAIN])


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
        pytest.fail(f"{failure(name, spec)}\n\n{shown(write(spec))}", pytrace=False)


def verify_drawn(name, examples, start=0, tries=0):
    """On specs whose every choice is Hypothesis's. It leans to edges, such as equal times and values at a bound."""

    # `verify` shrinks whole statements, which takes far fewer tries than shrinking the choices does.
    @seed(start)
    @settings(
        max_examples=examples,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=[
            HealthCheck.too_slow,
            HealthCheck.data_too_large,
            HealthCheck.large_base_example,
        ],
    )
    @given(st.randoms(use_true_random=False))
    def holds(random):
        verify(name, generate(random, CHECKS[name].kind), tries)

    holds()
