"""States whose coefficients are held at their place in a normal approximation."""

import math
from typing import NamedTuple

import numpy as np

from envbayes.models.analog.sampler.density import Filtered
from envbayes.models.analog.sampler.shock_kernels import (
    Normal,
    Surrogate,
    approximate_likelihood,
    approximate_posterior,
    unwhiten,
    whiten,
)
from envbayes.models.analog.sampler.states import State, States

MAX_SPREAD = 2.0  # three nodes cannot follow an exponential any further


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


class Centre(NamedTuple):
    """Where the likelihood is approximated."""

    offset: np.ndarray  # (period, component), from the measured anomalies
    spread: np.ndarray  # (period, zone): the anomalies' sds


class Whitening:
    """Places states in the approximation, which carries the coefficients as the parameters move."""

    def __init__(self, states: States, centre: Centre | None = None) -> None:
        self.states = states
        self.centre = centre or Centre(*np.zeros((2, *states.density.totals.shape)))
        self._last: tuple[Filtered, Centre, Surrogate] | None = None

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
        return self._holding(now.white, state, surrogate)

    def recentred(self, now: Whitened) -> Whitened:
        """The same parameters and white coordinates, under the present centre."""
        return self._holding(now.white, now.state, self._surrogate(now.state))

    def recentre(self, now: Whitened, share: float) -> None:
        """Move the centre this share of the way to the anomalies' approximate posterior."""
        prior, mean = now.state.prior, unwhiten(now.normal, np.zeros(now.white.shape))
        offset = prior.mean + prior.sd * mean - now.state.filtered.measured
        root = np.tril(now.normal.root.transpose(2, 0, 1))
        loadings = np.linalg.solve(root, prior.sd[..., None] * self.states.density.patterns)
        spread = np.linalg.norm(loadings, axis=1).clip(max=MAX_SPREAD)
        pairs = zip(self.centre, (offset, spread), strict=True)
        self.centre = Centre(*(old + share * (new - old) for old, new in pairs))

    def _holding(self, white: np.ndarray, state: State, surrogate: Surrogate) -> Whitened:
        """A state with its coefficients moved to these white coordinates."""
        normal = approximate_posterior(state.prior, surrogate)
        state = self.states.with_coefficients(state, unwhiten(normal, white))
        return Whitened(state, surrogate, normal, white)

    def _surrogate(self, state: State) -> Surrogate:
        filtered, centre, last = state.filtered, self.centre, self._last
        if not (last and last[0] is filtered and last[1] is centre):
            middle = filtered.measured + centre.offset
            surrogate = approximate_likelihood(filtered.counts, middle, centre.spread)
            self._last = last = filtered, centre, surrogate
        return last[2]
