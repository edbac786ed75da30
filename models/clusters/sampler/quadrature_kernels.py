"""Every window's posterior, by quadrature over its log risk and any nuisance parameter.

A window's gain is its log-likelihood less the null's:

    gain(risk, nuisance) = cases * risk - expected * expm1(risk) + table[risk, nuisance]

`cases`, `expected` and `table` are sums over its areas, of their `AreaGains`. The table is on even
grids, and is interpolated in the log risk. `table_grid` is its first log risk and their spacing.
Arrays of (node, nuisance) are laid flat, so that their loops vectorise.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import exp
from envbayes.models.clusters.graph.likelihoods import LOG_PRECISION

N_NODES = 24  # of the Gauss-Legendre rule in the log risk
NODES, WEIGHTS = np.polynomial.legendre.leggauss(N_NODES)
ORDER = 8  # points in a Lagrange interpolation
DENOMINATORS = np.array(
    [np.prod([k - j for j in range(ORDER) if j != k]) for k in range(ORDER)], float
)
LOG_DROP = 10.0  # a range of log risks ends this far below the log posterior's peak
MIN_INSIDE = 10  # and has at least so many nodes above that
PRIOR_REACH, PRIOR_STEP = 64, 2**-10  # priors are tabulated this far from zero, and this finely

# The rows of `priors`: the log density, and the density of a plausible effect over that one.
LOG_PRIOR, EXCESS_RATIO = range(2)
# The rows of `nuisance`: its grid, the null's log posterior and log-likelihood there, and the
# scale whose mean the DIC plugs in.
VALUE, NULL_POSTERIOR, NULL_LOGP, PLUG_IN_SCALE = range(4)
# The integrals of the unnormalised posterior, times: 1, the log risk, its square, the
# log-likelihood, the nuisance's plug-in scale, and the excess ratio.
N_INTEGRALS = 6
MASS, RISK_SUM, SQUARE_SUM, LOGP_SUM, SCALE_SUM, EXCESS_SUM = range(N_INTEGRALS)
# The rows of the result. The last is the log Bayes factor under the prior of a plausible effect.
RESULTS = ("dic", "log_bayes_factor", "log_risk", "log_risk_sd", "prob_no_excess", "log_excess")
N_RESULTS = len(RESULTS)
DIC, LOG_BAYES_FACTOR, RISK_MEAN, RISK_SD, PROB_NO_EXCESS, LOG_EXCESS = range(N_RESULTS)


@inlined
def _lagrange(index: float, size: int, weights: np.ndarray) -> int:
    """Fill the (ORDER,) weights that interpolate at a fractional index. Return their first."""
    first = min(max(int(index) - ORDER // 2 + 1, 0), size - ORDER)
    if not 0 <= index <= size - 1:  # beyond a table, a log-likelihood is a straight line
        edge = 0 if index < 0 else ORDER - 2
        weights[:] = 0
        weights[edge + 1] = index - first - edge
        weights[edge] = 1 - weights[edge + 1]
        return first
    left = 1.0
    for k in range(ORDER):
        weights[k] = left / DENOMINATORS[k]
        left *= index - first - k
    right = 1.0
    for k in range(ORDER - 1, -1, -1):
        weights[k] *= right
        right *= index - first - k
    return first


@inlined
def fill_gains(
    risks: np.ndarray,
    cases: float,
    expected: float,
    table: np.ndarray,
    table_grid: np.ndarray,
    gain: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Write one window's gain, as the module states it, at each of `risks`.

    `table` is (table's risk, nuisance), with no rows for the Poisson. `gain` is (risk, nuisance)
    laid flat, and `weights` is (ORDER,) scratch.
    """
    n_nuisance = table.shape[1]
    if not len(table):
        for k in range(len(risks)):
            gain[k] = cases * risks[k] - expected * (exp(risks[k]) - 1)
        return
    for k in range(len(risks)):
        row = gain[k * n_nuisance : (k + 1) * n_nuisance]
        first = _lagrange((risks[k] - table_grid[0]) / table_grid[1], len(table), weights)
        poisson_gain = cases * risks[k] - expected * (exp(risks[k]) - 1)
        row[:] = poisson_gain
        for j in range(ORDER):
            weight, table_row = weights[j], table[first + j]
            for h in range(n_nuisance):
                row[h] += weight * table_row[h]


@inlined
def _look_up(prior: np.ndarray, risk: float) -> float:
    """Interpolate one row of `priors` linearly."""
    index = (risk + PRIOR_REACH) * (1 / PRIOR_STEP)
    below = np.uint32(index)
    return prior[below] + (index - below) * (prior[below + np.uint32(1)] - prior[below])


