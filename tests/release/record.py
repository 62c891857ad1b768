"""Records a release, so that the tests in this folder hold every later version to it.

A release promises that programs written against it keep working, and that files stored with it keep opening.
Each folder here, named for a version, was written by this script with that release installed:

    mkdir SOURCE && git archive COMMIT | tar -x -C SOURCE
    .venv/bin/pip install --no-deps --target SITE ./SOURCE
    PYTHONPATH=SITE .venv/bin/python tests/release/record.py COMMIT

| In the folder   | Holds                                                                               |
|-----------------|-------------------------------------------------------------------------------------|
| `about.json`    | The commit, and the versions of the libraries                                       |
| `python.json`   | Imports, signatures, members, the structure of results, and seeded numbers          |
| `commands.json` | Flags, JSON keys, the layout of saved files, exit statuses and diagnostic codes     |
| `bundled.json`  | The names in each bundled spec                                                      |
| `stored.json`   | The numbers that the stored files gave                                              |
| `specs/`        | A copy of the specs beside this script, as they were then                           |
| `stored/`       | Results, a posterior, a checkpoint and scripts. Binary files are gzipped            |

For a later release, first add its new features to the lists below and to `specs/`. Each record holds its own
calls and command lines, so earlier ones are unaffected. Never record a release again with later code: a
failing test here means a broken promise. The one exception is a result that was wrong and has been corrected.
Edit that number alone, and say why in the commit.
"""

import gzip
import importlib
import json
import re
import shutil
import sys
import tempfile
import warnings
from contextlib import chdir
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import probes

import epiloom

#: Modules whose `__all__` is public: those that the docs show, and the one that emitted modules import.
MODULES = [
    "epiloom",
    "epiloom.compiler.diagram",
    "epiloom.compiler.equations",
    "epiloom.runtime.economics",
    "epiloom.runtime.engines.vocabulary",
    "epiloom.runtime.saving",
]
#: The console script, a documented import, and what standalone scripts call.
NAMES = [
    "epiloom:__version__",
    "epiloom.cli:main",
    "epiloom.compiler.differences:Difference",
    "epiloom.compiler.differences:differences",
    "epiloom.runtime.native:invoke",
    "epiloom.runtime.native:load_module",
    "epiloom.runtime.sampling.keys:cell_keys",
]

SESSION = [
    "import epiloom",
    "from epiloom.compiler import diagram, equations",
    "from epiloom.compiler.differences import differences",
    "from epiloom.runtime import economics",
    "model = epiloom.load('study.epi')",
    "appraisal = model.appraise()",
    "psa = model.psa(60, curves=True)",
    "dsa = model.dsa(wtp=1000)",
    "sweep = model.sweep({'price': [5, 20], 'efficacy': [0.4, 0.6]})",
    "fit = model.fit(scenario='nothing', params={'reported': 0.5}, steps=10)",
    "plain = economics.ProbabilisticAnalysis(psa.cost, psa.effect, psa.params)",
    "cost, effect = psa.cost.mean(), psa.effect.mean()",
    "difference = differences(model.spec, model.spec, ('nothing', 'campaign'))[0]",
    "error = raised(epiloom.loads, 'output x = unknown')",
    "diagnostic = error.diagnostics[0]",
    "warning = raised(model.run)",
]
OBJECTS = "model appraisal psa dsa sweep fit plain difference error diagnostic diagnostic.span warning"

