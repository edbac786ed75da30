"""The Poisson-lognormal: its log density and gradient, and draws of a count's noise.

    p(count) = integral of Poisson(count | exp(mu + sd * z)) * Normal(z | 0, 1) dz

The noise is integrated out by the trapezoid rule, on nodes placed for each count. Gauss-Hermite
nodes would miss the cliff that a zero or small count makes once the sd passes 1.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import copy_into, exp, log

LOGP, GRAD_MU, GRAD_SD = range(3)  # the rows of `poisson_lognormal`
DROP = 14.0  # the nodes reach to where the log integrand has fallen this far
MAX_NODES = 200  # enough for an sd of 13
CHUNK = 512  # its working arrays stay in the processor's nearest cache


@kernel
def _omega(x: np.ndarray) -> np.ndarray:
    """Wright's omega function, the w at which w + log(w) = x, by Newton's method."""
    w = np.empty_like(x)
    for i in range(len(x)):
        guess = log(1 + exp(x[i])) + max(x[i] - 700, 0.0) + 1e-17
        w[i] = min(guess * (1 - log(1 + guess) / (2 + guess)), exp(x[i]))
    for _ in range(2):
        for i in range(len(x)):
            w[i] *= (1 + max(x[i], -700.0) - log(w[i])) / (1 + w[i])
    return w


@kernel
def _mode(counts: np.ndarray, mu: np.ndarray, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """The mode of z given each count, and the Poisson rate there."""
    rate = _omega(mu + sd * sd * counts + 2 * math.log(sd)) / (sd * sd)
    centre = np.empty_like(rate)
    for i in range(len(rate)):
        centre[i] = (log(rate[i]) - mu[i]) / sd
    return centre, rate


@kernel
def _nodes(rate: np.ndarray, sd: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Each count's first node and spacing, from its mode, and how many nodes all of them get."""
    n, variance = len(rate), sd * sd
    below, above = np.full(n, math.sqrt(2 * DROP)), np.empty(n)
    for _ in range(3):
        for i in range(n):
            below[i] = math.sqrt(2 * DROP / (1 + 2 * variance * rate[i] / (2 + sd * below[i])))
    for i in range(n):
        share = DROP / rate[i]
        cliff = log(1 + share + math.sqrt(2 * share)) / sd
        above[i] = min(cliff, math.sqrt(2 * DROP / (1 + variance * rate[i])))
    span = below + above
    # The spacing resolves the peak and the cliff, each to about 1e-6.
    needed = (span * np.sqrt((1 + variance * rate) / 1.2 + 2 * variance)).max()
    steps = int(needed) + 1 if needed < MAX_NODES else MAX_NODES
    return -below, span / steps, steps + 1


@kernel
def _integrate(counts: np.ndarray, mu: np.ndarray, sd: float) -> tuple[np.ndarray, ...]:
    """The rows of `poisson_lognormal`, for one chunk of counts."""
    n = len(counts)
    centre, rate = _mode(counts, mu, sd)
    at, spacing, n_nodes = _nodes(rate, sd)
    slope, rising, ratio, term = centre - sd * counts, np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        rising[i] = rate[i] * exp(sd * at[i])
    for i in range(n):
        ratio[i] = exp(sd * spacing[i])
    mass, first, second = np.zeros(n), np.zeros(n), np.zeros(n)
    # Each loop touches few arrays, or the compiler would not vectorise it.
    for _ in range(n_nodes):
        for i in range(n):
            term[i] = exp(rate[i] - rising[i] - at[i] * (slope[i] + at[i] / 2))
        for i in range(n):
            mass[i] += term[i]
            term[i] *= counts[i] - rising[i]
        for i in range(n):
            first[i] += term[i]
            second[i] += term[i] * at[i]
        for i in range(n):
            at[i] += spacing[i]
        for i in range(n):
            rising[i] *= ratio[i]
    for i in range(n):
        term[i] = log(mass[i] * spacing[i] / math.sqrt(math.tau))
    logp = term + counts * (mu + sd * centre) - rate - centre * centre / 2
    return logp, first / mass, (centre * first + second) / mass


@kernel
def poisson_lognormal(counts: np.ndarray, mu: np.ndarray, sd: float) -> np.ndarray:
    """The log density of each count, and its derivatives.

    `counts` and `mu` are (n,). The result is (3, n): row `LOGP` is log p(count) + log(count!), and
    rows `GRAD_MU` and `GRAD_SD` are its derivatives. All are NaN where `mu` or `sd` is extreme.
    """
    result = np.full((3, len(counts)), np.nan)
    if 1e-100 < sd < 1e3 and np.abs(mu).max() < 300:
        for start in range(0, len(counts), CHUNK):
            stop = start + CHUNK
            part = _integrate(counts[start:stop].copy(), mu[start:stop].copy(), sd)
            for row in range(3):
                copy_into(result[row, start:], part[row])
    return result


@kernel
def summed(
    counts: np.ndarray, mu: np.ndarray, sd: float, floor: float
) -> tuple[float, np.ndarray, float]:
    """The sum of `poisson_lognormal` at max(mu, floor), and its gradients in mu (n,) and in sd."""
    rows = poisson_lognormal(counts, np.maximum(mu, floor), sd)
    return rows[LOGP].sum(), rows[GRAD_MU], rows[GRAD_SD].sum()


@kernel
def draw_noise(
    counts: np.ndarray, mu: np.ndarray, sd: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw each count's noise, sd * z, from p(z | count) by rejection. The arrays are (n,).

    Its log density is concave, so the tangent on either side and a flat top make an envelope.
    """
    centre, rate = _mode(counts, mu, sd)
    noise = np.empty_like(rate)
    for i in range(len(rate)):
        r, slope = rate[i], centre[i] - sd * counts[i]
        low = -math.sqrt(2 / (1 + sd * sd * r))
        high = min(-low, math.log1p(1 / r + math.sqrt(2 / r)) / sd)
        rise, fall = -low - slope - sd * r * exp(sd * low), high + slope + sd * r * exp(sd * high)
        left = low + (low * (slope + low / 2) + r * math.expm1(sd * low)) / rise
        right = high - (high * (slope + high / 2) + r * math.expm1(sd * high)) / fall
        mass = 1 / rise + right - left + 1 / fall
        while True:
            at, envelope = left - 1 / rise + rng.random() * mass, 0.0
            if not left <= at <= right:
                envelope = -rng.standard_exponential()
                at = left + envelope / rise if at < left else right - envelope / fall
            gap = envelope + at * (slope + at / 2) + r * math.expm1(sd * at)
            if not rng.standard_exponential() < gap:  # so written, a NaN ends the loop too
                break
        noise[i] = sd * (centre[i] + at)
    return noise
