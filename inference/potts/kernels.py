"""Compiled sweeps over a Potts field.

    p(labels | data) is proportional to exp(spatial * agreement + sum of emission[labels[i], i])

`agreement` is the number of pairs of neighbours that share a class. In every kernel, `labels` is
(n_sites,), `pairs` is (n_pairs, 2), and `emission` is (n_classes, n_sites): the log density of each
site's data in each class.

Sites of one colour are taken together, in indexed loops that the compiler can vectorise. A kernel
takes a seed, as a generator would cost more to pass than a small field's sweep.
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
    """A neighbour graph as the kernels take it."""

    pairs: np.ndarray  # (n_pairs, 2)
    indptr: np.ndarray  # (n_sites + 1,): site i's neighbours are indices[indptr[i] : indptr[i + 1]]
    indices: np.ndarray  # (2 * n_pairs,)
    order: np.ndarray  # (n_sites,): the sites, colour by colour
    bounds: np.ndarray  # (n_colours + 1,): where in `order` each colour starts, and the last ends


def build_field(neighbours: Neighbours) -> Field:
    """Colour a neighbour graph, and lay it out for the kernels."""
    matrix = neighbours.matrix
    indptr, indices = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
    colour = colours(indptr, indices)
    order, bounds = np.argsort(colour, kind="stable"), np.append(0, np.bincount(colour).cumsum())
    return Field(
        neighbours.pairs.astype(np.uint32), indptr, indices, order.astype(np.uint32), bounds
    )


def seed_from(rng: np.random.Generator) -> np.uint64:
    """Draw the seed for one call of a kernel."""
    return np.uint64(rng.bit_generator.random_raw())


@kernel
def colours(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """A chequerboard for any graph: no two neighbours share a colour.

    colour[i] = the lowest that none of i's earlier neighbours has

    The arguments are as in `Field`. Returns (n_sites,).
    """
    n = len(indptr) - 1
    colour, taken_for = np.full(n, n), np.full(n + 1, -1)
    for i in range(n):
        for j in indices[indptr[i] : indptr[i + 1]]:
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
    """Draw k with probability softmax(weights)[k], by inverting the distribution function.

    `weights` is (n_classes,): log weights, which are overwritten.
    """
    largest, total = -np.inf, 0.0
    for k in range(len(weights)):
        largest = max(largest, weights[k])
    for k in range(len(weights)):
        gap = weights[k] - largest
        weights[k] = exp(gap) if gap > NEGLIGIBLE else 0.0
        total += weights[k]
    remaining, chosen = uniform * total, 0
    for k in range(len(weights) - 1):
        remaining -= weights[k]
        chosen += remaining >= 0
    return chosen


@kernel
def agreement(pairs: np.ndarray, labels: np.ndarray) -> int:
    """The number of pairs (i, j) with labels[i] == labels[j]."""
    total = 0
    for e in range(len(pairs)):
        total += labels[pairs[e, 0]] == labels[pairs[e, 1]]
    return total


@kernel
def neighbour_counts(field: Field, labels: np.ndarray, n_classes: int) -> np.ndarray:
    """(n_classes, n_sites): counts[k, i] is the number of i's neighbours that are in class k."""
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
    """Chequerboard Gibbs sweeps, which update `labels` in place.

    labels[i] ~ Categorical(softmax(emission[:, i] + spatial * neighbour_counts[:, i]))

    Returns (n_sweeps,): the agreement after each sweep.
    """
    indptr, indices, bounds = field.indptr, field.indices, field.bounds
    agreements = np.empty(n_sweeps)
    for sweep in range(n_sweeps):
        for colour in range(len(bounds) - 1):
            sites = field.order[bounds[colour] : bounds[colour + 1]]
            weights = np.empty((len(emission), len(sites)))
            for place, i in enumerate(sites):
                for k in range(len(weights)):
                    weights[k, place] = emission[k, i]
                for at in range(indptr[i], indptr[i + 1]):
                    weights[labels[indices[at]], place] += spatial
            _normalise(weights)
            for place, i in enumerate(sites):
                remaining, chosen = _uniform(seed, sweep * len(labels) + i), 0
                for k in range(len(weights) - 1):
                    remaining -= weights[k, place]
                    chosen += remaining >= 0
                labels[i] = chosen
        agreements[sweep] = agreement(field.pairs, labels)
    return agreements


@inlined
def _root(parent: np.ndarray, i: int) -> int:
    """The root of site i in a union-find forest of (n_sites,), halving the path on the way."""
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@kernel
def _bond(
    pairs: np.ndarray, labels: np.ndarray, strength: float, seed: np.uint64, offset: int
) -> np.ndarray:
    """Bond each agreeing pair with probability 1 - exp(-strength), and find the clusters.

    Pair e takes number `offset` + e of the seed's stream. Returns (n_sites,): each site's cluster,
    named by its lowest site.
    """
    probability = -math.expm1(-strength)
    bonds, n_bonds = np.empty(len(pairs) + 1, np.uint32), 0
    for e in range(len(pairs)):  # without branches, which could not be predicted
        bonds[n_bonds] = e
        agree = labels[pairs[e, 0]] == labels[pairs[e, 1]]
        n_bonds += agree & (_uniform(seed, offset + e) < probability)
    parent = np.arange(len(labels)).astype(np.uint32)
    for e in bonds[:n_bonds]:
        root_i, root_j = _root(parent, pairs[e, 0]), _root(parent, pairs[e, 1])
        parent[max(root_i, root_j)] = min(root_i, root_j)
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
    """A cluster sweep, which updates `labels` in place.

    Bonds take `share` of the dependence. Each cluster in turn then draws one class, with

        log weight[k] = the sum of emission[k, i] over its sites
                        + (1 - share) * spatial * its pairs with outside sites of class k

    At a share of 1 this is Swendsen and Wang's (1987) move; below, Higdon's (1998) partial
    decoupling.
    """
    indptr, indices, n = field.indptr, field.indices, len(labels)
    cluster = _bond(field.pairs, labels, share * spatial, seed, n)
    next_site = np.full(n, -1)  # each cluster as a linked list that starts at its lowest site
    for i in range(n - 1, -1, -1):
        if cluster[i] != i:
            next_site[i], next_site[cluster[i]] = next_site[cluster[i]], i
    weights, unbonded = np.empty(len(emission)), (1 - share) * spatial
    for head in range(n):
        if cluster[head] != head:
            continue
        weights[:], i = 0.0, head
        while i >= 0:
            for k in range(len(weights)):
                weights[k] += emission[k, i]
            for at in range(indptr[i], indptr[i + 1]):
                weights[labels[indices[at]]] += unbonded * (cluster[indices[at]] != head)
            i = next_site[i]
        chosen, i = _choose(weights, _uniform(seed, head)), head
        while i >= 0:
            labels[i], i = chosen, next_site[i]


