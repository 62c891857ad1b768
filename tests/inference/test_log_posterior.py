"""The compiled log posterior and its gradient, against scipy's priors, numpy's scoring and differences of those."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support.command_line import epiloom as command
from support.log_posteriors import (
    assert_gradient_agrees,
    assert_values_agree,
    by_numpy,
    log_posterior,
    points_near_declared,
)

import epiloom

# Formulas that differ only in rounding, over some hundreds of terms.
ROUNDING = 1e-11
# An input that differs in its last bit can change the ODE solver's steps, and so its error of about 1e-10 a step.
SOLVER, TIGHT = 1e-8, {"rtol": 1e-10, "atol": 1e-10}
# Central differences with a step of 1e-5 are out by about 1e-10 times the third derivative, plus rounding / 1e-5.
DIFFERENCES = 1e-6

COUNTS = "day,n\n2,3\n4,9\n6,\n8,21\n10,17\n"
BY_AGE = "day,age,n\n" + "".join(
    f"{day},{age},{'' if (day, age) == (4, 'old') else day + len(age)}\n"
    for day in (2, 4, 6)
    for age in ("young", "old")
)
SIR = """time 0 to 10 days
step 0.5 days
state S, I, R
param beta = 0.6 / day ~ lognormal(sd = 0.1 / day)
param first = 5 people ~ uniform(low = 1 person, high = 20 people)
param reported = 0.5 ~ beta(a = 2, b = 2)
{params}
init S = 1000 people - first
init I = first
flow infection: S -> I rate {rate} * I / 1000 people
flow recovery: I -> R {recovery}
observe n ~ negbin(mean = {mean}, size = 10) from read("n.csv")
estimate beta, first, reported{more}
"""


pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")


def sir(params="", rate="beta", recovery="rate 0.2 / day", mean="reported * new(infection)", more=""):
    return SIR.format(params=params, rate=rate, recovery=recovery, mean=mean, more=more and f", {more}")


def test_a_normal_posterior_has_its_closed_form(with_tables):
    text = "time 0 to 10 days\nparam x = 5 ~ normal(sd = 2)\noutput y = x\nestimate x\n"
    text += 'observe n ~ normal(mean = x, sd = 3) from read("n.csv")'
    target, data = log_posterior(with_tables(text, n=COUNTS)), np.array([3, 9, 21, 17])
    value, (slope,) = target.value_and_gradient(np.array([7.0]))
    assert value == pytest.approx(stats.norm.logpdf(7, 5, 2) + stats.norm.logpdf(data, 7, 3).sum(), rel=1e-14)
    assert slope == pytest.approx((5 - 7) / 4 + (data - 7).sum() / 9, rel=1e-14)
    assert target.has_compiled_gradient and target.tally.runs == 0


def test_the_bundled_outbreak_is_compiled_whole():
    target = log_posterior(epiloom.load("outbreak"), **TIGHT)
    points = target.space.draw(70, np.random.default_rng(0))
    assert_values_agree(target, points, SOLVER)
    assert not target.plan.uncompiled and target.has_compiled_gradient and not target.gradient_obstacles()
    assert_gradient_agrees(target, points_near_declared(target, 1)[0], DIFFERENCES)


def test_every_prior(with_tables):
    priors = {
        "a = 1": "normal(sd = 2, high = 3)",
        "b = 2": "halfnormal(sd = a * a + 1, high = 9)",
        "c = 3 weeks": "lognormal(meanlog = 1, sdlog = 0.5, low = 1 week)",
        "d = 2": "gamma(sd = 1, low = 1, high = 5)",
        "e = 0.3": "beta(sd = b / 10)",
        "f = 1": "triangular(low = -1 - b, mode = a, high = 4)",
        "g by age = [0, 2]": "exponential(mean = g)",
        "h by wk, age = 0": "walk(start = a, start_sd = 1, sd = d)",
        "i by age, wk = 1": "gamma(mean = d, sd = a + 1)",
        "j by wk = 0": "walk(start = 1, start_sd = 0, sd = d)",
    }
    text = "time 0 to 10 days\nstrata age = young, old\nstrata wk = 1 to 3\noutput y = a\n"
    text += "".join(f"param {param} ~ {prior}\n" for param, prior in priors.items())
    text += 'observe n ~ normal(mean = c / day + e + f + sum(g + h * i + j), sd = 5) from read("n.csv")\n'
    target = log_posterior(with_tables(text + f"estimate {', '.join(name[0] for name in priors)}", n=COUNTS))
    densities = assert_values_agree(target, points_near_declared(target, 24, 1), ROUNDING)
    # Some points make another prior's arguments invalid, which is no failure of the model.
    assert 4 < np.isinf(densities).sum() < 20 and not target.tally.faults and not target.plan.uncompiled
    assert_gradient_agrees(target, points_near_declared(target, 1)[0], DIFFERENCES)


def test_every_likelihood_with_blanks_series_and_indices(with_tables):
    observations = [
        "normal(mean = A * mix[age' = age] * weight, sd = spread * 1 person)",
        "lognormal(mean = sum(mix, age') * (1 + t / week), sdlog = spread)",
        "student(mean = mix[age = old, age' = age], scale = spread, df = 3 + spread)",
        "rounded_normal(mean = if age == old then sqrt(share) else 9 * share, sd = spread)",
        "poisson(mean = mix[age = age', age' = age] @ sizes)",
        "binomial(n = A, p = share)",
        "beta_binomial(n = 20, p = share, size = spread)",
        "multinomial(p = A * mix[age' = young])",
    ]
    text = """time 0 to 10 days
