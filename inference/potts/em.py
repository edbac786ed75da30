"""Mean-field EM for a hidden Potts field (Celeux, Forbes and Peyrard 2003; Lagona 2018)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy.sparse.csgraph import dijkstra

from envbayes.data.space.neighbours import Neighbours
from envbayes.inference.potts import kernels
from envbayes.inference.potts.likelihood import log_likelihood

SHORT_RUN, LONG_RUN = 15, 1000  # iterations
N_LONG_RUNS = 10
TOLERANCE = 1e-6  # for each observed site, as a relative change would depend on the data's units
MIN_CLASS = 10  # observed sites

type Parameters = dict[str, np.ndarray]


class Emission(Protocol):
    """The data, and their density in each class. Arrays over both are (class, site)."""

    observed: np.ndarray  # whether a site has data
    features: np.ndarray  # (site, any): sites that are near each other here look alike

    def log_densities(self, parameters: Parameters) -> np.ndarray: ...

    def maximise(self, weights: np.ndarray, start: Parameters | None) -> Parameters:
        """The M step."""

    def degenerate(self, parameters: Parameters) -> bool:
        """Whether a class has collapsed onto a few values."""

    def simulate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """The same model, with new data."""


@dataclass(frozen=True)
class Estimate:
    """A point estimate, which is not a posterior draw. `probabilities` is (class, site)."""

    parameters: Parameters
    spatial: float
    probabilities: np.ndarray
    log_likelihood: float = -math.inf  # the mean-field approximation, at the last E step
    iterations: int = 0
    converged: bool = False
    spurious: bool = False
    bic: float = math.nan

    @property
    def labels(self) -> np.ndarray:
        return self.probabilities.argmax(axis=0)


class HiddenField:
    """An emission model on a neighbour graph. A number for `spatial` holds the dependence there."""

    def __init__(
        self, emission: Emission, neighbours: Neighbours, spatial: float | None = None
    ) -> None:
        self.emission, self.neighbours, self.fixed = emission, neighbours, spatial
        self.field, self.n_observed = kernels.field_of(neighbours), int(emission.observed.sum())

    def iterate(self, estimate: Estimate) -> Estimate:
        """One E step and one M step."""
        emission, spatial = self.emission, estimate.spatial
        densities = emission.log_densities(estimate.parameters)
        weights, around, found = kernels.mean_field(
            self.field, estimate.probabilities, densities, spatial
        )
        if self.fixed is None:
            spatial = kernels.best_spatial(weights, around, spatial)
        parameters = emission.maximise(weights, estimate.parameters)
        settled = abs(found - estimate.log_likelihood) < TOLERANCE * self.n_observed
        spurious = not math.isfinite(found) or emission.degenerate(parameters)
        spurious = spurious or min(weights @ emission.observed) < MIN_CLASS
        count = estimate.iterations + 1
        return Estimate(parameters, spatial, weights, found, count, bool(settled), bool(spurious))

    def run(self, estimate: Estimate, most: int = LONG_RUN) -> Estimate:
        """Iterate until it settles, turns spurious, or has had `most` iterations."""
        for _ in range(most):
            estimate = self.iterate(estimate)
            if estimate.converged or estimate.spurious:
                break
        return estimate

    def scored(self, estimate: Estimate) -> Estimate:
        """The estimate with its BIC, from the likelihood itself at the best dependence."""
        densities = self.emission.log_densities(estimate.parameters)
        found = log_likelihood(self.field, densities, self.fixed)
        # Nothing can be learnt about the dependence of a field with one class.
        free = self.fixed is None and len(estimate.probabilities) > 1
        count = sum(np.size(value) for value in estimate.parameters.values()) + free
        penalty = count * math.log(self.n_observed)
        return replace(estimate, bic=penalty - 2 * found)

    def start(self, weights: np.ndarray, parameters: Parameters | None = None) -> Estimate:
        """The estimate that some class weights imply, with no dependence yet."""
        return Estimate(self.emission.maximise(weights, parameters), self.fixed or 0.0, weights)

    def random_weights(self, n_classes: int, rng: np.random.Generator) -> np.ndarray:
        """Classes around random sites: either those nearby, or those that look alike."""
        features = self.emission.features
        sites = np.flatnonzero(self.emission.observed)
        centres = rng.choice(sites, n_classes, replace=len(sites) < n_classes)
        if rng.random() < 0.5:
            graph = self.neighbours.matrix
            nearest = dijkstra(graph, indices=centres, min_only=True, return_predecessors=True)[2]
            chosen = nearest == centres[:, None]
        else:
            apart = np.array([((features - one) ** 2).sum(axis=1) for one in features[centres]])
            chosen = apart <= apart.min(axis=0) * (1 + 1e-9)  # ties are shared
        weights = chosen + 0.02  # so that no class starts empty, and other islands start even
        return weights / weights.sum(axis=0)

    def search(self, n_classes: int, n_starts: int, seed: int | None = 0) -> list[Estimate]:
        """Short runs from random starts, then long runs from the best. The best comes first.

        A spurious estimate ranks below all others.
        """
        rng = np.random.default_rng(seed)
        short: list[Estimate] = []
        for _ in range(n_starts if n_classes > 1 else 1):
            short.append(self.run(self.start(self.random_weights(n_classes, rng)), SHORT_RUN))
            short = sorted(short, key=_rank)[:N_LONG_RUNS]
        finished = [one if one.converged or one.spurious else self.run(one) for one in short]
        return sorted(finished, key=_rank)


def _rank(estimate: Estimate) -> tuple[bool, float]:
    found = estimate.log_likelihood
    return estimate.spurious, -found if math.isfinite(found) else math.inf
