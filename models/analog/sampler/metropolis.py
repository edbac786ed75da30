"""The paper's sampling scheme, one parameter at a time, on the memory variant's graph."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from envbayes.inference.steps import CompiledLogp, GridGibbs, ScalarMetropolis, Step
from envbayes.inference.steps.base import GraphFunction, Point, Stats, values_of
from envbayes.models.analog.sampler.density import LEVEL_PARAMS, NOISE_PARAMS, Density, Values
from envbayes.models.analog.sampler.process_kernels import process_logp
from envbayes.models.analog.sampler.update_kernels import metropolis_sweep


def metropolis_steps(
    graph: pm.Model, density: Density, names: Sequence[str], grids: Mapping[str, np.ndarray]
) -> list[Step]:
    """A random walk on each continuous variable, and an exact draw of each whole number."""
    terms = Terms(density, names)
    inputs = ("coefficients", *names)
    in_counts = set(
        ancestors([graph[name] for name in names if name in LEVEL_PARAMS + NOISE_PARAMS])
    )
    both = CompiledLogp(["process", "counts"], inputs, terms.both)
    process = CompiledLogp(["process"], inputs, terms.process)
    steps: list[Step] = [
        ScalarMetropolis(
            [variable], compiled_logp=both if variable in in_counts else process, model=graph
        )
        for variable in graph.free_RVs
        if variable.ndim == 0 and variable.name not in grids
    ]
    free = {name: grid for name, grid in grids.items() if graph[name] in graph.free_RVs}
    if free:
        on_grid = CompiledLogp(["process"], inputs, terms.on_grid)
        variables = [graph[n] for n in free]
        steps.append(
            GridGibbs(variables, joint=False, grids=free, compiled_logp=on_grid, model=graph)
        )
    return [*steps, CoefficientWalk([graph["coefficients"]], terms, model=graph)]


class Terms:
    """The density's terms as functions of the coefficients and then the scalars, in order."""

    def __init__(self, density: Density, names: Sequence[str]) -> None:
        self.density, self.names = density, list(names)

    def values(self, scalars: Sequence[np.ndarray]) -> Values:
        """The scalars by name."""
        return {name: value.item() for name, value in zip(self.names, scalars, strict=True)}

    def process(self, coefficients: np.ndarray, *scalars: np.ndarray) -> float:
        """The graph's `process` term."""
        return process_logp(self.density.process(self.values(scalars)), coefficients)

    def both(self, coefficients: np.ndarray, *scalars: np.ndarray) -> float:
        """The sum of the graph's `process` and `counts` terms."""
        counts = self.density.log_likelihood(self.values(scalars), coefficients)
        return counts + self.process(coefficients, *scalars)

    def on_grid(self, coefficients: np.ndarray, *scalars: np.ndarray) -> list[float]:
        """The `process` term for every combination of the scalars' values."""
        cells = itertools.product(*(values.reshape(-1) for values in scalars))
        return [self.process(coefficients, *cell) for cell in cells]


class CoefficientWalk(Step):
    """Componentwise Metropolis, with each width tuned to accept 44%."""

    name = "coefficient_walk"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance": (float, [])}

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        terms: Terms,
        *,
        model: pm.Model,
        rng: np.random.Generator | int | None = None,
        **_: object,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.terms = terms
        self.scalars = GraphFunction(model, values_of(model, terms.names))
        self.restart()

    def restart(self) -> None:
        history = self.terms.density.history
        basis = self.terms.density.basis
        self.scales = np.full((len(history.counts), len(basis.patterns)), 0.05)
        self.n_tuned = 0

    def step(self, point: Point) -> tuple[Point, Stats]:
        density = self.terms.density
        values = self.terms.values(self.scalars(point))
        moved, acceptance = metropolis_sweep(
            *density.count_args(values),
            density.process(values),
            point["coefficients"],
            self.scales,
            self.rng,
        )
        if self.tune:
            self.n_tuned += 1
            self.scales *= np.exp(2 * (acceptance - 0.44) / math.sqrt(self.n_tuned))
        return point | {"coefficients": moved}, [{"acceptance": acceptance.mean()}]
