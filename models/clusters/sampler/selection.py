"""Forward selection of clusters, and each area's probability of lying in one."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from envbayes.models.clusters.data.windows import Cylinder, Windows
from envbayes.models.clusters.sampler import scan_kernels
from envbayes.models.clusters.sampler.quadrature import Quadrature, WindowPosterior
from envbayes.models.clusters.sampler.quadrature_kernels import DIC, LOG_EXCESS, PROB_NO_EXCESS

MAX_PROB_NO_EXCESS = 0.05  # the paper's limit on the probability of a log risk of the other sign
PENALTY = 1e9  # ranks a window that misses that limit after all that meet it
MAX_WORK = 1e9  # Gibbs sweeps times windows
MIN_SWEEPS, MAX_SWEEPS = 400, 10_000


class Ranking(NamedTuple):
    """What a scan keeps of each circle. All three are (window,).

    Attributes
    ----------
    loss, best_interval
        Its lowest DIC, with any penalty, and the interval that has it.
    log_excess
        Its log Bayes factor for the rates that are looked for, averaged over the intervals.
    """

    loss: np.ndarray
    best_interval: np.ndarray
    log_excess: np.ndarray


class Selection(NamedTuple):
    """The clusters that a scan lists.

    Attributes
    ----------
    clusters
        Each one's posterior alone, best first.
    adjusted_dic
        The DIC of each together with those before it.
    log_excess
        As in `Ranking`.
    """

    clusters: list[WindowPosterior]
    adjusted_dic: list[float]
    log_excess: np.ndarray

    @property
    def cylinders(self) -> list[Cylinder]:
        """Where the clusters lie."""
        return [cluster.cylinder for cluster in self.clusters]


def rank(
    quadrature: Quadrature, shares: Iterable[np.ndarray], progressbar: bool = False
) -> Ranking:
    """Scan every window. `shares` is what `GridRatio.shares` gives."""
    windows, intervals = quadrature.windows, quadrature.intervals
    low, high = quadrature.sides
    n_windows = len(windows.order)
    loss = np.full(n_windows, np.inf)
    best_interval = np.zeros(n_windows, np.int32)
    log_excess = np.full(n_windows, -np.inf)
    area_shares = iter(shares)
    for interval, span, results in quadrature.scan(progressbar):
        if span.start == 0:  # an interval's first block
            window_shares = windows.sums(next(area_shares))
        doubt = results[PROB_NO_EXCESS]
        if low:
            doubt = np.minimum(doubt, 1 - doubt) if high else 1 - doubt
        penalised = results[DIC] + np.where(doubt >= MAX_PROB_NO_EXCESS, PENALTY, 0)
        penalised += np.where(doubt >= 0.5, PENALTY, 0)  # the other sign ranks last of all
        best_interval[span][penalised < loss[span]] = interval
        # A window that is not kept has NaN, which fmin and fmax pass over.
        loss[span] = np.fmin(loss[span], penalised)
        # The fall in DIC is twice the log likelihood ratio, less two for the window's parameter.
        ratio = ((quadrature.null_dic - results[DIC]) / 2 + 1).clip(min=0) * (doubt < 0.5)
        factors = results[LOG_EXCESS] + _outside_evidence(ratio, window_shares[span])
        log_excess[span] = np.logaddexp(log_excess[span], np.fmax(factors, -np.inf))
    return Ranking(loss, best_interval, log_excess - np.log(len(intervals)))


def _outside_evidence(ratio: np.ndarray, share: np.ndarray) -> np.ndarray:
    """What fitting the level too adds to a log Bayes factor, by Laplace's approximation."""
    outside = (1 - share).clip(min=scan_kernels.MIN_OUTSIDE)
    return ratio * (1 / outside - 1) - np.log(outside) / 2


def select(
    quadrature: Quadrature, ranking: Ranking, leaders: Sequence[Cylinder], max_clusters: int
) -> Selection:
    """List the `leaders`, and then follow the paper's rule.

    That takes the window of lowest DIC that is clear of those before it, while the joint DIC falls.
    One window is always listed.
    """
    windows, loss = quadrature.windows, ranking.loss.copy()
    clusters: list[WindowPosterior] = []
    dics: list[float] = []
    taken = np.zeros(windows.n_centres)
    while len(clusters) < max_clusters:
        is_leader = len(clusters) < len(leaders)
        if is_leader:
            cylinder = leaders[len(clusters)]
        elif clusters and loss.min() > PENALTY / 2:
            break
        else:
            window = int(loss.argmin())
            interval = quadrature.intervals[ranking.best_interval[window]]
            cylinder = Cylinder(windows.members(window), *interval)
        candidate = quadrature.posterior(cylinder)
        dic = quadrature.joint_dic([*clusters, candidate])
        if clusters and not is_leader and dic >= dics[-1]:
            break
        clusters.append(candidate)
        dics.append(dic)
        taken[cylinder.members] = 1
        loss[windows.sums(taken) > 0] = np.inf
    return Selection(clusters, dics, ranking.log_excess)


def membership(
    windows: Windows,
    log_excess: np.ndarray,
    prior_clusters: float,
    n_slots: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Each area's posterior probability of lying in a cluster, and that of 0 to `n_slots` of them.

    A set of windows that do not overlap has the product of their Bayes factors. About
    `prior_clusters` are expected, and a window's prior probability is inverse to its size.
    """
    prior = windows.kept / windows.sizes
    with np.errstate(divide="ignore"):
        log_weights = log_excess + np.log(prior * prior_clusters / (n_slots * prior.sum()))
    cumulative = scan_kernels.cumulative_log_weights(windows.starts, log_weights)
    n_sweeps = int(np.clip(MAX_WORK / len(cumulative), MIN_SWEEPS, MAX_SWEEPS))
    area_counts, size_counts = scan_kernels.sample_window_sets(
        windows.starts, windows.order, cumulative, n_slots, rng.random((n_sweeps, n_slots, 2))
    )
    return area_counts / size_counts.sum(), size_counts / size_counts.sum()
