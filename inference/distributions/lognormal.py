"""The Poisson-lognormal as a PyMC distribution, with each count's noise integrated out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from envbayes.inference.distributions.lognormal_kernels import poisson_lognormal
from envbayes.inference.distributions.poisson import draw_poisson


class Quadrature(Op):
    """The kernel's three rows. The gradient is that of the first, and reads the other two."""

    __props__ = ()

    def make_node(self, counts: Any, mu: Any, sd: Any) -> Apply:
        inputs = [pt.cast(pt.as_tensor(one), "float64") for one in (counts, mu, sd)]
        return Apply(self, inputs, [pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[Any]) -> None:
        outputs[0][0] = poisson_lognormal(inputs[0], inputs[1], float(inputs[2]))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True], [True]]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        (rows,), weights = outputs, cotangents[0][0]
        return [disconnected_type(), weights * rows[1], (weights * rows[2]).sum()]


@register_funcify_default_op_cache_key(Quadrature)
def _compiled(op: Op, node: Apply, **_: Any) -> Callable[..., np.ndarray]:
    @numba_njit
    def quadrature(counts: np.ndarray, mu: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return poisson_lognormal(counts, mu, sd.item())

    return quadrature


def logp(counts: Any, mu: Any, sd: Any) -> Any:
    return Quadrature()(counts, mu, sd.ravel()[0])[0] - pt.gammaln(counts + 1)


def _random(
    mu: np.ndarray, sd: np.ndarray, rng: np.random.Generator, size: Any = None
) -> np.ndarray:
    return draw_poisson(rng.lognormal(mu, sd, size), rng)


def poisson_lognormal_counts(name: str, mu: Any, sd: Any, **options: Any) -> Any:
    """A vector of counts whose log intensities are normal about `mu`, with one `sd`."""
    return pm.CustomDist(name, mu, sd, logp=logp, random=_random, **{"dtype": "int64"} | options)
