"""The structured likelihood and kriging against their dense forms, and the sampler's proofs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import envbayes as eb
from envbayes.inference.logp.target import Target
from envbayes.models.calibration.graph import likelihood
from envbayes.models.calibration.graph.marginal import build_likelihood
from envbayes.models.calibration.graph.readings import JITTER
from envbayes.models.calibration.prediction.predictor import build_kriging
from helpers import (
    assert_mean,
    assert_normal_moments,
    assert_uniform,
    nuts_draws,
    rank,
    replicate_counts,
)

pytestmark = pytest.mark.slow

TIMES = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 1, 2, 2.25, 5, 6, 7], "D")
TRENDS = pd.DataFrame({"time": TIMES, "V1": np.sin(np.arange(7.0))})
# The coefficients, then the fields' ranges, sills and nuggets, the residual's, its timescale.
GIVEN = np.array([0.6, 1, 0.3, -0.2, 4, 7, 0.5, 0.2, 0.1, 0.05, 3, 0.4, 0.1, 0.3, 1.7])
both_forms = pytest.mark.parametrize("persistence", [False, True])


def given_for(persistence):
    return GIVEN if persistence else GIVEN[:-1]


def network(n_sites, missing=0.25):
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.uniform(0, 10, (n_sites, 3)), columns=["x", "y", "height"])
    sites = sites.assign(site=np.arange(n_sites), type=np.resize([*"ab"], n_sites))
    rows = sites.merge(TRENDS, "cross").assign(wrf=rng.normal(size=7 * n_sites))
    return rows.assign(
        value=np.where(rng.random(len(rows)) < missing, np.nan, rng.normal(size=len(rows)))
    )


def build(rows, **options):
    usual = {"model_output": "wrf", "nugget_by": "type", "field_covariates": {"const": ["height"]}}
    return eb.Calibration(rows, trends=TRENDS, **usual | options)


def dense(rows, given, smoothness=0.5):
    """The manual's equations, over all the rows at once."""
    _, ranges, sills, nuggets, (reach, sill), noise, tau = np.split(given, [4, 6, 8, 10, 12, 14])
    apart = cdist(rows[["x", "y"]], rows[["x", "y"]]) * np.sqrt(2 * smoothness)

    def correlation(h):
        return np.exp(-h) * (1 + h * (smoothness > 1) + h**2 / 3 * (smoothness > 2))

    same_site = np.equal.outer(*[rows.site.to_numpy()] * 2)
    lag = abs(np.subtract.outer(*[rows.time.to_numpy()] * 2)) / np.timedelta64(1, "D")
    total = sill * correlation(apart / reach) + same_site * noise[(rows.type == "b") * 1]
    total *= np.exp(-lag / tau) if len(tau) else lag == 0
    for i, f in enumerate([np.ones(len(rows)), rows.V1.to_numpy()]):
        own = nuggets[i] + JITTER * sills[i] * (smoothness > 1)
        total += np.outer(f, f) * (sills[i] * correlation(apart / ranges[i]) + own * same_site)
    return np.column_stack([rows.wrf, np.ones(len(rows)), rows.height, rows.V1]), total


@both_forms
@pytest.mark.parametrize(
    ("n_sites", "smoothness", "missing"), [(6, 0.5, 0.25), (6, 1.5, 0), (55, 2.5, 0.25)]
)
def test_the_likelihood_and_its_gradient_are_the_dense_ones(
    n_sites, smoothness, missing, persistence
):
    rows, params = network(n_sites, missing).dropna(), given_for(persistence)
    model = build(rows, covariance="matern", smoothness=smoothness, persistence=persistence)

    def plain(given):
        design, total = dense(rows, given, smoothness)
        return stats.multivariate_normal(design @ given[:4], total).logpdf(rows.value)

    value, gradient = likelihood.evaluate(model.readings, params)
    assert value == pytest.approx(plain(params), abs=1e-8)
    # A five-point difference, whose longer step keeps rounding out.
    slopes = [
        np.dot([1, -8, 8, -1], [plain(params + k * h) for k in (-2, -1, 1, 2)]) / 12e-4
        for h in 1e-4 * np.eye(len(params))
    ]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)


