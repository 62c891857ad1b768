"""Fitting: the Sindh fit with its default settings, and how often intervals cover the truth.

`python benchmarks/fit.py sindh --data DIR` fits `sindh_fit`, and carries 100 of its draws into `sindh`.
`python benchmarks/fit.py coverage` fits epidemics that were simulated with params drawn from the priors.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import epiloom
from epiloom.inference.posterior import posterior_draws

# A refit of the paper's data by an independent implementation lies in the middle of these.
MEDIANS = {"R0": (2.53, 2.65), "t0": (12, 18)}
# Pearson et al. 2021, abstract: averted over ten years, as a median and its 95% interval.
PUBLISHED = {
    "cases": (0.9e6, 0.9e6, 1.0e6),
    "deaths": (10_100, 10_100, 10_300),
    "daly": (70_100, 69_900, 70_600),
}

EPIDEMIC = """time 0 to 84 days
state S, I, R
param R0 = 2 ~ uniform(low = 1.5, high = 3)
param first = 20 people ~ uniform(low = 5 people, high = 50 people)
param reported = 0.3 ~ beta(a = 4, b = 8)
init S = 10_000 people - first
init I = first
flow infection: S -> I rate R0 / 5 days * I / 10_000 people
flow recovery: I -> R rate 1 / 5 days
observe reports ~ negbin(mean = reported * new(infection), size = 10) from read("reports.csv") covering 1 week
estimate R0, first, reported
"""


def sindh(arguments: argparse.Namespace) -> bool:
    model = epiloom.load("sindh_fit", arguments.data)
    wall, cpu = time.perf_counter(), time.process_time()
    fit = model.fit(arguments.seed, threads=arguments.threads, steps=arguments.steps)
    wall, cpu, about = time.perf_counter() - wall, time.process_time() - cpu, fit.about
    if arguments.out:
        fit.save(arguments.out)
    print(fit, end="\n\n")
    print(f"{wall:.0f} s, and {cpu:.0f} s of CPU, for {about['warm_up_steps']} + {about['steps']} steps")
    print(f"{about['model_runs']:,} runs served {about['proposals']:,} proposals", end=", ")
    print(f"{about['proposals'] / about['model_runs']:.1f} each\n")

    decision = epiloom.load("sindh", arguments.data)
    ends = decision.endings(scenarios="base", params=posterior_draws(decision.spec, fit, 100, arguments.seed))
    averted = (ends.sel(scenario="none") - ends.sel(scenario="base")).isel(time=-1)
    holds = fit.converged and all(
        low <= fit.draws[name].median() <= high for name, (low, high) in MEDIANS.items()
    )
    for name, published in PUBLISHED.items():
        ours = np.quantile(averted[name], [0.5, 0.025, 0.975])
        shown = ("{:,.0f} ({:,.0f} to {:,.0f})".format(*each) for each in (ours, published))
        print(f"{name} averted: {next(shown)}; published {next(shown)}; ratio {ours[0] / published[0]:.3f}")
        holds &= name == "cases" or abs(ours[0] / published[0] - 1) < 0.03
    return bool(holds)


def simulated(random: np.random.Generator) -> tuple[dict[str, float], np.ndarray]:
    """By scipy's solver and numpy's draws, so that the data owe nothing to Epiloom."""
    true = {"R0": random.uniform(1.5, 3), "first": random.uniform(5, 50), "reported": random.beta(4, 8)}

    def change(_: float, y: np.ndarray) -> list[float]:
        infections = true["R0"] / 5 * y[0] * y[1] / 10_000
        return [-infections, infections - y[1] / 5]

    start = [10_000 - true["first"], true["first"]]
    left = solve_ivp(change, (0, 84), start, t_eval=np.arange(0, 85, 7), rtol=1e-9, atol=1e-9).y[0]
    return true, random.negative_binomial(10, 10 / (10 - true["reported"] * np.diff(left)))


def coverage(arguments: argparse.Namespace) -> bool:
    """If the posterior is right, the share of its draws below the truth is uniform from one epidemic to the next."""
    random, ranks = np.random.default_rng(arguments.seed), []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(arguments.epidemics):
            true, counts = simulated(random)
            rows = "".join(f"{7 * week},{count}\n" for week, count in enumerate(counts))
            Path(folder, "reports.csv").write_text(f"day,reports\n{rows}")
            draws = (
                epiloom.loads(EPIDEMIC, folder).fit(seed, steps=arguments.steps, starts=1, threads=1).draws
            )
            ranks.append([(draws[name] < value).mean() for name, value in true.items()])
    holds = True
    for name, column in zip(true, np.transpose(ranks), strict=True):
        for level in (0.5, 0.95):
            covered = int((np.abs(column - 0.5) < level / 2).sum())
            # Six counts, each with a 1 in 1000 chance of failing a sound sampler.
            low, high = stats.binom(len(column), level).interval(0.999)
            print(
                f"{name}: {level:.0%} intervals cover {covered} of {len(column)} ({low:.0f} to {high:.0f} expected)"
            )
            holds &= low <= covered <= high
    return bool(holds)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(required=True)
    study, intervals = parts.add_parser("sindh"), parts.add_parser("coverage")
    study.add_argument("--data", required=True, help="the folder of the authors' tables")
    study.add_argument("--threads", type=int)
    study.add_argument("--out", help="a .nc file for the posterior")
    intervals.add_argument("--epidemics", type=int, default=100)
    for part, work, steps in ((study, sindh, 5000), (intervals, coverage, 100)):
        part.add_argument("--seed", type=int, default=0)
        part.add_argument("--steps", type=int, default=steps, help="the most after the warm-up")
        part.set_defaults(work=work)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", epiloom.EpiloomWarning)
    if not arguments.work(arguments):
        sys.exit("A check failed.")


if __name__ == "__main__":
    main()
