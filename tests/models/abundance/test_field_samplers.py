"""The three proofs, for the Matérn fields and for the families of schools and of weights."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import envbayes as eb
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.diagnostics.summary import element_names, summarize
from envbayes.models.abundance import simulate_survey
from helpers import assert_mean, assert_uniform, nuts_draws, rank, replicate_counts

pytestmark = pytest.mark.slow

USER_COEFFICIENTS = {"coefficients": eb.Prior("StudentT", nu=4, mu=[3, 0], sigma=0.5)}
PROPER = {
    "coefficient_precision": 0.02,
    "time_precision": 4.0,
    "noise_precision": eb.Prior("LogNormal", mu=0.5, sigma=0.4),
    "tweedie_power": eb.Prior("Uniform", lower=1.3, upper=1.7),
    "spatial_range": eb.Prior("LogNormal", mu=1.5, sigma=0.4),
    "spatial_sd": eb.Prior("Gamma", mu=0.7, sigma=0.25),
    "spatiotemporal_sd": eb.Prior("Gamma", mu=0.5, sigma=0.2),
}
FORMS = {
    "tweedie-ar1": {"family": "tweedie", "spatiotemporal": "ar1"},
    "nb1-iid": {"family": "negative_binomial_1", "spatiotemporal": "iid"},
    "delta-gamma": {"family": "delta_gamma"},
}


def small_model(family, **options):
    survey, cells, _ = simulate_survey(
        grid_shape=(8, 8), n_points=60, n_times=3, family=family, seed=3
    )
    survey["year"] = survey.year.replace(2003, 2005)  # the gaps differ
    if family == "delta_gamma" or "priors" in options:
        survey["surveyed_area"] *= 10
    options = {"formula": "depth", "spatial": "matern", "n_nodes": 4} | options
    return eb.Abundance(cells, survey=survey, time="year", family=family, **options)


def on_values(natural, powers=(1.05, 1.95)):
    """A draw by name, as the graph's unconstrained values. `powers` bound the Tweedie's."""
    values = {}
    for name, value in natural.items():
        if name == "tweedie_power":
            values[f"{name}_interval__"] = special.logit((value - powers[0]) / np.ptp(powers))
        elif name == "time_correlation":
            values[f"{name}_logodds__"] = special.logit(value)
        elif name.endswith(("precision", "range", "sd")):
            values[f"{name}_log__"] = np.log(value)
        else:
            values[name] = value
    return values


def numerical_grad(function, at):
    steps = 1e-5 * np.eye(len(at))
    return np.array([(function(at + one) - function(at - one)) / 2e-5 for one in steps])


@pytest.mark.parametrize(
    "options",
    [
        *FORMS.values(),
        {"family": "tweedie", "spatial": "none", "smooth": "depth", "n_knots": 3},
        {"family": "poisson", "spatiotemporal": "ar1", "priors": USER_COEFFICIENTS},
        {"family": "presence", "priors": {"spatial_range": 3.0, "spatial_sd": 0.5}},
    ],
)
def test_the_density_for_nuts_is_the_graphs(options):
    model = small_model(**options)
    graph, target, rng = model.graph, model.nuts_target(), np.random.default_rng(0)
    graph_logp = pm.compile(graph.value_vars, graph.logp(), mode=INTERPRETED)

    def flat(position):
        return np.concatenate([*map(np.ravel, on_values(target.variables(position)).values())])

    gaps = []
    for position in target.centre + rng.normal(0, 0.3, (3, len(target.centre))):
        logp, gradient = target(position)
        np.testing.assert_allclose(
            gradient, numerical_grad(lambda x: target(x)[0], position), atol=1e-3
        )
        jacobian = np.linalg.slogdet(numerical_grad(flat, position))[1]
        exact = graph_logp(**on_values(target.variables(position)))
        gaps.append(logp - jacobian - exact)
    assert np.ptp(gaps) < 1e-4


@pytest.mark.validation
@pytest.mark.parametrize("form", FORMS)
def test_a_small_posterior_matches_nuts_on_the_graph(form):
    priors = PROPER | {f"presence_{name}": PROPER[name] for name in ("spatial_range", "spatial_sd")}
    model = small_model(**FORMS[form], priors=priors | {"coefficient_precision": 0.002})
    fit = model.fit(seed=1, draws=3000, progressbar=False)
    generic = pm.sample(
        3000,
        model=model.graph,
        nuts_sampler="nutpie",
        target_accept=0.95,
        random_seed=1,
        quiet=True,
    ).posterior
    errors = summarize(generic.to_dataset())
    for name, draws in fit.idata["posterior"].items():
        row = errors.loc[element_names(draws)[0]]
        first = draws.to_numpy().reshape(4, 3000, -1)[..., 0]
        assert_mean(first, row["mean"], row.sd / np.sqrt(row.ess_bulk), name)
        assert first.std() == pytest.approx(row.sd, rel=0.12), name

    # The likelihood that LOO uses is the graph's too.
    point = {name: draws.to_numpy()[0, 0] for name, draws in fit.idata["posterior"].items()}
    term = model.graph.logp([model.graph["response"]], sum=False)[0]
    exact = term.eval(on_values(point, (1.3, 1.7)), mode=INTERPRETED, on_unused_input="ignore")
    found = fit.log_likelihood(thin=100).log_likelihood["response"][0, 0]
    np.testing.assert_allclose(found, exact, atol=1e-4)


def tweedie_pdf(y, mean, precision):
    """At a power of 1.5, as a Poisson sum of exponential weights."""
    rate, scale = 2 * precision * np.sqrt(mean), np.sqrt(mean) / (2 * precision)
    if y == 0:
        return np.exp(-rate)
    return sum(
        stats.poisson.pmf(n, rate) * stats.gamma.pdf(y, n, scale=scale) for n in range(1, 60)
    )


@pytest.mark.parametrize("family", ["negative_binomial_1", "tweedie", "delta_gamma"])
def test_a_tiny_posterior_and_its_total_match_quadrature(family):
    # The weights' geometric mean is 1, which is then the Tweedie's unit.
    y = np.array([0, 0, 1, 2, 7] if family == "negative_binomial_1" else [0, 0, 0.25, 1, 4])
    effort = np.array([0.2, 0.5, 0.5, 1, 2])
    level, tau = np.ix_(np.linspace(-4, 5, 200), np.geomspace(0.1, 20, 100))
    priors = {"coefficient_precision": 0.2, "noise_precision": eb.Prior("Gamma", alpha=8, beta=4)}
    mass = stats.norm.pdf(level) * stats.gamma.pdf(tau, 8, scale=1 / 4) * tau
    share = 1.0
    for value, mean in zip(y, effort[:, None, None] * np.exp(level), strict=True):
        if family == "negative_binomial_1":
            mass = mass * stats.nbinom.pmf(value, mean * tau, tau / (1 + tau))
        elif family == "tweedie":
            mass = mass * tweedie_pdf(value, mean, tau)
        elif value > 0:
            mass = mass * stats.gamma.pdf(value, tau, scale=mean / tau)
    if family == "tweedie":
        priors["tweedie_power"] = 1.5
    if family == "delta_gamma":
        priors["presence_coefficient_precision"] = 0.2
        chance = special.expit(level)
        share = np.average(chance, weights=stats.norm.pdf(level) * chance**3 * (1 - chance) ** 2)
    mass /= mass.sum()

    survey, cells = pd.DataFrame({"count": y, "effort": effort}), pd.DataFrame({"area": [4, 6]})
    model = eb.Abundance(cells, survey=survey, family=family, priors=priors)
    fit = model.fit(seed=1, draws=3000, tune=300, chains=2, progressbar=False)
    posterior = fit.idata["posterior"]
    for draws, exact in (
        (posterior["coefficients"][..., 0], level),
        (posterior["coefficients"][..., 0] ** 2, level**2),
        (posterior["noise_precision"], tau),
        (fit.prediction.draws()[..., 0, 0], 10 * share * np.exp(level)),
    ):
        assert_mean(draws, (mass * exact).sum())


@replicate_counts(50, 400)
@pytest.mark.parametrize("form", FORMS)
def test_calibration(form, replicates):
    shared = "coefficient_precision", "time_precision", "spatial_range", "spatial_sd"
    priors = PROPER | {f"presence_{name}": PROPER[name] for name in shared}
    model = small_model(**FORMS[form], priors=priors)
    graph, target, rng, ranks = model.graph, model.nuts_target(), np.random.default_rng(1), []
    draw = pm.compile([], graph.basic_RVs, mode=INTERPRETED, random_seed=1)
    for number in range(replicates):
        truth = {one.name: value for one, value in zip(graph.basic_RVs, draw(), strict=True)}
        response = truth.pop("response").astype(float)
        if form == "delta-gamma":  # which points are in the gamma's part changes too
            table = model.data.survey.frame.assign(count=response)
            target = model.with_options(survey=table).nuts_target()
        else:
            target.compiled_logp.score = partial(model.data.family.score, response)
        draws = nuts_draws(target, number, 200, 200, 0.9)
        ranks.append(
            [
                rank(np.ravel(value)[-1], draws[name].reshape(200, -1)[::4, -1], rng)
                for name, value in truth.items()
            ]
        )
    assert_uniform(ranks)


def test_the_range_mixes_where_the_survey_says_little_of_it():
    survey, cells, _ = simulate_survey(n_points=200, family="poisson", seed=5)
    model = eb.Abundance(cells, survey=survey.assign(y=10.0), family="tweedie", spatial="matern")
    fit = model.fit(seed=1, draws=500, chains=2, progressbar=False)
    assert fit.summary().ess_bulk["spatial_range"] > 150
