"""What a survey of part of a cell says about the whole of it, under each family.

`predictor` is the log of an area times its density. Arrays are (cell, draw), or (cell, 1) for the
survey, and a parameter has a value for each draw.
"""

import numpy as np

from envbayes.inference.distributions.families import (
    MAX_LOG_RATE,
    NegativeBinomial,
    Poisson,
    PoissonLognormal,
    Presence,
)
from envbayes.inference.distributions.family import Family, Params
from envbayes.inference.distributions.links import bounded_exp
from envbayes.inference.distributions.poisson import draw_poisson
from envbayes.models.abundance.sampler.kernels import noise_given

type Array = np.ndarray
type Rng = np.random.Generator


def complete(
    family: Family, count: Array, effort: Array, predictor: Array, params: Params, rng: Rng
) -> tuple[Array, Array]:
    """Draw whole cells, given the `count` in a share `effort` of each.

    The first result goes into totals, and the second into a cell's summary. Both are its animals,
    or else they are whether it is occupied and the probability of that.
    """
    if isinstance(family, Presence):
        rate = bounded_exp(predictor)
        missed = -np.expm1(family.log_absent(rate) - family.log_absent(effort * rate))
        probability = np.where(count > 0, 1.0, np.abs(missed))
        return (rng.random(probability.shape) < probability).astype(float), probability
    rate = _draw_rate(family, count, effort, predictor, params, rng)
    animals = count + draw_poisson((1 - effort) * rate, rng)
    return animals, animals


def _draw_rate(
    family: Family, count: Array, effort: Array, predictor: Array, params: Params, rng: Rng
) -> Array:
    """A whole cell's Poisson rate, with its noise drawn given its count."""
    match family:
        case Poisson():
            return bounded_exp(predictor)
        case NegativeBinomial():
            rate, size = bounded_exp(predictor), params["size"]
            return rate * rng.gamma(size + count, 1 / (size + effort * rate))
        case PoissonLognormal():
            precision = np.asarray(params["precision"])
            noise = rng.standard_normal(predictor.shape) / np.sqrt(precision)
            partial = np.flatnonzero((effort > 0) & (effort < 1))
            if len(partial):
                surveyed = predictor[partial] + np.log(effort[partial])
                surveyed = surveyed.clip(-MAX_LOG_RATE, MAX_LOG_RATE)
                noise[partial] = noise_given(count[partial, 0], surveyed, precision**-0.5, rng)
            return bounded_exp(predictor + noise)
    raise NotImplementedError(f"A cell cannot be completed under the {family.name} family.")
