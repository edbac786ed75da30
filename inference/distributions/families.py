"""The families of observations, and the table that finds one by its name."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special, stats

from envbayes.data.core.errors import InputError, suggest
from envbayes.inference.distributions import fractional
from envbayes.inference.distributions.biomass import DeltaGamma, Gamma, Tweedie
from envbayes.inference.distributions.family import Family, GraphParams, Params, Score
from envbayes.inference.distributions.links import bounded_exp
from envbayes.inference.distributions.lognormal import poisson_lognormal_counts
from envbayes.inference.distributions.lognormal_kernels import poisson_lognormal, summed
from envbayes.inference.distributions.poisson import draw_poisson

type Array = np.ndarray
type Rng = np.random.Generator

MAX_LOG_RATE = 250.0  # the quadrature takes log rates up to a little more than this


class Normal(Family):
    """y ~ Normal(predictor, sd)."""

    name, links, parameters, discrete = "normal", ("identity",), ("sd",), False

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        return pm.Normal(name, predictor, params["sd"], **keywords)

    def log_density(self, observed: Array, predictor: Array, params: Params) -> Array:
        return stats.norm.logpdf(observed, predictor, params["sd"])

    def draw(self, predictor: Array, params: Params, rng: Rng) -> Array:
        return rng.normal(predictor, params["sd"])


class Binomial(Family):
    """y ~ Binomial(trials, p), where p is the inverse link of the predictor."""

    name, links, parameters = "binomial", ("logit", "identity"), ("trials",)

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        probability = {"logit_p" if self.link == "logit" else "p": predictor}
        return pm.Binomial(name, pt.cast(params["trials"], "int64"), **probability, **keywords)

    def observe_fractional(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        logit_p = predictor if self.link == "logit" else pm.math.logit(predictor)
        return fractional.binomial(name, params["trials"], logit_p, **keywords)

    def log_density(self, observed: Array, predictor: Array, params: Params) -> Array:
        return stats.binom.logpmf(observed, params["trials"], self.inverse_link(predictor))

    def mean(self, predictor: Array, params: Params) -> Array:
        return params["trials"] * self.inverse_link(predictor)

    def draw(self, predictor: Array, params: Params, rng: Rng) -> Array:
        # Fractional trials are rounded down, so that successes never outnumber them.
        trials = np.asarray(params["trials"]).astype(np.int64)
        return rng.binomial(trials, self.inverse_link(predictor))


class Presence(Family):
    """Whether a count with mean exp(predictor) is above zero.

    That count is geometric under the logit link, and Poisson under cloglog.
    """

    name, links = "presence", ("logit", "cloglog")

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        if self.link == "cloglog":
            predictor = pt.exp(predictor) + pt.log1mexp(-pt.exp(predictor))
        return pm.Bernoulli(name, logit_p=predictor, **keywords)

    def log_density(self, observed: Array, predictor: Array, params: Params) -> Array:
        log_absent = self.log_absent(bounded_exp(predictor.clip(-MAX_LOG_RATE)))
        return np.where(observed > 0, np.log(-np.expm1(log_absent)), log_absent)

    def score(self, observed: Array, predictor: Array, params: Params) -> Score:
        rate = bounded_exp(np.maximum(predictor, -MAX_LOG_RATE))
        log_absent = self.log_absent(rate)
        hazard = rate if self.link == "cloglog" else rate / (1 + rate)
        logp = np.where(observed > 0, np.log(-np.expm1(log_absent)), log_absent).sum()
        return Score(logp, np.where(observed > 0, hazard / np.expm1(-log_absent), -hazard))

    def draw(self, predictor: Array, params: Params, rng: Rng) -> Array:
        return (rng.random(predictor.shape) < self.inverse_link(predictor)).astype(np.int64)

    def log_absent(self, rate: Array) -> Array:
        """The log probability of an absence, where the underlying count has mean `rate`."""
        return -rate if self.link == "cloglog" else -np.log1p(rate)


class CountFamily(Family):
    """A count that is Poisson given its rate. The subclasses differ in how that rate varies."""

    links: ClassVar[tuple[str, ...]] = ("log", "identity")

    @abstractmethod
    def draw_rate(self, predictor: Array, params: Params, rng: Rng) -> Array:
        """Draw the Poisson rate behind each count.

        Parameters
        ----------
        predictor
            The linear predictor.
        params
            The auxiliary parameters, which must broadcast to the predictor's shape.
        rng
            The source of randomness.

        Returns
        -------
        numpy.ndarray
        """

    def draw(self, predictor: Array, params: Params, rng: Rng) -> Array:
        return draw_poisson(self.draw_rate(predictor, params, rng), rng)

    def _graph_mean(self, predictor: TensorVariable) -> TensorVariable:
        return pt.exp(predictor) if self.link == "log" else predictor

    def _log_mean(self, predictor: Array) -> Array:
        if self.link == "log":
            return predictor
        return np.log(np.maximum(predictor, np.finfo(float).tiny))  # a mean may be zero

    def _grad_predictor(self, grad_log_mean: Array, predictor: Array) -> Array:
        return grad_log_mean if self.link == "log" else grad_log_mean / predictor


class Poisson(CountFamily):
    """y ~ Poisson(mean), where the mean is the inverse link of the predictor."""

    name = "poisson"

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        return pm.Poisson(name, self._graph_mean(predictor), **keywords)

    def observe_fractional(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        return fractional.poisson(name, self._graph_mean(predictor), 0.0, **keywords)

    def log_density(self, observed: Array, predictor: Array, params: Params) -> Array:
        log_mean = self._log_mean(predictor)
        return observed * log_mean - bounded_exp(log_mean) - special.gammaln(observed + 1)

    def score(self, observed: Array, predictor: Array, params: Params) -> Score:
        log_mean = self._log_mean(predictor)
        mean = np.exp(log_mean)
        logp = observed @ log_mean - mean.sum()
        return Score(logp, self._grad_predictor(observed - mean, predictor))

    def draw_rate(self, predictor: Array, params: Params, rng: Rng) -> Array:
        return self.inverse_link(predictor)


class NegativeBinomial(CountFamily):
    """y ~ Poisson(mean * noise), where noise ~ Gamma(size, size).

    Its variance is mean + mean**2 / size. PyMC calls the size `alpha`.
    """

    name, parameters = "negative_binomial", ("size",)

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        mean = self._graph_mean(predictor)
        return pm.NegativeBinomial(name, mu=mean, alpha=params["size"], **keywords)

    def log_density(self, observed: Array, predictor: Array, params: Params) -> Array:
        size = params["size"]
        log_odds = self._log_mean(predictor) - np.log(size)
        log_choose = -np.log(observed + size) - special.betaln(observed + 1, size)
        return log_choose + observed * log_odds - (observed + size) * np.logaddexp(0, log_odds)

    def score(self, observed: Array, predictor: Array, params: Params) -> Score:
        size, log_mean = params["size"], self._log_mean(predictor)
        odds = np.exp(log_mean) / size
        log1p_odds, grad = np.log1p(odds), (observed - size * odds) / (1 + odds)
        positive = observed[observed > 0]  # gamma functions are slow, and a zero's cancel
        size_terms = -special.betaln(positive, size).sum() - positive.sum() * np.log(size)
        digammas = (special.digamma(positive + size) - special.digamma(size)).sum()
        return Score(
            size_terms + observed @ log_mean - (observed + size) @ log1p_odds,
            self._grad_predictor(grad, predictor),
            (digammas - log1p_odds.sum() - grad.sum() / size,),
        )

    def draw_rate(self, predictor: Array, params: Params, rng: Rng) -> Array:
        return rng.gamma(params["size"], self.inverse_link(predictor) / params["size"])


class NegativeBinomial1(CountFamily):
    """A Poisson number of schools, whose sizes follow a logarithmic series. It is known as NB1.

    That is a negative binomial of size precision * mean, so its variance is
    mean * (1 + 1 / precision). A higher mean has more schools, and not larger ones.
    """

    name, links, parameters = "negative_binomial_1", ("log",), ("precision",)

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        mean = pt.exp(predictor)
        return pm.NegativeBinomial(name, mu=mean, alpha=mean * params["precision"], **keywords)

    def log_density(self, observed: Array, predictor: Array, params: Params) -> Array:
        predictor = predictor.clip(-MAX_LOG_RATE, MAX_LOG_RATE)
        size = np.exp(predictor) * params["precision"]
        return NegativeBinomial().log_density(observed, predictor, {"size": size})

    def score(self, observed: Array, predictor: Array, params: Params) -> Score:
        precision, positive = params["precision"], observed > 0
        size, counts = precision * np.exp(predictor), observed[positive]
        log_share = -np.log1p(1 / precision)
        logp = size.sum() * log_share - counts.sum() * np.log1p(precision)
        logp -= special.betaln(counts, size[positive]).sum()
        grad = np.full(len(size), log_share)
        grad[positive] += special.digamma(counts + size[positive]) - special.digamma(size[positive])
        grad *= size
        direct = (size.sum() / precision - counts.sum()) / (1 + precision)
        return Score(logp, grad, (grad.sum() / precision + direct,))

    def draw_rate(self, predictor: Array, params: Params, rng: Rng) -> Array:
        precision = params["precision"]
        return rng.gamma(self.inverse_link(predictor) * precision, 1 / precision)


class PoissonLognormal(CountFamily):
    """y ~ Poisson(exp(predictor + noise)), where noise ~ Normal(0, precision**-0.5).

    The noise is integrated out by quadrature. As with PyMC's normal, `params` may give its `sd` in
    place of its `precision`. In a graph, the predictor is a vector and the precision a scalar.
    """

    name, links, parameters = "poisson_lognormal", ("log",), ("precision",)

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        return poisson_lognormal_counts(name, predictor, self._sd(params), **keywords)

    def observe_fractional(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        return self.observe(name, predictor, params, dtype="float64", **keywords)

    def log_density(self, observed: Array, predictor: Array, params: Params) -> Array:
        sd, log_rate = self._sd(params), predictor.clip(-MAX_LOG_RATE, MAX_LOG_RATE)
        shape = np.broadcast_shapes(observed.shape, predictor.shape, np.shape(sd))
        # The kernel takes one sd at a time, with all of the counts that share it.
        n_sharing = shape[0] if np.ndim(sd) < len(shape) else 1
        parts = [
            np.broadcast_to(part, shape).reshape(n_sharing, -1).T
            for part in (observed, log_rate, sd)
        ]
        columns = [
            poisson_lognormal(counts.astype(float), log_rates.astype(float), float(sds[0]))[0]
            for counts, log_rates, sds in zip(*parts, strict=True)
        ]
        return np.column_stack(columns).reshape(shape) - special.gammaln(observed + 1)

    def score(self, observed: Array, predictor: Array, params: Params) -> Score:
        sd = self._sd(params)
        logp, grad_predictor, grad_sd = summed(observed, predictor, sd, -MAX_LOG_RATE)
        return Score(logp, grad_predictor, (grad_sd if "sd" in params else -grad_sd * sd**3 / 2,))

    def mean(self, predictor: Array, params: Params) -> Array:
        variance = params["sd"] ** 2 if "sd" in params else 1 / params["precision"]
        return bounded_exp(predictor + variance / 2)

    def draw_rate(self, predictor: Array, params: Params, rng: Rng) -> Array:
        return rng.lognormal(predictor, self._sd(params))

    @staticmethod
    def _sd(params: Mapping[str, Any]) -> Any:
        return params["sd"] if "sd" in params else params["precision"] ** -0.5


class ZeroInflated(CountFamily):
    """A count that is an extra zero with probability `zero_share`, and otherwise from `base`.

    The predictor sets the mean of all counts, extra zeros included, so the rest of a model reads
    the same with them as without. The base family's mean is that over 1 - zero_share.
    """

    base: ClassVar[CountFamily]  # with the identity link

    def log_density(self, observed: Array, predictor: Array, params: Params) -> Array:
        share = params["zero_share"]
        base_mean = self.inverse_link(predictor) / (1 - share)
        logp = np.log1p(-share) + self.base.log_density(observed, base_mean, params)
        with np.errstate(divide="ignore"):
            return np.where(observed > 0, logp, np.logaddexp(np.log(share), logp))

    def draw_rate(self, predictor: Array, params: Params, rng: Rng) -> Array:
        mean, share = self.inverse_link(predictor), params["zero_share"]
        sampled = rng.random(mean.shape) >= share
        return self.base.draw_rate(mean / (1 - share) * sampled, params, rng)

    def _mixture(self, predictor: TensorVariable, params: GraphParams) -> dict[str, TensorVariable]:
        """The arguments that PyMC's zero-inflated distributions share."""
        share = pt.as_tensor(params["zero_share"], dtype="float64")
        return {"mu": self._graph_mean(predictor) / (1 - share), "psi": 1 - share}


