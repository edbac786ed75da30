"""Writes a small graph out as a tape of scalar operations, for kernels that are compiled already.

Compiling a graph of priors takes 5 to 20 seconds, and again for each swapped prior. Recording it
takes a fraction of one.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import CAReduce, Elemwise

from envbayes.inference.core.evaluation import perform
from envbayes.inference.logp._tape import kernels as k

MAX_LENGTH = 50_000  # beyond it, compiled loops would be much the faster
DIRECT = {"Sub": k.SUB, "TrueDiv": k.DIV, "Pow": k.POW, "Neg": k.NEG, "Exp": k.EXP, "Abs": k.ABS}
DIRECT |= {"Sqrt": k.SQRT, "Sigmoid": k.SIGMOID, "Softplus": k.SOFTPLUS, "GammaLn": k.GAMMALN}
DIRECT |= {"Switch": k.SWITCH, "LT": k.LT, "LE": k.LE, "EQ": k.EQ}
FOLDED = {"Add": k.ADD, "Mul": k.MUL, "AND": k.MUL, "OR": k.ADD}  # any value but zero is true
# These only rearrange values. Each has the slice of its inputs that it rearranges.
MOVING = dict.fromkeys(("DimShuffle", "Reshape", "SpecifyShape", "ViewOp", "Alloc"), slice(1))
MOVING |= dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), slice(1))
MOVING |= dict.fromkeys(("MakeVector", "TensorFromScalar"), slice(None))


class Unsupported(Exception):
    """A tape cannot hold the graph. The message says why."""


class Registers(NamedTuple):
    """An array that depends on the input, as the numbers of its elements' registers."""

    numbers: np.ndarray


