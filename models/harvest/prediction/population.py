"""One population's draws and counts, and what follows from them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special, stats

from envbayes.inference.diagnostics.summary import DEFAULT_PROB, describe_draws
from envbayes.models.harvest.data.samples import HarvestData
from envbayes.models.harvest.options import EFFECT, RATES, SHARES, VARIANCE
from envbayes.models.harvest.sampler import kernels
from envbayes.models.harvest.sampler.density import year_data

VARIABLES = (*RATES, VARIANCE, SHARES, EFFECT)
N_POINTS = 256  # of the integral over a year's effects
PROPOSAL = stats.t(12)
EM_ITERATIONS = 200


class Population:
    """One population's share of the data and of the posterior.

    Parameters
    ----------
    data
        All the populations.
    number
        This one's position among them.
    draws
        The draws of `VARIABLES` for all the populations, with the chains joined.

    Attributes
    ----------
    sampled
        (year,): which of the table's years have counts here. `years` holds those.
    counts, known
        (sampled year, age).
    rates
        (draw, 4): the two shapes of survivorship, then the two harvest probabilities.
    ratio
        (draw,): the juveniles' harvest probability over the adults'.
    shares, harvest_probability
        (draw, age).
    variance
        (draw, 1) or (draw, age).
    effects
        (draw, year, age).
    """

    def __init__(self, data: HarvestData, number: int, draws: Mapping[str, np.ndarray]) -> None:
        self.number, self.label = number, data.labels[number]
        self.classes, self.growth, self.odds = data.classes, data.growth[number], data.odds
        counts = data.counts[number]
        self.sampled = counts.notnull().any("age").to_numpy()
        self.years = counts["year"].values[self.sampled]
        self.counts = counts.values[self.sampled]
        self.known = ~np.isnan(self.counts)

        if data.grouped:  # a fixed parameter has no group dimension
            draws = {name: v[:, number] if v.ndim > 1 else v for name, v in draws.items()}
        self.rates = np.column_stack([draws[name] for name in RATES]).astype(float)
        self.variance = draws[VARIANCE].reshape(len(self.rates), -1).astype(float)
        self.shares, self.effects = draws[SHARES], draws[EFFECT]
        juvenile, adult = self.rates[:, kernels.JUVENILE], self.rates[:, kernels.ADULT]
        self.ratio = juvenile / adult
        self.harvest_probability = np.where(
            self.classes.juvenile, juvenile[:, None], adult[:, None]
        )

    @property
    def juvenile_share(self) -> np.ndarray:
        """(draw,): the juveniles' share of the population after the hunt."""
        return self.shares[:, self.classes.juvenile].sum(axis=1)

    def ages(self, before_hunt: bool = False, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """The stable age distribution, beside each class's share of the kill."""
        shares = self.shares
        if before_hunt:
            shares = _normalised(shares / (1 - self.harvest_probability))
        table = describe_draws(shares, self.classes.labels, prob).reset_index(names="age")
        return table.assign(harvest_share=self.pooled_shares(np.nan_to_num(self.counts)))

    def ages_by_year(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Each sampled year's age distribution, beside its kill."""
        shares = _yearly_shares(self.shares, self.effects[:, self.sampled])
        return self.describe_cells(_normalised(shares), prob)

    def describe_cells(self, draws: np.ndarray, prob: float) -> pd.DataFrame:
        """Summarise (draw, sampled year, age) values, beside the counts."""
        cells = pd.MultiIndex.from_product([self.years, self.classes.labels], names=["year", "age"])
        table = describe_draws(draws.reshape(len(draws), -1), [*cells], prob).set_index(cells)
        shares = self.counts / np.nansum(self.counts, axis=1, keepdims=True)
        counts = pd.array(self.counts.ravel(), "Int64")
        return table.assign(harvest_share=shares.ravel(), n_aged=counts).reset_index()

    def pooled_shares(self, counts: np.ndarray) -> np.ndarray:
        """Each class's share of (..., sampled year, age) counts, allowing for those not known.

        A year with a gap is scaled up by the others' shares, which is the EM algorithm.
        """
        ever_known = self.known.any(axis=0)
        shares, totals = _normalised(counts.sum(axis=-2)), counts.sum(axis=-1)
        if not self.known[:, ever_known].all():
            for _ in range(EM_ITERATIONS):
                exposure = (totals / (shares @ self.known.T)) @ self.known
                shares = _normalised(counts.sum(axis=-2) / np.where(ever_known, exposure, 1))
        return np.where(ever_known, shares, np.nan)

    def replicates(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New counts (draw, year, age) at these draws, with new effects and the same totals."""
        probability = self.harvest_probability[draws, None]
        noise = rng.normal(size=(len(draws), *self.counts.shape))
        killed = _yearly_shares(self.shares[draws], noise * np.sqrt(self.variance[draws, None]))
        killed = killed * probability
        if self.odds:
            killed /= 1 - probability
        counts = np.zeros((len(draws), len(self.sampled), len(self.classes.labels)), np.int32)
        totals = np.nansum(self.counts, axis=1).astype(int)
        counts[:, self.sampled] = rng.multinomial(totals, _normalised(killed * self.known))
        return counts

    def log_likelihood(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(draw, sampled year), with the effects integrated out.

        The integral is by importance sampling, in the coordinates that NUTS uses.
        """
        years, counts = year_data(self.counts), np.nan_to_num(self.counts)
        points = PROPOSAL.ppf(stats.qmc.Sobol(counts.shape[1] + 1, rng=rng).random(N_POINTS))
        log_proposal = PROPOSAL.logpdf(points).sum(axis=1)
        # The points' own error in integrating a standard normal is divided out.
        log_normaliser = special.logsumexp(-(points**2).sum(axis=1) / 2 - log_proposal)
        logp = np.empty((len(draws), len(counts)))
        for row, draw in enumerate(draws):
            terms = kernels.class_terms(
                np.log(self.shares[draw]),
                self.rates[draw],
                self.variance[draw],
                self.classes.n_juvenile,
                self.odds,
            )
            log_weights = kernels.year_logps(terms, years, points) - log_proposal
            logp[row] = np.logaddexp.reduce(log_weights, axis=1) - log_normaliser
        constant = np.log(counts.sum(axis=1)) - special.gammaln(counts + 1).sum(axis=1)
        return logp + constant + np.log(2 * np.pi) / 2


def _yearly_shares(shares: np.ndarray, effects: np.ndarray) -> np.ndarray:
    return special.expit(special.logit(shares)[:, None] + effects)


def _normalised(sizes: np.ndarray) -> np.ndarray:
    return sizes / sizes.sum(axis=-1, keepdims=True)
