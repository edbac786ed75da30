"""The model, as a PyMC graph. docs/colocation.md has the same equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.models.colocation.data.bands import Bands, earlier, previous
from envbayes.models.colocation.data.effects import Effects
from envbayes.models.colocation.data.pairs import Pairs
from envbayes.models.colocation.options import (
    BIAS,
    CORRELATION,
    DIMS,
    EFFECT,
    LEVEL,
    MISMATCH,
    NU,
    RANGE,
    RELATIVE_BIAS,
    SCALE,
    SD_NAMES,
    SHARING,
)
from envbayes.models.colocation.sampler.kernels import MAX_LINK

LIKELIHOOD = "differences"


def build(
    pairs: Pairs, bands: Bands, effects: Effects, priors: Mapping[str, PriorOrConstant]
) -> pm.Model:
    coords = {"station": pairs.stations, "zone": pairs.zones, "smoothing": pairs.lengths}
    coords |= {"term": effects.labels} | ({"gap": effects.gaps} if effects.gaps else {})
    with pm.Model(coords=coords, model=None) as model:
        given = {
            name: add_parameter(name, priors[name], dims=DIMS.get(name, ())) for name in priors
        }
        given[EFFECT] = pm.Normal(EFFECT, dims="term")
        log_variance, slope, rest = conditionals(pt, bands, effects, given)
        mismatch = bands.unit**2 * pt.exp(log_variance).reshape(pairs.shape)
        pm.Deterministic(MISMATCH, mismatch, dims=("station", "zone", "smoothing"))
        pm.Deterministic(BIAS, bands.unit * given[RELATIVE_BIAS], dims=DIMS[RELATIVE_BIAS])

        # Given the length before, a band's coefficients are multivariate Student-t.
        shift = given[RELATIVE_BIAS].ravel()[bands.cell[bands.stretch], None] * (1 - slope)
        shift *= bands.root_size
        squares = bands.squares - 2 * slope * bands.products + slope**2 * previous(bands.squares)
        squares += shift * (shift - 2 * (bands.mean - slope * previous(bands.mean)))
        nu, n = given[NU], bands.count
        logp = (
            pt.gammaln((nu + n) / 2) - pt.gammaln(nu / 2) - n / 2 * pt.log((nu - 2) * np.pi * rest)
        )
        logp -= (nu + n) / 2 * pt.log1p((n > 0) * squares / ((nu - 2) * rest))
        pm.Potential(LIKELIHOOD, logp.sum())
    return model


def conditionals(
    xp: Any, bands: Bands, effects: Effects, given: Mapping[str, Any]
) -> tuple[Any, Any, Any]:
    """The log mismatch variance by cell and length; and by chain and length, the slope on the
    length before and the variance that is left. `xp` is NumPy or PyTensor."""
    n_lengths, cell = effects.shape[2], bands.cell[bands.stretch]
    before = earlier(n_lengths)
    spreads = xp.stack([given.get(name, 0.0) for name in SD_NAMES])
    effect = given[EFFECT] * spreads[effects.sd_index]
    log_variance = (given[LEVEL] + effects.design @ effect[effects.curves]).reshape((-1, n_lengths))
    local = effect[effects.local].reshape((-1, effects.shape[1], effects.n_overpasses))
    local = (effects.layers @ local).reshape((-1, len(bands.cell), 1))
    own, correlation = local[0] - spreads[-3:] ** 2 @ effects.excess / 2, 0.0
    if effects.gaps:
        own = own + local[1] * effects.position
        odds = xp.exp(effect[effects.correlations]).reshape((-1, n_lengths - 1))
        odds = odds * given[CORRELATION] / (1 - given[CORRELATION])
        correlation = (odds / (1 + odds))[:, before][cell]

    mismatch = xp.exp(log_variance[bands.cell] + own)[bands.stretch]
    mismatch = mismatch * band_shares(xp, bands.spectra, given[RANGE])[bands.spectrum, None]
    scale = given.get(SCALE, 1.0) ** 2
    variance = mismatch + scale * bands.satellite + bands.ground
    shared = correlation * xp.sqrt(mismatch * mismatch[:, before]) + bands.ground_shared
    shared = (shared + scale * given.get(SHARING, 0.0) * bands.satellite_shared) * bands.linked
    slope = MAX_LINK * shared / variance[:, before]
    return log_variance, slope, variance - MAX_LINK * slope * shared


def band_shares(xp: Any, spectra: np.ndarray, ranges: Any) -> Any:
    """The mean, over each band, of the spectrum of an exponentially correlated series."""
    zone, step, *edges = spectra
    low, high = np.tan(np.pi / 2 * np.array(edges))
    flatness = xp.tanh(step / (2 * ranges[zone.astype(int)]))
    angle = xp.arctan(flatness * (high - low) / (flatness**2 + high * low))
    return 2 / np.pi * angle / (edges[1] - edges[0])
