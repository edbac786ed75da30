"""What a survey sees of a cell, and what that says about the rest of it.

`predictor` is the log of an area times its density. Arrays are (cell, draw), and `precision` has a
value for each draw.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from envbayes.inference.diagnostics.hull import LINKS, bounded_exp
from envbayes.inference.distributions.count_models import draw_counts
from envbayes.inference.distributions.lognormal import poisson_lognormal_counts
from envbayes.inference.distributions.lognormal_kernels import poisson_lognormal, summed
from envbayes.models.abundance.kernels import noise_given
from envbayes.models.abundance.options import AbundanceOptions

type Array = np.ndarray
type Score = tuple[float, Array, float]
type Rng = np.random.Generator

FAR = 250.0  # the quadrature takes log rates up to a little more than this


class Family(ABC):
    noisy: ClassVar[bool] = False
    link = "log"

    @abstractmethod
    def observe(self, predictor: Any, precision: Any, **observed: Any) -> None:
        """Add `count` to the model in context."""

    @abstractmethod
    def log_density(self, count: Array, predictor: Array, precision: Array) -> Array:
        """With the cell's noise integrated out."""

    @abstractmethod
    def score(self, count: Array, predictor: Array, precision: float) -> Score:
        """For one draw: the log density less a constant, and its slopes in the last two."""

    @abstractmethod
    def replicate(self, predictor: Array, precision: Array, rng: Rng) -> Array:
        """A new survey, with new noise."""

    @abstractmethod
    def complete(
        self, count: Array, effort: Array, predictor: Array, precision: Array, rng: Rng
    ) -> tuple[Array, Array]:
        """Whole cells, given the `count` in a share `effort` of each.

        The first result goes into totals, and the second into a cell's own summary.
        """

    def mean(self, predictor: Array, precision: Array) -> Array:
        return LINKS[self.link].inverse(predictor)


class Poisson(Family):
    def observe(self, predictor: Any, precision: Any, **observed: Any) -> None:
        pm.Poisson("count", pt.exp(predictor), **observed)

    def log_density(self, count: Array, predictor: Array, precision: Array) -> Array:
        return count * predictor - bounded_exp(predictor) - special.gammaln(count + 1)

    def score(self, count: Array, predictor: Array, precision: float) -> Score:
        rate = np.exp(predictor)
        return count @ predictor - rate.sum(), count - rate, 0.0

    def replicate(self, predictor: Array, precision: Array, rng: Rng) -> Array:
        nothing = np.zeros((len(predictor), 1))
        return self.complete(nothing, nothing, predictor, precision, rng)[0].astype(np.int64)

    def complete(
        self, count: Array, effort: Array, predictor: Array, precision: Array, rng: Rng
    ) -> tuple[Array, Array]:
        rate = self.rate(count, effort, predictor, precision, rng)
        animals = count + draw_counts((1 - effort) * rate, None, None, rng)
        return animals, animals

    def rate(
        self, count: Array, effort: Array, predictor: Array, precision: Array, rng: Rng
    ) -> Array:
        """A whole cell's Poisson rate, with its noise drawn given its count."""
        return bounded_exp(predictor)


class PoissonLognormal(Poisson):
    noisy = True

    def observe(self, predictor: Any, precision: Any, **observed: Any) -> None:
        poisson_lognormal_counts("count", predictor, precision**-0.5, **observed)

    def log_density(self, count: Array, predictor: Array, precision: Array) -> Array:
        counts, rows = count.ravel(), np.ascontiguousarray(predictor.T).clip(-FAR, FAR)
        parts = [
            poisson_lognormal(counts, *one)[0] for one in zip(rows, precision**-0.5, strict=True)
        ]
        return np.column_stack(parts) - special.gammaln(count + 1)

    def score(self, count: Array, predictor: Array, precision: float) -> Score:
        sd = precision**-0.5
        logp, by_predictor, by_sd = summed(count, predictor, sd, -FAR)
        return logp, by_predictor, -by_sd * sd**3 / 2

    def mean(self, predictor: Array, precision: Array) -> Array:
        return bounded_exp(predictor + 0.5 / precision)

    def rate(
        self, count: Array, effort: Array, predictor: Array, precision: Array, rng: Rng
    ) -> Array:
        noise = rng.standard_normal(predictor.shape) / np.sqrt(precision)
        if len(seen := np.flatnonzero((effort > 0) & (effort < 1))):
            surveyed = (predictor[seen] + np.log(effort[seen])).clip(-FAR, FAR)
            noise[seen] = noise_given(count[seen, 0], surveyed, precision**-0.5, rng)
        return bounded_exp(predictor + noise)


