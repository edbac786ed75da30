"""The survey beside replicates of it from the posterior, each with new noise in every cell."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.checks import Check
from envbayes.models.abundance.options import noise_params

if TYPE_CHECKING:
    from envbayes.models.abundance.results import AbundanceFit

N_DRAWS, N_BINS, N_GROUPS = 500, 24, 8
TAIL = 0.005


class Replicates:
    """Sums over the surveyed cells, for each of some draws."""

    def __init__(self, fit: AbundanceFit) -> None:
        cells, family, rng = fit.model.cells, fit.model.family, fit.rng(3)
        draws = slice(None, None, max(len(fit.noise) // N_DRAWS, 1))
        self.counts, noise = cells.count[cells.surveyed], fit.noise[draws]
        self.starts = _bin_starts(self.counts.max())
        self.binned = np.zeros((len(self.starts), len(noise)))
        self.excess, self.means = np.zeros(len(noise)), np.empty(len(self.counts))
        params = noise_params(family, noise)
        for at, predictor in fit.survey_predictors(draws):
            again, mean = family.draw(predictor, params, rng), family.mean(predictor, params)
            np.add.at(self.binned, (self._bins(again), np.arange(len(noise))), 1)
            # Freeman and Tukey's discrepancy, of the survey less that of its replicate.
            for sign, counts in ((1, self.counts[at, None]), (-1, again)):
                self.excess += sign * ((np.sqrt(counts) - np.sqrt(mean)) ** 2).sum(axis=0)
            self.means[at] = mean.mean(axis=1)

    def frequencies(self) -> pd.DataFrame:
        """Bins of counts from `first` to `last`, with the replicates' mean and 95% interval."""
        lower, upper = np.quantile(self.binned, [0.025, 0.975], axis=1)
        columns = {
            "first": self.starts,
            "last": np.append(self.starts[1:] - 1, np.inf),
            "observed": np.bincount(self._bins(self.counts), minlength=len(self.starts)),
            "expected": self.binned.mean(axis=1),
        }
        return pd.DataFrame(columns | {"lower": lower, "upper": upper})

    def calibration(self) -> pd.DataFrame:
        """Cells grouped by their fitted chance of a presence, with the share that had one."""
        table = pd.DataFrame({"fitted": self.means, "observed": self.counts})
        table["variance"] = table.fitted * (1 - table.fitted)
        groups = table.groupby(np.ceil(table.fitted.rank(pct=True) * N_GROUPS))
        return groups.mean().assign(error=np.sqrt(groups["variance"].sum()) / groups.size())

    def checks(self) -> list[Check]:
        zeros = int((self.counts == 0).sum())
        (low, high) = np.quantile(self.binned[0], [TAIL, 1 - TAIL])
        calmer = float((self.excess > 0).mean())
        return [
            Check(
                "zeros",
                bool(low <= zeros <= high),
                f"{zeros:,} counts are zero; 99% of replicates have {low:,.0f} to {high:,.0f}.",
                "Add covariates or a spatial effect, or try another `family`.",
            ),
            Check(
                "dispersion",
                calmer < 1 - TAIL,
                f"The counts stray further from the fit than {calmer:.0%} of their replicates do.",
                "The intervals are too narrow. Try a `family` with noise, or a wider prior on it.",
            ),
        ]

    def _bins(self, counts: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, counts, side="right") - 1


def _bin_starts(largest: float) -> np.ndarray:
    """A bin for each count, or widening bins if there are many. The last has no end."""
    if largest < N_BINS:
        return np.arange(int(largest) + 2)
    return np.unique(np.append(0, np.geomspace(1, largest + 1, N_BINS).round())).astype(np.int64)
