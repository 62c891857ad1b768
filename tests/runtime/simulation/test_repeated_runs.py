"""A model that is run again and again reuses much of its work, and must give what a fresh model gives."""

import gc
import multiprocessing
import os
import threading
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import epiloom
from epiloom.runtime.native import cache as native
from epiloom.runtime.simulation import brief_runs

SPEC = """
time 2021-01-01 to 2021-01-01 + length
strata age = young, old
state S, R by age
param length = 10 days
param k = 0.1 / day
param size = 100 people
init S = size
flow leave: S -> R rate k
"""
MODEL = epiloom.loads(SPEC)


def check(k=0.1, size=100, length=10):
    """Run with these params, and compare with exponential decay, to a hundred times the solver's tolerance."""
    results = MODEL.run(params={"k": k, "size": size, "length": length})
    expected = size * np.exp(-k * np.arange(length + 1))
    np.testing.assert_allclose(results.S.sel(age="old")[0, 0], expected, rtol=1e-4)
    assert results.date.values[-1] == np.datetime64("2021-01-01") + length
    return results


def test_each_call_has_its_own_values_and_times():
    earlier = check()
    copy = earlier.copy(deep=True)
    for params in ({"k": 0.3}, {"size": 7}, {"length": 4}, {"length": 12, "k": 0.2}):
        check(**params)
    xr.testing.assert_identical(earlier, copy)
    xr.testing.assert_identical(check(), copy)


@pytest.mark.parametrize(
    "params", [{"k": -1}, {"k": np.nan}, {"length": np.inf}, {"length": -1}, {"size": -5}]
)
def test_every_call_is_checked(params):
    for _ in range(2):
        check()
        with pytest.raises(epiloom.EpiloomError):
            MODEL.run(params=params)


def test_changing_a_dataset_does_not_change_the_next():
    first = check()
    copy = first.copy(deep=True)
    first.S.values[:] = 0
    first["date"] += np.timedelta64(7, "D")
    for part in (first, first.S, first.time, first.date):
        part.attrs["units"] = part.encoding["dtype"] = "changed"
    first.coords["age"] = ["a", "b"]
    first.coords["place"] = "here"
    del first["R"], first["run"]
    second = check()
    xr.testing.assert_identical(second, copy)
    assert not any(each.encoding for each in (second, *second.variables.values()))
    assert second.xindexes.keys() == {"scenario", "run", "time", "age"}


def test_threads_can_share_a_model():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: check(0.01 * n, 10 + n, 3 + n % 3), range(60)))


def test_results_are_freed_without_a_garbage_collection():
    gc.disable()
    try:
        memory = MODEL.run().S.values
        while memory.base is not None:
            memory = memory.base
        memory = weakref.ref(memory)
        # A thread of the pool may still hold the finished task, until it gets another.
        for _ in range(20):
            MODEL.run()
        assert memory() is None
    finally:
        gc.enable()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_can_run_a_model_that_its_parent_has_run():
    check()
    child = multiprocessing.get_context("fork").Process(target=check, args=(0.2,), daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_the_warning_of_a_long_step_follows_the_params():
    model = epiloom.loads(
        "time 0 to 9 days\nstep 1 day\nstate I\ninit I = 9\nparam stay = 200 days\n"
        "flow come: outside -> I count 1 person / day\nflow end: I -> outside rate 1 / stay"
    )
    for params, is_warned in (({}, False), ({"stay": 2}, True), ({}, False)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.run(engine="discrete", params=params)
        assert any("W704" in str(each.message) for each in caught) == is_warned


VARIED = """
time 0 to 20 days
strata age = young, old
state S, I, R by age
param contacts by age, age' = [[2, 1], [1, 3]] / day
param risk = 0.2
param size = 300 people
param opens = 5 days
param stay = 4 days
init S = size
init I = 5 people
flow infection: S -> I rate (if t < opens then risk else risk / 2) * (contacts @ (I / (S + I + R)))
flow recovery: I -> R after gamma(mean = stay, shape = 2)
"""


@pytest.mark.parametrize("engine", ["ode", "stochastic", "exact"])
@pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")
def test_a_reused_workspace_gives_the_bits_of_a_new_one(engine, monkeypatch):
    model, reused, try_again = epiloom.loads(VARIED), [], brief_runs.try_again
    changes = [{}, {"risk": 0.3}, {"size": 90}, {"opens": 9}, {"opens": 40}, {"stay": 9}, {"contacts": 1}, {}]
    calls = [{"params": each, "seed": seed} for seed, each in enumerate(changes)]
    calls += [{"rtol": 1e-3}, {}, {"runs": 3}, {"runs": 2}, {"params": {"risk": [0.1, 0.4]}}]
    calls += [{"params": {"size": [50, 70]}}, {"params": {"size": [60, 80]}}, {"params": {"size": [1, 2, 3]}}]
    monkeypatch.setattr(brief_runs, "try_again", lambda _: False)
    expected = [model.run(engine=engine, **call) for call in calls]
    monkeypatch.setattr(brief_runs, "try_again", lambda e: reused.append(try_again(e)) or reused[-1])
    for call, wanted in zip(calls, expected, strict=True):
        xr.testing.assert_identical(model.run(engine=engine, **call), wanted)
    assert sum(reused) >= 5


def test_a_run_that_turns_out_long_moves_to_a_thread_where_ctrl_c_can_stop_it(monkeypatch):
    model = epiloom.loads(
        "time 0 to 99 days\nengine exact\nstate S, R\nparam n = 9 people\ninit S = n\nflow f: S -> R rate 1 / day"
    )
    model.run()
    threads, invoke = [], native.invoke
    monkeypatch.setattr(
        native, "invoke", lambda *call: threads.append(threading.current_thread()) or invoke(*call)
    )
    assert model.run(params={"n": 20}).R[0, 0, -1] == 20
    assert threads == [threading.current_thread()]
    assert model.run(params={"n": 300_000}).R[0, 0, -1] == 300_000
    assert len(threads) == 3 and threads[-1] is not threading.current_thread()


def test_a_repeated_run_can_turn_stiff_or_fail():
    model = epiloom.loads(
        "time 0 to 1000 days\nstate A, B\nparam k = 0.01 / day\nparam most = 9 people\ninit A = 4 people\n"
        "flow on: A -> B rate k * (most - B) / 9 people\nflow back: B -> A rate k"
    )
    for k in (0.02, 1e4, 0.03):
        # At equilibrium (4 - B)(9 - B) = 9B. The tolerance is a hundred times the solver's.
        assert float(model.run(params={"k": k}).B[0, 0, -1]) == pytest.approx(11 - 85**0.5, rel=1e-4)
    with pytest.raises(epiloom.RunError, match="at least 0"):
        model.run(params={"most": -1})
