"""Updates the parameters that have priors, whose conditionals are far tighter than posteriors."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from envbayes.inference.logp.prior_logp import PriorLogp
from envbayes.inference.steps.scalar import slice_move, tuned_width
from envbayes.models.changepoint.options import parameters as names

type Params = dict[str, np.ndarray]  # on their natural scale, by name
type LogLikelihood = Callable[[Params], float]

TUNING_WINDOW = 15  # steps, over which the tuning averages
# From a poor start, one slice move may land far off on the other side. The missing values would
# follow it, and take hundreds of steps to return. So the first moves are repeated.
EARLY_STEPS, EARLY_REPEATS = 3, 10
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
        if tune and self.n_tuned < EARLY_STEPS:
            for _ in range(EARLY_REPEATS):
                value = new
                new, new_logp = slice_move(value, new_logp, logp, self.width, rng)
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


class Scalars:
    """One chain's parameters, each of which is drawn under whatever prior the graph gives it.

    Parameters
    ----------
    prior_logp
        The graph's priors.
    reflection
        As for `ScalarSampler`.

    Attributes
    ----------
    position
        The parameters as one unconstrained vector of `prior_logp`.
    params
        The same on their natural scale, with the fixed ones.
    tune
        Whether the moves are being tuned.
    sigma_per_nu
        How far log(sigma) moves along with log(nu), since lighter tails need a wider core.
    """

    def __init__(self, prior_logp: PriorLogp, reflection: float) -> None:
        self.prior_logp = prior_logp
        self.samplers: dict[tuple[str, int], ScalarSampler]
        self.samplers = defaultdict(partial(ScalarSampler, reflection))
        self.tune = True
        self.sigma_per_nu = 0.0
        self.move_to(prior_logp.start)

    def move_to(self, position: np.ndarray) -> None:
        """Set the position."""
        self.position, self.params = position, self.params_at(position)

    def params_at(self, position: np.ndarray) -> Params:
        """The parameters on their natural scale, at any position."""
        return self.prior_logp.named(self.prior_logp.values(position))

    def update(
        self,
        parameters: Sequence[str],
        log_likelihood: LogLikelihood,
        rng: np.random.Generator,
        tuning: str = "",
    ) -> None:
        """Update each coordinate of these parameters in turn, and those of any hyperpriors.

        Updates with different names for `tuning` are tuned apart, as unlike conditionals need.
        """
        direction = np.zeros(len(self.position))

        def logp_along(index: int, value: float) -> float:
            position = self.position + (value - self.position[index]) * direction
            try:
                logp = self.prior_logp.logp(position) + log_likelihood(self.params_at(position))
            except (ValueError, ArithmeticError):  # so far out that the arithmetic fails
                return -math.inf
            return logp if math.isfinite(logp) else -math.inf

        current_logp: float | None = None
        for name in parameters:
            for index in self.prior_logp.coordinates(name):
                direction[:] = 0
                if name == names.NU:
                    direction[self.prior_logp.coordinates(names.SIGMA)] = self.sigma_per_nu
                direction[index] = 1
                old = float(self.position[index])
                conditional = partial(logp_along, index)
                with np.errstate(all="ignore"):
                    if current_logp is None:
                        current_logp = conditional(old)
                    new, current_logp = self.samplers[tuning, index].move(
                        old, current_logp, conditional, self.tune, rng
                    )
                self.move_to(self.position + (new - old) * direction)
