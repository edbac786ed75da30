"""Posterior predictive checks: the survey beside replicates, each with new noise in every cell."""

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import interval, interval_levels, prob_label
from envbayes.models.abundance.prediction.draws import Draws

N_REPLICATES = 500
N_BINS = 24  # of a rootogram
N_GROUPS = 8  # of a calibration plot
CHECK_PROB = 0.99  # of the interval of replicates outside which a check fails


class Replicates:
    """Summaries of about N_REPLICATES replicates of the survey.

    Parameters
    ----------
    draws
        The posterior, which is thinned.
    rng
        The source of the replicates.

    Attributes
    ----------
    discrete, unit
        Whether the responses are counts, and whether they are those of a "cell" or a "point".
    counts, means
        Each response, and the posterior mean of its expected value.
    bin_starts
        The smallest count in each bin.
    binned
        (bin, replicate): how many cells fall in each bin.
    excess
        (replicate,): the Freeman-Tukey discrepancy of the survey, less that of the replicate.
    """

    def __init__(self, draws: Draws, rng: np.random.Generator) -> None:
        draws, family = draws.about(N_REPLICATES), draws.data.family
        n_replicates = len(draws)
        self.discrete, self.unit = family.discrete, draws.data.survey.unit
        self.counts = draws.data.survey.response
        self.means = np.empty(len(self.counts))
        self.bin_starts = (_count_bins if self.discrete else _weight_bins)(self.counts)
        self.binned = np.zeros((len(self.bin_starts), n_replicates))
        self.excess = np.zeros(n_replicates)
        for chunk, predictor, params in draws.at_survey():
            replicates = family.draw(predictor, params, rng)
            mean = family.mean(predictor, params)
            np.add.at(self.binned, (self._bins(replicates), np.arange(n_replicates)), 1)
            self.excess += _freeman_tukey(self.counts[chunk, None], mean)
            self.excess -= _freeman_tukey(replicates, mean)
            self.means[chunk] = mean.mean(axis=1)

    def frequencies(self, prob: float) -> pd.DataFrame:
        """The cells with counts from `first` to `last`, and the replicates' mean and interval."""
        lower, upper = interval(self.binned, prob, axis=1)
        ends = self.bin_starts[1:] - 1 if self.discrete else np.append(0, self.bin_starts[2:])
        columns = {
            "first": self.bin_starts,
            "last": np.append(ends, np.inf),
            "observed": np.bincount(self._bins(self.counts), minlength=len(self.bin_starts)),
            "expected": self.binned.mean(axis=1),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns)

    def calibration(self) -> pd.DataFrame:
        """Cells grouped by their fitted probability of a presence, with the share that had one."""
        table = pd.DataFrame({"fitted": self.means, "observed": self.counts})
        table["variance"] = table.fitted * (1 - table.fitted)
        groups = table.groupby(np.ceil(table.fitted.rank(pct=True) * N_GROUPS))
        return groups.mean().assign(error=np.sqrt(groups["variance"].sum()) / groups.size())

    def checks(self) -> list[Check]:
        """Whether the survey has as many zeros as its replicates, and is no more dispersed."""
        zeros = int((self.counts == 0).sum())
        lower, upper = interval(self.binned[0], CHECK_PROB)
        exceeded = float((self.excess > 0).mean())
        noun = "counts" if self.discrete else "responses"
        wider = "a `family` with noise, or a wider prior on it"
        if not self.discrete:
            wider = "the other `family` for weights, or more covariates or fields"
        return [
            Check(
                "zeros",
                bool(lower <= zeros <= upper),
                f"{zeros:,} {noun} are zero; {prob_label(CHECK_PROB)} of replicates have "
                f"{lower:,.0f} to {upper:,.0f}.",
                "Add covariates or a spatial effect, or try another `family`.",
            ),
            Check(
                "dispersion",
                exceeded < interval_levels(CHECK_PROB)[1],
                f"The {noun} stray further from the fit than {exceeded:.0%} of their replicates "
                "do.",
                f"The intervals are too narrow. Try {wider}.",
            ),
        ]

    def _bins(self, counts: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.bin_starts, counts, side="right") - 1


def _freeman_tukey(counts: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return ((np.sqrt(counts) - np.sqrt(mean)) ** 2).sum(axis=0)


def _weight_bins(weights: np.ndarray) -> np.ndarray:
    """A bin for zero, and then widening ones between round numbers. The last has no end."""
    positive = weights[weights > 0]
    edges = np.geomspace(np.quantile(positive, 0.02), positive.max(), N_BINS * 2 // 3)
    return np.unique([0, np.finfo(float).tiny, *(float(f"{edge:.2g}") for edge in edges)])


def _count_bins(counts: np.ndarray) -> np.ndarray:
    """A bin for each count, or widening bins if there are many. The last has no end."""
    largest = counts.max()
    if largest < N_BINS:
        return np.arange(int(largest) + 2)
    return np.unique(np.append(0, np.geomspace(1, largest + 1, N_BINS).round())).astype(np.int64)
