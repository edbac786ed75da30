"""The distribution functions that PyMC lacks, without which it cannot truncate a distribution.

Importing this module registers them.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf
from pymc.logprob.abstract import _logcdf, _logprob
from pytensor.graph import Op
from pytensor.tensor import TensorVariable
from scipy import special

N_NODES = 400  # enough for a VonMises of kappa 700
REACH = 12  # sds, beyond which a Rice has no weight


@_logcdf.register(pm.AsymmetricLaplace.rv_type)
def _asymmetric_laplace(op: Op, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    b, kappa, mu = inputs[-3:]
    z, log_total = b * (value - mu), pt.log1p(kappa**2)
    above = pt.log1mexp(-kappa * pt.abs(z) - log_total)
    return pt.switch(z < 0, 2 * pt.log(kappa) - log_total + z / kappa, above)


@_logcdf.register(pm.HalfStudentT.rv_type)
def _half_student(op: Op, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    nu, sigma = inputs[-2:]
    square = (pt.maximum(value, 0) / sigma) ** 2
    return pt.log(pt.betainc(0.5, nu / 2, 1 - nu / (nu + square)))


@_logcdf.register(pm.SkewNormal.rv_type)
def _skew_normal(op: Op, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    mu, sigma, alpha = inputs[-3:]
    z = (value - mu) / sigma
    return pt.log(pm.math.invprobit(z) - 2 * pt.owens_t(z, alpha))


@_logcdf.register(pm.Rice.rv_type)
def _rice(op: Op, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    b, sigma = inputs[-2:]
    start = pt.maximum(b - REACH, 0) * sigma
    return _integral(op, inputs, start, pt.clip(value, start, (b + REACH) * sigma))


@_logcdf.register(pm.VonMises.rv_type)
def _von_mises(op: Op, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    return _integral(op, inputs, -np.pi, pt.clip(value, -np.pi, np.pi))


@_logcdf.register(pm.Wald.rv_type)
def _wald(op: Op, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    """That of PyMC 6.3 takes `lam` for its inverse, unlike its density."""
    mu, lam, alpha = inputs[-3:]
    x = pt.clip(value - alpha, 1e-300, 1e300)
    below, above = (pt.sqrt(lam / x) * (sign * x / mu - 1) for sign in (1, -1))
    return pt.logaddexp(normal_lcdf(0, 1, below), 2 * lam / mu + normal_lcdf(0, 1, above))


def _integral(
    op: Op, inputs: tuple[TensorVariable, ...], start: TensorVariable | float, end: TensorVariable
) -> TensorVariable:
    """The log of the density's integral, by Gauss-Legendre quadrature along a new first axis."""
    nodes, weights = (part.reshape(-1, *[1] * end.ndim) for part in special.roots_legendre(N_NODES))
    half = (end - start) / 2
    density = pt.exp(_logprob(op, [start + half * (nodes + 1)], *inputs))
    return pt.log(half * (weights * density).sum(axis=0))
