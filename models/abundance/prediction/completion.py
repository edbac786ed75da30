"""What a survey of part of a cell says about the whole of it, under each family."""

import numpy as np

from envbayes.inference.distributions.families import (
    MAX_LOG_RATE,
    NegativeBinomial,
    NegativeBinomial1,
    Poisson,
    PoissonLognormal,
    Presence,
)
from envbayes.inference.distributions.family import Family, Params
from envbayes.inference.distributions.links import bounded_exp
from envbayes.inference.distributions.poisson import draw_poisson
from envbayes.models.abundance.prediction.kernels import draw_conditional_noise


def complete(
    family: Family,
    count: np.ndarray,
    effort: np.ndarray,
    predictor: np.ndarray,
    params: Params,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw whole cells, conditional on the count in a part of each.

    Parameters
    ----------
    family
        The distribution of a count.
    count, effort
        (cell, 1) and (cell, draw): the count or weight, and the share of the cell that it covers.
        A share above 1 is of repeat passes, and one pass's worth of their count is the cell's.
    predictor
        (cell, draw): the log of the whole cell's area times its density.
    params
        The family's auxiliary parameters, with a value for each draw.
    rng
        The source of randomness.

    Returns
    -------
    abundance : numpy.ndarray
        (cell, draw), for totals: the cell's animals or, for presence, whether it is occupied.
    response : numpy.ndarray
        (cell, draw), for the cell's summary: its animals, or the probability that it is occupied.
    """
    passes, effort = np.maximum(effort, 1), np.minimum(effort, 1)
    if isinstance(family, Presence):
        rate = bounded_exp(predictor)
        # The probability that the cell is occupied, if its surveyed part is empty.
        missed = -np.expm1(family.log_absent(rate) - family.log_absent(effort * rate))
        probability = np.where(count > 0, 1.0, np.abs(missed))
        return (rng.random(probability.shape) < probability).astype(float), probability
    if not family.discrete:
        with np.errstate(divide="ignore"):
            rest = predictor + np.log1p(-effort)
        weight = count / passes + np.where(rest > -np.inf, family.draw(rest, params, rng), 0)
        return weight, weight
    rate = _draw_rate(family, count, effort, predictor, params, rng)
    animals = count + draw_poisson((1 - effort) * rate, rng)
    repeated = passes > 1
    if repeated.any():
        animals[repeated] = rng.binomial(animals[repeated].astype(np.int64), 1 / passes[repeated])
    return animals, animals


def _draw_rate(
    family: Family,
    count: np.ndarray,
    effort: np.ndarray,
    predictor: np.ndarray,
    params: Params,
    rng: np.random.Generator,
) -> np.ndarray:
    """The Poisson rate in the rest of a cell, scaled up to all of it, given the cell's count."""
    match family:
        case Poisson():
            return bounded_exp(predictor)
        case NegativeBinomial():
            rate, size = bounded_exp(predictor), params["size"]
            return rate * rng.gamma(size + count, 1 / (size + effort * rate))
        case NegativeBinomial1():
            # Schools are independent, so the count says nothing of the rest of the cell.
            rest = (1 - effort).clip(min=np.finfo(float).eps)
            return family.draw_rate(predictor + np.log(rest), params, rng) / rest
        case PoissonLognormal():
            precision = np.asarray(params["precision"])
            noise = rng.standard_normal(predictor.shape) / np.sqrt(precision)
            partial = np.flatnonzero(((effort > 0) & (effort < 1)).any(axis=1))
            if len(partial):
                surveyed = predictor[partial] + np.log(effort[partial])
                surveyed = surveyed.clip(-MAX_LOG_RATE, MAX_LOG_RATE)
                sd = precision**-0.5
                noise[partial] = draw_conditional_noise(count[partial, 0], surveyed, sd, rng)
            return bounded_exp(predictor + noise)
    raise NotImplementedError(f"A cell cannot be completed under the {family.name} family.")
