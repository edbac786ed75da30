"""The three proofs of the sampler of an intervention's effect."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import envbayes as eb
from envbayes.models.changepoint import simulate
from envbayes.models.changepoint.data.intervention import Comparison
from envbayes.models.changepoint.graph.effect import build_effect_graph
from envbayes.models.changepoint.sampler.effect import effect_priors
from envbayes.models.changepoint.sampler.effect_sampler import EffectSampler
from helpers import assert_mean, assert_normal_moments, assert_uniform, rank, replicate_counts

pytestmark = pytest.mark.slow

N_BEFORE, N_DAYS = 50, 60
PRIORS = {
    "residual_sd": eb.Prior("Gamma", alpha=4, beta=10),
    "residual_correlation": eb.Prior("Uniform", lower=-0.5, upper=0.9),
    "swing_ratio": eb.Prior("LogNormal", mu=-0.5, sigma=0.7),
    "swing_days": eb.Prior("LogNormal", mu=2.5, sigma=0.5),
    "trend_ratio": eb.Prior("HalfNormal", sigma=3),
    "trend_multiple": eb.Prior("LogNormal", mu=0, sigma=0.7),
}
PARAMS = dict(zip(PRIORS, [0.4, -0.3, 0.8, 9.0, 2.0, 2.5], strict=True))


def covariance(comparison, **params):
    """Of all the days, written out in full."""
    sd, correlation, swing_ratio, swing_days, trend_ratio, trend_multiple = map(params.get, PRIORS)
    day, scale = comparison.day_numbers, comparison.noise_scale
    apart = abs(day - day[:, None])
    passing = swing_ratio**2 * np.exp(-apart / swing_days) + correlation**apart
    passing /= 1 + swing_ratio**2
    clock = day + (trend_multiple**2 - 1) * (day - day[N_BEFORE - 1]).clip(min=0)
    trend = trend_ratio**2 * np.minimum.outer(clock, clock) / 365.25
    fixed = comparison.design @ comparison.design.T
    return sd**2 * (fixed + trend + np.outer(scale, scale) * passing)


def forecast(comparison, **params):
    """The mean and covariance of the counterfactual during the intervention."""
    cov, before, during = covariance(comparison, **params), comparison.before, comparison.during
    gain = np.linalg.solve(cov[before, before], cov[before, during]).T
    mean = comparison.control[during] + gain @ (comparison.observed - comparison.control)[before]
    return mean, cov[during, during] - gain @ cov[before, during]


def simulated(comparison, params, rng):
    difference = rng.multivariate_normal(np.zeros(N_DAYS), covariance(comparison, **params))
    return replace(comparison, observed=comparison.control + difference)


@pytest.fixture(scope="module")
def comparison():
    rng = np.random.default_rng(1)
    days = pd.Timestamp("2001") + pd.to_timedelta(rng.choice([1, 1, 2, 7], N_DAYS).cumsum(), "D")
    blank = Comparison(
        start=days[N_BEFORE],
        end=days[-1],
        treated=np.array([0]),
        controls=np.array([1]),
        days=days,
        n_before=N_BEFORE,
        observed=np.zeros(N_DAYS),
        control=rng.normal(size=N_DAYS),
        design=np.column_stack([np.full(N_DAYS, 100), rng.normal(size=(N_DAYS, 2))]),
        noise_scale=rng.uniform(0.7, 1.5, N_DAYS),
        raw_difference=np.zeros(N_DAYS),
    )
    return simulated(blank, PARAMS, rng)


def sampler_for(comparison, priors):
    return EffectSampler(comparison, effect_priors(comparison, priors))


def test_the_filters_density_is_the_graphs(comparison):
    sampler = sampler_for(comparison, PRIORS)
    on_graph = build_effect_graph(comparison, PRIORS).compile_logp(mode="FAST_COMPILE")
    for position in np.random.default_rng(2).normal(size=(4, 6)):
        expected = on_graph(sampler.prior_logp.point(sampler.unshear(position)[0]))
        assert sampler.logp(position) - N_BEFORE / 2 * np.log(2 * np.pi) == pytest.approx(expected)


@pytest.mark.parametrize("fixed", [{}, {"swing_ratio": 0, "trend_ratio": 0}])
def test_forecasts_are_the_normal_conditional(comparison, fixed):
    draws = sampler_for(comparison, PARAMS | fixed).run_chain(3000, 3000, 3)
    during = draws.counterfactual[:, N_BEFORE:]
    assert_normal_moments(during, *forecast(comparison, **PARAMS | fixed))
    effects = (comparison.observed[N_BEFORE:] - during).mean(axis=1)
    np.testing.assert_allclose(draws.effect, effects, atol=1e-4)


def test_draws_match_quadrature(comparison):
    free = ["residual_sd", "trend_ratio"]
    sampler = sampler_for(comparison, PARAMS | {name: PRIORS[name] for name in free})
    quantiles = (np.arange(60) + 0.5) / 60
    difference = (comparison.observed - comparison.control)[:N_BEFORE]
    rows = []
    for sd in stats.gamma(4, scale=0.1).ppf(quantiles):
        for ratio in stats.halfnorm(scale=3).ppf(quantiles):
            params = PARAMS | {"residual_sd": sd, "trend_ratio": ratio}
            cov = covariance(comparison, **params)[:N_BEFORE, :N_BEFORE]
            logp = -(np.linalg.slogdet(cov)[1] + difference @ np.linalg.solve(cov, difference)) / 2
            mean, cov = forecast(comparison, **params)
            effect = (comparison.observed[N_BEFORE:] - mean).mean()
            rows.append([logp, sd, ratio, effect, effect**2 + cov.mean()])
    logps, *columns = np.transpose(rows)
    exact = np.average(columns, 1, np.exp(logps - logps.max()))

    draws = sampler.run_chain(4000, 0, 4)
    ours = [draws.values[:, sampler.prior_logp.places[name]] for name in free]
    for values, expected in zip([*ours, draws.effect, draws.effect**2], exact, strict=True):
        assert_mean(values, expected)


@replicate_counts(25, 300)
def test_simulation_based_calibration(comparison, replicates):
    rng, ranks, prior_logp = np.random.default_rng(5), [], effect_priors(comparison, PRIORS)
    for seed in range(replicates):
        truth = [rng.gamma(4, 0.1), rng.uniform(-0.5, 0.9), rng.lognormal(-0.5, 0.7)]
        truth += [rng.lognormal(2.5, 0.5), abs(rng.normal(0, 3)), rng.lognormal(0, 0.7)]
        data = simulated(comparison, dict(zip(PRIORS, truth, strict=True)), rng)
        draws = EffectSampler(data, prior_logp).run_chain(150, 0, seed)
        columns = [*draws.values[::3, prior_logp.input_index].T, draws.effect[::3]]
        ranks.append([rank(*pair, rng) for pair in zip([*truth, 0], columns, strict=True)])
    assert_uniform(ranks)


@pytest.mark.parametrize("memory", [0.3, 0.7])
def test_no_chain_lets_the_swing_stand_in_for_the_noise(memory):
    run = simulate(n_stations=10, n_years=6, shared_sd=0.2, autoregression=[memory], seed=0)
    options = {"treatment": run.treatment, "intervention": "2005-06-01"}
    model = eb.ChangePoint(run.observations, run.stations, **options)
    sampler = sampler_for(model.data.comparison, model.priors)
    for seed in range(4):
        values = sampler.run_chain(50, 0, seed).values
        assert np.median(values[:, sampler.prior_logp.places["swing_ratio"]]) < 1
