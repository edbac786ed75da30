"""The model, as a PyMC graph.

A difference is a bias, a mismatch and the two instruments' errors. data/bands.py turns each
profile's zone into bands of cosine coefficients x. In one band, at smoothing length l,

    mismatch[l]   = M[station, zone, l] * w[profile, zone, l] * band_share
    variance[l]   = mismatch[l] + satellite_scale^2 * satellite[l] + ground_scale^2 * ground[l]
    covariance[l] = correlation[l] * sqrt(mismatch[l] * mismatch[l - 1])
                    + satellite_scale^2 * noise_sharing * satellite_shared[l]
                    + ground_scale^2 * ground_shared[l]
    slope[l]      = covariance[l] / variance[l - 1]
    residual[l]   = variance[l] - slope[l] * covariance[l]
    x[l] - b      ~ Student-t(nu, mean = slope[l] * (x[l - 1] - b), variance = residual[l])

    log M              = mismatch_level + the curve effects of the station and zone
    log w              = level + tilt * standardised log length - the variance of that / 2
                         + signal_exponent * log(the mean squared signal, over its zone's)
    logit(correlation) = logit(length_correlation) + an effect of the station and zone

`satellite` and `ground` are the stated variances. b is the bias, which only the first band has.
Each effect is a standard normal times its sd, and data/effects.py lays them out. The observed
variable `differences` holds every x, in multiples of the typical difference. The result,
`mismatch_variance`, is M times the long-run mean of w.

NUTS samples a compiled copy of this, so a change here must also be made in sampler/. The tests
compare the two.
"""

from collections.abc import Mapping
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.distributions.joint import joint_distribution
from envbayes.models.colocation.data.bands import MAX_LINK, Bands, earlier
from envbayes.models.colocation.data.effects import PROFILE_SD, TILT_SD, Effects
from envbayes.models.colocation.data.inputs import ColocationData
from envbayes.models.colocation.options import (
    BIAS,
    CORRELATION,
    EFFECT,
    EXPONENT,
    GROUND_SCALE,
    LEVEL,
    MISMATCH,
    NU,
    PARAMETERS,
    RANGE,
    RELATIVE_BIAS,
    SAMPLING_ERROR,
    SCALE,
    SD_NAMES,
    SHARING,
)

LIKELIHOOD = "differences"
SAMPLING_SD = 1.2  # in standard errors, which a few skewed values understate
NEGLIGIBLE = 1e-12  # the factor on w where the instruments agree exactly; a mean must stay positive

type Array = np.ndarray | TensorVariable


class LogVariances[ArrayT: Array](NamedTuple):
    """What the effects add up to."""

    sds: ArrayT  # those of `SD_NAMES`
    scaled: ArrayT  # (n_effects,): the effects times their sds
    log_mismatch: ArrayT  # (n_cells, n_lengths): log M
    log_factor: ArrayT  # (n_stretches, n_lengths): log w


class Conditionals[ArrayT: Array](NamedTuple):
    """Each band's distribution at one length, given the length before."""

    slope: ArrayT  # (n_chains, n_lengths)
    residual_variance: ArrayT  # (n_chains, n_lengths)


def build_graph(data: ColocationData, priors: Mapping[str, PriorOrConstant]) -> pm.Model:
    """Build the graph of the equations above, under the priors that are in use."""
    pairs, bands, effects = data.pairs, data.bands, data.effects
    coords = {"station": pairs.stations, "zone": pairs.zones, "smoothing": pairs.lengths}
    coords["term"] = effects.labels
    if effects.gaps:
        coords["gap"] = effects.gaps
    with pm.Model(coords=coords, model=None) as graph:
        params = {
            name: add_parameter(name, prior, dims=PARAMETERS[name].dims)
            for name, prior in priors.items()
        }
        params[EFFECT] = pm.Normal(EFFECT, dims="term")
        if EXPONENT in params:  # a fit saved in format 11 or earlier has neither
            graph.add_coord("aspect", ["level", "tilt"])
            dims = "aspect", "station", "zone"
            params[SAMPLING_ERROR] = pm.Normal(SAMPLING_ERROR, sigma=SAMPLING_SD, dims=dims)
        slope, variance = conditionals(pt, bands, effects, params)
        mismatch = mismatch_variance(pt, bands, effects, params)
        pm.Deterministic(MISMATCH, mismatch, dims=("station", "zone", "smoothing"))
        pm.Deterministic(BIAS, bands.unit * params[RELATIVE_BIAS], dims=("station", "zone"))

        # What the bias adds to each coefficient, beyond what the length before passes on.
        shift = params[RELATIVE_BIAS].ravel()[bands.cell[bands.stretch], None] * (1 - slope)
        observed = bands.coefficients[bands.is_counted]
        graph.add_coord("coefficient", range(len(observed)))
        joint_distribution(
            LIKELIHOOD,
            "BandStudentT",
            [shift * bands.root_size, slope, variance, params[NU]],
            observed.shape,
            partial(_logp, bands),
            partial(_draw, bands),
            observed=observed,
            dims="coefficient",
        )
    return graph


