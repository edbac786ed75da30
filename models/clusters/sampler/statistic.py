"""The scan statistic behind the corrected p-values: a window's log likelihood ratio.

Its level and nuisance are those likeliest with no cluster, for a replicate as for the data.
"""

import numpy as np

from envbayes.models.clusters.data.windows import Cylinder, Windows
from envbayes.models.clusters.graph.likelihoods import Likelihood, Poisson
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.sampler import scan_kernels

N_RISKS, MAX_RISK = 16, 7.0


class Ratios:
    """Ratios in closed form, from cases and expected cases. `kind` is one of the kernels'."""

    def __init__(
        self,
        cases: np.ndarray,
        expected: np.ndarray,
        kind: int = scan_kernels.OFFSET,
        rate: float = 0.0,
    ) -> None:
        self.running = np.zeros((cases.shape[1] + 1, len(cases), 2))
        self.running[1:] = np.stack([cases.T, expected.T], axis=-1).cumsum(axis=0)
        self.kind, self.rate = kind, rate

    def best(
        self, windows: Windows, intervals: np.ndarray, taken: np.ndarray | None = None
    ) -> tuple[float, int, int]:
        """The largest, with its window and interval, among those that hold no `taken` area."""
        arguments = *windows.clear_of(taken), intervals, self.running, self.kind, self.rate
        return scan_kernels.best_ratio(*arguments)

    def of(self, cylinder: Cylinder) -> float:
        members, first, end = cylinder
        cases, expected = (self.running[end, members] - self.running[first, members]).sum(axis=0)
        return scan_kernels.log_ratio(
            self.kind, cases, expected, self.running[-1, :, 0].sum(), self.rate
        )


class Gains:
    """The same for any likelihood, as the best of a few log risks."""

    def __init__(self, likelihood: Likelihood, nuisance: Nuisance) -> None:
        level, value, _ = nuisance.likeliest(likelihood)
        self.likelihood, self.nuisance = likelihood.scaled(level), np.array([value])
        self.risks = np.geomspace(
            min(2 / np.sqrt(likelihood.cases.sum() + 1), 0.2), MAX_RISK, N_RISKS
        )
        self.poisson = np.array([self.risks, -np.expm1(self.risks)])

    def best(
        self, windows: Windows, intervals: np.ndarray, taken: np.ndarray | None = None
    ) -> tuple[float, int, int]:
        free = windows.clear_of(taken)
        parts = self.likelihood.parts(intervals, self.risks, self.nuisance)
        found = [scan_kernels.best_gain(*free, self._gains(*one)) for one in parts]
        interval = int(np.argmax([gain for gain, _ in found]))
        gain, window = found[interval]
        return gain, window, interval

    def of(self, cylinder: Cylinder) -> float:
        interval = np.array([cylinder[1:]])
        parts = self.likelihood.only(cylinder.members).parts(interval, self.risks, self.nuisance)
        return float(self._gains(*next(parts)).sum(axis=0).max(initial=0))

    def _gains(self, totals: np.ndarray, table: np.ndarray) -> np.ndarray:
        return (totals @ self.poisson + table[..., 0]).astype(np.float32)


def statistic_for(likelihood: Likelihood, nuisance: Nuisance) -> Ratios | Gains:
    if isinstance(likelihood, Poisson):
        return Ratios(likelihood.cases, likelihood.expected)
    return Gains(likelihood, nuisance)


def leading(
    statistic: Ratios | Gains, windows: Windows, intervals: np.ndarray, count: int
) -> list[Cylinder]:
    """The best window, and then the best that overlaps none before it, while any has an excess."""
    found, taken = list[Cylinder](), np.zeros(len(windows.starts) - 1, bool)
    while len(found) < count:
        _, window, interval = statistic.best(windows, intervals, taken)
        if window < 0:
            break
        found.append(Cylinder(windows.members(window), *intervals[interval]))
        taken[found[-1].members] = True
    return found
