"""A mixture that is fitted to draws of continuous and discrete parameters, to propose more.

In each component the continuous parameters are `centre + root @ white`, where each white coordinate
is a Student t. Each block of discrete ones has its own table of probabilities. The blocks' values
are numbered in one sequence, so that a draw has one `position` in it for each block.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.cluster.vq import vq

from envbayes.data.bases.spatial import farthest_points
from envbayes.inference.distributions.jit import inlined, kernel

DEGREES = 7  # of the Student t
MAX_COMPONENTS, DRAWS_A_COMPONENT = 8, 60
MIN_DRAWS = 5.0  # a component with fewer is dropped
POOLED_DRAWS = 15  # the draws that the pooled covariance is worth to a component
MIN_UNSEEN = 0.1  # of each table, for the prior
EM_ROUNDS = 12
FLATTENING = 0.5  # the power to which the weights are raised


class Mixture(NamedTuple):
    """The components, along the first axis of each array."""

    weights: np.ndarray
    centres: np.ndarray  # (component, parameter)
    roots: np.ndarray  # (component, parameter, parameter), lower triangular
    tables: np.ndarray  # (component, position)
    starts: np.ndarray  # (block + 1,): where each block's positions begin


def fit_mixture(
    values: np.ndarray, positions: np.ndarray, prior: np.ndarray, starts: np.ndarray
) -> Mixture:
    """Fit a mixture by EM, from components at the draws that lie farthest apart.

    Parameters
    ----------
    values, positions
        The draws, as (..., parameter) and (..., block).
    prior
        Each position's probability within its block.
    starts
        As in `Mixture`.

    Returns
    -------
    Mixture
    """
    values, positions = values.reshape(-1, values.shape[-1]), positions.reshape(-1, len(starts) - 1)
    n_components = min(max(len(values) // DRAWS_A_COMPONENT, 1), MAX_COMPONENTS)
    points = np.hstack([values, positions])
    points = points / (points.std(axis=0) + 1e-12)
    nearest = vq(points, farthest_points(points, n_components))[0]
    shares = np.eye(n_components)[:, nearest]
    for _ in range(EM_ROUNDS):
        mixture = _components(values, positions, shares, prior, starts)
        shares = special.softmax(_log_terms_of_draws(mixture, values, positions), axis=0)
    # A chain stays long wherever the mixture is too thin, so the small components are favoured.
    weights = mixture.weights**FLATTENING
    return mixture._replace(weights=weights / weights.sum())


def joined(first: Mixture, second: Mixture, share: float) -> Mixture:
    """The mixture of two, of which the second has this share."""
    weights = np.append((1 - share) * first.weights, share * second.weights)
    centres, roots, tables = map(np.concatenate, zip(first[1:4], second[1:4], strict=True))
    return Mixture(weights, centres, roots, tables, first.starts)


def _components(
    values: np.ndarray,
    positions: np.ndarray,
    shares: np.ndarray,
    prior: np.ndarray,
    starts: np.ndarray,
) -> Mixture:
    """The M step, given each component's share (component, draw) of every draw."""
    sizes = shares.sum(axis=1)
    kept = sizes >= min(MIN_DRAWS, sizes.max())
    shares, sizes = shares[kept], sizes[kept]
    centres = shares @ values / sizes[:, None]
    deviations = values - centres[:, None]
    squares = (shares[..., None] * deviations).mT @ deviations
    pooled = squares.sum(axis=0) / sizes.sum() + 1e-12 * np.eye(values.shape[1])
    covs = (squares + POOLED_DRAWS * pooled) / (sizes + POOLED_DRAWS)[:, None, None]

    # As in Witten-Bell smoothing, the more values a block has shown, the more it may be hiding.
    tables = np.empty((len(sizes), len(prior)))
    for table, share, size in zip(tables, shares, sizes, strict=True):
        counts = np.bincount(positions.ravel(), np.repeat(share, positions.shape[1]), len(prior))
        n_seen = np.add.reduceat(counts.clip(max=1), starts[:-1])
        unseen = np.repeat((3 * n_seen / (3 * n_seen + size)).clip(MIN_UNSEEN), np.diff(starts))
        table[:] = (1 - unseen) * counts / size + unseen * prior
    return Mixture(sizes / sizes.sum(), centres, np.linalg.cholesky(covs), tables, starts)


@inlined
def log_t(white: float) -> float:
    """The log density of a white coordinate, up to a constant."""
    return -(DEGREES + 1) / 2 * math.log1p(white * white / DEGREES)


@kernel
def whitened(mixture: Mixture, component: int, values: np.ndarray) -> np.ndarray:
    """The white coordinates of some values in one component."""
    root, white = mixture.roots[component], np.empty(len(values))
    for i in range(len(white)):
        rest = values[i] - mixture.centres[component, i]
        for j in range(i):
            rest -= root[i, j] * white[j]
        white[i] = rest / root[i, i]
    return white


@kernel
def coloured(mixture: Mixture, component: int, white: np.ndarray) -> np.ndarray:
    """The inverse of `whitened`."""
    values = mixture.centres[component].copy()
    for i in range(len(white)):
        for j in range(i + 1):
            values[i] += mixture.roots[component, i, j] * white[j]
    return values


@kernel
def log_terms(mixture: Mixture, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The log of each component's weight times its density at one point, up to a constant."""
    terms = np.empty(len(mixture.weights))
    for component in range(len(terms)):
        factor, spread = mixture.weights[component], 1.0
        for position in positions:
            factor *= mixture.tables[component, position]
        for n, white in enumerate(whitened(mixture, component, values)):
            factor /= mixture.roots[component, n, n]
            spread *= 1 + white * white / DEGREES
        terms[component] = math.log(factor + 1e-300) - (DEGREES + 1) / 2 * math.log(spread)
    return terms


@kernel
def log_density(mixture: Mixture, values: np.ndarray, positions: np.ndarray) -> float:
    """The mixture's log density at one point, up to a constant."""
    terms = log_terms(mixture, values, positions)
    return terms.max() + math.log(np.exp(terms - terms.max()).sum())


@kernel
def draw_index(weights: np.ndarray, rng: np.random.Generator) -> int:
    """Draw an index in proportion to some weights."""
    left = rng.random() * weights.sum()
    for index in range(len(weights)):
        left -= weights[index]
        if left < 0:
            return index
    return int(weights.argmax())


@kernel
def draw_position(mixture: Mixture, component: int, block: int, rng: np.random.Generator) -> int:
    """Draw one block's position from a component's table."""
    first, end = mixture.starts[block], mixture.starts[block + 1]
    return first + draw_index(mixture.tables[component, first:end], rng)


@kernel
def _log_terms_of_draws(mixture: Mixture, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    terms = np.empty((len(mixture.weights), len(values)))
    for n in range(len(values)):
        for component, term in enumerate(log_terms(mixture, values[n], positions[n])):
            terms[component, n] = term
    return terms
