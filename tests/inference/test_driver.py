"""The chain driver: its draws, its progress bars, and how it stops."""

import io
import os
import signal
import subprocess
import sys
import threading
import time

import nbformat
import numpy as np
import psutil
import pymc as pm
import pytest
import tiny_chains
import xarray as xr
from distributed import Client
from nbclient import NotebookClient

import envbayes as eb
from envbayes.inference.jobs import progress
from envbayes.inference.jobs.executor import finish_jobs, run_jobs
from envbayes.inference.jobs.interrupts import interruptible
from envbayes.inference.mcmc.sampling import sample
from envbayes.inference.mcmc.settings import Sampler
from helpers import CLUSTER, ROOT, assert_mean

pytestmark = pytest.mark.slow

SHORT = {"seed": 3, "chains": 3, "draws": 20, "tune": 20}


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Total:
    def __init__(self, chain):
        self.total = 0.0

    def add(self, point):
        self.total += point["x"]

    def merge(self, other):
        self.total += other.total

    def groups(self):
        return {"sums": xr.Dataset({"x": self.total})}


def test_steps_give_what_pm_sample_gives():
    with pm.Model(coords={"site": ["a", "b"]}) as graph:
        count, flip = pm.Poisson("count", 3), pm.Poisson("flip", 1)
        sd = pm.HalfNormal("sd", shape=2)
        pm.Normal("y", count + flip, sd * pm.Data("scale", 2.0), observed=[1, 4], dims="site")
        settings = {"draws": 20, "tune": 120, "chains": 2, "cores": 1}
        expected = pm.sample(step=pm.Metropolis([count]), random_seed=3, quiet=True, **settings)
        step = pm.Metropolis([count])
    found = sample(graph, [step], None, Sampler(seed=3, **settings), False)
    assert found.children.keys() == expected.children.keys()
    for name, group in expected.children.items():
        clocks = [key for key in group.data_vars if key.startswith(("perf_", "process_"))]
        pair = (tree[name].to_dataset().drop_vars(clocks) for tree in (found, expected))
        xr.testing.assert_equal(*pair)


def test_nuts_on_a_graph_takes_each_chains_start():
    with pm.Model() as graph:  # its modes are too far apart for a chain to cross
        x = pm.Flat("x")
        pm.Potential("modes", -((x**2 - 400) ** 2) / 100)
    starts = [{"x": 20.1}, {"x": -20.1}, {"x": 19.9}]
    idata = sample(graph, [], starts, Sampler(**SHORT, cores=1), False)
    assert np.sign(idata["posterior"]["x"].mean("draw")).values.tolist() == [1, -1, 1]


def test_nuts_on_a_graph_starts_again_if_it_diverges(caplog):
    with pm.Model() as graph:  # a step that suits the left tail overshoots the right one
        x = pm.Flat("x")
        pm.Potential("log_gamma", x - np.exp(x))
    sampler = Sampler(seed=1, chains=2, cores=1, draws=1000, tune=300)
    idata = sample(graph, [], None, sampler, False, target_accept=0.2)
    assert "start again with smaller steps" in caplog.text
    assert not idata["sample_stats"]["diverging"].any()
    assert_mean(idata["posterior"]["x"], -np.euler_gamma)


def test_a_running_summary_sees_every_draw_of_every_chain():
    with pm.Model() as graph:
        step = pm.Metropolis([pm.Normal("x")])
    idata = sample(graph, [step], None, Sampler(**SHORT, cores=2), False, summary=Total)
    assert float(idata["sums"]["x"]) == pytest.approx(float(idata["posterior"]["x"].sum()))
    with pytest.raises(eb.InputError, match="traced: the graph has no"):
        sample(graph, [step], None, Sampler(**SHORT), False, traced=["y"])
    with pytest.raises(eb.InputError, match="starts: has 1 for 3 chains"):
        sample(graph, [step], [{}], Sampler(**SHORT), False)


@pytest.mark.parametrize("kind", tiny_chains.KINDS)
def test_the_draws_do_not_depend_on_where_chains_run(kind, client):
    places = {"cores": 1}, {"cores": 2}, {"executor": client}
    first, *others = (tiny_chains.KINDS[kind](Sampler(**SHORT, **place)) for place in places)
    assert not np.array_equal(first[0], first[1])
    assert all(np.array_equal(first, other) for other in others)


