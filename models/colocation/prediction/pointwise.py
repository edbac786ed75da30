"""Replicates of each profile's RMSE, and its likelihood with its own effects integrated out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp
from scipy.stats import qmc

from envbayes.models.colocation.data.bands import Bands
from envbayes.models.colocation.graph import conditionals
from envbayes.models.colocation.options import EFFECT, NU, RELATIVE_BIAS
from envbayes.models.colocation.sampler.likelihood import Likelihood, log_normaliser

if TYPE_CHECKING:
    from envbayes.models.colocation.model import Colocation

OBSERVED = "profile_rmse"
N_NODES = 64

type Draw = Mapping[str, Any]


def observed(model: Colocation) -> xr.Dataset:
    overpass, length = np.nonzero(_by_overpass(model.bands, model.bands.count))
    names, lengths = model.pairs.names(), model.pairs.lengths
    labels = [f"{names[p]}, {lengths[k]:g} km" for p, k in zip(overpass, length, strict=True)]
    values = _rmse(model.bands, model.bands.squares)
    return xr.Dataset({OBSERVED: ("comparison", values)}, {"comparison": labels})


def replicate(model: Colocation, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    """A band's length is all that the next one's depends on, so no coefficient need be drawn."""
    bands, nu = model.bands, draw[NU]
    _, slope, rest = conditionals(np, bands, model.effects, draw)
    variance = rest * (nu - 2) / rng.chisquare(nu, rest.shape)
    along = np.sqrt(variance) * rng.normal(size=rest.shape)
    across = 2 * variance * rng.gamma((bands.count - 1).clip(0) / 2)
    size, last = np.empty(rest.shape), np.zeros(len(rest))
    for k, count in enumerate(bands.count.T):
        new = slope[:, k] * last + along[:, k]
        new = np.where(count > 1, np.sqrt(new**2 + across[:, k]), new)
        size[:, k] = last = np.where(count > 0, new, last)
    bias = np.ravel(draw[RELATIVE_BIAS])[bands.cell[bands.stretch], None]
    return _rmse(bands, (size + bands.root_size * bias) ** 2)


class Marginal:
    """By importance sampling, from a normal fit to the posterior of each overpass's effects."""

    def __init__(self, model: Colocation, effect: np.ndarray, rng: np.random.Generator) -> None:
        self.bands, effects = model.bands, model.effects
        self.likelihood = Likelihood(model.bands, effects, model.priors)
        own = effect[:, effects.local].reshape(len(effect), -1, effects.n_overpasses).T
        mean, size = own.mean(axis=2, keepdims=True), own.shape[1]
        spread = (own - mean) @ (own - mean).mT / len(effect)
        root = np.linalg.cholesky(spread + 1e-6 * np.eye(size))
        white = qmc.MultivariateNormalQMC(np.zeros(size), seed=rng).random(N_NODES).T
        self.nodes = (mean + root @ white).T
        self.weights = ((white**2).sum(axis=0)[:, None] - (self.nodes**2).sum(axis=1)) / 2
        self.weights += np.linalg.slogdet(root)[1] - np.log(N_NODES)
        sizes = self.likelihood.counts
        self.repeats = _by_overpass(self.bands, (self.bands.count[..., None] == sizes).sum(axis=1))

    def __call__(self, draw: Draw) -> np.ndarray:
        """By overpass."""
        likelihood, effects, found = self.likelihood, self.likelihood.effects, self.weights.copy()
        given = np.concatenate([np.ravel(draw[name]) for name in likelihood.inputs])
        spread = (every := likelihood.full_params(given))[effects.sd_index]
        cells = likelihood.cells(draw[EFFECT] * spread, every)
        for node, row in zip(self.nodes, found, strict=True):
            logp = likelihood(cells, node.ravel() * spread[effects.local], every)[0]
            row += logp.reshape(effects.shape[1], len(row), -1).sum(axis=(0, 2))
        return logsumexp(found, axis=0) + self.repeats @ log_normaliser(draw[NU], likelihood.counts)


def _by_overpass(bands: Bands, values: np.ndarray) -> np.ndarray:
    firsts = np.flatnonzero(np.diff(bands.overpass, prepend=-1))
    return np.add.reduceat(values, firsts)


def _rmse(bands: Bands, squares: np.ndarray) -> np.ndarray:
    total, count = (_by_overpass(bands, one) for one in (squares * (bands.count > 0), bands.count))
    return bands.unit * np.sqrt(total[count > 0] / count[count > 0])
