"""Every window's posterior, by quadrature over its log risk and any nuisance parameter.

A window's log-likelihood gain over the null is a Poisson part in its totals of cases and expected
cases, plus the sum of its areas' rows of a table. That is (log risk, nuisance), on even grids, and
is interpolated. `grid` is the first of its log risks and their spacing.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import exp

N_NODES, ORDER = 24, 8
NODES, WEIGHTS = np.polynomial.legendre.leggauss(N_NODES)
DENOMINATORS = np.array(
    [np.prod([k - j for j in range(ORDER) if j != k]) for k in range(ORDER)], float
)
DROP, MIN_INSIDE = 10.0, 10  # a range ends this far below its peak, and has so many nodes above
REACH, PRIOR_STEP = 64, 2**-10  # priors are tabulated this far from zero, and this finely
N_RESULTS = 6
PRECISION, SHARE = 1, 2  # kinds of nuisance, on the log and the logit scale


@inlined
def _lagrange(at: float, size: int, weights: np.ndarray) -> int:
    """Fills the weights that interpolate at a fractional index, and returns their first index."""
    first = min(max(int(at) - ORDER // 2 + 1, 0), size - ORDER)
    if not 0 <= at <= size - 1:  # beyond a table, a log-likelihood is a straight line
        edge = 0 if at < 0 else ORDER - 2
        weights[:] = 0
        weights[edge + 1] = at - first - edge
        weights[edge] = 1 - weights[edge + 1]
        return first
    left = right = 1.0
    for k in range(ORDER):
        weights[k], left = left / DENOMINATORS[k], left * (at - first - k)
    for k in range(ORDER - 1, -1, -1):
        weights[k], right = weights[k] * right, right * (at - first - k)
    return first


@inlined
def gains(
    risks: np.ndarray,
    cases: float,
    expected: float,
    table: np.ndarray,
    grid: np.ndarray,
    out: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Fills `out`, which is (risk, nuisance) laid flat. `weights` is scratch."""
    width = table.shape[1]
    if not len(table):
        for k in range(len(risks)):
            out[k] = cases * risks[k] - expected * (exp(risks[k]) - 1)
        return
    for k in range(len(risks)):
        row = out[k * width : (k + 1) * width]
        first = _lagrange((risks[k] - grid[0]) / grid[1], len(table), weights)
        plain = cases * risks[k] - expected * (exp(risks[k]) - 1)
        row[:] = plain
        for j in range(ORDER):
            weight, own = weights[j], table[first + j]
            for h in range(width):
                row[h] += weight * own[h]


@inlined
def _look_up(prior: np.ndarray, risk: float) -> float:
    at = (risk + REACH) * (1 / PRIOR_STEP)
    below = np.uint32(at)
    return prior[below] + (at - below) * (prior[below + np.uint32(1)] - prior[below])


@inlined
def _refit(
    span: np.ndarray, bounds: np.ndarray, risks: np.ndarray, peaks: np.ndarray, floor: float
) -> bool:
    """Widens or narrows a range whose nodes miss the posterior's bulk. True if they did."""
    first, last = 0, N_NODES - 1
    while peaks[first] < floor:
        first += 1
    while peaks[last] < floor:
        last -= 1
    short_left = first == 0 and span[0] > bounds[0]
    short_right = last == N_NODES - 1 and span[1] < bounds[1]
    if not (short_left or short_right or last - first + 1 < MIN_INSIDE):
        return False
    low = risks[first - 1] if first else span[0]
    high = risks[last + 1] if last < N_NODES - 1 else span[1]
    reach = 1.5 * (span[1] - span[0]) if short_left or short_right else 0.1 * (high - low)
    span[0] = max(low - reach * (short_left or not short_right), bounds[0])
    span[1] = min(high + reach * (short_right or not short_left), bounds[1])
    return True


@inlined
def _weigh(
    mass: np.ndarray,
    peaks: np.ndarray,
    risks: np.ndarray,
    gain: np.ndarray,
    nuisance: np.ndarray,
    log_prior: np.ndarray,
) -> float:
    """Fills the log posterior at the nodes, and its largest at each risk. Returns the largest."""
    width, top = nuisance.shape[1], -np.inf
    for k in range(N_NODES):
        prior, peak = _look_up(log_prior, risks[k]), -np.inf
        if width == 1:  # a loop's set-up would cost more than its work
            peak = mass[k] = gain[k] + prior
        else:
            for h in range(width):
                at = np.uint32(k * width + h)
                mass[at] = gain[at] + nuisance[1, h] + prior
                peak = max(peak, mass[at])
        peaks[k], top = peak, max(top, peak)
    return top


