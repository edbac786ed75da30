"""The paper's sampling scheme, one parameter at a time, on the memory variant's graph."""

import math

import numpy as np

from envbayes.models.analog.sampler.base import MemoryStep
from envbayes.models.analog.sampler.states import State

TARGET_ACCEPTANCE = 0.44


class MemoryMetropolis(MemoryStep):
    """A random walk on each parameter given the anomalies, and on each of their coefficients."""

    name = "memory_metropolis"

    def restart(self) -> None:
        super().restart()
        self.scales = np.full(len(self.states.priors.start), 0.3)
        self.coefficient_scales = np.full(self.states.density.totals.shape, 0.5)

    def move(self, state: State) -> tuple[State, float]:
        rate = 2 / math.sqrt(self.n_tuned) if self.tune else 0.0
        rates = np.empty(state.coefficients.shape)
        for component, scales in enumerate(self.coefficient_scales.T):
            coefficients = state.coefficients.copy()
            coefficients[:, component] += scales * self.rng.standard_normal(len(scales))
            trial = self.states.with_coefficients(state, coefficients)
            change = trial.by_period - state.by_period
            state, rates[:, component] = self.accept_periods(state, trial, change)
        self.coefficient_scales *= np.exp(rate * (rates - TARGET_ACCEPTANCE))

        for element, scale in enumerate(self.scales):
            vector = state.vector.copy()
            vector[element] += scale * self.rng.standard_normal()
            acceptance = 0.0
            if moved := self.states.with_vector(state, vector):
                prior = moved.prior
                moved = self.states.with_coefficients(
                    moved, (state.anomalies - prior.mean) / prior.sd
                )
                log_jacobian = np.log(state.prior.sd / prior.sd).sum()
                acceptance = math.exp(min(moved.logp - state.logp + log_jacobian, 0))
                if self.rng.random() < acceptance:
                    state = moved
            self.scales[element] *= math.exp(rate * (np.nan_to_num(acceptance) - TARGET_ACCEPTANCE))
        return state, float(rates.mean())