_DECISION_METHODS = "ceac ceac_error ceaf evpi evpi_error evppi expected_loss expected_loss_error"
#: Calls whose results keep their columns, dimensions and keys.
STRUCTURES = [
    *(
        f"model.{name}"
        for name in ("title", "scenarios", "warnings", "source()", "log_likelihood(None, 'nothing')")
    ),
    *(f"model.{name}()" for name in ("run", "summarise", "cea", "endings", "_repr_html_")),
    "model.cea('nothing')",
    *(f"appraisal.{name}" for name in ("table", "pairs", "differences", "lines", "years", "decisions")),
    *(f"appraisal.{name}" for name in ("net_benefit(1000)", "tables(1000)", "plot()")),
    *(
        f"psa.{name}"
        for name in ("draws", "cost", "effect", "params", "curves", "decisions", "output('cases')")
    ),
    *(f"psa.{name}" for name in ("bands()", "thresholds()", "tables(1000)", "plot('plane')")),
    *(
        f"{each}.{name}"
        for each in ("psa", "plain")
        for name in ("cea()", "intervals(wtp=1000)", "evpi(700)")
    ),
    *(f"{each}.{name}([500, 700])" for each in ("psa", "plain") for name in _DECISION_METHODS.split()),
    *(f"dsa.{name}" for name in ("table", "switches", "base", "best", "written()", "plot()")),
    *(f"sweep.{name}" for name in ("table", "grid()", "label", "plot()")),
    *(f"fit.{name}" for name in ("converged", "summary", "draws", "groups")),
    "epiloom.frontier(cost, effect)",
    "economics.pairwise(cost, effect, 'nothing')",
    "economics.net_benefit(cost, effect, [500, 700])",
    *(f"diagram.{name}(model.spec)" for name in ("dot", "mermaid", "svg")),
    *(f"equations.{name}(model.spec)" for name in ("latex", "markdown")),
    "diagnostic.as_json()",
]

_RUN = (
    "scenarios=['campaign', 'nothing'], engine='stochastic', params={'loss': 0.1}, runs=3, seed=5, "
    "keep=['cases'], threads=1, rtol=1e-5, atol=1e-5, scheduler=None, posterior='posterior.nc'"
)
_CEA = f"{_RUN}, against='campaign', costs=['doses']"
#: Calls whose numbers stay the same, to rounding.
NUMBERS = [
    # Every name that `**options` takes, with a value that shows in the result wherever one can.
    f"model.run({_RUN})",
    f"model.summarise(quantiles=[0.5], {_RUN})",
    f"model.run_to(path='runs.nc', {_RUN})",
    f"model.endings(against='campaign', {_RUN})",
    f"model.cea({_CEA})",
    f"model.appraise(draws=4, {_CEA}).table",
    f"model.psa(draws=4, curves=True, {_CEA}).cost",
    f"model.dsa(vary=['price'], outcome='net_benefit', wtp=900, {_CEA}).table",
    f"model.sweep(vary={{'price': [5, 20]}}, outcome='net_benefit', wtp=900, {_CEA}).table",
    f"'</html>' in model.report(path='report.html', wtp=900, draws=0, {_CEA})",
    "model.fit(seed=1, scenario='nothing', engine='discrete', params={'reported': 0.5}, steps=11, walkers=10, "
    "starts=1, checkpoint='fit.state', restart=True, threads=1, rtol=1e-5, atol=1e-5).draws.shape",
    # The defaults of those names, which no signature shows.
    "model.summarise(engine='stochastic').sel(statistic='mean')",
    "model.run_to('default.nc', engine='stochastic')",
    "model.endings(engine='stochastic')",
    "model.cea(engine='stochastic')",
    "model.appraise(engine='stochastic').table",
    "model.appraise(posterior='posterior.nc').table",
    "model.psa(3, engine='stochastic').cost",
    "model.dsa(engine='stochastic').table",
    "model.sweep({'price': [5, 20]}, engine='stochastic').table",
    "[fit.about[key] for key in ('seed', 'walkers', 'starts', 'rtol', 'atol')]",
    "[each.attrs[key] for each in (model.summarise(), model.endings()) for key in ('rtol', 'atol')]",
    # Seeded draws of params.
    "epiloom.load('distributions.epi').psa(4, seed=7).params",
    "model.psa(4, seed=7).params",
    "model.psa(4, seed=7, posterior='posterior.nc').params",
    "model.log_likelihood({'risk': [0.01, 0.02]}, 'nothing')",
    "epiloom.load('keywords.epi').run()",
]
#: Calls whose numbers stay the same, to the person. Nine runs are more than one batch; one run has its own kernel.
PEOPLE = [
    f"epiloom.load('{spec}.epi').run(runs={runs}, seed={seed}){last}"
    for spec in ("stepped", "events")
    for runs, seed, last in ((1, 2024, ""), (9, 7, ".isel(run=[0, 8])"))
]

