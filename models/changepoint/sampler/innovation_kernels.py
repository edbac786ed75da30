"""Moves of the drift under its Laplace prior, with its innovations' precisions integrated out.

`changes` are the innovations before they are standardised, and `scale` is their Laplace scale.
They, `drift` and `present` are (n_stations, n_periods). The field's arrays are as in kernels.py.
"""

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.models.changepoint.sampler.kernels import Sparse

SLICE_WIDTH = 6  # in sds of a density's normal factor, which bound its own


@kernel
def follow(
    drift: np.ndarray, changes: np.ndarray, present: np.ndarray, correlation: float
) -> tuple[np.ndarray, float]:
    """The drift that has these values where `present`, and these `changes` elsewhere.

    Also returns the sum of the sizes of all its changes.
    """
    followed, size = drift.copy(), 0.0
    for i in range(len(drift)):
        expected = 0.0
        for p in range(drift.shape[1]):
            if not present[i, p]:
                followed[i, p] = expected + changes[i, p]
            size += abs(followed[i, p] - expected)
            expected = correlation * followed[i, p]
    return followed, size


@kernel
def slice_move(
    mean: float,
    sd: float,
    changes: np.ndarray,
    slopes: np.ndarray,
    scale: float,
    rng: np.random.Generator,
) -> float:
    """A move from zero, by slice sampling with shrinkage (Neal 2003). Its density is the product of

    move ~ Normal(mean, sd),  changes[p] - move * slopes[p] ~ Laplace(0, scale) for each p
    """
    level = -rng.standard_exponential()
    left = -SLICE_WIDTH * sd * rng.random()
    right = left + SLICE_WIDTH * sd
    while True:
        move = left + (right - left) * rng.random()
        gain = move * (mean - move / 2) / (sd * sd)
        for p in range(len(changes)):
            gain += (abs(changes[p]) - abs(changes[p] - move * slopes[p])) / scale
        if not gain < level:
            return move
        if move < 0:
            left = move
        else:
            right = move


@kernel
def draw_exchanges(
    effects: np.ndarray,
    effect_sd: float,
    changes: np.ndarray,
    slopes: np.ndarray,
    scale: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw what each station's effect gains. A unit of that takes `slopes` from its `changes`."""
    moves = np.empty(len(effects))
    for i in range(len(moves)):
        moves[i] = slice_move(-effects[i], effect_sd, changes[i], slopes[i], scale, rng)
    return moves


@kernel
def draw_at_readings(
    cells: np.ndarray,
    drift: np.ndarray,
    correlation: float,
    scale: float,
    field: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    seen: np.ndarray,
    users: Sparse,
    rho: float,
    lags: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw the drift of some periods in place, with z kept in step at their readings alone.

    `cells` is `StationDrift.thin_cells`, `field` is z, near, errors and precisions, and `users` is
    W's transpose.
    """
    z, near, errors, precisions = field
    indptr, rows, values = users
    changes, slopes = np.empty(2), np.empty(2)
    for cell in cells:
        i, p, start, stop = cell[0], cell[1], cell[2], cell[3]
        # What a unit move takes from the station's own errors, from the period's first day on.
        response = np.zeros(min(stop + lags.shape[1] - 1, len(z)) - start)
        for t in range(start, stop):
            if seen[t, i]:
                for lag in range(min(lags.shape[1], len(z) - t)):
                    response[t + lag - start] += lags[t + lag, lag]
        precision = score = 0.0
        for t in range(start, start + len(response)):
            square, linear = precisions[t, i], precisions[t, i] * errors[t, i]
            for k in range(indptr[i], indptr[i + 1]):
                weighted = rho * values[k] * precisions[t, rows[k]]
                square += weighted * rho * values[k]
                linear -= weighted * errors[t, rows[k]]
            precision += response[t - start] ** 2 * square
            score += response[t - start] * linear

        changes[0] = drift[i, p] - (correlation * drift[i, p - 1] if p else 0.0)
        slopes[0], changes[1], slopes[1] = -1, 0, 0
        if p + 1 < drift.shape[1]:
            changes[1], slopes[1] = drift[i, p + 1] - correlation * drift[i, p], correlation
        move = slice_move(score / precision, precision**-0.5, changes, slopes, scale, rng)

        drift[i, p] += move
        for t in range(start, start + len(response)):
            taken = move if t < stop and seen[t, i] else 0.0
            z[t, i] -= taken
            errors[t, i] -= move * response[t - start]
            for k in range(indptr[i], indptr[i + 1]):
                near[t, rows[k]] -= taken * values[k]
                errors[t, rows[k]] += move * response[t - start] * rho * values[k]
