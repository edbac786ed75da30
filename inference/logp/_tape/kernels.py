"""Runs a tape of scalar operations, forwards for its values and backwards for its gradient.

`code` is (register, 4). Row n is an operation and the registers of its operands, and it fills
register n. A `LEAF` is not computed: the first leaves are the input `vector`, and the others are
constants, whose values are in `initial` (register,). `outputs` lists the register of the log
density, and then those of the natural values.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel

OP, FIRST, SECOND, THIRD = range(4)  # the columns of `code`
LEAF, ADD, SUB, MUL, DIV, POW, NEG, EXP, LOG, LOG1P, SQRT, ABS = range(12)
SIGMOID, SOFTPLUS, GAMMALN, SWITCH, LT, LE, EQ = range(12, 19)


@inlined
def _sigmoid(x: float) -> float:
    return 1 / (1 + math.exp(-x))


@kernel
def _digamma(x: float) -> float:
    """For positive x, by recurrence and then the asymptotic series."""
    total = 0.0
    while 0 < x < 12:
        total, x = total - 1 / x, x + 1
    q = 1 / (x * x)
    series = q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q / 132))))
    return total + math.log(x) - 0.5 / x - series


@kernel
def forward(code: np.ndarray, initial: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """(register,): the value of every register."""
    value = initial.copy()
    for n in range(len(vector)):
        value[n] = vector[n]
    for n in range(len(code)):
        op, a, b = code[n, OP], value[code[n, FIRST]], value[code[n, SECOND]]
        if op == ADD:
            value[n] = a + b
        elif op == SUB:
            value[n] = a - b
        elif op == MUL:
            value[n] = a * b
        elif op == DIV:
            value[n] = a / b
        elif op == POW:
            value[n] = a * a if b == 2 else a**b
        elif op == NEG:
            value[n] = -a
        elif op == EXP:
            value[n] = math.exp(a)
        elif op == LOG:
            value[n] = math.log(a)
        elif op == LOG1P:
            value[n] = math.log1p(a)
        elif op == SQRT:
            value[n] = math.sqrt(a)
        elif op == ABS:
            value[n] = abs(a)
        elif op == SIGMOID:
            value[n] = _sigmoid(a)
        elif op == SOFTPLUS:
            value[n] = max(a, 0.0) + math.log1p(math.exp(-abs(a)))
        elif op == GAMMALN:
            value[n] = math.lgamma(a)
        elif op == SWITCH:
            value[n] = b if a else value[code[n, THIRD]]
        elif op == LT:
            value[n] = a < b
        elif op == LE:
            value[n] = a <= b
        elif op == EQ:
            value[n] = a == b
    return value


@kernel
def values(
    code: np.ndarray, initial: np.ndarray, outputs: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    """(len(outputs) - 1,): the natural values."""
    value, natural = forward(code, initial, vector), np.empty(len(outputs) - 1)
    for n in range(len(natural)):
        natural[n] = value[outputs[n + 1]]
    return natural


@kernel
def density(
    code: np.ndarray,
    initial: np.ndarray,
    outputs: np.ndarray,
    vector: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The log density, and the gradient in `vector` of logp + weights @ values, by reverse mode."""
    value, grad = forward(code, initial, vector), np.zeros(len(code))
    grad[outputs[0]] = 1.0
    for n in range(len(weights)):
        grad[outputs[n + 1]] += weights[n]
    for n in range(len(code) - 1, -1, -1):
        op, i, j, weight = code[n, OP], code[n, FIRST], code[n, SECOND], grad[n]
        if weight == 0:  # as in a branch that was not taken, whose derivative may be infinite
            continue
        if op in (ADD, SUB):
            grad[i] += weight
            grad[j] += weight if op == ADD else -weight
        elif op == MUL:
            grad[i] += weight * value[j]
            grad[j] += weight * value[i]
        elif op == DIV:
            grad[i] += weight / value[j]
            grad[j] -= weight * value[n] / value[j]
        elif op == POW:
            grad[i] += (
                weight * value[j] * (value[i] if value[j] == 2 else value[i] ** (value[j] - 1))
            )
            if code[j, OP] != LEAF or j < len(vector):  # a constant power may have a negative base
                grad[j] += weight * value[n] * math.log(value[i])
        elif op == NEG:
            grad[i] -= weight
        elif op == EXP:
            grad[i] += weight * value[n]
        elif op in (LOG, LOG1P):
            grad[i] += weight / (value[i] + (op == LOG1P))
        elif op == SQRT:
            grad[i] += weight / (2 * value[n])
        elif op == ABS:
            grad[i] += weight * np.sign(value[i])
        elif op == SIGMOID:
            grad[i] += weight * value[n] * _sigmoid(-value[i])
        elif op == SOFTPLUS:
            grad[i] += weight * _sigmoid(value[i])
        elif op == GAMMALN:
            grad[i] += weight * _digamma(value[i])
        elif op == SWITCH:
            grad[j if value[i] else code[n, THIRD]] += weight
    return value[outputs[0]], grad[: len(vector)]