_FIT = "fit study.epi --scenario nothing --steps 10 --walkers 8 --starts 1 --set reported=0.5"
_SWEEP = "sweep study.epi --vary price=5,20 --vary efficacy=0.4,0.6"
_PSA = "psa study.epi --draws 60 --wtp 500,700"
JSON = [
    "examples",
    "check study.epi",
    "check faulty.epi",
    "check keywords.epi",
    "run study.epi --keep cases,I,care",
    "run study.epi --engine stochastic --runs 3",
    "cea study.epi --wtp 1000 --by line --by year",
    "cea study.epi --against nothing",
    "cea study.epi --engine stochastic --runs 3",
    "dsa study.epi --wtp 1000",
    "dsa study.epi --outcome cases",
    _PSA,
    "psa study.epi --draws 3 --engine stochastic",
    f"{_SWEEP} --wtp 1000",
    f"{_FIT} --out json.nc",
    "diff study.epi --scenario nothing --scenario campaign",
]
SAVED = [
    *(
        f"{line} --out saved.{suffix}"
        for line in ("run study.epi", "cea study.epi --wtp 1000", "dsa study.epi --wtp 1000", _PSA, _SWEEP)
        for suffix in ("csv", "xlsx", "nc")
    ),
    "run study.epi --engine stochastic --runs 3 --summary --out saved.csv",
    "run dated.epi --out saved.csv",
    "run dated.epi --out saved.nc",
    *(f"cea study.epi --by {each} --out saved.csv" for each in ("line", "year")),
    *(
        f"{_PSA} --table {table} --out saved.csv"
        for table in ("intervals", "cea", "acceptability", "evpi", "evppi", "draws", "params", "bands")
    ),
    "psa study.epi --draws 3 --engine stochastic --table chance --out saved.csv",
    f"{_FIT} --out fitted.nc",
]
STATUSES = [
    "--help",
    "--version",
    "no_such_command",
    "run",
    "run study.epi --no-such-flag",
    "run study.epi --runs 0",
    "run study.epi --summary",
    "run absent.epi",
    "run faulty.epi",
    "run study.epi --scenario absent",
    "run study.epi --set risk=-1",
    "run study.epi --posterior absent.nc",
    "check study.epi",
    "check faulty.epi",
    "check faulty.epi --json",
    "diff study.epi study.epi",
    "diff study.epi keywords.epi",
    "diff study.epi",
    "explain",
    "explain --markdown",
    "explain no_such_code",
    "fmt --check dated.epi",
    "fmt --check faulty.epi",
    "fmt --diff faulty.epi",
    "new copy --from study.epi",
    "new study.epi/inside",
    *(f"graph study.epi --out graph.{suffix}" for suffix in ("dot", "gv", "mmd", "svg")),
    *(f"equations study.epi --out equations.{suffix}" for suffix in ("md", "tex")),
    *(f"emit study.epi --stage {stage}" for stage in ("ast", "ir", "python")),
    "report study.epi --draws 0",
]

RESULTS = {
    "results.nc": "run study.epi --engine stochastic --runs 2 --seed 3 --set price=12",
    "results.csv": "run study.epi --engine stochastic --runs 2 --seed 3 --set price=12",
}
SCRIPTS = {
    "standalone_ode.py": "emit study.epi --standalone --engine ode --scenario campaign",
    "standalone_stochastic.py": "emit stepped.epi --standalone --seed 11 --keep S,H,D,Reported",
    "standalone_exact.py": "emit events.epi --standalone --seed 11 --keep S,H,D,Reported",
}
MODULE = {"module.py": "emit study.epi --engine stochastic"}
#: Commands that read the stored posterior.
POSTERIOR_USES = [
    "run study.epi --posterior posterior.nc --runs 5 --seed 2 --out used.csv",
    "cea study.epi --posterior posterior.nc --draws 5 --seed 2 --out used.csv",
    "psa study.epi --posterior posterior.nc --draws 5 --seed 2 --table draws --out used.csv",
]


