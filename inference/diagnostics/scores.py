"""Scores of a forecast against what was then observed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Prediction:
    """A forecast of several quantities: their means, and draws (quantity, draw)."""

    mean: np.ndarray
    draws: np.ndarray

    @cached_property
    def interval(self) -> np.ndarray:
        """The ends (2, quantity) of the central 95% interval. For counts they are whole."""
        return np.quantile(self.draws, [0.025, 0.975], axis=1, method="inverted_cdf")

    def scores(self, observed: np.ndarray) -> dict[str, float]:
        """MSPE, correlation, CRPS and coverage, over the quantities that were observed."""
        seen = np.isfinite(observed)
        mean, truth = self.mean[seen], observed[seen]
        lower, upper = self.interval[:, seen]
        varies = np.ptp(mean) > 0 and np.ptp(truth) > 0
        return {
            "mspe": float(np.mean((mean - truth) ** 2)),
            "correlation": float(np.corrcoef(mean, truth)[0, 1]) if varies else np.nan,
            "crps": float(
                np.mean([crps(self.draws[n], observed[n]) for n in np.flatnonzero(seen)])
            ),
            "coverage_95": float(np.mean((lower <= truth) & (truth <= upper))),
        }

    def pit(self, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each observation's rank among its draws, from 0 to 1, with ties broken at random."""
        below = (self.draws < observed[:, None]).sum(axis=1)
        ties = (self.draws == observed[:, None]).sum(axis=1)
        ranks = (below + rng.random(len(observed)) * (ties + 1)) / (self.draws.shape[1] + 1)
        return np.where(np.isfinite(observed), ranks, np.nan)


def crps(draws: np.ndarray, observed: float) -> float:
    """The continuous ranked probability score, E|X - y| - E|X - X'| / 2, from sorted draws."""
    ordered, n = np.sort(draws).astype(float), len(draws)
    spread = ordered @ (2 * np.arange(n) - n + 1) / (n * (n - 1))
    return float(np.abs(ordered - observed).mean() - spread)
