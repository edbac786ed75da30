"""The step methods that drive the kernels of the paper's model."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.distributions.count_kernels import log_density, size_terms
from envbayes.inference.forecast.split import Split
from envbayes.inference.steps import CompiledLogp, GridGibbs, ScalarMetropolis, ScalarSlice, Step
from envbayes.inference.steps.base import GraphFunction, Point, Stats, values_of
from envbayes.models.analog.data.inputs import AnalogData
from envbayes.models.analog.data.search import CHOICES, Neighbours
from envbayes.models.analog.graph.noise import size_for
from envbayes.models.analog.options import FAMILY_PARAMETERS
from envbayes.models.analog.published import density_kernels, update_kernels
from envbayes.models.analog.published.graph import typical_counts


class Terms:
    """The graph's `process` and `counts` terms, compiled. They take the values of `inputs`."""

    def __init__(
        self, split: Split, prepared: xr.Dataset, neighbours: Neighbours, names: Sequence[str]
    ) -> None:
        self.neighbours = neighbours
        # In this order, the axes of `on_grid` are those of the grids.
        order = [name for name in (*CHOICES, "n_analogs") if name in names]
        self.inputs = ("coefficients", *order, *(name for name in names if name not in order))
        counts = split.training
        parts = (
            counts.fillna(0).T,
            counts.notnull().T,
            split.exposure.T,
            prepared.basis.T,
            prepared.offset,
        )
        arrays = [np.array(part, dtype=float, order="C") for part in parts]
        self.poisson = density_kernels.Survey._make([*arrays, np.empty((len(split.times), 0)), 0.0])
        self.typical = np.array(typical_counts(split).T, order="C")

    def named(self, inputs: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """The inputs by name."""
        return dict(zip(self.inputs, inputs, strict=True))

    def survey(self, values: Mapping[str, np.ndarray]) -> density_kernels.Survey:
        """The data stage, with the family's parameters at these values."""
        size = size_for(values, self.typical)
        survey = self.poisson._replace(zero_share=float(values.get("zero_inflation", 0)))
        return survey if size is None else survey._replace(size=size)

    def counts(self, *inputs: np.ndarray) -> float:
        """The `counts` term, less the log factorials."""
        counts, seen, exposure, basis, offset, size, zero_share = self.survey(self.named(inputs))
        mean = exposure * (offset + inputs[0] @ basis)
        counts = counts.ravel()
        seen = seen.ravel()
        size = size.ravel()
        return log_density(counts, seen, mean.ravel(), size, zero_share) + size_terms(
            counts, seen, size
        )

    def on_grid(self, *inputs: np.ndarray) -> np.ndarray:
        """The `process` term (row, analog count), for every combination of the whole numbers."""
        values = self.named(inputs)
        choices = np.ix_(*(np.ravel(values.get(name, 0)) for name in CHOICES))
        rows = self.neighbours.row(dict(zip(CHOICES, choices, strict=True))).ravel()
        # Bases that have no neighbour count repeat their rows.
        rows, inverse = (
            np.unique(rows, return_inverse=True) if len(rows) > 1 else (rows, slice(None))
        )
        _, indices, distances = self.neighbours
        scales = float(values["bandwidth"]), float(values["process_variance"])
        analogs = values["n_analogs"].reshape(-1)
        return density_kernels.process_logp(inputs[0], indices, distances, rows, analogs, *scales)[
            inverse
        ]

    def process(self, *inputs: np.ndarray) -> float:
        """The `process` term at one value of each input."""
        return self.on_grid(*inputs).item()

    def summed_over_analogs(
        self, grid: np.ndarray, log_prior: np.ndarray, *inputs: np.ndarray
    ) -> float:
        """The `process` term with `n_analogs` summed out over its grid.

        Few analogs and a narrow kernel do the same job, so each pins the other if it is held.
        """
        logp = self.on_grid(*(self.named(inputs) | {"n_analogs": grid}).values())[0]
        return np.logaddexp.reduce(logp + log_prior)


def assign_steps(
    graph: pm.Model, data: AnalogData, prepared: xr.Dataset, neighbours: Neighbours, method: str
) -> list[Step]:
    """A step for each free variable. Those of hierarchical priors get one too."""
    terms = Terms(data.split, prepared, neighbours, list(data.default_priors))
    is_metropolis = method == "metropolis"
    free = {name: grid for name, grid in data.grids.items() if graph[name] in graph.free_RVs}
    process = for_bandwidth = CompiledLogp(["process"], terms.inputs, terms.process)
    if "n_analogs" in free and not is_metropolis:
        prior = pm.logp(graph["n_analogs"], free["n_analogs"]).eval(mode=INTERPRETED)
        summed = partial(terms.summed_over_analogs, free["n_analogs"], prior)
        for_bandwidth = CompiledLogp(["process"], terms.inputs, summed)

    bandwidth_ancestors = set(ancestors([graph["bandwidth"]]))
    count_ancestors = ancestors([graph[n] for n in terms.inputs if n in FAMILY_PARAMETERS])
    compiled_logps = dict.fromkeys(
        count_ancestors, CompiledLogp(["counts"], terms.inputs, terms.counts)
    )
    compiled_logps |= dict.fromkeys(bandwidth_ancestors, for_bandwidth)
    scalars = [
        variable
        for variable in graph.free_RVs
        if variable.ndim == 0 and variable.dtype.startswith("float")
    ]
    scalar_step = ScalarMetropolis if is_metropolis else ScalarSlice
    # The order matters: once n_analogs is summed out, it must be redrawn before a step reads it.
    steps: list[Step] = [
        scalar_step([variable], compiled_logp=compiled_logps.get(variable, process), model=graph)
        for variable in sorted(scalars, key=bandwidth_ancestors.__contains__)
    ]
    if free:
        on_grid = CompiledLogp(["process"], terms.inputs, terms.on_grid)
        variables = [graph[name] for name in free]
        steps.append(
            GridGibbs(
                variables, joint=not is_metropolis, grids=free, compiled_logp=on_grid, model=graph
            )
        )
    step = CoefficientMetropolis if is_metropolis else CoefficientHMC
    return [*steps, step([graph["coefficients"]], terms, model=graph)]


class CoefficientStep(Step):
    """Updates the coefficients on their own scale. The graph holds their logarithms."""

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
        self.terms, self.survey = terms, terms.poisson
        self.inputs = GraphFunction(model, values_of(model, terms.inputs))
        self.restart()

    def conditions(self, point: Point) -> tuple[np.ndarray, np.ndarray, float]:
        """The coefficients, the weight matrix and the process sd at a point. Sets `survey`."""
        values = self.terms.named(self.inputs(point))
        neighbours = self.terms.neighbours
        self.survey = self.terms.survey(values)
        row = neighbours.row(values)
        weights = density_kernels.weight_matrix(
            neighbours.indices[row],
            neighbours.distances[row],
            int(values["n_analogs"]),
            float(values["bandwidth"]),
        )
        return values["coefficients"], weights, math.sqrt(values["process_variance"])

    def step(self, point: Point) -> tuple[Point, Stats]:
        coefficients, acceptance = self.sweep(*self.conditions(point))
        stats = {"acceptance": acceptance.mean()}
        return point | {self.vars[0].name: np.log(coefficients)}, [stats]

    @abstractmethod
    def sweep(
        self, coefficients: np.ndarray, weights: np.ndarray, sd: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Update every coefficient. Returns them, with the acceptance probabilities."""


class CoefficientHMC(CoefficientStep):
    """Exact HMC on a normal approximation to each year, and split HMC where that is rejected."""

    name = "coefficient_hmc"
    DURATION = math.pi / 2  # a quarter orbit takes a normal to an independent point
    MAX_STEPS = 32
    TARGET_ACCEPTANCE = 0.85

    def restart(self) -> None:
        n_years = len(self.survey.counts)
        self.step_sizes = np.full(n_years, self.DURATION)
        self.rejection = np.ones(n_years)  # of the approximation's moves, by year
        self.normal: update_kernels.NormalApproximation | None = None
        self.window: list[np.ndarray] = []
        self.n_tuned = 0

    def sweep(
        self, coefficients: np.ndarray, weights: np.ndarray, sd: float
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.tune:
            self.n_tuned += 1
            self.window.append(coefficients.copy())
            # Windows double in length, and leave the end of tuning to the step sizes.
            if self.n_tuned.bit_count() == 1 and self.n_tuned <= 0.8 * self.n_tune:
                self.normal = self.approximate(np.mean(self.window, axis=0), weights, sd)
                self.window = []
        if self.normal is None:
            self.normal = self.approximate(coefficients, weights, sd)

        conditions = self.survey, weights, sd, self.normal
        coefficients, surrogate_acceptance = update_kernels.surrogate_sweep(
            coefficients, *conditions, self.rng
        )
        # Every year gets some split HMC, which frees it from a tail that the normal lacks.
        chosen = self.rng.random(len(surrogate_acceptance)) < 0.05 + 3 * self.rejection
        n_steps = np.minimum(np.ceil(self.DURATION / self.step_sizes), self.MAX_STEPS)
        sizes = np.minimum(self.DURATION / n_steps, self.step_sizes) * self.rng.uniform(0.8, 1.2)
        n_steps = chosen * n_steps.astype(int)
        coefficients, hmc_acceptance = update_kernels.hmc_sweep(
            coefficients, *conditions, sizes, n_steps, self.rng
        )
        if self.tune:
            self.rejection += (1 - surrogate_acceptance - self.rejection) / min(self.n_tuned, 50)
            error = chosen * (hmc_acceptance - self.TARGET_ACCEPTANCE)
            self.step_sizes *= np.exp(2 * error / math.sqrt(self.n_tuned))
            self.step_sizes = self.step_sizes.clip(1e-4, 2 * self.DURATION)
        return coefficients, 1 - (1 - surrogate_acceptance) * (1 - hmc_acceptance)

    def approximate(
        self, point: np.ndarray, weights: np.ndarray, sd: float
    ) -> update_kernels.NormalApproximation:
        """Expand each year's log conditional to second order."""
        survey = self.survey
        means = density_kernels.analog_means(weights, point)
        precisions, gradients = [], []
        for t, values in enumerate(point):
            intensity, _, grad = density_kernels.year_terms(
                survey, t, values, point, means, weights, sd
            )
            information = survey.counts[t]
            if survey.size.size:
                information = information / (1 + survey.exposure[t] * intensity / survey.size[t])
            scaled = survey.basis * (np.sqrt(information) / intensity)
            process = (1 + (weights[:, t] ** 2).sum()) / sd**2
            precisions.append(
                np.einsum("ji,ki->jk", scaled, scaled) + process * np.eye(len(values))
            )
            gradients.append(grad)
        covariance = np.linalg.inv(precisions)
        centre = point + np.einsum("tjk,tk->tj", covariance, gradients)
        return update_kernels.NormalApproximation(
            centre, np.array(precisions), covariance, np.linalg.cholesky(covariance)
        )


class CoefficientMetropolis(CoefficientStep):
    """The paper's componentwise Metropolis, with each width tuned to accept 44%."""

    name = "coefficient_metropolis"

    def restart(self) -> None:
        self.scales = np.full((len(self.survey.counts), len(self.survey.basis)), 0.3)
        self.n_tuned = 0

    def sweep(
        self, coefficients: np.ndarray, weights: np.ndarray, sd: float
    ) -> tuple[np.ndarray, np.ndarray]:
        coefficients, acceptance = update_kernels.metropolis_sweep(
            coefficients, self.survey, weights, sd, self.scales, self.rng
        )
        if self.tune:
            self.n_tuned += 1
            self.scales *= np.exp(2 * (acceptance - 0.44) / math.sqrt(self.n_tuned))
        return coefficients, acceptance


def draw_starts(
    data: AnalogData, prepared: xr.Dataset, chains: int, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Starting coefficients (chain, time, component), and plausible values of some scalars."""
    fitted = prepared.nmf_coefficients.to_numpy()
    small = 0.01 * fitted.mean()
    variance = fitted.var(axis=0).mean() + small**2
    coefficients = (fitted + small) * rng.lognormal(0, 0.1, (chains, *fitted.shape))
    return coefficients, {"process_variance": rng.lognormal(np.log(variance), 1, 100)}
