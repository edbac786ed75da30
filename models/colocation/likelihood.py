"""The graph's likelihood and its gradient, from the compiled kernels."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.special import digamma, expit, gammaln, logit

from envbayes.models.colocation import kernels
from envbayes.models.colocation.bands import Bands, previous
from envbayes.models.colocation.effects import Effects
from envbayes.models.colocation.options import (
    CORRELATION,
    FREEDOM,
    LEVEL,
    RANGE,
    RELATIVE_BIAS,
    SCALE,
    SHARING,
    SPREADS,
)

SCALARS = (*SPREADS, LEVEL, SCALE, SHARING, FREEDOM)
AT_LEVEL, AT_FREEDOM = map(SCALARS.index, (LEVEL, FREEDOM))
OWN_SPREADS = slice(AT_LEVEL - 3, AT_LEVEL)


class Likelihood:
    """The compiled likelihood, in terms of what the effects add up to.

    `cells` has a row for each station's zone: its log mismatch variances, then the logits of its
    correlations. `own` is the overpasses' effects times their spreads. `every` is all the
    parameters.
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
        self.cell, self.spectra = bands.cell, np.ascontiguousarray(bands.spectra)
        self.zone = bands.spectra[0].astype(int)
        self.terms = _blocks(bands)
        self.counts, self.repeats = np.unique(bands.count[bands.count > 0], return_counts=True)

    def every(self, given: np.ndarray) -> np.ndarray:
        """With zeros for the parameters that these data have no use for."""
        every = np.zeros(len(self.used))
        every[self.used] = given
        return every

    def cells(self, scaled: np.ndarray, every: np.ndarray) -> np.ndarray:
        """From the effects times their spreads. The stretches' factors get a mean of one."""
        effects, x = self.effects, self.effects.position
        curves = (effects.design @ scaled[effects.curves]).reshape(-1, len(x))
        curves += every[AT_LEVEL] - every[OWN_SPREADS] ** 2 @ effects.excess / 2
        logits = scaled[effects.correlations].reshape(len(curves), -1)
        return np.hstack([curves, logits + logit(every[self.correlations])])

    def __call__(self, cells: np.ndarray, own: np.ndarray, every: np.ndarray) -> tuple[Any, ...]:
        """By stretch and length, less `constant`. Then the whole's gradient in each argument."""
        x, n = self.effects.position, self.counts
        scale, sharing, nu = every[AT_LEVEL + 1 : len(SCALARS)]
        shares, slopes = kernels.spectrum(self.spectra, every[self.ranges])
        correlation = np.zeros((len(cells), len(x)))
        correlation[:, 1:] = expit(cells[:, len(x) :])
        shape = -1, len(layers := self.effects.layers), self.effects.n_overpasses
        variances = kernels.stretch_variances(
            cells, self.cell, (layers @ own.reshape(shape)).ravel(), x
        )
        arrays = variances, shares, correlation.ravel(), every[self.biases]
        found = kernels.likelihood(*arrays, scale**2, sharing, nu, *self.terms)
        logp, by_variance, by_shares, by_correlation, by_bias, scalars = found

        by_curves, by_own = kernels.stretch_gradients(by_variance, self.cell, len(cells), x)
        by_own = (layers.T @ by_own[: len(own)].reshape(shape)).ravel()
        by_logits, by_every = (
            (by_correlation.reshape(-1, len(x)) * (1 - correlation))[:, 1:],
            np.zeros(len(every)),
        )
        by_nu = self.repeats @ (digamma((nu + n) / 2) - digamma(nu / 2) - n / (nu - 2)) / 2
        by_every[AT_LEVEL + 1 : len(SCALARS)] = scalars * (2 * scale, 1, 1) + (0, 0, by_nu)
        by_every[self.ranges] = np.bincount(self.zone, by_shares * slopes, self.effects.shape[1])
        by_every[self.biases] = by_bias
        return logp, np.hstack([by_curves, by_logits]), by_own, by_every


def constant(nu: float, n: np.ndarray) -> np.ndarray:
    """Of the log density of `n` Student-t coefficients with a common scale."""
    return gammaln((nu + n) / 2) - gammaln(nu / 2) - n / 2 * np.log((nu - 2) * np.pi)


def _blocks(bands: Bands) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's `data` and `places`. The last block is filled with terms that add nothing."""
    means, n_lengths = bands.mean * bands.root_size, bands.count.shape[1]
    fields = [bands.count, kernels.ALMOST * bands.linked, bands.squares, bands.products]
    fields += [previous(bands.squares), means, previous(means), bands.root_size**2]
    fields += [bands.satellite, previous(bands.satellite), bands.satellite_shared]
    fields += [bands.ground, previous(bands.ground), bands.ground_shared]
    # By length, so that neighbouring terms seldom add to the same sum.
    length, chain = np.nonzero(bands.count.T)
    stretch = bands.stretch[chain]
    cell, slot = bands.cell[stretch], stretch * n_lengths + length
    places = slot, bands.spectrum[chain], cell * n_lengths + length, cell, slot - (length > 0)
    padding = (0, -len(chain) % kernels.BLOCK), (0, 0)
    data, index = (
        np.pad(np.transpose(one), padding).reshape(-1, kernels.BLOCK, len(one))
        for one in ([field[chain, length] for field in fields], places)
    )
    blocks = np.ascontiguousarray(data.swapaxes(1, 2)).reshape(len(data), -1)
    return blocks, np.ascontiguousarray(index, np.uint32)
