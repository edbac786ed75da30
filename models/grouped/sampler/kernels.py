"""The joint density of the groups' pooled terms and their rows, in whitened coordinates."""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.models.grouped.graph.kernels import DESIGN, glm_logp_and_grad


class GroupTables(NamedTuple):
    """All the groups' rows, with a normal approximation of each group's likelihood.

    A group's `terms` are its pooled, unpooled and shared ones, in that order. The approximation's
    gradient in the first `n_whitened` of them is weight * (linear - curvature @ terms).

    Attributes
    ----------
    family
        Its code in `glm_logp_and_grad`.
    values, ends
        Each group's table for that function, flattened and joined; and where each one ends.
    order
        Where each of the design's columns lies among the terms.
    linear, curvature
        (group, n_whitened), and (group, n_whitened, term).
    """

    family: int
    values: np.ndarray
    ends: np.ndarray
    order: np.ndarray
    linear: np.ndarray
    curvature: np.ndarray


class Gradients(NamedTuple):
    """The gradients of `hierarchy_logp`, each in the shape of the argument of its name."""

    latent: np.ndarray
    terms: np.ndarray
    shape: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    precision: np.ndarray


@kernel
def whiten(
    tables: GroupTables,
    latent: np.ndarray,
    terms: np.ndarray,
    weight: np.ndarray,
    mean: np.ndarray,
    precision: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill in each group's pooled coefficients u, which are its first n `terms`, from `latent`.

    Given its other terms, the approximation and the population make u normal, with precision P:

        P = weight * curvature[:, :n] + precision[:n, :n] = L L'
        P centre = weight * (linear - curvature[:, n:] @ terms[n:])
                   + precision[:n] @ mean - precision[:n, n:] @ terms[n : len(mean)]
        u = centre + inv(L)' latent

    `latent` is (group, n), `terms` is (group, term), and `weight` is (group,). The population's
    `mean` and `precision` are of the pooled terms. Returns each group's centre and inv(L).
    """
    n_groups, n = latent.shape
    centres, roots = np.zeros((n_groups, n)), np.zeros((n_groups, n, n))
    matrix, right = np.empty((n, n)), np.empty(n)
    for j in range(n_groups):
        for a in range(n):
            right[a] = weight[j] * _approximate_slope(tables, terms, j, a, n)
            for b in range(len(mean)):
                right[a] += precision[a, b] * (mean[b] if b < n else mean[b] - terms[j, b])
            for b in range(n):
                matrix[a, b] = weight[j] * tables.curvature[j, a, b] + precision[a, b]
        root = roots[j]
        _invert_cholesky(matrix, root)
        for a in range(n):
            terms[j, a] = 0.0
        for b in range(n):
            half = 0.0
            for a in range(b + 1):
                half += root[b, a] * right[a]
            for a in range(b + 1):
                centres[j, a] += root[b, a] * half
                terms[j, a] += root[b, a] * (half + latent[j, b])
    return centres, roots


@kernel
def hierarchy_logp(
    tables: GroupTables,
    latent: np.ndarray,
    terms: np.ndarray,
    shape: np.ndarray,
    weight: np.ndarray,
    mean: np.ndarray,
    precision: np.ndarray,
) -> tuple[float, Gradients]:
    """The log density of the rows and the pooled terms, with the Jacobian of `whiten`.

    It is the sum over groups, with d = pooled - mean, of

        glm_logp(terms, shape) - d' precision d / 2 + log det inv(L)

    So it leaves out the population's determinant. `shape` is (group,), and the other arguments are
    as for `whiten`. With g the gradient in u, h = inv(L) g and v = inv(P) g, the gradient in P is

        -v centre' - inv(L)' (Phi(latent h') + I / 2) inv(L)

    where Phi keeps the lower triangle and halves the diagonal (Murray 2016).
    """
    centres, roots = whiten(tables, latent, terms, weight, mean, precision)
    n_groups, n = latent.shape
    n_pooled, n_columns = len(mean), len(tables.order)
    grad = Gradients(
        np.zeros((n_groups, n)),
        np.zeros(terms.shape),
        np.zeros(n_groups),
        np.zeros(n_groups),
        np.zeros(n_pooled),
        np.zeros((n_pooled, n_pooled)),
    )
    logp, start = 0.0, 0
    coefficients, v, phi_root = np.empty(n_columns), np.empty(n), np.empty((n, n))
    for j in range(n_groups):
        for k in range(n_columns):
            coefficients[k] = terms[j, tables.order[k]]
        table = tables.values[start : tables.ends[j]].reshape((DESIGN + n_columns, -1))
        start = tables.ends[j]
        rows_logp, grad_coefficients, grad_shape = glm_logp_and_grad(
            tables.family, coefficients, shape[j], table
        )
        logp += rows_logp
        grad.shape[j] = grad_shape
        g, h, root = grad.terms[j], grad.latent[j], roots[j]
        for k in range(n_columns):
            g[tables.order[k]] = grad_coefficients[k]
        for a in range(n_pooled):
            for b in range(n_pooled):
                d_a, d_b = terms[j, a] - mean[a], terms[j, b] - mean[b]
                logp -= d_a * precision[a, b] * d_b / 2
                g[a] -= precision[a, b] * d_b
                grad.mean[a] += precision[a, b] * d_b
                grad.precision[a, b] -= d_a * d_b / 2

        # Carry g back through `whiten`.
        for a in range(n):
            logp += math.log(root[a, a])
            for b in range(a + 1):
                h[a] += root[a, b] * g[b]
        for a in range(n):
            v[a] = 0.0
            for b in range(a, n):
                v[a] += root[b, a] * h[b]
            for b in range(n):
                phi_root[a, b] = (latent[j, a] * h[a] + 1) / 2 * root[a, b]
                for k in range(a):
                    phi_root[a, b] += latent[j, a] * h[k] * root[k, b]
        for a in range(n):
            grad.weight[j] += v[a] * _approximate_slope(tables, terms, j, a, n)
            for b in range(n):
                grad_matrix = -v[a] * centres[j, b]
                for k in range(a, n):
                    grad_matrix -= root[k, a] * phi_root[k, b]
                grad.weight[j] += grad_matrix * tables.curvature[j, a, b]
                grad.precision[a, b] += grad_matrix + v[a] * mean[b]
            for b in range(n_pooled):
                grad.mean[b] += v[a] * precision[a, b]
            for b in range(n, n_pooled):
                grad.precision[a, b] += v[a] * (mean[b] - terms[j, b])
                g[b] -= v[a] * precision[a, b]
            for b in range(n, terms.shape[1]):
                g[b] -= v[a] * weight[j] * tables.curvature[j, a, b]
    return logp, grad


@inlined
def _approximate_slope(tables: GroupTables, terms: np.ndarray, j: int, a: int, n: int) -> float:
    """Element a of linear - curvature[:, n:] @ terms[n:], for group j."""
    slope = tables.linear[j, a]
    for b in range(n, terms.shape[1]):
        slope -= tables.curvature[j, a, b] * terms[j, b]
    return slope


@inlined
def _invert_cholesky(matrix: np.ndarray, root: np.ndarray) -> None:
    """Set the lower triangle of `root` to inv(L), where matrix = L L'. L overwrites `matrix`.

    LAPACK's overhead would be most of the cost at these sizes.
    """
    for a in range(len(matrix)):
        for b in range(a + 1):
            value = matrix[a, b]
            for k in range(b):
                value -= matrix[a, k] * matrix[b, k]
            matrix[a, b] = math.sqrt(value) if a == b else value / matrix[b, b]
        root[a, a] = 1 / matrix[a, a]
        for b in range(a):
            value = 0.0
            for k in range(b, a):
                value -= matrix[a, k] * root[k, b]
            root[a, b] = value * root[a, a]
