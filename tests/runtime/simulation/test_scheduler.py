"""Runs that share a batch must not share anything else."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import epiloom
from epiloom.runtime.simulation.workspace import Workspace

MODEL = epiloom.loads("""
time 0 to 10 days
step 1 day
state S, V
param opens = 2 days
param closes = 8 days
flow arrive: outside -> S rate if t >= opens and t < closes then 1 person / day else 0
flow gift: outside -> V count 5 people at opens
""")


@pytest.mark.parametrize("engine", ["ode", "discrete"])
def test_each_run_has_its_own_breaks(engine):
    opens, closes = np.array([1, 2, 3, 4, 0, 6, 7, 5, 2, 3]), np.array([9, 4, 8, 5, 10, 7, 9, 6, 3, 12])
    results = MODEL.run(engine=engine, params={"opens": opens, "closes": closes}, threads=2)
    days = np.arange(11)
    # Rounding alone: a constant rate is integrated exactly.
    np.testing.assert_allclose(
        results.S[0], np.clip(days, opens[:, None], closes[:, None]) - opens[:, None], atol=1e-12
    )
    np.testing.assert_array_equal(results.V[0], 5 * (days >= opens[:, None]))


def test_an_earlier_request_leaves_nothing_behind():
    model = epiloom.loads(
        "param a = 1\nparam b = 2 * a\nparam c = 1 / (b - 6)\noutput o = b + 0 * c\n"
        "scenario plain\nscenario doubled: a = 2 * a\nscenario pinned: a = 10\n"
    )
    for params, expected in [
        ({}, [2, 4, 20]),
        ({"a": 2}, [4, 8, 20]),
        ({"b": 1}, [1, 1, 1]),
        ({}, [2, 4, 20]),
    ]:
        assert model.run(params=params).o.values.ravel().tolist() == expected
        with pytest.raises(epiloom.RunError, match="divides 1 by zero"):
            model.run(params={"a": 3})


def test_ctrl_c_while_a_thread_starts_stops_that_thread(monkeypatch):
    submit, started, heard = ThreadPoolExecutor.submit, threading.Event(), threading.Event()

    def interrupted(*arguments):
        submit(*arguments)
        started.wait()
        raise KeyboardInterrupt

    def run(workspace, *_):
        started.set()
        # As a kernel does, it goes on until it is cancelled; but not for ever.
        for _ in range(1000):
            if workspace.execution.cancel[0]:
                return heard.set()
            time.sleep(0.01)

    monkeypatch.setattr(ThreadPoolExecutor, "submit", interrupted)
    monkeypatch.setattr(Workspace, "run", run)
    with pytest.raises(KeyboardInterrupt):
        epiloom.loads("time 0 to 1 day\nstate S\nflow f: S -> outside rate 1 / day").run()
    assert heard.wait(10)
