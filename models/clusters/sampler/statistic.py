"""The scan statistic behind the corrected p-values: a window's log likelihood ratio.

Its level and nuisance are estimated with no cluster, for a replicate as for the data. The expected
cases then sum to the cases, so an excess inside a window is a deficit outside. The paper's model
holds the level where it is, and counts only the first. A conditional statistic counts both.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from envbayes.models.clusters.data.windows import Cylinder, Windows
from envbayes.models.clusters.graph.likelihoods import AreaGains, Likelihood
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.sampler import scan_kernels

N_RISKS, MAX_LOG_RISK = 16, 7.0


class Maximum(NamedTuple):
    """The largest statistic, with its window and interval. The window is -1 if all are zero."""

    statistic: float
    window: int
    interval: int


class Rule(NamedTuple):
    """What a statistic weighs.

    Attributes
    ----------
    low, high
        The rates that it looks for.
    is_conditional
        Whether it counts what a window's cases leave for the outside.
    within_periods
        Whether that outside is of the window's own periods, as each has its own level.
    """

    low: bool = False
    high: bool = True
    is_conditional: bool = False
    within_periods: bool = False


class ClosedFormRatio:
    """The ratio from (area, time) cases and expected cases. `log_ratio` explains the rest.

    A `rate` above zero makes it the Bernoulli one.
    """

    def __init__(
        self, cases: np.ndarray, expected: np.ndarray, rule: Rule, rate: float = 0.0
    ) -> None:
        self.cumulative = np.zeros((cases.shape[1] + 1, len(cases), 2))
        np.cumsum(cases.T, axis=0, out=self.cumulative[1:, :, scan_kernels.CASES])
        np.cumsum(expected.T, axis=0, out=self.cumulative[1:, :, scan_kernels.EXPECTED])
        self.cases_before = np.append(0, cases.sum(axis=0).cumsum())
        self.rule = rule
        self.rate = rate
        self.kind = scan_kernels.OFFSET
        if rule.is_conditional:
            self.kind = scan_kernels.BERNOULLI if rate else scan_kernels.POISSON

    def maximum(
        self, windows: Windows, intervals: np.ndarray, taken: np.ndarray | None = None
    ) -> Maximum:
        """The largest among the windows that hold no `taken` area."""
        counts = intervals, self.cumulative, self._totals(intervals)
        settings = self.kind, self.rate, self.rule.low, self.rule.high
        return Maximum(*scan_kernels.best_ratio(*windows.clear_of(taken), *counts, *settings))

    def of(self, cylinder: Cylinder) -> float:
        """The statistic of one cylinder."""
        members, first, end = cylinder
        area_totals = self.cumulative[end, members] - self.cumulative[first, members]
        cases, expected = area_totals.sum(axis=0)
        if not (self.rule.high if cases > expected else self.rule.low):
            return 0.0
        total = self._totals(cylinder.intervals)[0]
        return max(scan_kernels.log_ratio(self.kind, cases, expected, total, self.rate), 0.0)

    def _totals(self, intervals: np.ndarray) -> np.ndarray:
        """For each interval, the cases that a window in it shares with its outside."""
        if self.rule.within_periods:
            return self.cases_before[intervals[:, 1]] - self.cases_before[intervals[:, 0]]
        return np.full(len(intervals), self.cases_before[-1])


class GridRatio:
    """The ratio under any likelihood, as the best on a coarse grid of log risks.

    A window with a share s of the information on the level has 1 / (1 - s) times that ratio once
    the level is fitted with it, to second order. That is the conditional statistic.
    """

    def __init__(self, likelihood: Likelihood, nuisance: Nuisance, rule: Rule) -> None:
        estimate = nuisance.null_estimate(likelihood)
        self.likelihood = likelihood.scaled(estimate.level)
        self.nuisances = np.array([estimate.nuisance])
        self.rule = rule
        smallest = min(2 / np.sqrt(likelihood.cases.sum() + 1), 0.2)
        signs = np.array([-1, 1])[[rule.low, rule.high]]
        self.risks = np.outer(signs, np.geomspace(smallest, MAX_LOG_RISK, N_RISKS)).ravel()
        self._poisson_gains = np.array([self.risks, -np.expm1(self.risks)])

    def maximum(
        self, windows: Windows, intervals: np.ndarray, taken: np.ndarray | None = None
    ) -> Maximum:
        """The largest among the windows that hold no `taken` area."""
        free = windows.clear_of(taken)
        all_gains = self.likelihood.area_gains(intervals, self.risks, self.nuisances)
        maxima = [
            scan_kernels.best_gain(*free, self._by_risk(gains), shares)
            for gains, shares in zip(all_gains, self.shares(intervals), strict=True)
        ]
        interval = int(np.argmax([gain for gain, _ in maxima]))
        gain, window = maxima[interval]
        return Maximum(gain, window, interval)

    def of(self, cylinder: Cylinder) -> float:
        """The statistic of one cylinder."""
        inside = self.likelihood.subset(cylinder.members)
        gains = next(inside.area_gains(cylinder.intervals, self.risks, self.nuisances))
        share = next(self.shares(cylinder.intervals))[cylinder.members].sum()
        outside = max(1 - share, scan_kernels.MIN_OUTSIDE)
        return float(self._by_risk(gains).sum(axis=0).max(initial=0)) / outside

    def shares(self, intervals: np.ndarray) -> Iterator[np.ndarray]:
        """In each interval, every area's part of s. It is zero for the paper's statistic."""
        if not self.rule.is_conditional:
            return iter([np.zeros(len(self.likelihood.cases))] * len(intervals))
        return self.likelihood.level_shares(intervals, self.nuisances[0], self.rule.within_periods)

    def _by_risk(self, gains: AreaGains) -> np.ndarray:
        """Each area's whole gain, as (area, risk)."""
        return (gains.totals @ self._poisson_gains + gains.table[..., 0]).astype(np.float32)


type Statistic = ClosedFormRatio | GridRatio


def leading_cylinders(
    statistic: Statistic, windows: Windows, intervals: np.ndarray, limit: int
) -> list[Cylinder]:
    """The best window, and then the best that overlaps none before it, while any is above zero."""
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
