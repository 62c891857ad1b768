"""Every example in the README and the docs is compiled or run, page by page and in order.

- An `epi` block is a whole spec. It, or a `csv` block, is kept as a file if it starts `# file: NAME`.
- A `python` block is run, and sees the names of the page's earlier blocks.
- An `epiloom` command in a shell block must suit the real options. It is run too unless it is costly;
  `EPILOOM_DOCS_ALL=1` runs those as well, and the costly Python blocks.
- A block that shows a printed table must be part of what the last command printed, if that was run.

The examples of errors.md are meant to fail, and compiler/common/test_explain.py runs them.
`make docs` checks the links.
"""

import os
import re
import shlex
import shutil
import textwrap
import tomllib
import warnings
from pathlib import Path

import pytest
import typer
from support.command_line import epiloom as command

import epiloom
from epiloom.cli.app import app
from epiloom.compiler.ir.builtins import FUNCTIONS
from epiloom.compiler.syntax.loader import bundled_specs

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *(page for page in sorted((ROOT / "docs").rglob("*.md")) if page.name != "errors.md"),
]
_BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
# The large studies take long to compile, and have tests of their own; these commands take long on any spec.
_STUDY = re.compile(r"\b(ceacov|sindh|ncem)")
_SLOW = re.compile(
    r"^(fit|forecast|report)\b|--draws \d{5}|--runs \d{5}|--posterior|posterior=|\.(fit|forecast|backtest)\("
)
# These wait for an editor or need a cluster, or their words stand for the reader's own.
_NOT_RUN = re.compile(r"^lsp\b|scheduler|\b(SPEC|FILE|DIR|NAME|CODE)\b")
RUNS_ALL = bool(os.environ.get("EPILOOM_DOCS_ALL"))


def command_lines(block):
    for line in block.replace("\\\n", " ").splitlines():
        for part in line.removeprefix("$ ").split("&&"):
            if match := re.match(r"\s*(?:\w+=\S+ )*(?:\S*/)?(epiloom|cd) (.*)", part):
                words = shlex.split(match[2], comments=True)
                yield match[1], words[: next((at for at, w in enumerate(words) if w in ("|", ">")), None)]


def parse(words):
    """Raises if the real command would refuse its arguments."""
    command(["--help"])  # The commands register themselves when they are first needed.
    if not words[0].startswith("-") and "--help" not in words:
        typer.main.get_command(app).commands[words[0]].make_context(words[0], words[1:])


def is_run(text):
    if _NOT_RUN.search(text) or ("shared/" in text and not (RUNS_ALL and Path("../shared").is_dir())):
        return False
    is_light = text.startswith(("check", "examples", "explain"))
    return RUNS_ALL or is_light or not (_STUDY.search(text) or _SLOW.search(text))


def lacks_its_spec(words):
    """A page may speak of the reader's own files."""
    specs = [word for word in words[1:3] if word.endswith(".epi")]
    return any(not Path(spec).exists() and Path(spec).stem not in bundled_specs() for spec in specs)


def attempt(language, block, names):
    kept = re.match(r"# file: (\S+)\n", block)
    if kept:
        Path(kept[1]).parent.mkdir(parents=True, exist_ok=True)
        Path(kept[1]).write_text(block[kept.end() :], encoding="utf-8")
    if language == "epi":
        model = epiloom.load(kept[1]) if kept else epiloom.loads(block)
        compile(model.source(), "generated", "exec")
    elif language == "python":
        code = compile(block, "example", "exec")
        # A later block may need what a costly one would have made.
        names["__skipped"] = names.get("__skipped") or not is_run(block)
        if not names["__skipped"]:
            exec(code, names)
    elif re.search(r"^-+  -+", block, re.MULTILINE):
        if printed := names.get("__printed"):
            assert [line for line in block.splitlines() if line not in printed.splitlines()] == [], printed
    elif language in ("sh", "bash", "shell", "console", ""):
        for program, words in command_lines(block):
            if program == "cd":
                os.chdir(words[0] if Path(words[0]).is_dir() else ".")
                continue
            parse(words)
            names["__printed"] = None
            if is_run(" ".join(words)) and not lacks_its_spec(words):
                status, names["__printed"], err = command(words)
                # `fmt --check` and `diff` answer "they differ" with 1.
                assert status == 0 or (status == 1 and "error[" not in err), f"{shlex.join(words)}\n{err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    if (ROOT.parent / "shared").is_dir():
        (tmp_path / "shared").symlink_to(ROOT.parent / "shared")
    (tmp_path / "work").mkdir()
    shutil.copytree(ROOT / "specs", tmp_path / "work" / "specs")
    monkeypatch.chdir(tmp_path / "work")
    text, names, failures = page.read_text(encoding="utf-8"), {}, []
    for block in _BLOCK.finditer(text):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", epiloom.EpiloomWarning)
                attempt(block[2], textwrap.dedent(block[3]), names)
        except Exception as error:
            line = text.count("\n", 0, block.start()) + 1
            failures.append(f"{page.name}:{line}: {type(error).__name__}: {error}")
    assert not failures, "\n\n".join(failures)


@pytest.mark.parametrize(
    ("language", "block"),
    [
        ("epi", "output x = y\n"),
        ("python", "import epiloom\nepiloom.laod\n"),
        ("sh", "epiloom run ceacov --sead 1\n"),
        ("sh", "epiloom check sir --set absent=1\n"),
    ],
)
def test_a_wrong_example_is_caught(language, block):
    with pytest.raises(Exception, match=r"`y`|laod|--sead|`absent`"):
        attempt(language, block, {})


def test_the_architecture_page_quotes_what_the_compiler_prints(tmp_path, monkeypatch):
    """Each `text` block is an excerpt of one stage's output, in which a line `...` marks a gap."""
    monkeypatch.chdir(tmp_path)
    blocks = _BLOCK.findall((ROOT / "docs/architecture.md").read_text(encoding="utf-8"))
    attempt("epi", next(text for _, language, text in blocks if language == "epi"), {})
    excerpts = [text for _, language, text in blocks if language == "text"]
    fitted = 'extends "tiny.epi"\nparam risk = 5% ~ beta(sd = 1%)\nestimate risk\n'
    Path("fitted.epi").write_text(fitted + "target seen: sum(I) = 50 range 40 to 60 at 20 days\n")
    stages = (["tiny.epi", "--stage", "ast"], ["tiny.epi", "--stage", "ir"], ["tiny.epi"])
    for excerpt, options in zip(excerpts, (*stages, ["fitted.epi", "--stage", "density"]), strict=True):
        printed = command(["emit", *options]).out
        for part in re.split(r"^ *\.\.\.\n", excerpt, flags=re.MULTILINE):
            assert part in printed


def test_the_picture_of_the_packages_shows_the_layers_in_order():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    picture = (ROOT / "docs/images/packages.svg").read_text(encoding="utf-8")
    expected = [layer.split(".")[-1].replace(" :", ",") for layer in layers]
    assert re.findall(r'class="layer"[^>]*>([^<]+)', picture) == expected


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    pattern = r"`((?:benchmarks|compiler|docs|editors|epiloom|runtime|tests)/[\w./-]*)`"
    paths = re.findall(pattern, page.read_text(encoding="utf-8"))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_language_reference_has_every_built_in_function():
    text = (ROOT / "docs/reference/language.md").read_text(encoding="utf-8")
    assert [name for name in FUNCTIONS if not re.search(rf"`{name}[`(]", text)] == []
