import arviz as az
import numpy as np
import pytest
import xarray as xr

from envbayes.inference.diagnostics.checks import Checks, convergence_checks
from envbayes.inference.diagnostics.summary import summarize

NOISE = np.random.default_rng(0).normal(size=(4, 1000))


def posterior(values):
    return xr.Dataset({"x": (("chain", "draw"), values)})


def failures(values, stats=None):
    checks = Checks(*convergence_checks(summarize(posterior(values)), stats or xr.Dataset()))
    assert bool(checks) == (not checks.failures)
    assert all(check.advice in repr(checks) for check in checks.failures)
    return {check.name for check in checks.failures}


def test_diagnostics_are_arvizs():
    draws = posterior(NOISE + np.roll(NOISE, 1))
    row = summarize(draws).loc["x"]
    assert row.rhat == pytest.approx(float(az.rhat(draws).x))
    assert row.ess_bulk == pytest.approx(float(az.ess(draws).x))


def test_each_fault_fails_its_check():
    assert failures(NOISE) == failures(NOISE[:1]) == set()
    assert "rhat" in failures(NOISE + np.arange(4)[:, None])
    assert "rhat" in failures(NOISE[:1] + np.linspace(0, 3, 1000))
    assert failures(NOISE[:, :50]) >= {"ess_bulk", "ess_tail"}
    assert failures(NOISE, posterior(NOISE > 3).rename(x="diverging")) == {"divergences"}


def test_only_a_discrete_parameter_may_stand_still():
    assert failures(np.ones((4, 1000), dtype=int)) == set()
    assert "rhat" in failures(np.ones((4, 1000)))
    assert "rhat" in failures(np.arange(4).repeat(1000).reshape(4, 1000))
