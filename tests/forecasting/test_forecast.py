"""Forecasts against closed forms, their rows and scenarios, and their files."""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.command_line import epiloom as command

import epiloom

pytest.importorskip("emcee")
pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

SPEC = """
time 2021-01-03 to 2021-12-31
state A
param level = 10 people / day ~ gamma(sd = 5 people / day)
param x = 1
flow arrival: outside -> A count level * x
observe cases ~ poisson(mean = new(arrival)) from read("cases.csv") covering 1 week ending
estimate level
"""
WEEKS = "date,cases\n2021-01-09,30\n2021-01-16,41\n"
QUICK = {"draws": 100, "steps": 10, "starts": 1}


def test_the_forecast_is_the_posterior_predictive_distribution(with_tables):
    """A gamma prior of shape 4 and rate 0.4 days, with 71 cases in 14 days, predicts a negative binomial."""
    scenarios = "scenario usual\nscenario halved: x = if t < 2021-01-17 then 1 else 0.5\n"
    result = with_tables(SPEC + scenarios, cases=WEEKS).forecast("2021-01-16", "2 weeks", draws=4000)
    assert result.converged
    for scenario, days in (("usual", 7), ("halved", 3.5)):
        exact = stats.nbinom(4 + 71, 14.4 / (14.4 + days))
        table = result.quantiles.xs(scenario, level="scenario_id")
        assert list(table.index.get_level_values("target_end_date").astype(str)) == [
            "2021-01-23",
            "2021-01-30",
        ]
        # With 400 effective draws or more, these quantiles have a standard error below 0.5, and are whole numbers.
        for level in (0.05, 0.25, 0.5, 0.75, 0.95):
            assert list(table[level]) == pytest.approx([exact.ppf(level)] * 2, abs=1)
    # The weeks of one draw share its rate, which is 7 / 21.4 of their variance. The standard error is about 0.02.
    assert np.corrcoef(result.samples.iloc[:2])[0, 1] == pytest.approx(7 / 21.4, abs=0.08)


@pytest.mark.parametrize(
    ("observed", "rows", "date", "horizon", "expected"),
    [
        (") covering 1 week", "2021-01-03,7 2021-01-10,7", "2021-01-19", "2 weeks", "1,01-23,7 2,01-30,7"),
        (") covering 1 week", "2021-W01,7 2021-W02,7", "2021-01-24", "1 week", "0,01-24,7 1,01-31,7"),
        (") covering 1 calendar month", "2021-04,30 2021-05,31", "2021-05-31", "3 months",
         "1,06-30,30 2,07-31,31 3,08-31,31"),
        (") covering 1 calendar month ending", "2021-03-31,31 2021-04-30,30", "2021-04-30", "2 months",
         "1,05-31,31 2,06-30,30"),
        (", values = cumulative) covering 1 day", "2021-01-04,50 2021-01-11,57", "2021-01-11", "1 week", "1,01-18,7"),
        (") covering gaps", "2021-01-07,1 2021-01-08,1 2021-01-11,3", "2021-01-11", "2 days", "1,01-12,1 2,01-13,1"),
        (")\nreport every 1 week", "2021-01-10,7 2021-01-17,7", "2021-01-17", "1 week", "1,01-24,7"),
    ],
)  # fmt: skip
def test_the_rows_that_follow_the_data(with_tables, observed, rows, date, horizon, expected):
    """One person arrives each day and there is almost no noise, so a median is its row's number of days."""
    text = SPEC.replace(") covering 1 week ending", observed).replace("level * x", "1 person / day")
    text = text.replace("poisson(mean = new(arrival))", "normal(mean = new(arrival), sd = 0.001 people)")
    model = with_tables(text, cases="date,cases\n" + rows.replace(" ", "\n"))
    medians = model.forecast(date, horizon, **QUICK).quantiles[0.5]
    assert " ".join(f"{h},{end:%m-%d},{value:.0f}" for (*_, h, end), value in medians.items()) == expected


