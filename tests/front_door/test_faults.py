"""Signals, dead workers and a full disk, in real processes."""

import json
import os
import resource
import signal
import subprocess
import sys
import time

import pandas as pd
import psutil
import pymc as pm
import pytest
from typer.testing import CliRunner

import envbayes as eb
from envbayes.cli import app
from envbayes.inference.jobs import cache
from envbayes.inference.jobs.staging import staged
from envbayes.inference.mcmc.sampling import sample
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models import model_class
from envbayes.models.cylindrical import simulate
from helpers import ROOT


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)


def interrupt_after(n, monkeypatch):
    """Ctrl-C, once `n` jobs have been kept."""
    write = cache._write

    def then_stop(file, value):
        write(file, value)
        if file.parent.name == "jobs" and len([*file.parent.glob("*.json")]) >= n:
            raise KeyboardInterrupt

    monkeypatch.setattr(cache, "_write", then_stop)


@pytest.mark.parametrize("kind", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_ends_the_workers_and_spares_earlier_results(tmp_path, kind):
    eb.load(ROOT / "tests/fixtures/harvest-format-4.nc").save(tmp_path / "fit.nc")
    before = contents(tmp_path)
    command = [sys.executable, "-m", "envbayes", "extend", tmp_path, "--draws=900000", "--cores=2"]
    usual = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True, **usual) as process:
        wait_for(lambda: len(process.children()) >= 2, process)
        time.sleep(1)
        workers = process.children()
        process.send_signal(kind)
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 130 and "Earlier results are unchanged" in errors
    assert "Traceback" not in errors and not any(one.is_running() for one in workers)
    assert contents(tmp_path) == before


def test_a_chain_that_is_killed_says_so():
    parent = os.getpid()

    class Doomed(pm.Metropolis):
        def step(self, point):
            if os.getpid() != parent:
                os.kill(os.getpid(), signal.SIGKILL)
            return super().step(point)

    with pm.Model() as graph:
        step = Doomed([pm.Normal("x")])
    with pytest.raises(eb.InputError, match="a worker process died"):
        sample(graph, [step], None, Sampler(chains=2, cores=2), False)


def test_a_full_disk_spares_earlier_results(tmp_path):
    fit = eb.load(ROOT / "tests/fixtures/harvest-format-4.nc")
    eb.write_outputs(fit, tmp_path)
    before, usual = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (10_000, len(before["fit.nc"]) + 10_000):  # the fit fails, and then the report
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
        try:
            with pytest.raises(eb.InputError, match=f"cannot write to {tmp_path} .*unchanged"):
                eb.write_outputs(fit, tmp_path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert contents(tmp_path) == before


def test_ctrl_c_waits_until_all_files_have_moved(tmp_path, monkeypatch):
    replace, usual = os.replace, signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(os, "replace", lambda *a: (replace(*a), signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt), staged(tmp_path) as scratch:
        for name in "abc":
            (scratch / name).touch()
    signal.signal(signal.SIGINT, usual)
    assert contents(tmp_path).keys() == {*"abc"}


@pytest.mark.model("analog")
@pytest.mark.slow
def test_a_backtest_resumes_with_its_seed_but_not_on_other_data(fit, tmp_path, monkeypatch, caplog):
    model, run = fit.model, {"chains": 1, "draws": 20, "tune": 10, "cores": 1, "progressbar": False}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(1, patch)
        model.backtest([2017, 2018], store=tmp_path, **run)
    resumed = model.backtest([2017, 2018], store=tmp_path, **run)
    assert "1 of 2 jobs were finished earlier" in caplog.text
    whole = model.backtest([2017, 2018], seed=resumed.sampler.seed, **run)
    for name in ("scores", "forecasts", "totals", "pit"):
        pd.testing.assert_frame_equal(
            getattr(resumed, name), getattr(whole, name), check_dtype=False
        )
    assert resumed.check() == whole.check() and resumed.report().answer == whole.report().answer
    more = eb.AnalogForecast(**model.data | {"counts": model.counts + 1}, **dict(model.options))
    others = model, more, model.with_priors(n_lags=3), model.with_options(lead=6)
    assert len({one.fingerprint() for one in others}) == 4


@pytest.mark.model("cylindrical")
@pytest.mark.slow
def test_a_bootstrap_resumes_past_a_damaged_file(tmp_path, monkeypatch, caplog):
    options = {"n_classes": 2, "n_starts": 5, "variant": "published", "n_bootstrap": 40}
    model, run = eb.CylindricalField(simulate(seed=1).vectors, **options), {"seed": 1, "cores": 1}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(3, patch)
        model.fit(store=tmp_path, **run)
    min(tmp_path.glob("jobs/*.json")).write_text("[[")
    assert model.fit(store=tmp_path, **run).intervals().equals(model.fit(**run).intervals())
    assert "is damaged" in caplog.text and "2 of 4 jobs" in caplog.text


def test_the_command_line_resumes_and_then_tidies_up(tmp_path, monkeypatch):
    spec, out = model_class("calibration").write_example(tmp_path), tmp_path / "out"
    keys = ["options.method=ml", "backtest.folds=2", "sampler.cores=1"]
    arguments = ["backtest", str(spec), "-q", "-o", str(out), *(f"--set={key}" for key in keys)]
    with monkeypatch.context() as patch:
        interrupt_after(1, patch)
        assert CliRunner().invoke(app, arguments).exit_code == 130
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0 and "1 of 2 jobs" in result.stderr
    assert json.loads((out / "results.json").read_text()) and not (out / "store").exists()


def test_the_command_line_extends_a_fit(tmp_path):
    (fit := eb.load(ROOT / "tests/fixtures/harvest-format-4.nc")).save(tmp_path / "fit.nc")
    assert CliRunner().invoke(app, ["extend", str(tmp_path), "--draws=50", "-q"]).exit_code == 0
    assert eb.load(tmp_path).idata.posterior.sizes["draw"] == fit.sampler.draws + 50