def _logp(
    bands: Bands,
    value: TensorVariable,
    shift: TensorVariable,
    slope: TensorVariable,
    variance: TensorVariable,
    nu: TensorVariable,
) -> TensorVariable:
    """A band's n residuals are multivariate Student-t. Sums over bands are all that this needs."""
    # A length that is not counted repeats the one before, or else is not linked to the next.
    counted = bands.is_counted
    places = np.maximum.accumulate(counted * counted.cumsum().reshape(counted.shape), axis=1)
    x, before = pt.concatenate([[0.0], value])[places], earlier(counted.shape[1])
    total, squares, products = (
        pt.zeros(bands.count.shape)[bands.chain].inc(terms) for terms in (x, x**2, x * x[:, before])
    )
    squares += slope**2 * squares[:, before] - 2 * slope * products
    squares += shift * (shift - 2 * (total - slope * total[:, before]))

    n = bands.count
    logp = pt.gammaln((nu + n) / 2) - pt.gammaln(nu / 2)
    logp -= n / 2 * pt.log((nu - 2) * np.pi * variance)
    logp -= (nu + n) / 2 * pt.log1p((n > 0) * squares / ((nu - 2) * variance))
    return logp.sum()


def _draw(
    bands: Bands,
    shift: np.ndarray,
    slope: np.ndarray,
    variance: np.ndarray,
    nu: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """New coefficients, length by length."""
    chain, counted = bands.chain, bands.is_counted
    sd = np.sqrt(variance * (nu - 2) / rng.chisquare(nu, variance.shape))
    x = shift[chain] + sd[chain] * rng.standard_normal(counted.shape)
    for length in range(1, counted.shape[1]):
        drawn = x[:, length] + slope[chain, length] * x[:, length - 1]
        x[:, length] = np.where(counted[:, length], drawn, x[:, length - 1])
    return x[counted]


def conditionals[ArrayT: Array](
    xp: ModuleType, bands: Bands, effects: Effects, params: Mapping[str, ArrayT]
) -> Conditionals[ArrayT]:
    """Work out the slopes and variances of the equations above.

    Parameters
    ----------
    xp
        `pytensor.tensor` for the graph, or `numpy` for one draw.
    bands
        The data's sufficient statistics.
    effects
        The layout of the effects.
    params
        The parameters that are in use, and `effect`.

    Returns
    -------
    Conditionals
        In multiples of `bands.unit`.
    """
    n_lengths = effects.shape[2]
    before = earlier(n_lengths)
    _, scaled, log_mismatch, log_factor = log_variances(xp, bands, effects, params)
    correlation = 0.0
    if effects.gaps:
        odds = xp.exp(scaled[effects.correlations]).reshape((-1, n_lengths - 1))
        odds = odds * params[CORRELATION] / (1 - params[CORRELATION])
        correlation = (odds / (1 + odds))[:, before][bands.cell[bands.stretch]]

    # From here on, arrays are (n_chains, n_lengths).
    mismatch = xp.exp(log_mismatch[bands.cell] + log_factor)[bands.stretch]
    mismatch = mismatch * band_shares(xp, bands.spectra, params[RANGE])[bands.spectrum, None]
    scale_squared = params.get(SCALE, 1.0) ** 2
    ground_squared = params.get(GROUND_SCALE, 1.0) ** 2
    variance = mismatch + scale_squared * bands.satellite + ground_squared * bands.ground
    shared_mismatch = correlation * xp.sqrt(mismatch * mismatch[:, before])
    shared_noise = scale_squared * params.get(SHARING, 0.0) * bands.satellite_shared
    shared_ground = ground_squared * bands.ground_shared
    covariance = (shared_mismatch + shared_ground + shared_noise) * bands.linked
    slope = MAX_LINK * covariance / variance[:, before]
    return Conditionals(slope, variance - MAX_LINK * slope * covariance)


def log_variances[ArrayT: Array](
    xp: ModuleType, bands: Bands, effects: Effects, params: Mapping[str, ArrayT]
) -> LogVariances[ArrayT]:
    """Add up log M and log w. The arguments are those of `conditionals`."""
    _, n_zones, n_lengths = effects.shape
    sds = xp.stack([params.get(name, 0.0) for name in SD_NAMES])
    scaled = params[EFFECT] * sds[effects.sd_index]
    log_mismatch = params[LEVEL] + effects.design @ scaled[effects.curves]

    # Each stretch's level, and its tilt if there are several lengths: (1 or 2, n_stretches, 1).
    local = scaled[effects.local].reshape((-1, n_zones, effects.n_overpasses))
    local = (effects.layers @ local).reshape((-1, len(bands.cell), 1))
    log_factor = local[0] - sds[PROFILE_SD:] ** 2 @ effects.excess / 2
    log_factor = log_factor + params.get(EXPONENT, 0.0) * bands.signal.log_power.reshape(-1, 1)
    if effects.gaps:
        log_factor = log_factor + local[1] * effects.position
    return LogVariances(sds, scaled, log_mismatch.reshape((-1, n_lengths)), log_factor)


def mismatch_variance[ArrayT: Array](
    xp: ModuleType, bands: Bands, effects: Effects, params: Mapping[str, ArrayT]
) -> ArrayT:
    """The long run's mismatch variance, in the data's units: (n_stations, n_zones, n_lengths).

    mean     = sum(weight * w), over a cell's n stretches
    share    = weight * w / mean
    level_se = sqrt(n / (n - 1) * sum((share - weight)^2)), or what the levels' sds imply if more
    tilt_se  = the tilts' sd * sqrt(sum(share^2)) * standardised log length
    result   = M * mean * exp(level_se * sampling_error[0] + tilt_se * sampling_error[1])

    The mean is over the cell's own stretches. That of a lognormal would be far too large where
    layers come and go, and would let one zone's variety inflate another's. `sampling_error`,
    which no data inform, is how far the long run differs from these overpasses. The arguments are
    those of `conditionals`.
    """
    sds, _, log_mismatch, log_factor = log_variances(xp, bands, effects, params)
    typical = bands.unit**2 * xp.exp(log_mismatch).reshape(effects.shape)
    if SAMPLING_ERROR not in params:
        return typical

    # Stretches are (n_zones, n_overpasses, n_lengths), and `members.T @` sums them by station.
    weights, members = bands.signal.weights[..., None], bands.signal.members
    factor = xp.exp(log_factor) * np.where(bands.is_exact, NEGLIGIBLE, 1)
    weighted = weights * factor.reshape((*weights.shape[:2], -1))
    n = members.T @ (weights > 0)
    mean = members.T @ weighted + (n == 0)  # a cell with no values keeps M
    share = weighted / (members @ mean)

    # The variance of a stretch's level, and of its tilt at each length.
    level_variance = sds[PROFILE_SD:TILT_SD] ** 2 @ effects.excess[:-1]
    tilt_variance = sds[TILT_SD] ** 2 * effects.excess[-1]
    observed = members.T @ (share - weights) ** 2 * n / (n - 1).clip(1)
    level_se = xp.sqrt(xp.maximum(observed, members.T @ weights**2 * level_variance))
    error = level_se * params[SAMPLING_ERROR][0].T[..., None]
    if effects.gaps:
        tilt_se = xp.sqrt(members.T @ share**2 * tilt_variance) * np.sign(effects.position)
        error = error + tilt_se * params[SAMPLING_ERROR][1].T[..., None]
    return typical * (mean * xp.exp(error)).transpose(1, 0, 2)


def band_shares[ArrayT: Array](xp: ModuleType, spectra: np.ndarray, ranges: ArrayT) -> ArrayT:
    """The mean, over each band, of the spectrum of an exponentially correlated series.

    flatness    = tanh(spacing / (2 * range))
    angle(edge) = atan(tan(pi / 2 * edge) / flatness)
    share       = 2 / pi * (angle(high_edge) - angle(low_edge)) / (high_edge - low_edge)

    `spectra` is (4, n_spectra), as in `Bands`, and `ranges` is (n_zones,). Returns (n_spectra,).
    """
    zone, spacing, low_edge, high_edge = spectra
    low, high = np.tan(np.pi / 2 * np.array([low_edge, high_edge]))
    flatness = xp.tanh(spacing / (2 * ranges[zone.astype(int)]))
    angle = xp.arctan(flatness * (high - low) / (flatness**2 + high * low))
    return 2 / np.pi * angle / (high_edge - low_edge)
