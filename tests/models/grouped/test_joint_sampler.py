"""Proofs of the compiled joint density: against the graph, a closed form, and its own prior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import envbayes as eb
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.models.grouped import simulate
from envbayes.models.grouped.data.observations import Rows
from envbayes.models.grouped.graph import hierarchy
from helpers import assert_mean, assert_uniform, nuts_draws, rank, replicate_counts

P = eb.Prior
THREE_TERMS = {"population_mean": (1, 0.4, 0.2), "population_sd": (0.5, 0.2, 0), "seed": 1}
WITH_DISPERSION = ["Intercept", "x1", "log_dispersion"]


def differences(function, x, n=None):
    steps = 1e-6 * np.eye(len(x))[:n]
    return np.array([np.ravel(function(x + step) - function(x - step)) / 2e-6 for step in steps])


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("normal", {"pooled": WITH_DISPERSION, "shared": "x2", "correlated": True}),
        ("normal", {"pooled": "log_dispersion", "shared": ["Intercept", "x1", "x2"]}),
        ("negative_binomial", {"pooled": "x1"}),
        ("negative_binomial", {"shared": "x2", "priors": {"shared": P("HalfNormal")}}),
        (
            "binomial",
            {
                "trials": "trials",
                "correlated": True,
                "priors": {"lkj_eta": P("Weibull", alpha=3, beta=2)},
            },
        ),
        ("poisson", {"pooled": "x1", "shared": "x2", "priors": {"population_mean": 0.3}}),
    ],
)
def test_the_compiled_density_is_the_graphs(family, options):
    table = simulate(family=family, n_groups=3, **THREE_TERMS).observations
    model = eb.Grouped(table, family=family, formula="x1 + x2", **options)
    target, rng, gaps = model.nuts_target(), np.random.default_rng(0), []
    n_latent = target.compiled_logp.n_latent
    graph = hierarchy.joint(model.layout, model.priors, list(model.groups), model.groups)
    graph_logp = graph.compile_logp(mode="FAST_COMPILE")
    for _ in range(3):
        x = target.centre + rng.normal(0, 0.5, len(target.centre))
        logp, grad = target(x)
        slopes = differences(lambda x: target(x)[0], x)[:, 0]
        np.testing.assert_allclose(grad, slopes, rtol=1e-5, atol=1e-5)
        jacobian = differences(lambda x: target.variables(x)["pooled"], x, n_latent)
        point = target.priors.point(target.base_position(x)[n_latent:])
        point["pooled"] = target.variables(x)["pooled"]
        gaps.append(logp - np.linalg.slogdet(jacobian)[1] - graph_logp(point))
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-6)


def test_the_correlations_have_the_lkj_marginal():
    table = simulate(n_groups=3, **THREE_TERMS).observations
    model = eb.Grouped(table, formula="x1 + x2", correlated=True, priors={"lkj_eta": 1.5})
    correlation = model.graph["population_correlation"]
    draws = pm.draw(correlation, 3000, random_seed=1, mode=INTERPRETED)
    # In d dimensions each is Beta(c, c) over (-1, 1), with c = eta - 1 + d / 2.
    assert_uniform(stats.beta.cdf((draws + 1) / 2, 2, 2))


def test_known_variances_give_the_generalised_least_squares_posterior():
    table = simulate(family="normal", n_groups=8, seed=1).observations
    table["year"] = 2000 + 5 * table.x1  # far from zero, so the slope and intercept lie on a ridge
    vague = P("Normal", mu=0, sigma=1000)
    priors = {"population_mean": vague, "shared": vague, "population_sd": 0.6, "dispersion": 0.5}
    model = eb.Grouped(table, formula="year", shared="year", priors=priors)
    draws = nuts_draws(model.nuts_target(), 1, tune=200, draws=2000)

    design, same_group = np.c_[np.ones(len(table)), table.year], pd.get_dummies(table.group) * 1.0
    precision = np.linalg.inv(0.6**2 * same_group @ same_group.T + 0.5**2 * np.eye(len(table)))
    cov = np.linalg.inv(design.T @ precision @ design + np.eye(2) / 1000**2)
    mean = cov @ design.T @ precision @ table.response
    for k, name in enumerate(["population_mean", "shared"]):
        assert_mean(draws[name][:, 0], mean[k])
        assert_mean((draws[name][:, 0] - mean[k]) ** 2, cov[k, k])


@replicate_counts(25, 200)
def test_simulation_based_calibration(replicates):
    table = simulate(n_groups=6, n_observations=(1, 12), **THREE_TERMS).observations
    priors = {
        "population_mean": P("Normal", mu=[1.5, 0], sigma=0.5),
        "population_sd": P("HalfNormal", sigma=0.5),
        "shared": P("Normal", mu=0, sigma=0.5),
        "dispersion": P("LogNormal", mu=-1, sigma=0.5),
    }
    options = {"family": "negative_binomial", "formula": "x1 + x2", "shared": "x2"}
    model = eb.Grouped(table, correlated=True, priors=priors, **options)
    prior, rows = model.prior_predictive(replicates, seed=1), Rows.join(model.groups.values()).frame
    names = [*priors, "population_correlation", "pooled"]
    rng, ranks = np.random.default_rng(1), []
    for n, response in enumerate(prior["prior_predictive"]["response"].to_numpy()[0]):
        target = model.with_options(observations=rows.assign(response=response)).nuts_target()
        draws = nuts_draws(target, n, tune=200, draws=300, target_accept=0.9)
        truth = {name: prior["prior"][name].to_numpy()[0, n].flat[-1] for name in names}
        ranks.append([rank(truth[k], draws[k].reshape(300, -1)[::5, -1], rng) for k in names])
    assert_uniform(ranks)
