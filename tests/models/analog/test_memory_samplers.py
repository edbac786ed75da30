"""The memory variant's proofs: densities, draws against an outside reference, and calibration."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from scipy import signal, special, stats

import envbayes as eb
import memory_reference
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.core.support import draw_prior
from envbayes.inference.mcmc.sampling import iterate
from envbayes.inference.steps import GridGibbs
from envbayes.models.analog import simulate
from envbayes.models.analog.data.candidates import course_neighbours
from envbayes.models.analog.graph.forward import simulate_counts
from envbayes.models.analog.results.memory import MAX_STATES
from envbayes.models.analog.sampler.density import Density
from envbayes.models.analog.sampler.shock_kernels import residual_grad
from helpers import assert_mean, assert_uniform, rank, replicate_counts

pytestmark = pytest.mark.slow

P = eb.Prior
NOISES = "dispersion_linear", "dispersion_quadratic"
PRIORS = {
    "n_lags": P("DiscreteUniform", lower=10, upper=12),
    "n_analogs": P("Categorical", p=[0, 0.2, 0.3, 0.5]),
    "course_lags": P("DiscreteUniform", lower=1, upper=3),
    "bandwidth": P("LogNormal", mu=-1.5, sigma=1),
    "process_variance": P("Gamma", alpha=4, beta=20),
    "common_variance": P("Gamma", alpha=4, beta=20),
    "dispersion_linear": P("Gamma", alpha=2, beta=4),
    "dispersion_quadratic": P("Gamma", alpha=2, beta=20),
    "trend_sd": P("HalfNormal", sigma=0.1),
    "site_spread": P("LogNormal", mu=-1, sigma=0.5),
    "level_shrinkage": P("LogNormal", mu=0, sigma=1),
}


def prior_draws(model, n, rng):
    priors = model.form.constants | model.priors
    draws = {"n_analogs": rng.choice(4, n, p=priors.pop("n_analogs")["p"])}
    draws |= {name: draw_prior(prior, n, rng) for name, prior in priors.items()}
    draws |= {name: draws[name].astype(int) for name in model.data.grids}
    shape = len(model.data.periods), model.prepared.sizes["component"]
    return draws | {"coefficients": rng.standard_normal((n, *shape))}


@pytest.fixture(scope="module")
def tiny():
    """Five years of low counts at four sites, where a normal approximation is poor."""
    example = simulate(n_sites=4, n_years=5, grid_shape=(3, 4), missing=0, seed=5)
    counts = example.counts.assign(count=example.counts["count"] // 8)
    counts.loc[7, "count"] = np.nan
    return eb.AnalogForecast(counts, example.forcing, n_basis=2, n_eofs=2, priors=PRIORS)


def yearly(build, example, rng):
    """With a forcing, effort, covariates, late sites, a missing year and extra zeros."""
    n = len(example.counts)
    counts = example.counts.assign(effort=rng.uniform(0.5, 2, n), wet=rng.normal(size=n))
    counts["count"] //= 6
    options = {"covariates": counts[["site", "time", "wet"]], "family": "zero_inflated_poisson"}
    priors = {name: PRIORS[name] for name in ("n_lags", "n_analogs")}
    counts = counts.query("time != 2006 and (time > 2004 or site > 'S005')")
    return build(
        counts, n_basis=5, priors=priors | {"site_gain": P("Beta", alpha=2, beta=2)}, **options
    )


def weekly(build, example, rng):
    """With seasons and scattered gaps, and without a forcing or zones."""
    dates = pd.date_range("2015-01-05", periods=70, freq="7D")
    values = rng.negative_binomial(2, 2 / (2 + rng.lognormal(1, 1, (70, 3)))).astype(float)
    values[rng.random(values.shape) < 0.3] = np.nan
    return eb.AnalogForecast(pd.DataFrame(values, dates, list("abc")), horizon=1)


@pytest.fixture(scope="module", params=[yearly, weekly])
def graph_case(request, build, example):
    """A model, the log density of its graph, and points far from each other."""
    rng = np.random.default_rng(0)
    model = request.param(build, example, rng)
    start = make_initial_point_fn(model=model.graph, overrides=model.starts(1, rng)[0])(0)
    points = [
        {
            name: np.array(rng.choice(model.data.grids[name]))
            if name in model.data.grids
            else value + rng.normal(0, 0.5, value.shape)
            for name, value in start.items()
        }
        for _ in range(3)
    ]
    with pytensor.config.change_flags(mode="FAST_COMPILE"):  # which a scan's inner graph takes
        logp = model.graph.compile_logp(mode=INTERPRETED)
        logp(points[0])
    return model, logp, points


def test_the_graph_is_generative(tiny):
    graph = tiny.graph
    assert not graph.potentials
    assert not any(isinstance(variable.owner.op, pm.Flat) for variable in graph.free_RVs)
    assert [variable.name for variable in graph.observed_RVs] == ["counts"]
    prior = pm.sample_prior_predictive(300, model=graph, random_seed=1)
    counts = prior.prior_predictive.counts.to_numpy()[0]
    assert counts.shape == (300, 19)
    assert_mean(counts[:, :4].mean(axis=1), tiny.form.constants["initial_level"])
    assert all(isinstance(part, GridGibbs) for part in tiny.steps()[0].parts)


def test_the_sweeps_densities_differ_as_the_graphs_do(graph_case):
    model, logp, points = graph_case
    (step,) = model.steps()
    integers = model.graph.compile_logp(
        [model.graph[name] for name in model.data.grids], mode=INTERPRETED
    )
    gaps = [step.resume(point).logp + integers(point) - logp(point) for point in points]
    # PyMC holds some priors' constants in single precision, and its log gamma function rounds
    # badly at the size that stands for a Poisson.
    assert np.ptp(gaps) < (1e-4 if "size" in model.data.family.parameters else 1e-2)

    now = step.whitening.of(step.resume(points[0]))
    direction = np.random.default_rng(0).normal(size=now.white.shape)
    ahead, behind = (
        step.whitening.at(now._replace(white=now.white + h * direction), now.state.vector).logp
        for h in (1e-3, -1e-3)
    )
    grad = residual_grad(now.state.filtered.counts, now.state.prior, now.normal, now.white)
    assert ((grad - now.white) * direction).sum() == pytest.approx(
        (ahead - behind) / 2e-3, rel=1e-3
    )


def test_the_grids_weights_are_the_graphs_given_the_anomalies(graph_case):
    model, logp, points = graph_case
    (step,) = model.steps()
    step.state = state = step.resume(points[0])
    gibbs = step.gibbs[2]
    weights, expected = gibbs.log_weights(points[0])[:3], []
    for n_analogs in gibbs.grids["n_analogs"][:3]:
        other = step.states.with_integers(state, {"n_analogs": n_analogs})
        point = points[0] | {"n_analogs": np.array(n_analogs), "coefficients": other.coefficients}
        expected.append(logp(point) - np.log(other.prior.sd).sum())
    assert np.ptp(weights - expected) < 1e-2 < np.ptp(weights)


def test_the_subchains_density_is_the_integral_over_the_coefficients(graph_case):
    """For a normal, that is the joint density at any point less the conditional one."""
    model, _, points = graph_case
    (step,) = model.steps()
    state, (linear, precision), normal, white = step.whitening.of(step.resume(points[0]))
    x = state.anomalies.T
    joint = (linear * x).sum() - np.einsum("it,ijt,jt", x, precision, x) / 2
    joint -= (state.coefficients**2).sum() / 2
    assert normal.marginal == pytest.approx(joint + (white**2).sum() / 2 + normal.log_jacobian)


def test_the_pointwise_likelihood_is_the_graphs(graph_case, quick):
    model, _, _ = graph_case
    fit, graph = model.fit(**quick | {"draws": 10, "tune": 5, "chains": 1}), model.graph
    draw = fit.idata.posterior.isel(chain=0, draw=3)
    terms = pm.logp(graph["counts"], graph.rvs_to_values[graph["counts"]])
    values = {v: draw[v.name].to_numpy() for v in graph.free_RVs}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        expected = terms.eval(values, mode=INTERPRETED, on_unused_input="ignore")
    found = fit.log_likelihood().log_likelihood.counts[0, 3]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def summaries(draws, names):
    for name in names:
        is_scale = name in ("bandwidth", "level_shrinkage", "dispersion_shrinkage", "site_spread")
        yield name, np.log(draws[name]) if is_scale else draws[name]
    x = draws["coefficients"]
    for t, k in np.ndindex(x.shape[-2:]):
        yield f"coefficient {t} {k}", x[..., t, k]
        yield f"size {t} {k}", np.abs(x[..., t, k])
    yield "weight with coefficient", draws["analog_weight"] * x[..., 4, 0]
    yield "variance with coefficient", draws["process_variance"] * np.abs(x[..., 3, 1])


def test_the_likelihood_is_that_of_the_reference(tiny):
    rng = np.random.default_rng(0)
    draws = prior_draws(tiny, 200, rng)
    expected, _ = memory_reference.run(tiny, SimpleNamespace(**draws), rng)
    found = tiny.form.past.pointwise(draws).sum(axis=1, dtype=float)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.fixture(scope="module")
def reference(tiny):
    """Weighted posterior draws by importance sampling, sharing no density code with the model."""
    rng = np.random.default_rng(0)
    draws = prior_draws(tiny, 1_000_000, rng)
    logp, forecast = memory_reference.run(tiny, SimpleNamespace(**draws), rng)
    weights = special.softmax(logp)
    assert 1 / (weights**2).sum() > 2_000
    return draws, forecast, weights


def forecast_summaries(counts):
    for change in (np.sqrt, lambda counts: counts == 0):
        for site, values in enumerate([*counts, counts.sum(axis=0)]):
            yield f"forecast {site}", change(values)


@pytest.mark.parametrize("draws", [1500, 10_000])
@pytest.mark.parametrize("method", ["hmc", "metropolis"])
@pytest.mark.validation
def test_draws_and_forecasts_match_importance_sampling(tiny, reference, method, draws):
    fit = tiny.with_options(method=method).fit(seed=1, draws=draws, tune=300, progressbar=False)
    exact, exact_forecast, weights = reference
    posterior = {name: values.values for name, values in fit.idata.posterior.items()}
    names = [name for name in posterior if name != "coefficients"]
    pairs = zip(summaries(posterior, names), summaries(exact, names), strict=True)
    for (label, values), (_, truth) in pairs:
        mean = weights @ truth
        assert_mean(values, mean, np.linalg.norm(weights * (truth - mean)), label)

    forecast = fit.forecast_draws().to_numpy()
    pairs = zip(forecast_summaries(forecast), forecast_summaries(exact_forecast), strict=True)
    for (label, values), (_, truth) in pairs:
        mean = weights @ truth
        # A forecast's paths start from MAX_STATES of the draws, each in turn.
        by_state = values.reshape(-1, MAX_STATES).mean(axis=0)
        assert_mean(by_state, mean, np.linalg.norm(weights * (truth - mean)), label)
    assert_mean(forecast.sum(axis=0), fit.forecast()["mean"].sum())


@replicate_counts(20, 300)
@pytest.mark.parametrize("method", ["hmc", "metropolis"])
def test_calibration_by_simulation(tiny, method, replicates):
    """Given the zones, the whole model is generative."""
    model, rng = tiny.with_options(method=method), np.random.default_rng(1)
    (step,), past, ranks = model.steps(), model.form.past, []
    truths = prior_draws(model, replicates, rng)
    start = make_initial_point_fn(model=model.graph, overrides=model.starts(1, rng)[0])(0)
    variables = {v.name: model.graph.rvs_to_values[v].name for v in model.graph.free_RVs}
    tune, thin = (40, 3) if method == "hmc" else (100, 12)
    for n, simulated in enumerate(simulate_counts(past.panel, past.forcing, truths, rng)):
        panel = replace(past.panel, counts=np.zeros(past.panel.counts.shape))
        panel.counts[panel.observations] = simulated
        course, _ = course_neighbours(panel, panel.counts, 3, 3)
        step.states.density = Density(panel, past.forcing, course)
        step.known_pilot = None
        step.setup_chain(rng, tune, 0)
        point, kept = start, []
        for iteration in range(-tune, 19 * thin):
            step.tune = iteration < 0
            point, _ = step.step(point)
            if iteration >= 0 and iteration % thin == thin - 1:
                kept.append(point)
        row = []
        for name, key in variables.items():
            values = np.array([point[key] for point in kept])
            back = special.expit if "logodds" in key else np.exp if "_log_" in key else np.asarray
            pick = (..., 2, 1) if name == "coefficients" else ...
            row.append(rank(truths[name][n][pick], back(values)[pick], rng))
        ranks.append(row)
    assert_uniform(ranks)


@pytest.mark.parametrize("context", [None, pytest.param("spawn", marks=pytest.mark.validation)])
def test_cores_and_start_method_do_not_change_the_draws(tiny, context):
    run = {"model": tiny.graph, "step": tiny.steps(), "tune": 60, "chains": 2, "random_seed": 1}
    run |= {"quiet": True, "compute_convergence_checks": False}
    alone, apart = pm.sample(40, cores=1, **run), pm.sample(40, cores=2, mp_ctx=context, **run)
    xr.testing.assert_equal(alone.posterior.dataset, apart.posterior.dataset)


def test_a_prior_that_is_cut_leaves_the_graph_generative(tiny):
    graph = tiny.with_priors(n_analogs=P("Binomial", n=4, p=0.6)).graph
    assert not graph.potentials
    mass = stats.binom.pmf([1, 2, 3, 4], 4, 0.6)
    found = pm.logp(graph["n_analogs"], np.arange(6)).eval(mode=INTERPRETED)
    np.testing.assert_allclose(np.exp(found), [0, *mass / mass.sum(), 0], rtol=1e-5)


def test_the_chains_cross_between_separate_modes():
    """Here 22 lags with 3 analogs, and 15 with about 7, are both good, and nothing between is."""
    example = simulate(n_sites=60, n_years=35, seed=1)
    model = eb.AnalogForecast(example.counts, example.forcing, target=2020)
    fit = model.fit(seed=1, progressbar=False)
    is_long = fit.idata.posterior.n_lags.to_numpy() == 22
    assert (np.diff(is_long).sum(axis=1) > 30).all()
    assert fit.converged


def test_the_surrogate_serves_where_most_periods_have_no_animals():
    """Expanded at its mode, the likelihood of an epidemic's zeros misjudges the variances."""
    rng = np.random.default_rng(0)
    anomalies = signal.lfilter([1], [1, -0.9], rng.standard_normal(300))
    counts = pd.Series(rng.poisson(0.3 * np.exp(anomalies)), 1700 + np.arange(300))
    model = eb.AnalogForecast(counts, horizon=1)
    (step,) = model.steps()
    start = make_initial_point_fn(model=model.graph, overrides=model.starts(1, rng)[0])(0)
    step.setup_chain(rng, 60, 1)
    next(iterate(step, start, 60, 1))
    assert step.subchain_acceptance > 0.6


