"""A term of a graph's log density that a model's own code gives, with its gradient."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

type Density = Callable[[np.ndarray], tuple[float, np.ndarray]]


class CompiledTerm:
    """`density` takes the graph's variables in `inputs`, end to end.

    This is also the term's `SmoothShortcut`, so that NUTS calls it without PyTensor in between.
    """

    size = 0

    def __init__(self, name: str, density: Density, inputs: Sequence[str]) -> None:
        self.replaces, self.density, self.inputs = [name], density, [*inputs]

    def add_to(self, model: pm.Model) -> None:
        given = pt.concatenate([model[name].ravel() for name in self.inputs])
        with model:
            pm.Potential(self.replaces[0], _WithGradient(self.density)(given)[0])

    def __call__(self, own: np.ndarray, given: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient = self.density(given)
        return value, own, gradient

    def variables(self, own: np.ndarray, given: np.ndarray) -> Mapping[str, np.ndarray]:
        return {}


class _WithGradient(Op):
    def __init__(self, density: Density) -> None:
        self.density = density

    def make_node(self, given: Any) -> Apply:
        return Apply(self, [pt.as_tensor(given)], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for output, value in zip(outputs, self.density(inputs[0]), strict=True):
            output[0] = np.asarray(value)

    def pullback(self, inputs: Any, outputs: Any, weights: Any) -> list[Any]:
        return [weights[0] * outputs[1]]
