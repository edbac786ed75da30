"""The compiled likelihood of one group, as a term of its first-stage graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envbayes.inference.logp.numba_op import NumbaLogpOp
from envbayes.models.grouped.data.layout import Layout
from envbayes.models.grouped.data.observations import Rows
from envbayes.models.grouped.graph import kernels

FAMILY_CODES = {
    "normal": kernels.NORMAL,
    "poisson": kernels.POISSON,
    "negative_binomial": kernels.NEGATIVE_BINOMIAL,
    "binomial": kernels.BINOMIAL,
}


def log_likelihood(
    layout: Layout, rows: Rows, coefficients: TensorVariable, dispersion: TensorVariable | None
) -> TensorVariable:
    """The rows' log-likelihood in the joint graph, less a constant.

    The rows go into the model in context as `pm.Data`, so one compiled graph serves every group.
    """
    op = NumbaLogpOp(_logp_and_grad, n_data=2)
    code = FAMILY_CODES[layout.family]
    table = pm.Data("table", kernel_table(rows))
    if dispersion is None:
        return op.logp(code, table, coefficients, 1.0)
    params = layout.params(dispersion, rows.known)
    if "size" not in params:
        return op.logp(code, table, coefficients, dispersion)
    # Gamma functions are slow, so each distinct count gets just one.
    distinct, repeats = np.unique(rows.response, return_counts=True)
    count, size = pm.Data("count", distinct), params["size"]
    size_terms = pt.gammaln(count + size) - pt.gammaln(size) - count * pt.log(size)
    logp = op.logp(code, table, coefficients, size)
    return logp + (pm.Data("repeats", repeats.astype(float)) * size_terms).sum()


def kernel_table(rows: Rows) -> np.ndarray:
    """A group's rows, as `kernels.glm_logp_and_grad` takes them."""
    return np.array([rows.response, rows.known, rows.offset, *rows.design.T])


def _logp_and_grad(
    code: np.ndarray, table: np.ndarray, coefficients: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The kernel, with its scalars as the arrays that an op passes."""
    logp, grad_coefficients, grad_shape = kernels.glm_logp_and_grad(
        int(code.item()), coefficients, shape.item(), np.ascontiguousarray(table)
    )
    return np.asarray(logp), grad_coefficients, np.asarray(grad_shape)
