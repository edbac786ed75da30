"""One pass each over the (day, station) field. Sums are kept by station, so that they vectorise.

`lags` is (day, order + 1): one, and then minus each coefficient, or zero where that earlier day is
not modelled. A sparse matrix is its three compressed arrays.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import log

type Sparse = tuple[np.ndarray, np.ndarray, np.ndarray]


@kernel
def neighbour_means(z: np.ndarray, weights: Sparse, near: np.ndarray) -> None:
    starts, columns, values = weights
    for t in range(len(z)):
        for i in range(z.shape[1]):
            total = 0.0
            for k in range(starts[i], starts[i + 1]):
                total += values[k] * z[t, columns[k]]
            near[t, i] = total


@kernel
def whiten(
    z: np.ndarray, near: np.ndarray, rho: float, lags: np.ndarray, errors: np.ndarray
) -> None:
    for t in range(len(z)):
        errors[t] = 0
        for lag in range(min(lags.shape[1], t + 1)):
            factor, own, others, row = lags[t, lag], z[t - lag], near[t - lag], errors[t]
            for i in range(len(row)):
                row[i] += factor * (own[i] - rho * others[i])


@kernel
def log_tails(errors: np.ndarray, inverse: np.ndarray) -> float:
    """The sum of log(1 + errors^2 inverse), with one logarithm for every sixteen days."""
    product, total = np.ones(len(inverse)), np.zeros(len(inverse))
    for t in range(len(errors)):
        row = errors[t]
        for i in range(len(inverse)):
            product[i] *= min(1 + row[i] * row[i] * inverse[i], 1e19)
        if t % 16 == 15 or t == len(errors) - 1:
            for i in range(len(inverse)):
                total[i] += log(product[i])
                product[i] = 1
    return total.sum()


@kernel
def draw_precisions(
    errors: np.ndarray, sigma: np.ndarray, nu: float, rng: np.random.Generator, out: np.ndarray
) -> None:
    """Student's t is normal given a gamma precision, drawn as by Marsaglia and Tsang (2000)."""
    shape = (nu + 1) / 2
    d = shape + (shape < 1) - 1 / 3
    c = 1 / math.sqrt(9 * d)
    for t in range(len(errors)):
        for i in range(len(sigma)):
            while True:
                x, u = rng.standard_normal(), rng.random()
                v, square = (1 + c * x) ** 3, x * x
                if v > 0 and (
                    u < 1 - 0.0331 * square * square
                    or math.log(u) < square / 2 + d * (1 - v + math.log(v))
                ):
                    break
            if shape < 1:
                v *= rng.random() ** (1 / shape)
            out[t, i] = 2 * d * v / (nu * sigma[i] ** 2 + errors[t, i] ** 2)


