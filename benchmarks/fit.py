"""The Sindh fit with its default settings, from four starts that are drawn from its priors, against the release.

Each fit runs on one thread, in a new process with an empty kernel cache. The release fits once, from the spec's own
values, which takes several minutes. The draws of the first fit are then carried into `sindh`.

Run with `python benchmarks/fit.py --data DIR [--fits N] [--no-release]`, where DIR has the authors' tables.
"""

import argparse
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import released
import timing

import epiloom

# A refit of the paper's data by an independent implementation lies in the middle of these.
MEDIANS = {"R0": (2.53, 2.65), "t0": (12, 18)}
# Pearson et al. 2021, abstract: averted over ten years, as a median and its 95% interval.
PUBLISHED = {
    "cases": (0.9e6, 0.9e6, 1.0e6),
    "deaths": (10_100, 10_100, 10_300),
    "daly": (70_100, 69_900, 70_600),
}

LEVELS = (0.025, 0.5, 0.975)


def from_the_priors(random):
    """Returns the text of `sindh_fit`, with each estimated param's value replaced by a draw from its prior."""

    def cut_normal(mean, sd, low, high):
        return next(x for x in random.normal(mean, sd, 1000) if low < x < high)

    values = {
        "t0": f"{random.uniform(0, 60)} days",
        "R0": cut_normal(2.4, 1.2, 2, 6),
        "a0": random.uniform(size=2).tolist(),
        "log_odds": [float(cut_normal(0, 0.5, 0, 2)) for _ in range(2)],
        "s0": random.exponential([10, 1]).tolist(),
        "s1": random.exponential([10, 1]).tolist(),
        "noise": f"{np.abs(random.normal(0, [50, 5])).tolist()} people",
    }
    folder = released.ROOT / "specs" / "sindh"
    text = (
        (folder / "sindh_fit.epi")
        .read_text()
        .replace('"sindh.epi"', f'"{(folder / "sindh.epi").as_posix()}"')
    )
    for name, value in values.items():
        text, count = re.subn(rf"(?m)^(param {name}\b[^=]*= )[^~]*~", rf"\g<1>{value} ~", text)
        assert count == 1, name
    return text


def one_fit(spec, data, seed, out):
    """Returns the work of one fit, for either version."""

    def work():
        warnings.simplefilter("ignore", epiloom.EpiloomWarning)
        epiloom.load(spec, data).fit(seed, threads=1).save(out)

    return work


def measure(version, spec, data, seed, out):
    """Fits in a new process, and returns its CPU seconds and the fit."""
    from epiloom.inference.posterior import read_fit

    with released.worker(version, one_fit, str(spec), data, seed, str(out)) as once:
        seconds, fit = once()[0], read_fit(out)
    about, state = fit.about, "converged" if fit.converged else "NOT converged"
    print(
        f"  {version}, seed {seed}: {seconds:.0f} s, {about['model_runs']:,} runs, {about['steps']} steps, {state}",
        flush=True,
    )
    return seconds, fit


def largest_gap(fits):
    """Returns the largest difference between two fits' quantiles, in Monte Carlo standard errors."""
    from epiloom.inference.convergence import arviz

    names = [name for name, cell in fits[0].cells().items() if "computed" not in cell.attrs]
    cells = [[fit.cells()[name].values for name in names] for fit in fits]
    quantiles = np.array([[np.quantile(x, LEVELS) for x in each] for each in cells])
    errors = np.array(
        [[[arviz.mcse(x, method="quantile", prob=p) for p in LEVELS] for x in each] for each in cells]
    )
    return (np.abs(quantiles - quantiles[:, None]) / np.hypot(errors, errors[:, None])).max()


def compare_with_paper(fit, data, targets):
    """Prints what the fit's draws avert in `sindh`, next to the published figures."""
    for name, (low, high) in MEDIANS.items():
        targets.at_least(f"median of {name}", fit.draws[name].median(), low)
        targets.at_most(f"median of {name}", fit.draws[name].median(), high)
    params = fit.draws[["R0", "t0"]].sample(100, random_state=0)
    ends = (
        epiloom.load("sindh", data).run(["none", "base"], params=params, keep=list(PUBLISHED)).isel(time=-1)
    )
    for name, published in PUBLISHED.items():
        ours = np.quantile(
            ends[name].sel(scenario="none") - ends[name].sel(scenario="base"), [0.5, 0.025, 0.975]
        )
        shown = ("{:,.0f} ({:,.0f} to {:,.0f})".format(*each) for each in (ours, published))
        print(f"  {name} averted: {next(shown)}; published {next(shown)}")
        if name != "cases":
            targets.at_most(f"{name} averted, relative error", abs(ours[0] / published[0] - 1), 0.03)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", required=True, help="the folder of the authors' tables")
    parser.add_argument("--fits", type=int, default=4, help="the number of starts")
    parser.add_argument(
        "--no-release", action="store_true", help="leave out the release, and the ratio to it"
    )
    arguments, targets = parser.parse_args(), timing.Targets()
    data = str(Path(arguments.data).resolve())
    warnings.simplefilter("ignore", epiloom.EpiloomWarning)
    timing.pin(1)
    with tempfile.TemporaryDirectory() as scratch:
        spec, results = Path(scratch, "start.epi"), []
        for seed in range(arguments.fits):
            spec.write_text(from_the_priors(np.random.default_rng(seed)))
            results.append(measure("current", spec, data, seed, Path(scratch, f"{seed}.nc")))
        seconds, fits = map(list, zip(*results, strict=True))
        if not arguments.no_release:
            before, fit = measure(
                "released", released.spec("sindh_fit"), data, 0, Path(scratch, "released.nc")
            )
            fits.append(fit)
            targets.at_least("times as fast as the release, on average", before / np.mean(seconds), 5)
    targets.at_least("share of the fits that converged", np.mean([fit.converged for fit in fits]), 1)
    # Of 360 normal differences, the largest exceeds 4.5 standard errors once in 400 runs.
    targets.at_most("largest gap between the fits' quantiles, in Monte Carlo errors", largest_gap(fits), 4.5)
    compare_with_paper(fits[0], data, targets)
    targets.finish()


if __name__ == "__main__":
    main()
