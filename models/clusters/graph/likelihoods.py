"""A map's likelihood under each family, as the scan needs it: relative to the expected cases.

Arrays are (area, time), and `shift` is added to the log of the risk or the odds. A nuisance is the
family's free parameter, on the sampler's scale: the log of a precision, or the logit of a share.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from envbayes.inference.distributions import families
from envbayes.inference.distributions.family import Family
from envbayes.inference.distributions.lognormal_kernels import poisson_lognormal
from envbayes.models.clusters.options import PRECISION, ZEROS
from envbayes.models.clusters.sampler import quadrature_kernels as kernels

type Array = np.ndarray
type Score = tuple[float, Array, float]


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """The cases on a map, with those expected if it has no cluster, under one `family`."""

    cases: Array
    expected: Array
    trials: Any = None

    family: ClassVar[Family]
    nuisance: ClassVar[str | None] = None
    kind: ClassVar[int] = 0
    span: ClassVar[tuple[float, float]] = (0, 0)  # of the nuisance

    def scaled(self, level: float) -> Self:
        return replace(self, expected=self.expected * np.exp(level))

    def only(self, areas: Array) -> Self:
        trials = None if self.trials is None else self.trials[areas]
        return type(self)(self.cases[areas], self.expected[areas], trials)

    @abstractmethod
    def score(self, shift: Any, nuisance: float) -> Score:
        """The log-likelihood, and its slopes in each cell's shift and in the nuisance."""

    def parts(
        self, intervals: Array, risks: Array, nuisances: Array
    ) -> Iterator[tuple[Array, Array]]:
        """For each interval, what an area in a window adds to the log-likelihood.

        That is (area, 2) cases and expected cases for a Poisson part, and an (area, risk, nuisance)
        table, which the next interval may overwrite.
        """
        plain = np.stack([self.cases, self.expected], axis=-1) * self._plain[..., None]
        done = set[int]()
        table = np.zeros((len(plain), len(risks), len(nuisances)), np.float32)
        for first, end in intervals:
            if not done <= (wanted := set(range(first, end))):
                table[:], done = 0, set()
            for time in sorted(wanted - done) if len(risks) else ():
                self._add(table, time, risks, nuisances)
            done = wanted
            yield plain[:, first:end].sum(axis=1), table

    def simulate(self, nuisance: float, rng: np.random.Generator) -> Array:
        """A map with no cluster and as many cases."""
        rates = self.expected * self._noise(nuisance, rng)
        if not rates.any():
            rates = self.expected
        total = round(self.cases.sum())
        return (
            rng.multinomial(total, rates.ravel() / rates.sum()).reshape(rates.shape).astype(float)
        )

    @staticmethod
    def natural(nuisance: Any) -> tuple[Any, Any]:
        """The parameter, and its slope in the nuisance."""
        return nuisance, 1.0

    @cached_property
    def _constant(self) -> float:
        return (special.xlogy(self.cases, self.expected) - special.gammaln(self.cases + 1)).sum()

    @property
    def _plain(self) -> Array:
        """Which cells are in the Poisson part."""
        return np.zeros(self.cases.shape, bool)

    def _add(self, table: Array, time: int, risks: Array, nuisances: Array) -> None:  # noqa: B027
        """Add the other cells of one time to a table."""

    def _noise(self, nuisance: float, rng: np.random.Generator) -> Any:
        """Draw the factors by which the family's rates differ from the expected cases."""
        return 1.0


class Poisson(Likelihood):
    """cases ~ Poisson(expected * exp(shift))."""

    family = families.Poisson("identity")

    def score(self, shift: Any, nuisance: float) -> Score:
        mean = self.expected * np.exp(shift)
        return self._constant + (self.cases * shift - mean).sum(), self.cases - mean, 0.0

    @property
    def _plain(self) -> Array:
        return np.ones(self.cases.shape, bool)


class Binomial(Likelihood):
    """cases ~ Binomial(trials, p), where logit(p) = logit(expected / trials) + shift."""

    family = families.Binomial("identity")

    @cached_property
    def chance(self) -> Array:
        return self.expected / np.where(self.trials > 0, self.trials, 1)

    def score(self, shift: Any, nuisance: float) -> Score:
        growth = self.chance * np.expm1(shift)
        logp = self._constant + (self.cases * shift - self.trials * np.log1p(growth)).sum()
        return logp, self.cases - self.trials * (self.chance + growth) / (1 + growth), 0.0

    def simulate(self, nuisance: float, rng: np.random.Generator) -> Array:
        return self.family.draw(self.chance, {"trials": self.trials}, rng).astype(float)

    @cached_property
    def _constant(self) -> float:
        cases, rest = self.cases, self.trials - self.cases
        ways = -np.log1p(self.trials) - special.betaln(cases + 1, rest + 1)
        return (
            ways + special.xlogy(cases, self.chance) + special.xlog1py(rest, -self.chance)
        ).sum()

    def _add(self, table: Array, time: int, risks: Array, nuisances: Array) -> None:
        growth = np.log1p(self.chance[:, time, None] * np.expm1(risks))
        table[..., 0] += self.cases[:, time, None] * risks - self.trials[:, time, None] * growth


