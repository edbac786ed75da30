"""Simulated groups that do what the model does not assume. The true mean slope is always 0.3."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special

import envbayes as eb
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler

SLOPE, N_GROUPS, N_ROWS = 0.3, 30, 16
RUN = {"chains": 1, "cores": 1, "draws": 400, "tune": 200, "progressbar": False}
SHARED, COUNTS = {"shared": "x"}, {"family": "poisson"}
OPTIONS = {
    "as assumed, normal": SHARED,
    "as assumed, counts": COUNTS,
    "as assumed, binary": SHARED | {"family": "binomial"},
    "as assumed, binary, between groups": SHARED | {"family": "binomial"},
    "slopes differ": SHARED,
    "serial correlation": SHARED,
    "confounded": SHARED,
    "confounded, binary": SHARED | {"family": "binomial"},
    "good and bad years": COUNTS,
    "overdispersed": COUNTS | SHARED,
    "extra zeros": COUNTS | SHARED,
    "slipped decimal point": SHARED,
    "wild covariate": SHARED,
    "heavy-tailed groups": COUNTS,
    "correlated terms": COUNTS,
}


def groups(kind, seed):
    rng, shape = np.random.default_rng(seed), (N_GROUPS, N_ROWS)
    x, noise = rng.standard_normal(shape), rng.standard_normal(shape)
    level, departure = rng.standard_normal((2, N_GROUPS, 1))
    if kind in ("serial correlation", "good and bad years"):
        x[:] = np.linspace(-1.6, 1.6, N_ROWS)
    if kind == "serial correlation":
        noise = 0.5 * noise.cumsum(axis=1)
    if kind.startswith("confounded"):
        x = 0.5 * x - 1.5 * level
    if kind.endswith("between groups"):
        x = 0.5 * x - 1.5 * departure
    if kind == "heavy-tailed groups":
        departure = rng.standard_t(2, (N_GROUPS, 1)).clip(-10, 10)
    if kind == "correlated terms":
        departure = 0.9 * level + 0.44 * departure
    slope_sd = 0.4 if kind == "slopes differ" else 0.15 * ("shared" not in OPTIONS[kind])
    predictor = 0.7 * level + (SLOPE + slope_sd * departure) * x
    if kind == "good and bad years":
        predictor += rng.normal(0, 0.3, N_ROWS)
    if kind == "overdispersed":
        predictor += 0.8 * noise

    family = OPTIONS[kind].get("family")
    if family == "poisson":
        response = rng.poisson(8 * np.exp(predictor))
    elif family == "binomial":
        response = rng.random(shape) < special.expit(predictor)
    else:
        response = 10 + predictor + noise
    if kind == "extra zeros":
        response *= rng.random(shape) > 0.4
    if kind == "slipped decimal point":
        response[0, 0] *= 100
    if kind == "wild covariate":
        x[0, 0] = 100
    group = np.repeat(np.arange(N_GROUPS), N_ROWS)
    return pd.DataFrame({"group": group, "x": x.ravel(), "response": 1.0 * response.ravel()})


def trial(kind, seed):
    fit = eb.Grouped(groups(kind, seed), formula="x", **OPTIONS[kind]).fit(seed=seed, **RUN)
    slope = fit.population().xs("x", level="term").iloc[0]
    failed = [check.name for check in fit.model_checks() if not check.passed]
    return {**slope[["mean", "sd", "lower", "upper", "within", "within_sd"]], "failed": failed}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "check"),
    [
        ("slopes differ", "robust_errors"),
        ("confounded", "within_groups"),
        ("good and bad years", "crossed_effects"),
        ("overdispersed", "dispersion"),
        ("slipped decimal point", "outliers"),
    ],
)
def test_each_misfit_fails_its_check(kind, check):
    assert check in trial(kind, 1)["failed"]


@pytest.mark.validation
@pytest.mark.parametrize("kind", OPTIONS)
def test_the_slope_is_right_or_a_check_fails(kind):
    fits = pd.DataFrame(run_jobs(partial(trial, kind), range(30), Sampler(), kind, False))
    covered, alarmed = (fits.lower < SLOPE) & (fits.upper > SLOPE), fits.failed.astype(bool)
    print(
        f"\n{kind}: mean {fits['mean'].mean():.2f}, within {fits.within.mean():.2f}; of 30, "
        f"{covered.sum()} covered, {alarmed.sum()} alarmed, {(~covered & ~alarmed).sum()} missed "
        f"in silence; {fits.failed.explode().value_counts().to_dict()}"
    )
    if kind == "confounded, binary":
        # So few outcomes cannot always prove it. The report then gives the estimate within groups.
        assert (fits.within_sd**2 > 2 * fits.sd**2)[~alarmed].all()
        assert abs(fits.within.mean() - SLOPE) < 4 * fits.within.sem()
        return
    # Right 95% intervals would miss more than five of 30 in one run of 300.
    assert (~covered & ~alarmed).sum() <= 5
    assert (abs(fits["mean"] - SLOPE) < 4 * fits.sd)[~alarmed].all()
    assert (fits.upper > 0)[~alarmed].all()
    if kind.startswith("as assumed"):
        assert alarmed.sum() <= 3
