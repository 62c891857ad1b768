"""Each code's wrong example gives that code and its stored message, and its corrected example does not.

`EPILOOM_UPDATE_MESSAGES=1` rewrites the stored messages. Read the difference before committing it.
"""

import importlib.util
import re
import shutil
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
from support.command_line import epiloom
from support.stored_messages import BAD_SPECS, assert_stored, assert_users_words

from epiloom import EpiloomError, EpiloomWarning
from epiloom.compiler.common import explain as guide
from epiloom.compiler.common.diagnostics import catalogue

DOCS = Path(__file__).resolve().parents[3] / "docs"
#: The line with the error in the wrong example's spec, where that is not the first line that the fix changes.
LINES = {
    "E756": 4,
    "W871": 3,
    "W880": 4,
    "W881": 3,
    "W756": 5,
    **{"E204": 5, "E301": 3, "E302": 6, "E305": 4, "E504": 5, "E506": 6, "E507": 4, "E508": 4, "E605": 2},
    **{"E705": 4, "E675": 3, "E676": 3, "E677": 8, "E752": 2, "E763": 3, "N760": 3, "W601": 2, "W703": 6},
    **{"W602": 2, "W603": 2, "W604": 2, "W605": 2, "W610": 2, "W611": 2, "W612": 2, "W765": 4, "W775": 6},
    **dict.fromkeys(("W766", "W768", "W769", "W772", "W774", "W779"), 3),
    **{"W704": 8, "W706": 6, "W707": 5, "W708": 4, "W709": 4, "W711": 7},
    **{"W837": 6},
    **{"E851": 3, "E854": 3, "W857": 2, "W858": 3, "W859": 3, "N863": 3},
    **{
        "W402": 1,
        "W201": 4,
        "W202": 2,
        "W761": 3,
        "W501": 2,
        "E250": 1,
        "E753": 3,
        "E708": 4,
        "E701": 3,
        "W762": 4,
        "W255": 3,
    },
}


def messages(example, folder, monkeypatch, whole_fit=False):
    """What the last command of an example says, and whether it failed."""
    folder.mkdir()
    monkeypatch.chdir(folder)
    for name, text in example.items():
        if Path(name).suffix:
            Path(name).write_text(text + "\n", encoding="utf-8")
    if guide.PYTHON in example:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EpiloomWarning)
            try:
                exec(example[guide.PYTHON], {})
            except EpiloomError as error:
                return str(error), True
        return "\n".join(str(each.message) for each in caught), False
    lines = [line for line in example[guide.COMMANDS].split("\n") if line.startswith("epiloom ")]
    for place, line in enumerate(lines, 1):
        if line.startswith("epiloom fit") and not whole_fit:
            # A short fit says all that a long one would, but for its not converging.
            line += " --starts 1" + " --walkers 8" * ("--method" not in line)
            line += " --steps 20" * ("--steps" not in line)
        status, _, said = epiloom(line.removeprefix("epiloom "))
        assert status == 0 or (status == 1 and place == len(lines)), said
    return said.replace(str(folder), "."), status == 1


def with_code(code, said):
    found = re.split(r"^(?=\S)", said, flags=re.MULTILINE)
    return [message.strip("\n") for message in found if f"[{code}]" in message]


def test_every_code_has_a_page():
    assert sorted(guide.pages()) == sorted(catalogue())


@pytest.mark.parametrize("code", guide.pages())
def test_examples(code, tmp_path, monkeypatch):
    page = guide.pages()[code]
    if "epiloom fit" in page.corrected.get(guide.COMMANDS, ""):
        pytest.importorskip("emcee")
    with monkeypatch.context() as patch:
        if code == "E764":
            real = importlib.util.find_spec
            patch.setattr(importlib.util, "find_spec", lambda name: None if name == "emcee" else real(name))
        elif code == "E740":
            # As if Dask were not installed, so that no connection is tried.
            patch.setitem(sys.modules, "distributed", None)
        elif code == "E640":
            patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=20e9))
        said, failed = messages(
            page.wrong, tmp_path / "wrong", patch, whole_fit=code in ("W764", "W778", "W871", "N872", "W874")
        )
    assert with_code(code, said), said
    assert failed == (code[0] == "E" or code == "N101")
    message = with_code(code, said)[0]
    assert_users_words(message)
    place = re.match(r"(\w+\.epi):(\d+):", message)
    assert place or code not in LINES, message
    if place:
        pairs = zip(page.wrong[place[1]].split("\n"), page.corrected[place[1]].split("\n"), strict=False)
        changed = next((line for line, (old, new) in enumerate(pairs, 1) if old != new), None)
        assert int(place[2]) == LINES.get(code, changed), message
    if code in ("E705", "E763", "W760", "W761", "W763", "W764", "W821", "W822", "W838"):
        # These count a solver's or a sampler's steps, which may differ between machines.
        first, newline, rest = message.partition("\n")
        message = re.sub(r"(?<![\w:])-?\d[\d.,]*(e[-+]?\d+)?", "#", first) + newline + rest
    assert_stored(message + "\n", BAD_SPECS / "codes" / f"{code}.txt")

    said, failed = messages(
        page.corrected, tmp_path / "corrected", monkeypatch, whole_fit=code in ("W760", "W764", "W778")
    )
    assert not failed and not with_code(code, said), said


def test_the_page_in_the_docs_is_current():
    """`epiloom explain --markdown > docs/errors.md` makes it."""
    assert epiloom("explain --markdown").out == (DOCS / "errors.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("asked", ["E401", "e401", "401", "error[E401]:"])
def test_explain_takes_a_code_as_it_is_copied(asked):
    status, out, _ = epiloom(["explain", asked])
    assert status == 0 and out.startswith("E401: The wrong units")
    assert out.index("rate beta * I\n") < out.index("Corrected") < out.index("rate beta * I / (S + I)\n")


def test_explain_lists_the_codes_and_refuses_others():
    assert set(re.findall(r"^[EWN]\d+", epiloom("explain").out, re.MULTILINE)) == set(catalogue())
    status, out, err = epiloom("explain E999")
    assert (status, out) == (2, "") and "no code `E999`" in err
