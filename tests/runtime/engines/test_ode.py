"""The ODE engine's method, against the theory of Runge-Kutta pairs and against closed forms."""

import numpy as np
import pytest
import xarray as xr

import epiloom
from epiloom.runtime.engines import tsit5

A = np.array([[*row, *[0] * (7 - len(row))] for row in ((), *tsit5.STAGES)])
C = np.array([0, *tsit5.NODES])
# The rooted trees up to order 5, as (elementary weights, order, density): Hairer, Norsett and Wanner, table II.2.2.
TREES = [
    (C**0, 1, 1),
    (C, 2, 2),
    *[(weights, 3, density) for weights, density in [(C**2, 3), (A @ C, 6)]],
    *[
        (weights, 4, density)
        for weights, density in [(C**3, 4), (C * (A @ C), 8), (A @ C**2, 12), (A @ A @ C, 24)]
    ],
    *[
        (weights, 5, density)
        for weights, density in [
            (C**4, 5),
            (C**2 * (A @ C), 10),
            (C * (A @ C**2), 15),
            (C * (A @ A @ C), 30),
            ((A @ C) ** 2, 20),
            (A @ C**3, 20),
            (A @ (C * (A @ C)), 40),
            (A @ A @ C**2, 60),
            (A @ A @ A @ C, 120),
        ]
    ],
]
# The coefficients are given to 16 digits, and some are near 100.
DIGITS = 1e-12


def test_the_step_has_order_five_and_its_error_estimate_order_four():
    np.testing.assert_allclose(A.sum(axis=1), C, atol=DIGITS)
    for weights, order, density in TREES:
        assert A[-1] @ weights == pytest.approx(1 / density, abs=DIGITS)
        assert order == 5 or abs(np.dot(tsit5.ERROR, weights)) < DIGITS
    assert abs(np.dot(tsit5.ERROR, C**4)) > 1e-4


@pytest.mark.parametrize("part", [0.1, 0.5, 0.9, 1])
def test_the_interpolant_has_order_four(part):
    slopes = part * np.eye(7)[0] + part ** np.arange(2, 5) @ np.array(tsit5.DENSE)
    for weights, order, density in TREES:
        assert order == 5 or slopes @ weights == pytest.approx(part**order / density, abs=DIGITS)


LOGISTIC = epiloom.loads("""
time 0 to 60 days
report every 0.37 days
strata place = a, b, c
state S, I by place
param contacts by place, place' = if place == place' then 1 / day else 0
param beta = 0.3
init S = 999
init I = 1
flow infection: S -> I rate beta * (contacts @ (I / (S + I)))
""")


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-10])
def test_every_row_of_every_lane_follows_the_tolerance(tolerance):
    betas = np.linspace(0.05, 2, 11)
    results = LOGISTIC.run(params={"beta": betas}, keep="I", rtol=tolerance, atol=tolerance)
    exact = 1000 / (1 + 999 * np.exp(-np.outer(betas, results.time)))
    # The tolerance bounds each step's error. A run has some tens of steps, and growth carries early errors forward.
    np.testing.assert_allclose(results.I[0].sel(place="b"), exact, rtol=20 * tolerance)


def test_a_matrix_gives_the_same_bits_shared_by_lanes_or_not():
    labels = {"place": list("abc"), "place'": list("abc")}
    matrices = xr.DataArray(np.random.default_rng(0).random((3, 3, 3)), labels, ["run", *labels])
    apart = LOGISTIC.run(params={"contacts": matrices}, keep="I").I.values[0]
    assert (apart[0] != apart[1]).any()
    for runs in (1, 2):
        shared = LOGISTIC.run(params={"contacts": matrices[1]}, runs=runs, keep="I").I.values[0]
        np.testing.assert_array_equal(shared[0], apart[1])
