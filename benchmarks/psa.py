"""What probabilistic analysis costs over the bare runs: python benchmarks/psa.py [--draws N]

Both sides run CEACOV's two main scenarios at the same draws, on one thread, in turns. The bare side is
`Model.run` with the draws handed to it, keeping only the two totals. The other draws the params, runs them,
keeps every output as well, and works out the intervals, the acceptability curves, the EVPI and the EVPPI.
Memory is the peak of a fresh process that runs the `epiloom psa` command.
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
MOST_RATIO, MOST_MEGABYTES = 1.2, 500
# Bare runs keep every row, so they go in batches of this many, as someone short of memory would run them.
BATCH = 2000


def seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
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
    draws = model.psa(asked.draws, scenarios=SCENARIOS, threads=1).params

    def bare(count: int = asked.draws) -> None:
        for first in range(0, count, BATCH):
            batch = draws[first : min(first + BATCH, count)]
            model.run(SCENARIOS, params=batch, keep=["cost", "daly"], threads=1)

    def analysis() -> None:
        model.psa(asked.draws, scenarios=SCENARIOS, threads=1).tables([500, 3250])

    bare(16)
    turns = [(seconds(bare), seconds(analysis)) for _ in range(asked.repeats)]
    plain, whole = map(min, zip(*turns, strict=True))
    print(
        f"{asked.draws:,} draws of {' and '.join(SCENARIOS)}; the best of {asked.repeats} turns, in CPU time"
    )
    print(f"bare runs    {plain:8.2f} s")
    print(f"analysis     {whole:8.2f} s")
    print(f"ratio        {whole / plain:8.2f}    (at most {MOST_RATIO})")
    print(f"peak memory  {memory:8.0f} MB (under {MOST_MEGABYTES})")
    sys.exit(whole > MOST_RATIO * plain or memory >= MOST_MEGABYTES)


if __name__ == "__main__":
    main()
