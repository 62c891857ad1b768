"""W4: a particle filter of 2,000 particles on 14 years of measles in London, against pypomp, on one core.

python benchmarks/particle_filter.py

The model and its values are those of He, Ionides and King (2010). Both filters read the cases and the covariates that
come with pypomp. pypomp works in float32 and approximates its binomial draws. Ours are exact, and in float64.
"""

import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np
from timing import Targets, pin, race

import epiloom

PARTICLES, ROUNDS = 2000, 4
VALUES = {
    "R0": 56.8,
    "sigma": 28.9,
    "gamma": 30.4,
    "iota": 2.9,
    "rho": 0.488,
    "sigmaSE": 0.0878,
    "psi": 0.116,
}
VALUES |= {"cohort": 0.557, "amplitude": 0.554, "mu": 0.02, "alpha": 0.976}
VALUES |= {"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97}
SPEC = """
time {start!r} to 1964 years
step 1 day
report every 1 week
engine stochastic
state S, E, I, R
group living = S, E, I
param pop by time = read("covariates.csv", column = "pop", between = linear) people
param births by time = read("covariates.csv", column = "birthrate", between = linear) people / year
param recovery_rate = {gamma} / year
param death_rate = {mu} / year
init S = {S_0} * {size!r} people
init E = {E_0} * {size!r} people
init I = {I_0} * {size!r} people
let d = (t - floor(t / year) * year) / day
let in_term = (d >= 7 and d <= 100) or (d >= 115 and d <= 199) or (d >= 252 and d <= 300) or (d >= 308 and d <= 356)
let season = if in_term then 1 + {amplitude} * 0.2411 / 0.7589 else 1 - {amplitude}
let beta = {R0} * (1 - exp(-(recovery_rate + death_rate) * 1 day)) / day * season
random noise ~ gamma(mean = 1, sd = {sigmaSE} * sqrt(365.25)) every 1 day
flow birth: outside -> S rate (1 - {cohort}) * births
flow school: outside -> S count {cohort} * births * 1 year at 1950 years + 251 days every 1 year
flow infection: S -> E rate noise * beta * (I / person + {iota}) ^ {alpha} * person / pop
flow onset: E -> I rate {sigma} / year
flow recovery: I -> R rate recovery_rate
flow death: living -> outside rate death_rate
let reported = {rho} * new(recovery) / person
observe cases ~ rounded_normal(mean = reported, sd = sqrt(reported * (1 - {rho} + {psi} ^ 2 * reported)))
    from read("cases.csv")
"""


def main():
    pin(1)
    import jax
    import pypomp

    warnings.simplefilter("ignore", epiloom.EpiloomWarning)
    peer = pypomp.models.UKMeasles.pomp("London", pypomp.PompParameters(VALUES), "001", clean=True)
    with tempfile.TemporaryDirectory() as name:
        folder, covariates = Path(name), peer.covars[["pop", "birthrate"]].dropna().rename_axis("time")
        covariates.to_csv(folder / "covariates.csv")
        peer.ys.rename_axis("time").to_csv(folder / "cases.csv")
        shares = sum(VALUES[f"{state}_0"] for state in "SEIR")
        size = float(np.interp(peer.t0, covariates.index, covariates["pop"])) / shares
        (folder / "london.epi").write_text(SPEC.format(start=float(peer.t0), size=size, **VALUES))
        model = epiloom.load(folder / "london.epi")
    estimates, seeds = {"epiloom": [], "pypomp": []}, itertools.count()

    def ours():
        estimates["epiloom"] += model.log_likelihood(
            particles=PARTICLES, seed=next(seeds), threads=1
        ).tolist()

    def theirs():
        peer.pfilter(J=PARTICLES, key=jax.random.key(next(seeds)))
        estimates["pypomp"].append(float(np.ravel(peer.results_history[-1].logLiks)[0]))

    print(f"\nW4, {PARTICLES:,} particles")
    seconds, _ = race({"epiloom": ours, "pypomp": theirs}, ROUNDS)
    for name, values in estimates.items():
        print(
            f"  {name:<12}{seconds[name]:7.2f} s, log-likelihood {np.mean(values):.1f}, sd {np.std(values, ddof=1):.1f}"
        )
    error = np.sqrt(sum(np.var(values, ddof=1) / len(values) for values in estimates.values()))
    gap = abs(np.mean(estimates["epiloom"]) - np.mean(estimates["pypomp"]))
    assert gap <= 4 * error, "we disagree with pypomp by four standard errors"
    targets = Targets()
    targets.at_least("W4, speed against pypomp", seconds["pypomp"] / seconds["epiloom"], 2)
    targets.finish()


if __name__ == "__main__":
    main()