def stored_files():
    """Writes the files to the working folder."""
    for name, line in (RESULTS | SCRIPTS | MODULE).items():
        probes.output(f"{line} --out {name}")
    options = {"seed": 4, "scenario": "nothing", "walkers": 8, "starts": 1}
    fit = epiloom.load("study.epi").fit(steps=10, checkpoint="checkpoint.state", **options)
    # The prior's 4,000 draws would be most of the file.
    fit = replace(fit, groups={**fit.groups, "prior": fit.groups["prior"].isel(draw=slice(20))})
    fit.save("posterior.nc")
    return {
        "results": RESULTS,
        "scripts": {name: probes.script_numbers(name) for name in SCRIPTS},
        "modules": {name: re.findall(r"^def (\w+)", Path(name).read_text("utf-8"), re.M) for name in MODULE},
        "posterior": {"fit": options, "draws": probes.numbers(fit.draws)},
        "posterior_uses": {line: probes.saved_numbers(line) for line in POSTERIOR_USES},
    }


def python():
    # A module that only keeps an older release's name has no `__all__`, and that release's record covers it.
    exports = {module: getattr(importlib.import_module(module), "__all__", ()) for module in MODULES}
    paths = [f"{module}:{name}" for module, names in exports.items() for name in names]
    variables = probes.session(SESSION)
    return {
        "imports": {path: probes.exported(path) for path in [*paths, *NAMES]},
        "session": SESSION,
        "members": {name: probes.members(eval(name, variables)) for name in OBJECTS.split()},
        "structures": {call: probes.structure(eval(call, variables)) for call in STRUCTURES},
        "numbers": {call: probes.numbers(eval(call, variables)) for call in NUMBERS},
        "people": {call: probes.numbers(eval(call, variables)) for call in PEOPLE},
    }


def commands():
    return {
        "commands": probes.commands(),
        "json": {line: probes.printed_keys(f"{line} --json") for line in JSON},
        "saved": {line: probes.saved_layout(line) for line in SAVED},
        "statuses": {line: probes.command(line).status for line in STATUSES},
        "codes": probes.codes(),
    }


def bundled():
    listed = json.loads(probes.output("examples --json"))
    return {"specs": {each["name"]: probes.bundled(each["name"]) for each in listed}}


def as_text(value, indent=""):
    """JSON in which whatever is short, and any list of numbers, takes one line."""
    text = json.dumps(value)
    if len(text) <= 100 or not isinstance(value, dict | list):
        return text
    inner = indent + " "
    if isinstance(value, dict):
        lines = (f"{inner}{json.dumps(key)}: {as_text(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if not any(isinstance(item, str | dict) for item in value):
        return text
    return "[\n" + ",\n".join(inner + as_text(item, inner) for item in value) + f"\n{indent}]"


def main(commit):
    here = probes.HERE.resolve()
    folder = here / epiloom.__version__
    if folder.exists():
        sys.exit(f"{folder.name} is already recorded")
    for package in ("epiloom", "epiloom.compiler", "epiloom.runtime", "epiloom.specs"):
        if Path(importlib.import_module(package).__file__).resolve().is_relative_to(here.parents[1]):
            sys.exit(
                f"{package} comes from this checkout: install the release apart, as this script's top says"
            )
    warnings.simplefilter("ignore", epiloom.EpiloomWarning)
    libraries = ("epiloom", "numpy", "numba", "scipy", "emcee", "pandas", "xarray")
    found = {"about": {"commit": commit, "versions": {name: version(name) for name in libraries}}}
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        shutil.copytree(here / "specs", scratch, dirs_exist_ok=True)
        found["stored"] = stored_files()
        names = [
            *RESULTS,
            "results.csv.provenance.json",
            *SCRIPTS,
            *MODULE,
            "posterior.nc",
            "checkpoint.state",
        ]
        files = {name: Path(name).read_bytes() for name in names}
        found |= {"python": python(), "commands": commands(), "bundled": bundled()}
    files |= {f"{name}.json": f"{as_text(value)}\n".encode() for name, value in found.items()}
    for name, content in files.items():
        for path in (scratch, here.parents[1], Path(epiloom.__file__).parent, sys.prefix):
            if str(path).encode() in content:
                sys.exit(f"{name} holds the path {path}")
    shutil.copytree(here / "specs", folder / "specs")
    (folder / "stored").mkdir()
    for name, content in files.items():
        if name not in names:
            (folder / name).write_bytes(content)
        elif name.endswith((".nc", ".state")):
            (folder / "stored" / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))
        else:
            # The suffix keeps formatters and linters away from the scripts.
            (folder / "stored" / (name + ".txt" * name.endswith(".py"))).write_bytes(content)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