def test_the_information_and_each_sites_density_are_the_dense_ones():
    rows = network(5).dropna().sort_values(["time", "site"])
    readings, (design, total) = build(rows).readings, dense(rows, GIVEN)
    residuals = (rows.value - design @ GIVEN[:4]).to_numpy()
    covariance = likelihood.Covariance(readings, GIVEN[4:])
    (solved,), _ = covariance.solve(readings.residuals(GIVEN[:4])[None])
    products = covariance.derivative_products(solved)[:, readings.seen]
    for product, step in zip(products, 1e-6 * np.eye(len(GIVEN))[4:], strict=True):
        derivative = (dense(rows, GIVEN * np.exp(step))[1] - total) / 1e-6
        np.testing.assert_allclose(product, derivative @ solved[readings.seen], atol=1e-4)

    def logp(kept):
        return stats.multivariate_normal(cov=total[np.ix_(kept, kept)]).logpdf(residuals[kept])

    expected = [logp(rows.site >= 0) - logp(rows.site != site) for site in range(5)]
    np.testing.assert_allclose(likelihood.site_log_likelihood(readings, GIVEN[None])[0], expected)


def dense_kriging(known, persistence):
    """At gaps of fitted sites, at a new site, and before, within and after the record."""
    rows, params = network(7), given_for(persistence)
    rows.loc[(rows.site == 6) | rows.time.isin(TIMES[[0, 3, -1]]), "value"] = np.nan
    model, seen = build(rows, persistence=persistence), rows.value.notna().to_numpy()
    design, total = dense(rows, params)
    # A huge prior variance stands for unknown coefficients.
    total = total + (not known) * 1e6 * design @ design.T
    weights = np.linalg.solve(total[seen][:, seen], total[seen])
    prior = known * design @ params[:4]
    mean = prior + (rows.value - prior)[seen].to_numpy() @ weights
    kriging = build_kriging(model.readings, params[4:], params[:4] if known else None)
    return model, kriging, seen, mean, total - total[:, seen] @ weights


@both_forms
@pytest.mark.parametrize("known", [True, False])
def test_predictions_are_dense_kriging(known, persistence):
    model, kriging, seen, mean, cov = dense_kriging(known, persistence)
    table, times = model.data.table, model.data.table["time"].to_numpy()
    found = kriging(table, times, table["output"].to_numpy(), model.basis(times))
    expected = np.array([mean, cov.diagonal()])
    np.testing.assert_allclose(
        found.swapaxes(1, 2).reshape(2, -1)[:, ~seen], expected[:, ~seen], 1e-4, 1e-5
    )
    # Where a site has a reading, a second one would have its own noise.
    assert (found[1].T.ravel()[seen] > 0.1).all()


@pytest.mark.parametrize("known", [True, False])
def test_series_are_drawn_from_the_dense_conditional(known):
    model, kriging, seen, mean, cov = dense_kriging(known, True)
    table, times = model.data.table, model.data.table["time"].to_numpy()
    basis, variance = model.basis(times)
    targets = kriging.targets(table, times, table["output"].to_numpy(), basis)
    draws = np.concatenate([*kriging.draws(targets, variance, 8000, np.random.default_rng(1))])
    draws = draws.swapaxes(1, 2).reshape(len(draws), -1)
    assert abs(draws[:, seen] - mean[seen]).max() < 1e-5
    assert_normal_moments(draws[:, ~seen], mean[~seen], cov[np.ix_(~seen, ~seen)])


PRIORS = {
    "output_coefficients": eb.Prior("Normal", mu=0.5, sigma=0.3),
    "field_coefficients": eb.Prior("Normal", mu=0, sigma=[1, 0.1, 0.5]),
    "field_range": 5,
    "field_sill": eb.Prior("LogNormal", mu=-1.5, sigma=0.5),
    "field_nugget": 0.05,
    "residual_range": eb.Prior("Gamma", alpha=4, beta=1),
    "residual_sill": eb.Prior("Gamma", alpha=4, beta=8),
    "residual_nugget": eb.Prior("LogNormal", mu=-1, sigma=0.5),
    "residual_timescale": eb.Prior("LogNormal", mu=0.5, sigma=0.7),
}


