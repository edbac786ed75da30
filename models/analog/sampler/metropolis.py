"""The paper's sampling scheme, one parameter at a time, on the memory variant's graph."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from envbayes.inference.steps import CompiledLogp, GridGibbs, ScalarMetropolis, Step
from envbayes.inference.steps.base import GraphFunction, Point, Stats, values_of
from envbayes.models.analog.sampler import process_kernels as kernels
from envbayes.models.analog.sampler.density import LEVEL, NOISE, Density, Values


def assign(
    graph: pm.Model, density: Density, names: Sequence[str], grids: Mapping[str, np.ndarray]
) -> list[Step]:
    terms, inputs = Terms(density, names), ("coefficients", *names)
    of_counts = set(ancestors([graph[name] for name in names if name in LEVEL + NOISE]))
    both = CompiledLogp(["process", "counts"], inputs, terms.both)
    process = CompiledLogp(["process"], inputs, terms.process)
    steps: list[Step] = [
        ScalarMetropolis([v], compiled_logp=both if v in of_counts else process, model=graph)
        for v in graph.free_RVs
        if v.ndim == 0 and v.name not in grids
    ]
    if free := {name: grid for name, grid in grids.items() if graph[name] in graph.free_RVs}:
        on_grid, variables = (
            CompiledLogp(["process"], inputs, terms.on_grid),
            [graph[n] for n in free],
        )
        steps.append(
            GridGibbs(variables, joint=False, grids=free, compiled_logp=on_grid, model=graph)
        )
    return [*steps, CoefficientWalk([graph["coefficients"]], terms, model=graph)]


class Terms:
    """The density's terms as functions of the coefficients and then the scalars, in order."""

    def __init__(self, density: Density, names: Sequence[str]) -> None:
        self.density, self.names = density, list(names)

    def values(self, scalars: Sequence[Any]) -> Values:
        return {name: value.item() for name, value in zip(self.names, scalars, strict=True)}

    def process(self, coefficients: np.ndarray, *scalars: Any) -> float:
        return kernels.process_logp(self.density.process(self.values(scalars)), coefficients)

    def both(self, coefficients: np.ndarray, *scalars: Any) -> float:
        counts = self.density.log_likelihood(self.values(scalars), coefficients)
        return counts + self.process(coefficients, *scalars)

    def on_grid(self, coefficients: np.ndarray, *scalars: Any) -> list[float]:
        cells = itertools.product(*(values.reshape(-1) for values in scalars))
        return [self.process(coefficients, *cell) for cell in cells]


class CoefficientWalk(Step):
    """Componentwise Metropolis, with each width tuned to accept 44%."""

    name = "coefficient_walk"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance": (float, [])}

    def __init__(
        self, vars: Any, terms: Terms, *, model: pm.Model, rng: Any = None, **_: Any
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.terms = terms
        self.scalars = GraphFunction(model, values_of(model, terms.names))
        self.restart()

    def restart(self) -> None:
        history, basis = self.terms.density.history, self.terms.density.basis
        self.scales, self.n_tuned = np.full((len(history.counts), len(basis.patterns)), 0.05), 0

    def step(self, point: Point) -> tuple[Point, Stats]:
        density, values = self.terms.density, self.terms.values(self.scalars(point))
        given = *density.data(values), density.process(values)
        moved, acceptance = kernels.metropolis_sweep(
            *given, point["coefficients"], self.scales, self.rng
        )
        if self.tune:
            self.n_tuned += 1
            self.scales *= np.exp(2 * (acceptance - 0.44) / math.sqrt(self.n_tuned))
        return point | {"coefficients": moved}, [{"acceptance": acceptance.mean()}]
