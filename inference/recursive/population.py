"""A population graph's log density, compiled so that a kernel can call it."""

import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.compile import Function
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from envbayes.data.core.errors import InputError
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.core.graphs import (
    compile_once,
    graph_signature,
    shapes_of,
    starting_point,
    unflatten,
)
from envbayes.inference.recursive import kernels

COUPLING_TRIALS = 8


class Population:
    """A population model as a function of two arrays, `psi` and `theta`.

    `theta`, (n_groups, n_pooled), holds the pooled variables on their natural scale. `psi`,
    (n_psi,), holds all the other free variables, on their unconstrained scale.

    Parameters
    ----------
    model
        The population's model. It is copied, with its data as they are now.
    pooled
        The pooled variables' names. Each has the groups as its first dimension.

    Attributes
    ----------
    values : list of TensorVariable
        The value variables in `psi`, in order.
    start : dict
        Their initial values, and zeros for the pooled variables.
    coupled : bool
        Whether the groups depend on each other given `psi`. `find_coupling` sets it.
    """

    def __init__(self, model: pm.Model, pooled: Sequence[str]) -> None:
        self.pooled = list(pooled)
        self.model = _fixed_copy(model, self.pooled)
        values = {value.name: value for value in self.model.value_vars}
        initial = starting_point(model)
        self.values = [values[name] for name in initial if name in values and name not in pooled]
        self.start = {value.name: initial[value.name] for value in self.values}
        for name, shape in zip(pooled, shapes_of(model, pooled), strict=True):
            self.start[name] = np.zeros(shape)
        self.shapes = {name: self.start[name].shape for name in pooled}
        lengths = {shape[:1] for shape in self.shapes.values()}
        if len(lengths) > 1 or () in lengths:
            raise InputError(
                f"the pooled variables have the shapes {self.shapes}. Give each the groups as "
                "its first dimension."
            )
        self.n_groups = lengths.pop()[0]
        self.psi, self.theta = pt.dvector("psi"), pt.dmatrix("theta")
        self.coupled = False

    def flatten(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        """`psi`, from a point of the model."""
        return np.concatenate(
            [np.zeros(0), *(np.ravel(point[value.name]) for value in self.values)]
        )

    def positions(self, name: str) -> np.ndarray:
        """Where a value variable lies in `psi`."""
        owners = [value.name for value in self.values for _ in range(self.start[value.name].size)]
        return np.flatnonzero(np.array(owners) == name)

    def density(self) -> kernels.Density:
        """The compiled function that `kernels` describes."""
        output = self._coupled_terms if self.coupled else self._terms
        return compile_once(
            ("density", graph_signature([output]).structure), lambda: self._jit(output)
        )

    def find_coupling(self, stored: np.ndarray, starts: np.ndarray) -> None:
        """Set `coupled` if any group's term changes with another group's stored draws.

        Any two groups differ in some bit of their numbers, so a few trials cover every pair.
        `stored` and `starts` are as `kernels` describes them.
        """
        if any(pooled and not self._has_row_per_group(term) for term, pooled in self._parts):
            self.coupled = True
            return
        density, rng = self.density(), np.random.default_rng(0)
        groups, seen = np.arange(self.n_groups), np.zeros(self.n_groups + 1, bool)
        for _ in range(COUPLING_TRIALS):
            # A coupling may vanish at the initial values, so the trials leave them.
            psi = self.flatten({name: _jitter(value, rng) for name, value in self.start.items()})
            theta, other = (stored[rng.integers(starts[:-1], starts[1:])] for _ in range(2))
            base = density(psi, theta)
            seen |= np.isfinite(base)
            for bit, side in itertools.product(range(self.n_groups.bit_length()), (0, 1)):
                moved = (groups >> bit) & 1 == side
                terms = density(psi, np.where(moved[:, None], other, theta))
                same = np.isclose(terms, base, rtol=1e-12, atol=0, equal_nan=True)
                self.coupled |= not same[np.append(~moved, True)].all()
        # The slower moves are right either way, so they serve where a term was never finite.
        self.coupled |= not seen.all()

    def expand(self, psi: np.ndarray, theta: Iterable[np.ndarray]) -> dict[str, np.ndarray]:
        """Draws of the variables that are not pooled, and of the deterministics."""
        variables = self.model.free_RVs + self.model.deterministics
        variables = [variable for variable in variables if variable.name not in self.pooled]
        if not variables:
            return {}
        outputs = self._flat(self.model.replace_rvs_by_values(variables))
        function = compile_once(
            ("expand", graph_signature(outputs).structure), lambda: self._compile(outputs)
        )
        draws = zip(*(function(*draw) for draw in zip(psi, theta, strict=True)), strict=True)
        return {
            variable.name: np.array(values)
            for variable, values in zip(variables, draws, strict=True)
        }

    def unconstrain(self, draws: Sequence[Mapping[str, np.ndarray]]) -> np.ndarray:
        """`psi` for each of a few draws of the free variables."""
        free, outputs = self.model.free_RVs, []
        for variable in map(self.model.values_to_rvs.get, self.values):
            transform = self.model.rvs_to_transforms[variable]
            outputs.append(
                transform.forward(variable, *variable.owner.inputs) if transform else variable
            )
        vector = pt.concatenate([pt.zeros(0), *(output.ravel() for output in outputs)])
        function = pm.compile(free, vector, mode=INTERPRETED, on_unused_input="ignore")
        return np.array([function(*[draw[rv.name] for rv in free]) for draw in draws])

    def predict(self, psi: np.ndarray, theta: np.ndarray, seed: int) -> np.ndarray:
        """A fresh `theta` from the population for each draw, as if its groups had no data."""
        fresh = [self.model[name] for name in self.pooled]
        params = [rv for rv in self.model.free_RVs if rv not in fresh]
        values = self._flat(self.model.replace_rvs_by_values(params))
        fresh = graph_replace(fresh, dict(zip(params, values, strict=True)), strict=False)
        output = pt.concatenate([rv.reshape((self.n_groups, -1)) for rv in fresh], axis=1)
        function = self._compile([output], mode=INTERPRETED, random_seed=seed)
        try:
            return np.array([function(*draw)[0] for draw in zip(psi, theta, strict=True)], float)
        except NotImplementedError:
            # A flat variable with a potential cannot be drawn, so other groups stand in for it.
            return np.random.default_rng(seed).permuted(theta, axis=1)

    @cached_property
    def _parts(self) -> list[tuple[TensorVariable, bool]]:
        """Each term of the log density, and whether it holds any pooled variable."""
        terms = self._flat(self.model.logp(sum=False))
        return [(term, self.theta in set(ancestors([term]))) for term in terms]

    @cached_property
    def _terms(self) -> TensorVariable:
        by_group, shared = pt.zeros(self.n_groups), pt.zeros(())
        for term, pooled in self._parts:
            if pooled:
                by_group += term.sum(axis=tuple(range(1, term.ndim)))
            else:
                shared += term.sum()
        return pt.concatenate([by_group, shared[None]])

    @cached_property
    def _coupled_terms(self) -> TensorVariable:
        total = pt.add(0.0, *(term.sum() for term, _ in self._parts))
        return pt.concatenate([pt.zeros(self.n_groups), total[None]])

    def _has_row_per_group(self, term: TensorVariable) -> bool:
        if not term.ndim:
            return False
        theta = np.hstack([self.start[name].reshape(self.n_groups, -1) for name in self.pooled])
        function = self._compile([term.shape[0]], mode="FAST_COMPILE")
        return function(self.flatten(self.start), theta.astype(float))[0] == self.n_groups

    def _flat(self, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Expressions in the value variables, as expressions in `psi` and `theta` alone."""
        groups = [self.model.rvs_to_values[self.model[name]] for name in self.pooled]
        pieces = unflatten(self.psi, self.values, self.start)
        pieces += unflatten(self.theta, groups, self.start)
        swaps = dict(zip([*self.values, *groups], pieces, strict=True))
        swaps |= {
            data: data.type.make_constant(data.get_value())
            for data in graph_signature(outputs).data
        }
        return graph_replace(list(outputs), swaps, strict=False) if outputs else []

    def _compile(self, outputs: Sequence[TensorVariable], **options: Any) -> Function:
        inputs = [self.psi, self.theta]
        return pm.compile(inputs, outputs, on_unused_input="ignore", trust_input=True, **options)

    def _jit(self, output: TensorVariable) -> kernels.Density:
        inner = self._compile([output], mode="NUMBA").vm.jit_fn

        def density(psi: np.ndarray, theta: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(inner(psi, theta)[0])

        with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
            return numba.njit(kernels.SIGNATURE)(density)


def _fixed_copy(model: pm.Model, pooled: Sequence[str]) -> pm.Model:
    """A copy with constant data and shapes, and the pooled variables on their natural scale."""
    initial = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(initial))  # PyMC cannot copy a model with any
    try:
        return remove_value_transforms(freeze_dims_and_data(model), pooled)
    finally:
        model.rvs_to_initial_values.update(initial)


def _jitter(value: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if value.dtype.kind == "f":
        return value + rng.uniform(-1, 1, value.shape)
    return value + rng.integers(-1, 2, value.shape) * (rng.random(value.shape) < 1 / value.size)
