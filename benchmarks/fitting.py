"""Fitting against numpyro: the least bulk effective sample size for each second of CPU time.

- W3 fits 18 params of an SEIRS model with 16 ages to 480 weekly counts. The peer solves it with diffrax.
- W5 fits a weekly random walk in log R, with 54 params, to 364 daily counts. The peer takes RK4 steps of one day.

Each side runs in a new process on one core, and its time includes importing, compiling and warming up. Epiloom has an
empty kernel cache and its default settings. The peer has NUTS with a dense metric, and two chains of 1,000 draws after
1,000 of warm-up, from the priors' medians. It takes several minutes for each row.

Run with `python benchmarks/fitting.py [w3] [w5] [--data DIR]`. Without `--data`, SciPy simulates the counts.
"""

import argparse
import pickle
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import timing

AGES, W3_DAYS, WEEKS = 16, 210, 52
CONTACTS = 1 + 4 * np.exp(-np.abs(np.subtract.outer(np.arange(AGES), np.arange(AGES))) / 2)
CONTACTS *= 12 / CONTACTS.sum(axis=1).mean()
W3_START = np.repeat([[999_990.0], [0], [10], [0], [0]], AGES, axis=1)
W5_START = np.array([1e7 - 200, 100, 100, 0])
TARGETS = {"w3": 30, "w5": 10}

SPECS = {
    "w3": f"""time 0 to {W3_DAYS} days
strata age = {", ".join(f"a{age}" for age in range(AGES))}
state S, E, I, R by age
param u by age = 0.03 ~ lognormal(meanlog = log(0.03), sdlog = 0.3)
param reported = 25% ~ beta(a = 2, b = 6)
param size = 10 ~ lognormal(meanlog = log(10), sdlog = 1)
param C by age, age' = {CONTACTS.tolist()} / day
init S = 999_990
init I = 10
flow infect: S -> E rate u * (C @ (I / 1e6 people))
flow onset: E -> I rate 1 / 3 days
flow recover: I -> R rate 1 / 5 days
flow wane: R -> S rate 1 / 365 days
observe cases by age ~ negbin(mean = reported * new(onset), size = size) from read("w3_cases.csv") covering 1 week
estimate u, reported, size
""",
    "w5": f"""time 0 to {7 * WEEKS} days
strata wk = 0 to {WEEKS - 1}
state S, E, I, R
param wander = 0.1 ~ halfnormal(sd = 0.1)
param log_R by wk = 0.25 ~ walk(start = 0.25, start_sd = 0.2, sd = wander)
param size = 20 ~ lognormal(meanlog = log(20), sdlog = 1)
param transmission = exp(lookup(log_R, t / week)) / 5 days
init S = 10_000_000 - 200
init E = 100
init I = 100
flow infect: S -> E rate transmission * I / 10_000_000 people
flow onset: E -> I rate 1 / 3 days
flow recover: I -> R rate 1 / 5 days
observe cases ~ negbin(mean = 30% * new(onset), size = size) from read("w5_cases.csv") covering 1 day
estimate log_R, wander, size
""",
}


def w3_change(y, u, xp):
    """Returns the derivative of S, E, I, R and the total onsets. `xp` is numpy or jax.numpy."""
    infect, onset, recover, wane = y[0] * u * (CONTACTS @ y[2]) / 1e6, y[1] / 3, y[2] / 5, y[3] / 365
    return xp.stack([wane - infect, infect - onset, onset - recover, recover - wane, onset])


def w5_change(y, log_r, xp):
    """Returns the derivative of S, E, I and the total onsets."""
    infect = xp.exp(log_r) / 5 * y[0] * y[2] / 1e7
    return xp.stack([-infect, infect - y[1] / 3, y[1] / 3 - y[2] / 5, y[1] / 3])


def simulate(folder):
    """Writes the counts of both workloads, from SciPy's solver and numpy's draws."""
    from scipy.integrate import solve_ivp

    random = np.random.default_rng(0)

    def write(name, headings, days, mean, size):
        counts = random.negative_binomial(size, size / (size + mean))
        table, header = np.column_stack([days, counts]), ",".join(["day", *headings])
        np.savetxt(folder / f"{name}_cases.csv", table, "%d", ",", header=header, comments="")

    u, days = 0.03 * np.exp(0.3 * random.standard_normal(AGES)), np.arange(0, W3_DAYS + 1, 7)
    change = lambda _, y: w3_change(y.reshape(5, AGES), u, np).ravel()  # noqa: E731
    totals = solve_ivp(change, (0, W3_DAYS), W3_START.ravel(), t_eval=days, rtol=1e-9).y[-AGES:].T
    write("w3", [f"a{age}" for age in range(AGES)], days[:-1], 0.25 * np.diff(totals, axis=0), 10)
    y, totals = W5_START, [0]
    for log_r in 0.1 + 0.25 * np.cos(np.arange(WEEKS) / 4) + 0.05 * random.standard_normal(WEEKS):
        change = lambda _, y, log_r=log_r: w5_change(y, log_r, np)  # noqa: E731
        week = solve_ivp(change, (0, 7), y, t_eval=np.arange(1, 8), rtol=1e-9).y
        y, totals = week[:, -1], [*totals, *week[-1]]
    write("w5", ["cases"], np.arange(7 * WEEKS), 0.3 * np.diff(totals), 30)


