"""Statistical assertions. Their tolerances come from Monte Carlo error, not from a seed."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from typer.testing import CliRunner

import envbayes as eb
from envbayes.cli import app
from envbayes.inference.mcmc.driver import ChainSpec
from envbayes.inference.mcmc.nuts import TargetRunner

ROOT = Path(__file__).parents[1]
CLUSTER = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
FIXTURES = ROOT / "tests/fixtures"
SHARED = Path(os.environ.get("ENVBAYES_SHARED", ROOT.parent / "shared"))
needs_shared = pytest.mark.skipif(
    not (SHARED / "cases").is_dir(), reason="the real data are absent: set ENVBAYES_SHARED"
)


def latest_fixture(name):
    """A model's plain saved fit, in the latest format that has one."""
    files = FIXTURES.glob(f"{name.replace('_', '-')}-format-*.nc")
    return eb.load(max(files, key=lambda file: int(file.stem.rpartition("-")[2])))


def replicate_counts(few=100, many=2000):
    """For simulation-based calibration. A broken sampler fails the few long before the many end."""
    counts = [pytest.param(count, marks=pytest.mark.validation) for count in (few, many)]
    return pytest.mark.parametrize("replicates", counts)


def nuts_draws(target, seed, tune, draws, target_accept=0.8):
    """One chain on a compiled target, by variable."""
    return TargetRunner(target, target_accept).run(ChainSpec(seed, 0, 1, tune, draws)).posterior


def white_noise(field):
    return field.copy(data=np.random.default_rng(0).normal(size=field.shape).astype(field.dtype))


def assert_mean(draws, expected, expected_error=0.0, label=""):
    """The mean of (chain, draw) values is within four standard errors of what is expected."""
    draws = np.atleast_2d(np.asarray(draws, dtype=float))
    ess = float(array_stats.ess(draws, method="mean"))
    assert ess > 100, f"{label}: too few effective draws to tell"
    error = np.hypot(draws.std() / np.sqrt(ess), expected_error)
    assert abs(draws.mean() - expected) <= 4 * error, (label, draws.mean(), expected, error)


def rank(truth, draws, rng):
    """The rank of the truth among draws, made uniform on (0, 1) by breaking ties at random."""
    draws = np.asarray(draws)
    return ((draws < truth).sum() + rng.random() * ((draws == truth).sum() + 1)) / (len(draws) + 1)


def assert_normal_moments(draws, mean, cov):
    """Independent (draw, element) normal draws have these moments, within 4.5 standard errors."""
    n, variances = len(draws), np.diag(cov)
    errors = draws - mean
    assert (abs(errors.mean(axis=0)) < 4.5 * np.sqrt(variances / n)).all()
    mcse = np.sqrt((np.outer(variances, variances) + cov**2) / n)
    assert (abs(errors.T @ errors / n - cov) < 4.5 * mcse).all()


def assert_uniform(ranks):
    """Each column is uniform, in location and in spread. A right sampler fails 1 time in 1,000."""
    ranks = np.asarray(ranks)
    for column in ranks.T:
        for values in (column, np.abs(2 * column - 1)):
            assert stats.kstest(values, "uniform").pvalue > 0.001 / (2 * ranks.shape[1])


def fit_case(case, folder, *overrides):
    """Fit a shared case on the command line, and return its results once they have converged."""
    arguments = ["fit", str(SHARED / f"cases/{case}.toml"), "-q", "-o", str(folder)]
    arguments += [f"--set={one}" for one in overrides]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    results = json.loads((folder / "results.json").read_text())
    assert results["converged"], result.output
    return results
