"""What is left of a graph once compiled code has taken over its costly terms: the priors."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable
from pytensor.tensor.math import variadic_add

from envbayes.data.core.errors import log
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.core.graphs import (
    compile_once,
    graph_signature,
    logp_terms,
    starting_point,
    unflatten,
)
from envbayes.inference.logp._tape.recorder import Unsupported, record


class _Graph(NamedTuple):
    vector: TensorVariable
    logp: TensorVariable
    values: TensorVariable


class _Functions(NamedTuple):
    """`values(vector)`, and `density(vector, weights)`.

    The second gives logp, and the gradient of ``logp + weights @ values``.
    """

    values: Callable[[np.ndarray], np.ndarray]
    density: Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]


class PriorLogp:
    """A graph's remaining variables and their log density, as functions of one vector.

    The vector holds their unconstrained values. Common priors are interpreted, which saves the
    seconds that compiling takes. Any others are compiled, with a log message at level INFO.

    Parameters
    ----------
    model
        The graph.
    replaces
        The names of the variables to leave out.
    inputs
        The names of the variables that the compiled code reads. Any may be fixed, as `pymc.Data`.
    start
        Starting values by name. Those of variables with bounds are ignored.

    Attributes
    ----------
    kept : list of str
        The names of the remaining free variables and deterministics.
    start : numpy.ndarray
        The starting vector.
    slots : dict
        The indices in the vector of each value variable.
    places : dict
        The indices in `values` of each kept variable and fixed input.
    input_index : numpy.ndarray
        The indices in `values` of the inputs, flattened and joined.
    """

    def __init__(
        self,
        model: pm.Model,
        replaces: Collection[str],
        inputs: Collection[str],
        start: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        free = [variable for variable in model.free_RVs if variable.name not in replaces]
        derived = [variable for variable in model.deterministics if variable.name not in replaces]
        self.kept = [variable.name for variable in free + derived]
        self.start, self.slots = np.empty(0), dict[str, np.ndarray]()
        self._graph: _Graph | None = None
        self._tape: _Functions | None = None
        self._functions: _Functions | None = None

        fixed = {data.name: data.get_value() for data in model.data_vars if data.name in inputs}
        shapes = {name: np.shape(value) for name, value in fixed.items()}
        if free:
            shapes |= self._read_graph(model, free, start or {})
        self.places = _places({name: shapes[name] for name in [*self.kept, *fixed]})
        self.input_index = np.concatenate([self.places[name].ravel() for name in inputs])
        self._fixed = np.concatenate([[], *map(np.ravel, fixed.values())])
        self._n_kept = sum(self.places[name].size for name in self.kept)

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_functions": None}
        if self.interpreted:
            state["_graph"] = None
        return state

    @property
    def interpreted(self) -> bool:
        """Whether the priors run without being compiled."""
        return self._tape is not None

    def compile(self) -> None:
        """Compile the priors, if they need it. Otherwise the first evaluation does."""
        if self.kept:
            self._ready()

    def values(self, vector: np.ndarray) -> np.ndarray:
        """Transform a vector to the natural scale.

        Parameters
        ----------
        vector
            The unconstrained values.

        Returns
        -------
        numpy.ndarray
            The kept variables and then the fixed inputs, flattened and joined.
        """
        if not self.kept:
            return self._fixed
        kept = self._ready().values(vector)
        return np.concatenate([kept, self._fixed]) if len(self._fixed) else kept

    def params(self, vector: np.ndarray) -> np.ndarray:
        """Find the parameters of the compiled code.

        Parameters
        ----------
        vector
            The unconstrained values.

        Returns
        -------
        numpy.ndarray
            The natural values of the inputs, flattened and joined.
        """
        return self.values(vector)[self.input_index]

    def named(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Split natural values into variables.

        Parameters
        ----------
        values
            What `values` returned.

        Returns
        -------
        dict
            Each kept variable and fixed input in its shape, by name.
        """
        return {name: values[index] for name, index in self.places.items()}

    def logp(self, vector: np.ndarray) -> float:
        """Evaluate the priors.

        Parameters
        ----------
        vector
            The unconstrained values.

        Returns
        -------
        float
            Their log density, with the Jacobian of their transforms.
        """
        return float(self._ready().density(vector, np.zeros(self._n_kept))[0])

    def logp_and_grad(
        self, vector: np.ndarray, grad_params: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Evaluate the priors, and carry the compiled code's gradient back to the vector.

        Parameters
        ----------
        vector
            The unconstrained values.
        grad_params
            The gradient of the replaced terms with respect to `params`.

        Returns
        -------
        logp : float
            The priors' log density alone.
        grad : numpy.ndarray
            The gradient of the priors and the replaced terms together.
        """
        grad_values = np.zeros(self._n_kept + len(self._fixed))
        grad_values[self.input_index] = grad_params
        logp, grad = self._ready().density(vector, grad_values[: self._n_kept])
        return float(logp), grad

    def vector(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        """Flatten a PyMC point.

        Parameters
        ----------
        point
            Unconstrained values, by the names of the value variables. Others are ignored.

        Returns
        -------
        numpy.ndarray
            The vector.
        """
        return np.concatenate([[], *(np.ravel(point[name]) for name in self.slots)])

    def point(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Split a vector into a PyMC point.

        Parameters
        ----------
        vector
            The unconstrained values.

        Returns
        -------
        dict
            The same values, by the names of the value variables.
        """
        return {name: np.asarray(vector[index]) for name, index in self.slots.items()}

    def coordinates(self, parameter: str) -> list[int]:
        """Find a parameter in the vector, with its hyperpriors.

        Parameters
        ----------
        parameter
            Its name, which its hyperpriors' names start with.

        Returns
        -------
        list of int
            Their indices.
        """
        slots = [slot for name, slot in self.slots.items() if name.startswith(parameter)]
        return [index for slot in slots for index in slot.flat]

    def _read_graph(
        self, model: pm.Model, free: list[TensorVariable], start: Mapping[str, ArrayLike]
    ) -> dict[str, tuple[int, ...]]:
        """Write the priors as a graph of one vector, and return the kept variables' shapes."""
        value_vars = [model.rvs_to_values[variable] for variable in free]
        point = starting_point(model, unbounded(model, start))
        self.slots = _places({value.name: point[value.name].shape for value in value_vars})
        self.start, vector = self.vector(point), pt.dvector("vector")

        kept = model.replace_rvs_by_values([model[name] for name in self.kept])
        pieces = dict(zip(value_vars, unflatten(vector, value_vars, point), strict=True))
        logp = variadic_add(*(term.sum() for term in logp_terms(model, free)))
        outputs = graph_replace([logp, *kept], pieces)
        constants = {data: pt.as_tensor(data.get_value()) for data in graph_signature(outputs).data}
        logp, *kept = graph_replace(outputs, constants) if constants else outputs
        self._graph = _Graph(vector, logp, pt.concatenate([value.ravel() for value in kept]))

        try:
            self._tape = _Functions(*record(vector, len(self.start), logp, self._graph.values))
        except Unsupported as reason:
            log.info("The priors will be compiled, which takes some seconds: %s.", reason)
            self._key = "priors", graph_signature(self._graph).structure
        values = pm.compile([vector], kept, mode=INTERPRETED)(self.start)
        return {name: value.shape for name, value in zip(self.kept, values, strict=True)}

    def _ready(self) -> _Functions:
        if self._functions is None:
            self._functions = self._tape or compile_once(self._key, self._compile_graph)
        return self._functions

    def _compile_graph(self) -> _Functions:
        assert self._graph is not None
        (vector, logp, values), weights = self._graph, pt.dvector("weights")
        grad = pt.grad(logp + (weights * values).sum(), vector)
        transform = pm.compile([vector], [values], mode="NUMBA")
        density = pm.compile([vector, weights], [logp, grad], mode="NUMBA")
        # PyTensor's wrappers would take longer than the code in them. nutpie skips them too.
        return _Functions(lambda vector: transform.vm.jit_fn(vector)[0], density.vm.jit_fn)


def unbounded(model: pm.Model, start: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the starting values that no prior can rule out.

    Parameters
    ----------
    model
        The graph.
    start
        Starting values by name.

    Returns
    -------
    dict
        Those of the free variables that have no transform, and so no bounds.
    """
    names = {rv.name for rv in model.free_RVs if model.rvs_to_transforms[rv] is None}
    return {name: value for name, value in start.items() if name in names}


def _places(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    """The indices of arrays of these shapes, once they are flattened and joined."""
    places, start = {}, 0
    for name, shape in shapes.items():
        stop = start + np.prod(shape, dtype=int)
        places[name], start = np.arange(start, stop).reshape(shape), stop
    return places
