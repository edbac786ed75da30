import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import envbayes as eb
from envbayes.inference.potts import kernels
from envbayes.inference.potts.constant import integrate_path, log_constant, path_error, sample_path
from envbayes.inference.potts.distribution import random_field
from envbayes.inference.potts.likelihood import log_likelihood
from envbayes.inference.steps import ScalarSlice
from helpers import assert_mean
from lattices import exact_posterior, labellings

pytestmark = pytest.mark.model("cylindrical")
SQUARE = eb.Neighbours.lattice(3, 3)
# A triangle with a tail, a pair, and a site by itself.
ISLANDS = eb.Neighbours.from_pairs([(0, 1), (1, 2), (2, 0), (2, 3), (4, 5)], 7)
QUIET = {"cores": 1, "progressbar": False, "quiet": True, "compute_convergence_checks": False}
GRID = np.arange(0.005, 6, 0.01)


@pytest.mark.parametrize(("graph", "n_classes"), [(SQUARE, 2), (ISLANDS, 3)])
def test_the_constant_matches_enumeration(graph, n_classes):
    agreement = labellings(graph, n_classes)[1]
    table = integrate_path(sample_path(graph, n_classes), graph.n_sites, n_classes)
    for spatial in (0, 0.3, 0.9, 2.0, 5.0, 20.0):
        # Each of 2 x 30 rungs that matter has 8,000 sweeps and an error of sd x step / 60.
        expected = logsumexp(spatial * agreement)
        assert log_constant(table, spatial) == pytest.approx(expected, abs=4 * 0.2 / 60 * 2)


def test_the_distribution_sums_to_one_and_draws_from_itself():
    labels, agreement = labellings(ISLANDS, 3)
    field = eb.Potts.dist(0.8, 3, ISLANDS)
    chances = np.exp(pm.logp(field, labels).eval())
    assert chances.sum() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(np.log(chances / chances[0]), 0.8 * (agreement - 5), atol=1e-9)
    assert pm.logp(field, np.full(7, 3)).eval() == -np.inf
    drawn = pm.draw(eb.Potts.dist(0.8, 3, ISLANDS, size=2000), random_seed=1)
    found = [kernels.agreement(ISLANDS.pairs, one) for one in drawn]
    assert_mean(found, chances @ agreement / chances.sum())


def test_the_likelihood_behind_bic_matches_enumeration():
    emission = np.outer([1, -1], [1.5, 1, 1, 1, 0.2, -1, -0.5, -1.5, -1])
    labels, agreement = labellings(SQUARE, 2)
    field, data = np.outer(GRID, agreement), emission[labels, np.arange(9)].sum(axis=1)
    exact = logsumexp(field + data, axis=1) - logsumexp(field, axis=1)
    for spatial, expected in ((GRID[120], exact[120]), (None, exact.max())):
        # A dozen rungs 0.1 apart, each from two runs worth 300 fields with an sd of 2.
        found = log_likelihood(kernels.build_field(SQUARE), emission, spatial)
        assert found == pytest.approx(expected, abs=4 * 0.1 * 2 * np.sqrt(24 / 300))


def test_a_poor_path_shows_its_error():
    graph = eb.Neighbours.lattice(20, 20)
    typical = np.arange(560, 600)
    poor, usual = (path_error(sample_path(graph, 4, effort), typical) for effort in (1e-4, 0.3))
    assert usual < 0.01
    assert poor > 2 * usual


@pytest.mark.parametrize("share", [None, 0.0, 0.5, 1.0])
@pytest.mark.parametrize("graph", [SQUARE, ISLANDS])
def test_each_sweep_by_itself_matches_enumeration(graph, share):
    rng, field = np.random.default_rng(1), kernels.build_field(graph)
    emission, labels, drawn = rng.normal(size=(3, graph.n_sites)), np.zeros(graph.n_sites, int), []
    for _ in range(10_000):
        if share is None:
            kernels.gibbs(field, labels, emission, 0.7, 1, kernels.seed_from(rng))
        else:
            kernels.swendsen_wang(field, labels, emission, 0.7, share, kernels.seed_from(rng))
        drawn.append(labels.copy())
    exact = exact_posterior(graph, emission, [0.7], [0])[0]
    for k, site in np.ndindex(exact.shape):
        assert_mean(np.array(drawn)[:, site] == k, exact[k, site], label=(k, site))


