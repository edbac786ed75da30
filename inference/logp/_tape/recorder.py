"""Writes a small graph out as scalar operations, for one kernel that is compiled already.

Compiling a graph of priors takes 5 to 20 seconds, and again for each swap. This takes a fraction
of one. A graph with an operation that is not known here is compiled as usual.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from envbayes.inference.logp._tape import kernels as k

LONGEST = 50_000  # beyond it, compiled loops would be much the faster
DIRECT = {"Sub": k.SUB, "TrueDiv": k.DIV, "Pow": k.POW, "Neg": k.NEG, "Exp": k.EXP, "Abs": k.ABS}
DIRECT |= {"Sqrt": k.SQRT, "Sigmoid": k.SIGMOID, "Softplus": k.SOFTPLUS, "GammaLn": k.GAMMALN}
DIRECT |= {"Switch": k.SWITCH, "LT": k.LESS, "LE": k.AT_MOST, "EQ": k.EQUAL}
FOLDED = {"Add": k.ADD, "Mul": k.MUL, "AND": k.MUL, "OR": k.ADD}  # truth is any but zero
# These only move values about. Each has the inputs that it moves.
MOVING = dict.fromkeys(("DimShuffle", "Reshape", "SpecifyShape", "ViewOp", "Alloc"), slice(1))
MOVING |= dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), slice(1))
MOVING |= dict.fromkeys(("MakeVector", "TensorFromScalar"), slice(None))


class Unknown(Exception):
    pass


class Registers(NamedTuple):
    """An array that depends on the inputs, as its elements' places on the tape."""

    numbers: np.ndarray


def taped(vector: Any, size: int, logp: Any, natural: Any) -> tuple[Any, Any] | None:
    """`tape_kernels.values` and `density` for these outputs, if a tape can hold them."""
    tape = Tape(size)
    known: dict[Any, Any] = {vector: Registers(np.arange(size))}
    try:
        for node in toposort([logp, natural], [vector]):
            inputs = [one.data if isinstance(one, Constant) else known[one] for one in node.inputs]
            known |= zip(node.outputs, tape.apply(node, inputs), strict=True)
        at = np.append(*(tape.numbers(known[one]) for one in (logp, natural)))
    except (Unknown, KeyError):
        return None
    arrays = np.array(tape.code, np.uint32), np.array(tape.initial), at
    return partial(k.values, *arrays), partial(k.density, *arrays)


class Tape:
    def __init__(self, size: int) -> None:
        self.code, self.initial = [(k.GIVEN, 0, 0, 0)] * size, [0.0] * size
        self.written: dict[Any, int] = {}

    def apply(self, node: Any, inputs: list[Any]) -> Sequence[Any]:
        op, kind = node.op, type(node.op).__name__
        varying = [isinstance(one, Registers) for one in inputs]
        if isinstance(op, CheckAndRaise):  # as PyMC compiles it: a bad parameter has no density
            if not any(varying[1:]) and all(inputs[1:]):
                return inputs[:1]
            passed = self.each("AND", inputs[1:])
            return [self.each("Switch", [passed, inputs[0], -np.inf])]
        if not any(varying) or kind in ("Shape", "Shape_i"):
            return _perform(
                node, [one.numbers if isinstance(one, Registers) else one for one in inputs]
            )
        if isinstance(op, Elemwise):
            if not node.outputs[0].dtype.startswith(("float", "bool")):
                raise Unknown
            return [self.each(type(op.scalar_op).__name__, inputs)]
        if isinstance(op, CAReduce) and (name := type(op.scalar_op).__name__) in FOLDED:
            numbers = inputs[0].numbers
            axes = range(numbers.ndim) if op.axis is None else op.axis
            numbers = np.moveaxis(numbers, axes, range(len(axes)))
            rows = numbers.reshape(-1, *numbers.shape[len(axes) :]) if numbers.size else []
            return [self.each(name, [float(FOLDED[name] == k.MUL), *map(Registers, rows)])]
        if kind == "ScalarFromTensor":
            return inputs
        if kind == "Join":
            axis = op.axis if hasattr(op, "axis") else int(inputs.pop(0))
            return [Registers(np.concatenate([*map(self.numbers, inputs)], axis))]
        if kind not in MOVING or any(varying[len(inputs[MOVING[kind]]) :]):
            raise Unknown
        inputs[MOVING[kind]] = map(self.numbers, inputs[MOVING[kind]])
        # These two would cast the numbers to the node's own type.
        if kind == "MakeVector":
            return [Registers(np.array(inputs))]
        if kind == "Alloc":
            return [Registers(np.broadcast_to(inputs[0], [*map(int, inputs[1:])]))]
        return [Registers(np.asarray(one)) for one in _perform(node, inputs)]

    def each(self, name: str, inputs: Sequence[Any]) -> Registers:
        columns = np.broadcast_arrays(*map(self.numbers, inputs))
        rows = zip(*(one.ravel().tolist() for one in columns), strict=True)
        found = np.array([self.scalar(name, *row) for row in rows], int)
        return Registers(found.reshape(columns[0].shape))

    def numbers(self, value: Any) -> np.ndarray:
        if isinstance(value, Registers):
            return np.asarray(value.numbers)
        constants = np.asarray(value, float)
        return np.array([*map(self.constant, constants.flat)], int).reshape(constants.shape)

    def scalar(self, name: str, *on: int) -> int:
        write, (before, inner, *_) = self.write, self.code[on[0]]
        if name in FOLDED:
            return reduce(partial(write, FOLDED[name]), on)
        match name:
            # These three keep their digits in the tails, as PyTensor's rewrites would.
            case "Log" if before == k.EXP:
                return inner
            case "Log" if before == k.SIGMOID:
                return write(k.NEG, write(k.SOFTPLUS, write(k.NEG, inner)))
            case "Log1p" if before == k.NEG and self.code[inner][0] == k.SIGMOID:
                return write(k.NEG, write(k.SOFTPLUS, self.code[inner][1]))
            case "Log" | "Log1p":
                return write(k.LOG if name == "Log" else k.LOG1P, *on)
            case "GT" | "GE":
                return write(k.LESS if name == "GT" else k.AT_MOST, *on[::-1])
            case "Sqr":
                return write(k.MUL, on[0], on[0])
            case "Reciprocal":
                return write(k.DIV, self.constant(1.0), on[0])
            case "Identity" | "Second" | "Cast":
                return on[-1]
        if name not in DIRECT:
            raise Unknown
        return write(DIRECT[name], *on)

    def constant(self, value: float) -> int:
        return self._add(repr(float(value)), (k.GIVEN, 0, 0, 0), float(value))

    def write(self, op: int, a: int, b: int = 0, c: int = 0) -> int:
        return self._add((op, a, b, c), (op, a, b, c), 0.0)

    def _add(self, key: Any, row: tuple[int, int, int, int], value: float) -> int:
        if key not in self.written:
            if len(self.code) > LONGEST:
                raise Unknown
            self.written[key] = len(self.code)
            self.code.append(row)
            self.initial.append(value)
        return self.written[key]


def _perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    outputs = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        if isinstance(node.op, Elemwise) and node.outputs[0].dtype.startswith("float"):
            # NumPy would take the log of a small whole number in half precision.
            inputs = [np.asarray(one, float) for one in inputs]
            node = node.op.make_node(*(one.type.clone(dtype="float64")() for one in node.inputs))
        node.op.perform(node, inputs, outputs)
    return [one[0] for one in outputs]
