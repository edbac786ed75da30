"""Evaluates a graph in NumPy, where it runs too briefly to be worth compiling."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable, tensor
from pytensor.tensor.elemwise import Elemwise

# For graphs that run so briefly that compiling them would cost more than it saves.
INTERPRETED = Mode(linker="py", optimizer=None)


def interpreted() -> AbstractContextManager[object]:
    """A context in which nothing is compiled, not even a graph within a graph, as in Truncated."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate one node."""
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        if isinstance(node.op, Elemwise) and node.outputs[0].dtype.startswith("float"):
            # NumPy would take the log of a small whole number in half precision.
            inputs = [np.asarray(value, float) for value in inputs]
            doubles = [variable.type.clone(dtype="float64")() for variable in node.inputs]
            node = node.op.make_node(*doubles)
        node.op.perform(node, inputs, outputs)
    return [output[0] for output in outputs]


def at_each_draw(output: TensorVariable, draws: Mapping[TensorVariable, np.ndarray]) -> np.ndarray:
    """Evaluate an expression at many values of its variables, which lie along a first axis."""
    batches = {
        variable: tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))
        for variable in draws
    }
    output = vectorize_graph(output, batches)
    known: dict[Variable, Any] = {
        batches[variable]: np.asarray(values, variable.dtype) for variable, values in draws.items()
    }

    def value_of(variable: Variable) -> Any:
        if variable in known:
            return known[variable]
        return variable.data if isinstance(variable, Constant) else variable.get_value()

    with interpreted():
        for node in toposort([output]):
            values = perform(node, [value_of(variable) for variable in node.inputs])
            for variable, value in zip(node.outputs, values, strict=True):
                known[variable] = value
    return np.asarray(value_of(output))