@inlined
def _moments(
    sums: np.ndarray,
    half: float,
    risks: np.ndarray,
    mass: np.ndarray,
    gain: np.ndarray,
    nuisance: np.ndarray,
    second: np.ndarray,
) -> None:
    """One piece's mass, and that times the risk, its square, the fit, the nuisance's plug-in scale
    and the second prior."""
    width = nuisance.shape[1]
    total = first = square = fit = scale = other = 0.0
    for k in range(N_NODES):
        row = row_fit = row_scale = 0.0
        if width == 1:
            row, row_fit = mass[k], mass[k] * (gain[k] + nuisance[2, 0])
        else:
            for h in range(width):
                at = np.uint32(k * width + h)
                row += mass[at]
                row_fit += mass[at] * (gain[at] + nuisance[2, h])
                row_scale += mass[at] * nuisance[3, h]
        weight = WEIGHTS[k] * half
        row *= weight
        total, first, square = total + row, first + row * risks[k], square + row * risks[k] ** 2
        fit, scale = fit + weight * row_fit, scale + weight * row_scale
        if risks[k] > 0:
            other += row * _look_up(second, risks[k])
    sums[0], sums[1], sums[2], sums[3], sums[4], sums[5] = total, first, square, fit, scale, other


@inlined
def _plugged_in(
    gain: np.ndarray, nuisance: np.ndarray, scale: float, kind: int, weights: np.ndarray
) -> float:
    """The log-likelihood at one risk, and at the nuisance whose plug-in scale is `scale`."""
    if nuisance.shape[1] == 1:
        return gain[0] + nuisance[2, 0]
    value = -2 * math.log(scale) if kind == PRECISION else math.log(scale / (1 - scale))
    at = (value - nuisance[0, 0]) / (nuisance[0, 1] - nuisance[0, 0])
    start, fit = _lagrange(at, nuisance.shape[1], weights), 0.0
    for j in range(ORDER):
        fit += weights[j] * (gain[start + j] + nuisance[2, start + j])
    return fit


@kernel
def posteriors(
    starts: np.ndarray,
    order: np.ndarray,
    kept: np.ndarray,
    totals: np.ndarray,
    tables: np.ndarray,
    grid: np.ndarray,
    priors: np.ndarray,
    bounds: np.ndarray,
    nuisance: np.ndarray,
    kind: int,
) -> np.ndarray:
    """Rows of the DIC, the log Bayes factor, the log risk's mean, sd and chance of being negative,
    and the log Bayes factor under a second prior. Windows that are not kept get NaN.

    `priors` has the first prior's log density, and the second's over the first's. `bounds` cuts
    the first's support into pieces, none of which spans zero. `nuisance` has rows of its grid, the
    null's log posterior and log-likelihood there, and the scale whose mean the DIC plugs in.
    """
    width, log_prior, second = nuisance.shape[1], priors[0], priors[1]
    out, table = np.full((N_RESULTS, len(order)), np.nan), np.empty(tables.shape[1:])
    risks, peaks, weights = np.empty(N_NODES), np.empty(N_NODES), np.empty(ORDER)
    gain, mass, flat = np.empty(N_NODES * width), np.empty(N_NODES * width), table.ravel()
    pieces = np.empty((len(bounds), 6))
    tops = bounds[:, 0].copy()
    spans = bounds.copy()
    sums = np.empty(6)
    for centre in range(len(starts) - 1):
        cases = expected = 0.0
        flat[:], spans[:] = 0, bounds
        for window in range(starts[centre], starts[centre + 1]):
            area = order[window]
            cases, expected = cases + totals[area, 0], expected + totals[area, 1]
            if len(flat):
                own = tables[area].ravel()
                for i in range(len(flat)):
                    flat[i] += own[i]
            if not kept[window]:
                continue
            # Each piece is integrated over the last window's range, if that still serves.
            for piece in range(len(bounds)):
                span = spans[piece]
                for _ in range(100):
                    half = (span[1] - span[0]) / 2
                    for k in range(N_NODES):
                        risks[k] = span[0] + half * (1 + NODES[k])
                    gains(risks, cases, expected, table, grid, gain, weights)
                    top = tops[piece] = _weigh(mass, peaks, risks, gain, nuisance, log_prior)
                    if not _refit(span, bounds[piece], risks, peaks, top - DROP):
                        break
                for i in range(len(mass)):
                    mass[i] = exp(mass[i] - top)
                _moments(pieces[piece], half, risks, mass, gain, nuisance, second)
            top, below, sums[:] = tops.max(), 0.0, 0
            for piece in range(len(bounds)):
                share = exp(tops[piece] - top)
                below += share * pieces[piece, 0] * (bounds[piece, 1] <= 0)
                for i in range(len(sums)):
                    sums[i] += share * pieces[piece, i]
            mean = risks[0] = sums[1] / sums[0]
            gains(risks[:1], cases, expected, table, grid, gain, weights)
            at_mean = _plugged_in(gain, nuisance, sums[4] / sums[0], kind, weights)
            out[0, window] = 2 * at_mean - 4 * sums[3] / sums[0]
            out[1, window], out[2, window] = top + math.log(sums[0]), mean
            out[3, window] = math.sqrt(max(sums[2] / sums[0] - mean**2, 0))
            out[4, window], out[5, window] = below / sums[0], top + math.log(sums[5])
    return out
