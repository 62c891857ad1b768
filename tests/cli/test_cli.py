"""The commands examples, check, run, cea and emit: their options, streams and exit statuses."""

import ast
import json
import math
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support.command_line import epiloom

SPEC = """model "Recovery"
time 0 to 10 days
currency USD
strata age = child, adult
state I, R by age
init I = [100, 300]
param speed = 0.7 / week
param price = 0 USD
flow recovery: I -> R rate speed
output ill = sum(I)
cost care: 2 USD / day in I
cost drug: price
daly illness: 0.5 in I
scenario usual
scenario treated: speed = 2 * speed, price = 3000 USD
"""
# Ten times the solver's tolerance.
CLOSE = 1e-5


def ill(rate):
    return 400 * math.exp(-10 * rate)


def days_ill(rate):
    return (400 - ill(rate)) / rate


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.epi").write_text(SPEC)
    Path("bad.epi").write_text(SPEC.replace("rate speed", "rate sped"))


def answer(line):
    status, out, err = epiloom(f"{line} --json")
    assert status == 0, err
    return json.loads(out)


def means(line, name="ill"):
    return {row["scenario"]: row["mean"] for row in answer(line)["results"] if row["name"] == name}


def test_help_and_check_load_no_heavy_library():
    code = (
        "import sys\nfrom epiloom.cli import main\n"
        "for line in ['--help'], ['check', 'model.epi']:\n"
        "    try: main(line)\n"
        "    except SystemExit as stop: print('LOADED', stop.code, *{'numba', 'matplotlib'} & {*sys.modules})"
    )
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert [line for line in out.splitlines() if line.startswith("LOADED")] == ["LOADED 0"] * 2


