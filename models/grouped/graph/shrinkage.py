"""The coordinates in which `pm.sample` meets the joint graph's pooled terms."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable


class Shrinkage(Transform):
    """Samples a pooled term as its distance from where its group and the population place it.

    With the population's mean and sd, and P = precision + 1 / sd^2:

        pooled = mean + (estimate - mean) * precision / P + z / sqrt(P)

    That is centred for a group with much data and non-centred for one with little, so NUTS meets
    no funnel in either. The groups' estimates set only the coordinates, not the posterior.

    Parameters
    ----------
    estimate, precision
        Each group's estimate from its rows alone, and its precision. Both are (group, term).
    correlated
        Whether the population is a multivariate normal.
    """

    name = "shrinkage"

    def __init__(self, estimate: np.ndarray, precision: np.ndarray, correlated: bool) -> None:
        self.estimate, self.precision, self.correlated = estimate, precision, correlated

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        centre, scale = self._centre_and_scale(*inputs[-2:])
        return (value - centre) / scale

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        centre, scale = self._centre_and_scale(*inputs[-2:])
        return centre + scale * value

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        _, scale = self._centre_and_scale(*inputs[-2:])
        log_jacobian = pt.log(scale) + pt.zeros_like(value)
        return log_jacobian.sum(axis=-1) if self.correlated else log_jacobian

    def _centre_and_scale(
        self, mean: TensorVariable, sd: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """PyMC passes the normal's mean and its sd or covariance as the last two inputs."""
        if self.correlated:
            sd = pt.sqrt(pt.diagonal(sd, axis1=-2, axis2=-1))
        precision = self.precision + sd**-2
        return mean + (self.estimate - mean) * self.precision / precision, precision**-0.5