class NegativeBinomial(Poisson):
    """Poisson, with gamma noise of mean one."""

    noisy = True

    def observe(self, predictor: Any, precision: Any, **observed: Any) -> None:
        pm.NegativeBinomial("count", mu=pt.exp(predictor), alpha=precision, **observed)

    def log_density(self, count: Array, predictor: Array, precision: Array) -> Array:
        odds = predictor - np.log(precision)
        ways = -np.log(count + precision) - special.betaln(count + 1, precision)
        return ways + count * odds - (count + precision) * np.logaddexp(0, odds)

    def score(self, count: Array, predictor: Array, precision: float) -> Score:
        some, odds = count[count > 0], np.exp(predictor) / precision  # gamma functions are slow
        logs, by_predictor = np.log1p(odds), (count - precision * odds) / (1 + odds)
        ways = -special.betaln(some, precision).sum() - some.sum() * np.log(precision)
        by_ways = (special.digamma(some + precision) - special.digamma(precision)).sum()
        by_precision = by_ways - logs.sum() - by_predictor.sum() / precision
        return ways + count @ predictor - (count + precision) @ logs, by_predictor, by_precision

    def rate(
        self, count: Array, effort: Array, predictor: Array, precision: Array, rng: Rng
    ) -> Array:
        rate = bounded_exp(predictor)
        return rate * rng.gamma(precision + count, 1 / (precision + effort * rate))


class Presence(Family):
    """Whether a count is above zero: a Poisson one under cloglog, a geometric one under logit."""

    def __init__(self, link: str) -> None:
        self.link = link

    def observe(self, predictor: Any, precision: Any, **observed: Any) -> None:
        if self.link == "cloglog":
            predictor = pt.exp(predictor) + pt.log1mexp(-pt.exp(predictor))
        pm.Bernoulli("count", logit_p=predictor, **observed)

    def log_density(self, count: Array, predictor: Array, precision: Array) -> Array:
        absent = self._log_absent(bounded_exp(predictor.clip(-FAR)))
        return np.where(count > 0, np.log(-np.expm1(absent)), absent)

    def score(self, count: Array, predictor: Array, precision: float) -> Score:
        rate = bounded_exp(np.maximum(predictor, -FAR))
        absent, fall = self._log_absent(rate), rate if self.link == "cloglog" else rate / (1 + rate)
        logp = np.where(count > 0, np.log(-np.expm1(absent)), absent).sum()
        return logp, np.where(count > 0, fall / np.expm1(-absent), -fall), 0.0

    def replicate(self, predictor: Array, precision: Array, rng: Rng) -> Array:
        return (rng.random(predictor.shape) < self.mean(predictor, precision)).astype(np.int64)

    def complete(
        self, count: Array, effort: Array, predictor: Array, precision: Array, rng: Rng
    ) -> tuple[Array, Array]:
        rate = bounded_exp(predictor)
        missed = -np.expm1(self._log_absent(rate) - self._log_absent(effort * rate))
        chance = np.where(count > 0, 1.0, np.abs(missed))
        return (rng.random(chance.shape) < chance).astype(float), chance

    def _log_absent(self, rate: Array) -> Array:
        return -rate if self.link == "cloglog" else -np.log1p(rate)


def family_of(options: AbundanceOptions) -> Family:
    if options.family == "presence":
        return Presence(options.link or "logit")
    kinds = {"poisson_lognormal": PoissonLognormal, "negative_binomial": NegativeBinomial}
    return kinds.get(options.family, Poisson)()
