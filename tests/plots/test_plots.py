import os

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from epiloom import plots
from epiloom.compiler.common.diagnostics import DataError
from epiloom.economics import ProbabilisticAnalysis
from epiloom.plots import style

pytestmark = pytest.mark.filterwarnings("error")
LABELS = ["<b>x</b>", "$x$", "_x", r"$\nonsense{$"]


def results(scenarios=LABELS, times=(0, 1, 2), unit="people"):
    """In run r of 0 to 40, the young have r and the old 2 r."""
    values = np.arange(41.0)[:, None, None] * np.ones((len(scenarios), 1, len(times), 1)) * [1, 2]
    coords = {"scenario": list(scenarios), "time": list(times), "age": ["young", "old"]}
    return xr.Dataset({"x": (("scenario", "run", "time", "age"), values, {"units": unit})}, coords)


def analysis():
    draws = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 4)), columns=LABELS)
    return ProbabilisticAnalysis(draws + np.arange(4) ** 2, draws * 0 + np.arange(4), draws)


FIGURES = {
    "curves": lambda: plots.curves(results()),
    "one row": lambda: plots.curves(results(times=[0])),
    "frontier": lambda: plots.frontier(analysis().cost.mean(), analysis().effect.mean()),
    "plane": lambda: plots.plane(analysis(), wtp=2),
    "acceptability": lambda: plots.acceptability(analysis(), [4, 0, 2]),
    "loss": lambda: plots.expected_loss(analysis(), 2),
    "information": lambda: plots.value_of_information(analysis(), [1, 2], None),
    "tornado": lambda: plots.tornado(pd.DataFrame({"low": [0, 1, np.nan, 3], "high": 4}, LABELS), 2),
    "heat map": lambda: plots.heat_map(pd.DataFrame({1: [0, -1, np.nan, 3], 2: 4}, LABELS)),
}


@pytest.mark.parametrize("name", FIGURES)
def test_labels_stay_text(name, tmp_path):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plots.save_figure(FIGURES[name](), tmp_path / "figure.svg")
    svg = (tmp_path / "figure.svg").read_text("utf-8")
    for label in LABELS:
        assert ">" + label.replace("<", "&lt;").replace(">", "&gt;") in svg


@pytest.mark.parametrize("unit", ["people", "USD", "DALY", "people / day", "people * years"])
def test_amounts_are_summed_before_the_band_is_taken(unit):
    (axes,) = plots.curves(results(["a"], unit=unit)).axes
    assert list(axes.lines[0].get_ydata()) == [60, 60, 60]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max(), axes.get_ylabel()) == (pytest.approx(3), pytest.approx(117), unit)


@pytest.mark.parametrize("unit", ["1", "", "days", "1 / day", "USD / person", "people^2"])
def test_other_strata_are_drawn_apart(unit):
    assert [axes.lines[0].get_ydata()[0] for axes in plots.curves(results(["a"], unit=unit)).axes] == [20, 40]


def test_forty_scenarios_look_different_on_a_calendar():
    dated = results(range(40), [0, 200, 400]).assign_coords(
        date=("time", pd.date_range("2021", periods=3, freq="200D"))
    )
    figure = plots.curves(dated)
    figure.draw_without_rendering()
    assert "2022" in [label.get_text() for label in figure.axes[0].get_xticklabels()]
    assert len({str(style.line(place)) for place in range(40)}) == len(figure.axes[0].lines) == 40


def test_frontier_joins_only_the_efficient():
    axes = plots.frontier([10, 19, 20, 50], [1, 1.5, 3, 4]).axes[0]
    assert axes.lines[2].get_xydata().tolist() == [[0, 0], [2, 10], [3, 40]]


def test_tornado_puts_the_widest_on_top():
    table = pd.DataFrame({"low": [9, 20, 16], "high": [11, 5, 17]}, ["narrow", "wide", "one-sided"])
    axes = plots.tornado(table, 10).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["wide", "one-sided", "narrow"]
    assert axes.yaxis_inverted()
    assert [bar.get_x() + bar.get_width() for bar in axes.patches] == [20, 5, 16, 17, 9, 11]


def test_close_ticks_stay_distinct():
    assert style.NumberFormatter().format_ticks([59_000_000, 59_000_002]) == ["59m", "59.000002m"]
    assert style.NumberFormatter().format_ticks([-2500, 1e-13, 2500]) == ["−2,500", "0", "2,500"]


def test_formats(tmp_path):
    figure = style.new_figure(1, 1)
    for name, start in {"a.PNG": b"\x89PNG", "a.pdf": b"%PDF"}.items():
        plots.save_figure(figure, tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    with pytest.raises(DataError, match="end its name in"):
        plots.save_figure(figure, tmp_path / "a.jpg")
    assert len(os.listdir(tmp_path)) == 2
