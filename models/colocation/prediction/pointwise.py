"""Replicates of each profile's RMSE, and its likelihood with its local effects integrated out."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr
from scipy.special import logsumexp
from scipy.stats import qmc

from envbayes.models.colocation.data.bands import Bands
from envbayes.models.colocation.data.inputs import ColocationData
from envbayes.models.colocation.graph import conditionals
from envbayes.models.colocation.options import EFFECT, NU, RELATIVE_BIAS
from envbayes.models.colocation.sampler.likelihood import Likelihood, log_normaliser

OBSERVED = "profile_rmse"
N_NODES = 64
JITTER = 1e-6  # keeps the covariance of few draws positive definite

type Draw = Mapping[str, np.ndarray]  # the parameters that are in use, and `effect`


def observed_rmse(data: ColocationData) -> xr.Dataset:
    """The RMSE of each overpass at each length, over the values that the model uses."""
    bands = data.bands
    names, lengths = data.pairs.overpass_labels(), data.pairs.lengths
    present = np.argwhere(_by_overpass(bands, bands.count))
    labels = [f"{names[overpass]}, {lengths[length]:g} km" for overpass, length in present]
    values = _rmse(bands, bands.squares)
    return xr.Dataset({OBSERVED: ("comparison", values)}, {"comparison": labels})


def replicate_rmse(data: ColocationData, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    """Draw one replicate of `observed_rmse`.

    The RMSE needs only the norm of each band's n coefficients. So a residual is drawn as its part
    along the coefficients of the length before, and the squared norm of the rest:

    norm[l]^2 = (slope[l] * norm[l - 1] + along)^2 + across
    along ~ Normal(0, variance),  across ~ variance * chi-squared(n - 1)

    A band of one coefficient keeps its sign, since the bias is added to it.
    """
    bands, nu = data.bands, draw[NU]
    slope, residual_variance = conditionals(np, bands, data.effects, draw)
    shape = residual_variance.shape
    variance = residual_variance * (nu - 2) / rng.chisquare(nu, shape)  # the Student-t's mixing
    along = np.sqrt(variance) * rng.normal(size=shape)
    across = 2 * variance * rng.gamma((bands.count - 1).clip(0) / 2)

    norms = np.empty(shape)
    previous_norm = np.zeros(len(norms))
    for length, count in enumerate(bands.count.T):
        norm = slope[:, length] * previous_norm + along[:, length]
        norm = np.where(count > 1, np.sqrt(norm**2 + across[:, length]), norm)
        previous_norm = np.where(count > 0, norm, previous_norm)
        norms[:, length] = previous_norm
    bias = np.ravel(draw[RELATIVE_BIAS])[bands.cell[bands.stretch], None]
    return _rmse(bands, (norms + bands.root_size * bias) ** 2)


class MarginalLikelihood:
    """Each overpass's likelihood, with its local effects integrated out by importance sampling.

    p(overpass) = the mean over nodes of p(overpass | node) * prior(node) / proposal(node)

    The proposal is a normal fit to the posterior of that overpass's effects.

    Parameters
    ----------
    data
        The model's data.
    names
        The parameters that are in use.
    effect
        (n_draws, n_effects): the posterior draws.
    rng
        Scrambles the quasi-random nodes.

    Attributes
    ----------
    nodes : numpy.ndarray
        (N_NODES, n_kinds, n_overpasses), where a kind is a level or tilt of one zone contrast.
    log_weights : numpy.ndarray
        (N_NODES, n_overpasses): log(prior / proposal / N_NODES).
    repeats : numpy.ndarray
        (n_overpasses, n_counts): how many terms have each of `likelihood.counts`.
    """

    def __init__(
        self,
        data: ColocationData,
        names: Collection[str],
        effect: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        bands, effects = data.bands, data.effects
        self.likelihood = Likelihood(bands, effects, names)

        n_draws = len(effect)
        local = effect[:, effects.local].reshape(n_draws, -1, effects.n_overpasses).T
        n_kinds = local.shape[1]
        mean = local.mean(axis=2, keepdims=True)
        cov = (local - mean) @ (local - mean).mT / n_draws
        root = np.linalg.cholesky(cov + JITTER * np.eye(n_kinds))
        white = qmc.MultivariateNormalQMC(np.zeros(n_kinds), seed=rng).random(N_NODES).T
        self.nodes = (mean + root @ white).T
        self.log_weights = ((white**2).sum(axis=0)[:, None] - (self.nodes**2).sum(axis=1)) / 2
        self.log_weights += np.linalg.slogdet(root)[1] - np.log(N_NODES)

        has_count = bands.count[..., None] == self.likelihood.counts
        self.repeats = _by_overpass(bands, has_count.sum(axis=1))

    def __call__(self, draw: Draw) -> np.ndarray:
        """The log likelihood at one draw of the other variables, as (n_overpasses,)."""
        likelihood, effects = self.likelihood, self.likelihood.effects
        full_params, sd, cells = _prepared(likelihood, draw)
        log_terms = self.log_weights.copy()
        for number, node in enumerate(self.nodes):
            logp = likelihood(cells, node.ravel() * sd[effects.local], full_params).logp
            by_zone = logp.reshape(effects.shape[1], effects.n_overpasses, -1)
            log_terms[number] += by_zone.sum(axis=(0, 2))
        normalisers = log_normaliser(draw[NU], likelihood.counts)
        return logsumexp(log_terms, axis=0) + self.repeats @ normalisers


def joint(likelihood: Likelihood, bands: Bands, draw: Draw) -> float:
    """The log likelihood of all the differences at one draw, given its local effects too."""
    full_params, sd, cells = _prepared(likelihood, draw)
    local = (draw[EFFECT] * sd)[likelihood.effects.local]
    normalisers = log_normaliser(draw[NU], bands.count[bands.count > 0])
    return float(likelihood(cells, local, full_params).logp.sum() + normalisers.sum())


def _prepared(likelihood: Likelihood, draw: Draw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What the compiled likelihood takes of a draw: all parameters, the effects' sds, the cells."""
    params = np.concatenate([np.ravel(draw[name]) for name in likelihood.inputs])
    full_params = likelihood.full_params(params)
    sd = full_params[likelihood.effects.sd_index]
    return full_params, sd, likelihood.cells(draw[EFFECT] * sd, full_params)


def _by_overpass(bands: Bands, values: np.ndarray) -> np.ndarray:
    """Sum (n_chains, ...) to (n_overpasses, ...)."""
    firsts = np.flatnonzero(np.diff(bands.overpass, prepend=-1))
    return np.add.reduceat(values, firsts)


def _rmse(bands: Bands, squares: np.ndarray) -> np.ndarray:
    """From sums of squares of (n_chains, n_lengths), for each overpass and length with values."""
    total = _by_overpass(bands, squares * (bands.count > 0))
    count = _by_overpass(bands, bands.count)
    return bands.unit * np.sqrt(total[count > 0] / count[count > 0])
