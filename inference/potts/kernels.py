"""Compiled sweeps over a Potts field. Arrays over classes and sites are (class, site).

Sites of one colour are taken together, in indexed loops that the compiler can run several at once.
A kernel takes a seed, as a generator would cost more to pass than a small field's sweep.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.data.space.neighbours import Neighbours
from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import exp, log

NEGLIGIBLE = -40.0  # a log weight that cannot change a sum of order one
MAX_SPATIAL = 12.0  # beyond it, no two neighbours ever differ


class Field(NamedTuple):
    """A neighbour graph as the kernels take it. `order` lists the sites colour by colour."""

    pairs: np.ndarray
    starts: np.ndarray
    others: np.ndarray
    order: np.ndarray
    bounds: np.ndarray  # where in `order` each colour starts, and the last ends


def field_of(neighbours: Neighbours) -> Field:
    matrix = neighbours.matrix
    starts, others = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
    colour = colours(starts, others)
    order, bounds = np.argsort(colour, kind="stable"), np.append(0, np.bincount(colour).cumsum())
    return Field(
        neighbours.pairs.astype(np.uint32), starts, others, order.astype(np.uint32), bounds
    )


def seed_from(rng: np.random.Generator) -> np.uint64:
    return np.uint64(rng.bit_generator.random_raw())


@kernel
def colours(starts: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A chequerboard for any graph: no two neighbours share a colour."""
    n = len(starts) - 1
    colour, taken_for = np.full(n, n), np.full(n + 1, -1)
    for i in range(n):
        for j in others[starts[i] : starts[i + 1]]:
            taken_for[colour[j]] = i
        colour[i] = 0
        while taken_for[colour[i]] == i:
            colour[i] += 1
    return colour


