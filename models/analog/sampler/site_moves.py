"""Moves of the parameters that need a pass over the counts, for a chain or a pilot's walker."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from envbayes.inference.steps.elliptical import slice_share
from envbayes.inference.steps.jumps import MixtureJump
from envbayes.inference.steps.modes import Logp
from envbayes.inference.steps.warped import WarpedEllipse
from envbayes.models.analog.sampler.mode import Mode
from envbayes.models.analog.sampler.whitened import Whitened, Whitening

FEW_COUNTS = 8000  # sites times periods
TRADE_BELOW = 2.0  # counts in a survey: with more, their scatter shows the dispersion
WALK_SD = 2.5


class SiteMoves:
    """Moves `Mode.others`. The coefficients keep their white coordinates.

    Attributes
    ----------
    are_cheap
        Whether a pass over the counts costs less than the rest of a step.
    trades
        Whether the counts are too few to tell their dispersion from the common anomaly.
    """

    def __init__(
        self,
        mode: Mode,
        whitening: Whitening,
        ellipse: WarpedEllipse,
        jump: MixtureJump | None = None,
    ) -> None:
        self.mode, self.whitening, self.ellipse, self.jump = mode, whitening, ellipse, jump
        self.priors, panel = whitening.states.priors, whitening.states.density.panel
        self.are_cheap = panel.seen.size < FEW_COUNTS
        n_surveys = panel.seen.any(axis=1).sum()
        self.trades = self.priors.can_trade and panel.n_counts < TRADE_BELOW * n_surveys

    def move(self, now: Whitened, rng: np.random.Generator, tune: bool) -> Whitened:
        """Move by the ellipse. The worse that fits, the more often a jump follows."""
        if self.mode.others:
            now = self._by(partial(self.ellipse.move, rng=rng, tune=tune), now)
        if rng.random() < slice_share(self.ellipse.ellipse.acceptance):
            now = self.by_jump(now, rng)
        return self._trade(now, rng) if self.trades else now

    def by_jump(self, now: Whitened, rng: np.random.Generator) -> Whitened:
        """Test a proposal from any mode, if there is a mixture of them."""
        return self._by(partial(self.jump.move, rng=rng), now) if self.jump else now

    def roam(self, now: Whitened, power: float, rng: np.random.Generator) -> Whitened:
        """Walk each parameter in turn, with the likelihood raised to a power."""

        def tempered(point: Whitened) -> float:
            return power * point.logp + (1 - power) * point.state.log_prior

        others = self.mode.others
        sds = np.minimum(WALK_SD * self.mode.scales[others] / math.sqrt(power), WALK_SD)
        for step in np.diag(sds * rng.standard_t(2, len(sds))):
            vector = now.state.vector
            trial = self.whitening.at(now, self.mode.carried(vector, vector[others] + step))
            if trial and tempered(trial) - tempered(now) > -rng.exponential():
                now = trial
        return now

    def _by(self, move: Callable[[np.ndarray, float, Logp], np.ndarray], now: Whitened) -> Whitened:
        last: Whitened | None = now

        def logp(values: np.ndarray) -> float:
            nonlocal last
            last = self.whitening.at(now, self.mode.carried(now.state.vector, values))
            return last.logp if last else -math.inf

        current = now.state.vector[self.mode.others]
        return now if move(current, now.logp, logp) is current or last is None else last

    def _trade(self, now: Whitened, rng: np.random.Generator) -> Whitened:
        """Walk along the bent ridge on which the two kinds of noise have the same sum."""
        vector = self.priors.traded(now.state.vector, rng.normal(0, WALK_SD))
        trial = self.whitening.at(now, vector)
        return trial if trial and trial.logp - now.logp > -rng.exponential() else now
