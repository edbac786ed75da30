"""Forward selection of clusters by DIC, and each area's probability of lying in one."""

from typing import NamedTuple

import numpy as np

from envbayes.models.clusters.data.windows import Cylinder, Windows
from envbayes.models.clusters.sampler import scan_kernels
from envbayes.models.clusters.sampler.quadrature import Quadrature, WindowPosterior
from envbayes.models.clusters.sampler.quadrature_kernels import DIC, LOG_EXCESS, PROB_NO_EXCESS

MAX_PROB_NO_EXCESS = 0.05  # the paper's limit on the probability of a negative log risk
PENALTY = 1e9  # ranks a window that misses that limit after all that meet it
MAX_WORK = 1e9  # Gibbs sweeps times windows
MIN_SWEEPS, MAX_SWEEPS = 400, 10_000


class Selection(NamedTuple):
    """The clusters that a scan lists.

    Attributes
    ----------
    clusters
        Each one's posterior alone, best first.
    adjusted_dic
        The DIC of each together with those before it.
    log_excess
        Every window's log Bayes factor for an excess, averaged over the intervals.
    """

    clusters: list[WindowPosterior]
    adjusted_dic: list[float]
    log_excess: np.ndarray


def select(quadrature: Quadrature, max_clusters: int, progressbar: bool = False) -> Selection:
    """The best window always, and then each best one clear of those, while the joint DIC falls."""
    windows, intervals = quadrature.windows, quadrature.intervals
    n_windows = len(windows.order)
    loss = np.full(n_windows, np.inf)  # the penalised DIC, in each window's best interval
    best_interval = np.zeros(n_windows, np.int32)
    log_excess = np.full(n_windows, -np.inf)
    for interval, span, results in quadrature.scan(progressbar):
        doubt = results[PROB_NO_EXCESS]
        penalised = results[DIC] + np.where(doubt >= MAX_PROB_NO_EXCESS, PENALTY, 0)
        penalised += np.where(doubt >= 0.5, PENALTY, 0)  # a deficit ranks last of all
        best_interval[span][penalised < loss[span]] = interval
        # A window that is not kept has NaN, which fmin and fmax pass over.
        loss[span] = np.fmin(loss[span], penalised)
        log_excess[span] = np.logaddexp(log_excess[span], np.fmax(results[LOG_EXCESS], -np.inf))

    clusters: list[WindowPosterior] = []
    dics: list[float] = []
    taken = np.zeros(windows.n_centres)
    while len(clusters) < max_clusters and (loss.min() < PENALTY / 2 or not clusters):
        window = int(loss.argmin())
        members = windows.members(window)
        candidate = quadrature.posterior(Cylinder(members, *intervals[best_interval[window]]))
        dic = quadrature.joint_dic([*clusters, candidate])
        if clusters and dic >= dics[-1]:
            break
        clusters.append(candidate)
        dics.append(dic)
        taken[members] = 1
        loss[windows.sums(taken) > 0] = np.inf
    return Selection(clusters, dics, log_excess - np.log(len(intervals)))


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
