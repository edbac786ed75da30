"""States whose coefficients are held at their place in a normal approximation."""

import math
from typing import NamedTuple

import numpy as np

from envbayes.models.analog.sampler.shock_kernels import (
    Normal,
    Surrogate,
    approximate_likelihood,
    approximate_posterior,
    unwhiten,
    whiten,
)
from envbayes.models.analog.sampler.states import State, States


class Whitened(NamedTuple):
    """A state, with the normal approximation to its coefficients and their place in it."""

    state: State
    surrogate: Surrogate
    normal: Normal
    white: np.ndarray  # (component, period)

    @property
    def logp(self) -> float:
        """The density of the parameters and the white coordinates."""
        total = self.state.logp + self.normal.log_jacobian
        return total if math.isfinite(total) else -math.inf


class Whitening:
    """Places states in the approximation, which carries the coefficients as the parameters move.

    Attributes
    ----------
    offset
        From the measured anomalies (period, component) to where the likelihood is expanded.
    """

    def __init__(self, states: States) -> None:
        self.states = states
        self.offset = np.zeros(states.density.totals.shape)

    def of(self, state: State) -> Whitened:
        """Place a state in its approximation."""
        surrogate = self._surrogate(state)
        normal = approximate_posterior(state.prior, surrogate)
        return Whitened(state, surrogate, normal, whiten(normal, state.coefficients))

    def at(self, now: Whitened, vector: np.ndarray) -> Whitened | None:
        """The state at other parameters and the same white coordinates, if it is possible."""
        state = self.states.with_vector(now.state, vector)
        if state is None:
            return None
        surrogate = now.surrogate
        if state.filtered is not now.state.filtered:
            surrogate = self._surrogate(state)
        normal = approximate_posterior(state.prior, surrogate)
        state = self.states.with_coefficients(state, unwhiten(normal, now.white))
        return Whitened(state, surrogate, normal, now.white)

    def recentre(self, now: Whitened, share: float) -> None:
        """Move the expansion this share of the way to the anomalies' mode."""
        prior, mode = now.state.prior, unwhiten(now.normal, np.zeros(now.white.shape))
        step = prior.mean + prior.sd * mode - now.state.filtered.measured - self.offset
        self.offset = self.offset + share * step

    def _surrogate(self, state: State) -> Surrogate:
        return approximate_likelihood(state.filtered.counts, state.filtered.measured + self.offset)
