"""Forward selection of clusters by DIC, and each area's probability of lying in one."""

from typing import NamedTuple

import numpy as np

from envbayes.models.clusters.data.windows import Cylinder, Windows
from envbayes.models.clusters.sampler import scan_kernels
from envbayes.models.clusters.sampler.quadrature import Fine, Scan

NO_EXCESS = 0.05  # the paper's limit on the chance that a cluster's log risk is negative
PENALTY = 1e9  # ranks a window that misses that limit after all that meet it
MAX_WORK, MIN_SWEEPS, MAX_SWEEPS = 1e9, 400, 10_000  # the work is sweeps times windows


class Selection(NamedTuple):
    """`log_excess` is each window's log Bayes factor for an excess, averaged over the intervals."""

    clusters: list[Fine]
    adjusted_dic: list[float]
    log_excess: np.ndarray


def select(scan: Scan, most: int, progressbar: bool = False) -> Selection:
    """The best window always, and then each best one clear of those, while the joint DIC falls."""
    windows = scan.windows
    rank, best = np.full(len(windows.order), np.inf), np.zeros(len(windows.order), np.int32)
    log_excess = np.full(len(rank), -np.inf)
    for interval, at, (dic, *_, no_excess, excess) in scan.results(progressbar):
        own = dic + PENALTY * (no_excess >= NO_EXCESS) + PENALTY * (no_excess >= 0.5)
        best[at][own < rank[at]] = interval
        rank[at] = np.fmin(rank[at], own)
        log_excess[at] = np.logaddexp(log_excess[at], np.fmax(excess, -np.inf))

    clusters, dics, taken = list[Fine](), list[float](), np.zeros(len(windows.starts) - 1)
    while len(clusters) < most and (rank.min() < PENALTY / 2 or not clusters):
        window = int(rank.argmin())
        fine = scan.fine(Cylinder(windows.members(window), *scan.intervals[best[window]]))
        dic = scan.joint_dic([*clusters, fine])
        if clusters and dic >= dics[-1]:
            break
        clusters.append(fine)
        dics.append(dic)
        taken[fine.cylinder.members] = 1
        rank[windows.sums(taken) > 0] = np.inf
    return Selection(clusters, dics, log_excess - np.log(len(scan.intervals)))


def membership(
    windows: Windows, log_excess: np.ndarray, expected: float, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each area's posterior probability of lying in a cluster, and that of each number of them.

    A set of windows that do not overlap has the product of their Bayes factors. Beforehand about
    `expected` are, and each window is one with a chance inverse to its number of areas.
    """
    shares = windows.kept / windows.sizes
    with np.errstate(divide="ignore"):
        log_weights = log_excess + np.log(shares * expected / (most * shares.sum()))
    mass = scan_kernels.running_mass(windows.starts, log_weights)
    sweeps = int(np.clip(MAX_WORK / len(mass), MIN_SWEEPS, MAX_SWEEPS))
    covered, sizes = scan_kernels.occupancy(
        windows.starts, windows.order, mass, most, rng.random((sweeps, most, 2))
    )
    return covered / sizes.sum(), sizes / sizes.sum()
