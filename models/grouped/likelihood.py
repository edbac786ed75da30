"""The compiled likelihood of one group, as a term of its first-stage graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from envbayes.models.grouped import kernels
from envbayes.models.grouped.layout import Layout
from envbayes.models.grouped.observations import Rows


class Regression(Op):
    """`kernels.glm`. The gradient is that of its first element, and reads the others."""

    __props__ = ("family",)

    def __init__(self, family: int) -> None:
        self.family = family

    def make_node(self, coefficients: Any, shape: Any, table: Any) -> Apply:
        inputs = [pt.cast(pt.as_tensor(one), "float64") for one in (coefficients, shape, table)]
        return Apply(self, inputs, [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[Any]) -> None:
        table = np.ascontiguousarray(inputs[2])
        outputs[0][0] = kernels.glm(self.family, inputs[0], float(inputs[1]), table)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False]]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        (values,), weight = outputs, cotangents[0][0]
        return [weight * values[2:], weight * values[1], disconnected_type()]


@register_funcify_default_op_cache_key(Regression)
def _compiled(op: Regression, node: Apply, **_: Any) -> Callable[..., np.ndarray]:
    family, glm = op.family, kernels.glm

    @numba_njit
    def regression(coefficients: np.ndarray, shape: np.ndarray, table: np.ndarray) -> np.ndarray:
        return glm(family, coefficients, shape.item(), np.ascontiguousarray(table))

    return regression


def log_likelihood(layout: Layout, rows: Rows, coefficients: Any, dispersion: Any) -> Any:
    """That of the joint graph, less a constant. The rows go into the model in context as data."""
    op = Regression(getattr(kernels, layout.family.upper()))
    table = pm.Data("table", np.array([rows.response, rows.known, rows.offset, *rows.design.T]))
    if layout.family != "negative_binomial":
        return op(coefficients, dispersion if layout.dispersed else 1.0, table)[0]
    # Gamma functions are slow, so each distinct count gets just one.
    distinct, repeats = np.unique(rows.response, return_counts=True)
    count, size = pm.Data("count", distinct), dispersion**-2
    rising = pt.gammaln(count + size) - pt.gammaln(size) - count * pt.log(size)
    return op(coefficients, size, table)[0] + (pm.Data("repeats", 1.0 * repeats) * rising).sum()
