"""Tools for PyMC graphs: compiling each structure once, evaluating it, and labelling draws."""

import hashlib
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from numpy.typing import ArrayLike
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from envbayes.data.core.errors import InputError
from envbayes.inference.core.evaluation import interpreted
from envbayes.inference.jobs.executor import GRAPH_LOCK

MAX_COMPILED = 64
_compiled: dict[Hashable, Any] = {}


class GraphSignature(NamedTuple):
    """Two graphs with one `structure` differ only in the values of their `data`."""

    structure: str
    data: list[TensorSharedVariable]

    def values(self) -> list[np.ndarray]:
        """The current value of each shared variable in `data`."""
        return [variable.get_value() for variable in self.data]

    def key(self) -> str:
        """A digest of the structure and the data together."""
        return digest(self.structure, *self.values())


def digest(*parts: object) -> str:
    """A hash of some arrays and text, which is the same in every process."""
    summary = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            summary.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        else:
            summary.update(repr(part).encode())
    return summary.hexdigest()[:32]


def graph_signature(outputs: Sequence[Variable]) -> GraphSignature:
    """Hash the graph that computes `outputs`, and list its shared variables apart."""
    variables = list(ancestors(outputs))
    number = {variable: n for n, variable in enumerate(variables)}
    parts: list[object] = [[number[output] for output in outputs]]
    for variable in variables:
        parts.append(str(variable.type))
        if node := variable.owner:
            parts += [
                _describe(node.op),
                variable.index,
                [number[source] for source in node.inputs],
            ]
        else:
            parts.append(variable.data if isinstance(variable, Constant) else variable.name)
    data = [variable for variable in variables if isinstance(variable, TensorSharedVariable)]
    return GraphSignature(digest(*parts), data)


def _describe(op: Op) -> object:
    if hasattr(op, "inner_outputs"):
        return str(op), graph_signature(op.inner_outputs).structure
    if isinstance(op, FromFunctionOp) or not type(op).__module__.startswith(("pytensor", "pymc")):
        return cloudpickle.dumps(op)  # a user's own operation may hold data
    return str(op), [str(getattr(op, name)) for name in getattr(op, "__props__", ())]


def ignore_blas_warning() -> None:
    """Silence PyTensor's warning of a missing BLAS, since Numba brings its own."""
    warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")


def exact_rounding() -> AbstractContextManager[object]:
    """A context in which graphs are compiled without Numba's fastmath.

    With it, fresh and cached code round differently, and so would two workers.
    """
    return pytensor.config.change_flags(numba__fastmath=False)


def compile_once[T](key: Hashable, build: Callable[[], T]) -> T:
    """Compile something the first time that this process needs it.

    Parameters
    ----------
    key
        Identifies it, as a `GraphSignature.structure` does.
    build
        Compiles it. It runs under `GRAPH_LOCK` and `exact_rounding`.

    Returns
    -------
    object
        What `build` returned. The latest `MAX_COMPILED` results are kept.
    """
    with GRAPH_LOCK, exact_rounding():
        if key not in _compiled:
            ignore_blas_warning()
            if len(_compiled) == MAX_COMPILED:
                del _compiled[next(iter(_compiled))]
            _compiled[key] = build()
        return _compiled[key]


class DrawFunction:
    """An expression in some of a model's variables, to evaluate at many of their draws.

    Parameters
    ----------
    output
        The expression.
    variables
        The model's variables that the draws will stand for, by name.
    """

    def __init__(self, output: TensorVariable, variables: Mapping[str, TensorVariable]) -> None:
        blanks = {variable: variable.type(name) for name, variable in variables.items()}
        self.output = graph_replace(output, blanks, strict=False)
        self.inputs = [
            variable for variable in ancestors([self.output]) if variable in set(blanks.values())
        ]
        self.signature = graph_signature([self.output])

    def __call__(self, draws: Mapping[Any, Any]) -> np.ndarray:
        """The value at each draw. Each array of `draws` has the draws on its first axis."""
        if absent := [variable.name for variable in self.inputs if variable.name not in draws]:
            raise InputError(f"the draws lack '{absent[0]}', which the model needs. Keep it.")
        arrays = [
            np.ascontiguousarray(draws[variable.name], variable.dtype) for variable in self.inputs
        ]
        data = self.signature.values()
        results = []
        with GRAPH_LOCK:
            function = compile_once(self.signature.structure, self._compile)
            for n in range(len(next(iter(draws.values())))):
                results.append(function(*[array[n, ...] for array in arrays], *data))
        return np.array(results, float)

    def within(self, model: pm.Model) -> TensorVariable:
        """The expression in a model's variables of the same names."""
        swaps = {
            variable: variable.type.filter_variable(model[variable.name])
            for variable in self.inputs
        }
        return graph_replace(self.output, swaps)

    def _compile(self) -> Callable[..., np.ndarray]:
        slots = {variable: variable.type() for variable in self.signature.data}
        output = graph_replace(self.output, slots, strict=False)
        return pm.compile([*self.inputs, *slots.values()], output, trust_input=True)


