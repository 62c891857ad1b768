"""Closed forms. Estimates must lie within four of their own errors, which are checked by repetition."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from epiloom.compiler.common.diagnostics import DataError
from epiloom.economics import ProbabilisticAnalysis


def against_nothing(cost, effect, params):
    return ProbabilisticAnalysis(*(pd.DataFrame({"old": 0.0, "new": x}) for x in (cost, effect)), params)


def normals(draws, seed):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(draws, 4)), columns=["x", "y", "z", "idle"])


def linear(draws=20_000, seed=0):
    """Incremental net benefit is (wtp - 1000) + 0.3 wtp x + 0.2 wtp y - 250 z."""
    p = normals(draws, seed)
    return against_nothing(1000 + 250 * p.z, 1 + 0.3 * p.x + 0.2 * p.y, p)


def normal_loss(mean, sd):
    return sd * norm.pdf(mean / sd) - abs(mean) * norm.sf(abs(mean) / sd)


def agrees(estimate, error, exact):
    return np.all(np.abs(np.asarray(estimate) - exact) < 4 * np.asarray(error))


def test_linear_normal_model():
    psa, wtp = linear(), np.array([600, 900, 1200, 2000])
    mean, sd = wtp - 1000, np.sqrt(0.13 * wtp**2 + 250**2)
    assert agrees(psa.ceac(wtp).new, psa.ceac_error(wtp).new, norm.cdf(mean / sd))
    assert agrees(psa.evpi(wtp), psa.evpi_error(wtp), normal_loss(mean, sd))
    loss_of_old = normal_loss(mean, sd) + np.maximum(mean, 0)
    assert agrees(psa.expected_loss(wtp).old, psa.expected_loss_error(wtp).old, loss_of_old)
    best = psa.ceaf(wtp)
    assert list(best.scenario) == ["old", "old", "new", "new"]
    assert agrees(best.probability, best.error, norm.cdf(abs(mean) / sd))


def test_evppi_of_a_linear_normal_model():
    table = linear().evppi([900, 1200], ["x", "z", ["x", "y"], ["x", "y", "z"], "idle"])
    for wtp in (900, 1200):
        sds = np.array([0.3 * wtp, 250, 0.13**0.5 * wtp, np.hypot(0.13**0.5 * wtp, 250)])
        assert agrees(table.loc[wtp].evppi[:4], table.loc[wtp].error[:4], normal_loss(wtp - 1000, sds))
        assert table.loc[wtp].evppi["idle"] == 0


def test_evppi_follows_curves_and_interactions():
    p = normals(20_000, 1)
    curved = against_nothing(p.y, p.x**2 - 1, p).evppi(1, "x")
    assert agrees(curved.evppi, curved.error, 2 * norm.pdf(1))  # E max(x^2 - 1, 0)
    product = against_nothing(p.z, p.x * p.y, p).evppi(1, {"both": ["x", "y"], "one": "x"})
    assert agrees(product.evppi, product.error, [1 / np.pi, 0])  # E max(x y, 0)
    coin = pd.DataFrame({"coin": p.x > 0, "fixed": 3})
    stepped = against_nothing(p.z, np.where(coin.coin, 1, -2), coin).evppi(1)
    assert agrees(stepped.evppi["coin"], stepped.error["coin"], 0.5)
    assert stepped.evppi["fixed"] == 0


def test_errors_match_the_spread_of_repeats():
    estimates, errors = [], []
    for seed in range(100):
        psa = linear(1000, seed)
        partial, cost = psa.evppi(1200, "x").loc["x"], psa.intervals().loc["new", "cost"]
        estimates.append([psa.ceac(1200).new, psa.evpi(1200), partial.evppi, cost["mean"], cost.high])
        errors.append(
            [psa.ceac_error(1200).new, psa.evpi_error(1200), partial.error, cost.mean_error, cost.high_error]
        )
    # The sd of 100 repeats has a relative error of 7%; this allows three of those.
    assert np.std(estimates, axis=0, ddof=1) == pytest.approx(np.mean(errors, axis=0), rel=0.21)


def test_intervals_are_of_differences_within_a_draw():
    row = linear().intervals(0.9, against="new", wtp=0).loc["old", "incremental_net_benefit"]
    assert agrees([row.low, row.high], [row.low_error, row.high_error], norm.ppf([0.05, 0.95], 1000, 250))


def test_ties_are_shared_and_tables_join_by_label():
    cost = pd.DataFrame({"a": [0.3, 5], "b": [0.1 + 0.2, 5], "c": [9, 5]})
    effect = pd.DataFrame({"c": [1, 0], "b": [0, 0], "a": [0, 0]}, index=[1, 0])
    psa = ProbabilisticAnalysis(cost, effect)
    assert list(psa.ceac(0)) == pytest.approx([5 / 12, 5 / 12, 1 / 6])
    assert list(psa.ceac([2]).loc[2]) == [0.25, 0.25, 0.5]
    assert psa.evpi(2) == 1


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda psa: psa.ceac(-1), "0 or more"),
        (lambda psa: psa.evpi([1, np.nan]), "finite"),
        (lambda psa: psa.evpi("many"), "finite"),
        (lambda psa: psa.evpi([]), "finite"),
        (lambda psa: psa.intervals(95), "write 0.95"),
        (lambda psa: psa.evppi(1, "idel"), "did you mean `idle`"),
        (lambda psa: psa.evppi(1, [[]]), "1 to 4 params"),
        (lambda psa: linear(10).evppi(1), "at least 50 draws"),
        (lambda psa: ProbabilisticAnalysis(psa.cost, psa.effect).evppi(1), "there are none"),
        (lambda psa: ProbabilisticAnalysis(psa.cost, psa.effect[1:]), "60 in the costs, but 59"),
        (lambda psa: ProbabilisticAnalysis(psa.cost.replace(0, np.nan), psa.effect), "`old` in draw 0"),
    ],
)
def test_bad_requests(ask, message):
    with pytest.raises(DataError, match=message):
        ask(linear(60))
