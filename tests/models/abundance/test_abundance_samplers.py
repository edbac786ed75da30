"""The three proofs, for NUTS in its own coordinates and for the paper's Gibbs sampler."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import envbayes as eb
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.mcmc.driver import ChainSpec
from envbayes.inference.mcmc.nuts import TargetRunner
from envbayes.inference.steps import ElementSlice
from envbayes.models.abundance import simulate
from envbayes.models.abundance.sampler import kernels
from envbayes.models.abundance.sampler.steps import GammaPrecision
from helpers import assert_mean, assert_uniform, rank, replicate_counts

pytestmark = pytest.mark.slow

CELLS = simulate(grid_shape=(6, 6), n_surveyed=24, effort=0.5, intercept=0.5, seed=2).cells
CELLS["area"] = np.linspace(0.5, 2, 36)
WHOLE = {"formula": "x1 + offset(x2 / 5)", "smooth": ["x2", "x3"], "n_knots": 3, "spatial": "rsr"}
GAMMAS = {
    "coefficient_precision": 0.05,
    "noise_precision": eb.Prior("Gamma", alpha=4, beta=2),
    "smooth_precision": eb.Prior("Gamma", alpha=[3, 5], beta=4),
    "spatial_precision": eb.Prior("Gamma", mu=0.5, sigma=0.25),
}
USER_COEFFICIENTS = {"coefficients": eb.Prior("StudentT", nu=4, mu=[1, 0], sigma=0.5)}
NESTED = {
    "coefficient_precision": eb.Prior("Gamma", alpha=2, beta=eb.Prior("Exponential", lam=0.1))
}


def interpreted_logp(graph):
    function = pm.compile(graph.value_vars, graph.logp(), mode=INTERPRETED)
    return lambda point: float(function(*(point[one.name] for one in graph.value_vars)))


def on_values(natural):
    return {
        f"{name}_log__" if "precision" in name else name: np.log(one)
        if "precision" in name
        else one
        for name, one in natural.items()
    }


def numerical_grad(function, at):
    steps = 1e-5 * np.eye(len(at))
    return np.array([(function(at + one) - function(at - one)) / 2e-5 for one in steps])


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson_lognormal"},
        {"family": "negative_binomial_1"},
        {"family": "negative_binomial", "priors": USER_COEFFICIENTS},
        {"family": "poisson", "priors": NESTED},
        {"family": "presence", "priors": {"coefficients": 0.3, "smooth_precision": 2}},
        {"family": "presence", "link": "cloglog"},
    ],
)
def test_the_density_for_nuts_is_the_graphs(options):
    model = eb.Abundance(CELLS, **WHOLE | options)
    target = model.nuts_target()
    graph_logp = interpreted_logp(model.graph)
    rng = np.random.default_rng(0)
    target.compile()

    def flat(position):
        return np.concatenate([*map(np.ravel, on_values(target.variables(position)).values())])

    gaps = []
    for position in target.centre + rng.normal(0, 0.5, (3, len(target.centre))):
        logp, gradient = target(position)
        np.testing.assert_allclose(
            gradient, numerical_grad(lambda x: target(x)[0], position), atol=1e-3
        )
        jacobian = np.linalg.slogdet(numerical_grad(flat, position))[1]
        gaps.append(logp - jacobian - graph_logp(on_values(target.variables(position))))
    assert np.ptp(gaps) < 1e-5

    # The likelihood that LOO uses is the graph's too.
    values, part = target.variables(position), model.data.parts[0]
    weights = [
        values.get(name, [0.3] * 2)
        for name in ("coefficients", "smooth_weights", "spatial_weights")
    ]
    predictor = model.data.terms.design(model.prepared, part.rows) @ np.concatenate(weights)
    noise = part.params(np.atleast_1d(values[name]) for name in part.parameters)
    found = part.family.log_density(
        part.observed[:, None], (predictor + part.offset)[:, None], noise
    )
    term = model.graph.logp([model.graph["count"]], sum=False)[0]
    exact = term.eval(on_values(values), mode=INTERPRETED, on_unused_input="ignore")
    np.testing.assert_allclose(found[:, 0], exact, atol=1e-8)


@pytest.fixture(scope="module")
def gibbs():
    model = eb.Abundance(CELLS, **WHOLE, family="poisson_lognormal", method="gibbs", priors=GAMMAS)
    return model, model.steps(sweeps=10)[0]


@pytest.fixture(scope="module")
def from_prior(gibbs):
    graph = gibbs[0].graph
    draw = pm.compile([], graph.basic_RVs, mode=INTERPRETED, random_seed=1)
    return lambda: {one.name: value for one, value in zip(graph.basic_RVs, draw(), strict=True)}


def test_the_gibbs_conditionals_are_the_graphs(gibbs, from_prior):
    step, logp = gibbs[1], interpreted_logp(gibbs[0].graph)
    walk, weights, *precisions = step.parts
    point, other = on_values(from_prior()), on_values(from_prior())

    def check(names, density):
        moved = point | {name: other[name] for name in names}
        assert density(moved) - density(point) == pytest.approx(logp(moved) - logp(point))

    mean, noise = walk.params(point)
    conditional = np.vectorize(kernels.log_conditional)
    check(
        ["log_density"], lambda at: conditional(at["log_density"], *walk.survey, mean, noise).sum()
    )

    def normal(at):
        vector = np.concatenate([at[name] for name in weights.variables])
        return slope @ vector - vector @ matrix @ vector / 2

    matrix, slope = weights.conditional(point)
    check(weights.variables, normal)
    assert [type(one) for one in precisions] == [GammaPrecision] * 3
    for one in precisions:
        (shape, rate), name = one.conditional(point), one.vars[0].name
        check([name], lambda at, a=shape, b=rate, n=name: (a * at[n] - b * np.exp(at[n])).sum())


@pytest.mark.parametrize("method", ["nuts", "gibbs"])
@pytest.mark.parametrize("conjugate", [True, False])
def test_a_tiny_posterior_and_its_total_match_quadrature(method, conjugate):
    cells = pd.DataFrame({"count": [0, 0, 1, 7, None], "effort": [0.2, 0.5, 0.5, 0.8, None]})
    cells["area"] = area = np.array([1, 2, 0.5, 3, 4])
    counts, seen = cells["count"].to_numpy()[:4], (cells.effort * area).to_numpy()[:4]
    level, tau, white = np.ix_(
        np.linspace(-5, 5, 120), np.geomspace(0.2, 20, 80), np.linspace(-7, 7, 120)
    )
    if conjugate:
        priors = {
            "coefficient_precision": 0.5,
            "noise_precision": eb.Prior("Gamma", alpha=12, beta=6),
        }
        prior = stats.norm.pdf(level, 0, 2**-0.5) * stats.gamma.pdf(tau, 12, scale=1 / 6) * tau
    else:
        priors = {
            "coefficients": eb.Prior("Logistic", mu=1, s=0.3),
            "noise_precision": eb.Prior("LogNormal", mu=1, sigma=0.4),
        }
        prior = stats.logistic.pdf(level, 1, 0.3) * stats.norm.pdf(np.log(tau), 1, 0.4)
    density, normal = np.exp(level + white / np.sqrt(tau)), special.softmax(-(white**2) / 2)
    joint = [
        stats.poisson.pmf(n, one * density) * normal for n, one in zip(counts, seen, strict=True)
    ]
    mass = prior[..., 0] * np.prod([one.sum(axis=-1) for one in joint], axis=0)
    mass /= mass.sum()
    means = [(one * density).sum(axis=-1) / one.sum(axis=-1) for one in [*joint, normal]]
    total = counts.sum() + np.tensordot(area - [*seen, 0], means, 1)

    model = eb.Abundance(cells, family="poisson_lognormal", method=method, priors=priors)
    fit = model.fit(seed=1, draws=3000, tune=300, chains=2, sweeps=3, progressbar=False)
    posterior = fit.idata["posterior"]
    for draws, exact in (
        (posterior["coefficients"][..., 0], level[..., 0]),
        (posterior["coefficients"][..., 0] ** 2, level[..., 0] ** 2),
        (posterior["noise_precision"], tau[..., 0]),
        (fit.prediction.draws()[..., 0, 0], total),
    ):
        assert_mean(draws, (mass * exact).sum())
    if method == "gibbs":
        assert any(isinstance(one, ElementSlice) for one in model.steps()[0].parts) != conjugate


@replicate_counts()
@pytest.mark.parametrize("method", ["nuts", "gibbs"])
def test_calibration(gibbs, from_prior, method, replicates):
    (model, step), rng, ranks = gibbs, np.random.default_rng(1), []
    if method == "nuts":
        target, replicates = model.with_options(method="nuts").nuts_target(), replicates // 4
    for number in range(replicates):
        truth = from_prior()
        counts = truth.pop("count").astype(float)
        if method == "nuts":
            target.compiled_logp.score = partial(model.data.family.score, counts)
            chain = ChainSpec(seed=number, number=0, n_chains=1, tune=150, draws=200)
            draws = on_values(TargetRunner(target, 0.9).run(chain).posterior)
            draws = {name: one[::4] for name, one in draws.items()}
        else:
            step.parts[0].survey[0], points = counts, [on_values(truth)]
            step.setup_chain(rng, 0, 150)
            for _ in range(150):
                points.append(step.step(points[-1])[0])
            draws = {name: np.array([one[name] for one in points[30::4]]) for name in points[0]}
        truth = on_values(truth)
        pairs = (
            (np.ravel(truth[name])[0], one.reshape(len(one), -1)[:, 0])
            for name, one in draws.items()
        )
        ranks.append([rank(*pair, rng) for pair in pairs])
    assert_uniform(ranks)
