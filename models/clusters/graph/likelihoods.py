"""A map's likelihood under each family, as the scan needs it: relative to the expected cases.

Arrays are (area, time), and `shift` is added to each cell's log risk or log odds. The nuisance is
the family's free parameter, unconstrained: the log of a precision, or the logit of a share.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from envbayes.inference.distributions import families
from envbayes.inference.distributions.family import Family
from envbayes.inference.distributions.lognormal_kernels import poisson_lognormal
from envbayes.models.clusters.options import PRECISION, ZERO_SHARE

type Array = np.ndarray
type Values = np.ndarray | float

NO_NUISANCE, LOG_PRECISION, LOGIT_SHARE = range(3)  # kinds of nuisance, as the kernels take them
TINY = 1e-300


class MapScore(NamedTuple):
    """A map's log-likelihood, with its gradient in each cell's shift and in the nuisance."""

    logp: float
    grad_shift: Array
    grad_nuisance: float


class AreaGains(NamedTuple):
    """What each area adds to the log-likelihood, over the null's, if it lies in a window.

        gain[a](risk, nuisance) = cases[a] * risk - expected[a] * expm1(risk)
                                  + table[a, risk, nuisance]

    `totals` is (area, 2): the cases and expected cases of that closed-form, Poisson part.
    """

    totals: Array
    table: Array


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """The cases on a map, with those expected if it has no cluster, under one family.

    Attributes
    ----------
    cases, expected
        (area, time).
    population
        (area, time), which only the binomial needs.
    family
        The distribution of the cases.
    nuisance_name, nuisance_kind, nuisance_range
        The family's free parameter, its transform, and the unconstrained range that is searched.
    """

    cases: Array
    expected: Array
    population: Array | None = None

    family: ClassVar[Family]
    nuisance_name: ClassVar[str | None] = None
    nuisance_kind: ClassVar[int] = NO_NUISANCE
    nuisance_range: ClassVar[tuple[float, float]] = (0, 0)

    def scaled(self, level: float) -> Self:
        """The same map, with `level` added to the log of the expected cases."""
        return replace(self, expected=self.expected * np.exp(level))

    def subset(self, areas: Array) -> Self:
        """The map of some areas alone."""
        population = None if self.population is None else self.population[areas]
        return type(self)(self.cases[areas], self.expected[areas], population)

    @abstractmethod
    def score(self, shift: Values, nuisance: float) -> MapScore:
        """The log-likelihood with all of its constants, and its gradient."""

    def mean(self, shift: Array) -> Array:
        """Each cell's mean cases, without any area effect or extra zeros."""
        return self.expected * np.exp(shift)

    def variance(self, mean: Array) -> Array:
        """The variance of cases that have such a mean."""
        return mean

    def area_gains(self, intervals: Array, risks: Array, nuisances: Array) -> Iterator[AreaGains]:
        """The gains in each interval, at these log risks and nuisances.

        One table serves all intervals, so use each before asking for the next.
        """
        totals = np.stack([self.cases, self.expected], axis=-1) * self._is_poisson[..., None]
        table = np.zeros((len(totals), len(risks), len(nuisances)), np.float32)
        in_table: set[int] = set()
        for first, end in intervals:
            times = set(range(first, end))
            if not in_table <= times:
                table[:] = 0
                in_table = set()
            if len(risks):
                for time in sorted(times - in_table):
                    self._add_period(table, time, risks, nuisances)
            in_table = times
            yield AreaGains(totals[:, first:end].sum(axis=1), table)

    def level_shares(
        self, intervals: Array, nuisance: float, within_periods: bool
    ) -> Iterator[Array]:
        """In each interval, each area's share of the information on the level, as (area,).

        The level is that of the whole map, or else that of the interval's own periods.
        """
        information = self._information(nuisance)
        total = information.sum()
        for first, end in intervals:
            inside = information[:, first:end].sum(axis=1)
            yield inside / max(inside.sum() if within_periods else total, TINY)

    def simulate(self, nuisance: float, rng: np.random.Generator) -> Array:
        """Draw a map with no cluster, and as many cases as this one."""
        rates = self.expected * self._draw_noise(nuisance, rng)
        if not rates.any():
            rates = self.expected
        cases = rng.multinomial(round(self.cases.sum()), rates.ravel() / rates.sum())
        return cases.reshape(rates.shape).astype(float)

    @cached_property
    def _log_constant(self) -> float:
        return (special.xlogy(self.cases, self.expected) - special.gammaln(self.cases + 1)).sum()

    @property
    def _is_poisson(self) -> Array:
        """Which cells' gains have the Poisson form."""
        return np.zeros(self.cases.shape, bool)

    def _information(self, nuisance: float) -> Array:
        """Each cell's Fisher information on its shift, with no cluster."""
        return self.variance(self.expected)

    def _add_period(self, table: Array, time: int, risks: Array, nuisances: Array) -> None:  # noqa: B027
        """Add the gains of one period's other cells to an (area, risk, nuisance) table."""

    def _draw_noise(self, nuisance: float, rng: np.random.Generator) -> Values:
        """Draw the factors by which the family's rates differ from the expected cases."""
        return 1.0