def test_each_cell_has_its_own_forecast_in_the_order_declared(with_tables):
    text = """
    time 0 to 9 days
    strata age = young, old
    strata place = a, b, c
    param size by age, place = [[1, 2, 3], [4, 5, 6]]
    param level = 1 ~ normal(sd = 1e-6)
    observe y by place, age ~ normal(mean = level * size, sd = 1e-6) from read("y.csv")
    observe total ~ normal(mean = level * sum(size), sd = 1e-6) from read("total.csv")
    estimate level
    output o = level
    """.replace("\n    ", "\n")
    sizes = {(p, a): 1 + i + 3 * j for i, p in enumerate("abc") for j, a in enumerate(["young", "old"])}
    y = "day,place,age,y\n" + "".join(f"{d},{p},{a},{v}\n" for d in (1, 2) for (p, a), v in sizes.items())
    table = with_tables(text, y=y, total="day,total\n1,21\n2,21\n").forecast(2, "1 day", **QUICK).hubverse()
    table = table[table.output_type_id == 0.5].fillna("")
    assert {(r.place, r.age): round(r.value) for r in table.itertuples()} == sizes | {("", ""): 21}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("x = 0.5", "changes `A` by 2021-01-16"),
        ("x = if t < 2021-01-16 then 1 else 0.5", "start its change at 2021-01-17"),
    ],
)
def test_a_scenario_may_not_change_the_past(with_tables, change, message):
    model = with_tables(f"{SPEC}scenario usual\nscenario other: {change}\n", cases=WEEKS)
    for scenarios in (None, "other"):
        with pytest.raises(epiloom.SpecError, match=message):
            model.forecast("2021-01-16", "1 week", scenarios=scenarios)
    assert model.forecast("2021-01-16", "1 week", scenarios="usual", **QUICK).scenarios == ("usual",)


def test_time_that_ends_too_soon_says_where_it_must_end(with_tables):
    with pytest.raises(epiloom.SpecError, match="end it at 2021-01-31 or later"):
        with_tables(SPEC.replace("2021-12-31", "2021-01-30"), cases=WEEKS).forecast("2021-01-16", "2 weeks")
    model = with_tables(SPEC.replace("2021-12-31", "2021-01-31"), cases=WEEKS)
    assert len(model.forecast("2021-01-16", "2 weeks", **QUICK).quantiles) == 2


def test_time_can_follow_the_date(with_tables):
    window = "param forecast_date = 2021-01-09\ntime forecast_date - 6 days to forecast_date + 8 days"
    model = with_tables(SPEC.replace("time 2021-01-03 to 2021-12-31", window), cases=WEEKS)
    fit = model.forecast("2021-01-16", "1 week", **QUICK).fit
    assert fit.groups["observed_data"]["cases"].values.tolist() == [41]
    numbered = with_tables(
        SPEC.replace("time 2021-01-03 to 2021-12-31", window), cases="day,cases\n7,30\n14,41\n"
    )
    with pytest.raises(epiloom.SpecError, match="moves with `forecast_date`"):
        numbered.forecast("2021-01-16", "1 week")


def test_a_series_is_held_unless_it_is_known(with_tables):
    text = SPEC.replace("param x = 1", 'param x by time = read("x.csv")')
    model = with_tables(text, cases=WEEKS, x="date,x\n2021-01-03,1\n2021-01-17,0\n2021-12-31,0\n")
    with pytest.warns(epiloom.EpiloomWarning, match="W857"):
        assert model.forecast("2021-01-16", "1 week", **QUICK).samples.min().min() > 0
    assert model.forecast("2021-01-16", "1 week", known="x", **QUICK).samples.max().max() == 0


def make_hub(folder, output_type, file_format):
    """A hub's configuration, for one round of national weekly forecasts."""
    tasks = {"reference_date": ["2021-01-16"], "target": ["cases"], "horizon": [1, 2], "location": ["ZA"]}
    tasks["target_end_date"] = ["2021-01-23", "2021-01-30"]
    ids = {"quantile": {"output_type_id": {"required": [0.025, 0.5, 0.975]}}}
    ids["sample"] = {"output_type_id_params": {"type": "integer"}}
    task = {
        "task_ids": {name: {"required": None, "optional": values} for name, values in tasks.items()},
        "output_type": {output_type: ids[output_type] | {"value": {"type": "double"}}},
    }
    (folder / "hub-config").mkdir(parents=True)
    (folder / "model-output" / "our-model").mkdir(parents=True)
    (folder / "hub-config/tasks.json").write_text(json.dumps({"rounds": [{"model_tasks": [task]}]}))
    (folder / "hub-config/admin.json").write_text(json.dumps({"file_format": [file_format]}))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.epi").write_text(SPEC)
    Path("cases.csv").write_text(WEEKS)
    return tmp_path


FORECAST = "forecast model.epi --from 2021-01-16 --horizon '2 weeks' --draws 100 --steps 10 --starts 1"


@pytest.mark.parametrize(
    ("output_type", "file_format", "count"), [("quantile", "csv", 23), ("sample", "parquet", 100)]
)
def test_the_hubverse_reads_the_file(folder, output_type, file_format, count):
    hubdata = pytest.importorskip("hubdata")
    make_hub(folder / "hub", output_type, file_format)
    own = "hub/model-output/our-model"
    place = f"--hub {own}" if file_format == "csv" else f"--out {own}/2021-01-16-our-model.parquet"
    status, out, err = command(f"{FORECAST} --json --task location=ZA --output-type {output_type} {place}")
    assert status == 0, err
    assert [path.name for path in Path(own).glob(f"*{file_format}")] == [
        f"2021-01-16-our-model.{file_format}"
    ]
    table = hubdata.connect_hub(folder / "hub").to_table().to_pandas()
    assert len(table) == 2 * count and table.notna().all().all()
    assert set(table.model_id + table.location + table.output_type) == {f"our-modelZA{output_type}"}
    assert list(table.target_end_date - table.reference_date) == list(pd.to_timedelta(7 * table.horizon, "D"))
    printed = json.loads(out)
    for row, (_, values) in zip(printed["forecasts"], table.groupby("horizon").value, strict=True):
        if output_type == "sample":
            values = np.quantile(values, printed["levels"], method="inverted_cdf")
        assert list(values) == row["quantiles"]


