import csv
import hashlib
import json
import re
import shlex
from pathlib import Path

import matplotlib
import openpyxl
import pytest
import typer
import xarray as xr
from support.command_line import epiloom

from epiloom.cli import analysis_options, main

GUIDE = Path(__file__).resolve().parents[2] / "docs" / "guides" / "analyses.md"
LABELS = ["=1+1", "<b>x</b>"]
AWKWARD = """
currency USD
strata kind = "=1+1", "<b>x</b>"
param chosen in kind = "=1+1"
param price by kind = [100, 200] USD range 0.5 * price to 2 * price ~ gamma(sd = 30 USD)
param treated = 0
cost drug: treated * price[kind = chosen]
qaly health: treated * 1 year * 1 person
scenario old
scenario new: treated = 1
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("awkward.epi").write_text(AWKWARD)

    def run(line, status=0):
        with pytest.raises(SystemExit) as ended:
            main(shlex.split(line))
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.err if status else printed.out

    return run


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("20%:60%:20%, 0.67", [0.2, 0.4, 0.6, 0.67]),
        ("0:10", list(range(11))),
        ("0:5:2", [0, 2, 4]),
        ("100,200,300", [100, 200, 300]),
        ("2, 318", [2, 318]),
    ],
)
def test_lists_and_ranges(text, expected):
    assert analysis_options.parse_thresholds([text]) == expected


@pytest.mark.parametrize(
    "text", ["2,318", "150,000", "5:1", "0:1:0", "0:1e9:1", "1,,2", "a", "-1", "nan", "0:inf"]
)
def test_doubtful_values_are_refused(text):
    with pytest.raises(typer.BadParameter):
        analysis_options.parse_thresholds([text])


def test_cea(command):
    found = json.loads(command("cea awkward.epi --wtp 150 --json --out all.xlsx --plot frontier.pdf"))
    assert [row["icer"] for row in found["results"]] == [None, 100]
    assert [row["net_benefit"] for row in found["net_benefit"]] == [0, 50]
    assert openpyxl.load_workbook("all.xlsx").sheetnames[:4] == ["cea", "differences", "pairs", "net_benefit"]
    assert re.search(r"Cost by line \(USD\)\n.*\n.*\nold +0\nnew +100", command("cea awkward.epi --by line"))
    assert "needs a spec with `time`" in command("cea awkward.epi --by year", 1)


def test_psa(command):
    found = json.loads(command("psa awkward.epi --draws 100 --wtp 0:1000:1000 --json --out all.nc"))
    assert [row["probability"] for row in found["acceptability"]] == [1, 0, 0, 1]
    assert xr.load_dataset("all.nc", group="draws", engine="h5netcdf").sizes["row"] == 200
    assert "price[=1+1]" in command("psa awkward.epi --draws 100 --out params.csv --table params")
    assert len(Path("params.csv").read_text().splitlines()) == 101


def test_dsa(command):
    assert "`old` once price[=1+1] is above 150 USD" in command("dsa awkward.epi --wtp 150")
    found = json.loads(
        command("dsa awkward.epi --vary 'treated=0 to 0.5' --outcome cost --scenario old --json")
    )
    assert (found["results"][0]["low"], found["results"][0]["high"]) == (0, 50)
    assert "one value" in command("dsa awkward.epi --wtp 1,2", 2)


def test_labels_stay_text(command):
    sweep = "sweep awkward.epi --vary 'chosen==1+1,<b>x</b>' --vary price=10,20"
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert re.search(r"=1\+1 +<b>x</b>", command(f"{sweep} --out a.csv --plot sweep.svg"))
        command("dsa awkward.epi --plot dsa.svg")
    for name in ("sweep.svg", "dsa.svg"):
        drawing = Path(name).read_text("utf-8")
        assert "&lt;b&gt;x&lt;/b&gt;" in drawing and "=1+1" in drawing and "<b>" not in drawing
    rows = csv.DictReader(Path("a.csv").read_text().splitlines())
    assert {row["chosen"] for row in rows} == {"'=1+1", "<b>x</b>"}
    command(f"{sweep} --out a.xlsx")
    cells = openpyxl.load_workbook("a.xlsx")["results"]["B"][1:]
    assert {(cell.value, cell.data_type) for cell in cells} == {(label, "s") for label in LABELS}


def published_figures():
    section = GUIDE.read_text("utf-8").split("## Figures of the studies")[1].split("\n## ")[0]
    return re.findall(r"^epiloom (.*)", section.replace("\\\n", ""), re.MULTILINE)


def test_the_guide_has_a_command_for_each_published_figure():
    assert [line.split()[-1] for line in published_figures()] == [
        *(f"s{n}.png" for n in range(4, 10)),
        "v1.png",
    ]


@pytest.mark.parametrize("line", published_figures(), ids=lambda line: line.split()[-1])
def test_published_figures(command, line):
    # Few draws, and the lightest format: the studies' own tests check the numbers.
    line = line.replace("--draws 1000", "--draws 16").replace(".png", ".svg")
    assert "deaths" in (printed := command(f"{line} --threads 1")) or "dominant" in printed
    assert Path(line.split()[-1]).read_text("utf-8").count('id="axes_') > 2


DOSED = AWKWARD + "output doses = 500 * treated\n"


def test_doses_given_are_not_called_averted(command):
    Path("dosed.epi").write_text(DOSED)
    assert re.search(r"extra_doses.*\n.*\nnew +old +500 ", command("cea dosed.epi"))
    assert re.search(r"new +extra_doses +old +500 +500 +500 to 500", command("psa dosed.epi --draws 9"))
    command("report dosed.epi --draws 9")
    assert "extra doses" in (page := Path("dosed.html").read_text("utf-8")) and "doses averted" not in page
    first = json.loads(command("cea dosed.epi --json"))["differences"][0]
    assert (first["quantity"], first["value"]) == ("doses_averted", -500)


@pytest.mark.parametrize(
    "line", ["run", "run --summary", "cea", "dsa", "psa --draws 9", "sweep --vary price=1,2"]
)
def test_a_csv_file_has_its_record(command, line):
    command(f"{line} awkward.epi --seed 7 --out a.csv")
    record = json.loads(Path("a.csv.provenance.json").read_text())
    assert record["csv_sha256"] == hashlib.sha256(Path("a.csv").read_bytes()).hexdigest()
    assert json.loads(record["spec_sha256"]) == {"awkward.epi": hashlib.sha256(AWKWARD.encode()).hexdigest()}
    assert (record["seed"], record["epiloom_format"]) == (7, 1) and "epiloom_version" in record


@pytest.mark.parametrize("line", ["run", "cea", "dsa", "psa", "sweep --vary price=1,2"])
def test_results_do_not_replace_their_own_input(command, line):
    Path("fees.csv").write_text(table := "kind,fee\n=1+1,1\n<b>x</b>,2\n")
    Path("fees.epi").write_text(AWKWARD + 'param fee by kind = read("fees.csv") USD\ncost fees: sum(fee)')
    assert "is an input of this run" in command(f"{line} fees.epi --out ./fees.csv", 2)
    assert Path("fees.csv").read_text() == table


def test_results_are_printed_though_their_file_fails(command):
    status, out, err = epiloom("psa awkward.epi --draws 9 --out a.csv --table chance")
    assert status == 1 and "chance" in err and "incremental_cost" in out


def test_a_threshold_that_may_have_a_thousands_separator_earns_a_note(command):
    assert "for one, write 12500" in epiloom("cea awkward.epi --wtp 12,500").err
