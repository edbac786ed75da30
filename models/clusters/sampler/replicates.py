"""Maps with no cluster, each analysed as the data were. Their largest statistics give p-values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.clusters.data.adjustment import Adjustment
from envbayes.models.clusters.data.windows import Windows
from envbayes.models.clusters.graph.likelihoods import Likelihood, Poisson
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.sampler import scan_kernels
from envbayes.models.clusters.sampler.statistic import Ratios, statistic_for

type Job = tuple[Sequence[int], np.ndarray]  # a seed, and the nuisance of each replicate

BATCH = 50
TIED = 1 - 1e-5  # a replicate that ties with the data counts against them, whatever the rounding
MAX_PEOPLE = 10**9  # that NumPy can draw from without replacement


@dataclass(frozen=True)
class Null:
    """The fitted null. `likelihood` has the data with the adjustment's fitted values."""

    likelihood: Likelihood
    nuisance: Nuisance
    adjustment: Adjustment
    windows: Windows
    intervals: np.ndarray

    @cached_property
    def bernoulli(self) -> bool:
        """Kulldorff's Bernoulli model has one chance for all, so it cannot be adjusted."""
        trials = self.likelihood.trials
        if trials is None or (trials % 1 != 0).any() or trials.sum() >= MAX_PEOPLE:
            return False
        chances = self.likelihood.expected[trials > 0] / trials[trials > 0]
        return bool(np.ptp(chances) < 1e-9 * chances.max())

    def kulldorff(self, cases: np.ndarray) -> Ratios:
        expected = self.likelihood.expected * cases.sum() / self.likelihood.expected.sum()
        if self.bernoulli:
            return Ratios(
                cases, expected, scan_kernels.BERNOULLI, cases.sum() / self.likelihood.trials.sum()
            )
        return Ratios(cases, expected, scan_kernels.POISSON)

    def maxima(self, count: int, sampler: Sampler, progressbar: bool) -> np.ndarray:
        """(replicate, 2): the largest of this model's statistic, and of Kulldorff's."""
        level = self.nuisance.likeliest(self.likelihood)[0]
        shares = special.softmax(self.nuisance.log_posterior(self.likelihood, level))
        values = np.random.default_rng([sampler.seed or 0, 2]).choice(
            self.nuisance.values, count, p=shares
        )
        jobs = [
            ((sampler.seed or 0, 3, at), values[at : at + BATCH]) for at in range(0, count, BATCH)
        ]
        found = run_jobs(self._batch, jobs, sampler, "Simulating maps", progressbar, self._warm_up)
        return np.vstack(found)

    def _warm_up(self, job: Job) -> None:
        self._batch((job[0], job[1][:1]))

    def _batch(self, job: Job) -> np.ndarray:
        rng, data, found = np.random.default_rng(job[0]), self.likelihood, []
        for value in job[1]:
            cases = data.simulate(value, rng)
            again = replace(data, cases=cases, expected=self.adjustment(cases).expected)
            if self.bernoulli:
                people = data.trials.astype(np.int64).ravel()
                plain = rng.multivariate_hypergeometric(people, round(data.cases.sum())).reshape(
                    cases.shape
                )
            else:
                plain = Poisson(data.cases, data.expected).simulate(0, rng)
            both = statistic_for(again, self.nuisance), self.kulldorff(plain)
            found.append([one.best(self.windows, self.intervals)[0] for one in both])
        return np.array(found)


def p_values(statistics: Sequence[float], maxima: np.ndarray) -> dict[str, np.ndarray]:
    """By rank among the maxima, and from a Gumbel distribution with their mean and variance."""
    beaten = (maxima >= TIED * np.array(statistics)[:, None]).sum(axis=1)
    scale = max(maxima.std(ddof=1), 1e-12) * np.sqrt(6) / np.pi
    with np.errstate(over="ignore"):
        gumbel = stats.gumbel_r.sf(statistics, maxima.mean() - np.euler_gamma * scale, scale)
    return {"p_value": (1 + beaten) / (1 + len(maxima)), "gumbel_p_value": gumbel}
