"""The stages of one map's scan, each worked out once, and only when it is needed."""

import time
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from envbayes.data.core.errors import InputError
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.jobs.duration import warn_if_long
from envbayes.inference.mcmc.settings import ONE_CORE, Sampler
from envbayes.models.clusters.data.inputs import ClustersData
from envbayes.models.clusters.data.windows import Cylinder, Limits, Windows
from envbayes.models.clusters.graph.likelihoods import LIKELIHOODS, Likelihood
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.options import ClustersOptions
from envbayes.models.clusters.sampler.quadrature import Quadrature
from envbayes.models.clusters.sampler.replicates import MODEL, NullModel, p_values
from envbayes.models.clusters.sampler.selection import Ranking, Selection, rank, select
from envbayes.models.clusters.sampler.statistic import GridRatio, Rule, Statistic, leading_cylinders

MAX_CYLINDERS = 2_000_000_000
# On a typical core: a Poisson window's quadrature, and its statistic in one replicate.
SECONDS_A_WINDOW, SECONDS_A_RATIO = 1e-6, 2e-9
FEWER_WINDOWS = "set `max_duration`, `max_areas`, `unit` or `period`, or make the scan prospective"


class Replicates(NamedTuple):
    """The (replicate, 2) largest statistics of one seed's maps, and the time that they took."""

    seed: int | None
    maxima: np.ndarray
    seconds: float


class Scanner:
    """Takes a map from its windows to its selected clusters.

    Parameters
    ----------
    data, options
        The model's checked data and resolved options.
    expected
        (area, time): the adjustment's fitted values.
    risk_prior, nuisance
        The prior of a cluster's log risk, and the family's free parameter with its own.
    is_conditional
        Whether the statistic is conditional, and its significant windows are listed first.
    """

    def __init__(
        self,
        data: ClustersData,
        options: ClustersOptions,
        expected: np.ndarray,
        risk_prior: PriorOrConstant,
        nuisance: Nuisance,
        is_conditional: bool,
    ) -> None:
        self.data = data
        self.options = options
        self.expected = expected
        self.risk_prior = risk_prior
        self.nuisance = nuisance
        self.rule = Rule(*options.sides, is_conditional, data.adjustment.has_period_levels)
        self._null_likelihood = LIKELIHOODS[data.family](
            data.areas.cases, expected, data.adjustment.trials
        )
        self._ranking: Ranking | None = None
        self._replicates: Replicates | None = None
        self._selection: Selection | None = None
        self._cylinders: list[Cylinder] | None = None  # a restored fit has these, and no selection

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
                f"there are {n_cylinders:,} windows in space and time. To get below "
                f"{MAX_CYLINDERS:,}, {FEWER_WINDOWS}."
            )
        return windows

    @cached_property
    def null(self) -> NullModel:
        """The model with no cluster, from which replicates are drawn."""
        data = self.data
        return NullModel(
            self._null_likelihood,
            self.nuisance,
            data.adjustment,
            data.areas.permutation,
            self.rule,
            self.windows,
            data.intervals,
        )

    @cached_property
    def statistic(self) -> Statistic:
        """The model's scan statistic on the data."""
        return self.null.statistic(self._null_likelihood)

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
            self.likelihood,
            self.nuisance,
            self.risk_prior,
            self.windows,
            self.data.intervals,
            self.options.sides,
        )

    def replicates(self, sampler: Sampler, progressbar: bool) -> Replicates:
        """Simulate and scan the maps of a seed, unless that was the last one."""
        if self._replicates is None or self._replicates.seed != sampler.seed:
            n_replicates = self.options.n_replicates
            n_cylinders = len(self.windows.order) * len(self.data.intervals)
            seconds = n_cylinders * (SECONDS_A_RATIO + SECONDS_A_WINDOW / n_replicates)
            warn_if_long(seconds, n_replicates, sampler, FEWER_WINDOWS)
            started = time.perf_counter()
            maxima = self.null.maxima(n_replicates, sampler, progressbar)
            self._replicates = Replicates(sampler.seed, maxima, time.perf_counter() - started)
        return self._replicates

    def choose(self, sampler: Sampler, progressbar: bool) -> Selection:
        """Select clusters, beginning with those that a seed's replicates make significant."""
        leaders = []
        if self.rule.is_conditional:
            maxima = self.replicates(sampler, progressbar).maxima[:, MODEL]
            statistics = [self.statistic.of(cylinder) for cylinder in self.leaders]
            is_significant = p_values(statistics, maxima)["p_value"] <= self.options.alpha
            leaders = [*compress(self.leaders, is_significant)]
        return select(self.quadrature, self._rank(progressbar), leaders, self.options.max_clusters)

    def select(self, progressbar: bool = False) -> Selection:
        """The clusters of the final model: those it has, or else those of the seed 0."""
        if self._selection is not None:
            return self._selection
        if self._cylinders is None:
            selection = self.choose(ONE_CORE.model_copy(update={"seed": 0}), progressbar)
        else:
            ranking = self._rank(progressbar)
            selection = select(self.quadrature, ranking, self._cylinders, len(self._cylinders))
        self.adopt(selection)
        return selection

    @property
    def cylinders(self) -> list[Cylinder]:
        """The final model's clusters, best first."""
        return self._cylinders or self.select().cylinders

    def can_adopt(self, selection: Selection) -> bool:
        """Whether the final model has these clusters, or none as yet."""
        if self._cylinders is None:
            return True
        return [own.key for own in self._cylinders] == [new.key for new in selection.cylinders]

    def adopt(self, selection: Selection) -> None:
        """Make these the final model's clusters."""
        self._selection, self._cylinders = selection, selection.cylinders

    def restore(self, cylinders: list[Cylinder], level: float) -> None:
        """Take the clusters and level of an earlier scan, so that the final model needs none."""
        self._cylinders = cylinders
        self.level = level

    @cached_property
    def leaders(self) -> list[Cylinder]:
        """The windows of largest statistic that share no area, whether significant or not."""
        limit = self.options.max_clusters
        return leading_cylinders(self.statistic, self.windows, self.data.intervals, limit)

    def _rank(self, progressbar: bool) -> Ranking:
        if self._ranking is None:
            ratio = GridRatio(self._null_likelihood, self.nuisance, self.rule)
            self._ranking = rank(self.quadrature, ratio.shares(self.data.intervals), progressbar)
        return self._ranking
