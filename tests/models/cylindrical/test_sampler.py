"""The posterior's sampler, proved by densities, enumeration and calibration."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import envbayes as eb
from envbayes.inference.potts import kernels as potts
from envbayes.inference.potts.distribution import random_field
from envbayes.inference.steps.base import Sweeps
from envbayes.models.cylindrical import simulate
from envbayes.models.cylindrical.data import kernels
from envbayes.models.cylindrical.data.density import draw_vectors
from envbayes.models.cylindrical.options import CLASS_PARAMETERS
from envbayes.models.cylindrical.sampler import jumps
from envbayes.models.cylindrical.sampler.labels import align
from envbayes.models.cylindrical.sampler.selection import read_estimate
from envbayes.models.cylindrical.sampler.starts import starting_point
from envbayes.models.cylindrical.sampler.steps import ClassMetropolis
from helpers import assert_mean, assert_uniform, rank, replicate_counts
from lattices import exact_posterior, labellings

pytestmark = pytest.mark.slow

TINY = {"n_classes": 2, "lattice": "rook", "n_starts": 2}
LONG = {"seed": 1, "draws": 4000, "tune": 300, "chains": 2, "sweeps": 2, "progressbar": False}
# Priors that tell the classes apart, so that no marginal is a half by symmetry.
PRIORS = {
    "location": eb.Prior("VonMises", mu=[3.0, -2.0], kappa=3),
    "concentration": eb.Prior("Beta", alpha=4, beta=5),
    "shape": eb.Prior("LogNormal", mu=0.7, sigma=0.2),
    "scale": eb.Prior("LogNormal", mu=[-1.4, -0.7], sigma=0.25),
    "dependence": eb.Prior("Uniform", lower=-0.4, upper=0.6),
    "spatial_dependence": eb.Prior("HalfNormal", sigma=0.7),
}


def from_priors(rng, size=()):
    shape = (*size, 2)
    values = (
        rng.vonmises([3.0, -2.0], 3, shape),
        rng.beta(4, 5, shape),
        rng.lognormal(0.7, 0.2, shape),
        rng.lognormal([-1.4, -0.7], 0.25, shape),
        rng.uniform(-0.4, 0.6, shape),
    )
    return dict(zip(CLASS_PARAMETERS, values, strict=True))


@pytest.fixture(scope="module")
def square():
    """Nine sites, among them a calm one, a missing one and one with no speed."""
    table = pd.DataFrame(np.column_stack(np.divmod(np.arange(9), 3)), columns=["y", "x"])
    table["direction"] = [170, 200, 250, 150, np.nan, 240, 0, 230, 270]
    table["speed"] = [0.2, 0.25, 0.5, 0.15, np.nan, 0.6, 0, np.nan, 0.45]
    return eb.CylindricalField(table, convention="towards", priors=PRIORS, **TINY)


@pytest.mark.parametrize("other", [{}, {"direction_family": "von_mises", "speed_family": "gamma"}])
def test_the_kernels_densities_are_the_graphs(square, other):
    model = square.with_options(**other).with_priors(shape=eb.Prior("Normal", transform="exp"))
    (step, _), logp = model.steps(), model.graph.compile_logp()
    rng, gaps = np.random.default_rng(1), []
    for _ in range(5):
        point = {
            key: rng.normal(size=one.shape) for key, one in model.graph.initial_point().items()
        }
        point |= {"labels": (labels := rng.integers(2, size=9)), "location": rng.uniform(-3, 3, 2)}
        prior, classes = step.metropolis.log_prior_and_classes(point)
        data = model.data.emission
        blocks = kernels.by_class(data.data, labels, 2)
        likelihood = kernels.class_likelihoods(*blocks, classes, *data.settings).sum()
        by_site = kernels.log_densities(data.data, classes, *data.settings)[labels, np.arange(9)]
        assert by_site.sum() == pytest.approx(likelihood)
        step.field_logp.agreement = potts.agreement(step.pairs, labels)
        gaps.append(logp(point) - prior.sum() - likelihood - step.parts[0].logp(point))
    np.testing.assert_allclose(gaps, 0, atol=1e-8)


@pytest.mark.parametrize("jumping", [False, True])
def test_a_3_by_3_lattice_matches_enumeration(square, jumping, monkeypatch):
    """Labels are listed, the dependence is on a grid, and class parameters are drawn a priori."""
    model, sites = square, square.data
    if jumping:  # by arbitrary shifts, which are then all that moves the classes' parameters
        monkeypatch.setattr(jumps, "PROBABILITY", 1)
        monkeypatch.setattr(jumps, "N_STAGES", 4)
        monkeypatch.setattr(ClassMetropolis, "move", lambda self, point, tune, rng: point)
        sds = np.array([0.4, 0.4, 0.12, 0.15, 1])[:, None]
        shifts = sds * np.random.default_rng(1).normal(size=(200, 5, 2))
        model = copy(square)
        start = starting_point(square.graph, square.priors, read_estimate(square.prepared))
        model.estimator = replace(square.estimator, resume=[start] * 2, shifts=list(shifts))
    fit = model.fit(**LONG)
    grid, n_batches, rng = np.arange(0.01, 4, 0.02), 20, np.random.default_rng(1)
    labels, agreement = labellings(sites.neighbours, 2)
    field = np.exp(np.outer(grid, agreement))
    field *= stats.halfnorm.pdf(grid, scale=0.7)[:, None] / field.sum(axis=1, keepdims=True)
    batches = []
    for _ in range(n_batches):
        drawn = from_priors(rng, (10_000,))
        each = [
            sites.emission.log_densities({n: drawn[n][:, k] for n in CLASS_PARAMETERS})
            for k in (0, 1)
        ]
        own = [np.exp(one @ (labels == k).T) for k, one in enumerate(each)]  # (draw, labelling)
        weights = field * own[0].mean(axis=0) * own[1].mean(axis=0)
        weights /= weights.sum()
        by_labelling, by_spatial = weights.sum(axis=0), weights.sum(axis=1)
        features = [np.cos(drawn["location"]), *(drawn[name] for name in CLASS_PARAMETERS[1:])]
        means = [one[:, 0] @ own[0] / own[0].sum(axis=0) @ by_labelling for one in features]
        batches.append([*by_labelling @ labels, by_spatial @ grid, by_spatial[:25].sum(), *means])
    posterior = fit.idata["posterior"]
    found = [
        *np.moveaxis(fit.idata["labels"]["class"].values - 1, -1, 0),
        posterior["spatial_dependence"],
        posterior["spatial_dependence"] < 0.5,
        np.cos(posterior["location"][..., 0]),
        *(posterior[name][..., 0] for name in CLASS_PARAMETERS[1:]),
    ]
    for number, (draws, exact) in enumerate(zip(found, np.transpose(batches), strict=True)):
        assert_mean(draws, exact.mean(), exact.std(ddof=1) / np.sqrt(n_batches), label=number)


def test_with_every_class_parameter_fixed_the_dependence_keeps_its_prior(square):
    fixed = dict(zip(CLASS_PARAMETERS, (1.0, 0.5, 2.0, 0.3, 0.0), strict=True))
    fit = square.with_priors(fixed).fit(**LONG)
    grid = np.arange(0.01, 4, 0.02)
    weights = exact_posterior(square.data.neighbours, np.zeros((2, 9)), grid, -(grid**2) / 0.98)[1]
    assert_mean(fit.idata["posterior"]["spatial_dependence"], weights @ grid)
    assert fit.classes()["scale"].tolist() == pytest.approx([0.3, 0.3])


@replicate_counts()
def test_simulation_based_calibration(replicates):
    rng, ranks = np.random.default_rng(1), []
    model = eb.CylindricalField(simulate(grid_shape=(4, 5), seed=1).vectors, priors=PRIORS, **TINY)
    parts, graph, first = model.steps(), model.data.neighbours, model.graph.initial_point()
    step = Sweeps(model.graph.free_RVs, parts=parts, sweeps=1, model=model.graph)
    metropolis, data, parts[0].start = parts[0].metropolis, model.data.emission, first
    for _ in range(replicates):
        truth, spatial = from_priors(rng), abs(rng.normal(0, 0.7))
        labels = random_field(graph.pairs, 20, 2, spatial, rng)
        values = draw_vectors(
            data.families, *(truth[name][labels] for name in CLASS_PARAMETERS), rng=rng
        )
        metropolis.emission = type(data)(*values.T, 0.05, data.families)
        step.setup_chain(rng, 100, 400)
        point, drawn = first, []
        for number in range(500):
            if number == 100:
                step.stop_tuning()
            point = step.step(point)[0]
            if number >= 100 and number % 20 == 19:
                classes = metropolis.log_prior_and_classes(point)[1]
                drawn.append(
                    [*classes[:, 0], parts[1].terms(point)[0].item(), point["labels"].sum()]
                )
        true = [*(truth[name][0] for name in CLASS_PARAMETERS), spatial, labels.sum()]
        ranks.append([rank(*pair, rng) for pair in zip(true, np.transpose(drawn), strict=True)])
    assert_uniform(ranks)


def test_switched_draws_are_put_back():
    reference, orders = np.array([0, 0, 1, 1, 2]), np.array([[0, 1, 2], [1, 2, 0], [2, 1, 0]])
    labels = orders[:, reference][None].astype(np.int8)  # class k is called orders[k]
    scale = np.array([10.0, 20, 30])[np.argsort(orders)][None]
    overlaps = np.einsum("ik,cdil->cdkl", np.eye(3)[reference], np.eye(3)[labels])
    posterior = align(
        xr.Dataset({"scale": (("chain", "draw", "class"), scale)}), overlaps, labels, 1
    )
    assert (posterior["scale"] == [10, 20, 30]).all()
    assert (labels == reference).all()


@pytest.mark.validation
def test_spawned_chains_give_the_same_draws(square):
    settings = {"step": square.steps(), "model": square.graph, "random_seed": 1, "chains": 2}
    settings |= {"draws": 20, "tune": 20, "quiet": True, "compute_convergence_checks": False}
    here, there = pm.sample(cores=1, **settings), pm.sample(cores=2, mp_ctx="spawn", **settings)
    xr.testing.assert_equal(here.posterior.dataset, there.posterior.dataset)
