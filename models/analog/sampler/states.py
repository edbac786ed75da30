"""A point of the memory variant's chain, and how one point is worked out from another."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError

from envbayes.models.analog.data.search import CHOICES
from envbayes.models.analog.sampler.density import Density, Filtered
from envbayes.models.analog.sampler.parameters import ContinuousPriors, Params
from envbayes.models.analog.sampler.region_kernels import Prior, filter_regions, grid_logp

# Each block is drawn jointly, and sets one entry of a cell.
# The best lag count depends on the view of the forcing.
INTEGER_BLOCKS = (CHOICES, ("course_lags",), ("n_analogs",))


class State(NamedTuple):
    """A point of the chain, with everything that has been worked out at it."""

    vector: np.ndarray  # the continuous parameters, as `ContinuousPriors` holds them
    integers: dict[str, int]
    cell: np.ndarray  # what they pick, as `Density.cells` gives it
    log_prior: float
    params: Params
    filtered: Filtered
    prior: Prior
    coefficients: np.ndarray  # (period, component)
    log_likelihood: np.ndarray  # (period,), less the fixed terms

    @property
    def anomalies(self) -> np.ndarray:
        """The regional anomalies (period, component)."""
        return self.prior.mean + self.prior.sd * self.coefficients

    @property
    def by_period(self) -> np.ndarray:
        """The terms of `logp` that hold each period's coefficients."""
        return self.log_likelihood - (self.coefficients**2).sum(axis=1) / 2

    @property
    def logp(self) -> float:
        """The graph's log density, up to the whole numbers' priors and a constant."""
        total = self.log_prior + self.filtered.fixed_terms + float(self.by_period.sum())
        return total if math.isfinite(total) else -math.inf


class States:
    """Makes states, reusing whatever a change leaves as it was."""

    def __init__(self, density: Density, priors: ContinuousPriors) -> None:
        self.density, self.priors = density, priors

    def at(
        self, vector: np.ndarray, integers: Mapping[str, int], coefficients: np.ndarray
    ) -> State:
        """The state at a point, which its priors must allow."""
        log_prior, params = self.priors.read(vector)
        if log_prior == -math.inf:
            raise SamplingError(f"The log density is not finite at {params}.")
        filtered, cell = self.density.filter(params), self.density.cells(integers)
        prior = self.density.prior(filtered.evidence, params.regions, cell)
        parts = vector, dict(integers), cell, log_prior, params, filtered, prior
        return self.with_coefficients(State(*parts, coefficients, np.empty(0)), coefficients)

    def with_vector(self, state: State, vector: np.ndarray) -> State | None:
        """The state at other parameters, if they are possible. Its likelihood is out of date."""
        log_prior, params = self.priors.read(vector)
        if log_prior == -math.inf:
            return None
        filtered = state.filtered
        if params._replace(regions=state.params.regions) != state.params:
            filtered = self.density.filter(params)
        prior = self.density.prior(filtered.evidence, params.regions, state.cell)
        return state._replace(
            vector=vector, log_prior=log_prior, params=params, filtered=filtered, prior=prior
        )

    def with_coefficients(self, state: State, coefficients: np.ndarray) -> State:
        """The state at other coefficients."""
        anomalies = state.prior.mean + state.prior.sd * coefficients
        log_likelihood = self.density.log_likelihood(state.filtered, anomalies)
        return state._replace(coefficients=coefficients, log_likelihood=log_likelihood)

    def with_integers(self, state: State, integers: Mapping[str, int]) -> State:
        """The state at other whole numbers. The coefficients shift so as to keep the anomalies."""
        if all(state.integers[name] == value for name, value in integers.items()):
            return state
        other = self.relabelled(state, integers)
        prior = self.density.prior(state.filtered.evidence, state.params.regions, other.cell)
        return other._replace(prior=prior, coefficients=(state.anomalies - prior.mean) / prior.sd)

    def relabelled(self, state: State, integers: Mapping[str, int]) -> State:
        """The state with other whole numbers written in. All that follows from them is stale."""
        integers = state.integers | dict(integers)
        return state._replace(integers=integers, cell=self.density.cells(integers))

    def on_grid(self, state: State, names: Sequence[str], *grids: np.ndarray) -> np.ndarray:
        """The anomalies' log density at every combination of some whole numbers, given the rest."""
        density, evidence, params = self.density, state.filtered.evidence, state.params.regions
        cells = density.cells({**state.integers, **dict(zip(names, np.ix_(*grids), strict=True))})
        logp = grid_logp(
            evidence,
            filter_regions(evidence, params),
            density.forcing,
            density.course,
            cells.reshape(-1, 3),
            params,
            state.anomalies,
        )
        return logp.reshape(cells.shape[:-1])
