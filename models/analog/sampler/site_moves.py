"""Moves of the parameters that need a pass over the counts, for a chain or a pilot's walker."""

import math

import numpy as np

from envbayes.inference.steps.warped import WarpedEllipse
from envbayes.models.analog.sampler.mode import Mode
from envbayes.models.analog.sampler.whitened import Whitened, Whitening

FEW_COUNTS = 8000
TRADE_BELOW = 2.0  # counts in a survey: with more, their scatter shows the dispersion
TRADE_SD = 2.5


class SiteMoves:
    """Moves `Mode.others`. The coefficients keep their white coordinates.

    Attributes
    ----------
    are_cheap
        Whether a pass over the counts costs less than the rest of a step.
    trades
        Whether the counts are too few to tell their dispersion from the common anomaly.
    """

    def __init__(self, mode: Mode, whitening: Whitening, ellipse: WarpedEllipse) -> None:
        self.mode, self.whitening, self.ellipse = mode, whitening, ellipse
        self.priors, panel = whitening.states.priors, whitening.states.density.panel
        self.are_cheap = panel.seen.size < FEW_COUNTS
        n_surveys = panel.seen.any(axis=1).sum()
        self.trades = self.priors.can_trade and panel.n_counts < TRADE_BELOW * n_surveys

    def move(self, now: Whitened, rng: np.random.Generator, tune: bool) -> Whitened:
        """Make one move of each kind."""
        if self.mode.others:
            now = self._jointly(now, rng, tune)
        return self._trade(now, rng) if self.trades else now

    def _jointly(self, now: Whitened, rng: np.random.Generator, tune: bool) -> Whitened:
        last: Whitened | None = now

        def logp(values: np.ndarray) -> float:
            nonlocal last
            last = self.whitening.at(now, self.mode.carried(now.state.vector, values))
            return last.logp if last else -math.inf

        current = now.state.vector[self.mode.others]
        moved = self.ellipse.move(current, now.logp, logp, rng, tune)
        return now if moved is current or last is None else last

    def _trade(self, now: Whitened, rng: np.random.Generator) -> Whitened:
        """Walk along the bent ridge on which the two kinds of noise have the same sum."""
        vector = self.priors.traded(now.state.vector, rng.normal(0, TRADE_SD))
        trial = self.whitening.at(now, vector)
        return trial if trial and trial.logp - now.logp > -rng.exponential() else now
