"""What probabilistic analysis costs over the bare runs: python benchmarks/psa.py [--draws N]

Both sides run CEACOV's two main scenarios at the same draws, on one thread, in turns, and keep the same
names: first the outputs and totals, which is what `psa` keeps by default, and then the two totals alone.
The bare side is `Model.run` with the draws handed to it. The other is `Model.psa`, which makes the draws
too, with its acceptability curves and EVPI. The rest of the tables, which is mostly the EVPPI's
regressions, is timed apart. Memory is the peak of a fresh process that runs the `epiloom psa` command.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import epiloom

# The paper has no probabilistic analysis, so these distributions are this benchmark's own.
SPEC = """
extends "ceacov"
param Re = 1.4 ~ triangular(low = 1.1, mode = 1.4, high = 1.8)
param prior_immunity = 30% ~ beta(sd = 5%)
param efficacy = 40% ~ beta(sd = 3%)
param dose_cost = 14.81 USD / person ~ gamma(sd = 20% * dose_cost)
param ward_cost = 154.31 USD / day ~ gamma(sd = 20% * ward_cost)
param icu_cost = 1750.97 USD / day ~ gamma(sd = 20% * icu_cost)
"""
SCENARIOS = ["none", "reference"]
THRESHOLDS = range(0, 5001, 250)
MOST_RATIO, MOST_MEGABYTES = 1.2, 500
# Bare runs keep every row, so they go in batches of this many, as someone short of memory would run them.
BATCH = 2000


def seconds(work: Callable[..., object], *arguments: object) -> float:
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def peak_megabytes(spec: Path, draws: int) -> float:
    chosen = [word for name in SCENARIOS for word in ("--scenario", name)]
    command = [sys.executable, "-c", "from epiloom.cli import main; main()", "psa", str(spec), *chosen]
    process = subprocess.Popen([*command, "--draws", str(draws), "--threads", "1"], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("the command failed")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--draws", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=3)
    asked = parser.parse_args()
    warnings.simplefilter("ignore", epiloom.EpiloomWarning)
    with tempfile.TemporaryDirectory() as folder:
        spec = Path(folder, "uncertain.epi")
        spec.write_text(SPEC)
        # First, while this process is small: a child's peak starts from its parent's size.
        peak_megabytes(spec, 16)
        memory = peak_megabytes(spec, asked.draws)
        model = epiloom.load(spec)
    result = model.psa(asked.draws, scenarios=SCENARIOS, threads=1)
    draws = result.params

    def bare(keep: list[str]) -> None:
        for first in range(0, len(draws), BATCH):
            model.run(SCENARIOS, params=draws[first : first + BATCH], keep=keep, threads=1)

    def analysis(keep: list[str]) -> None:
        found = model.psa(asked.draws, scenarios=SCENARIOS, keep=keep, threads=1)
        found.ceac(THRESHOLDS), found.evpi(THRESHOLDS)

    print(f"{asked.draws:,} draws of {' and '.join(SCENARIOS)}, in CPU time, the best of {asked.repeats}")
    ratios, totals = [], list(model.spec.totals)
    for title, keep in (("outputs and totals", [*model.spec.outputs, *totals]), ("totals alone", totals)):
        model.run(SCENARIOS, params=draws[:16], keep=keep, threads=1)
        turns = [(seconds(bare, keep), seconds(analysis, keep)) for _ in range(asked.repeats)]
        plain, whole = map(min, zip(*turns, strict=True))
        ratios.append(whole / plain)
        print(
            f"{title:20} bare {plain:.2f} s, psa {whole:.2f} s, ratio {ratios[-1]:.2f} (at most {MOST_RATIO})"
        )
    tables = min(seconds(result.tables, [500, 3250]) for _ in range(asked.repeats + 1))
    print(f"{'every table':20} {tables:.2f} s more")
    print(f"{'peak memory':20} {memory:.0f} MB (under {MOST_MEGABYTES})")
    sys.exit(max(ratios) > MOST_RATIO or memory >= MOST_MEGABYTES)


if __name__ == "__main__":
    main()
