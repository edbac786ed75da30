"""Families for weights and densities, which are continuous above zero and may be exactly zero."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from envbayes.inference.distributions.family import Family, GraphParams, Params, Score
from envbayes.inference.distributions.links import bounded_exp
from envbayes.inference.distributions.poisson import draw_poisson
from envbayes.inference.distributions.tweedie_kernels import (
    GRAD_LOG_MEAN,
    GRAD_POWER,
    GRAD_PRECISION,
    LOGP,
    tweedie,
)
from envbayes.inference.logp.numba_op import NumbaLogpOp

type Array = np.ndarray
type Rng = np.random.Generator

TINY = np.finfo(float).tiny  # a gamma of small shape may round to zero, which means none was found


class Tweedie(Family):
    """The sum of a Poisson number of gamma weights, with mean exp(predictor).

    Its variance is unit**2 * (mean / unit)**power / precision, for a power between 1 and 2. The
    `unit` is an optional constant in `params`, by default 1. With a typical observation as the
    unit, the precision does not depend on how the observations were measured. The usual dispersion
    is unit**(2 - power) / precision. In a graph, the predictor is a vector and the rest scalars.
    """

    name, links, parameters, discrete = "tweedie", ("log",), ("precision", "power"), False

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        arguments = predictor, params["precision"], params["power"], params.get("unit", 1.0)
        tensors = [pt.as_tensor(argument, dtype="float64") for argument in arguments]
        return pm.CustomDist(name, *tensors, logp=_tweedie_logp, random=_draw_tweedie, **keywords)

    def log_density(self, observed: Array, predictor: Array, params: Params) -> Array:
        unit = params.get("unit", 1.0)
        arrays = observed / unit, predictor - np.log(unit), params["precision"], params["power"]
        shape = np.broadcast_shapes(*map(np.shape, arrays))
        # The kernel takes one precision and power at a time, with the observations that share them.
        n_sharing = shape[0] if max(map(np.ndim, arrays[2:])) < len(shape) else 1
        parts = [np.broadcast_to(part, shape).reshape(n_sharing, -1).T for part in arrays]
        columns = [
            tweedie(y.astype(float), log_mean.astype(float), float(precision[0]), float(power[0]))
            for y, log_mean, precision, power in zip(*parts, strict=True)
        ]
        logp = np.column_stack([rows[LOGP] for rows in columns]).reshape(shape)
        return logp - np.log(unit) * (observed > 0)

    def score(self, observed: Array, predictor: Array, params: Params) -> Score:
        unit = params.get("unit", 1.0)
        precision, power = float(params["precision"]), float(params["power"])
        rows = tweedie(observed / unit, predictor - np.log(unit), precision, power)
        sums = rows.sum(axis=1)
        return Score(sums[LOGP], rows[GRAD_LOG_MEAN], (sums[GRAD_PRECISION], sums[GRAD_POWER]))

    def draw(self, predictor: Array, params: Params, rng: Rng) -> Array:
        unit = params.get("unit", 1.0)
        return _draw_tweedie(predictor, params["precision"], params["power"], unit, rng)


def _tweedie_logp(
    value: TensorVariable, log_mean: TensorVariable, *scalars: TensorVariable
) -> TensorVariable:
    precision, power, unit = (scalar.ravel()[0] for scalar in scalars)  # they may be broadcast
    op = NumbaLogpOp(_tweedie_rows, elementwise=True)
    logp = op.logp(value / unit, log_mean - pt.log(unit), precision, power)
    return logp - pt.log(unit) * (value > 0)


def _tweedie_rows(y: Array, log_mean: Array, precision: Array, power: Array) -> tuple[Array, ...]:
    rows = tweedie(y, log_mean, precision.item(), power.item())
    return rows[LOGP], rows[GRAD_LOG_MEAN], rows[GRAD_PRECISION], rows[GRAD_POWER]


def _draw_tweedie(
    log_mean: Array,
    precision: Array | float,
    power: Array | float,
    unit: Array | float,
    rng: Rng,
    size: Sequence[int] | None = None,
) -> Array:
    mean = bounded_exp(log_mean if size is None else np.broadcast_to(log_mean, size)) / unit
    n_terms = draw_poisson(precision * mean ** (2 - power) / (2 - power), rng)
    scale = unit * (power - 1) * mean ** (power - 1) / precision
    weights = rng.gamma(n_terms * (2 - power) / (power - 1), scale)
    return np.where(n_terms > 0, weights.clip(min=TINY), 0.0)


class Gamma(Family):
    """y ~ Gamma, with mean exp(predictor) and variance mean**2 / shape."""

    name, links, parameters, discrete = "gamma", ("log",), ("shape",), False

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        return pm.Gamma(name, params["shape"], params["shape"] * pt.exp(-predictor), **keywords)

    def log_density(self, observed: Array, predictor: Array, params: Params) -> Array:
        shape, log_observed = params["shape"], np.log(observed)
        log_ratio = log_observed - predictor
        constant = shape * np.log(shape) - special.gammaln(shape) - log_observed
        return constant + shape * (log_ratio - bounded_exp(log_ratio))

    def score(self, observed: Array, predictor: Array, params: Params) -> Score:
        shape, n = params["shape"], len(observed)
        log_ratio = np.log(observed) - predictor
        ratio = np.exp(log_ratio)
        fit = log_ratio.sum() - ratio.sum()
        logp = n * (shape * np.log(shape) - special.gammaln(shape)) + shape * fit
        grad_shape = n * (np.log(shape) + 1 - special.digamma(shape)) + fit
        return Score(logp, shape * (ratio - 1), (grad_shape,))

    def draw(self, predictor: Array, params: Params, rng: Rng) -> Array:
        shape = params["shape"]
        return rng.gamma(shape, self.inverse_link(predictor) / shape).clip(min=TINY)


class DeltaGamma(Family):
    """Above zero with probability expit(presence), and then gamma with mean exp(predictor).

    `presence` is a second linear predictor, so it may differ between observations.
    """

    name, links, parameters, discrete = "delta_gamma", ("log",), ("shape", "presence"), False

    def observe(
        self, name: str, predictor: TensorVariable, params: GraphParams, **keywords: Any
    ) -> TensorVariable:
        shape, probability = params["shape"], pt.sigmoid(params["presence"])
        return pm.HurdleGamma(name, probability, shape, shape * pt.exp(-predictor), **keywords)

    def log_density(self, observed: Array, predictor: Array, params: Params) -> Array:
        logit = params["presence"]
        positive = Gamma().log_density(np.where(observed > 0, observed, 1.0), predictor, params)
        log_present = special.log_expit(logit)
        return np.where(observed > 0, log_present + positive, log_present - logit)

    def mean(self, predictor: Array, params: Params) -> Array:
        return special.expit(params["presence"]) * self.inverse_link(predictor)

    def draw(self, predictor: Array, params: Params, rng: Rng) -> Array:
        present = rng.random(predictor.shape) < special.expit(params["presence"])
        return present * Gamma().draw(predictor, params, rng)