@kernel
def lag_products(
    z: np.ndarray, near: np.ndarray, precisions: np.ndarray, history: np.ndarray, order: int
) -> np.ndarray:
    """Weighted cross-products of the field and its neighbour means, in turn for each lag."""
    sums = np.zeros((2 * order + 2, 2 * order + 2, z.shape[1]))
    for t in range(len(z)):
        weight = precisions[t]
        for a in range(2 * min(history[t], order) + 2):
            first = near[t - a // 2] if a % 2 else z[t - a // 2]
            for b in range(a + 1):
                second, into = near[t - b // 2] if b % 2 else z[t - b // 2], sums[a, b]
                for i in range(len(weight)):
                    into[i] += weight[i] * first[i] * second[i]
    lower = sums.sum(axis=2)
    return lower + lower.T - np.diag(np.diag(lower))


@kernel
def impute(
    z: np.ndarray,
    errors: np.ndarray,
    precisions: np.ndarray,
    seen: np.ndarray,
    users: Sparse,
    rho: float,
    lags: np.ndarray,
    reflection: float,
    rng: np.random.Generator,
) -> None:
    """Draws each missing value given all others, and keeps `errors` in step.

    `users` lists the stations that weigh each one. A `reflection` above zero overshoots the mean
    (Adler 1981), which leaves the conditional as it is and moves broad gaps far faster.
    """
    starts, rows, values = users
    spread = math.sqrt(1 - reflection**2)
    for t in range(len(z)):
        reach = min(lags.shape[1], len(z) - t)
        for i in range(z.shape[1]):
            if seen[t, i]:
                continue
            precision = pull = 0.0
            for lag in range(reach):
                weight, row, factor = precisions[t + lag], errors[t + lag], lags[t + lag, lag]
                square = linear = 0.0
                for k in range(starts[i], starts[i + 1]):
                    share = weight[rows[k]] * values[k]
                    square += share * values[k]
                    linear += share * row[rows[k]]
                precision += factor * factor * (weight[i] + rho * rho * square)
                pull += factor * (weight[i] * row[i] - rho * linear)
            move = spread * rng.standard_normal() * math.sqrt(precision) - (1 + reflection) * pull
            move /= precision
            z[t, i] += move
            for lag in range(reach):
                row, change = errors[t + lag], move * lags[t + lag, lag]
                row[i] += change
                for k in range(starts[i], starts[i + 1]):
                    row[rows[k]] -= change * rho * values[k]


@kernel
def normal_equations(
    errors: np.ndarray,
    precisions: np.ndarray,
    basis: np.ndarray,
    lags: np.ndarray,
    rho: float,
    edges: np.ndarray,
    design: Sparse,
    kinds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The precision and the score of a move of the coefficients. directions.py has the design.

    A block's first days also feel the block before, through their lags: those are functions 3 to 5.
    """
    starts, columns, values = design
    n, gram, score = errors.shape[1], np.zeros((len(kinds), len(kinds))), np.zeros(len(kinds))
    at, kind, value = (
        np.empty(2 * len(kinds), np.int64),
        np.empty(2 * len(kinds), np.int64),
        np.empty(2 * len(kinds)),
    )
    filtered = np.empty(6)
    for block in range(len(edges) - 1):
        products, pulls = np.zeros((6, 6, n)), np.zeros((6, n))
        for t in range(edges[block], edges[block + 1]):
            filtered[:] = 0
            for lag in range(min(lags.shape[1], t + 1)):
                for a in range(3):
                    filtered[a + 3 * (t - lag < edges[block])] += lags[t, lag] * basis[t - lag, a]
            weight, row = precisions[t], errors[t]
            for a in range(6 if t - edges[block] < lags.shape[1] - 1 else 3):
                into, factor = pulls[a], filtered[a]
                for i in range(n):
                    into[i] += weight[i] * row[i] * factor
                for b in range(a + 1):
                    into, factor = products[a, b], filtered[a] * filtered[b]
                    for i in range(n):
                        into[i] += weight[i] * factor
        for a in range(6):
            for b in range(a):
                products[b, a] = products[a, b]
        for i in range(n):
            size = 0
            for back in range(min(block + 1, lags.shape[1], 2)):
                line = (block - back) * n + i
                for k in range(starts[line], starts[line + 1]):
                    at[size], kind[size] = columns[k], kinds[columns[k]] + 3 * back
                    value[size] = values[k].real - rho * values[k].imag
                    size += 1
            for a in range(size):
                score[at[a]] += value[a] * pulls[kind[a], i]
                gram[at[a], at[a]] += value[a] ** 2 * products[kind[a], kind[a], i] / 2
                for b in range(a):
                    gram[at[a], at[b]] += value[a] * value[b] * products[kind[a], kind[b], i]
    return gram + gram.T, score


@kernel
def shift_field(
    z: np.ndarray,
    near: np.ndarray,
    move: np.ndarray,
    basis: np.ndarray,
    edges: np.ndarray,
    design: Sparse,
    kinds: np.ndarray,
) -> None:
    """What a move of the coefficients takes from the field and from its neighbour means."""
    starts, columns, values = design
    n = z.shape[1]
    for block in range(len(edges) - 1):
        shifts = np.zeros((2, 3, n))
        for i in range(n):
            for k in range(starts[block * n + i], starts[block * n + i + 1]):
                shifts[0, kinds[columns[k]], i] += values[k].real * move[columns[k]]
                shifts[1, kinds[columns[k]], i] += values[k].imag * move[columns[k]]
        for t in range(edges[block], edges[block + 1]):
            for part in range(2):
                row, by = near[t] if part else z[t], shifts[part]
                for i in range(n):
                    row[i] -= by[0, i] + by[1, i] * basis[t, 1] + by[2, i] * basis[t, 2]