def test_no_chain_sets_out_from_far_down_a_tail():
    """One series says little of its dispersion, so a scattered start can have a huge one."""
    rng, years = np.random.default_rng(0), np.arange(1830, 1920)
    logs = 7 + signal.lfilter([0.5], [1, -1.38, 0.74], rng.standard_normal(len(years)))
    model = eb.AnalogForecast(pd.Series(rng.poisson(np.exp(logs)), years), horizon=1)
    (step,) = model.steps()
    start = make_initial_point_fn(model=model.graph, overrides=model.starts(1, rng)[0])(0)
    now = step.whitening.of(step.resume(start))
    starts = [step.set_out(now).state.params for _ in range(300)]
    assert min(params.regions.persistence for params in starts) > 0.5
    assert max(params.sites.dispersion_quadratic for params in starts) < 1


def test_one_series_matches_importance_sampling():
    """Only where a survey has about one count does the sampler trade its two kinds of noise."""
    counts, rng = (
        pd.Series([31, 55, 40, 22, 61, 38], np.arange(2000, 2006)),
        np.random.default_rng(0),
    )
    priors = {name: PRIORS[name] for name in ("n_analogs", "course_lags", "site_spread")}
    priors |= {name: P("LogNormal", mu=-3, sigma=1.5) for name in ("common_variance", *NOISES)}
    model = eb.AnalogForecast(counts, priors=priors)
    assert model.steps()[0].site_moves.trades
    exact = prior_draws(model, 400_000, rng)
    weights = special.softmax(model.form.past.pointwise(exact).sum(axis=1, dtype=float))
    posterior = model.fit(seed=1, draws=1000, progressbar=False).idata.posterior
    for name in ("common_variance", *NOISES):
        for power in (1, 2):
            values, truth = np.log(posterior[name].values) ** power, np.log(exact[name]) ** power
            mean = weights @ truth
            assert_mean(values, mean, np.linalg.norm(weights * (truth - mean)), name)


