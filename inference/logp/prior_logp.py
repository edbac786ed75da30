"""What is left of a graph once a model's own code has taken over its costly terms: the priors."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from envbayes.inference.core.graphs import compile_once, graph_signature, starting_point, unflatten
from envbayes.inference.core.support import INTERPRETED
from envbayes.inference.logp._tape.recorder import taped
from envbayes.inference.steps.base import values_of


class PriorLogp:
    """The variables that are not in `replaces`, as functions of one unconstrained vector.

    `inputs` names those that the model's code reads, of which any may be fixed.
    """

    def __init__(
        self,
        model: pm.Model,
        replaces: Collection[str],
        inputs: Collection[str],
        start: Mapping[str, Any] | None = None,
    ) -> None:
        rest = [one for one in model.free_RVs if one.name not in replaces]
        derived = [one for one in model.deterministics if one.name not in replaces]
        self.kept = [one.name for one in rest + derived]
        self.functions: Any = None
        self.tape: Any = None
        fixed = {one.name: one.get_value() for one in model.data_vars if one.name in inputs}
        self.start, self.slots = np.empty(0), dict[str, np.ndarray]()
        shapes = {name: np.shape(fixed[name]) for name in fixed}
        if rest:
            values = [model.rvs_to_values[one] for one in rest]
            point = starting_point(model, unbounded(model, start or {}))
            self.slots = _places({one.name: point[one.name].shape for one in values})
            self.start, vector = self.vector(point), pt.dvector("vector")
            swaps = dict(zip(values, unflatten(vector, values, point), strict=True))
            outputs = graph_replace([model.logp(rest), *values_of(model, self.kept)], swaps)
            constants = {
                one: pt.as_tensor(one.get_value()) for one in graph_signature(outputs).data
            }
            logp, *natural = graph_replace(outputs, constants) if constants else outputs
            found = pm.compile([vector], natural, mode=INTERPRETED)(self.start)
            shapes |= {name: one.shape for name, one in zip(self.kept, found, strict=True)}
            self.graph = vector, logp, pt.concatenate([one.ravel() for one in natural])
            self.tape = taped(vector, len(self.start), *self.graph[1:])
            self.key = "shortcut", graph_signature(self.graph).structure
        # Where each variable lies, in one array of the kept values and then the fixed ones.
        self.places = _places({name: shapes[name] for name in [*self.kept, *fixed]})
        self.given = np.concatenate([self.places[name].ravel() for name in inputs])
        self.fixed = np.concatenate([[], *map(np.ravel, fixed.values())])
        self.n_kept = sum(self.places[name].size for name in self.kept)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"functions": None} | ({"graph": None} if self.tape else {})

    def compile(self) -> None:
        if self.kept:
            self.functions = self.tape or compile_once(self.key, partial(_compile, *self.graph))

    def values(self, vector: np.ndarray) -> np.ndarray:
        """The natural values, end to end."""
        if not self.kept:
            return self.fixed
        if self.functions is None:
            self.compile()
        kept = self.functions[0](vector)
        return np.concatenate([kept, self.fixed]) if len(self.fixed) else kept

    def named(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[at] for name, at in self.places.items()}

    def logp(self, vector: np.ndarray) -> float:
        """The priors' log density, with its Jacobian."""
        return float(self.functions[1](vector, np.zeros(self.n_kept))[0])

    def vector(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([[], *(np.ravel(point[name]) for name in self.slots)])

    def point(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        return {name: np.asarray(vector[at]) for name, at in self.slots.items()}

    def coordinates(self, parameter: str) -> list[int]:
        """Those of a parameter and of its hyperpriors, whose names all start with its own."""
        return [n for name, at in self.slots.items() if name.startswith(parameter) for n in at.flat]


def unbounded(model: pm.Model, start: Mapping[str, Any]) -> dict[str, Any]:
    """The starting values that no prior can rule out: those of free variables with no bounds."""
    plain = {one.name for one in model.free_RVs if model.rvs_to_transforms[one] is None}
    return {name: value for name, value in start.items() if name in plain}


def _places(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    found, first = {}, 0
    for name, shape in shapes.items():
        found[name] = np.arange(first, first := first + np.prod(shape, dtype=int)).reshape(shape)
    return found


def _compile(vector: Any, logp: Any, natural: Any) -> tuple[Any, Any]:
    """The natural values; and the priors' log density, with the gradient by the chain rule."""
    weights = pt.dvector("weights")
    gradient = pt.grad(logp + (weights * natural).sum(), vector)
    functions = [([vector], [natural]), ([vector, weights], [logp, gradient])]
    values, density = (pm.compile(*one, mode="NUMBA") for one in functions)
    # PyTensor's wrappers would take longer than the code in them. nutpie also calls it directly.
    return lambda vector: values.vm.jit_fn(vector)[0], density.vm.jit_fn
