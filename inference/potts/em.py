"""Mean-field EM for a hidden Potts field (Celeux, Forbes and Peyrard 2003; Lagona 2018)."""

from __future__ import annotations

import math
from collections.abc import Sequence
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
    """The data at each site, and their density in each class: what `MeanFieldEM` needs of a model.

    Any object with these attributes and methods will do. Parameters are a dict of arrays, by their
    names in the graph and on their natural scale.

    Attributes
    ----------
    observed : numpy.ndarray
        (n_sites,): whether each site has data.
    features : numpy.ndarray
        (n_sites, n_features), for random starts. Sites with similar data should be close here.
    """

    observed: np.ndarray
    features: np.ndarray

    def log_densities(self, parameters: Parameters) -> np.ndarray:
        """Evaluate the log density of each site's data in each class.

        Parameters
        ----------
        parameters
            The classes' parameters.

        Returns
        -------
        numpy.ndarray
            (n_classes, n_sites), and zero at a site without data.
        """

    def maximise(self, weights: np.ndarray, start: Parameters | None) -> Parameters:
        """The M step: maximise the sum of `weights` times `log_densities`.

        Parameters
        ----------
        weights
            (n_classes, n_sites): each site's class probabilities.
        start
            The last parameters, or None at the start of a run. They must not be changed.

        Returns
        -------
        dict of str to numpy.ndarray
            The new parameters.
        """

    def degenerate(self, parameters: Parameters) -> bool:
        """Tell whether a class has collapsed onto a few values, which makes a run spurious.

        Parameters
        ----------
        parameters
            The classes' parameters.

        Returns
        -------
        bool
            True to stop the run.
        """

    def simulate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """Draw new data, for the bootstrap.

        Parameters
        ----------
        parameters
            The classes' parameters.
        labels
            (n_sites,): each site's class, from 0.
        rng
            The source of every random draw.

        Returns
        -------
        Emission
            A new object of the same kind, which holds those data.
        """


@dataclass(frozen=True)
class Estimate:
    """A point estimate by mean-field EM. It is not a posterior draw.

    Attributes
    ----------
    parameters : dict of str to numpy.ndarray
        The classes' parameters, by name.
    spatial : float
        The dependence.
    probabilities : numpy.ndarray
        (n_classes, n_sites): each site's class probabilities.
    log_likelihood : float
        Its mean-field approximation, at the last E step.
    iterations : int
        The number of EM iterations so far.
    converged : bool
        Whether the last one changed `log_likelihood` by under a millionth for each observed site.
    spurious : bool
        Whether a class has collapsed, or has under 10 observed sites.
    bic : float
        From the likelihood with the labels summed out. NaN until `MeanFieldEM.search` scores it.
    """

    parameters: Parameters
    spatial: float
    probabilities: np.ndarray
    log_likelihood: float = -math.inf
    iterations: int = 0
    converged: bool = False
    spurious: bool = False
    bic: float = math.nan

    @property
    def labels(self) -> np.ndarray:
        """(n_sites,): each site's most probable class, from 0."""
        return self.probabilities.argmax(axis=0)


