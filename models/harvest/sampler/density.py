"""What NUTS samples in place of the graph's year effects and counts. kernels.py says how."""

from collections.abc import Mapping

import numpy as np

from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.models.harvest.data.classes import AgeClasses
from envbayes.models.harvest.data.samples import HarvestData
from envbayes.models.harvest.options import EFFECT, RATES, RATIO, SHARES, VARIANCE
from envbayes.models.harvest.sampler import kernels

TYPICAL_PRECISION = 10  # of the year effects. It affects speed alone


def life_table(classes: AgeClasses) -> np.ndarray:
    """(5, year of life): the classes, in the rows that `kernels.log_shares` reads."""
    life_fraction = classes.lived / classes.max_age
    return np.vstack([classes.class_index, classes.lived, life_fraction, classes.hunts])


def year_data(counts: np.ndarray) -> np.ndarray:
    """(..., year, 3, class): the fields of `kernels.YearData`, from (..., year, class) counts.

    A count's normal approximation is taken at a guess of its mean, between the count itself and
    what the pooled years would give.
    """
    known, counts = ~np.isnan(counts), np.nan_to_num(counts)
    totals = counts.sum(axis=-1, keepdims=True)
    pooled = (counts.sum(axis=-2) + 0.5) / ((totals * known).sum(axis=-2) + 1)
    expected = pooled[..., None, :] * known
    expected *= totals / expected.sum(axis=-1, keepdims=True).clip(min=1e-300)
    shrunk = expected * (counts + TYPICAL_PRECISION) / (expected + TYPICAL_PRECISION)
    guess = np.where(known, shrunk, 1)
    centre, precision = np.log(guess) + counts / guess - 1, guess * known
    return np.stack([counts, centre, precision], axis=-2)


class HarvestLogp(CompiledLogp):
    """The log density of the counts and year effects, with or without a group dimension.

    The latent coordinates are each year's whitened effects and level. That reparameterisation is
    fused into `kernels.logp_and_grad`, which makes the forward map, adds its log Jacobian and
    pulls the gradient back in one pass over each year.
    """

    def __init__(self, data: HarvestData) -> None:
        super().__init__([EFFECT, SHARES, RATIO], [*RATES, VARIANCE])
        counts = data.counts.to_numpy()
        n_groups, n_years, n_classes = counts.shape
        self.group_shape = data.graph_counts.shape[:-2]
        self.n_latent = n_groups * n_years * (n_classes + 1)
        self.years = np.ascontiguousarray(year_data(counts))
        self.growth = np.array(data.growth, float)
        self.life = life_table(data.classes)
        self.n_juvenile, self.odds = data.classes.n_juvenile, data.odds
        # The kernel fills these.
        self.effects, self.shares = np.empty(counts.shape), np.empty((n_groups, n_classes))

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        return kernels.logp_and_grad(
            latent,
            params,
            self.years,
            self.growth,
            self.life,
            self.n_juvenile,
            self.odds,
            self.effects,
            self.shares,
        )

    def variables(self, latent: np.ndarray, params: np.ndarray) -> Mapping[str, np.ndarray]:
        self.evaluate(latent, params)
        n_groups, n_years, n_classes = self.effects.shape
        rates = params[: kernels.N_RATES * n_groups].reshape(kernels.N_RATES, *self.group_shape)
        return {
            SHARES: self.shares.reshape(*self.group_shape, n_classes).copy(),
            RATIO: rates[kernels.JUVENILE] / rates[kernels.ADULT],
            EFFECT: self.effects.reshape(*self.group_shape, n_years, n_classes).copy(),
        }