class ZeroInflatedPoisson(Likelihood):
    """A cell has an extra zero, or else cases ~ Poisson(expected * exp(shift))."""

    family: ClassVar[families.CountFamily] = families.ZeroInflatedPoisson("identity")
    nuisance, kind, span = ZEROS, kernels.SHARE, (-14, 8)

    def score(self, shift: Any, nuisance: float) -> Score:
        share, mean, some = special.expit(nuisance), self.expected * np.exp(shift), self._plain
        sampled = (1 - share) * np.exp(-mean)
        extra = np.where(some, 0, share / (share + sampled))
        terms = np.where(
            some, self.cases * shift - mean + np.log1p(-share), np.log(share + sampled)
        )
        return self._constant + terms.sum(), self.cases - (1 - extra) * mean, (extra - share).sum()

    @staticmethod
    def natural(nuisance: Any) -> tuple[Any, Any]:
        return (share := special.expit(nuisance)), share * (1 - share)

    @property
    def _plain(self) -> Array:
        return self.cases > 0

    def _add(self, table: Array, time: int, risks: Array, nuisances: Array) -> None:
        zeros = np.flatnonzero(self.cases[:, time] == 0)
        empty = np.exp(-self.expected[zeros, time, None] * np.exp([*risks, 0]))
        for number, odds in enumerate(np.exp(nuisances)):
            logs = np.log(odds + empty)
            table[zeros, :, number] += logs[:, :-1] - logs[:, -1:]

    def _noise(self, nuisance: float, rng: np.random.Generator) -> Any:
        share = special.expit(nuisance)
        mean = np.full(self.cases.shape, 1 - share)
        return self.family.draw_rate(mean, {"zero_share": share}, rng)


class PoissonLognormal(Likelihood):
    """An area keeps its effect at all times, so only its total has noise to integrate out."""

    family: ClassVar[families.CountFamily] = families.PoissonLognormal()
    nuisance, kind, span = PRECISION, kernels.PRECISION, (-4, 18)

    @cached_property
    def used(self) -> Array:
        return np.flatnonzero(self.expected.any(axis=1))

    def score(self, shift: Any, nuisance: float) -> Score:
        used, mean, sd = self.used, self.expected * np.exp(shift), np.exp(-nuisance / 2)
        counts, total = self.cases.sum(axis=1)[used], mean.sum(axis=1)[used]
        logp, by_mean, by_sd = poisson_lognormal(counts, np.log(total), sd)
        risk = np.zeros((len(mean), 1))
        risk[used, 0] = (counts - by_mean) / total
        rest = self._constant + (self.cases * shift).sum() - counts @ np.log(total)
        return rest + logp.sum(), self.cases - risk * mean, -by_sd.sum() * sd / 2

    def parts(
        self, intervals: Array, risks: Array, nuisances: Array
    ) -> Iterator[tuple[Array, Array]]:
        cases, expected, size = self.cases[self.used], self.expected[self.used], len(self.cases)
        table = np.zeros((size, len(risks), len(nuisances)), np.float32)
        growth = np.exp([*risks, 0])
        counts = cases.sum(axis=1).repeat(len(growth))
        for first, end in intervals:
            outside = expected[:, :first].sum(axis=1) + expected[:, end:].sum(axis=1)
            means = np.log(
                outside[:, None] + expected[:, first:end].sum(axis=1)[:, None] * growth
            ).ravel()
            own = cases[:, first:end].sum(axis=1)[:, None] * risks
            for number, sd in enumerate(np.exp(-nuisances / 2)):
                logs = (poisson_lognormal(counts, means, sd)[0] - counts * means).reshape(
                    -1, len(growth)
                )
                table[self.used, :, number] = own + logs[:, :-1] - logs[:, -1:]
            yield np.zeros((size, 2)), table

    @staticmethod
    def natural(nuisance: Any) -> tuple[Any, Any]:
        return (precision := np.exp(nuisance)), precision

    def _noise(self, nuisance: float, rng: np.random.Generator) -> Any:
        params = {"sd": np.exp(-nuisance / 2)}
        return self.family.draw_rate(np.zeros((len(self.cases), 1)), params, rng)


LIKELIHOODS: dict[str, type[Likelihood]] = {
    likelihood.family.name: likelihood
    for likelihood in (Poisson, Binomial, PoissonLognormal, ZeroInflatedPoisson)
}
