"""The compiled likelihood of one group, as a term of its first-stage graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envbayes.inference.logp.numba_op import NumbaLogpOp
from envbayes.models.grouped.data.layout import Layout
from envbayes.models.grouped.data.observations import Rows
from envbayes.models.grouped.graph import kernels


def log_likelihood(
    layout: Layout, rows: Rows, coefficients: TensorVariable, dispersion: TensorVariable
) -> TensorVariable:
    """That of the joint graph, less a constant. The rows go into the model in context as data."""
    op, family = NumbaLogpOp(_logp_and_grad, n_data=2), getattr(kernels, layout.family.upper())
    table = pm.Data("table", np.array([rows.response, rows.known, rows.offset, *rows.design.T]))
    if layout.family != "negative_binomial":
        return op.logp(family, table, coefficients, dispersion if layout.dispersed else 1.0)
    # Gamma functions are slow, so each distinct count gets just one.
    distinct, repeats = np.unique(rows.response, return_counts=True)
    count, size = pm.Data("count", distinct), dispersion**-2
    rising = pt.gammaln(count + size) - pt.gammaln(size) - count * pt.log(size)
    logp = op.logp(family, table, coefficients, size)
    return logp + (pm.Data("repeats", 1.0 * repeats) * rising).sum()


def _logp_and_grad(
    family: np.ndarray, table: np.ndarray, coefficients: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, ...]:
    """`kernels.glm`, as the log-likelihood and its gradients in `coefficients` and `shape`."""
    terms = kernels.glm(int(family.item()), coefficients, shape.item(), np.ascontiguousarray(table))
    return np.asarray(terms[0]), terms[2:], np.asarray(terms[1])