def call_outside_model[T, R](function: Callable[[T], R], argument: T) -> R:
    """Call a user's function so that a model which it opens cannot join one that is open."""
    if pm.Model.get_context(error_if_none=False) is None:
        return function(argument)
    with pm.Model(model=None):
        return function(argument)


def build_user_model[T](function: Callable[[T], object], argument: T) -> pm.Model:
    """The model that a user's function makes."""
    model = call_outside_model(function, argument)
    if not isinstance(model, pm.Model):
        name = getattr(function, "__name__", "the function")
        raise InputError(f"{name} returned {type(model).__name__}. Return its pm.Model.")
    return model


def logp_terms(model: pm.Model, terms: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Build some terms of a model's log density, and not those of its other observations.

    `model.logp` builds them all whichever it is asked for, and a large likelihood takes seconds.

    Parameters
    ----------
    model
        The graph.
    terms
        Its variables and potentials.

    Returns
    -------
    list of TensorVariable
        The elementwise log density of each, as from ``model.logp(terms, sum=False)``.
    """
    variables = [term for term in terms if term in model.basic_RVs]
    potentials = [term for term in terms if term not in variables]
    # Missing values come from one node with the observed ones, and go with them.
    unwanted = {rv.owner for rv in model.observed_RVs} - {v.owner for v in ancestors(variables)}
    values = {rv: value for rv, value in model.rvs_to_values.items() if rv.owner not in unwanted}
    logps: dict[TensorVariable, TensorVariable] = {}
    if variables:
        parts = transformed_conditional_logp(
            variables, rvs_to_values=values, rvs_to_transforms=model.rvs_to_transforms
        )
        logps |= dict(zip(variables, parts, strict=True))
    if potentials:
        logps |= dict(zip(potentials, model.replace_rvs_by_values(potentials), strict=True))
    return [logps[term] for term in terms]


def starting_point(
    model: pm.Model, overrides: Mapping[str, ArrayLike] | None = None
) -> dict[str, np.ndarray]:
    """A model's initial point, found without compiling.

    Parameters
    ----------
    model
        The model.
    overrides
        Initial values by variable, on the natural scale, in place of the model's own.

    Returns
    -------
    dict
        The value of each value variable, on the unconstrained scale.
    """
    with interpreted():
        return make_initial_point_fn(model=model, overrides=overrides)(0)


def shapes_of(model: pm.Model, names: Sequence[str]) -> list[tuple[int, ...]]:
    """The shapes of a model's named variables, found without compiling."""
    shapes = [model[name].shape for name in names]
    with interpreted():
        return [tuple(map(int, shape)) for shape in pm.compile([], shapes)()]


def varies_by_observation(deterministic: TensorVariable, model: pm.Model) -> bool:
    """True if it is an array made from an array of data. Such a one is too large to store."""
    roots = set(ancestors([deterministic], model.free_RVs))
    return bool(deterministic.ndim) and any(data.ndim and data in roots for data in model.data_vars)


def labelled(
    model: pm.Model, draws: Mapping[str, np.ndarray], first_dims: Mapping[str, str] | None = None
) -> xr.Dataset:
    """Give draws their model's dimensions and coordinates.

    Parameters
    ----------
    model
        The model.
    draws
        Arrays of shape (chain, draw, ...), by variable.
    first_dims
        By variable, a name for its first dimension if the model gives it none.

    Returns
    -------
    xarray.Dataset
        A posterior group. Other unnamed dimensions are called as in ArviZ, such as `x_dim_0`.
    """
    variables, size = {}, next(iter(draws.values())).shape
    coords: dict[str, Any] = {"chain": np.arange(size[0]), "draw": np.arange(size[1])}
    for name, values in draws.items():
        named = list(model.named_vars_to_dims.get(name) or [None] * (values.ndim - 2))
        if first_dims and name in first_dims:
            named[0] = named[0] or first_dims[name]
        dims = [dim or f"{name}_dim_{n}" for n, dim in enumerate(named)]
        variables[name] = ("chain", "draw", *dims), values
        coords |= {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim)}
    return xr.Dataset(variables, coords)


def unflatten(
    vector: TensorVariable, values: Sequence[TensorVariable], point: Mapping[str, np.ndarray]
) -> list[TensorVariable]:
    """Cut the last axis of a symbolic array into variables that are shaped as in `point`."""
    pieces, first = [], 0
    for value in values:
        shape = point[value.name].shape
        size = int(np.prod(shape[vector.ndim - 1 :]))
        piece = vector[..., first : first + size].reshape(shape).astype(value.dtype)
        pieces.append(value.type.filter_variable(piece))
        first += size
    return pieces