strata age = young, old
state A by age
init A = 30 people
flow leave: A -> outside rate 0.1 / day
param sizes by age = [1, 2]
param weight by time = read("weight.csv", beyond = hold)
param mix by age', age = [[1, 2], [3, 4]] ~ lognormal(sd = 1)
param spread = 2 ~ gamma(sd = 1)
param share = 0.4 ~ beta(sd = 0.1)
estimate mix, spread, share
"""
    text += "".join(
        f'observe n{at} by age ~ {each} from read("n.csv")\n' for at, each in enumerate(observations)
    )
    target = log_posterior(with_tables(text, n=BY_AGE, weight="day,weight\n0,0.1\n3,0.2\n"), "discrete")
    points = points_near_declared(target, 9)
    assert np.isfinite(assert_values_agree(target, points, ROUNDING)).all()
    # No estimated param reaches the engine, so one run served the batch, and one the single points.
    assert target.has_compiled_gradient and target.tally.runs == 2
    assert_gradient_agrees(target, points[0], DIFFERENCES)


STAY = "param stay = 4 days ~ lognormal(sd = 1 day)"
CHANGE = "param change = 4 days ~ uniform(low = -2 days, high = 12 days)"
MATRIX = "strata age = young, old\nparam mix by age, age' = [[3, 1], [2, 1]] ~ lognormal(sd = 0.5)"


@pytest.mark.parametrize(
    ("engine", "changes"),
    [
        ("ode", {"params": STAY, "recovery": "after gamma(mean = stay, shape = 2.5)", "more": "stay"}),
        ("discrete", {"params": STAY, "recovery": "after gamma(mean = stay, shape = 2.5)", "more": "stay"}),
        (
            "discrete",
            {"params": CHANGE, "rate": "beta / (1 + max(t - change, 0 days) / week)", "more": "change"},
        ),
        ("ode", {"params": MATRIX, "rate": "4 * beta / radius(mix)", "more": "mix"}),
    ],
    ids=["stay by stages", "stay by steps", "time of a kink", "radius"],
)
def test_inputs_that_need_more_than_a_formula(with_tables, engine, changes):
    target = log_posterior(with_tables(sir(**changes), n=COUNTS), engine, **TIGHT)
    assert_values_agree(target, target.space.draw(9, np.random.default_rng(0)), SOLVER)
    assert not target.plan.uncompiled and target.has_compiled_gradient
    assert_gradient_agrees(target, points_near_declared(target, 1)[0], 10 * DIFFERENCES)


@pytest.mark.parametrize(
    ("stage", "changes"),
    [
        ("prior", {"params": "param x = 1 ~ gamma(mean = reported, sd = 1, high = 9)", "more": "x"}),
        ("run", {"params": STAY, "rate": "delay(beta * S / 1000 people, stay)", "more": "stay"}),
        ("score", {"params": MATRIX, "mean": "reported * new(infection) * radius(mix)", "more": "mix"}),
    ],
)
def test_a_stage_that_cannot_be_compiled_is_left_to_numpy_alone(with_tables, stage, changes):
    target = log_posterior(with_tables(sir(**changes), n=COUNTS), **TIGHT)
    points = points_near_declared(target, 9)
    assert_values_agree(target, points, SOLVER)
    assert list(target.plan.uncompiled) == [stage] and not target.has_compiled_gradient
    assert_gradient_agrees(target, points[0], 100 * DIFFERENCES, 2e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"recovery": "after gamma(mean = x * 1 week, shape = 2)"},
        {"recovery": "rate (x * I / (I + 1 person)) / week"},
        {"mean": "x * reported * new(infection)"},
    ],
    ids=["before the run", "in the run", "in the score"],
)
def test_a_failed_check_is_counted_once_and_the_first_is_kept(with_tables, changes):
    # The declared value itself fails, so the workspace must be set up at some other point.
    text = sir("param x = -1 ~ normal(mean = 1, sd = 1)", more="x", **changes)
    target = log_posterior(with_tables(text, n=COUNTS))
    points = points_near_declared(target, 4)
    points[:, -1] = 1, -0.5, 2, -1
    assert np.isfinite(target(points)).tolist() == [True, False, True, False] and not target.plan.uncompiled
    assert (target.tally.proposals, target.tally.faults, target.tally.first_fault) == (4, 2, tuple(points[1]))
    values, gradients = target.values_and_gradients(points)
    assert np.isneginf(values[1::2]).all() and not gradients[1::2].any() and gradients[::2].all()
    assert (target.tally.proposals, target.tally.faults) == (8, 4)


def test_a_stiff_point_gets_the_implicit_stepper_and_a_gradient(with_tables):
    text = sir(f"{STAY}\nflow relapse: R -> I rate 1 / stay", recovery="rate 1 / stay", more="stay")
    target = log_posterior(with_tables(text, n=COUNTS))
    point = points_near_declared(target, 1)
    point[0, -1] = np.log(1e-6)
    expected = by_numpy(target, point)
    # The solver's tolerance is 1e-6.
    assert np.isfinite(expected) and target(point) == pytest.approx(expected, rel=1e-4)
    value, gradient = target.value_and_gradient(point[0])
    assert value == pytest.approx(expected[0], rel=1e-4) and gradient.all() and not target.tally.faults


def test_a_jump_is_named_at_its_line(with_tables):
    text = sir(CHANGE, rate="steps(0 days: beta, change + 3 days: beta / 2)", more="change")
    target = log_posterior(with_tables(text, n=COUNTS), **TIGHT)
    assert_values_agree(target, target.space.draw(9, np.random.default_rng(0)), SOLVER)
    assert not target.plan.uncompiled
    assert {(each.span.line, "`change`" in each.message) for each in target.gradient_obstacles()} == {
        (10, True)
    }


def test_the_cache_and_threads_change_no_bit(with_tables):
    model = with_tables(sir(), n=COUNTS)
    target = log_posterior(model, threads=2)
    # More runs than the cache holds, each scored with three values of `reported`.
    points = np.repeat(target.space.draw(150, np.random.default_rng(0)), 3, axis=0)
    points[:, 2] = np.random.default_rng(1).normal(size=len(points))
    first = target(points)
    assert target.tally.runs == 150
    order = np.random.default_rng(2).permutation(len(points))
    np.testing.assert_array_equal(target(points[order]), first[order])
    gradients = target.values_and_gradients(points)[1]
    with ThreadPoolExecutor(2) as pool:
        for values, slopes in pool.map(
            lambda t: (t(points), t.values_and_gradients(points)[1]), [target.copy(), target.copy()]
        ):
            np.testing.assert_array_equal(values, first)
            np.testing.assert_array_equal(slopes, gradients)


def test_a_move_before_the_start_warns_and_is_no_failure(with_tables):
    text = sir(f"{CHANGE}\nflow seeding: S -> I count 9 people at change", more="change")
    target = log_posterior(with_tables(text, n=COUNTS), **TIGHT)
    points = target.space.draw(14, np.random.default_rng(0))
    with pytest.warns(epiloom.EpiloomWarning, match="before the run starts"):
        assert np.isfinite(target(points)).all()
    assert_values_agree(target, points, SOLVER)


def test_emit_prints_the_modules_that_are_compiled():
    status, printed, _ = command("emit outbreak --stage density")
    target = log_posterior(epiloom.load("outbreak"))
    plan, gradient = target.plan, target.gradient_plan
    formulas = [
        plan.compiled(each, 1)
        for each in (plan.prior.formula, plan.score.formula, gradient.score, gradient.prior)
    ]
    formulas += [plan.run.compiled(each, 1) for each in (plan.run.formula, gradient.inputs(plan.run))]
    assert status == 0 and all(
        each.compiled.module.source.partition("@kernel")[2] in printed for each in formulas
    )


def test_log_likelihood_keeps_its_stages_but_no_numbers(with_tables):
    text = """time 0 to length