def record(
    vector: TensorVariable, size: int, logp: TensorVariable, values: TensorVariable
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Record a graph on a tape.

    Parameters
    ----------
    vector, size
        The graph's only input, and its length.
    logp, values
        Its outputs: a scalar and a vector.

    Returns
    -------
    tuple
        `kernels.values` and `kernels.density`, bound to the tape.

    Raises
    ------
    Unsupported
        If the graph is too long, or has an operation that the kernels lack.
    """
    tape = Tape(size)
    known: dict[Variable, Any] = {vector: Registers(np.arange(size))}

    def lookup(variable: Variable) -> Any:
        if isinstance(variable, Constant):
            return variable.data
        if variable not in known:
            raise Unsupported(f"they depend on {variable}")
        return known[variable]

    for node in toposort([logp, values], [vector]):
        known |= zip(node.outputs, tape.apply(node, [*map(lookup, node.inputs)]), strict=True)
    outputs = np.append(tape.numbers(lookup(logp)), tape.numbers(lookup(values)))
    arrays = np.array(tape.code, np.uint32), np.array(tape.initial), outputs
    return partial(k.values, *arrays), partial(k.density, *arrays)


class Tape:
    """The rows of `code` and `initial` so far, which `kernels` describes. No row is repeated."""

    def __init__(self, size: int) -> None:
        self.code, self.initial = [(k.LEAF, 0, 0, 0)] * size, [0.0] * size
        self.written: dict[Hashable, int] = {}

    def apply(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        """Record a node. Each input and output is `Registers`, or a constant's value."""
        op, kind = node.op, type(node.op).__name__
        varying = [isinstance(value, Registers) for value in inputs]
        if isinstance(op, CheckAndRaise):  # as PyMC compiles it: a bad parameter has no density
            if not any(varying[1:]) and all(inputs[1:]):
                return inputs[:1]
            passed = self.elementwise("AND", inputs[1:])
            return [self.elementwise("Switch", [passed, inputs[0], -np.inf])]
        is_filled = type(getattr(op, "scalar_op", None)).__name__ == "Second" and not varying[1]
        if not any(varying) or is_filled or kind in ("Shape", "Shape_i"):
            arrays = [value.numbers if isinstance(value, Registers) else value for value in inputs]
            return perform(node, arrays)
        if isinstance(op, Elemwise):
            if not node.outputs[0].dtype.startswith(("float", "bool")):
                raise Unsupported(f"the interpreter has no {op} for whole numbers")
            return [self.elementwise(type(op.scalar_op).__name__, inputs)]
        if isinstance(op, CAReduce) and type(op.scalar_op).__name__ in FOLDED:
            return [self.reduction(op, inputs[0].numbers)]
        core_kind = type(getattr(op, "core_op", op)).__name__
        if core_kind == "SolveTriangular" and not varying[0]:  # as in an MvNormal
            return [self.linear_map(node, inputs[0], inputs[1].numbers)]
        if kind == "ScalarFromTensor":
            return inputs
        if kind == "Join":
            axis = op.axis if hasattr(op, "axis") else int(inputs.pop(0))
            return [Registers(np.concatenate([*map(self.numbers, inputs)], axis))]
        if kind not in MOVING or any(varying[len(inputs[MOVING[kind]]) :]):
            raise Unsupported(f"the interpreter has no {op}")
        inputs[MOVING[kind]] = map(self.numbers, inputs[MOVING[kind]])
        # These two would cast the numbers to the node's dtype.
        if kind == "MakeVector":
            return [Registers(np.array(inputs))]
        if kind == "Alloc":
            return [Registers(np.broadcast_to(inputs[0], [*map(int, inputs[1:])]))]
        return [Registers(np.asarray(output)) for output in perform(node, inputs)]

    def elementwise(self, name: str, inputs: Sequence[Any]) -> Registers:
        """Record a scalar operation for each element of the broadcast inputs."""
        columns = np.broadcast_arrays(*map(self.numbers, inputs))
        rows = zip(*(column.ravel().tolist() for column in columns), strict=True)
        numbers = np.array([self.scalar(name, *row) for row in rows], int)
        return Registers(numbers.reshape(columns[0].shape))

    def reduction(self, op: CAReduce, numbers: np.ndarray) -> Registers:
        """Record a sum or product of some registers, over the axes of `op`."""
        name = type(op.scalar_op).__name__
        axes = range(numbers.ndim) if op.axis is None else op.axis
        numbers = np.moveaxis(numbers, axes, range(len(axes)))
        rows = list(numbers.reshape(-1, *numbers.shape[len(axes) :])) if numbers.size else []
        identity = 1.0 if FOLDED[name] == k.MUL else 0.0
        return self.elementwise(name, [identity, *map(Registers, rows)])

    def linear_map(self, node: Apply, constant: np.ndarray, numbers: np.ndarray) -> Registers:
        """Record a node that is linear in its second input, by what it makes of each element."""
        units = np.eye(numbers.size).reshape(-1, *numbers.shape)
        images = np.array([perform(node, [constant, unit])[0] for unit in units])
        sums = []
        for column in images.reshape(len(units), -1).T:
            used = np.flatnonzero(column)
            terms = self.elementwise("Mul", [column[used], Registers(numbers.flat[used])])
            sums.append(self.scalar("Add", self.constant(0.0), *terms.numbers.tolist()))
        return Registers(np.reshape(sums, images.shape[1:]))

    def numbers(self, value: Any) -> np.ndarray:
        """The registers that hold an array. A constant's are added."""
        if isinstance(value, Registers):
            return np.asarray(value.numbers)
        constants = np.asarray(value, float)
        return np.array([*map(self.constant, constants.flat)], int).reshape(constants.shape)

    def scalar(self, name: str, *operands: int) -> int:
        """Record PyTensor's scalar operation of this name, and return its register."""
        write, (previous, inner, *_) = self.write, self.code[operands[0]]
        if name in FOLDED:
            return reduce(partial(write, FOLDED[name]), operands)
        match name:
            # These three keep their digits in the tails, as PyTensor's rewrites would.
            case "Log" if previous == k.EXP:
                return inner
            case "Log" if previous == k.SIGMOID:
                return write(k.NEG, write(k.SOFTPLUS, write(k.NEG, inner)))
            case "Log1p" if previous == k.NEG and self.code[inner][k.OP] == k.SIGMOID:
                return write(k.NEG, write(k.SOFTPLUS, self.code[inner][k.FIRST]))
            case "Log" | "Log1p":
                return write(k.LOG if name == "Log" else k.LOG1P, *operands)
            case "GT" | "GE":
                return write(k.LT if name == "GT" else k.LE, *operands[::-1])
            case "Sqr":
                return write(k.MUL, operands[0], operands[0])
            case "Reciprocal":
                return write(k.DIV, self.constant(1.0), operands[0])
            case "Identity" | "Second" | "Cast":
                return operands[-1]
        if name not in DIRECT:
            raise Unsupported(f"the interpreter has no {name}")
        return write(DIRECT[name], *operands)

    def constant(self, value: float) -> int:
        """The register that holds a constant."""
        return self._add(repr(float(value)), (k.LEAF, 0, 0, 0), float(value))

    def write(self, op: int, first: int, second: int = 0, third: int = 0) -> int:
        """The register that holds the result of one of the kernels' operations."""
        row = op, first, second, third
        return self._add(row, row, 0.0)

    def _add(self, key: Hashable, row: tuple[int, int, int, int], value: float) -> int:
        if key not in self.written:
            if len(self.code) > MAX_LENGTH:
                raise Unsupported(f"they take more than {MAX_LENGTH:,} operations")
            self.written[key] = len(self.code)
            self.code.append(row)
            self.initial.append(value)
        return self.written[key]
