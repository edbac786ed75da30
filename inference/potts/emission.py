"""The emission model of any PyMC graph in which a site's data depend on its own label alone."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy.optimize import minimize

from envbayes.data.core.errors import InputError, listing
from envbayes.inference.potts.distribution import potts_parts
from envbayes.inference.potts.em import Parameters
from envbayes.inference.steps.base import GraphFunction, Point


def terms_below(model: pm.Model, labels: TensorVariable) -> list[TensorVariable]:
    """The variables and potentials whose log densities depend directly on the labels."""
    terms = [term for term in model.basic_RVs + model.potentials if term is not labels]
    return [
        term for term in terms if labels in ancestors(term.owner.inputs, blockers=model.basic_RVs)
    ]


def emission_graph(
    model: pm.Model,
    labels: TensorVariable,
    data: Mapping[TensorVariable, TensorVariable] | None = None,
) -> TensorVariable:
    """(n_classes, n_sites): each site's log density in each class, in the value variables.

    `data` maps observed variables to what should stand in for their observations.
    """
    _, n_classes, neighbours = potts_parts(labels)
    n_sites, value, data = neighbours.n_sites, model.rvs_to_values[labels], data or {}
    total = pt.zeros(n_sites)
    for term in terms_below(model, labels):
        if term in data:
            (part,) = model.replace_rvs_by_values([pm.logp(term, data[term])])
        else:
            (part,) = model.logp([term], jacobian=False, sum=False)
        total += part.reshape((n_sites, -1)).sum(axis=1)
    rows = [
        graph_replace(total, {value: pt.full(n_sites, k, dtype=value.dtype)}, strict=False)
        for k in range(n_classes)
    ]
    return pt.stack(rows)


def check_emission(model: pm.Model, labels: TensorVariable) -> None:
    """Refuse a graph whose log density is not the sum of its sites' emissions."""
    _, n_classes, neighbours = potts_parts(labels)
    terms, n_sites = terms_below(model, labels), neighbours.n_sites
    if not terms:
        return
    jittered = {variable for variable in model.free_RVs if variable.dtype.startswith("float")}
    point = make_initial_point_fn(model=model, jitter_rvs=jittered)(0)
    point[labels.name] = drawn = np.random.default_rng(0).integers(n_classes, size=n_sites)
    try:
        outputs = [emission_graph(model, labels), model.logp(terms, jacobian=False)]
        by_class, joint = GraphFunction(model, outputs)(point)
        separable = np.isclose(by_class[drawn, np.arange(n_sites)].sum(), joint, rtol=1e-9)
    except (ValueError, AssertionError):
        separable = False
    if not separable:
        raise InputError(
            f"in {listing(term.name for term in terms)}, each site's data must depend on that "
            f"site's label alone. Give them a first dimension with the field's {n_sites:,} sites, "
            "or pass `emission`."
        )


class Scales:
    """Converts some free variables between their natural scale and the sampler's."""

    def __init__(self, model: pm.Model, variables: Sequence[TensorVariable]) -> None:
        self.names = [variable.name for variable in variables]
        self.values = [model.rvs_to_values[variable].name for variable in variables]
        transformed = []
        for variable in variables:
            transform = model.rvs_to_transforms[variable]
            if transform is None:
                transformed.append(variable)
            else:
                transformed.append(transform.forward(variable, *variable.owner.inputs))
        self.forward = pm.compile(variables, transformed, on_unused_input="ignore")
        self.backward = GraphFunction(model, model.replace_rvs_by_values(variables))

    def to_point(self, parameters: Parameters) -> Point:
        """The value variables, on the sampler's scale, for parameters on their natural scale."""
        values = self.forward(*(parameters[name] for name in self.names))
        return dict(zip(self.values, map(np.array, values), strict=True))

    def to_parameters(self, point: Point) -> Parameters:
        """The parameters, on their natural scale, at a sampler's point."""
        return dict(zip(self.names, map(np.array, self.backward(point)), strict=True))