param length = 10 days
param pace = 0.1 / day
param seen = 50%
state A, B
init A = 100 people
flow move: A -> B rate pace
flow leave: B -> outside rate pace
observe n ~ poisson(mean = seen * A) from read("n.csv")
"""
    model, days, counts = with_tables(text, n=COUNTS), np.array([2, 4, 8, 10]), np.array([3, 9, 21, 17])

    def expected(pace=0.1, seen=50, length=10):
        return stats.poisson.logpmf(counts, seen * np.exp(-pace * days))[days <= length].sum()

    calls = [{"pace": 0.2}, {"pace": 0.3}, {"seen": 40, "pace": 0.3}, {"pace": 0.3, "seen": 60}]
    for params in (*calls, {"length": 10}, {"length": 5}, {"pace": 0.05}):
        given = {name: value / 100 if name == "seen" else value for name, value in params.items()}
        assert model.log_likelihood(given, **TIGHT) == pytest.approx([expected(**params)], rel=SOLVER)
    assert len(model.programs.densities) == 3
    found = model.log_likelihood({"pace": [-1, 0.4]}, **TIGHT)
    assert found == pytest.approx([-np.inf, expected(0.4)], rel=SOLVER)
    # The warning about the step depends on the number, so it must come at a later call too.
    model.log_likelihood({"pace": 0.001}, engine="discrete")
    with pytest.warns(epiloom.EpiloomWarning, match="W704"):
        model.log_likelihood({"pace": 3}, engine="discrete")


def test_log_likelihood_warns_of_a_time_before_the_start_in_any_run(with_tables):
    text = """time 0 to 10 days
param opens = 2 days
state A, B
init A = 100 people
flow move: A -> B prob 50% at opens
observe n ~ poisson(mean = A) from read("n.csv")
"""
    model = with_tables(text, n=COUNTS)
    for _ in range(2):
        with pytest.warns(epiloom.EpiloomWarning, match="W701") as caught:
            model.log_likelihood({"opens": [1, 3, -1]})
        assert "in run 2" in str(caught[-1].message)
