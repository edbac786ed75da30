"""The intercept under a normal prior, where it can be integrated out of the autoregression.

The states pin it tightly if the constant pattern reverts quickly, and hardly at all if that
wanders. NUTS would have to cross that funnel.

`state` is (time, component). `process` is the transition, sd and links of `autoregression_logp`.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.models.poisson_var.sampler.kernels import autoregression_logp


@dataclass(frozen=True)
class NormalIntercept:
    """The intercept's prior."""

    mean: float
    precision: float

    @classmethod
    def of(cls, prior: PriorOrConstant) -> Self | None:
        """None for any prior but a plain normal."""
        if not isinstance(prior, Prior) or prior.distribution != "Normal" or prior.transform:
            return None
        given = {"mu": 0, "sigma": 1} | prior.parameters
        if len(given) > 2 or not all(isinstance(value, int | float) for value in given.values()):
            return None
        return cls(float(given["mu"]), float(given["sigma"]) ** -2)

    def value(self, deviate: float, state: np.ndarray, *process: np.ndarray) -> float:
        """The intercept that lies so many sds from its conditional mean."""
        unit = _unit(state)
        mean, precision = self._conditional(state, autoregression_logp(unit, *process)[1])
        return mean + deviate / math.sqrt(precision)

    def marginal_logp(self, state: np.ndarray, *process: np.ndarray) -> tuple[Any, ...]:
        """What `autoregression_logp` returns, for a state with the intercept integrated out.

        logp = the joint log density at the conditional mean - log(conditional precision) / 2

        The first term is at its peak in the intercept, so it has no gradient through that mean.
        """
        unit = _unit(state)
        _, grad_unit, unit_transition, unit_log_sd, unit_links = autoregression_logp(unit, *process)
        mean, precision = self._conditional(state, grad_unit)
        logp, grad, grad_transition, grad_log_sd, grad_links = autoregression_logp(
            state - mean * unit, *process
        )
        logp -= (self.precision * (mean - self.mean) ** 2 + np.log(precision)) / 2
        # Apart from its scales' term, the unit's log density is minus half the states' precision.
        grad_transition += unit_transition / precision
        grad_log_sd += (unit_log_sd + len(state)) / precision
        grad_links += unit_links / precision
        return logp, grad, grad_transition, grad_log_sd, grad_links

    def _conditional(self, state: np.ndarray, grad_unit: np.ndarray) -> tuple[float, float]:
        """The mean and precision, from the autoregression's gradient at `_unit`."""
        precision = self.precision - grad_unit[:, 0].sum()
        return (self.precision * self.mean - np.vdot(grad_unit, state)) / precision, precision


def _unit(state: np.ndarray) -> np.ndarray:
    """What an intercept of one adds to the state."""
    unit = np.zeros(state.shape)
    unit[:, 0] = 1
    return unit