def from_prior(rng):
    coefficients = rng.normal([0.5, 0, 0, 0], [0.3, 1, 0.1, 0.5])
    fields = [5, 5, *rng.lognormal(-1.5, 0.5, 2), 0.05, 0.05]
    residual = [*rng.gamma(4, [1, 1 / 8]), *rng.lognormal([-1, -1, 0.5], [0.5, 0.5, 0.7])]
    return np.array([*coefficients, *fields, *residual])


def joined(draws):
    parts = [
        draws[name].reshape(len(draws["residual_sill"]), -1) for name in PRIORS if name in draws
    ]
    return np.hstack(parts)


FREE = [0, 1, 2, 3, 6, 7, 10, 11, 12, 13, 14]


@both_forms
def test_the_sampler_has_the_graphs_density_and_gradient(persistence):
    model = build(network(4), priors=PRIORS, persistence=persistence)
    target = Target(model.graph, build_likelihood(model.readings))
    position = target.centre + np.random.default_rng(1).normal(0, 0.3, len(target.centre))
    (value, gradient), point = target(position), target.priors.point(position)
    assert value == pytest.approx(model.graph.compile_logp(mode="FAST_COMPILE")(point))
    np.testing.assert_allclose(gradient, model.graph.compile_dlogp(mode="FAST_COMPILE")(point))


@both_forms
def test_the_graph_draws_and_scores_readings_as_the_dense_normal(persistence):
    rows, n = network(4).dropna().sort_values(["time", "site"]), 3000
    parts = np.split(GIVEN, [1, 4, 6, 8, 10, 11, 12, 14])
    model = build(rows, priors=PRIORS, persistence=persistence).graph
    values = {
        name: part.reshape([-1] * model[name].ndim)
        for name, part in zip(PRIORS, parts, strict=True)
        if name in model.named_vars
    }
    readings = pm.do(model, values)["value"]
    assert not model.potentials
    np.testing.assert_allclose(model.rvs_to_values[model["value"]].data, rows.value)

    design, total = dense(rows, given_for(persistence))
    draws = pm.draw(readings, n, random_seed=1, mode="FAST_COMPILE")
    assert_normal_moments(draws, design @ GIVEN[:4], total)
    exact = stats.multivariate_normal(design @ GIVEN[:4], total).logpdf(draws[0])
    assert pm.logp(readings, draws[0]).eval(mode="FAST_COMPILE") == pytest.approx(exact)

    prior = pm.sample_prior_predictive(
        3, model, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    assert prior["prior_predictive"]["value"].sizes == {"chain": 1, "draw": 3, "reading": len(rows)}


def test_draws_match_importance_sampling_from_the_prior():
    rows, rng = network(4).dropna().query("time < '2020-01-04'"), np.random.default_rng(2)
    offers, weights = np.array([from_prior(rng) for _ in range(5000)]), []
    for given in offers:
        design, total = dense(rows, given)
        weights.append(stats.multivariate_normal.pdf(rows.value, design @ given[:4], total))
    weights = np.array(weights) / sum(weights)
    fit = build(rows, priors=PRIORS).fit(seed=1, chains=1, draws=1500, tune=200, progressbar=False)
    draws = joined(
        {name: one.to_numpy()[0] for name, one in fit.idata["posterior"].data_vars.items()}
    )
    for own, exact in zip(draws.T, offers.T[FREE], strict=True):
        assert_mean(own, weights @ exact, np.linalg.norm(weights * (exact - weights @ exact)))
    assert isinstance(fit.posterior_predictive()["posterior_predictive"]["value"], xr.DataArray)


@replicate_counts(15, 100)
def test_simulation_based_calibration(replicates):
    rows, rng, ranks = network(5).dropna(), np.random.default_rng(3), []
    for seed in range(replicates):
        design, total = dense(rows, truth := from_prior(rng))
        model = build(
            rows.assign(value=rng.multivariate_normal(design @ truth[:4], total)), priors=PRIORS
        )
        target = Target(model.graph, build_likelihood(model.readings))
        draws = nuts_draws(target, seed, tune=100, draws=100)
        ranks.append(
            [rank(*pair, rng) for pair in zip(truth[FREE], joined(draws)[::3].T, strict=True)]
        )
    assert_uniform(ranks)
