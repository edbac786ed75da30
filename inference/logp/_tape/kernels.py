"""Runs a tape of scalar operations, forwards for its values and backwards for its gradient.

Row n of `code` is an operation and the numbers of its operands, and it fills register n. The
first registers are the inputs. `initial` holds the constants.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel

GIVEN, ADD, SUB, MUL, DIV, POW, NEG, EXP, LOG, LOG1P, SQRT, ABS = range(12)
SIGMOID, SOFTPLUS, GAMMALN, SWITCH, LESS, AT_MOST, EQUAL = range(12, 19)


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
    v = initial.copy()
    for n in range(len(vector)):
        v[n] = vector[n]
    for n in range(len(code)):
        op, a, b = code[n, 0], v[code[n, 1]], v[code[n, 2]]
        if op == ADD:
            v[n] = a + b
        elif op == SUB:
            v[n] = a - b
        elif op == MUL:
            v[n] = a * b
        elif op == DIV:
            v[n] = a / b
        elif op == POW:
            v[n] = a * a if b == 2 else a**b
        elif op == NEG:
            v[n] = -a
        elif op == EXP:
            v[n] = math.exp(a)
        elif op == LOG:
            v[n] = math.log(a)
        elif op == LOG1P:
            v[n] = math.log1p(a)
        elif op == SQRT:
            v[n] = math.sqrt(a)
        elif op == ABS:
            v[n] = abs(a)
        elif op == SIGMOID:
            v[n] = _sigmoid(a)
        elif op == SOFTPLUS:
            v[n] = max(a, 0.0) + math.log1p(math.exp(-abs(a)))
        elif op == GAMMALN:
            v[n] = math.lgamma(a)
        elif op == SWITCH:
            v[n] = b if a else v[code[n, 3]]
        elif op == LESS:
            v[n] = a < b
        elif op == AT_MOST:
            v[n] = a <= b
        elif op == EQUAL:
            v[n] = a == b
    return v


@kernel
def values(code: np.ndarray, initial: np.ndarray, at: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Of the registers in `at` but its first, which is the log density's."""
    v, found = forward(code, initial, vector), np.empty(len(at) - 1)
    for n in range(len(found)):
        found[n] = v[at[n + 1]]
    return found


@kernel
def density(
    code: np.ndarray, initial: np.ndarray, at: np.ndarray, vector: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """The log density, and the gradient of that plus `weights` times the `values`."""
    v, d = forward(code, initial, vector), np.zeros(len(code))
    d[at[0]] = 1.0
    for n in range(len(weights)):
        d[at[n + 1]] += weights[n]
    for n in range(len(code) - 1, -1, -1):
        op, i, j, w = code[n, 0], code[n, 1], code[n, 2], d[n]
        if w == 0:  # as in a branch that was not taken, whose slope may be infinite
            continue
        if op in (ADD, SUB):
            d[i] += w
            d[j] += w if op == ADD else -w
        elif op == MUL:
            d[i] += w * v[j]
            d[j] += w * v[i]
        elif op == DIV:
            d[i] += w / v[j]
            d[j] -= w * v[n] / v[j]
        elif op == POW:
            d[i] += w * v[j] * (v[i] if v[j] == 2 else v[i] ** (v[j] - 1))
            d[j] += w * v[n] * math.log(v[i]) if code[j, 0] != GIVEN or j < len(vector) else 0.0
        elif op == NEG:
            d[i] -= w
        elif op == EXP:
            d[i] += w * v[n]
        elif op in (LOG, LOG1P):
            d[i] += w / (v[i] + (op == LOG1P))
        elif op == SQRT:
            d[i] += w / (2 * v[n])
        elif op == ABS:
            d[i] += w * np.sign(v[i])
        elif op == SIGMOID:
            d[i] += w * v[n] * _sigmoid(-v[i])
        elif op == SOFTPLUS:
            d[i] += w * _sigmoid(v[i])
        elif op == GAMMALN:
            d[i] += w * _digamma(v[i])
        elif op == SWITCH:
            d[j if v[i] else code[n, 3]] += w
    return v[at[0]], d[: len(vector)]