@pytest.mark.slow
def test_swendsen_wang_in_a_users_model_matches_enumeration():
    y, means = np.array([-1.1, -0.4, 0.3, -0.8, 0.1, 1.2, -0.2, 0.9, 0.5]), np.array([-0.7, 0.7])
    with pm.Model():
        spatial = pm.HalfNormal("spatial", 1)
        labels = eb.Potts("labels", spatial, 2, SQUARE)
        pm.Normal("y", pm.math.constant(means)[labels], 0.7, observed=y)
        steps = [eb.SwendsenWang([labels]), ScalarSlice([spatial])]
        drawn = pm.sample(5000, tune=200, chains=2, step=steps, random_seed=1, **QUIET).posterior
    emission = stats.norm.logpdf(y, means[:, None], 0.7)
    marginals, weights = exact_posterior(SQUARE, emission, GRID, -(GRID**2) / 2)
    assert_mean(drawn["spatial"], weights @ GRID)
    for site in range(9):
        assert_mean(drawn["labels"][..., site], marginals[1, site], label=site)


def test_emissions_that_mix_sites_are_refused():
    with pm.Model():
        labels = eb.Potts("labels", 0.5, 2, SQUARE)
        pm.Normal("y", labels + labels[::-1], 1, observed=np.arange(9.0))
        with pytest.raises(eb.InputError, match="that site's label alone"):
            eb.SwendsenWang([labels])
        with pytest.raises(eb.InputError, match=r"shape \(9, 2\)"):
            eb.SwendsenWang([labels], emission=np.zeros((2, 9)))
        with pytest.raises(eb.InputError, match="not one Potts field"):
            eb.SwendsenWang([pm.Bernoulli("other", 0.5, shape=9)])


@pytest.fixture(scope="module")
def counts():
    """Poisson counts on a hidden field, with EM's step for them."""
    rng, graph = np.random.default_rng(1), eb.Neighbours.lattice(20, 20)
    truth = random_field(graph.pairs, 400, 2, 0.6, rng)
    y = rng.poisson(np.array([2.0, 11.0])[truth])
    with pm.Model() as model:
        rate, spatial = pm.Exponential("rate", 100, shape=2), pm.HalfNormal("spatial", 1)
        labels = eb.Potts("labels", spatial, 2, graph, sample_path(graph, 2, 0.01))
        pm.Poisson("y", rate[labels], observed=y)
        return model, eb.MeanFieldEM([labels]), y


@pytest.mark.slow
def test_em_fits_any_emission_and_ignores_its_priors(counts):
    _, step, y = counts
    found = step.search(5, seed=1)
    assert found.converged
    weights = found.probabilities
    np.testing.assert_allclose(found.parameters["rate"], weights @ y / weights.sum(1), rtol=1e-4)
    assert found.bic < np.log(400) - 2 * stats.poisson.logpmf(y, y.mean()).sum()
    refits = step.bootstrap(found, 30, progressbar=False, seed=1, cores=2)
    order = np.argsort(found.parameters["rate"])
    error = np.abs(found.parameters["rate"][order] - [2, 11])
    assert (error < 4 * refits.parameters["rate"].std(axis=0)[order]).all()
    assert abs(found.spatial - 0.6) < 4 * refits.spatial.std()
    again = step.bootstrap(found, 30, progressbar=False, seed=1, cores=1)
    np.testing.assert_array_equal(again.parameters["rate"], refits.parameters["rate"])


@pytest.mark.slow
def test_pm_sample_drives_em_one_iteration_at_a_time(counts, caplog):
    model, step, _ = counts
    idata = pm.sample(60, tune=0, chains=1, step=step, model=model, random_seed=1, **QUIET)
    assert "not posterior draws" in caplog.text
    stats, best = idata.sample_stats.isel(chain=0), step.search(5, seed=1)
    assert stats["is_estimate"].all()
    assert not stats["converged"][0]
    assert stats["converged"][-1]
    last = np.sort(idata.posterior["rate"][0, -1])
    np.testing.assert_allclose(last, np.sort(best.parameters["rate"]), rtol=1e-3)
