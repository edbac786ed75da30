"""The null of the space-time permutation model (Kulldorff and others 2005), which needs no people.

Within a stratum, where a case falls says nothing of when. With n its count of cases:

    expected[a, t] = sum over the strata of n[a] * n[t] / n
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

MAX_SHUFFLED = 5  # cases a cell, beyond which drawing whole counts is quicker than shuffling


class Margins(NamedTuple):
    """One stratum's areas and periods that have cases, with their totals."""

    areas: np.ndarray
    times: np.ndarray
    area_cases: np.ndarray
    time_cases: np.ndarray

    def add_shuffle(self, cases: np.ndarray, rng: np.random.Generator) -> None:
        """Add a random table with these totals to (area, time) cases.

        SciPy's `random_table` would serve, but in 1.18 it is wrong for one row or column.
        """
        if self.area_cases.sum() <= MAX_SHUFFLED * len(self.areas) * len(self.times):
            times = rng.permutation(self.times.repeat(self.time_cases))
            np.add.at(
                cases.ravel(), self.areas.repeat(self.area_cases) * cases.shape[1] + times, 1.0
            )
            return
        remaining = self.time_cases.copy()
        for area, count in zip(self.areas, self.area_cases, strict=True):
            drawn = rng.multivariate_hypergeometric(remaining, count)
            cases[area, self.times] += drawn
            remaining -= drawn


@dataclass(frozen=True, eq=False)
class Permutation:
    """The maps that shuffling the cases' times can make.

    Attributes
    ----------
    shape
        The numbers of areas and of periods.
    strata
        The totals that every such map keeps.
    """

    shape: tuple[int, int]
    strata: list[Margins]

    @classmethod
    def of(cls, rows: pd.DataFrame, shape: tuple[int, int]) -> Self:
        """From rows of whole `cases`, with the numbers of their `area`, `time` and `stratum`."""
        strata = []
        for _, stratum in rows[rows.cases > 0].groupby("stratum"):
            by_area, by_time = (stratum.groupby(axis).cases.sum() for axis in ("area", "time"))
            columns = by_area.index, by_time.index, by_area, by_time
            strata.append(Margins(*(column.to_numpy(np.int64) for column in columns)))
        return cls(shape, strata)

    def expected(self) -> np.ndarray:
        """(area, time): the mean of those maps."""
        expected = np.zeros(self.shape)
        for areas, times, area_cases, time_cases in self.strata:
            expected[np.ix_(areas, times)] += np.outer(area_cases / area_cases.sum(), time_cases)
        return expected

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one of those maps, as (area, time) cases."""
        cases = np.zeros(self.shape)
        for margins in self.strata:
            margins.add_shuffle(cases, rng)
        return cases