@inlined
def _adapt_span(
    span: np.ndarray, bounds: np.ndarray, risks: np.ndarray, peaks: np.ndarray, floor: float
) -> bool:
    """Widen or narrow a (low, high) span whose nodes miss the posterior's bulk. True if they did.

    The bulk is where `peaks` reaches `floor`. The span stays within `bounds`.
    """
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
    margin = 1.5 * (span[1] - span[0]) if short_left or short_right else 0.1 * (high - low)
    if short_left or not short_right:
        low -= margin
    if short_right or not short_left:
        high += margin
    span[0] = max(low, bounds[0])
    span[1] = min(high, bounds[1])
    return True


@inlined
def _fill_log_posterior(
    log_mass: np.ndarray,
    peaks: np.ndarray,
    risks: np.ndarray,
    gain: np.ndarray,
    nuisance: np.ndarray,
    log_prior: np.ndarray,
) -> float:
    """log_mass[k, h] = gain[k, h] + log prior(risks[k]) + the null's log posterior[h].

    Its maximum over h goes to the (node,) `peaks`, and its overall maximum is returned.
    """
    n_nuisance = nuisance.shape[1]
    top = -np.inf
    for k in range(N_NODES):
        prior = _look_up(log_prior, risks[k])
        peak = -np.inf
        if n_nuisance == 1:  # a loop's set-up would cost more than its work
            peak = log_mass[k] = gain[k] + prior
        else:
            for h in range(n_nuisance):
                flat = np.uint32(k * n_nuisance + h)
                log_mass[flat] = gain[flat] + nuisance[NULL_POSTERIOR, h] + prior
                peak = max(peak, log_mass[flat])
        peaks[k] = peak
        top = max(top, peak)
    return top


@inlined
def _integrate(
    integrals: np.ndarray,
    half_width: float,
    risks: np.ndarray,
    mass: np.ndarray,
    gain: np.ndarray,
    nuisance: np.ndarray,
    excess_ratio: np.ndarray,
    is_sought: bool,
) -> None:
    """Fill one piece's (N_INTEGRALS,) sums of half_width * WEIGHTS[k] * mass[k, h] * f(k, h)."""
    n_nuisance = nuisance.shape[1]
    total = risk_sum = square_sum = logp_sum = scale_sum = excess_sum = 0.0
    for k in range(N_NODES):
        row_mass = row_logp = row_scale = 0.0
        if n_nuisance == 1:
            row_mass = mass[k]
            row_logp = mass[k] * (gain[k] + nuisance[NULL_LOGP, 0])
        else:
            for h in range(n_nuisance):
                flat = np.uint32(k * n_nuisance + h)
                row_mass += mass[flat]
                row_logp += mass[flat] * (gain[flat] + nuisance[NULL_LOGP, h])
                row_scale += mass[flat] * nuisance[PLUG_IN_SCALE, h]
        weight = WEIGHTS[k] * half_width
        row_mass *= weight
        total += row_mass
        risk_sum += row_mass * risks[k]
        square_sum += row_mass * risks[k] ** 2
        logp_sum += weight * row_logp
        scale_sum += weight * row_scale
        if is_sought:
            excess_sum += row_mass * _look_up(excess_ratio, risks[k])
    integrals[MASS] = total
    integrals[RISK_SUM] = risk_sum
    integrals[SQUARE_SUM] = square_sum
    integrals[LOGP_SUM] = logp_sum
    integrals[SCALE_SUM] = scale_sum
    integrals[EXCESS_SUM] = excess_sum


@inlined
def _plug_in_logp(
    gain: np.ndarray, nuisance: np.ndarray, scale: float, nuisance_kind: int, weights: np.ndarray
) -> float:
    """The log-likelihood at `gain`'s first risk, and the nuisance with this plug-in `scale`."""
    if nuisance.shape[1] == 1:
        return gain[0] + nuisance[NULL_LOGP, 0]
    is_precision = nuisance_kind == LOG_PRECISION
    value = -2 * math.log(scale) if is_precision else math.log(scale / (1 - scale))
    index = (value - nuisance[VALUE, 0]) / (nuisance[VALUE, 1] - nuisance[VALUE, 0])
    first = _lagrange(index, nuisance.shape[1], weights)
    logp = 0.0
    for j in range(ORDER):
        logp += weights[j] * (gain[first + j] + nuisance[NULL_LOGP, first + j])
    return logp


