"""Resources in the ODE engine, which admits at most (room / step + those leaving)."""

import numpy as np
import pytest

import epiloom

# The rule has a kink where the limit starts to bind, which the solver finds only by shortening its steps.
TIGHT = {"rtol": 1e-9, "atol": 1e-9}
KINK = {"rtol": 1e-6, "atol": 1e-6}

WARDS = """
time 0 to 30 days
step 2 days
report every 1 day
strata place = small, large, closed
strata age = young, old
state H, W by place, age
param beds by place = [100, 1e6, 0] people
param later = 1
param demand by place, age = [[60, 20], [60, 20], [60, 20]] people / day
param leave = 0.1 / day
resource ward = beds * (if t < 20 days then 1 else later) held by H
flow arrive: outside -> H rate demand needs ward else W
flow discharge: H -> outside rate leave
"""


@pytest.fixture(scope="module")
def wards():
    return epiloom.loads(WARDS)


def test_each_stratum_has_its_own_limit(wards):
    results = wards.run(**TIGHT).isel(scenario=0, run=0)
    t, held = results.time.values, results.H.sum("age")
    # Demand of 80 a day exceeds the 50 that may enter at first, so the room closes at 1 / step.
    np.testing.assert_allclose(held.sel(place="small"), 100 * -np.expm1(-t / 2), **KINK)
    np.testing.assert_allclose(held.sel(place="large"), 800 * -np.expm1(-t / 10), **KINK)
    assert (held.sel(place="closed") == 0).all()
    admitted = 100 * -np.expm1(-t / 2) + 10 * (t + 2 * np.expm1(-t / 2))
    refused = np.column_stack([80 * t - admitted, 0 * t, 80 * t])
    np.testing.assert_allclose(results.W.sum("age"), refused, **KINK)


def test_everyone_has_an_equal_chance(wards):
    small = wards.run(**TIGHT).sel(place="small")
    np.testing.assert_allclose(small.H.sel(age="young"), 3 * small.H.sel(age="old"), **KINK)


def test_a_limit_that_starts_to_bind_in_the_run(wards):
    results = wards.run(params={"beds": {"small": 400, "large": 1e6, "closed": 0}}, **TIGHT)
    t = results.time.values
    # It binds once (400 - H) / 2 + H / 10 falls to 80, which is at H = 300.
    binds = -10 * np.log(1 - 300 / 800)
    expected = np.where(t < binds, 800 * -np.expm1(-t / 10), 400 - 100 * np.exp(-(t - binds) / 2))
    np.testing.assert_allclose(results.H.sel(place="small").sum("age")[0, 0], expected, **KINK)


def test_nobody_is_evicted_or_admitted_when_capacity_falls(wards):
    small = wards.run(params={"later": 0.2}, **TIGHT).sel(place="small").sum("age").isel(scenario=0, run=0)
    t = np.arange(20, 31)
    np.testing.assert_allclose(small.H[20:], 100 * -np.expm1(-10) * np.exp(-(t - 20) / 10), **KINK)
    np.testing.assert_allclose(small.W.diff("time")[20:], 80, **KINK)


def test_flows_share_room_and_the_refused_stay_without_an_else():
    results = epiloom.loads("""
time 0 to 6 days
step 1 day
state A, B, HA, HB
init A = 3000
init B = 1000
resource ward = 100 people held by HA, HB
flow a: A -> HA rate 1 / day needs ward
flow b: B -> HB rate 1 / day needs ward
""").run(**TIGHT)
    held = 100 * -np.expm1(-results.time.values)
    np.testing.assert_allclose(results.HA[0, 0], 0.75 * held, **KINK)
    np.testing.assert_allclose(results.B[0, 0], 1000 - 0.25 * held, **KINK)


def test_one_resource_frees_room_in_another():
    results = epiloom.loads("""
time 0 to 200 days
step 1 day
state H, Wait, ICU, Refused
resource ward = 50 people held by H, Wait
resource icu = 10 people held by ICU
flow arrive: outside -> H rate 100 people / day needs ward else Refused
flow worsen: H -> ICU rate 0.5 / day needs icu else Wait
flow give_up: Wait -> outside rate 0.25 / day
flow leave: ICU -> outside rate 0.2 / day
""").run(**TIGHT)
    # At rest both are full and 2 a day pass through ICU: H / 2 = 2 + Wait / 4, with H + Wait = 50.
    end = results.isel(scenario=0, run=0, time=-1)
    np.testing.assert_allclose([end.H, end.Wait, end.ICU], [58 / 3, 92 / 3, 10], **KINK)
    assert results.Refused.diff("time")[0, 0, -1] == pytest.approx(100 - 29 / 3)