class Poisson(Likelihood):
    """cases ~ Poisson(expected * exp(shift))."""

    family = families.Poisson("identity")

    def score(self, shift: Values, nuisance: float) -> MapScore:
        mean = self.expected * np.exp(shift)
        logp = self._log_constant + (self.cases * shift - mean).sum()
        return MapScore(logp, self.cases - mean, 0.0)

    @property
    def _is_poisson(self) -> Array:
        return np.ones(self.cases.shape, bool)


class Binomial(Likelihood):
    """cases ~ Binomial(population, p), where logit(p) = logit(expected / population) + shift."""

    family = families.Binomial("identity")
    population: Array

    @cached_property
    def probability(self) -> Array:
        """The probability that a person is a case, with no cluster."""
        return self.expected / np.where(self.population > 0, self.population, 1)

    def score(self, shift: Values, nuisance: float) -> MapScore:
        growth = self.probability * np.expm1(shift)
        logp = self._log_constant + (self.cases * shift - self.population * np.log1p(growth)).sum()
        mean = self.population * (self.probability + growth) / (1 + growth)
        return MapScore(logp, self.cases - mean, 0.0)

    def mean(self, shift: Array) -> Array:
        odds_ratio = np.exp(shift)
        return self.expected * odds_ratio / (1 + self.probability * (odds_ratio - 1))

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean / self.population.clip(min=1e-300))

    def simulate(self, nuisance: float, rng: np.random.Generator) -> Array:
        """Draw a map with no cluster. Its number of cases is not fixed."""
        return self.family.draw(self.probability, {"trials": self.population}, rng).astype(float)

    @cached_property
    def _log_constant(self) -> float:
        controls = self.population - self.cases
        log_choose = -np.log1p(self.population) - special.betaln(self.cases + 1, controls + 1)
        of_cases = special.xlogy(self.cases, self.probability)
        return (log_choose + of_cases + special.xlog1py(controls, -self.probability)).sum()

    def _add_period(self, table: Array, time: int, risks: Array, nuisances: Array) -> None:
        log_growth = np.log1p(self.probability[:, time, None] * np.expm1(risks))
        cases, population = self.cases[:, time, None], self.population[:, time, None]
        table[..., 0] += cases * risks - population * log_growth


class ZeroInflatedPoisson(Likelihood):
    """A cell has an extra zero, or else cases ~ Poisson(expected * exp(shift))."""

    family: ClassVar[families.CountFamily] = families.ZeroInflatedPoisson("identity")
    nuisance_name = ZERO_SHARE
    nuisance_kind = LOGIT_SHARE
    nuisance_range = (-14, 8)

    def score(self, shift: Values, nuisance: float) -> MapScore:
        share = special.expit(nuisance)
        mean = self.expected * np.exp(shift)
        has_cases = self.cases > 0
        prob_zero = share + (1 - share) * np.exp(-mean)
        prob_extra = np.where(has_cases, 0, share / prob_zero)  # given the cell's count
        terms = np.where(has_cases, self.cases * shift - mean + np.log1p(-share), np.log(prob_zero))
        return MapScore(
            self._log_constant + terms.sum(),
            self.cases - (1 - prob_extra) * mean,
            (prob_extra - share).sum(),
        )

    @property
    def _is_poisson(self) -> Array:
        return self.cases > 0

    def _information(self, nuisance: float) -> Array:
        share, mean = special.expit(nuisance), self.expected
        poisson_zero = np.exp(-mean)
        prob_zero = share + (1 - share) * poisson_zero
        return (1 - share) * mean * (1 - share * mean * poisson_zero / prob_zero)

    def _add_period(self, table: Array, time: int, risks: Array, nuisances: Array) -> None:
        zeros = np.flatnonzero(self.cases[:, time] == 0)
        # The last column has no excess, and is the null's.
        poisson_zero = np.exp(-self.expected[zeros, time, None] * np.exp([*risks, 0]))
        for node, odds in enumerate(np.exp(nuisances)):
            logp = np.log(odds + poisson_zero)
            table[zeros, :, node] += logp[:, :-1] - logp[:, -1:]

    def _draw_noise(self, nuisance: float, rng: np.random.Generator) -> Values:
        share = special.expit(nuisance)
        mean = np.full(self.cases.shape, 1 - share)
        return self.family.draw_rate(mean, {"zero_share": share}, rng)


