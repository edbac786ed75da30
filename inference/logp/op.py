"""The PyTensor operation that puts a compiled density and its gradient into a graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.tensor import TensorLike, TensorVariable


class LogpOp(Op):
    """A log density and its gradients, from one call of a function.

    The outputs are the log density and then a gradient for each parameter. PyTensor differentiates
    the first by reading the others. Use `logp` as the density of a `pymc.CustomDist`.

    Parameters
    ----------
    function
        ``function(*data, *params)`` takes float64 arrays, and returns a tuple of the log density
        and its gradient with respect to each parameter. It must not write to its arguments.
    n_data
        The number of leading arguments that have no gradient.
    elementwise
        If true, the density is a vector with a term for each observation, and each gradient is a
        vector of those terms' derivatives. A parameter is then a scalar, or has an element for
        each observation. Otherwise the density is a scalar, and each gradient is shaped as its
        parameter.

    Examples
    --------
    >>> def normal(value, mu):
    ...     return -((value - mu) ** 2) / 2, value - mu
    >>> with pm.Model():
    ...     logp = LogpOp(normal, elementwise=True).logp
    ...     pm.CustomDist("y", pm.Normal("mu", shape=2), logp=logp, observed=[0.3, 1.2])
    """

    __props__ = ("function", "n_data", "elementwise")

    def __init__(
        self, function: Callable[..., tuple[Any, ...]], n_data: int = 1, elementwise: bool = False
    ) -> None:
        self.function, self.n_data, self.elementwise = function, n_data, elementwise

    def __str__(self) -> str:
        function = getattr(self.function, "func", self.function)  # a partial would print its data
        return f"{type(self).__name__}{{{getattr(function, '__name__', type(function).__name__)}}}"

    def logp(self, *inputs: TensorLike) -> TensorVariable:
        """Apply the operation, and keep the log density.

        Parameters
        ----------
        *inputs
            The data and then the parameters.

        Returns
        -------
        TensorVariable
            The log density, which can be differentiated once with respect to the parameters.
        """
        return self.make_node(*inputs).outputs[0]

    def make_node(self, *inputs: TensorLike) -> Apply:
        """Cast the inputs to float64, and declare the density and the gradients."""
        tensors = [pt.cast(pt.as_tensor(value), "float64") for value in inputs]
        params = tensors[self.n_data :]
        if self.elementwise:
            ndims = [1] * (1 + len(params))
        else:
            ndims = [0, *(param.ndim for param in params)]
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in ndims]
        return Apply(self, tensors, outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[Any]) -> None:
        """Call the function."""
        for output, value in zip(outputs, self.function(*inputs), strict=True):
            output[0] = np.asarray(value, np.float64)

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Variable]:
        """Apply the chain rule. Any other derivative is an error, and never a silent zero."""
        grads = [grad_not_implemented(self, index, value) for index, value in enumerate(inputs)]
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return grads
        for index, grad in enumerate(outputs[1:], self.n_data):
            weighted = cotangents[0] * grad
            grads[index] = weighted.sum() if weighted.ndim > inputs[index].ndim else weighted
        return grads
