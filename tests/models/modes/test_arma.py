"""The ARMA regression against statsmodels, and the three proofs of its sampler."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_acovf

import envbayes as eb
from envbayes.models.modes import simulate
from envbayes.models.modes.graph import arma, kernels
from envbayes.models.modes.published.maximum import maximise
from helpers import (
    assert_mean,
    assert_normal_moments,
    assert_uniform,
    nuts_draws,
    rank,
    replicate_counts,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def run():
    return simulate(n_years=10, shape=(6, 8), seed=1)


def peer(y, design, order):
    return ARIMA(y, design, (order[0], 0, order[1]), trend="n")


def parameters(coefficients, partials, p, sd):
    ar, ma = kernels.polynomials(np.asarray(partials), p)
    return np.concatenate([coefficients, ar[:p], ma[1 : len(partials) - p + 1], [sd**2]])


@pytest.mark.parametrize("order", [(0, 0), (3, 0), (0, 2), (2, 3)])
def test_the_graphs_likelihood_is_statsmodels(run, order):
    model = eb.Modes(run.field, run.indices, n_modes=2, order=order)
    target, graph = model.nuts_target(), model.graph
    position = target.centre + np.random.default_rng(1).normal(0, 1, len(target.centre))
    point, drawn = target.priors.point(target.base_position(position)), target.variables(position)
    partials = np.hstack(
        [drawn.get(name, np.empty((2, 0))) for name in ("ar_partial", "ma_partial")]
    )
    expected = sum(
        peer(y, model.regressions.design, order).loglike(parameters(weights, own, order[0], sd))
        for y, weights, own, sd in zip(
            model.regressions.series,
            drawn["coefficients"],
            partials,
            drawn["noise_sd"],
            strict=True,
        )
    )
    own = graph.compile_logp(graph.observed_RVs, mode="FAST_COMPILE")(point)
    assert own == pytest.approx(expected, rel=1e-8)

    value, gradient = target(position)
    assert value == pytest.approx(graph.compile_logp(mode="FAST_COMPILE")(point))
    slopes = [
        (target(position + h)[0] - target(position - h)[0]) / 2e-5
        for h in 1e-5 * np.eye(len(position))
    ]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("order", [(0, 0), (2, 1)])
def test_the_graph_draws_series_with_the_exact_moments(run, order):
    model = eb.Modes(run.field, run.indices, n_modes=2, order=order)
    coefficients = np.random.default_rng(1).normal(size=(2, model.regressions.design.shape[1]))
    partials, sds = np.array([[0.7, -0.3, 0.5], [-0.4, 0.2, 0.1]])[:, : sum(order)], [0.5, 2.0]
    values = {"coefficients": coefficients, "noise_sd": np.array(sds)}
    if any(order):
        values |= {"ar_partial": partials[:, :2], "ma_partial": partials[:, 2:]}
    series = pm.do(model.graph, values)["series"]
    draws = pm.draw(series, 2000, random_seed=1, mode="FAST_COMPILE")

    months, blocks = 8, []  # the first ones, where a start that is not stationary would show
    for row, sd in zip(partials, sds, strict=True):
        ar, ma = kernels.polynomials(row.copy(), order[0])
        blocks.append(linalg.toeplitz(arma_acovf(np.append(1, -ar), ma, months, sd**2)))
    mean = coefficients @ model.regressions.design.to_numpy()[:months].T
    first = draws[..., :months].reshape(len(draws), -1)
    assert_normal_moments(first, mean.ravel(), linalg.block_diag(*blocks))

    interpreted = {"mode": "FAST_COMPILE"}
    prior = pm.sample_prior_predictive(3, model.graph, random_seed=1, compile_kwargs=interpreted)
    assert prior["prior_predictive"]["series"].dims == ("chain", "draw", "mode", "time")
    assert np.isfinite(prior["prior_predictive"]["series"]).all()


def test_the_maximum_and_the_forecast_are_statsmodels(run):
    model = eb.Modes(run.field, run.indices, n_modes=1, order=(1, 1), method="ml")
    y = model.regressions.series[0]
    ours = maximise(y, model.regressions.design, (1, 1))
    theirs = peer(y, model.regressions.design, (1, 1)).fit()
    assert (ours.log_likelihood, ours.aic) == pytest.approx((theirs.llf, theirs.aic), abs=1e-3)
    np.testing.assert_allclose(ours.coefficients, theirs.params[:4], atol=2e-3)
    errors = y - model.regressions.design.to_numpy() @ ours.coefficients.to_numpy()
    (mean,), (sd,) = arma.forecast_errors(errors[None], ours.partials[None], 1, 6)
    exact = peer(errors, None, (1, 1)).filter(parameters([], ours.partials, 1, 1)).get_forecast(6)
    np.testing.assert_allclose([mean, sd], [exact.predicted_mean, exact.se_mean], atol=1e-7)


def test_simulated_errors_start_stationary():
    rng, partials = np.random.default_rng(1), np.array([0.8, -0.3, 0.5])
    draws = np.array([arma.draw_errors(partials, 2, 3, rng) for _ in range(4000)])
    ar, ma = kernels.polynomials(partials, 2)
    np.testing.assert_allclose(
        np.cov(draws.T), linalg.toeplitz(arma_acovf(np.append(1, -ar), ma, 3)), rtol=0.12
    )


MONTHS = pd.date_range("2000-01", periods=36, freq="MS")
PRIORS = {
    "coefficients": eb.Prior("Normal", mu=0, sigma=0.3),
    "ar_partial": eb.Prior("Uniform", lower=-0.2, upper=0.9),
    "ma_partial": eb.Prior("Beta", alpha=2, beta=3),
    "noise_sd": eb.Prior("Gamma", alpha=20, beta=20),
}


def from_prior(rng):
    """The parameters, and the mean and covariance that they give."""
    given = np.array(
        [*rng.normal(0, 0.3, 2), rng.uniform(-0.2, 0.9), rng.beta(2, 3), rng.gamma(20, 1 / 20)]
    )
    level, trend, ar, ma, sd = given
    lagged = (1 + ar * ma) * (ar + ma) * ar ** np.arange(35)
    covariance = sd**2 / (1 - ar**2) * linalg.toeplitz([1 + 2 * ar * ma + ma**2, *lagged])
    return given, level + trend * (np.arange(36) - 17.5) / 120, covariance


def sampled(y, draws, seed):
    model = eb.Modes(
        pd.Series(y, MONTHS), anomalies=False, harmonics=0, order=(1, 1), priors=PRIORS
    )
    found = nuts_draws(model.nuts_target(), seed, tune=150, draws=draws)
    return np.hstack([found[name].reshape(draws, -1) for name in PRIORS])


def test_draws_match_importance_sampling_from_the_prior():
    rng = np.random.default_rng(2)
    y, offers = (
        rng.multivariate_normal(*from_prior(rng)[1:]),
        [from_prior(rng) for _ in range(5000)],
    )
    weights = np.array([stats.multivariate_normal.pdf(y, *one[1:]) for one in offers])
    weights /= weights.sum()
    for own, exact in zip(
        sampled(y, 4000, 1).T, np.array([one[0] for one in offers]).T, strict=True
    ):
        assert_mean(own, weights @ exact, np.linalg.norm(weights * (exact - weights @ exact)))


@replicate_counts(20, 200)
def test_simulation_based_calibration(replicates):
    rng, ranks = np.random.default_rng(3), []
    for seed in range(replicates):
        truth, *moments = from_prior(rng)
        draws = sampled(rng.multivariate_normal(*moments), 200, seed)[::4]
        ranks.append([rank(*pair, rng) for pair in zip(truth, draws.T, strict=True)])
    assert_uniform(ranks)
