"""The two largest bundled models against the first release: one run, compiling, and the report.

    python benchmarks/large_models.py [ROW ...] [--sindh-data DIR] [--ncem-data DIR]

Both versions get the specs as they were released, and one thread. Without the folders of the authors' tables, the
specs use their stand-ins. The rows of the reports take several minutes, so they run only when they are named.
"""

import argparse
import os
import re
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import released
from timing import Targets, pin

import epiloom

SCENARIOS = {"sindh": "base", "ncem_v7": "vaccination"}
COMPARED = ("deaths", "cost", "daly")


def load(spec, data):
    warnings.simplefilter("ignore", epiloom.EpiloomWarning)
    return epiloom.load(spec, data=data)


def one_run(spec, data, engine=None):
    model = load(spec, data)

    def work():
        results = model.run(SCENARIOS[Path(spec).stem], engine, threads=1)
        return np.array([results[name].values[0, 0, -1] for name in COMPARED])

    return work


def one_compilation(spec, data):
    """The work gives the seconds by which a process's first run is longer than its second."""
    run = one_run(spec, data)
    import xarray  # noqa: F401 (Only the current version would import it during its first run.)

    def work():
        began = time.process_time()
        run()
        between = time.process_time()
        run()
        return 2 * between - began - time.process_time()

    return work


def one_report(spec, data):
    """The work gives the page's numbers of draws and of figures. The rows of single runs compare the answers."""
    model = load(spec, data)

    def work():
        page = model.report(threads=1)
        return int(re.search(r"--draws (\d+)", page)[1]), page.count("<img")

    return work


def show(targets, what, seconds, target):
    print(f"{what}: {seconds['released']:.3g} s as released, and {seconds['current']:.3g} s now", flush=True)
    if target:
        targets.at_least(f"{what}, times as fast", seconds["released"] / seconds["current"], target)


def run_row(targets, name, data, engine, target, tolerance):
    seconds, totals = released.race(one_run, released.spec(name), data, engine, rounds=5)
    show(targets, f"One run of {name} on the {engine} engine", seconds, target)
    gaps = abs(totals["current"] / totals["released"] - 1)
    targets.at_most(f"largest gap between the totals of {name}, as a share", gaps.max(), tolerance)


def compile_row(targets, name, data):
    """The engines are compiled once for all models, and a wheel holds them. So the target is for the model's own."""
    seconds = {version: [] for version in released.VERSIONS}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(4):
            for version, times in seconds.items():
                cache = Path(folder, version)
                with released.worker(
                    version, one_compilation, released.spec(name), data, kernel_cache=cache
                ) as once:
                    times.append(once()[1])
                # A model's entries are named after its generated module, which lies beside them.
                entries = [entry for module in cache.glob("*.py") for entry in cache.glob(f"{module.stem}.*")]
                assert len(entries) > 1, "the model's machine code was not found"
                for entry in entries:
                    entry.unlink()
    show(
        targets,
        f"Compiling {name} and the engine",
        {version: times[0] for version, times in seconds.items()},
        None,
    )
    show(targets, f"Compiling {name}", {v: statistics.median(times[1:]) for v, times in seconds.items()}, 2)


def report_row(targets, name, data):
    """Each version starts with an empty kernel cache."""
    seconds, numbers = released.race_cold(one_report, released.spec(name), data, rounds=1)
    show(targets, f"The report of {name}", seconds, 3)
    assert min(np.subtract(numbers["current"], numbers["released"])) >= 0, f"less work was done: {numbers}"


def main():
    rows = {
        # The release gave the seeds half a step too little latent time (docs/guides/upgrading.md). That is a
        # thousandth of the first wave's length.
        "sindh": lambda: run_row(targets, "sindh", asked.sindh_data, "discrete", 4, 1e-3),
        # The same correction changed the draws, so these are two samples. A total of 160,000 deaths has a standard
        # deviation of at least 0.25%, and the first wave's timing adds to that.
        "stochastic": lambda: run_row(targets, "sindh", asked.sindh_data, "stochastic", 3, 0.02),
        # The versions take different steps, and the error of each adds up over some thousand steps of 1e-6.
        "ncem": lambda: run_row(targets, "ncem_v7", asked.ncem_data, "ode", 4, 1e-4),
        "compile": lambda: compile_row(targets, "ncem_v7", asked.ncem_data),
        "sindh-report": lambda: report_row(targets, "sindh", asked.sindh_data),
        "ncem-report": lambda: report_row(targets, "ncem_v7", asked.ncem_data),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(rows))
    for study in ("sindh", "ncem"):
        parser.add_argument(
            f"--{study}-data", type=os.path.abspath, metavar="DIR", help="the authors' tables"
        )
    asked, targets = parser.parse_args(), Targets()
    if unknown := set(asked.rows) - set(rows):
        parser.error(f"there is no row {', '.join(sorted(unknown))}")
    pin(1)
    for row in asked.rows or [row for row in rows if not row.endswith("report")]:
        rows[row]()
    targets.finish()


if __name__ == "__main__":
    main()
