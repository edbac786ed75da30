"""The scan statistic behind the corrected p-values: a window's log likelihood ratio.

Its level and nuisance are estimated with no cluster, for a replicate as for the data.
"""

from typing import NamedTuple

import numpy as np

from envbayes.models.clusters.data.windows import Cylinder, Windows
from envbayes.models.clusters.graph.likelihoods import AreaGains, Likelihood, Poisson
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.sampler import scan_kernels

N_RISKS, MAX_LOG_RISK = 16, 7.0


class Maximum(NamedTuple):
    """The largest statistic, with its window and interval. The window is -1 if none has excess."""

    statistic: float
    window: int
    interval: int


class ClosedFormRatio:
    """The ratio from (area, time) cases and expected cases. `log_ratio` explains the rest."""

    def __init__(
        self,
        cases: np.ndarray,
        expected: np.ndarray,
        kind: int = scan_kernels.OFFSET,
        rate: float = 0.0,
    ) -> None:
        self.cumulative = np.zeros((cases.shape[1] + 1, len(cases), 2))
        self.cumulative[1:] = np.stack([cases.T, expected.T], axis=-1).cumsum(axis=0)
        self.kind = kind
        self.rate = rate

    def maximum(
        self, windows: Windows, intervals: np.ndarray, taken: np.ndarray | None = None
    ) -> Maximum:
        """The largest among the windows that hold no `taken` area."""
        arguments = *windows.clear_of(taken), intervals, self.cumulative, self.kind, self.rate
        return Maximum(*scan_kernels.best_ratio(*arguments))

    def of(self, cylinder: Cylinder) -> float:
        """The statistic of one cylinder."""
        members, first, end = cylinder
        area_totals = self.cumulative[end, members] - self.cumulative[first, members]
        cases, expected = area_totals.sum(axis=0)
        total = self.cumulative[-1, :, scan_kernels.CASES].sum()
        return scan_kernels.log_ratio(self.kind, cases, expected, total, self.rate)


class GridRatio:
    """The ratio under any likelihood, as the best on a coarse grid of log risks."""

    def __init__(self, likelihood: Likelihood, nuisance: Nuisance) -> None:
        estimate = nuisance.null_estimate(likelihood)
        self.likelihood = likelihood.scaled(estimate.level)
        self.nuisances = np.array([estimate.nuisance])
        smallest = min(2 / np.sqrt(likelihood.cases.sum() + 1), 0.2)
        self.risks = np.geomspace(smallest, MAX_LOG_RISK, N_RISKS)
        self._poisson_gains = np.array([self.risks, -np.expm1(self.risks)])

    def maximum(
        self, windows: Windows, intervals: np.ndarray, taken: np.ndarray | None = None
    ) -> Maximum:
        """The largest among the windows that hold no `taken` area."""
        free = windows.clear_of(taken)
        maxima = [
            scan_kernels.best_gain(*free, self._by_risk(gains))
            for gains in self.likelihood.area_gains(intervals, self.risks, self.nuisances)
        ]
        interval = int(np.argmax([gain for gain, _ in maxima]))
        gain, window = maxima[interval]
        return Maximum(gain, window, interval)

    def of(self, cylinder: Cylinder) -> float:
        """The statistic of one cylinder."""
        inside = self.likelihood.subset(cylinder.members)
        gains = next(inside.area_gains(cylinder.intervals, self.risks, self.nuisances))
        return float(self._by_risk(gains).sum(axis=0).max(initial=0))

    def _by_risk(self, gains: AreaGains) -> np.ndarray:
        """Each area's whole gain, as (area, risk)."""
        return (gains.totals @ self._poisson_gains + gains.table[..., 0]).astype(np.float32)


type Statistic = ClosedFormRatio | GridRatio


def statistic_for(likelihood: Likelihood, nuisance: Nuisance) -> Statistic:
    """The model's scan statistic on one map."""
    if isinstance(likelihood, Poisson):
        return ClosedFormRatio(likelihood.cases, likelihood.expected)
    return GridRatio(likelihood, nuisance)


def leading_cylinders(
    statistic: Statistic, windows: Windows, intervals: np.ndarray, limit: int
) -> list[Cylinder]:
    """The best window, and then the best that overlaps none before it, while any has an excess."""
    cylinders: list[Cylinder] = []
    taken = np.zeros(windows.n_centres, bool)
    while len(cylinders) < limit:
        best = statistic.maximum(windows, intervals, taken)
        if best.window < 0:
            break
        members = windows.members(best.window)
        cylinders.append(Cylinder(members, *intervals[best.interval]))
        taken[members] = True
    return cylinders