@inlined
def _uniform(seed: np.uint64, count: int) -> float:
    """The `count`-th number of a SplitMix64 stream (Steele, Lea and Flood 2014)."""
    z = seed + np.uint64(count + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@inlined
def _choose(weights: np.ndarray, uniform: float) -> int:
    """A class, from log weights, which are overwritten."""
    top, total = -np.inf, 0.0
    for k in range(len(weights)):
        top = max(top, weights[k])
    for k in range(len(weights)):
        gap = weights[k] - top
        weights[k] = exp(gap) if gap > NEGLIGIBLE else 0.0
        total += weights[k]
    left, chosen = uniform * total, 0
    for k in range(len(weights) - 1):
        left -= weights[k]
        chosen += left >= 0
    return chosen


@kernel
def agreement(pairs: np.ndarray, labels: np.ndarray) -> int:
    """The number of pairs of neighbours that share a class."""
    total = 0
    for e in range(len(pairs)):
        total += labels[pairs[e, 0]] == labels[pairs[e, 1]]
    return total


@kernel
def neighbour_counts(field: Field, labels: np.ndarray, n_classes: int) -> np.ndarray:
    counts = np.zeros((n_classes, len(labels)))
    for e in range(len(field.pairs)):
        i, j = field.pairs[e]
        counts[labels[j], i] += 1
        counts[labels[i], j] += 1
    return counts


@kernel
def gibbs(
    field: Field,
    labels: np.ndarray,
    emission: np.ndarray,
    spatial: float,
    n_sweeps: int,
    seed: np.uint64,
) -> np.ndarray:
    """Chequerboard Gibbs sweeps, in place. Returns the agreement after each."""
    starts, others, bounds = field.starts, field.others, field.bounds
    agreements = np.empty(n_sweeps)
    for sweep in range(n_sweeps):
        for colour in range(len(bounds) - 1):
            sites = field.order[bounds[colour] : bounds[colour + 1]]
            weights = np.empty((len(emission), len(sites)))
            for place, i in enumerate(sites):
                for k in range(len(weights)):
                    weights[k, place] = emission[k, i]
                for at in range(starts[i], starts[i + 1]):
                    weights[labels[others[at]], place] += spatial
            _normalise(weights)
            for place, i in enumerate(sites):
                left, chosen = _uniform(seed, sweep * len(labels) + i), 0
                for k in range(len(weights) - 1):
                    left -= weights[k, place]
                    chosen += left >= 0
                labels[i] = chosen
        agreements[sweep] = agreement(field.pairs, labels)
    return agreements


@inlined
def _root(parent: np.ndarray, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@kernel
def _bond(
    pairs: np.ndarray, labels: np.ndarray, strength: float, seed: np.uint64, first: int
) -> np.ndarray:
    """Bonds agreeing pairs at random. Returns each site's cluster, as its lowest site."""
    chance, bonds, n_bonds = -math.expm1(-strength), np.empty(len(pairs) + 1, np.uint32), 0
    for e in range(len(pairs)):  # without branches, which could not be predicted
        bonds[n_bonds] = e
        agree = labels[pairs[e, 0]] == labels[pairs[e, 1]]
        n_bonds += agree & (_uniform(seed, first + e) < chance)
    parent = np.arange(len(labels)).astype(np.uint32)
    for e in bonds[:n_bonds]:
        one, other = _root(parent, pairs[e, 0]), _root(parent, pairs[e, 1])
        parent[max(one, other)] = min(one, other)
    for i in range(len(labels)):
        parent[i] = parent[parent[i]]
    return parent


@kernel
def swendsen_wang(
    field: Field,
    labels: np.ndarray,
    emission: np.ndarray,
    spatial: float,
    share: float,
    seed: np.uint64,
) -> None:
    """A cluster sweep, in place. Bonds take `share` of the dependence, and clusters feel the rest.

    At 1 this is Swendsen and Wang's (1987) move; below, Higdon's (1998) partial decoupling.
    """
    starts, others, n = field.starts, field.others, len(labels)
    cluster = _bond(field.pairs, labels, share * spatial, seed, n)
    following = np.full(n, -1)  # each cluster as a list that starts at its lowest site
    for i in range(n - 1, -1, -1):
        if cluster[i] != i:
            following[i], following[cluster[i]] = following[cluster[i]], i
    weights, rest = np.empty(len(emission)), (1 - share) * spatial
    for head in range(n):
        if cluster[head] != head:
            continue
        weights[:], i = 0.0, head
        while i >= 0:
            for k in range(len(weights)):
                weights[k] += emission[k, i]
            for at in range(starts[i], starts[i + 1]):
                weights[labels[others[at]]] += rest * (cluster[others[at]] != head)
            i = following[i]
        chosen, i = _choose(weights, _uniform(seed, head)), head
        while i >= 0:
            labels[i], i = chosen, following[i]


@kernel
def prior_sweeps(
    pairs: np.ndarray,
    labels: np.ndarray,
    n_classes: int,
    spatial: float,
    n_sweeps: int,
    seed: np.uint64,
) -> np.ndarray:
    """Swendsen-Wang sweeps with no data, in place. Returns the agreement after each."""
    n, agreements = len(labels), np.empty(n_sweeps)
    for sweep in range(n_sweeps):
        first = sweep * (n + len(pairs))
        cluster = _bond(pairs, labels, spatial, seed, first + n)
        for i in range(n):
            labels[i] = int(n_classes * _uniform(seed, first + cluster[i]))
        agreements[sweep] = agreement(pairs, labels)
    return agreements


@kernel
def mean_field(
    field: Field, previous: np.ndarray, emission: np.ndarray, spatial: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The E step. Returns the class probabilities, their sums around each site less the largest,
    and the log-likelihood of sites that are independent given those sums.

    Sites are updated colour by colour, as updating all at once can swing between two states.
    """
    starts, others, bounds = field.starts, field.others, field.bounds
    current, around, log_likelihood = previous.copy(), np.empty_like(previous), 0.0
    for colour in range(len(bounds) - 1):
        sites = field.order[bounds[colour] : bounds[colour + 1]]
        sums, weights = np.empty((len(current), len(sites))), np.empty((len(current), len(sites)))
        for k in range(len(current)):
            for place, i in enumerate(sites):
                total = 0.0
                for at in range(starts[i], starts[i + 1]):
                    total += current[k, others[at]]
                sums[k, place], weights[k, place] = total, emission[k, i] + spatial * total
        log_likelihood += _normalise(weights).sum() - spatial * _less_largest(sums).sum()
        for k in range(len(current)):
            for place, i in enumerate(sites):
                current[k, i], around[k, i] = weights[k, place], sums[k, place]
    norms = _moments(around, spatial)[0]
    for i in range(len(norms)):
        norms[i] = log(norms[i])
    return current, around, log_likelihood - norms.sum()


@kernel
def _less_largest(values: np.ndarray) -> np.ndarray:
    """Takes each column's largest value from it, and returns those."""
    largest = values[0].copy()
    for k in range(len(values)):
        row = values[k]
        for i in range(len(row)):
            largest[i] = max(largest[i], row[i])
    for k in range(len(values)):
        row = values[k]
        for i in range(len(row)):
            row[i] -= largest[i]
    return largest


@kernel
def _normalise(logs: np.ndarray) -> np.ndarray:
    """Turns each column of log weights into probabilities, and returns the logs of their sums."""
    largest, totals = _less_largest(logs), np.zeros(logs.shape[1])
    for k in range(len(logs)):
        row = logs[k]
        for i in range(len(row)):
            row[i] = exp(max(row[i], 5 * NEGLIGIBLE))  # far smaller numbers are slow to multiply
            totals[i] += row[i]
    for k in range(len(logs)):
        row = logs[k]
        for i in range(len(row)):
            row[i] /= totals[i]
    for i in range(len(totals)):
        largest[i] += log(totals[i])
    return largest


@kernel
def _moments(around: np.ndarray, spatial: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = around.shape[1]
    zeroth, first, second = np.zeros(n), np.zeros(n), np.zeros(n)
    for k in range(len(around)):
        row = around[k]
        for i in range(n):
            weight = exp(spatial * row[i])
            zeroth[i] += weight
            first[i] += weight * row[i]
            second[i] += weight * row[i] * row[i]
    return zeroth, first, second


@kernel
def best_spatial(weights: np.ndarray, around: np.ndarray, spatial: float) -> float:
    """The M step for the dependence: Newton's method on a concave pseudo-likelihood."""
    observed, low, high = (weights * around).sum(), -1.0, 2 * MAX_SPATIAL
    for _ in range(60):
        zeroth, first, second = _moments(around, spatial)
        score, information = observed, 0.0
        for i in range(len(zeroth)):
            mean = first[i] / zeroth[i]
            score -= mean
            information += second[i] / zeroth[i] - mean * mean
        if not information > 1e-12:
            break
        low, high = (spatial, high) if score > 0 else (low, spatial)
        trial = spatial + score / information
        trial = trial if low <= trial <= high else (low + high) / 2
        spatial, before = min(max(trial, 0.0), MAX_SPATIAL), spatial
        if abs(spatial - before) < 1e-5:  # Newton's next step would be about its square
            break
    return spatial