def test_a_cluster_reports_draws_and_stops_an_abandoned_chain(client, monkeypatch):
    def stop_once_drawing(bar, done, detail=""):
        if done:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.ProgressBar, "update", stop_once_drawing)
    with pytest.raises(KeyboardInterrupt):
        tiny_chains.steps(Sampler(chains=2, draws=10, tune=4_000_000, executor=client))
    monkeypatch.undo()
    assert client.submit(abs, -1).result(timeout=60) == 1  # both threads were busy


@pytest.mark.parametrize("by_address", [True, False])
def test_a_lost_scheduler_is_explained(by_address):
    program = (
        "import time, distributed\n"
        f"cluster = distributed.LocalCluster(**{CLUSTER}, processes=False, protocol='tcp')\n"
        "print(cluster.scheduler_address, flush=True)\n"
        "time.sleep(600)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as process:
        try:
            address = process.stdout.readline().decode().strip()
            with Client(address, set_as_default=False, timeout=3) as client:
                sampler = Sampler(executor=address if by_address else client)
                outcomes = finish_jobs(time.sleep, [0, 600], sampler, "", False)
                assert next(outcomes) == (0, None)
                process.kill()
                with pytest.raises(eb.InputError, match="scheduler was lost"):
                    next(outcomes)
        finally:
            process.kill()


@pytest.mark.parametrize("kind", tiny_chains.KINDS)
def test_signals_end_chains_cleanly(kind):
    """One process takes a signal in each of eight runs, since starting it is slow."""
    command = [sys.executable, ROOT / "tests/tiny_chains.py", kind]
    options = {"env": os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, "text": True}
    with psutil.Popen(command, stdout=subprocess.PIPE, **options) as process:
        try:
            for cores, _, number in tiny_chains.INTERRUPTED_RUNS:
                assert process.stdout.readline() == "drawing\n"
                workers = process.children()
                assert len(workers) >= (2 if cores == 2 else 0)
                process.send_signal(number)
                assert process.stdout.readline() == "KeyboardInterrupt, with 0 workers\n"
            assert process.wait(60) == 0
        finally:
            if process.poll() is None:
                process.kill()


@pytest.mark.parametrize("replacement", [SystemError, None])
def test_a_signal_that_compiled_code_mishandles_is_raised_again(replacement):
    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(KeyboardInterrupt), interruptible():
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            if replacement:
                raise replacement from None
    assert signal.getsignal(signal.SIGTERM) is before


def test_no_thread_of_ours_runs_when_a_worker_is_forked(monkeypatch):
    def fragile(number):
        if number == 1:
            os.kill(os.getpid(), signal.SIGKILL)  # so the pool starts again

    before, extra, fork = set(threading.enumerate()), [], os.fork

    def watched_fork():
        extra.append(set(threading.enumerate()) - before)
        return fork()

    monkeypatch.setattr(os, "fork", watched_fork)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    for _ in progress.tracked([0], "Outer"):
        assert len(dict(finish_jobs(fragile, range(5), Sampler(cores=2), "Inner", True))) == 5
    assert len(extra) > 2 and not any(extra)
    assert "Outer [" in terminal.getvalue() and "Inner [" in terminal.getvalue()


def test_a_terminal_counts_draws_within_chains(monkeypatch):
    monkeypatch.setattr(progress, "REFRESH_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    for show in (False, True):
        assert not terminal.getvalue()
        run_jobs(progress.report_progress, [7, 7], Sampler(cores=1), "A", show, iterations=10)
    assert "17/20 draws, 1/2 chains" in terminal.getvalue()


def test_a_notebook_shows_a_bar_without_widgets():
    cell = """
import sys
sys.modules["ipywidgets"] = None
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.jobs.progress import report_progress
from envbayes.inference.mcmc.settings import Sampler
_ = run_jobs(report_progress, [7, 7], Sampler(cores=2), "Sampling", True, iterations=10)
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell)])
    NotebookClient(notebook, timeout=300).execute()
    (bar,) = (output.data for output in notebook.cells[0].outputs if "data" in output)
    assert '<progress value="1.000">' in bar["text/html"]
    assert bar["text/plain"].startswith("Sampling: 20/20 draws, 2/2 chains")
