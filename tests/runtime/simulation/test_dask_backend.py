"""A local Dask cluster, bound to loopback, gives the same bits as threads."""

import os
import signal

import numpy as np
import pytest
import xarray as xr

import epiloom
from epiloom.runtime.simulation import driver
from epiloom.runtime.simulation.request import make_request

distributed = pytest.importorskip("distributed")

SPEC = """
time 0 to 30 days
step 1 day
engine stochastic
currency USD
strata age = young, old
state I, R by age
param size by age = read("size.csv") people
param leaving = 0.1 / day ~ gamma(sd = 0.02 / day)
init I = size
flow recovery: I -> R rate leaving
output recovered = sum(R)
cost care: 3 USD / day in I
daly illness: 0.1 in I
scenario usual
scenario treated: leaving = 2 * leaving
"""


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    (folder / "size.csv").write_text("age,people\nold,500\nyoung,2000\n")
    model = epiloom.loads(SPEC, data=folder)
    # The table must travel with the job.
    (folder / "size.csv").unlink()
    return model


def test_runs(client, model):
    options = {"params": {"leaving": np.linspace(0.05, 0.2, 300)}, "seed": 5}
    xr.testing.assert_identical(
        model.run(scheduler=client.scheduler.address, **options), model.run(**options)
    )


def test_analyses(client, model):
    assert model.psa(100, scheduler=client).cost.equals(model.psa(100).cost)
    grid = {"leaving": [0.1, 0.2, 0.3]}
    assert model.sweep(grid, scheduler=client).table.equals(model.sweep(grid).table)


def test_a_fault_on_a_worker_is_our_own_error(client, model):
    with pytest.raises(epiloom.RunError, match=r"rate of flow `recovery`.*run 99"):
        model.run(scheduler=client, params={"leaving": [0.1] * 99 + [-1]})


def test_a_worker_lost_part_way(client, model, monkeypatch):
    monkeypatch.setattr(driver, "_CHUNK_BYTES", 100_000)
    pieces = model.stream(make_request(model.spec, runs=1000, threads=1, scheduler=client))
    arrived = [next(pieces)]
    os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
    arrived += pieces
    # More pieces than are sent ahead, so some were yet to be run.
    assert len(arrived) > 20
    xr.testing.assert_identical(xr.concat(arrived, "run"), model.run(runs=1000))