@kernel
def prior_sweeps(
    pairs: np.ndarray,
    labels: np.ndarray,
    n_classes: int,
    spatial: float,
    n_sweeps: int,
    seed: np.uint64,
) -> np.ndarray:
    """Swendsen-Wang sweeps with no data, which update `labels` in place.

    Agreeing pairs bond with probability 1 - exp(-spatial), and each cluster takes a random class.
    Returns (n_sweeps,): the agreement after each sweep.
    """
    n, agreements = len(labels), np.empty(n_sweeps)
    for sweep in range(n_sweeps):
        offset = sweep * (n + len(pairs))
        cluster = _bond(pairs, labels, spatial, seed, offset + n)
        for i in range(n):
            labels[i] = int(n_classes * _uniform(seed, offset + cluster[i]))
        agreements[sweep] = agreement(pairs, labels)
    return agreements


@kernel
def mean_field(
    field: Field, previous: np.ndarray, emission: np.ndarray, spatial: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The E step (Lagona 2018, equation 7).

    sums[k, i]          = the sum of probabilities[k, j] over i's neighbours j
    probabilities[:, i] = softmax(emission[:, i] + spatial * sums[:, i])
    log_likelihood      = sum over i of log(softmax(spatial * sums[:, i]) @ exp(emission[:, i]))

    Sites are updated colour by colour, as updating all at once can swing between two states.

    `previous` is (n_classes, n_sites): the last probabilities. Returns the new ones, the sums less
    each site's largest, in that shape too, and the log-likelihood.
    """
    indptr, indices, bounds = field.indptr, field.indices, field.bounds
    current, neighbour_sums = previous.copy(), np.empty_like(previous)
    log_likelihood = 0.0
    for colour in range(len(bounds) - 1):
        sites = field.order[bounds[colour] : bounds[colour + 1]]
        sums, weights = np.empty((len(current), len(sites))), np.empty((len(current), len(sites)))
        for k in range(len(current)):
            for place, i in enumerate(sites):
                total = 0.0
                for at in range(indptr[i], indptr[i + 1]):
                    total += current[k, indices[at]]
                sums[k, place], weights[k, place] = total, emission[k, i] + spatial * total
        log_likelihood += _normalise(weights).sum() - spatial * _subtract_max(sums).sum()
        for k in range(len(current)):
            for place, i in enumerate(sites):
                current[k, i], neighbour_sums[k, i] = weights[k, place], sums[k, place]
    norms, _, _ = _moments(neighbour_sums, spatial)
    for i in range(len(norms)):
        norms[i] = log(norms[i])
    return current, neighbour_sums, log_likelihood - norms.sum()


@kernel
def _subtract_max(values: np.ndarray) -> np.ndarray:
    """Subtract each column's largest value from it, in place. Returns those, as (n_columns,)."""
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
    """Replace each column of (n_classes, n) log weights by its softmax.

    Returns (n,): each column's logsumexp.
    """
    largest, totals = _subtract_max(logs), np.zeros(logs.shape[1])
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
def _moments(
    neighbour_sums: np.ndarray, spatial: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For m = 0, 1 and 2, the sum over classes of s^m * exp(spatial * s).

    s is `neighbour_sums`, of (n_classes, n_sites). Each result is (n_sites,).
    """
    n = neighbour_sums.shape[1]
    zeroth, first, second = np.zeros(n), np.zeros(n), np.zeros(n)
    for k in range(len(neighbour_sums)):
        row = neighbour_sums[k]
        for i in range(n):
            weight = exp(spatial * row[i])
            zeroth[i] += weight
            first[i] += weight * row[i]
            second[i] += weight * row[i] * row[i]
    return zeroth, first, second


@kernel
def best_spatial(probabilities: np.ndarray, neighbour_sums: np.ndarray, spatial: float) -> float:
    """The M step for the dependence: Newton's method from `spatial`, within [0, MAX_SPATIAL].

    It maximises the concave pseudo-likelihood

        sum over i of probabilities[:, i] @ log softmax(spatial * neighbour_sums[:, i])

    Both arrays are (n_classes, n_sites), from `mean_field`.
    """
    observed, low, high = (probabilities * neighbour_sums).sum(), -1.0, 2 * MAX_SPATIAL
    for _ in range(60):
        zeroth, first, second = _moments(neighbour_sums, spatial)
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
        spatial, previous = min(max(trial, 0.0), MAX_SPATIAL), spatial
        if abs(spatial - previous) < 1e-5:  # Newton's next step would be about its square
            break
    return spatial
