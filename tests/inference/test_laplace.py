"""Coordinates from the normal approximation at a mode, and NUTS in them."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from scipy.optimize import approx_fprime

from envbayes.inference.diagnostics.mixing import mixing
from envbayes.inference.logp.compiled import CompiledLogp
from envbayes.inference.logp.laplace import whitened
from envbayes.inference.logp.skews import unskewed
from envbayes.inference.logp.target import Target
from envbayes.inference.mcmc.driver import ChainSpec
from envbayes.inference.mcmc.nuts import TargetRunner

MEAN, ROOT = np.array([3.0, -40, 0.5]), np.array([[0.01, 0, 0], [5, 2, 0], [0.3, 0.3, 0.01]])


def target_of(logp_and_grad):
    with pm.Model() as graph:
        pm.Potential("fit", pm.Flat("x", shape=3).sum())
    return Target(graph, CompiledLogp(["fit"], ["x"], logp_and_grad=logp_and_grad))


def normal(x):
    grad = np.linalg.solve(ROOT @ ROOT.T, MEAN - x)
    return grad @ (x - MEAN) / 2, grad


def funnel(x):
    """x[0] ~ Normal(0, 1), and the others ~ Normal(0, exp(x[0] / 4))."""
    white = x[1:] * np.exp(-x[0] / 4)
    logp = -(x[0] ** 2 + white @ white + x[0]) / 2
    return logp, np.append(white @ white / 4 - x[0] - 0.5, -white * np.exp(-x[0] / 4))


@pytest.mark.parametrize(("density", "locations"), [(normal, []), (funnel, [1, 2])])
def test_the_posterior_becomes_a_standard_normal(density, locations):
    target = whitened(target_of(density), locations)
    pull = target(target.centre)[1]  # the funnel's Jacobian moves the mode
    for position in np.random.default_rng(1).normal(size=(5, 3)):
        grad = target(position)[1]
        np.testing.assert_allclose(grad - pull, -position, atol=0.02)
        np.testing.assert_allclose(approx_fprime(position, lambda z: target(z)[0]), grad, atol=1e-4)


SHAPES = np.array([0.5, 2, 50])


def log_gammas(x):
    return SHAPES @ x - np.exp(x).sum(), SHAPES - np.exp(x)


def draws_from(target):
    runner = TargetRunner(target, target_accept=0.85)
    traces = [runner.run(ChainSpec(1, number, 4, 150, 2000)) for number in range(4)]
    assert not any(trace.stats["diverging"].any() for trace in traces)
    return np.stack([trace.posterior["x"] for trace in traces])


def test_skewed_axes_come_close_to_a_standard_normal():
    plain = whitened(target_of(log_gammas))
    target = unskewed(plain)

    def worst_miss(target):
        scores = np.linspace(-2, 2, 9)[:, None] * np.ones(3)
        values = np.array([target.variables(position)["x"] for position in scores])
        return abs(special.ndtri(stats.loggamma(SHAPES).cdf(values)) - scores).max()

    assert worst_miss(target) < 0.25 < 1 < worst_miss(plain)
    for position in np.random.default_rng(1).normal(size=(5, 3)):
        logp, grad = target(position)
        jacobian = approx_fprime(position, target.base_position)
        expected = log_gammas(target.base_position(position))[0] + np.linalg.slogdet(jacobian)[1]
        constant = np.linalg.slogdet(plain.reparameterisation.root)[1]
        assert logp + constant == pytest.approx(expected, abs=1e-5)
        np.testing.assert_allclose(approx_fprime(position, lambda z: target(z)[0]), grad, atol=1e-4)


def test_nuts_gives_a_skewed_targets_own_tails():
    draws = draws_from(unskewed(whitened(target_of(log_gammas))))
    levels = stats.loggamma(SHAPES).cdf(draws)
    for level in (0.025, 0.25, 0.5, 0.75, 0.975):
        is_below = (levels < level).astype(float)
        error = np.sqrt(level * (1 - level) / mixing(is_below)[1])
        assert (abs(is_below.mean(axis=(0, 1)) - level) < 4 * error).all()


def test_an_exactly_normal_target_does_more_than_change_sign():
    white = np.linalg.solve(ROOT, (draws_from(whitened(target_of(normal))) - MEAN)[..., None])
    squares = (white[..., 0] ** 2).sum(axis=-1)
    assert mixing(squares)[1] > 0.25 * squares.size
    assert squares.mean() == pytest.approx(3, abs=0.2)
