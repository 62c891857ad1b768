"""Faults met in other modelling tools: economics. The cases of dominance and ties are in test_oracles.py."""

import itertools

import pandas as pd
import pytest
from support.small_specs import WITH_EXACT, assert_close, assert_mean, many, model, run

import epiloom


def test_three_costs_and_two_effects_are_an_error():
    with pytest.raises(epiloom.EpiloomError):
        epiloom.frontier(pd.Series([1.0, 2.0, 3.0]), pd.Series([1.0, 2.0]))


def test_the_order_of_strategies_and_the_reference_do_not_change_the_decision():
    head = "currency USD\nparam c = 0\nparam e = 0\ncost price: c * USD\nqaly health: e * people * years\n"
    strategies = {"a": (0, 1), "b": (100, 3), "c": (150, 2), "d": (400, 4)}
    for order in itertools.islice(itertools.permutations(strategies), 0, None, 5):
        lines = ("scenario {}: c = {}, e = {}\n".format(name, *strategies[name]) for name in order)
        spec = model(head + "".join(lines))
        table = spec.cea(threads=1)
        assert table.status.to_dict() == {"a": "cheapest", "b": "frontier", "c": "dominated", "d": "frontier"}
        assert_close(table.icer[["b", "d"]], [50, 300])
        pairs = spec.cea(against=order[0], threads=1)
        assert (200 * pairs.incremental_effect - pairs.incremental_cost).idxmax() == "b"


def programme(accrue):
    return f"""
        time 0 to 2 years
        step 1 year
        currency USD
        state S, V, D
        param cover = 100%
        init S = 1000
        flow jab: S -> V prob cover at 0 years
        flow death: S -> D rate -log(0.9) / year
        cost doses: 4 USD on jab
        discount cost 5%
        accrue {accrue}
        scenario everyone
        scenario most: cover = 80%
        scenario nobody: cover = 0
    """


@pytest.mark.parametrize("engine", WITH_EXACT)
@pytest.mark.parametrize("accrue", ["start", "midpoint", "end"])
def test_a_one_off_cost_is_never_averaged(engine, accrue):
    assert list(run(programme(accrue), engine, scenarios="everyone").cost) == [4000, 4000, 4000]


@pytest.mark.parametrize("engine", WITH_EXACT)
def test_reported_states_are_never_averaged(engine):
    assert_mean(many(programme("midpoint"), engine, scenarios="nobody").S, [1000, 900, 810])


@pytest.mark.parametrize("engine", WITH_EXACT)
def test_vaccinating_one_arm_at_the_start_leaves_the_other_alone(engine):
    both = many(programme("midpoint"), engine, scenarios=["most", "nobody"])
    assert_mean(both.V.sel(scenario="most", time=0), 800)
    alone = many(programme("midpoint"), engine, scenarios="nobody")
    assert both.sel(scenario="nobody", drop=True).equals(alone)
    assert (alone.S.sel(time=0) == 1000).all() and (alone.V == 0).all()


@pytest.mark.parametrize("engine", WITH_EXACT)
def test_a_cost_on_entering_a_staged_stay_is_charged_once(engine):
    text = """
        time 0 to 60 days
        currency USD
        state S, H, R
        init S = 100
        flow admit: S -> H rate 1 / day
        flow discharge: H -> R after erlang(mean = 5 days, shape = 4)
        cost admission: 7 USD on entering(H)
    """
    end = run(text, engine).sel(time=60)
    assert_close([end.R, end.cost], [100, 700])
