"""A pilot run's walkers, and how they move the parameters that need a pass over the counts."""

import numpy as np

from envbayes.inference.steps.jumps import MixtureJump
from envbayes.models.analog.sampler.choices import Choices
from envbayes.models.analog.sampler.mode import Mode
from envbayes.models.analog.sampler.site_moves import SiteMoves
from envbayes.models.analog.sampler.states import States
from envbayes.models.analog.sampler.whitened import Whitening

N_WALKERS = 24
RECENTRING = 0.2  # of the way, for each walker
ROAMING_SWEEPS = 2
MAX_STRAGGLE = 12.0  # below the best walker, in the tempered log density
SETTLING_MOVES = 4  # after each of two fits of the jump
CHEAP_MOVES, COSTLY_MOVES = 8, 2  # in a stage of tuning


class Walkers:
    """Points that start about the mode, and tune the proposals that every chain starts with.

    Few counts may be explained as well by a quick level as by a lasting anomaly. So where a pass
    over them is cheap, the walkers first roam under a tempered likelihood, to find each mode.

    Attributes
    ----------
    points
        The walkers, whose coefficients stay at their approximate mode.
    moves
        Their moves, which hold the proposals and the surrogate's centre.
    """

    def __init__(
        self, states: States, mode: Mode, choices: Choices, rng: np.random.Generator
    ) -> None:
        self.mode, self.choices, self.rng = mode, choices, rng
        self.whitening = Whitening(states, mode.centre)
        self.moves = SiteMoves(mode, self.whitening, mode.ellipse)
        self.points = mode.sample(N_WALKERS, rng)
        self.roams = self.moves.are_cheap and bool(mode.others)
        self._draws: list[np.ndarray] = []

    def place(self, ends: np.ndarray, positions: np.ndarray) -> None:
        """Give them their subchains' ends: regional parameters less their shift, and positions."""
        whitening = self.whitening
        for n, now in enumerate(self.points):
            state = whitening.states.relabelled(now.state, self.choices.integers(positions[n]))
            vector = state.vector.copy()
            vector[self.mode.regional] = ends[n] + self.mode.shift(vector)
            self.points[n] = whitening.at(now._replace(state=state), vector) or now

    def recentre(self) -> None:
        """Move the surrogate's centre to suit them."""
        for now in self.points:
            self.whitening.recentre(now, RECENTRING)
        self.points = [self.whitening.recentred(now) for now in self.points]

    def roam(self, power: float) -> None:
        """Walk at one stage of the cooling. Copies replace those that it has left far behind."""
        self._draws = self._draws[-ROAMING_SWEEPS * N_WALKERS :]
        for _ in range(ROAMING_SWEEPS):
            self.points = [self.moves.roam(now, power, self.rng) for now in self.points]
            self._record()
        floor = max(now.logp for now in self.points) - MAX_STRAGGLE / power
        kept = [now for now in self.points if now.logp >= floor]
        copies = self.rng.integers(len(kept), size=N_WALKERS - len(kept))
        self.points = kept + [kept[n] for n in copies]

    def settle(self) -> None:
        """Jump until each mode has its due share, or a lesser one would spoil the tuning."""
        moves, rng = self.moves, self.rng
        for _ in range(2):
            moves.jump = MixtureJump(np.array(self._draws))
            for _ in range(SETTLING_MOVES):
                for _ in range(2):
                    self.points = [moves.by_jump(now, rng) for now in self.points]
                self.points = [moves.move(now, rng, tune=False) for now in self.points]
                self._record()
        self._draws = self._draws[-2 * SETTLING_MOVES * N_WALKERS :]

    def tune(self) -> None:
        """Move as a chain does, and refit the proposals."""
        for _ in range(CHEAP_MOVES if self.roams else COSTLY_MOVES):
            self.points = [self.moves.move(now, self.rng, tune=True) for now in self.points]
            self._record()
        if self.roams:
            self.moves.jump = MixtureJump(np.array(self._draws))

    def _record(self) -> None:
        self._draws += [now.state.vector[self.mode.others] for now in self.points]
