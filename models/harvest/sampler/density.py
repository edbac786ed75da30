"""What NUTS samples in place of the graph's year effects and counts. kernels.py says how."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.models.harvest.data.classes import AgeClasses
from envbayes.models.harvest.options import EFFECT, RATES, RATIO, SHARES, VARIANCE
from envbayes.models.harvest.sampler import kernels

TYPICAL_PRECISION = 10  # of the year effects. It affects speed alone


def life_table(classes: AgeClasses) -> np.ndarray:
    """The classes as `kernels.log_shares` takes them."""
    return np.vstack([classes.owner, classes.lived, classes.lived / classes.max_age, classes.hunts])


def approximations(counts: np.ndarray) -> np.ndarray:
    """(..., year, 3, class): each count, and a normal approximation to its log mean.

    It is taken at a guess between the count and what the pooled years would give.
    """
    known, counts = ~np.isnan(counts), np.nan_to_num(counts)
    totals = counts.sum(axis=-1, keepdims=True)
    pooled = (counts.sum(axis=-2) + 0.5) / ((totals * known).sum(axis=-2) + 1)
    expected = pooled[..., None, :] * known
    expected *= totals / expected.sum(axis=-1, keepdims=True).clip(min=1e-300)
    guess = np.where(
        known, expected * (counts + TYPICAL_PRECISION) / (expected + TYPICAL_PRECISION), 1
    )
    return np.stack([counts, np.log(guess) + counts / guess - 1, guess * known], axis=-2)


class HarvestLogp(CompiledLogp):
    """The log density of the counts and year effects, with or without a group dimension.

    The latent coordinates are each year's whitened effects and level. That reparameterisation is
    fused into `kernels.density`, which makes the forward map, adds its log Jacobian and pulls the
    gradient back in one pass over each year.
    """

    def __init__(
        self, counts: xr.DataArray, classes: AgeClasses, growth: np.ndarray, odds: bool
    ) -> None:
        super().__init__([EFFECT, SHARES, RATIO], [*RATES, VARIANCE])
        self.shape = counts.shape
        values = counts.to_numpy().reshape(-1, *self.shape[-2:])
        self.n_latent = values.size + values[..., 0].size
        self.arguments = (
            np.ascontiguousarray(approximations(values)),
            np.array(growth, float, ndmin=1),
            life_table(classes),
            classes.n_juvenile,
            odds,
            np.empty(values.shape),
            np.empty(values[:, 0].shape),
        )

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        return kernels.density(latent, params, *self.arguments)

    def variables(self, latent: np.ndarray, params: np.ndarray) -> Mapping[str, np.ndarray]:
        self.evaluate(latent, params)
        *_, effects, shares = self.arguments
        *_, juvenile, adult = params[: 4 * len(shares)].reshape(4, *self.shape[:-2])
        return {
            SHARES: shares.reshape(*self.shape[:-2], -1).copy(),
            RATIO: juvenile / adult,
            EFFECT: effects.reshape(self.shape).copy(),
        }
