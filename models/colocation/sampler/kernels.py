"""The likelihood of graph.py with its gradient, compiled.

A term is one band of one stretch at one smoothing length; bands.py explains those words. Terms are
worked in blocks of BLOCK. A block is one flat array whose fields lie at offsets that are known at
compile time, so `data[COUNT + i]` is the count of term i. That lets the compiler vectorise the loop
over terms. `PREV` marks a value at the length before, and `grad_x` is the log density's derivative
in x.

A change to the model must also be made in graph.py. The tests compare the two.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import dot, exp, log

BLOCK = 64
N_FIELDS, N_WORK, N_PLACES = 14, 10, 5

# The fields of a block's `data`, which `likelihood.pack_terms` fills from `Bands`.
(
    COUNT,  # of coefficients in the band
    LINK,  # `bands.MAX_LINK` if there is a length before to condition on, or else 0
    SQUARES,  # the sum of the coefficients' squares
    PRODUCTS,  # and of their products with those of the length before
    PREV_SQUARES,
    SUM,  # of the differences over the stretch's levels; 0 beyond the first band
    PREV_SUM,
    N_LEVELS,  # in the stretch; 0 beyond the first band
    SATELLITE,  # the stated variance
    PREV_SATELLITE,
    SATELLITE_SHARED,  # its covariance with the length before, if the errors are nested
    GROUND,
    PREV_GROUND,
    GROUND_SHARED,
) = range(0, N_FIELDS * BLOCK, BLOCK)

# The fields of a block's `work`: five inputs, then five outputs.
(
    MISMATCH_SD,
    PREV_MISMATCH_SD,
    BAND_SHARE,
    CORRELATION,
    BIAS,
    LOGP,
    GRAD_SCALE,  # through the two variances alone
    GRAD_SHARED_NOISE,  # in the product scale_squared * sharing
    GRAD_GROUND,  # in ground_squared
    GRAD_NU,
) = range(0, N_WORK * BLOCK, BLOCK)
# These outputs overwrite the inputs that they belong to.
GRAD_LOG_VARIANCE, GRAD_PREV_LOG_VARIANCE = MISMATCH_SD, PREV_MISMATCH_SD
GRAD_LOG_CORRELATION, GRAD_BIAS = CORRELATION, BIAS

# The columns of `places`: a term's index in each of `likelihood`'s arrays.
AT_VARIANCE, AT_SHARE, AT_CORRELATION, AT_BIAS, AT_PREV_VARIANCE = range(N_PLACES)
# The rows of `spectra`: a band's zone, the metres between levels, and its two edges over pi.
ZONE, SPACING, LOW_EDGE, HIGH_EDGE = range(4)


@inlined
def _student_t(
    squares: float, variance: float, n: float, nu: float
) -> tuple[float, float, float, float]:
    """The log density of n Student-t residuals with one scale, from their sum of squares.

    logp = -n / 2 * log(variance) - (nu + n) / 2 * log(1 + squares / ((nu - 2) * variance))

    It leaves out `log_normaliser`. Returns it, then its gradient in `squares`, `variance`
    and `nu`.
    """
    precision = 1 / variance
    ratio = squares * precision / (nu - 2)
    log_tail = log(1 + ratio)
    logp = -0.5 * (n * log(variance) + (nu + n) * log_tail)
    weight = 0.5 * (nu + n) / (1 + ratio)
    grad_squares = -weight * precision / (nu - 2)
    grad_variance = (weight * ratio - 0.5 * n) * precision
    return logp, grad_squares, grad_variance, weight * ratio / (nu - 2) - 0.5 * log_tail


@kernel
def _block_logp(
    data: np.ndarray,
    work: np.ndarray,
    scale_squared: float,
    ground_squared: float,
    sharing: float,
    nu: float,
) -> None:
    """The log density and gradient of each term of a block, given the length before.

    variance   = mismatch_sd^2 * band_share + scale_squared * satellite + ground_squared * ground
    covariance = link * (correlation * mismatch_sd * prev_mismatch_sd * band_share
                         + scale_squared * sharing * satellite_shared
                         + ground_squared * ground_shared)
    slope      = covariance / prev_variance
    x - b      ~ Student-t(nu, mean slope * (prev_x - b), variance - slope * covariance)

    x is the band's coefficients. b is bias * sqrt(n_levels), so only the first band has one.
    `data` is (N_FIELDS * BLOCK,). `work` is (N_WORK * BLOCK,), and receives the outputs.
    """
    for i in range(BLOCK):
        link, bias, band_share = data[LINK + i], work[BIAS + i], work[BAND_SHARE + i]
        sd, prev_sd = work[MISMATCH_SD + i], work[PREV_MISMATCH_SD + i]
        satellite, prev_satellite = data[SATELLITE + i], data[PREV_SATELLITE + i]
        ground, prev_ground = data[GROUND + i], data[PREV_GROUND + i]
        products, prev_squares = data[PRODUCTS + i], data[PREV_SQUARES + i]
        n_levels, prev_sum = data[N_LEVELS + i], data[PREV_SUM + i]

        # The regression on the length before.
        mismatch, prev_mismatch = sd**2 * band_share, prev_sd**2 * band_share
        shared_mismatch = link * sd * prev_sd * band_share * work[CORRELATION + i]
        shared_noise = link * data[SATELLITE_SHARED + i]
        shared_ground = link * data[GROUND_SHARED + i]
        covariance = shared_mismatch + scale_squared * sharing * shared_noise
        covariance += ground_squared * shared_ground
        variance = mismatch + scale_squared * satellite + ground_squared * ground
        prev_variance = (
            prev_mismatch + scale_squared * prev_satellite + ground_squared * prev_ground
        )
        prev_precision = 1 / prev_variance
        slope = covariance * prev_precision

        # Its residuals' sum of squares, first without the bias.
        shift, residual_sum = bias * (1 - slope), data[SUM + i] - slope * prev_sum
        squares = data[SQUARES + i] - slope * (2 * products - slope * prev_squares)
        squares = max(squares + shift * (n_levels * shift - 2 * residual_sum), 0.0)
        logp, grad_squares, grad_variance, grad_nu = _student_t(
            squares, variance - slope * covariance, data[COUNT + i], nu
        )

        # The chain rule, back through those two steps.
        grad_shift = 2 * grad_squares * (n_levels * shift - residual_sum)
        grad_slope = 2 * grad_squares * (slope * prev_squares - products + shift * prev_sum)
        grad_slope -= grad_shift * bias + grad_variance * covariance
        grad_covariance = grad_slope * prev_precision - grad_variance * slope
        grad_prev_variance = -grad_slope * slope * prev_precision
        through_covariance = 0.5 * grad_covariance * shared_mismatch

        work[LOGP + i] = logp
        work[GRAD_LOG_VARIANCE + i] = grad_variance * mismatch + through_covariance
        work[GRAD_PREV_LOG_VARIANCE + i] = grad_prev_variance * prev_mismatch + through_covariance
        work[GRAD_LOG_CORRELATION + i] = grad_covariance * shared_mismatch
        work[GRAD_BIAS + i] = grad_shift * (1 - slope)
        work[GRAD_SHARED_NOISE + i] = grad_covariance * shared_noise
        work[GRAD_SCALE + i] = grad_variance * satellite + grad_prev_variance * prev_satellite
        grad_ground = grad_variance * ground + grad_prev_variance * prev_ground
        work[GRAD_GROUND + i] = grad_ground + grad_covariance * shared_ground
        work[GRAD_NU + i] = grad_nu


@kernel
def likelihood(
    log_variance: np.ndarray,
    shares: np.ndarray,
    correlation: np.ndarray,
    bias: np.ndarray,
    scale_squared: float,
    ground_squared: float,
    sharing: float,
    nu: float,
    data: np.ndarray,
    places: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The sum of `_block_logp` over the bands of each stretch and length, and its gradients.

    Parameters
    ----------
    log_variance
        (n_stretches * n_lengths,): of the mismatch.
    shares
        (n_spectra,): each kind of band's share of the mismatch, from `spectrum`.
    correlation
        (n_cells * n_lengths,): of the mismatch with that at the length before.
    bias
        (n_cells,).
    scale_squared, ground_squared
        The factors on the satellite's and the ground's stated variances.
    sharing
        The part of the satellite's nested error that successive lengths share.
    nu
        The degrees of freedom, above 2.
    data
        (n_blocks, N_FIELDS * BLOCK).
    places
        (n_blocks, BLOCK, N_PLACES).

    Returns
    -------
    logp : numpy.ndarray
        Shaped as `log_variance`. It leaves out `log_normaliser`, and so do the gradients.
    grad_log_variance, grad_log_shares, grad_log_correlation, grad_bias : numpy.ndarray
        Of the total, shaped as the first four arguments.
    grad_scalars : numpy.ndarray
        (4,): in `scale_squared`, `ground_squared`, `sharing` and `nu`.
    """
    sd = np.empty(len(log_variance))
    for n in range(len(sd)):
        sd[n] = exp(0.5 * log_variance[n])
    logp, grad_log_variance = np.zeros(len(sd)), np.zeros(len(sd))
    grad_log_shares, grad_log_correlation = np.zeros(len(shares)), np.zeros(len(correlation))
    grad_bias, work = np.zeros(len(bias)), np.empty(N_WORK * BLOCK)
    grad_scale = grad_ground = grad_shared_noise = grad_nu = 0.0
    for block in range(len(data)):
        at = places[block]
        for i in range(BLOCK):  # gather the inputs
            work[MISMATCH_SD + i] = sd[at[i, AT_VARIANCE]]
            work[PREV_MISMATCH_SD + i] = sd[at[i, AT_PREV_VARIANCE]]
            work[BAND_SHARE + i] = shares[at[i, AT_SHARE]]
            work[CORRELATION + i] = correlation[at[i, AT_CORRELATION]]
            work[BIAS + i] = bias[at[i, AT_BIAS]]
        _block_logp(data[block], work, scale_squared, ground_squared, sharing, nu)
        for i in range(BLOCK):  # add up the outputs
            grad_here, grad_prev = work[GRAD_LOG_VARIANCE + i], work[GRAD_PREV_LOG_VARIANCE + i]
            logp[at[i, AT_VARIANCE]] += work[LOGP + i]
            grad_log_variance[at[i, AT_VARIANCE]] += grad_here
            grad_log_variance[at[i, AT_PREV_VARIANCE]] += grad_prev
            grad_log_shares[at[i, AT_SHARE]] += grad_here + grad_prev
            grad_log_correlation[at[i, AT_CORRELATION]] += work[GRAD_LOG_CORRELATION + i]
            grad_bias[at[i, AT_BIAS]] += work[GRAD_BIAS + i]
            grad_scale += work[GRAD_SCALE + i]
            grad_shared_noise += work[GRAD_SHARED_NOISE + i]
            grad_ground += work[GRAD_GROUND + i]
            grad_nu += work[GRAD_NU + i]
    grad_scale += sharing * grad_shared_noise
    grad_scalars = np.array((grad_scale, grad_ground, scale_squared * grad_shared_noise, grad_nu))
    return logp, grad_log_variance, grad_log_shares, grad_log_correlation, grad_bias, grad_scalars


