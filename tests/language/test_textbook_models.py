"""Models of kinds that are not bundled, written as a modeller would, against their equations written out.

The structures are the usual ones for each disease. The numbers are illustrative.
"""

from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from support.small_specs import assert_close, run


def solved(slope, state, start, end):
    """A hundred times tighter than the run. Times are held inside the span, so that its jumps lie at its ends."""

    def inside(t, y):
        return slope(np.clip(t, start + 1e-10, end - 1e-10), y)

    return solve_ivp(inside, (start, end), state, "DOP853", rtol=1e-11, atol=1e-20, first_step=0.01).y[:, -1]


TUBERCULOSIS = """
time 1990 to 2040 years
currency USD
state S, Early, Late, I, T, R
group N = S, Early, Late, I, T, R
param beta = 11 / year
param mu = 1 / 70 years
param protection = 79%
param detection = linear(1995 years: 0.3, 2010 years: 0.8) / year
param course = 6 * (1 year / 12)
init S = 70_000
init Late = 29_700
init I = 300
let force = beta * I / N
flow births: outside -> S rate mu * N + tb_deaths
flow deaths: N -> outside rate mu
flow infection: S -> Early rate force
flow reinfection: Late -> Early rate (1 - protection) * force
flow settling: Early -> Late rate 1 / 60 weeks
flow primary: Early -> I rate 0.08 / year
flow reactivation: Late -> I rate 6e-4 / year
flow tb_deaths: I -> outside rate 0.2 / year
flow notification: I -> T rate detection
flow outcome: T -> split(R: 85%, I: rest) rate 1 / course
output incidence = (primary + reactivation) / N * 100_000
output years_ill = total(I)
evaluate from 2020 to 2040 years
discount cost 3%, health 1.5%
cost drugs: 20 USD / week in T
daly illness: 0.333 in I
daly life_lost: annuity(30 years, 3%) on tb_deaths
scenario finding: detection = detection * (if t >= 2025 years then 2 else 1)
scenario more from finding: course = 17 weeks, detection = detection + 0.1 / year,
    beta = steps(1990 years: beta, 2030 years: beta / 2)
"""


@pytest.mark.parametrize("more", [False, True])
def test_tuberculosis_with_two_stages_of_latency(more):
    def slope(t, y):
        s, early, late, ill, treated, cured = y[:6]
        mu, settle, finish = 1 / 70, 365.25 / 420, 365.25 / 119 if more else 2
        detect = np.interp(t, [1995, 2010], [0.3, 0.8]) * (2 if t >= 2025 else 1) + 0.1 * more
        force = (4.5 if more and t >= 2030 else 9) * ill / y[:6].sum()
        years_lost = (1 - 1.03**-30) / np.log(1.03)
        return [
            mu * y[:6].sum() + 0.2 * ill - (force + mu) * s,
            force * (s + 0.21 * late) - (settle + 0.08 + mu) * early,
            settle * early - (0.21 * force + 6e-4 + mu) * late,
            0.08 * early + 6e-4 * late + 0.15 * finish * treated - (0.2 + detect + mu) * ill,
            detect * ill - (finish + mu) * treated,
            0.85 * finish * treated - mu * cured,
            ill,
            (t >= 2020) * 20 * 365.25 / 7 * treated * 1.03 ** (2020 - t),
            (t >= 2020) * (0.333 + 0.2 * years_lost) * ill * 1.015 ** (2020 - t),
        ]

    y = [70_000, 0, 29_700, 300, 0, 0, 0, 0, 0]
    for span in pairwise([1990, 1995, 2010, 2020, 2025, 2030, 2040]):
        y = solved(slope, y, *span)
    end = run(TUBERCULOSIS, scenarios="more" if more else "finding", params={"beta": "9"}).isel(time=-1)
    incidence = (0.08 * y[1] + 6e-4 * y[2]) / y[:6].sum() * 1e5
    assert_close([end.incidence, end.years_ill, end.cost, end.daly], [incidence, *y[6:]])


HIV = """
time 0 to 30 years
strata age = "15-24", "25-34", "35+"
strata sex = f, m
state S, I, A by sex, age
group all = S, I, A
param width by age = [10, 10, 30] years
param mix by sex, sex' = {f: {m: 1, else: 0}, m: {f: 0.6, m: 0.05}}
param partners by age, age' = [[1, 0.6, 0.2], [0.3, 1, 0.4], [0.1, 0.3, 0.5]] / year
param uptake by sex, age = 0.1 / year
param entry by sex = [100, 105] people / year
init S = 1000
init I[sex = m] = [1, 5, 10]
flow debut: outside -> S[age = "15-24"] rate entry
flow ageing: all -> all[age = next] rate 1 / width
flow exit: all[age = "35+"] -> outside rate 1 / width[age = "35+"]
flow infection: S -> I rate 30% * ((mix * partners) @ ((I + 4% * A) / all))
flow aids: I -> outside rate 1 / 11 years
flow treatment: I -> A rate if t > 10 years then uptake else 0
output prevalence by sex, age = (I + A) / all
"""


