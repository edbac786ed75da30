"""Draws which candidate shifts are present, with their sizes integrated out.

`solved` is each candidate's shape times the inverse of the series' present covariance.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import dot


@kernel
def _log_evidence(
    shape: np.ndarray, solved: np.ndarray, series: np.ndarray, on: bool, variance: float
) -> float:
    own, pull = dot(solved, shape), dot(solved, series)
    if on:
        left = max(1 - variance * own, 1e-12)
        own, pull = own / left, pull / left
    return (pull * pull / (own + 1 / variance) - math.log1p(variance * own)) / 2


@kernel
def _flip(shapes: np.ndarray, solved: np.ndarray, k: int, on: np.ndarray, variance: float) -> None:
    """By Sherman and Morrison's formula."""
    on[k], row = not on[k], solved[k].copy()
    scale = 1 / ((1 if on[k] else -1) / variance + dot(row, shapes[k]))
    for other in range(len(solved)):
        share = scale * dot(row, shapes[other])
        for i in range(len(row)):
            solved[other, i] -= share * row[i]


@kernel
def draw_candidates(
    shapes: np.ndarray,
    solved: np.ndarray,
    series: np.ndarray,
    on: np.ndarray,
    odds: np.ndarray,
    variance: float,
    gumbels: np.ndarray,
) -> None:
    """Each in turn, given the prior log `odds` and four rows of Gumbel noise.

    A clear change of uncertain date could not move so. One is then taken up and put down anywhere.
    """
    chosen, best = -1, -np.inf
    for k in range(len(on)):
        score = odds[k] + _log_evidence(shapes[k], solved[k], series, on[k], variance)
        if on[k] != (score + gumbels[0, k] > gumbels[1, k]):
            _flip(shapes, solved, k, on, variance)
        if on[k] and gumbels[2, k] > best:
            chosen, best = k, gumbels[2, k]
    if chosen < 0:
        return
    _flip(shapes, solved, chosen, on, variance)
    best = -np.inf
    for k in range(len(on)):
        score = odds[k] + _log_evidence(shapes[k], solved[k], series, on[k], variance)
        if not on[k] and score + gumbels[3, k] > best:
            chosen, best = k, score + gumbels[3, k]
    on[chosen] = True
