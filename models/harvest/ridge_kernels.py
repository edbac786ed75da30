"""Coordinates along and across the ridge that the four rates' posterior lies on.

The counts tell the adults' total mortality, and not how it divides between nature and the hunt. So
(log alpha, log beta, logit juvenile harvest, logit adult harvest) are sampled as log alpha, the
logit of nature's share, the juveniles' surplus in the kill, and the log of that total.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.models.harvest.kernels import log_survivorship

FLOOR = 0.002  # a mortality for each unit of beta, which keeps the map tame where nearly none die
STEP = 1e-6
LARGEST = 12.0  # of a log shape


@kernel
def _natural(a: float, b: float, weights: np.ndarray) -> np.ndarray:
    """(2, 3): the log natural mortality and the juveniles' surplus, each with its two slopes."""
    alpha, beta = math.exp(a), math.exp(b)
    alive, found = log_survivorship(weights[0], alpha, beta), np.zeros((2, 3))
    for i in range(weights.shape[1]):
        for row in range(2):
            found[row, 0] += weights[row + 1, i] * alive[0, i]
            found[row, 1] += weights[row + 1, i] * alive[1, i] * alpha
            found[row, 2] += weights[row + 1, i] * alive[2, i] * beta
    total = found[0, 0] + FLOOR * beta
    found[0, 2] += FLOOR * beta
    found[0] /= total
    found[0, 0] = math.log(total)
    return found


@kernel
def _solve(a: float, wanted: float, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The log beta that gives this log mortality, by Newton's method within a bracket."""
    b, low, high = 0.0, -np.inf, np.inf
    for _ in range(100):
        found = _natural(a, b, weights)
        gap = wanted - found[0, 0]
        if abs(gap) < 1e-10:
            return b, found
        low, high = (b, high) if gap > 0 else (low, b)
        b += min(gap / found[0, 2], 3.0)
        b = b if low < b < high else (low + high) / 2
        if not -50 < b < LARGEST:
            break
    return np.nan, found


@kernel
def unbend(
    position: np.ndarray, places: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """The graph's position, the log Jacobian, and (group, 5, 4) slopes of the four and of that.

    `places` is (group, 4), and `weights` is (group, 3, year of life) from `ridge.contrasts`.
    """
    moved, jacobian, slopes = position.copy(), 0.0, np.zeros((len(places), 5, 4))
    for g in range(len(places)):
        a, split, surplus, total = position[places[g]]
        if not max(abs(a), abs(total), abs(split) / 4) < LARGEST:
            return moved, -np.inf, slopes
        share = 1 / (1 + math.exp(-split))
        b, found = _solve(a, total + math.log(share), weights[g])
        if math.isnan(b):
            return moved, -np.inf, slopes
        hunt = math.exp(total) / (1 + math.exp(split))
        chance = -math.expm1(-hunt)
        adult = hunt + math.log(chance)
        moved[places[g, 1]], moved[places[g, 3]] = b, adult
        moved[places[g, 2]] = surplus + adult + found[1, 0]
        steep = found[0, 2]
        jacobian += math.log(hunt / (chance * steep))

        # Only the leapfrog's path, and not the density, rests on these two differences.
        shifted = _natural(a, b + STEP, weights[g])
        steep_a, steep_b = (shifted[0, 1] - found[0, 1]) / STEP, (shifted[0, 2] - steep) / STEP
        by_hunt = (0.0, -share, 0.0, 1.0)
        by_b = (-found[0, 1] / steep, (1 - share) / steep, 0.0, 1 / steep)
        for k in range(4):
            slopes[g, 1, k] = by_b[k]
            slopes[g, 3, k] = by_hunt[k] * hunt / chance
            slopes[g, 2, k] = slopes[g, 3, k] + found[1, 2] * by_b[k]
            slopes[g, 4, k] = by_hunt[k] * (1 - hunt * (1 - chance) / chance)
            slopes[g, 4, k] -= steep_b / steep * by_b[k]
        slopes[g, 0, 0] = slopes[g, 2, 2] = 1
        slopes[g, 2, 0] += found[1, 1]
        slopes[g, 4, 0] -= steep_a / steep
    return moved, jacobian, slopes


@kernel
def pull_back(gradient: np.ndarray, places: np.ndarray, slopes: np.ndarray) -> None:
    """Turn the gradient at the graph's position into that in the ridge's coordinates."""
    for g in range(len(places)):
        old = gradient[places[g]]
        for k in range(4):
            gradient[places[g, k]] = slopes[g, 4, k]
            for row in range(4):
                gradient[places[g, k]] += old[row] * slopes[g, row, k]