class HiddenField:
    """Mean-field EM for an emission model on a neighbour graph, without a PyMC model.

    Parameters
    ----------
    emission
        The data and their density in each class.
    neighbours
        The graph.
    spatial
        A value at which to fix the dependence. By default it is estimated.
    """

    def __init__(
        self, emission: Emission, neighbours: Neighbours, spatial: float | None = None
    ) -> None:
        self.emission, self.neighbours, self.fixed_spatial = emission, neighbours, spatial
        self.field, self.n_observed = kernels.build_field(neighbours), int(emission.observed.sum())

    def iterate(self, estimate: Estimate) -> Estimate:
        """Take one E step and one M step from an estimate, and return the next."""
        emission, spatial = self.emission, estimate.spatial
        densities = emission.log_densities(estimate.parameters)
        probabilities, neighbour_sums, logp = kernels.mean_field(
            self.field, estimate.probabilities, densities, spatial
        )
        if self.fixed_spatial is None:
            spatial = kernels.best_spatial(probabilities, neighbour_sums, spatial)
        parameters = emission.maximise(probabilities, estimate.parameters)
        converged = abs(logp - estimate.log_likelihood) < TOLERANCE * self.n_observed
        spurious = (
            not math.isfinite(logp)
            or emission.degenerate(parameters)
            or min(probabilities @ emission.observed) < MIN_CLASS
        )
        return Estimate(
            parameters,
            spatial,
            probabilities,
            log_likelihood=logp,
            iterations=estimate.iterations + 1,
            converged=bool(converged),
            spurious=bool(spurious),
        )

    def run(self, estimate: Estimate, max_iterations: int = LONG_RUN) -> Estimate:
        """Iterate until the estimate converges or turns spurious, or for `max_iterations`."""
        for _ in range(max_iterations):
            estimate = self.iterate(estimate)
            if estimate.converged or estimate.spurious:
                break
        return estimate

    def with_bic(self, estimate: Estimate) -> Estimate:
        """The estimate with its BIC, from the likelihood itself at the best dependence."""
        densities = self.emission.log_densities(estimate.parameters)
        logp = log_likelihood(self.field, densities, self.fixed_spatial)
        # Nothing can be learnt about the dependence of a field with one class.
        estimates_spatial = self.fixed_spatial is None and len(estimate.probabilities) > 1
        n_parameters = sum(np.size(value) for value in estimate.parameters.values())
        if estimates_spatial:
            n_parameters += 1
        penalty = n_parameters * math.log(self.n_observed)
        return replace(estimate, bic=penalty - 2 * logp)

    def start(self, weights: np.ndarray, parameters: Parameters | None = None) -> Estimate:
        """An estimate to start from: one M step on (n_classes, n_sites) class probabilities."""
        return Estimate(
            self.emission.maximise(weights, parameters), self.fixed_spatial or 0.0, weights
        )

    def random_weights(self, n_classes: int, rng: np.random.Generator) -> np.ndarray:
        """Draw (n_classes, n_sites) class probabilities to start from.

        Each class gathers around a random site: the sites nearby, or those with similar data.
        """
        features = self.emission.features
        sites = np.flatnonzero(self.emission.observed)
        centres = rng.choice(sites, n_classes, replace=len(sites) < n_classes)
        if rng.random() < 0.5:
            graph = self.neighbours.matrix
            nearest = dijkstra(graph, indices=centres, min_only=True, return_predecessors=True)[2]
            chosen = nearest == centres[:, None]
        else:
            distances = np.array(
                [((features - centre) ** 2).sum(axis=1) for centre in features[centres]]
            )
            chosen = distances <= distances.min(axis=0) * (1 + 1e-9)  # ties are shared
        weights = chosen + 0.02  # so that no class starts empty, and other islands start even
        return weights / weights.sum(axis=0)

    def search(
        self,
        n_classes: int,
        n_starts: int,
        seed: int | Sequence[int] | None = 0,
        *,
        n_long_runs: int = N_LONG_RUNS,
        short_run: int = SHORT_RUN,
        long_run: int = LONG_RUN,
    ) -> list[Estimate]:
        """Make short runs from random starts, then long runs from the best of them.

        Parameters
        ----------
        n_classes
            The number of classes.
        n_starts
            The number of short runs.
        seed
            For the starts.
        n_long_runs
            The number of short runs that go on.
        short_run, long_run
            The most iterations in each kind of run.

        Returns
        -------
        list of Estimate
            The long runs, best first and without BIC. A spurious one ranks below all others.
        """
        rng = np.random.default_rng(seed)
        short: list[Estimate] = []
        for _ in range(n_starts if n_classes > 1 else 1):
            short.append(self.run(self.start(self.random_weights(n_classes, rng)), short_run))
            short = sorted(short, key=_rank)[:n_long_runs]
        finished = [
            run if run.converged or run.spurious else self.run(run, long_run) for run in short
        ]
        return sorted(finished, key=_rank)


def _rank(estimate: Estimate) -> tuple[bool, float]:
    logp = estimate.log_likelihood
    return estimate.spurious, -logp if math.isfinite(logp) else math.inf
