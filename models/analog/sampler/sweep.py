"""The memory variant's sampler."""

import math
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from envbayes.data.core.errors import log
from envbayes.inference.diagnostics.mixing import mixing
from envbayes.inference.steps.elliptical import Pace
from envbayes.models.analog.sampler.base import MemoryStep
from envbayes.models.analog.sampler.choices import position_priors
from envbayes.models.analog.sampler.pilot import Pilot
from envbayes.models.analog.sampler.shock_kernels import residual_grad, unwhiten, whiten
from envbayes.models.analog.sampler.site_moves import SiteMoves
from envbayes.models.analog.sampler.states import INTEGER_BLOCKS, State
from envbayes.models.analog.sampler.whitened import Whitened, Whitening

START_SPREAD = 1.5  # of the posterior's sds, so that R-hat has a disagreement to lose
MAX_START_FALL = 30.0  # of the log density
STUCK_SHARE = 0.1  # of the draws, for an ESS. A mixture that fits gives over a third.
GIBBS_RATE = 0.2  # the subchain moves the whole numbers in every step


class QuickPace(Pace):
    """Repeats a move until the draws are close to independent."""

    MAX_REPEATS, CORRELATION = 6, 0.4


class MemorySweep(MemoryStep):
    """Updates every variable of the memory graph, guided by a normal approximation.

    The coefficients move by split HMC. The parameters move with the coefficients held at the same
    place in that approximation, which carries them along. So the parameters mix almost as if the
    coefficients were integrated out, yet every move is tested against the exact density.
    """

    name = "memory_sweep"
    TARGET_ACCEPTANCE, MIN_STEPS, MAX_STEPS = 0.9, 2, 12

    def __init__(self, *args: Any, pilot: Pilot | None = None, **keywords: Any) -> None:
        self.known_pilot = pilot
        super().__init__(*args, **keywords)

    @property
    def pilot(self) -> Pilot:
        """Where the chains set out from, with their proposals. An earlier step's will do."""
        if self.known_pilot is None:
            point = {name: grid[0] for name, grid in self.grids.items()}
            priors = [
                self.gibbs[block].graph_terms(point) if block in self.gibbs else np.zeros(1)
                for block in range(len(INTEGER_BLOCKS))
            ]
            self.known_pilot = Pilot(self.states, self.grids, position_priors(priors))
        return self.known_pilot

    def restart(self) -> None:
        super().restart()
        self.mode = self.pilot.mode
        self.regional, self.others = self.mode.regional, self.mode.others
        self.whitening = Whitening(self.states, self.pilot.centre)
        ellipse = deepcopy(self.mode.ellipse)
        self.site_moves = SiteMoves(self.mode, self.whitening, ellipse, self.pilot.jump)
        # One move mixes the means well, but not the spreads, which R-hat also tests.
        self.pace = QuickPace(self.others, 3 if self.site_moves.are_cheap else 2)
        self.step_size, self.subchain_acceptance = 0.7, 1.0
        self.gibbs_rate = GIBBS_RATE if self.regional else 1.0

    def learn(self, posterior: Mapping[str, np.ndarray]) -> bool:
        """Chains that find a mode which the pilot missed stay there long. It joins the mixture."""
        if not self.regional:
            return False
        names = [*self.free_integers, *self.pilot.regional_names]
        sizes = np.hstack([mixing(posterior[name])[1] for name in names])
        if not (sizes < STUCK_SHARE * posterior[names[0]].size).any():
            return False
        log.warning("The chains stuck in a rare mode, so they start again with moves that suit it.")
        self.known_pilot = self.pilot.taught(self.fixed_integers | dict(posterior))
        return True

    def move(self, state: State) -> tuple[State, float]:
        now = self.whitening.of(state)
        if self.tune:
            now = self.adapt(self.set_out(now) if self.n_tuned == 1 else now)
        now, acceptance = self.move_coefficients(now)
        # A long subchain gains nothing if its end is often refused, or if the dispersion holds it
        # back. It is then cut in parts, between the other moves.
        n_parts = 3 if self.subchain_acceptance < 0.8 or self.site_moves.trades else 1
        for part in range(n_parts):
            for _ in range(part, self.pace.repeats, n_parts):
                before, now = now, self.site_moves.move(now, self.rng, self.tune)
                if self.tune and self.n_tuned > self.n_tune / 2:
                    self.pace.record(before.state.vector, now.state.vector)
            if self.regional:
                now = self.move_regional(now, math.ceil(self.pilot.n_sweeps / n_parts))
        return now.state, acceptance

    # Moves.

    def move_coefficients(self, now: Whitened) -> tuple[Whitened, float]:
        """Update each period's coefficients by split HMC (Shahbaba et al. 2014).

        The normal part of the motion is an exact rotation. A quarter turn gives a fresh point.
        """
        n_steps = min(max(math.ceil(math.pi / 2 / self.step_size), self.MIN_STEPS), self.MAX_STEPS)
        size = math.pi / 2 / n_steps * self.rng.uniform(1.0, 1.3)
        cos, sin = math.cos(size / 2), math.sin(size / 2)
        state, white = now.state, now.white
        momentum = first = self.rng.standard_normal(white.shape)
        with np.errstate(all="ignore"):
            for _ in range(n_steps):
                white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
                momentum += size * residual_grad(
                    state.filtered.counts, state.prior, now.normal, white
                )
                white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
            trial = self.states.with_coefficients(state, unwhiten(now.normal, white))
            change = trial.by_period - state.by_period - (momentum**2 - first**2).sum(axis=0) / 2
        state, rates = self.accept_periods(state, trial, change)
        acceptance = float(rates.mean())
        if self.tune:
            self.step_size *= math.exp((acceptance - self.TARGET_ACCEPTANCE) / self.n_tuned**0.5)
            self.step_size = min(self.step_size, 1.0)
        return now._replace(state=state, white=whiten(now.normal, state.coefficients)), acceptance

    def move_regional(self, now: Whitened, n_sweeps: int) -> Whitened:
        """Update the anomalies' and the analogs' parameters, by a subchain and one exact test."""
        pilot, state = self.pilot, now.state
        target = pilot.target_at(now)
        positions = pilot.choices.positions(state.integers)
        warp, path = pilot.run(target, state.vector, positions, n_sweeps, self.rng)
        first, last = state.vector[self.regional], warp.inverse(path.warped[-1])
        if last is None or not math.isfinite(path.rise):
            return now
        vector = state.vector.copy()
        vector[self.regional] = last
        # The exact density is without the warp's Jacobian and the whole numbers' priors.
        rise = path.rise - float(warp.log_jacobian(last) - warp.log_jacobian(first))
        priors = pilot.position_priors
        rise -= priors[path.positions[-1]].sum() - priors[positions].sum()
        integers = pilot.choices.integers(path.positions[-1])
        start = now._replace(state=self.states.relabelled(state, integers))
        trial = self.whitening.at(start, vector)
        acceptance = math.exp(min(trial.logp - now.logp - rise, 0)) if trial else 0.0
        if self.tune:
            self.subchain_acceptance += (acceptance - self.subchain_acceptance) / 30
        return trial if trial and self.rng.random() < acceptance else now

    # Tuning.

    def set_out(self, now: Whitened) -> Whitened:
        """Begin tuning from a point that the pilot gives, unless the chain's own is far better."""
        now = now._replace(white=self.rng.standard_normal(now.white.shape))
        vector, integers = self.pilot.scattered(self.rng, START_SPREAD)
        other = now._replace(state=self.states.relabelled(now.state, integers))
        middle = self.mode.vector[self.others]
        offset = vector[self.others] - middle
        trials = [
            self.whitening.at(other, self.mode.carried(vector, middle + share * offset))
            for share in (1, 0.5, 0.25, 0)
        ]
        own = self.whitening.at(now, now.state.vector)
        # Far down a tail the proposals are of no use, so such a start is drawn back to the mode.
        floor = max(trial.logp for trial in (*trials, own) if trial) - MAX_START_FALL
        return next(trial for trial in (*trials, own) if trial and trial.logp >= floor)

    def adapt(self, now: Whitened) -> Whitened:
        """Take one tuning step: move the surrogate's centre, and at the end set the pace."""
        self.whitening.recentre(now, 1 / (4 + self.n_tuned))
        if self.n_tuned == self.n_tune:
            self.pace.update()
        return self.whitening.of(now.state)
