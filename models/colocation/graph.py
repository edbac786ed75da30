"""The model, as a PyMC graph.

A difference is a bias, a mismatch and the two instruments' errors. data/bands.py turns each
profile's zone into bands of cosine coefficients x. In one band, at smoothing length l,

    mismatch[l]   = M[station, zone, l] * w[profile, zone, l] * band_share
    variance[l]   = mismatch[l] + satellite_scale^2 * satellite[l] + ground[l]
    covariance[l] = correlation[l] * sqrt(mismatch[l] * mismatch[l - 1])
                    + satellite_scale^2 * noise_sharing * satellite_shared[l] + ground_shared[l]
    slope[l]      = covariance[l] / variance[l - 1]
    residual[l]   = variance[l] - slope[l] * covariance[l]
    x[l] - b      ~ Student-t(nu, mean = slope[l] * (x[l - 1] - b), variance = residual[l])

    log M              = mismatch_level + the curve effects of the station and zone
    log w              = level + tilt * standardised log length - the variance of that / 2
    logit(correlation) = logit(length_correlation) + an effect of the station and zone

`satellite` and `ground` are the stated variances. b is the bias, which only the first band has.
Each effect is a standard normal times its sd, and data/effects.py lays them out. The observed
variable `differences` holds every x, in multiples of the typical difference.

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
from envbayes.models.colocation.data.effects import PROFILE_SD, Effects
from envbayes.models.colocation.data.inputs import ColocationData
from envbayes.models.colocation.options import (
    BIAS,
    CORRELATION,
    EFFECT,
    LEVEL,
    MISMATCH,
    NU,
    PARAMETERS,
    RANGE,
    RELATIVE_BIAS,
    SCALE,
    SD_NAMES,
    SHARING,
)

LIKELIHOOD = "differences"

type Array = np.ndarray | TensorVariable


class Conditionals[ArrayT: Array](NamedTuple):
    """Each band's distribution at one length, given the length before."""

    log_mismatch: ArrayT  # (n_cells, n_lengths): log M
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
        log_mismatch, slope, variance = conditionals(pt, bands, effects, params)
        mismatch = bands.unit**2 * pt.exp(log_mismatch).reshape(pairs.shape)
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
    _, n_zones, n_lengths = effects.shape
    before = earlier(n_lengths)
    sds = xp.stack([params.get(name, 0.0) for name in SD_NAMES])
    scaled = params[EFFECT] * sds[effects.sd_index]
    log_mismatch = params[LEVEL] + effects.design @ scaled[effects.curves]
    log_mismatch = log_mismatch.reshape((-1, n_lengths))

    # Each stretch's level, and its tilt if there are several lengths: (1 or 2, n_stretches, 1).
    local = scaled[effects.local].reshape((-1, n_zones, effects.n_overpasses))
    local = (effects.layers @ local).reshape((-1, len(bands.cell), 1))
    log_factor = local[0] - sds[PROFILE_SD:] ** 2 @ effects.excess / 2  # log w
    correlation = 0.0
    if effects.gaps:
        log_factor = log_factor + local[1] * effects.position
        odds = xp.exp(scaled[effects.correlations]).reshape((-1, n_lengths - 1))
        odds = odds * params[CORRELATION] / (1 - params[CORRELATION])
        correlation = (odds / (1 + odds))[:, before][bands.cell[bands.stretch]]

    # From here on, arrays are (n_chains, n_lengths).
    mismatch = xp.exp(log_mismatch[bands.cell] + log_factor)[bands.stretch]
    mismatch = mismatch * band_shares(xp, bands.spectra, params[RANGE])[bands.spectrum, None]
    scale_squared = params.get(SCALE, 1.0) ** 2
    variance = mismatch + scale_squared * bands.satellite + bands.ground
    shared_mismatch = correlation * xp.sqrt(mismatch * mismatch[:, before])
    shared_noise = scale_squared * params.get(SHARING, 0.0) * bands.satellite_shared
    covariance = (shared_mismatch + bands.ground_shared + shared_noise) * bands.linked
    slope = MAX_LINK * covariance / variance[:, before]
    return Conditionals(log_mismatch, slope, variance - MAX_LINK * slope * covariance)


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
