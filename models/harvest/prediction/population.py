"""One population's draws and counts, and what follows from them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special, stats

from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.models.harvest.options import EFFECT, RATES, SHARES, VARIANCE
from envbayes.models.harvest.sampler import kernels
from envbayes.models.harvest.sampler.density import approximations

if TYPE_CHECKING:
    from envbayes.models.harvest.results import HarvestFit

POINTS = 256  # of the integral over a year's effects
PROPOSAL = stats.t(12)


class Population:
    """Arrays start with the draw. `counts` is (year, age), for the `years` that have any."""

    def __init__(self, fit: HarvestFit, number: int) -> None:
        model = fit.model
        self.fit, self.number, self.classes = fit, number, model.classes
        self.label, self.growth = model.samples.labels[number], model.growth[number]
        counts = model.samples.counts[number]
        self.seen = counts.notnull().any("age").to_numpy()
        self.years, self.counts = counts["year"].values[self.seen], counts.values[self.seen]
        self.known = ~np.isnan(self.counts)
        self.rates = np.column_stack([self._draws(name) for name in RATES]).astype(float)
        self.variance = self._draws(VARIANCE).reshape(len(self.rates), -1).astype(float)
        self.shares, self.ratio = self._draws(SHARES), self.rates[:, 2] / self.rates[:, 3]
        self.chance = np.where(self.classes.juvenile, self.rates[:, 2:3], self.rates[:, 3:])

    def ages(self, before_hunt: bool = False) -> pd.DataFrame:
        shares = _normalised(self.shares / (1 - self.chance)) if before_hunt else self.shares
        table = describe_draws(shares, self.classes.labels).reset_index(names="age")
        return table.assign(harvest_share=self.pooled_shares(np.nan_to_num(self.counts)))

    def ages_by_year(self) -> pd.DataFrame:
        shares = _normalised(self._yearly(self.shares, self._draws(EFFECT)[:, self.seen]))
        return self.by_cell(shares)

    def by_cell(self, draws: np.ndarray) -> pd.DataFrame:
        """Summarises (draw, year, age) values beside the counts."""
        cells = pd.MultiIndex.from_product([self.years, self.classes.labels], names=["year", "age"])
        table = describe_draws(draws.reshape(len(draws), -1), [*cells]).set_index(cells)
        shares = self.counts / np.nansum(self.counts, axis=1, keepdims=True)
        counts = pd.array(self.counts.ravel(), "Int64")
        return table.assign(harvest_share=shares.ravel(), n_aged=counts).reset_index()

    def pooled_shares(self, counts: np.ndarray) -> np.ndarray:
        """Each class's share of the kill over all years, allowing for counts that are not known.

        A year with a gap is scaled up by the others' shares, which is the EM algorithm.
        """
        ever = self.known.any(axis=0)
        shares, totals = _normalised(counts.sum(axis=-2)), counts.sum(axis=-1)
        for _ in range(200 * (not self.known[:, ever].all())):
            exposure = (totals / (shares @ self.known.T)) @ self.known
            shares = _normalised(counts.sum(axis=-2) / np.where(ever, exposure, 1))
        return np.where(ever, shares, np.nan)

    def replicates(self, at: np.ndarray) -> np.ndarray:
        """(draw, year, age) over all the table's years, with as many aged as there were."""
        rng, chance = self.fit.rng(2, self.number), self.chance[at, None]
        noise = rng.normal(size=(len(at), *self.counts.shape))
        shares = self._yearly(self.shares[at], noise * np.sqrt(self.variance[at, None]))
        killed = shares * chance / (1 - self.fit.model.odds * chance) * self.known
        counts = np.zeros((len(at), len(self.seen), len(self.classes.labels)), np.int32)
        totals = np.nansum(self.counts, axis=1).astype(int)
        counts[:, self.seen] = rng.multinomial(totals, _normalised(killed))
        return counts

    def log_likelihood(self, at: np.ndarray) -> np.ndarray:
        """(draw, year), by importance sampling in the coordinates that NUTS uses."""
        data, counts = approximations(self.counts), np.nan_to_num(self.counts)
        even = stats.qmc.Sobol(counts.shape[1] + 1, rng=self.fit.rng(3)).random(POINTS)
        points, found = PROPOSAL.ppf(even), np.empty((len(at), len(counts)))
        proposal = PROPOSAL.logpdf(points).sum(axis=1)
        # The points' own error in integrating a standard normal is divided out.
        whole = special.logsumexp(-(points**2).sum(axis=1) / 2 - proposal)
        settings = self.classes.n_juvenile, self.fit.model.odds
        for row, draw in enumerate(at):
            log_shares = np.log(self.shares[draw])
            terms = kernels.class_terms(
                log_shares, self.rates[draw], self.variance[draw], *settings
            )
            weights = kernels.year_evidence(terms, data, points) - proposal
            found[row] = np.logaddexp.reduce(weights, axis=1) - whole
        ways = np.log(counts.sum(axis=1)) - special.gammaln(counts + 1).sum(axis=1)
        return found + ways + np.log(2 * np.pi) / 2

    def _draws(self, name: str) -> np.ndarray:
        draws = self.fit.draws(name)
        return draws[:, self.number] if self.fit.model.samples.grouped and draws.ndim > 1 else draws

    @staticmethod
    def _yearly(shares: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return special.expit(special.logit(shares)[:, None] + effects)


def _normalised(sizes: np.ndarray) -> np.ndarray:
    return sizes / sizes.sum(axis=-1, keepdims=True)