def by_numpyro(name, folder):
    """Returns numpyro's draws by param, each with shape (chain, draw, ...)."""
    import diffrax
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions, infer, sample

    numpyro.enable_x64()
    counts = np.loadtxt(Path(folder, f"{name}_cases.csv"), delimiter=",", skiprows=1)[:, 1:].squeeze()

    def w3():
        u = sample("u", distributions.LogNormal(jnp.full(AGES, np.log(0.03)), 0.3))
        reported = sample("reported", distributions.Beta(2, 6))
        size = sample("size", distributions.LogNormal(np.log(10), 1))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, y, u: w3_change(y, u, jnp)),
            diffrax.Tsit5(),
            0,
            W3_DAYS,
            None,
            W3_START,
            u,
            saveat=diffrax.SaveAt(ts=np.arange(0.0, W3_DAYS + 1, 7)),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            throw=False,
        )
        mean = reported * jnp.diff(solution.ys[:, -1], axis=0)
        sample("cases", distributions.NegativeBinomial2(mean, size, validate_args=False), obs=counts)

    def day(y, log_r):
        a = w5_change(y, log_r, jnp)
        b = w5_change(y + a / 2, log_r, jnp)
        c = w5_change(y + b / 2, log_r, jnp)
        change = (a + 2 * b + 2 * c + w5_change(y + c, log_r, jnp)) / 6
        return y + change, change[-1]

    def w5():
        wander = sample("wander", distributions.HalfNormal(0.1))
        size = sample("size", distributions.LogNormal(np.log(20), 1))
        log_r = sample("log_R", distributions.ImproperUniform(distributions.constraints.real, (), (WEEKS,)))
        steps = distributions.Normal(0, wander).log_prob(jnp.diff(log_r)).sum()
        numpyro.factor("walk", distributions.Normal(0.25, 0.2).log_prob(log_r[0]) + steps)
        onsets = jax.lax.scan(day, W5_START, jnp.repeat(log_r, 7))[1]
        sample("cases", distributions.NegativeBinomial2(0.3 * onsets, size, validate_args=False), obs=counts)

    start = {
        "w3": {"u": jnp.full(AGES, 0.03), "reported": 0.23, "size": 10.0},
        "w5": {"log_R": jnp.full(WEEKS, 0.25), "wander": 0.067, "size": 20.0},
    }[name]
    kernel = infer.NUTS(
        {"w3": w3, "w5": w5}[name], dense_mass=True, init_strategy=infer.init_to_value(values=start)
    )
    options = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
    chains = infer.MCMC(kernel, num_warmup=1000, num_samples=1000, **options)
    chains.run(jax.random.key(0))
    return {param: np.asarray(draws) for param, draws in chains.get_samples(group_by_chain=True).items()}


def by_epiloom(name, folder):
    """Returns Epiloom's draws by param, each with shape (chain, draw, ...)."""
    import epiloom

    fit = epiloom.loads(SPECS[name], folder).fit(threads=1)
    assert fit.converged
    return {param: draws.values for param, draws in fit.groups["posterior"].items()}


def side(work, name, folder, out):
    """Saves one side's draws, with the CPU seconds since the process began."""
    draws = work(name, folder)
    Path(out).write_bytes(pickle.dumps((time.process_time(), draws)))


def measure(work, name, folder):
    """Runs one side in a new process with an empty kernel cache. Returns its CPU seconds and its draws."""
    with tempfile.TemporaryDirectory() as scratch:
        out = str(Path(scratch, "draws"))
        call = f"fitting.side(fitting.{work.__name__}, {name!r}, {str(folder)!r}, {out!r})"
        timing.process(f"import fitting; {call}", scratch)
        return pickle.loads(Path(out).read_bytes())


def compare(name, sides, targets):
    """Prints each side's speed, and checks the ratio and that the posteriors agree."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    rates, quantiles, errors, levels = {}, {}, {}, (0.025, 0.5, 0.975)
    for who, (seconds, draws) in sides.items():
        cells = [draws[param].reshape(*draws[param].shape[:2], -1) for param in sorted(sides["numpyro"][1])]
        cells = np.moveaxis(np.concatenate(cells, axis=2), 2, 0)
        least = min(arviz.ess(cell, method="bulk") for cell in cells)
        rates[who], quantiles[who] = least / seconds, np.quantile(cells, levels, axis=(1, 2))
        errors[who] = [[arviz.mcse(cell, method="quantile", prob=p) for cell in cells] for p in levels]
        print(
            f"  {who}: {least:,.0f} effective draws of {cells[0].size:,} in {seconds:.1f} s, {rates[who]:.1f} a second"
        )
    gaps = np.abs(quantiles["Epiloom"] - quantiles["numpyro"]) / np.hypot(
        *np.reshape([*errors.values()], (2, 3, -1))
    )
    # Of up to 162 normal differences, the largest exceeds 4.5 standard errors once in 900 runs.
    targets.at_most(f"{name}, largest gap between quantiles, in Monte Carlo errors", gaps.max(), 4.5)
    targets.at_least(
        f"{name}, times numpyro's effective draws a second",
        rates["Epiloom"] / rates["numpyro"],
        TARGETS[name],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="w3|w5", help="the rows to run; by default both")
    parser.add_argument("--data", type=Path, help="a folder with w3_cases.csv and w5_cases.csv")
    arguments, targets = parser.parse_args(), timing.Targets()
    if unknown := set(arguments.rows) - set(TARGETS):
        parser.error(f"there is no row {min(unknown)}")
    timing.pin(1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.data.resolve() if arguments.data else Path(scratch)
        if not arguments.data:
            simulate(folder)
        for name in arguments.rows or TARGETS:
            print(name.upper(), flush=True)
            works = {"Epiloom": by_epiloom, "numpyro": by_numpyro}
            compare(name, {who: measure(work, name, folder) for who, work in works.items()}, targets)
    targets.finish()


if __name__ == "__main__":
    main()
