"""How time and memory grow: with threads, runs, days, flows and strata; from a cold start; and for each bundled spec.

python benchmarks/scaling.py [threads] [start] [growth] [compiling] [memory] [studies]
"""

import sys
import tempfile
import time
import warnings

import numpy as np
import seirs
from timing import CORES, Targets, pin, pinned, process, race

import epiloom
from epiloom.compiler.syntax.loader import bundled_specs

OURS = """
import numpy as np, seirs, epiloom
epiloom.loads(seirs.spec(16)).run(params={"beta": np.linspace(0.03, 0.05, 1000)}, keep=seirs.STATES, threads=1)
"""
DIFFRAX = "import numpy as np, seirs; seirs.with_diffrax(16)(np.linspace(0.03, 0.05, 1000))"
CEACOV = "from epiloom.cli import main; main(['cea', 'ceacov'])"
MILLION = '''
import epiloom
epiloom.loads("""
time 0 to 100 days
step 1 day
engine stochastic
state S, I, R
init S = 995
init I = 5
flow infection: S -> I rate 0.4 / day * I / (S + I + R)
flow recovery: I -> R rate 0.2 / day
""").summarise(runs=1_000_000, keep=["S", "I", "R"])
# Linux's own figure: getrusage would count the peak of the process that started this one.
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
'''


def threads(targets):
    print("\nTwo threads against one")
    if len(CORES) == 1:
        return print("  not measured: this machine has one core")
    model = epiloom.loads(seirs.spec(16))
    for name, options in (
        ("W1", {"params": {"beta": np.linspace(0.03, 0.05, 4000)}}),
        ("W2", {"engine": "stochastic", "runs": 1000}),
    ):
        with pinned(2):
            seconds, results = race(
                {n: lambda n=n, o=options: model.run(keep=seirs.STATES, threads=n, **o) for n in (1, 2)}
            )
        assert results[1].identical(results[2]), "the bits differ"
        targets.at_least(f"{name}, speed with the same bits", seconds[1] / seconds[2], 1.7)


def cold_and_warm(code):
    """Medians of three."""
    pairs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            pairs.append([process(code, cache)[0] for _ in range(2)])
    return np.median(pairs, axis=0)


def start(targets):
    print("\nFrom process start to W1's result")
    (cold, warm), theirs = cold_and_warm(OURS), cold_and_warm(DIFFRAX).mean()
    print(f"  empty cache {cold:.2f} s, warm cache {warm:.2f} s, diffrax {theirs:.2f} s")
    targets.at_most("empty cache over diffrax", cold / theirs, 1)
    targets.at_most("warm cache over diffrax", warm / theirs, 0.5)
    print("  epiloom cea ceacov: empty cache {:.2f} s, warm cache {:.2f} s".format(*cold_and_warm(CEACOV)))


def chain(flows, strata=8):
    lines = [
        "time 0 to 365 days",
        "report every 365 days",
        f"strata place = {', '.join(f'p{n}' for n in range(strata))}",
    ]
    lines += [f"state X{n} by place" for n in range(flows)] + [
        f"init X{n} = {1000 * (n % 2 + 1)}" for n in range(flows)
    ]
    lines += [
        f"flow f{n}: X{n} -> X{(n + 1) % flows} rate X{(n + 1) % flows} / 1e4 people / day"
        for n in range(flows)
    ]
    return "\n".join([*lines, "output first = sum(X0)"])


COMPILING = """
import gc, time, epiloom
from epiloom.runtime.native import cache as native
epiloom.loads("time 0 to 1 day\\nstate A\\ninit A = 1").run(runs=2)
source = epiloom.loads({text!r}).source()
kernels = [line[4:].split("(")[0] for line in source.splitlines() if line.startswith("def ")]
# A full collection takes as long as the compilation, and would otherwise fall inside it by chance.
gc.collect()
began = time.perf_counter()
native.load_source(source, kernels)
print(time.perf_counter() - began)
"""


def compile_seconds(text):
    """From generated source to machine code, once numba has started."""
    with tempfile.TemporaryDirectory() as cache:
        return float(process(COMPILING.format(text=text), cache)[1])


def growth(targets):
    print("\nTen times the work: the time it takes, as a multiple")
    year, decade = (epiloom.loads(seirs.spec(16, days)) for days in (365, 3650))
    for engine, runs in (("ode", 200), ("stochastic", 64)):
        pairs = {
            "runs": ((year, runs), (year, 10 * runs)),
            "days": ((year, runs), (decade, runs)),
            "flows": [(epiloom.loads(chain(flows)), runs) for flows in (10, 100)],
            "strata": [(epiloom.loads(chain(4, strata)), runs) for strata in (40, 400)],
        }
        for what, pair in pairs.items():
            options = {
                "engine": engine,
                "threads": 1,
                "keep": seirs.STATES if what in ("runs", "days") else None,
            }
            seconds, _ = race(
                {at: lambda m=m, n=n, o=options: m.run(runs=n, **o) for at, (m, n) in enumerate(pair)}, 3
            )
            targets.at_most(f"{engine}, {what}", seconds[1] / seconds[0], 12)


def compiling(targets):
    print("\nCompiling a model's own kernels")
    by_flows = {flows: compile_seconds(chain(flows)) for flows in (10, 100, 300)}
    print("  " + ", ".join(f"{flows} flows {seconds:.2f} s" for flows, seconds in by_flows.items()))
    targets.at_most("100 flows over 10", by_flows[100] / by_flows[10], 12)
    by_labels = {labels: compile_seconds(chain(10, labels)) for labels in (40, 4000)}
    print("  " + ", ".join(f"{labels:,} labels {seconds:.2f} s" for labels, seconds in by_labels.items()))
    # A quarter is left for noise.
    targets.at_most("4,000 labels over 40", by_labels[4000] / by_labels[40], 1.25)


def memory(targets):
    print("\nA million stochastic runs of an SIR model, summarised")
    with tempfile.TemporaryDirectory() as cache:
        seconds, printed = process(MILLION, cache)
    print(f"  {seconds:.1f} s")
    targets.at_most("peak memory in GB", int(printed) * 1024 / 1e9, 1)


def studies(_targets):
    print(
        "\nEach bundled spec: its first scenario, warm, in ms a run\n  "
        + f"{'':<18}{'alone':>10}{'8 at once':>12}"
    )
    warnings.simplefilter("ignore", epiloom.EpiloomWarning)
    for name in bundled_specs():
        model, times = epiloom.load(name), []
        for runs in (1, 8):
            model.run(model.scenarios[0], runs=runs, threads=1)
            began = time.perf_counter()
            model.run(model.scenarios[0], runs=runs, threads=1)
            times.append(1000 * (time.perf_counter() - began) / runs)
        print(f"  {name:<18}{times[0]:10.1f}{times[1]:12.1f}", flush=True)


def main():
    pin(1)
    targets, parts = (
        Targets(),
        {part.__name__: part for part in (threads, start, growth, compiling, memory, studies)},
    )
    for name in sys.argv[1:] or parts:
        parts[name](targets)
    targets.finish()


if __name__ == "__main__":
    main()