@kernel
def stretch_variances(
    cells: np.ndarray, cell: np.ndarray, local: np.ndarray, position: np.ndarray
) -> np.ndarray:
    """The log mismatch variance of each stretch at each length.

    log_variance[n, k] = cells[cell[n], k] + level[n] + tilt[n] * position[k]

    `cells` is (n_cells, n_lengths or more), `cell` is (n_stretches,) and `position` is
    (n_lengths,). `local` is (2 * n_stretches,): the levels and then the tilts, which are absent if
    there is one length. Returns (n_stretches * n_lengths,).
    """
    n_stretches, n_lengths = len(cell), len(position)
    log_variance = np.empty(n_stretches * n_lengths)
    for n in range(n_stretches):
        tilt = local[n_stretches + n] if n_lengths > 1 else 0.0
        for k in range(n_lengths):
            log_variance[n * n_lengths + k] = cells[cell[n], k] + local[n] + tilt * position[k]
    return log_variance


@kernel
def stretch_gradients(
    grad: np.ndarray, cell: np.ndarray, n_cells: int, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Carry a gradient of (n_stretches * n_lengths,) back through `stretch_variances`.

    grad_cells[c, k] = the sum of grad[n, k] over the stretches n of cell c
    grad_level[n]    = sum(grad[n]),  grad_tilt[n] = sum(grad[n] * position)

    Returns (n_cells, n_lengths), and (2 * n_stretches,) for the levels and then the tilts.
    """
    n_stretches, n_lengths = len(cell), len(position)
    grad_cells, grad_local = np.zeros((n_cells, n_lengths)), np.zeros(2 * n_stretches)
    for n in range(n_stretches):
        for k in range(n_lengths):
            value = grad[n * n_lengths + k]
            grad_cells[cell[n], k] += value
            grad_local[n] += value
            grad_local[n_stretches + n] += value * position[k]
    return grad_cells, grad_local


@kernel
def station_shift(coefficients: np.ndarray, station: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far each overpass's effects move with their station's values.

    shift[n] = coefficients[n] @ values[station[n]]

    `coefficients` is (n_local, n_values), `station` is (n_local,) and `values` is
    (n_stations, n_values). Returns (n_local,).
    """
    shift = np.empty(len(station))
    for n in range(len(station)):
        shift[n] = dot(coefficients[n], values[station[n]])
    return shift


@kernel
def station_shift_grad(
    coefficients: np.ndarray, station: np.ndarray, grad_shift: np.ndarray, grad_values: np.ndarray
) -> None:
    """Carry a gradient back through `station_shift`, whose shapes these arrays have.

    grad_values[station[n]] += coefficients[n] * grad_shift[n]
    """
    for n in range(len(station)):
        row, target, weight = coefficients[n], grad_values[station[n]], grad_shift[n]
        for k in range(len(row)):
            target[k] += row[k] * weight


@kernel
def spectrum(spectra: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over each band of an exponentially correlated series' spectrum, as in the graph.

    flatness    = tanh(spacing / (2 * range))
    angle(edge) = atan(tan(pi / 2 * edge) / flatness)
    share       = 2 / pi * (angle(high_edge) - angle(low_edge)) / (high_edge - low_edge)

    `spectra` is (4, n_spectra) and `ranges` is (n_zones,). Returns the shares, and the derivatives
    of their logs in the range, each (n_spectra,).
    """
    shares, log_derivatives = np.empty(spectra.shape[1]), np.empty(spectra.shape[1])
    for n in range(len(shares)):
        zone_range = ranges[int(spectra[ZONE, n])]
        low_edge, high_edge = spectra[LOW_EDGE, n], spectra[HIGH_EDGE, n]
        low, high = math.tan(math.pi / 2 * low_edge), math.tan(math.pi / 2 * high_edge)
        half_decay = spectra[SPACING, n] / (2 * zone_range)
        flatness = math.tanh(half_decay)
        angle = math.atan(flatness * (high - low) / (flatness**2 + high * low))
        d_angle = low / (flatness**2 + low**2) - high / (flatness**2 + high**2)  # in the flatness
        shares[n] = 2 / math.pi * angle / (high_edge - low_edge)
        log_derivatives[n] = -d_angle / angle * (1 - flatness**2) * half_decay / zone_range
    return shares, log_derivatives