def test_hiv_with_ageing_and_treatment():
    uptake = np.array([[0.4, 0.1, 0.2], [0.3, 0.7, 0.05]])
    mix, partners = np.array([[0, 1], [0.6, 0.05]]), np.array([[1, 0.6, 0.2], [0.3, 1, 0.4], [0.1, 0.3, 0.5]])

    def slope(t, y):
        s, ill, treated = y = y.reshape(3, 2, 3)
        infections = s * (0.3 * mix @ ((ill + 0.04 * treated) / y.sum(axis=0)) @ partners.T)
        starts, ageing = (t > 10) * uptake * ill, y / [10, 10, 30]
        change = np.array([-infections, infections - ill / 11 - starts, starts]) - ageing
        change[:, :, 1:] += ageing[:, :, :-1]
        change[0, :, 0] += [100, 105]
        return change.ravel()

    y = np.zeros((3, 2, 3))
    y[0], y[1, 1] = 1000, [1, 5, 10]
    y = solved(slope, solved(slope, y.ravel(), 0, 10), 10, 30).reshape(3, 2, 3)
    labelled = xr.DataArray(uptake, {"sex": ["f", "m"], "age": ["15-24", "25-34", "35+"]})
    shuffled = labelled.T.isel(age=[2, 0, 1], sex=[1, 0])
    for value in (shuffled, shuffled.to_pandas(), shuffled.to_series(), str(uptake.tolist())):
        assert_close(run(HIV, params={"uptake": value}).prevalence[-1], y[1:].sum(axis=0) / y.sum(axis=0))


MEASLES = """
time 2020-01-01 to 2026-01-01
report every 4 weeks
state M, S, E, I, R
group N = M, S, E, I, R
param birth = 35 / 1000 / year
param first = 2022-03-01
init S = 7% * 1e6 people
init I = 100
init R = 93% * 1e6 people - 100 people
flow born_immune: outside -> M rate birth * R
flow born: outside -> S rate birth * (N - R)
flow death: N -> outside rate birth
flow waning: M -> split(R: 60%, S: rest) rate 1 / 26 weeks
flow infection: S -> E rate 14 / 5 days * (1 + 0.1 * cos(2 * pi * (t - 2020-01-01) / year)) * I / N
flow onset: E -> I rate 1 / 8 days
flow recovery: I -> R rate 1 / 5 days
flow campaign: S -> R prob 30% at first every 2 years
output cases = total(onset)
output doses = total(campaign)
scenario late: first = first + 20 weeks
"""


def test_measles_with_maternal_immunity_and_campaigns():
    def slope(t, y):
        m, s, e, i, r = y[:5]
        birth, size = 0.035 / 365.25, y[:5].sum()
        infections = 14 / 5 * (1 + 0.1 * np.cos(2 * np.pi * t / 365.25)) * i / size * s
        moves = [
            birth * r - m / 182,
            birth * (size - r) + 0.4 * m / 182 - infections,
            infections - e / 8,
            e / 8 - i / 5,
            i / 5 + 0.6 * m / 182,
        ]
        return [*(moves - birth * y[:5]), e / 8, 0]

    y = np.array([0, 70_000, 0, 100, 929_900, 0, 0])
    for start, end in pairwise([0, *np.arange(366 + 140, 2192, 730.5), 2192]):
        y = solved(slope, y + bool(start) * 0.3 * y[1] * np.array([0, -1, 0, 0, 1, 0, 1]), start, end)
    end = run(MEASLES, params={"first": "2021-01-01"}).isel(time=-1)
    assert_close([end.cases, end.doses], y[5:])


STROKE = """
time 0 to 10 years
step 1 year / 12
engine discrete
currency GBP
strata since = m1, m2, m3, later
state Well, Dead
state Post by since
init Well = 1000
param dying by since = [5%, 3%, 2%, 0.5%]
param care by since = {m1: 3000, else: 100} GBP / (1 year / 12)
flow stroke: Well -> Post[since = m1] prob 1 - (1 - 8%) ^ (1 / 12)
flow death: Post -> Dead prob dying
flow onward: Post -> Post[since = next] prob 1 - dying
cost caring: care in Post
qaly well: 0.9 in Well
qaly disabled: 0.6 in Post
discount cost 3.5%, health 3.5%
"""


def test_a_monthly_cohort_with_tunnel_states():
    matrix, risk = np.diag([0, 0.95, 0.97, 0.98], 1), 1 - 0.92 ** (1 / 12)
    matrix[0, :2], matrix[4, 4] = (1 - risk, risk), 0.995
    trace = [1000 * np.linalg.matrix_power(matrix, k)[0] * 1.035 ** (-k / 12) for k in range(121)]
    months = np.sum(trace, axis=0) - (trace[0] + trace[-1]) / 2
    end = run(STROKE).isel(time=-1)
    assert_close(
        [end.cost, end.qaly], [months @ [0, 3000, 100, 100, 100], months @ [0.9, 0.6, 0.6, 0.6, 0.6] / 12]
    )
