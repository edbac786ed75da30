"""Moves one coordinate whose conditional is far tighter than its posterior."""

import math
from collections.abc import Callable

import numpy as np

from envbayes.inference.steps.scalar import slice_move, tuned_width

MEMORY = 15  # steps, over which the tuning averages
RELIABLE = 0.95


class Coordinate:
    """Slice sampling; or, if tuning finds the conditional near normal, a Metropolis move that
    overshoots its mean. That about doubles the speed of what the missing values hold back.
    """

    def __init__(self, reflection: float) -> None:
        self.reflection, self.width, self.anchor = reflection, 1.0, 0.0
        self.acceptance, self.n_tuned = 0.0, 0

    def move(
        self,
        value: float,
        current: float,
        logp: Callable[[float], float],
        tune: bool,
        rng: np.random.Generator,
    ) -> tuple[float, float]:
        """The next value, and its log density."""
        if not tune and self.acceptance > RELIABLE:
            trial, found, chance = self._offer(value, current, logp, rng)
            return (trial, found) if rng.random() < chance else (value, current)
        trial, found = slice_move(value, current, logp, self.width, rng)
        if tune:
            self.n_tuned = min(self.n_tuned + 1, MEMORY)
            if self.reflection:
                self.acceptance += (
                    self._offer(trial, found, logp, rng)[2] - self.acceptance
                ) / MEMORY
            self.width = tuned_width(self.width, trial - value, self.n_tuned)
            self.anchor += (trial - self.anchor) / self.n_tuned
        return trial, found

    def _offer(
        self, value: float, current: float, logp: Callable[[float], float], rng: np.random.Generator
    ) -> tuple[float, float, float]:
        """The normal is fitted about the anchor, since it must not depend on the value."""
        low, middle, high = (logp(self.anchor + way * self.width) for way in (-1, 0, 1))
        if not 0 < (bend := 2 * middle - low - high) < math.inf:
            return value, current, 0.0
        mean, sd = (
            self.anchor + self.width * (high - low) / (2 * bend),
            self.width / math.sqrt(bend),
        )
        old = (value - mean) / sd
        new = math.sqrt(1 - self.reflection**2) * rng.standard_normal() - self.reflection * old
        found = logp(trial := mean + sd * new)
        return trial, found, math.exp(min(found - current + (new**2 - old**2) / 2, 0))
