"""Local processes, and a real Dask cluster on loopback."""

import os
import signal
import socket
import sys
import threading
import time

import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import envbayes as eb
import hierarchy
from envbayes.inference.jobs import cluster as connection
from envbayes.inference.jobs import executor
from envbayes.inference.jobs.executor import finish_jobs, run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.cylindrical import simulate as simulate_vectors

pytestmark = pytest.mark.slow

GROUPS = hierarchy.simulated(sizes=(1, 2, 3, 5, 8, 13, 21, 34))
RUN = {"seed": 1, "draws": 200, "tune": 200, "chains": 2, "progressbar": False}


def two_stage():
    return eb.TwoStage(hierarchy.group_model, hierarchy.population, GROUPS)


@pytest.fixture(scope="module")
def local():
    return two_stage().fit(**RUN).idata.posterior.dataset


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1"}
    with LocalCluster(**options, dashboard_address=None) as cluster, Client(cluster) as client:
        yield client


def test_an_address_gives_the_draws_of_a_local_run(client, local):
    before = len(client.get_task_stream())
    fit = two_stage().fit(**RUN, executor=client.scheduler.address)
    xr.testing.assert_equal(fit.idata.posterior.dataset, local)
    assert len(client.get_task_stream()) - before >= len(GROUPS)


@pytest.mark.model("analog")
def test_a_backtest_runs_there_too(client, build, quick):
    model, short = build(variant="calibrated"), quick | {"draws": 20, "tune": 10, "chains": 1}
    here, there = (model.backtest([2018], **short, executor=one) for one in ("local", client))
    pd.testing.assert_frame_equal(here.summary(), there.summary())


def test_em_and_its_bootstrap_run_there_too(client):
    vectors = simulate_vectors(seed=1).vectors
    options = {"n_classes": [2, 3], "n_starts": 5, "variant": "published", "n_bootstrap": 30}
    here, there = (
        eb.CylindricalField(vectors, **options).fit(seed=1, progressbar=False, executor=executor)
        for executor in ("local", client)
    )
    assert there.intervals().equals(here.intervals())


def test_the_loss_of_a_worker_changes_nothing(client, local):
    pids, killed = client.run(os.getpid), []

    def kill_a_busy_worker():
        for _ in range(3000):
            if busy := [worker for worker, jobs in client.processing().items() if jobs]:
                os.kill(pids[busy[0]], signal.SIGKILL)
                return killed.append(busy[0])
            time.sleep(0.02)

    thread = threading.Thread(target=kill_a_busy_worker)
    thread.start()
    fit = two_stage().fit(**RUN, executor=client)
    thread.join()
    assert killed
    assert killed[0] not in client.nthreads()
    xr.testing.assert_equal(fit.idata.posterior.dataset, local)
    assert client.status == "running"


def test_a_job_that_kills_its_process_fails_alone():
    def fragile(number):
        if number == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return 1 / number

    outcomes = dict(finish_jobs(fragile, range(6), Sampler(cores=2), "", False))
    assert isinstance(outcomes.pop(0), ZeroDivisionError)
    assert "a worker process died" in str(outcomes.pop(2))
    assert outcomes == {number: 1 / number for number in (1, 3, 4, 5)}


def test_spawned_workers_take_a_function_that_has_no_module(monkeypatch):
    monkeypatch.setattr(executor, "START_METHOD", "spawn")
    assert run_jobs(lambda n: n * n, [1, 2, 3], Sampler(cores=2), "", False) == [1, 4, 9]


def test_a_cluster_that_cannot_be_used_is_explained(monkeypatch):
    with pytest.raises(eb.InputError, match="tcp://host:8786"):
        Sampler.parse({"executor": "dask"}, "sampler")
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))  # ours, and never listening
        sampler = Sampler(executor=f"tcp://127.0.0.1:{unused.getsockname()[1]}")
        with pytest.raises(eb.InputError, match="no Dask scheduler answered"):
            run_jobs(abs, [1], sampler, "", False)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(eb.InputError, match=r"envbayes\[dask\]"):
            run_jobs(abs, [1], sampler, "", False)
