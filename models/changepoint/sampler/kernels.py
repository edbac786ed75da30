"""One pass each over the (day, station) field. Sums are kept by station, so that they vectorise.

    errors[t] = sum over l of lags[t, l] * (z[t - l] - rho * near[t - l]),  near[t] = W @ z[t]

z is the data less their mean, W holds the neighbours' weights, and the errors are Student-t. In
every kernel, `z`, `near`, `errors`, `precisions` and `seen` are (n_days, n_stations). `lags` is
(n_days, order + 1): one, and then minus each autoregressive coefficient, or zero where that earlier
day is not modelled. A sparse matrix is the (indptr, indices, data) of its compressed rows.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.math_kernels import log

type Sparse = tuple[np.ndarray, np.ndarray, np.ndarray]

# The columns of `basis`, which is (n_days, N_BASIS). The first is all ones.
N_BASIS = 3
CONSTANT, SINE, COSINE = range(N_BASIS)
# What a coefficient's move changes: the field, and its neighbour means.
FIELD, NEAR = range(2)


@kernel
def neighbour_means(z: np.ndarray, weights: Sparse, near: np.ndarray) -> None:
    """Fill `near` with near[t] = W @ z[t]. `weights` is W, of (n_stations, n_stations)."""
    indptr, columns, values = weights
    for t in range(len(z)):
        for i in range(z.shape[1]):
            total = 0.0
            for k in range(indptr[i], indptr[i + 1]):
                total += values[k] * z[t, columns[k]]
            near[t, i] = total


@kernel
def whiten(
    z: np.ndarray, near: np.ndarray, rho: float, lags: np.ndarray, errors: np.ndarray
) -> None:
    """Fill errors[t] with the sum over l of lags[t, l] * (z[t - l] - rho * near[t - l])."""
    for t in range(len(z)):
        errors[t] = 0
        for lag in range(min(lags.shape[1], t + 1)):
            factor, lagged, lagged_near, row = lags[t, lag], z[t - lag], near[t - lag], errors[t]
            for i in range(len(row)):
                row[i] += factor * (lagged[i] - rho * lagged_near[i])


@kernel
def log_tails(errors: np.ndarray, inverse: np.ndarray) -> float:
    """The sum of log(1 + errors[t, i]^2 * inverse[i]), with one logarithm for every sixteen days.

    `inverse` is (n_stations,): 1 / (nu * sigma^2).
    """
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
    """Fill `out` with the precisions given which the Student-t errors are normal.

    out[t, i] ~ Gamma((nu + 1) / 2, rate (nu * sigma[i]^2 + errors[t, i]^2) / 2)

    `sigma` is (n_stations,). The method, with its d, c and v, is Marsaglia and Tsang's (2000).
    """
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
    """Weighted cross-products of the field and its neighbour means, over the lags.

    products[a, b] = the sum over days and stations of precisions * x[a] * x[b]
    x              = z[t], near[t], z[t - 1], near[t - 1], ...

    `history` is (n_days,): how many earlier days each can look back on. Returns
    (2 * order + 2, 2 * order + 2).
    """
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
    near: np.ndarray,
    errors: np.ndarray,
    precisions: np.ndarray,
    seen: np.ndarray,
    users: Sparse,
    rho: float,
    lags: np.ndarray,
    reflection: float,
    rng: np.random.Generator,
) -> None:
    """Draw each missing z given all others, and keep `near` and `errors` in step.

    With J the derivative of the errors in that value,

        precision = sum(precisions * J^2),  grad = sum(precisions * J * errors)
        move      ~ Normal(-(1 + reflection) * grad / precision, (1 - reflection^2) / precision)

    where the second argument is the variance. `users` is W's transpose. A `reflection` above zero
    overshoots the mean (Adler 1981), which leaves the conditional as it is and moves broad gaps far
    faster.
    """
    indptr, rows, values = users
    noise_sd = math.sqrt(1 - reflection**2)
    n = z.shape[1]
    # The lags are summed once for a day, whose moves then reach the errors together.
    weight, score, moves, near_moves = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for t in range(len(z)):
        n_lags = min(lags.shape[1], len(z) - t)
        for i in range(n):
            weight[i] = score[i] = moves[i] = near_moves[i] = 0
        for lag in range(n_lags):
            factor, later_precisions, row = lags[t + lag, lag], precisions[t + lag], errors[t + lag]
            for i in range(n):
                weight[i] += factor * factor * later_precisions[i]
                score[i] += factor * later_precisions[i] * row[i]
        for i in range(n):
            if seen[t, i]:
                continue
            square = linear = 0.0
            for k in range(indptr[i], indptr[i + 1]):
                square += values[k] * values[k] * weight[rows[k]]
                linear += values[k] * score[rows[k]]
            variance = 1 / (weight[i] + rho * rho * square)
            move = noise_sd * math.sqrt(variance) * rng.standard_normal()
            move -= (1 + reflection) * variance * (score[i] - rho * linear)
            moves[i] = move
            score[i] += weight[i] * move
            for k in range(indptr[i], indptr[i + 1]):
                j, part = rows[k], values[k] * move
                near_moves[j] += part
                score[j] -= rho * weight[j] * part
        for i in range(n):
            z[t, i] += moves[i]
            near[t, i] += near_moves[i]
        for lag in range(n_lags):
            factor, row = lags[t + lag, lag], errors[t + lag]
            for i in range(n):
                row[i] += factor * (moves[i] - rho * near_moves[i])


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
    """The precision and the score of a move of the coefficients.

    A move takes X @ move from the errors, where X is the design after `whiten`'s filter. Then

        precision = X.T @ diag(precisions) @ X,  score = X.T @ (precisions * errors)

    `edges` is (n_blocks + 1,): the blocks' first days, then the end. `design` is complex, of
    (n_blocks * n_stations, n_coefficients), as directions.py explains. `kinds` has each
    coefficient's column of `basis`. Returns a square matrix and a vector, over the coefficients.

    A block's first days also feel the block before, through their lags. So there are 2 * N_BASIS
    filtered functions: this block's, and then that one's.
    """
    indptr, columns, values = design
    n, gram, score = errors.shape[1], np.zeros((len(kinds), len(kinds))), np.zeros(len(kinds))
    at, kind, value = (
        np.empty(2 * len(kinds), np.int64),
        np.empty(2 * len(kinds), np.int64),
        np.empty(2 * len(kinds)),
    )
    filtered = np.empty(2 * N_BASIS)
    for block in range(len(edges) - 1):
        # Sum over the block's days, for each station and filtered function.
        products, scores = np.zeros((2 * N_BASIS, 2 * N_BASIS, n)), np.zeros((2 * N_BASIS, n))
        for t in range(edges[block], edges[block + 1]):
            filtered[:] = 0
            for lag in range(min(lags.shape[1], t + 1)):
                offset = N_BASIS if t - lag < edges[block] else 0
                for a in range(N_BASIS):
                    filtered[a + offset] += lags[t, lag] * basis[t - lag, a]
            weight, row = precisions[t], errors[t]
            for a in range(2 * N_BASIS if t - edges[block] < lags.shape[1] - 1 else N_BASIS):
                into, factor = scores[a], filtered[a]
                for i in range(n):
                    into[i] += weight[i] * row[i] * factor
                for b in range(a + 1):
                    into, factor = products[a, b], filtered[a] * filtered[b]
                    for i in range(n):
                        into[i] += weight[i] * factor
        for a in range(2 * N_BASIS):
            for b in range(a):
                products[b, a] = products[a, b]
        # Add each station's sums to the coefficients that its rows of the design hold.
        for i in range(n):
            size = 0
            for back in range(min(block + 1, lags.shape[1], 2)):
                line = (block - back) * n + i
                for k in range(indptr[line], indptr[line + 1]):
                    at[size], kind[size] = columns[k], kinds[columns[k]] + N_BASIS * back
                    value[size] = values[k].real - rho * values[k].imag
                    size += 1
            for a in range(size):
                score[at[a]] += value[a] * scores[kind[a], i]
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
    """Take a move of the coefficients from the field and from its neighbour means, in place.

    z[t, i] -= sum over c of real(design[row, c]) * move[c] * basis[t, kinds[c]]

    The row is that of t's block and station i, and `near` takes the imaginary part. `move` is
    (n_coefficients,), and the other arguments are as in `normal_equations`.
    """
    indptr, columns, values = design
    n = z.shape[1]
    for block in range(len(edges) - 1):
        shifts = np.zeros((2, N_BASIS, n))
        for i in range(n):
            for k in range(indptr[block * n + i], indptr[block * n + i + 1]):
                shifts[FIELD, kinds[columns[k]], i] += values[k].real * move[columns[k]]
                shifts[NEAR, kinds[columns[k]], i] += values[k].imag * move[columns[k]]
        for t in range(edges[block], edges[block + 1]):
            for part in range(2):
                row, shift = near[t] if part == NEAR else z[t], shifts[part]
                for i in range(n):
                    row[i] -= (
                        shift[CONSTANT, i]
                        + shift[SINE, i] * basis[t, SINE]
                        + shift[COSINE, i] * basis[t, COSINE]
                    )