def test_the_module_is_the_command_too():
    done = subprocess.run(
        [sys.executable, "-m", "epiloom", "check", "bad.epi"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("bad.epi:9:28: error[E201]: ") and "Traceback" not in done.stderr


def test_examples_lists_specs_that_load_by_name():
    listed = answer("examples")
    assert {"ceacov", "sindh", "ncem_v1", "edoka", "sir"} <= {each["name"] for each in listed}
    assert all(each["title"] and Path(each["path"]).is_file() for each in listed)
    assert len(epiloom("examples").out.splitlines()) == 2 + len(listed)
    assert answer("check sir")["title"] == next(each["title"] for each in listed if each["name"] == "sir")


def test_check_summarises():
    status, out, err = epiloom("check model.epi")
    assert (status, err) == (0, "") and out.startswith("Recovery: no errors")
    assert "400 in all" in out and "the labels of age" in out
    summary = answer("check model")
    assert (summary["ok"], summary["cells"], summary["starting_people"]) == (True, 4, 400)


def test_warnings_go_to_standard_error_or_into_the_json():
    Path("model.epi").write_text(SPEC + "param spare = 1\n")
    for command in ("check", "run", "cea", "emit"):
        status, out, err = epiloom(f"{command} model.epi")
        assert status == 0 and err.count("warning[W201]") == 1 and "W201" not in out
    assert [each["code"] for each in answer("check model.epi")["diagnostics"]] == ["W201"]


def test_check_gives_errors_as_json():
    status, out, err = epiloom("check bad.epi --json")
    (found,) = json.loads(out)["diagnostics"]
    assert (status, err, json.loads(out)["ok"]) == (1, "", False)
    assert found.items() >= {"code": "E201", "path": "bad.epi", "line": 9, "column": 28}.items()
    assert found["hint"] == "did you mean `speed`?"


def test_run_prints_final_values():
    assert means("run model.epi") == pytest.approx({"usual": ill(0.1), "treated": ill(0.2)}, rel=CLOSE)
    status, out, err = epiloom("run model.epi --scenario usual")
    assert (status, err) == (0, "") and "147.2" in out and "treated" not in out


@pytest.mark.parametrize("value", ["1.4", "0.2 / day", "2 * speed", "1 / 5 days"])
def test_set_takes_an_expression_or_a_number_in_the_declared_unit(value):
    found = means(f"run model.epi --set 'speed={value}'")
    assert found == pytest.approx({"usual": ill(0.2), "treated": ill(0.4)}, rel=CLOSE)


def test_seed_runs_and_threads():
    line = "run model.epi --engine stochastic --runs 200"
    first = means(f"{line} --seed 1 --threads 1")
    assert first == means(f"{line} --seed 1 --threads 2") != means(f"{line} --seed 2 --threads 1")
    # Four standard errors of the mean of 200 binomials.
    assert first["usual"] == pytest.approx(ill(0.1), abs=4 * math.sqrt(ill(0.1) * (1 - 1 / math.e) / 200))
    assert "95% of runs" in epiloom(f"{line} --threads 1").out


def test_keep_and_out():
    assert {row["name"] for row in answer("run model.epi --keep ill --keep cost")["results"]} == {
        "ill",
        "cost",
    }
    assert epiloom("run model.epi --out results.csv").status == 0
    table = pd.read_csv("results.csv").query("scenario == 'usual' and variable == 'ill'")
    assert list(table.value) == pytest.approx([ill(day / 100) for day in range(11)], rel=CLOSE)


def test_data_comes_before_the_specs_own_folder():
    Path("data").mkdir()
    Path("n.csv").write_text("n\n1\n")
    Path("data/n.csv").write_text("n\n2\n")
    Path("n.epi").write_text('output n = read("n.csv")')
    assert [means(f"run n.epi {more}", "n")["base"] for more in ("", "--data data")] == [1, 2]


@pytest.mark.parametrize(("options", "care"), [("", 2), ("--against usual", 2), ("--costs drug", 0)])
def test_cea(options, care):
    saved = days_ill(0.1) - days_ill(0.2)
    rows = {row["scenario"]: row for row in answer(f"cea model.epi {options}")["results"]}
    # A difference of two integrals is less accurate than either.
    assert rows["treated"]["icer"] == pytest.approx(
        (3000 - care * saved) / (0.5 * saved / 365.25), rel=10 * CLOSE
    )
    assert rows["usual"]["icer"] is None
    assert "treated" in epiloom(f"cea model.epi {options}").out


def test_emit():
    status, out, err = epiloom("emit model.epi")
    assert (status, err) == (0, "") and any(isinstance(n, ast.FunctionDef) for n in ast.parse(out).body)
    assert "stochastic engine" in epiloom("emit model.epi --engine stochastic").out
    for stage, word in {"ast": "Flow", "ir": "fixed for the run", "llvm": "define "}.items():
        assert word in epiloom(f"emit model.epi --stage {stage}").out


@pytest.mark.parametrize(
    ("line", "code"),
    [
        *((f"{command} bad.epi", "E201") for command in ("check", "run", "cea", "emit")),
        ("run absent.epi", "E101"),
        ("run model.epi --set sped=1", "E201"),
        ("run model.epi --set speed=", "E104"),
        ("run model.epi --set 'speed=2 people'", "E401"),
        ("run model.epi --set speed=-1", "E702"),
        ("run model.epi --scenario none", "E210"),
        ("run model.epi --keep nothing", "E210"),
        ("run model.epi --data absent", "E601"),
        ("run model.epi --out absent/results.csv", "E661"),
        ("run model.epi --plot plot.bmp", "E660"),
        ("cea model.epi --against none", "E210"),
        ("cea model.epi --costs illness", "E210"),
    ],
)
def test_a_fault_exits_with_1_and_prints_no_results(line, code):
    status, out, err = epiloom(line)
    assert (status, out) == (1, "") and f"error[{code}]" in err


@pytest.mark.parametrize(
    "line",
    [
        *("walk model.epi", "run", "run model.epi --sead 1", "run model.epi --engine quick"),
        *("run model.epi --runs 0", "run model.epi --seed -1", "run model.epi --threads none"),
        *(
            "run model.epi --set speed",
            "run model.epi --set speed=1 --set speed=2",
            "emit model.epi --stage c",
        ),
    ],
)
def test_wrong_usage_exits_with_2(line):
    status, out, err = epiloom(line)
    assert (status, out) == (2, "") and "Usage:" in err