def test_the_command_prints_and_plots(folder):
    status, out, err = command(f"{FORECAST} --plot fan.svg")
    assert status == 0 and "NOT CONVERGED" in out and "2021-01-30" in out, err
    assert "The fit has not converged" in Path("fan.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out cases.csv", "is an input"),
        ("--out forecast.xlsx", ".parquet"),
        ("--to 2021-02-01", "--backtest"),
        ("--task horizon=1 --out f.csv", "`horizon` already"),
        ("--backtest", "E854"),
        ("--horizon 4", "E850"),
    ],
)
def test_slips_are_found_before_the_fit(folder, options, message, monkeypatch):
    monkeypatch.setattr(epiloom.Model, "fit", None)
    status, _, err = command(f"{FORECAST} {options}")
    assert status and message in err
    assert Path("cases.csv").read_text() == WEEKS


@pytest.mark.parametrize("estimate", ["", "estimate seen"])
def test_a_random_model_goes_on_from_its_filtered_state(with_tables, estimate):
    """Of 40 people who each leave with probability 0.1 a day, 12 are seen to be left, where 26 would be expected.

    The row of day 5 is overdue, and must not be taken for a count of 0.
    """
    text = f"""
    time 0 to 10 days
    engine stochastic
    step 1 day
    state A, B
    init A = 40 people
    param leaving = 0.1
    param seen = 1 ~ normal(sd = 0.001)
    flow exit: A -> B prob leaving
    observe left ~ normal(mean = seen * A, sd = 0.5 people) from read("left.csv")
    scenario usual
    scenario stopped: leaving = if t < 5 days then 0.1 else 0
    {estimate}
    """.replace("\n    ", "\n")
    model = with_tables(text, left="day,left\n1,32\n2,25\n3,18\n4,12\n")
    result = model.forecast(5, "2 days", **QUICK | {"draws": 400, "particles": 400})
    # The noise leaves the state at day 4 a little above 12. Its mean given the data is by the forward algorithm.
    counts, belief = np.arange(41), np.eye(41)[40]
    for y in (32, 25, 18, 12):
        belief = belief @ stats.binom.pmf(counts, counts[:, None], 0.9) * stats.norm.pdf(y, counts, 0.5)
    expected = belief @ counts / belief.sum() * 0.9 ** np.array([1, 2, 3, 1, 1, 1])
    # The standard error is below 0.1, and a filter of this size is a little biased towards the prior.
    assert list(result.samples.mean(axis=1)) == pytest.approx(expected, abs=0.4)


def test_a_forecast_takes_every_option_of_a_fit():
    fit, forecast, backtest = (
        inspect.signature(getattr(epiloom.Model, name)).parameters for name in ("fit", "forecast", "backtest")
    )
    for name in fit.keys() - {"until", "scenario"}:
        assert fit[name].default == forecast[name].default == backtest[name].default


def test_a_plan_that_a_scenario_reads_must_be_named(with_tables):
    scenarios = 'scenario usual\nscenario planned: cut = read("plan.csv", beyond = 0)\n'
    text = SPEC.replace("param x = 1", "param cut by time = 0\nlet x = 1 - cut") + scenarios
    model = with_tables(text, cases=WEEKS, plan="date,cut\n2021-01-17,1\n2021-12-31,0\n")
    with pytest.warns(epiloom.EpiloomWarning, match=r"(?s)it is 0 throughout.*--known cut"):
        model.forecast("2021-01-16", "1 week", **QUICK)
    usual, planned = model.forecast("2021-01-16", "1 week", known="cut", **QUICK).quantiles[0.5]
    assert usual > 0 == planned


@pytest.mark.parametrize(("factor", "scale"), [(2, "linear"), (500, "symlog")])
def test_a_fan_that_would_flatten_the_data_has_a_logarithmic_scale(with_tables, factor, scale):
    scenarios = f"scenario surge: x = if t < 2021-01-17 then 1 else {factor}\nscenario usual\n"
    result = with_tables(SPEC + scenarios, cases=WEEKS).forecast("2021-01-16", "2 weeks", **QUICK)
    assert [axes.get_yscale() for axes in result.plot().axes] == [scale, scale]