class ZeroInflatedPoisson(ZeroInflated):
    """The Poisson, with extra zeros."""

    name, parameters, base = "zero_inflated_poisson", ("zero_share",), Poisson("identity")

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        return pm.ZeroInflatedPoisson(name, **self._mixture(predictor, params), **keywords)

    def observe_fractional(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        base_mean = self._mixture(predictor, params)["mu"]
        return fractional.poisson(name, base_mean, params["zero_share"], **keywords)


class ZeroInflatedNegativeBinomial(ZeroInflated):
    """The negative binomial, with extra zeros."""

    name, parameters = "zero_inflated_negative_binomial", ("size", "zero_share")
    base = NegativeBinomial("identity")

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        mixture = self._mixture(predictor, params)
        return pm.ZeroInflatedNegativeBinomial(name, **mixture, alpha=params["size"], **keywords)


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Normal,
        Binomial,
        Presence,
        Poisson,
        NegativeBinomial,
        NegativeBinomial1,
        PoissonLognormal,
        ZeroInflatedPoisson,
        ZeroInflatedNegativeBinomial,
        Gamma,
        Tweedie,
        DeltaGamma,
    )
}


def get_family(name: str, link: str | None = None) -> Family:
    """Find a family by its name.

    Parameters
    ----------
    name
        A key of `FAMILIES`.
    link
        One of the family's `links`. By default, the first.

    Returns
    -------
    Family

    Raises
    ------
    InputError
        If there is no such family, or it cannot take that link.

    Examples
    --------
    >>> get_family("presence", link="cloglog")
    Presence(link='cloglog')
    """
    if name not in FAMILIES:
        raise InputError(f"family: '{name}' is not a family. {suggest(name, FAMILIES)}")
    return FAMILIES[name](link)
