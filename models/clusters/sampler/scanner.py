"""The stages of one map's scan, each worked out once, and only when it is needed."""

from functools import cached_property

import numpy as np

from envbayes.data.core.errors import InputError
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.models.clusters.data.inputs import ClustersData
from envbayes.models.clusters.data.windows import Cylinder, Limits, Windows
from envbayes.models.clusters.graph.likelihoods import LIKELIHOODS, Likelihood
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.options import ClustersOptions
from envbayes.models.clusters.sampler.quadrature import Quadrature
from envbayes.models.clusters.sampler.replicates import NullModel
from envbayes.models.clusters.sampler.selection import Selection, select

MAX_CYLINDERS = 2_000_000_000


class Scanner:
    """Takes a map from its windows to its selected clusters. Nothing here is random.

    Parameters
    ----------
    data, options
        The model's checked data and resolved options.
    expected
        (area, time): the adjustment's fitted values.
    risk_prior, nuisance
        The prior of a cluster's log risk, and the family's free parameter with its own.
    """

    def __init__(
        self,
        data: ClustersData,
        options: ClustersOptions,
        expected: np.ndarray,
        risk_prior: PriorOrConstant,
        nuisance: Nuisance,
    ) -> None:
        self.data = data
        self.options = options
        self.expected = expected
        self.risk_prior = risk_prior
        self.nuisance = nuisance
        self._null_likelihood = LIKELIHOODS[options.family](
            data.areas.cases, expected, data.adjustment.trials
        )
        self._selection: Selection | None = None

    @cached_property
    def windows(self) -> Windows:
        """The circles to scan."""
        areas, options = self.data.areas, self.options
        weights = areas.expected
        if options.share_of == "population" and areas.population is not None:
            weights = areas.population
        limits = Limits(options.max_share, options.max_areas, options.max_radius)
        at_risk = areas.expected.any(axis=1)
        windows = Windows.around(
            areas.positions, areas.geographic, weights.sum(axis=1), at_risk, limits
        )
        n_cylinders = len(windows.order) * len(self.data.intervals)
        if n_cylinders > MAX_CYLINDERS:
            raise InputError(
                f"there are {n_cylinders:,} windows in space and time. Get below "
                f"{MAX_CYLINDERS:,} by `max_areas`, `max_duration`, `period` or a prospective scan."
            )
        return windows

    @cached_property
    def null(self) -> NullModel:
        """The model with no cluster, from which replicates are drawn."""
        data = self.data
        return NullModel(
            self._null_likelihood, self.nuisance, data.adjustment, self.windows, data.intervals
        )

    @cached_property
    def level(self) -> float:
        """What is added to the paper's log offset. Zeros or area effects can leave that far off."""
        if self.options.refit_level is False:
            return 0.0
        free = self.nuisance.null_estimate(self._null_likelihood)
        fixed = self.nuisance.null_estimate(self._null_likelihood, fit_level=False)
        bic_favours_it = 2 * (free.logp - fixed.logp) > np.log(len(self.data.areas.ids))
        return float(free.level) if self.options.refit_level or bic_favours_it else 0.0

    @cached_property
    def likelihood(self) -> Likelihood:
        """The map's likelihood at that level."""
        return self._null_likelihood.scaled(self.level)

    @cached_property
    def quadrature(self) -> Quadrature:
        """What gives each window's posterior."""
        return Quadrature(
            self.likelihood, self.nuisance, self.risk_prior, self.windows, self.data.intervals
        )

    def select(self, progressbar: bool = False) -> Selection:
        """Scan every window and select the clusters, unless that is done already."""
        if self._selection is None:
            self._selection = select(self.quadrature, self.options.max_clusters, progressbar)
        return self._selection

    @cached_property
    def cylinders(self) -> list[Cylinder]:
        """The selected clusters, best first."""
        return [cluster.cylinder for cluster in self.select().clusters]

    def restore(self, cylinders: list[Cylinder], level: float) -> None:
        """Take the clusters and level of an earlier scan, so that the final model needs none."""
        self.cylinders = cylinders
        self.level = level