def test_a_noisy_series_converges_whichever_noise_explains_it():
    """Its posterior is a bent ridge, from all anomaly to all dispersion."""
    rng, years = np.random.default_rng(0), np.arange(1871, 1961)
    logs = 6.8 + np.cumsum(rng.normal(0, 0.02, len(years))) + rng.normal(0, 0.14, len(years))
    model = eb.AnalogForecast(pd.Series(rng.poisson(np.exp(logs)), years))
    fit = model.fit(seed=1, progressbar=False)
    is_small = fit.idata.posterior.common_variance.to_numpy() < 0.002
    assert (np.diff(is_small).sum(axis=1) > 20).all()
    assert fit.converged


def test_the_chains_cross_between_a_quick_level_and_a_lasting_anomaly():
    """A few short series that grow and wander can be explained by either."""
    rng, years = np.random.default_rng(2), np.arange(1990, 2007)
    wander = signal.lfilter([0.17], [1, -0.8], rng.standard_normal((11, len(years))))
    logs = rng.normal(4, 1.2, (11, 1)) + np.cumsum(rng.normal(0.05, 0.2, len(years))) + wander
    table = pd.DataFrame(rng.poisson(np.exp(logs)), columns=years).rename_axis("site")
    counts = table.reset_index().melt("site", var_name="time", value_name="count")
    fit = eb.AnalogForecast(counts.astype(int)).fit(seed=1, progressbar=False)
    is_quick = fit.idata.posterior.level_decay.to_numpy() < 0.5
    assert (np.diff(is_quick).sum(axis=1) > fit.sampler.draws / 8).all()
    assert fit.converged
