"""One group's log-likelihood and its gradient, in loops that the compiler can vectorise."""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import dot, exp, log

NORMAL, POISSON, NEGATIVE_BINOMIAL, BINOMIAL = range(4)
# The rows of a group's table. The design's columns follow one another from DESIGN on.
RESPONSE, KNOWN, OFFSET, DESIGN = range(4)


@inlined
def _log1p(x: float) -> float:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@kernel
def glm_logp_and_grad(
    family: int, coefficients: np.ndarray, shape: float, table: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """The log-likelihood of a GLM, with its gradients in `coefficients` and in `shape`.

    With y the response and eta = offset + design @ coefficients, it is the sum over rows of:

        NORMAL             -((y - eta) / (shape * known))^2 / 2 - log(shape)
        POISSON            y * eta - exp(eta)
        BINOMIAL           y * eta - known * log(1 + exp(eta))
        NEGATIVE_BINOMIAL  y * eta - (y + shape) * log(1 + exp(eta) / shape)

    So it leaves out terms of the data alone, and the negative binomial's that hold no coefficient.
    `coefficients` is (n_terms,), and `table` is (DESIGN + n_terms, n_rows). The row KNOWN has the
    standard errors or trials, and is otherwise all ones.
    """
    response, known = table[RESPONSE], table[KNOWN]
    predictor = table[OFFSET].copy()
    n_rows, n_terms = len(predictor), len(coefficients)
    for k in range(n_terms):
        column, coefficient = table[DESIGN + k], coefficients[k]
        for i in range(n_rows):
            predictor[i] += coefficient * column[i]

    grad_predictor, grad_shape = np.empty(n_rows), 0.0
    if family == NORMAL:
        residual = np.empty(n_rows)
        for i in range(n_rows):
            residual[i] = response[i] - predictor[i]
            grad_predictor[i] = residual[i] / (shape * known[i]) ** 2
        squares = dot(residual, grad_predictor)
        logp = -squares / 2 - n_rows * math.log(shape)
        grad_shape = (squares - n_rows) / shape
    elif family == POISSON:
        rate = np.empty(n_rows)
        for i in range(n_rows):
            rate[i] = exp(predictor[i])
        for i in range(n_rows):
            grad_predictor[i] = response[i] - rate[i]
        logp = -dot(rate, known) + dot(response, predictor)
    else:
        # The negative binomial has the binomial's form, with count + size trials.
        negative = family == NEGATIVE_BINOMIAL
        shift = math.log(shape) if negative else 0.0
        trials = response + shape if negative else known
        # `probability` starts as the odds of the rarer outcome, which cannot overflow.
        probability, softplus = np.empty(n_rows), np.empty(n_rows)
        for i in range(n_rows):
            probability[i] = exp(-abs(predictor[i] - shift))
        for i in range(n_rows):
            softplus[i] = max(predictor[i] - shift, 0.0) + _log1p(probability[i])
        for i in range(n_rows):
            odds = probability[i]
            probability[i] = (1.0 if predictor[i] > shift else odds) / (1 + odds)
        for i in range(n_rows):
            grad_predictor[i] = response[i] - trials[i] * probability[i]
        logp = -dot(trials, softplus) + dot(response, predictor)
        if negative:
            grad_shape = dot(trials, probability) / shape - dot(softplus, known)

    grad_coefficients = np.empty(n_terms)
    for k in range(n_terms):
        grad_coefficients[k] = dot(grad_predictor, table[DESIGN + k])
    return logp, grad_coefficients, grad_shape
