"""Updates one scalar whose conditional is far tighter than its posterior."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from envbayes.inference.steps.scalar import slice_move, tuned_width

TUNING_WINDOW = 15  # steps, over which the tuning averages
MIN_ACCEPTANCE = 0.95  # for the Metropolis move to replace slice sampling


class _Proposal(NamedTuple):
    value: float
    logp: float
    acceptance: float


class ScalarSampler:
    """Slice sampling or, if tuning finds the conditional near normal, over-relaxed Metropolis.

    Over-relaxation proposes on the far side of the conditional mean. That about doubles the speed
    of a parameter that the missing values hold back.

    Parameters
    ----------
    reflection
        The strength of the over-relaxation, from 0 to below 1. With 0 it always slice samples.

    Attributes
    ----------
    anchor, width, acceptance
        What tuning learns: the running mean of the draws, the slice's width, and the rate at which
        the Metropolis move would be accepted.
    """

    def __init__(self, reflection: float) -> None:
        self.reflection = reflection
        self.anchor = 0.0
        self.width = 1.0
        self.acceptance = 0.0
        self.n_tuned = 0

    def move(
        self,
        value: float,
        value_logp: float,
        logp: Callable[[float], float],
        tune: bool,
        rng: np.random.Generator,
    ) -> tuple[float, float]:
        """Return the next value and its log density, from the current ones."""
        if not tune and self.acceptance > MIN_ACCEPTANCE:
            proposal = self._propose(value, value_logp, logp, rng)
            if rng.random() < proposal.acceptance:
                return proposal.value, proposal.logp
            return value, value_logp
        new, new_logp = slice_move(value, value_logp, logp, self.width, rng)
        if tune:
            self.n_tuned = min(self.n_tuned + 1, TUNING_WINDOW)
            if self.reflection:
                acceptance = self._propose(new, new_logp, logp, rng).acceptance
                self.acceptance += (acceptance - self.acceptance) / TUNING_WINDOW
            self.width = tuned_width(self.width, new - value, self.n_tuned)
            self.anchor += (new - self.anchor) / self.n_tuned
        return new, new_logp

    def _propose(
        self,
        value: float,
        value_logp: float,
        logp: Callable[[float], float],
        rng: np.random.Generator,
    ) -> _Proposal:
        """Reflect the value in a normal fitted about the anchor, as it must not depend on it."""
        low, middle, high = (logp(self.anchor + side * self.width) for side in (-1, 0, 1))
        curvature = 2 * middle - low - high
        if not 0 < curvature < math.inf:
            return _Proposal(value, value_logp, 0.0)
        mean = self.anchor + self.width * (high - low) / (2 * curvature)
        sd = self.width / math.sqrt(curvature)
        old_z = (value - mean) / sd
        new_z = math.sqrt(1 - self.reflection**2) * rng.standard_normal() - self.reflection * old_z
        new = mean + sd * new_z
        new_logp = logp(new)
        log_ratio = new_logp - value_logp + (new_z**2 - old_z**2) / 2
        return _Proposal(new, new_logp, math.exp(min(log_ratio, 0)))
