"""Compiled updates of the coefficients. Each is pure, apart from its generator."""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.models.analog.legacy.history import Basis, History
from envbayes.models.analog.legacy.sampler.approximation_kernels import (
    Normal,
    Surrogate,
    residual_grad,
)
from envbayes.models.analog.legacy.sampler.likelihood_kernels import Level, Noise


@kernel
def split_hmc(
    history: History,
    basis: Basis,
    level: Level,
    noise: Noise,
    surrogate: Surrogate,
    normal: Normal,
    white: np.ndarray,
    step_size: float,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """A proposal by split HMC (Shahbaba and others 2014), and the kinetic energy that it gains.

    The approximation's flow, a rotation of `white` (time, component) and its momentum, is followed
    exactly. Amid each step, momentum += step_size * residual_grad.
    """
    momentum = np.empty(white.shape)
    for index in np.ndindex(momentum.shape):  # drawn whole, it would take seconds to compile
        momentum[index] = rng.standard_normal()
    twice_kinetic = (momentum * momentum).sum()
    for step in range(n_steps + 1):
        angle = step_size if 0 < step < n_steps else step_size / 2
        cos, sin = math.cos(angle), math.sin(angle)
        white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
        if step < n_steps:
            momentum = momentum + step_size * residual_grad(
                history, basis, level, noise, surrogate, normal, white
            )
    return white, ((momentum * momentum).sum() - twice_kinetic) / 2