class PoissonLognormal(Likelihood):
    """cases ~ Poisson(expected * exp(shift + effect)), with a normal effect for each area.

    An area keeps its effect at all times, so only its total has noise to integrate out. Given that
    total, its cases are multinomial over the times.
    """

    family: ClassVar[families.CountFamily] = families.PoissonLognormal()
    nuisance_name = PRECISION
    nuisance_kind = LOG_PRECISION
    nuisance_range = (-4, 18)

    @cached_property
    def areas_at_risk(self) -> Array:
        """The indices of the areas where any case is expected."""
        return np.flatnonzero(self.expected.any(axis=1))

    def score(self, shift: Values, nuisance: float) -> MapScore:
        areas = self.areas_at_risk
        mean = self.expected * np.exp(shift)
        sd = np.exp(-nuisance / 2)
        area_cases = self.cases.sum(axis=1)[areas]
        area_mean = mean.sum(axis=1)[areas]
        logp, grad_log_mean, grad_sd = poisson_lognormal(area_cases, np.log(area_mean), sd)
        effect_factor = np.zeros((len(mean), 1))  # the posterior mean of exp(effect)
        effect_factor[areas, 0] = (area_cases - grad_log_mean) / area_mean
        timing = self._log_constant + (self.cases * shift).sum() - area_cases @ np.log(area_mean)
        return MapScore(
            timing + logp.sum(), self.cases - effect_factor * mean, -grad_sd.sum() * sd / 2
        )

    def area_gains(self, intervals: Array, risks: Array, nuisances: Array) -> Iterator[AreaGains]:
        areas = self.areas_at_risk
        cases, expected = self.cases[areas], self.expected[areas]
        table = np.zeros((len(self.cases), len(risks), len(nuisances)), np.float32)
        relative_risks = np.exp([*risks, 0])  # the last is the null's
        area_cases = cases.sum(axis=1).repeat(len(relative_risks))
        for first, end in intervals:
            outside = expected[:, :first].sum(axis=1) + expected[:, end:].sum(axis=1)
            inside = expected[:, first:end].sum(axis=1)
            log_means = np.log(outside[:, None] + inside[:, None] * relative_risks).ravel()
            linear_gain = cases[:, first:end].sum(axis=1)[:, None] * risks
            for node, sd in enumerate(np.exp(-nuisances / 2)):
                logp = poisson_lognormal(area_cases, log_means, sd)[0] - area_cases * log_means
                logp = logp.reshape(-1, len(relative_risks))
                table[areas, :, node] = linear_gain + logp[:, :-1] - logp[:, -1:]
            yield AreaGains(np.zeros((len(self.cases), 2)), table)

    def level_shares(
        self, intervals: Array, nuisance: float, within_periods: bool
    ) -> Iterator[Array]:
        # By Laplace's approximation, an area's effect takes up all but this part of its level.
        totals, variance = self.expected.sum(axis=1), np.exp(-nuisance)
        remaining = 1 / (1 + variance * totals)
        for first, end in intervals:
            inside = self.expected[:, first:end].sum(axis=1)
            information = inside * remaining * (1 + variance * (totals - inside))
            if within_periods:
                yield information / max(information.sum(), TINY)
            else:
                yield (inside * remaining) ** 2 / information.clip(min=TINY) / (totals @ remaining)

    def _draw_noise(self, nuisance: float, rng: np.random.Generator) -> Values:
        params = {"sd": np.exp(-nuisance / 2)}
        return self.family.draw_rate(np.zeros((len(self.cases), 1)), params, rng)


LIKELIHOODS: dict[str, type[Likelihood]] = {
    likelihood.family.name: likelihood
    for likelihood in (Poisson, Binomial, PoissonLognormal, ZeroInflatedPoisson)
}
# A window's cases are close to Poisson under it too. It differs in its expected cases and its null.
LIKELIHOODS["permutation"] = Poisson
