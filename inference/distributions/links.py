"""The link functions that families and the hull share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

MAX_LOG = 300.0  # the square of its exponential is still finite


class Link(NamedTuple):
    """A link function, with its inverse and the derivative of that inverse."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    inverse_derivative: Callable[[np.ndarray], np.ndarray]


def bounded_exp(predictor: np.ndarray) -> np.ndarray:
    """The exponential, capped so that a variance of its values cannot overflow."""
    return np.exp(np.minimum(predictor, MAX_LOG))


LINKS = {
    "identity": Link(np.asarray, np.asarray, np.ones_like),
    "log": Link(np.log, bounded_exp, bounded_exp),
    "logit": Link(special.logit, special.expit, stats.logistic.pdf),
    "probit": Link(special.ndtri, special.ndtr, stats.norm.pdf),
    "cloglog": Link(
        lambda probability: np.log(-np.log1p(-probability)),
        lambda predictor: -np.expm1(-bounded_exp(predictor)),
        lambda predictor: np.exp(predictor - bounded_exp(predictor)),
    ),
}
