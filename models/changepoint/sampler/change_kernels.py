"""Draws which candidate shifts are present, with their sizes integrated out.

    series ~ Normal(0, C),  C = C0 + variance * sum over present k of outer(shapes[k], shapes[k])

C0 is the covariance without any shift. `series` is (n_periods,). `shapes` is
(n_candidates, n_periods), and `solved` is shapes @ inverse(C). `present` is (n_candidates,).
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import dot

# The rows of `gumbels`: for a candidate's two states, then for which to move, and where to.
PRESENT, ABSENT, MOVE_FROM, MOVE_TO = range(4)


@kernel
def _log_evidence(
    shape: np.ndarray, solved: np.ndarray, series: np.ndarray, present: bool, variance: float
) -> float:
    """The log Bayes factor for one candidate, given the others.

    (score^2 / (information + 1 / variance) - log(1 + variance * information)) / 2

    information = shape @ inverse(C) @ shape and score = shape @ inverse(C) @ series, with the
    candidate itself taken out of C. Each array is (n_periods,).
    """
    information, score = dot(solved, shape), dot(solved, series)
    if present:
        divisor = max(1 - variance * information, 1e-12)
        information, score = information / divisor, score / divisor
    return (score * score / (information + 1 / variance) - math.log1p(variance * information)) / 2


@kernel
def _flip(
    shapes: np.ndarray, solved: np.ndarray, k: int, present: np.ndarray, variance: float
) -> None:
    """Add or remove candidate k, and update `solved` by Sherman and Morrison's formula.

    solved -= outer(shapes @ solved[k], solved[k]) / (sign / variance + solved[k] @ shapes[k])

    The sign is 1 to add it, and -1 to remove it.
    """
    present[k], row = not present[k], solved[k].copy()
    scale = 1 / ((1 if present[k] else -1) / variance + dot(row, shapes[k]))
    for other in range(len(solved)):
        factor = scale * dot(row, shapes[other])
        for i in range(len(row)):
            solved[other, i] -= factor * row[i]


@kernel
def draw_candidates(
    shapes: np.ndarray,
    solved: np.ndarray,
    series: np.ndarray,
    present: np.ndarray,
    log_odds: np.ndarray,
    variance: float,
    gumbels: np.ndarray,
) -> None:
    """Update `present` in place: each candidate in turn, and then one shift's date.

    present[k] ~ Bernoulli(expit(log_odds[k] + log Bayes factor[k]))

    A clear change of uncertain date could not move that way. So one present candidate is then
    removed at random, and an absent one is added in proportion to its posterior odds.

    `log_odds` is (n_candidates,), from the prior. `gumbels` is (4, n_candidates): standard Gumbel
    noise, which makes each choice an argmax. `solved` is overwritten, and is stale afterwards.
    """
    chosen, best = -1, -np.inf
    for k in range(len(present)):
        score = log_odds[k] + _log_evidence(shapes[k], solved[k], series, present[k], variance)
        if present[k] != (score + gumbels[PRESENT, k] > gumbels[ABSENT, k]):
            _flip(shapes, solved, k, present, variance)
        if present[k] and gumbels[MOVE_FROM, k] > best:
            chosen, best = k, gumbels[MOVE_FROM, k]
    if chosen < 0:
        return
    _flip(shapes, solved, chosen, present, variance)
    best = -np.inf
    for k in range(len(present)):
        score = log_odds[k] + _log_evidence(shapes[k], solved[k], series, present[k], variance)
        if not present[k] and score + gumbels[MOVE_TO, k] > best:
            chosen, best = k, score + gumbels[MOVE_TO, k]
    present[chosen] = True
