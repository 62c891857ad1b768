"""A model that is run again and again reuses much of its work, and must give what a fresh model gives."""

import gc
import multiprocessing
import os
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import epiloom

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
