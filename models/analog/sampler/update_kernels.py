"""Compiled updates of the coefficients. Each is pure, apart from its generator."""

import math

import numpy as np

from envbayes.inference.distributions.count_kernels import log_density
from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import exp
from envbayes.models.analog.data.history import Basis, History
from envbayes.models.analog.sampler.approximation_kernels import Normal, Surrogate, residual_grad
from envbayes.models.analog.sampler.likelihood_kernels import Level, Noise, mean_counts
from envbayes.models.analog.sampler.process_kernels import FORCED, FREE, Process, apply_operators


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


@kernel
def metropolis_sweep(
    history: History,
    basis: Basis,
    level: Level,
    noise: Noise,
    process: Process,
    coefficients: np.ndarray,
    scales: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's update: coefficients[t, k] += Normal(0, scales[t, k]), each with its own test.

    Returns the coefficients and each one's acceptance probability. All three are (time, component).
    """
    coefficients, acceptance = coefficients.copy(), np.zeros_like(coefficients)
    innovations = apply_operators(process, coefficients, False) - process.offset
    means = mean_counts(basis, level, coefficients).reshape(history.counts.shape)
    n_times, n_sites = means.shape
    for t in range(n_times):
        counts = history.counts[t]
        seen = history.seen[t]
        size = noise.size[t * n_sites :][:n_sites]
        mean, trial = means[t], np.empty(n_sites)
        current = log_density(counts, seen, mean, size, noise.zero_share)
        for k in range(coefficients.shape[1]):
            jump = scales[t, k] * rng.standard_normal()
            pattern = basis.patterns[k]
            for i in range(n_sites):
                trial[i] = mean[i] * exp(jump * pattern[i])
            proposed = log_density(counts, seen, trial, size, noise.zero_share)
            change = proposed - current
            operator = process.operators[FORCED if k < process.n_forced else FREE]
            for later in range(t, n_times):
                shift = jump * operator[later, t]
                change -= shift * (innovations[later, k] + shift / 2) / process.variances[k]
            if math.isfinite(change):
                acceptance[t, k] = math.exp(min(change, 0.0))
            if rng.random() < acceptance[t, k]:
                coefficients[t, k] += jump
                mean, trial, current = trial, mean, proposed
                for later in range(t, n_times):
                    innovations[later, k] += jump * operator[later, t]
    return coefficients, acceptance