@kernel
def window_posteriors(
    starts: np.ndarray,
    order: np.ndarray,
    kept: np.ndarray,
    totals: np.ndarray,
    tables: np.ndarray,
    table_grid: np.ndarray,
    priors: np.ndarray,
    bounds: np.ndarray,
    is_sought: np.ndarray,
    nuisance: np.ndarray,
    nuisance_kind: int,
) -> np.ndarray:
    """Summarise each window's posterior, as (N_RESULTS, window). One that is not kept gets NaN.

        posterior(risk, h) is proportional to exp(gain(risk, h)) * prior(risk) * null posterior(h)
        Bayes factor = the integral of that
        DIC = 2 * logp(posterior means) - 4 * E[logp]

    `starts`, `order` and `kept` are those of `Windows`. `totals` is (area, 2) and `tables` is
    (area, risk, nuisance), as in `AreaGains`. `priors` is (2, fine grid) and `nuisance` is
    (4, nuisance), with the rows named above. `bounds` is (piece, 2): it cuts the prior's support
    into pieces that are integrated apart, and none of which spans zero. `is_sought` flags those
    that the last result counts.
    """
    n_nuisance = nuisance.shape[1]
    log_prior, excess_ratio = priors[LOG_PRIOR], priors[EXCESS_RATIO]
    results = np.full((N_RESULTS, len(order)), np.nan)
    table = np.empty(tables.shape[1:])
    flat_table = table.ravel()
    risks, peaks = np.empty(N_NODES), np.empty(N_NODES)
    weights = np.empty(ORDER)
    gain, mass = np.empty(N_NODES * n_nuisance), np.empty(N_NODES * n_nuisance)
    piece_integrals = np.empty((len(bounds), N_INTEGRALS))  # each over exp(its piece's top)
    piece_tops = bounds[:, 0].copy()
    spans = bounds.copy()
    integrals = np.empty(N_INTEGRALS)
    for centre in range(len(starts) - 1):
        cases = expected = 0.0
        flat_table[:] = 0
        spans[:] = bounds
        for window in range(starts[centre], starts[centre + 1]):
            area = order[window]
            cases += totals[area, 0]
            expected += totals[area, 1]
            if len(flat_table):
                area_table = tables[area].ravel()
                for i in range(len(flat_table)):
                    flat_table[i] += area_table[i]
            if not kept[window]:
                continue

            # Each piece is integrated over the last window's span, if that still serves.
            for piece in range(len(bounds)):
                span = spans[piece]
                for _ in range(100):
                    half_width = (span[1] - span[0]) / 2
                    for k in range(N_NODES):
                        risks[k] = span[0] + half_width * (1 + NODES[k])
                    fill_gains(risks, cases, expected, table, table_grid, gain, weights)
                    top = _fill_log_posterior(mass, peaks, risks, gain, nuisance, log_prior)
                    if not _adapt_span(span, bounds[piece], risks, peaks, top - LOG_DROP):
                        break
                piece_tops[piece] = top
                for i in range(len(mass)):
                    mass[i] = exp(mass[i] - top)
                _integrate(
                    piece_integrals[piece],
                    half_width,
                    risks,
                    mass,
                    gain,
                    nuisance,
                    excess_ratio,
                    is_sought[piece],
                )

            top = piece_tops.max()
            mass_below_zero = 0.0
            integrals[:] = 0
            for piece in range(len(bounds)):
                factor = exp(piece_tops[piece] - top)
                if bounds[piece, 1] <= 0:
                    mass_below_zero += factor * piece_integrals[piece, MASS]
                for i in range(N_INTEGRALS):
                    integrals[i] += factor * piece_integrals[piece, i]

            total = integrals[MASS]
            mean = risks[0] = integrals[RISK_SUM] / total
            fill_gains(risks[:1], cases, expected, table, table_grid, gain, weights)
            scale = integrals[SCALE_SUM] / total
            logp_at_mean = _plug_in_logp(gain, nuisance, scale, nuisance_kind, weights)
            results[DIC, window] = 2 * logp_at_mean - 4 * integrals[LOGP_SUM] / total
            results[LOG_BAYES_FACTOR, window] = top + math.log(total)
            results[RISK_MEAN, window] = mean
            results[RISK_SD, window] = math.sqrt(max(integrals[SQUARE_SUM] / total - mean**2, 0))
            results[PROB_NO_EXCESS, window] = mass_below_zero / total
            results[LOG_EXCESS, window] = top + math.log(integrals[EXCESS_SUM])
    return results
