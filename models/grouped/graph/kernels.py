"""One group's log-likelihood and its gradient, in loops that the compiler can vectorise."""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import dot, exp, log

NORMAL, POISSON, NEGATIVE_BINOMIAL, BINOMIAL = range(4)


@inlined
def _log1p(x: float) -> float:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@kernel
def glm(family: int, coefficients: np.ndarray, shape: float, table: np.ndarray) -> np.ndarray:
    """The log-likelihood, its derivative in `shape`, and then those in the coefficients.

    `table` has a row each for the response, the known values and the offset, then one for each
    term. `shape` is a factor on the normal's sd, or the negative binomial's size. Terms of the
    data alone are left out, and so are the negative binomial's that hold no coefficient.
    """
    response, known, predictor = table[0], table[1], table[2].copy()
    for k in range(len(coefficients)):
        column, coefficient = table[3 + k], coefficients[k]
        for i in range(len(predictor)):
            predictor[i] += coefficient * column[i]
    n = len(predictor)
    score, other, result = np.empty(n), np.empty(n), np.zeros(2 + len(coefficients))
    if family == NORMAL:
        for i in range(n):
            other[i] = response[i] - predictor[i]
            score[i] = other[i] / (shape * known[i]) ** 2
        squares = dot(other, score)
        result[0], result[1] = -squares / 2 - n * math.log(shape), (squares - n) / shape
    else:
        rates = np.empty(n)
        if family == POISSON:
            for i in range(n):
                rates[i] = exp(predictor[i])
            for i in range(n):
                score[i] = response[i] - rates[i]
            result[0] = -dot(rates, known)  # those are all one
        else:
            # The negative binomial is the binomial's form, with count + size trials.
            negative = family == NEGATIVE_BINOMIAL
            shift, trials = (math.log(shape), response + shape) if negative else (0.0, known)
            for i in range(n):
                rates[i] = exp(-abs(predictor[i] - shift))
            for i in range(n):
                other[i] = max(predictor[i] - shift, 0.0) + _log1p(rates[i])
            for i in range(n):
                rates[i] = (1.0 if predictor[i] > shift else rates[i]) / (1 + rates[i])
            for i in range(n):
                score[i] = response[i] - trials[i] * rates[i]
            result[0] = -dot(trials, other)
            if negative:
                result[1] = dot(trials, rates) / shape - dot(other, known)
        result[0] += dot(response, predictor)
    for k in range(len(coefficients)):
        result[2 + k] = dot(score, table[3 + k])
    return result
