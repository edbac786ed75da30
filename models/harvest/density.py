"""What NUTS samples in place of the graph's year effects and counts. kernels.py says how."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from envbayes.models.harvest import kernels
from envbayes.models.harvest.classes import AgeClasses
from envbayes.models.harvest.options import EFFECT, RATES, RATIO, SHARES, VARIANCE

USUAL_SIZE = 10  # one over a usual variance of the year effects. It affects speed alone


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
    usual = pooled[..., None, :] * known
    usual *= totals / usual.sum(axis=-1, keepdims=True).clip(min=1e-300)
    guess = np.where(known, usual * (counts + USUAL_SIZE) / (usual + USUAL_SIZE), 1)
    return np.stack([counts, np.log(guess) + counts / guess - 1, guess * known], axis=-2)


class Standardised:
    """A `SmoothShortcut` for the graph of these counts, with or without a group dimension."""

    def __init__(
        self, counts: xr.DataArray, classes: AgeClasses, growth: np.ndarray, odds: bool
    ) -> None:
        self.replaces, self.inputs = [EFFECT, SHARES, RATIO], [*RATES, VARIANCE]
        self.shape = counts.shape
        values = counts.to_numpy().reshape(-1, *self.shape[-2:])
        self.size = values.size + values[..., 0].size
        self.arguments = (
            np.ascontiguousarray(approximations(values)),
            np.array(growth, float, ndmin=1),
            life_table(classes),
            classes.n_juvenile,
            odds,
            np.empty(values.shape),
            np.empty(values[:, 0].shape),
        )

    def __call__(self, own: np.ndarray, given: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        return kernels.density(own, given, *self.arguments)

    def variables(self, own: np.ndarray, given: np.ndarray) -> Mapping[str, np.ndarray]:
        self(own, given)
        *_, effects, shares = self.arguments
        *_, juvenile, adult = given[: 4 * len(shares)].reshape(4, *self.shape[:-2])
        return {
            SHARES: shares.reshape(*self.shape[:-2], -1).copy(),
            RATIO: juvenile / adult,
            EFFECT: effects.reshape(self.shape).copy(),
        }
