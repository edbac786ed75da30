"""The likelihood of graph.py with its gradient, compiled.

Terms are worked in blocks whose fields lie at fixed offsets, so that several go through the
processor at once.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import dot, exp, log

ALMOST = 1 - 1e-9  # keeps a variance positive where two lengths are all but the same
BLOCK = 64
N_FIELDS, N_WORK = 14, 9
# A term's data. A name that ends in 0 is that of the length before.
N, LINK, SS, SP, SS0, X, X0, SIZE, U, U0, US, G, G0, GS = range(0, N_FIELDS * BLOCK, BLOCK)
# Its inputs, which the gradient in their logs (or in the bias) replaces, and its other outputs.
A, A0, F, R, B, LOGP, D_SCALE, D_SHARING, D_NU = range(0, N_WORK * BLOCK, BLOCK)


@kernel
def _block(data: np.ndarray, work: np.ndarray, scale: float, sharing: float, nu: float) -> None:
    for i in range(BLOCK):
        n, link, bias = data[N + i], data[LINK + i], work[B + i]
        now, before = work[A + i] ** 2 * work[F + i], work[A0 + i] ** 2 * work[F + i]
        both = link * work[A + i] * work[A0 + i] * work[F + i] * work[R + i]
        noise = link * data[US + i]
        shared = both + scale * sharing * noise + link * data[GS + i]
        precision = 1 / (before + scale * data[U0 + i] + data[G0 + i])
        slope = shared * precision
        rest = now + scale * data[U + i] + data[G + i] - slope * shared
        shift, mean = bias * (1 - slope), data[X + i] - slope * data[X0 + i]
        squares = data[SS + i] - slope * (2 * data[SP + i] - slope * data[SS0 + i])
        squares = max(squares + shift * (data[SIZE + i] * shift - 2 * mean), 0.0)
        inverse = 1 / rest
        excess = squares * inverse / (nu - 2)
        tail = log(1 + excess)
        work[LOGP + i] = -0.5 * (n * log(rest) + (nu + n) * tail)

        weight = 0.5 * (nu + n) / (1 + excess)
        d_squares = -weight * inverse / (nu - 2)
        d_rest = (weight * excess - 0.5 * n) * inverse
        d_shift = 2 * d_squares * (data[SIZE + i] * shift - mean)
        d_slope = 2 * d_squares * (slope * data[SS0 + i] - data[SP + i] + shift * data[X0 + i])
        d_slope -= d_shift * bias + d_rest * shared
        d_shared, d_before = d_slope * precision - d_rest * slope, -d_slope * slope * precision
        work[A + i] = d_rest * now + 0.5 * d_shared * both
        work[A0 + i] = d_before * before + 0.5 * d_shared * both
        work[R + i] = d_shared * both
        work[B + i] = d_shift * (1 - slope)
        work[D_SHARING + i] = d_shared * noise
        work[D_SCALE + i] = d_rest * data[U + i] + d_before * data[U0 + i]
        work[D_NU + i] = weight * excess / (nu - 2) - 0.5 * tail


@kernel
def likelihood(
    log_variance: np.ndarray,
    shares: np.ndarray,
    correlation: np.ndarray,
    bias: np.ndarray,
    scale: float,
    sharing: float,
    nu: float,
    data: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The log density by stretch and length, less its terms in `nu` alone. Then the gradients in
    `log_variance`, the logs of the next two, `bias`, and the three scalars.

    `scale` is squared. `places` has each term's index into the first four, and the index in
    `log_variance` of the length before.
    """
    root = np.empty(len(log_variance))
    for n in range(len(root)):
        root[n] = exp(0.5 * log_variance[n])
    logp, d_variance, d_shares = np.zeros(len(root)), np.zeros(len(root)), np.zeros(len(shares))
    d_correlation, d_bias = np.zeros(len(correlation)), np.zeros(len(bias))
    work, d_scale, d_sharing, d_nu = np.empty(N_WORK * BLOCK), 0.0, 0.0, 0.0
    for block in range(len(data)):
        at = places[block]
        for i in range(BLOCK):
            work[A + i], work[A0 + i], work[F + i] = (
                root[at[i, 0]],
                root[at[i, 4]],
                shares[at[i, 1]],
            )
            work[R + i], work[B + i] = correlation[at[i, 2]], bias[at[i, 3]]
        _block(data[block], work, scale, sharing, nu)
        for i in range(BLOCK):
            logp[at[i, 0]] += work[LOGP + i]
            d_variance[at[i, 0]] += work[A + i]
            d_variance[at[i, 4]] += work[A0 + i]
            d_shares[at[i, 1]] += work[A + i] + work[A0 + i]
            d_correlation[at[i, 2]] += work[R + i]
            d_bias[at[i, 3]] += work[B + i]
            d_scale += work[D_SCALE + i]
            d_sharing += work[D_SHARING + i]
            d_nu += work[D_NU + i]
    scalars = np.empty(3)
    scalars[0], scalars[1], scalars[2] = d_scale + sharing * d_sharing, scale * d_sharing, d_nu
    return logp, d_variance, d_shares, d_correlation, d_bias, scalars


@kernel
def stretch_variances(
    cells: np.ndarray, cell: np.ndarray, own: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The log mismatch variance by stretch and length, flat. One length has no tilts."""
    found = np.empty(len(cell) * len(x))
    for n in range(len(cell)):
        tilt = own[len(cell) + n] if len(x) > 1 else 0.0
        for k in range(len(x)):
            found[n * len(x) + k] = cells[cell[n], k] + own[n] + tilt * x[k]
    return found


@kernel
def stretch_gradients(
    gradient: np.ndarray, cell: np.ndarray, n_cells: int, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The reverse: by cell and length, and for the levels and then the tilts."""
    by_cell, own = np.zeros((n_cells, len(x))), np.zeros(2 * len(cell))
    for n in range(len(cell)):
        for k in range(len(x)):
            value = gradient[n * len(x) + k]
            by_cell[cell[n], k] += value
            own[n] += value
            own[len(cell) + n] += value * x[k]
    return by_cell, own


@kernel
def follow(slopes: np.ndarray, station: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each row of `slopes` times its station's row of `values`."""
    found = np.empty(len(station))
    for n in range(len(station)):
        found[n] = dot(slopes[n], values[station[n]])
    return found


@kernel
def follow_back(
    slopes: np.ndarray, station: np.ndarray, by_row: np.ndarray, into: np.ndarray
) -> None:
    """Adds the gradient in `values` that `follow` passes on."""
    for n in range(len(station)):
        row, target, weight = slopes[n], into[station[n]], by_row[n]
        for k in range(len(row)):
            target[k] += row[k] * weight


@kernel
def spectrum(spectra: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`graph.band_shares`, and its log's derivative in the range."""
    shares, slopes = np.empty(spectra.shape[1]), np.empty(spectra.shape[1])
    for n in range(len(shares)):
        reach, width = ranges[int(spectra[0, n])], spectra[3, n] - spectra[2, n]
        low, high = math.tan(math.pi / 2 * spectra[2, n]), math.tan(math.pi / 2 * spectra[3, n])
        half = spectra[1, n] / (2 * reach)
        flat = math.tanh(half)
        angle = math.atan(flat * (high - low) / (flat**2 + high * low))
        turn = low / (flat**2 + low**2) - high / (flat**2 + high**2)
        shares[n] = 2 / math.pi * angle / width
        slopes[n] = -turn / angle * (1 - flat**2) * half / reach
    return shares, slopes
