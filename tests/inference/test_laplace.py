"""Coordinates from the normal approximation at a mode."""

import numpy as np
import pymc as pm
import pytest
from scipy.optimize import approx_fprime

from envbayes.inference.logp.compiled import CompiledLogp
from envbayes.inference.logp.laplace import whitened
from envbayes.inference.logp.target import Target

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
