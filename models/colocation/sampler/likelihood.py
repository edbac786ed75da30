"""The graph's likelihood and its gradient, from the compiled kernels."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, expit, gammaln, logit

from envbayes.models.colocation.data.bands import MAX_LINK, Bands, previous
from envbayes.models.colocation.data.effects import PROFILE_SD, TILT_SD, Effects
from envbayes.models.colocation.options import (
    CORRELATION,
    EXPONENT,
    GROUND_SCALE,
    LEVEL,
    NU,
    RANGE,
    RELATIVE_BIAS,
    SCALE,
    SD_NAMES,
    SHARING,
)
from envbayes.models.colocation.sampler import kernels

# The full parameter vector starts with these. The ranges, biases and correlations follow.
SCALARS = (*SD_NAMES, LEVEL, EXPONENT, SCALE, GROUND_SCALE, SHARING, NU)
AT_LEVEL, AT_EXPONENT, AT_NU = map(SCALARS.index, (LEVEL, EXPONENT, NU))
AT_GROUND_SCALE = SCALARS.index(GROUND_SCALE)
AT_LOCAL_SDS = slice(PROFILE_SD, TILT_SD + 1)  # the sds of the overpasses' effects
AT_NOISE = slice(SCALARS.index(SCALE), len(SCALARS))  # the two scales, the sharing and nu


class LogpAndGrads(NamedTuple):
    """The log density by stretch and length, and the gradient of the whole in each argument."""

    logp: np.ndarray  # (n_stretches * n_lengths,), less `log_normaliser`
    grad_cells: np.ndarray
    grad_local: np.ndarray
    grad_params: np.ndarray  # zero for the parameters that act through `cells` and `local`


class Likelihood:
    """The compiled likelihood, in terms of what the effects add up to.

    Parameters
    ----------
    bands
        The data's sufficient statistics.
    effects
        The layout of the effects.
    names
        The parameters that these data have a use for.

    Attributes
    ----------
    inputs : list of str
        Those parameters, in the order of the full vector.
    used : numpy.ndarray
        Whether each element of the full vector belongs to one of them.
    ranges, biases, correlations : slice
        Their places in the full vector.
    counts, repeats : numpy.ndarray
        The distinct numbers of coefficients in a term, and how many terms have each.
    """

    def __init__(self, bands: Bands, effects: Effects, names: Collection[str]) -> None:
        n_stations, n_zones, n_lengths = effects.shape
        self.effects = effects
        sizes = dict.fromkeys(SCALARS, 1)
        sizes |= {RANGE: n_zones, RELATIVE_BIAS: n_stations * n_zones, CORRELATION: n_lengths - 1}
        self.inputs = [name for name in sizes if name in names]
        self.used = np.repeat([name in names for name in sizes], [*sizes.values()])
        ends = np.cumsum([*sizes.values()])
        self.ranges, self.biases, self.correlations = map(slice, ends[-4:-1], ends[-3:])
        self.log_power = bands.signal.log_power.ravel()
        self.cell, self.spectra = bands.cell, np.ascontiguousarray(bands.spectra)
        self.zone = bands.spectra[kernels.ZONE].astype(int)
        self.terms = pack_terms(bands)
        self.counts, self.repeats = np.unique(bands.count[bands.count > 0], return_counts=True)

    def full_params(self, values: np.ndarray) -> np.ndarray:
        """The full parameter vector, from the flat values of `inputs`.

        A parameter that is not in use is zero, but for the ground's scale, which is then one.
        """
        params = np.zeros(len(self.used))
        params[AT_GROUND_SCALE] = 1
        params[self.used] = values
        return params

    def cells(self, scaled: np.ndarray, params: np.ndarray) -> np.ndarray:
        """What the shared effects add up to in each zone of each station.

        log_variance = level + design @ curve effects - variance of a stretch's effects / 2
        logit        = logit(correlation) + correlation effect

        The last part of the first line gives the stretches' lognormal effects a mean of one.

        Parameters
        ----------
        scaled
            (n_effects,): the effects times their sds.
        params
            The full parameter vector.

        Returns
        -------
        numpy.ndarray
            (n_cells, 2 * n_lengths - 1): the log variances, then the logits.
        """
        effects = self.effects
        curves = (effects.design @ scaled[effects.curves]).reshape(-1, len(effects.position))
        curves += params[AT_LEVEL] - params[AT_LOCAL_SDS] ** 2 @ effects.excess / 2
        logits = scaled[effects.correlations].reshape(len(curves), -1)
        return np.concatenate([curves, logits + logit(params[self.correlations])], axis=1)

    def __call__(self, cells: np.ndarray, local: np.ndarray, params: np.ndarray) -> LogpAndGrads:
        """Evaluate the likelihood and its gradients.

        Parameters
        ----------
        cells
            (n_cells, 2 * n_lengths - 1), from `cells`.
        local
            (n_local,): the overpasses' effects times their sds.
        params
            The full parameter vector.

        Returns
        -------
        LogpAndGrads
            The log density leaves out `log_normaliser`, but the gradient in nu includes it.
        """
        position, layers = self.effects.position, self.effects.layers
        n_cells, n_lengths, n_zones = len(cells), len(position), len(layers)
        local_shape = -1, n_zones, self.effects.n_overpasses
        scale, ground_scale, sharing, nu = params[AT_NOISE]

        shares, share_derivatives = kernels.spectrum(self.spectra, params[self.ranges])
        correlation = np.zeros((n_cells, n_lengths))
        correlation[:, 1:] = expit(cells[:, n_lengths:])
        stretch_effects = (layers @ local.reshape(local_shape)).ravel()
        stretch_effects[: len(self.cell)] += params[AT_EXPONENT] * self.log_power
        log_variance = kernels.stretch_variances(cells, self.cell, stretch_effects, position)
        arrays = log_variance, shares, correlation.ravel(), params[self.biases]
        logp, grad_log_variance, grad_log_shares, grad_log_correlation, grad_bias, grad_scalars = (
            kernels.likelihood(*arrays, scale**2, ground_scale**2, sharing, nu, *self.terms)
        )

        # The chain rule, back through the lines above.
        grad_curves, grad_stretch = kernels.stretch_gradients(
            grad_log_variance, self.cell, n_cells, position
        )
        grad_local = (layers.T @ grad_stretch[: len(local)].reshape(local_shape)).ravel()
        grad_logits = (grad_log_correlation.reshape(-1, n_lengths) * (1 - correlation))[:, 1:]
        n = self.counts
        grad_constant = self.repeats @ (digamma((nu + n) / 2) - digamma(nu / 2) - n / (nu - 2)) / 2
        grad_ranges = np.bincount(self.zone, grad_log_shares * share_derivatives, n_zones)
        grad_params = np.zeros(len(params))
        grad_params[AT_NOISE] = grad_scalars * (2 * scale, 2 * ground_scale, 1, 1)
        grad_params[AT_NU] += grad_constant
        grad_params[AT_EXPONENT] = grad_stretch[: len(self.cell)] @ self.log_power
        grad_params[self.ranges] = grad_ranges
        grad_params[self.biases] = grad_bias
        grad_cells = np.concatenate([grad_curves, grad_logits], axis=1)
        return LogpAndGrads(logp, grad_cells, grad_local, grad_params)


def log_normaliser(nu: float | np.ndarray, n: np.ndarray) -> np.ndarray:
    """The log normalising constant of an `n`-variate Student-t with unit variance."""
    return gammaln((nu + n) / 2) - gammaln(nu / 2) - n / 2 * np.log((nu - 2) * np.pi)


def pack_terms(bands: Bands) -> tuple[np.ndarray, np.ndarray]:
    """Lay out the terms as the `data` and `places` of `kernels.likelihood`.

    The last block is filled with terms that add nothing.
    """
    sums, n_lengths = bands.mean * bands.root_size, bands.count.shape[1]
    fields = {
        kernels.COUNT: bands.count,
        kernels.LINK: MAX_LINK * bands.linked,
        kernels.SQUARES: bands.squares,
        kernels.PRODUCTS: bands.products,
        kernels.PREV_SQUARES: previous(bands.squares),
        kernels.SUM: sums,
        kernels.PREV_SUM: previous(sums),
        kernels.N_LEVELS: bands.root_size**2,
        kernels.SATELLITE: bands.satellite,
        kernels.PREV_SATELLITE: previous(bands.satellite),
        kernels.SATELLITE_SHARED: bands.satellite_shared,
        kernels.GROUND: bands.ground,
        kernels.PREV_GROUND: previous(bands.ground),
        kernels.GROUND_SHARED: bands.ground_shared,
    }
    # By length, so that neighbouring terms seldom add to the same sum.
    length, chain = np.nonzero(bands.count.T)
    stretch = bands.stretch[chain]
    cell, slot = bands.cell[stretch], stretch * n_lengths + length
    indices = {
        kernels.AT_VARIANCE: slot,
        kernels.AT_SHARE: bands.spectrum[chain],
        kernels.AT_CORRELATION: cell * n_lengths + length,
        kernels.AT_BIAS: cell,
        kernels.AT_PREV_VARIANCE: slot - (length > 0),
    }
    n_blocks = -(-len(chain) // kernels.BLOCK)

    def in_blocks(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, -len(values) % kernels.BLOCK)).reshape(n_blocks, kernels.BLOCK)

    data = np.zeros((n_blocks, kernels.N_FIELDS * kernels.BLOCK))
    for offset, field in fields.items():
        data[:, offset : offset + kernels.BLOCK] = in_blocks(field[chain, length])
    places = np.zeros((n_blocks, kernels.BLOCK, kernels.N_PLACES), np.uint32)
    for column, index in indices.items():
        places[..., column] = in_blocks(index)
    return data, places
