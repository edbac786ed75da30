"""Maps with no cluster, each analysed as the data were. Their largest statistics give p-values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.clusters.data.adjustment import Adjustment
from envbayes.models.clusters.data.permutation import Permutation
from envbayes.models.clusters.data.windows import Windows
from envbayes.models.clusters.graph.likelihoods import Likelihood, Poisson
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.sampler.statistic import ClosedFormRatio, GridRatio, Rule, Statistic

BATCH_SIZE = 50
TIED = 1 - 1e-5  # a replicate that ties with the data counts against them, whatever the rounding
MAX_PEOPLE = 10**9  # that NumPy can draw from without replacement
NUISANCE_STREAM, MAP_STREAM = 2, 3  # tell these random numbers from others of the same seed
MODEL, KULLDORFF = range(2)  # the columns of the maxima


class Batch(NamedTuple):
    """One job: its seed, and the nuisance of each of its replicates."""

    seed: Sequence[int]
    nuisances: np.ndarray


@dataclass(frozen=True)
class NullModel:
    """The fitted null. `likelihood` has the data with the adjustment's fitted values."""

    likelihood: Likelihood
    nuisance: Nuisance
    adjustment: Adjustment
    permutation: Permutation | None
    rule: Rule
    windows: Windows
    intervals: np.ndarray

    @property
    def is_kulldorffs(self) -> bool:
        """Whether there is nothing to tell this model's statistic and null from Kulldorff's."""
        has_closed_form = (
            isinstance(self.likelihood, Poisson) or self._bernoulli_population is not None
        )
        return self.rule.is_conditional and self.adjustment.is_plain and has_closed_form

    def statistic(self, likelihood: Likelihood) -> Statistic:
        """This model's scan statistic on one map."""
        if self.is_kulldorffs:
            return self.kulldorff(likelihood.cases)
        if isinstance(likelihood, Poisson):
            return ClosedFormRatio(likelihood.cases, likelihood.expected, self.rule)
        return GridRatio(likelihood, self.nuisance, self.rule)

    def kulldorff(self, cases: np.ndarray) -> ClosedFormRatio:
        """Kulldorff's scan statistic on a map with these (area, time) cases."""
        expected = self.likelihood.expected * cases.sum() / self.likelihood.expected.sum()
        people = self._bernoulli_population
        rule = self.rule._replace(is_conditional=True, within_periods=False)
        return ClosedFormRatio(
            cases, expected, rule, 0.0 if people is None else cases.sum() / people.sum()
        )

    def maxima(self, n_replicates: int, sampler: Sampler, progressbar: bool) -> np.ndarray:
        """(replicate, 2): the largest of this model's statistic, and of Kulldorff's."""
        seed = sampler.seed or 0
        level = self.nuisance.null_estimate(self.likelihood).level
        posterior = special.softmax(self.nuisance.log_posterior(self.likelihood, level))
        rng = np.random.default_rng([seed, NUISANCE_STREAM])
        nuisances = rng.choice(self.nuisance.values, n_replicates, p=posterior)
        batches = [
            Batch((seed, MAP_STREAM, first), nuisances[first : first + BATCH_SIZE])
            for first in range(0, n_replicates, BATCH_SIZE)
        ]
        return np.vstack(
            run_jobs(self._run, batches, sampler, "Simulating maps", progressbar, self._warm_up)
        )

    @cached_property
    def _bernoulli_population(self) -> np.ndarray | None:
        """The people, if Kulldorff's Bernoulli model applies. It has one probability for all."""
        people = self.adjustment.trials
        if people is None or (people % 1 != 0).any() or people.sum() >= MAX_PEOPLE:
            return None
        probabilities = self.likelihood.expected[people > 0] / people[people > 0]
        return people if np.ptp(probabilities) < 1e-9 * probabilities.max() else None

    def _warm_up(self, batch: Batch) -> None:
        self._run(Batch(batch.seed, batch.nuisances[:1]))

    def _run(self, batch: Batch) -> np.ndarray:
        rng = np.random.default_rng(batch.seed)
        maxima = np.empty((len(batch.nuisances), 2))
        for row, nuisance in zip(maxima, batch.nuisances, strict=True):
            cases, baseline_cases = self._simulate(nuisance, rng)
            row[:] = self.kulldorff(baseline_cases).maximum(self.windows, self.intervals).statistic
            if not self.is_kulldorffs:
                expected = self.adjustment.fit(cases).expected
                statistic = self.statistic(replace(self.likelihood, cases=cases, expected=expected))
                row[MODEL] = statistic.maximum(self.windows, self.intervals).statistic
        return maxima

    def _simulate(self, nuisance: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A map under this model's null, and one under Kulldorff's.

        Where one map can serve both, it does, so that chance does not part the two scans.
        """
        is_poisson = self.rule.is_conditional and isinstance(self.likelihood, Poisson)
        if self.is_kulldorffs or self.permutation or is_poisson:
            cases = self._simulate_baseline(rng)
            return cases, cases
        return self.likelihood.simulate(nuisance, rng), self._simulate_baseline(rng)

    def _simulate_baseline(self, rng: np.random.Generator) -> np.ndarray:
        """A map under Kulldorff's null, which keeps the number of cases."""
        if self.permutation:
            return self.permutation.simulate(rng)
        cases, people = self.likelihood.cases, self._bernoulli_population
        if people is None:
            return Poisson(cases, self.likelihood.expected).simulate(0, rng)
        drawn = rng.multivariate_hypergeometric(people.astype(np.int64).ravel(), round(cases.sum()))
        return drawn.reshape(cases.shape).astype(float)


def p_values(statistics: Sequence[float], maxima: np.ndarray) -> dict[str, np.ndarray]:
    """By rank among the maxima, and from a Gumbel distribution with their mean and variance."""
    n_exceeding = (maxima >= TIED * np.array(statistics)[:, None]).sum(axis=1)
    scale = max(maxima.std(ddof=1), 1e-12) * np.sqrt(6) / np.pi
    with np.errstate(over="ignore"):
        gumbel = stats.gumbel_r.sf(statistics, maxima.mean() - np.euler_gamma * scale, scale)
    return {"p_value": (1 + n_exceeding) / (1 + len(maxima)), "gumbel_p_value": gumbel}