def emission_variables(model: pm.Model, labels: TensorVariable) -> list[TensorVariable]:
    """The free variables on which the emissions depend directly."""
    inputs = [variable for term in terms_below(model, labels) for variable in term.owner.inputs]
    needed = set(ancestors(inputs, blockers=model.basic_RVs))
    return [
        variable for variable in model.free_RVs if variable in needed and variable is not labels
    ]


class GraphEmission:
    """An `Emission` read from a graph. Its M step is L-BFGS on the likelihood, with no priors.

    Parameters
    ----------
    model
        The graph. Only observed variables may depend on the labels.
    labels
        Its `Potts` variable.
    """

    def __init__(self, model: pm.Model, labels: TensorVariable) -> None:
        check_emission(model, labels)
        terms, free = terms_below(model, labels), emission_variables(model, labels)
        if unobserved := [term.name for term in terms if term not in model.observed_RVs]:
            raise InputError(
                f"{listing(unobserved)} depend on the labels but are not observed variables, which "
                "EM needs. Integrate them out, or pass `emission`."
            )
        if not free or any(not variable.dtype.startswith("float") for variable in free):
            raise InputError("EM needs observed variables whose parameters are all continuous.")
        self.scales = Scales(model, free)
        self.initial = self.scales.to_parameters(model.initial_point(0))
        values = [model.rvs_to_values[variable] for variable in free]
        data, weights = {term: term.type() for term in terms}, pt.matrix()
        emission = emission_graph(model, labels, data)
        objective = -(weights * emission).sum()
        inputs, unused = [*values, *data.values()], {"on_unused_input": "ignore"}
        self._densities = pm.compile(inputs, emission, **unused)
        self._objective = pm.compile([weights, *inputs], [objective, *pt.grad(objective, values)])
        self._draw = pm.compile([labels, *free], terms, **unused)
        self.data = [model.rvs_to_values[term].eval() for term in terms]
        self.observed = np.ones(potts_parts(labels).neighbours.n_sites, bool)
        features = np.hstack([array.reshape(len(self.observed), -1) for array in self.data])
        self.features = features / np.maximum(features.std(axis=0), 1e-300)

    def log_densities(self, parameters: Parameters) -> np.ndarray:
        """(n_classes, n_sites): the log density of each site's data in each class."""
        densities = self._densities(*self.scales.to_point(parameters).values(), *self.data)
        return np.ascontiguousarray(densities)

    def maximise(self, weights: np.ndarray, start: Parameters | None) -> Parameters:
        """The M step, from `start` or else from the graph's initial point."""
        point = self.scales.to_point(start or self.initial)
        ends = np.cumsum([value.size for value in point.values()])[:-1]

        def split(flat: np.ndarray) -> Point:
            parts = zip(point.items(), np.split(flat, ends), strict=True)
            return {name: part.reshape(like.shape) for (name, like), part in parts}

        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            value, *grads = self._objective(weights, *split(flat).values(), *self.data)
            return float(value), np.concatenate([np.ravel(grad) for grad in grads])

        flat = np.concatenate([value.ravel() for value in point.values()])
        optimum = minimize(objective, flat, jac=True, method="L-BFGS-B", options={"ftol": 1e-12})
        return self.scales.to_parameters(split(optimum.x))

    def degenerate(self, parameters: Parameters) -> bool:
        """Whether any parameter is not finite."""
        return not all(np.isfinite(value).all() for value in parameters.values())

    def simulate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """A copy whose data are drawn from the graph, given the labels and parameters."""
        for shared in self._draw.get_shared():
            if isinstance(shared.get_value(borrow=True), np.random.Generator):
                shared.set_value(rng.spawn(1)[0], borrow=True)
        other = copy(self)
        other.data = self._draw(labels, *(parameters[name] for name in self.scales.names))
        return other
