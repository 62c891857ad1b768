"""`new`, `fmt`, `graph`, `equations` and `diff`, as a user meets them."""

import json
import shutil
from pathlib import Path

import pytest
from support.command_line import epiloom as run

import epiloom
from epiloom.compiler.differences import differences
from epiloom.compiler.syntax.loader import bundled_specs

MESSY, TIDY = "# café\nparam β=1\noutput x=β\n", "# café\nparam β = 1\noutput x = β\n"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "codec"),
    [
        ("", "utf-8"),
        ("\ufeff", "utf-8"),
        ("\ufeff", "utf-16-le"),
        ("\ufeff", "utf-16-be"),
        ("", "utf-16-le"),
        ("\ufeff", "utf-32-be"),
        ("", "utf-32-be"),
        ("", "utf-32-le"),
    ],
)
def test_fmt_keeps_the_encoding_and_line_ends(mark, codec, end):
    Path("a.epi").write_bytes((mark + MESSY.replace("\n", end)).encode(codec))
    assert run("fmt a.epi").status == 0
    assert Path("a.epi").read_bytes() == (mark + TIDY.replace("\n", end)).encode(codec)


def test_fmt_check_writes_nothing():
    write("a.epi", MESSY)
    write("b.epi", TIDY)
    assert run("fmt --check .") == (1, "", "would change a.epi\n1 would change, 1 already tidy\n")
    assert "-param β=1\n" in run("fmt --diff a.epi").out
    assert Path("a.epi").read_text("utf-8") == MESSY
    assert run("fmt --check b.epi").status == 0


def test_fmt_diff_cannot_steer_a_terminal():
    write("a.epi", "output x=\t1  # \x1b[2J\u202e\n")
    assert "-output x=\t1  # ?[2J?\n" in run("fmt --diff a.epi").out


def test_fmt_leaves_what_it_cannot_parse_and_goes_on():
    write("models/a.epi", "param  x = (1\n")
    write("models/deeper/b.epi", MESSY)
    write("models/.hidden/c.epi", MESSY)
    done = run("fmt models")
    assert done.status == 1 and "a.epi:1:" in done.err
    texts = [path.read_text("utf-8") for path in sorted(Path("models").rglob("*.epi"))]
    assert texts == [MESSY, "param  x = (1\n", TIDY]


def test_fmt_never_rewrites_a_bundled_spec_by_name():
    done = run("fmt sir")
    assert done.status == 1 and "no file or folder `sir`" in done.err


@pytest.mark.parametrize("name", ["sir", "ncem_v3", "ncem_v7", "sindh_costs"])
def test_a_new_folder_stands_alone(name):
    assert run("new mine" if name == "sir" else f"new mine --from {name}").status == 0
    shutil.move("mine", "moved")
    copy = epiloom.load("moved/mine.epi").spec
    paths = [source.path for source in copy.sources] + [use.path for use in copy.tables if use.path]
    assert all(path.resolve().is_relative_to(Path("moved").resolve()) for path in paths)
    assert differences(epiloom.load(bundled_specs()[name]).spec, copy) == []


def test_new_keeps_files_of_one_name_apart():
    write("old/base/mine.epi", 'param a = read("x.csv")\nparam b = read("../../x.csv")\n')
    write(
        "old/top.epi",
        'extends "base/mine.epi"\nparam c = read("x.csv")\nparam d = read("y.csv")\noutput y = a + b + c + d\n',
    )
    for value, name in enumerate(["old/base/x.csv", "x.csv", "old/x.csv", "given/y.csv"]):
        write(name, f"value\n{value}\n")
    assert run("new mine --from old/top.epi --data given").status == 0
    assert len(list(Path("mine").iterdir())) == 6
    assert differences(epiloom.load("old/top.epi", "given").spec, epiloom.load("mine").spec) == []


@pytest.mark.parametrize("name", ["mine", "mine/notes.txt", ".", "mine/notes.txt/inside"])
def test_new_never_overwrites(name):
    write("mine/notes.txt", "keep")
    assert run(["new", name]).status == 1
    assert sorted(Path().rglob("*")) == [Path("mine"), Path("mine/notes.txt")]
    assert Path("mine/notes.txt").read_text() == "keep"


def test_new_leaves_nothing_if_a_table_cannot_be_copied(monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(shutil, "copyfile", full)
    done = run("new mine --from ncem_v3")
    assert done.status == 1 and "no space left" in done.err
    assert not Path("mine").exists()


@pytest.mark.parametrize(
    ("command", "file", "start"),
    [
        ("graph", "a.svg", "<svg"),
        ("graph", "a.dot", "digraph"),
        ("graph", "a.mmd", "flowchart"),
        ("equations", "a.md", "# SIR"),
        ("equations", "a.tex", "\\documentclass"),
    ],
)
def test_the_suffix_picks_the_format(command, file, start):
    assert run([command, "sir", "--out", file]).status == 0
    assert Path(file).read_text("utf-8").startswith(start)


def test_formats_on_standard_output():
    assert run("graph sir --format mermaid").out.startswith("flowchart")
    assert r"\frac{\Delta S}{\Delta t}" in run("equations sir --engine discrete").out
    assert run("graph sir --format dot --out a.svg").status == 2
    assert run("graph sir --out a.png").status == 1
    assert not list(Path().iterdir())


def test_diff_of_specs_and_of_scenarios():
    write("mine.epi", 'extends "sir"\nparam seeds = 20 people\n')
    assert (
        run("diff sir mine.epi").out
        == "--- sir\n+++ mine.epi\n\nparam seeds\n- 10 people\n+ 20 people\n\n1 difference\n"
    )
    assert run("diff sir sir").out.endswith("no difference in meaning\n")
    (found,) = json.loads(run("diff seir_vaccination --scenario older_only --scenario all_adults --json").out)
    assert (found["name"], found["cells"]) == ("uptake", [["age = adult", 0, 0.8]])
    assert run("diff sir").status == 2
    assert "did you mean `everyone`" in run("diff seir_vaccination --scenario none,evryone").err


def test_a_notebook_shows_the_summary_and_the_diagram():
    html = epiloom.loads('extends "sir"\nmodel "<i>Mine</i>"')._repr_html_()
    assert "&lt;i&gt;Mine" in html and "<i>" not in html
    assert "S, I, R (3 cells)" in html and "<svg" in html
