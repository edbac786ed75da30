"""The step methods that drive the analog kernels."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from envbayes.inference.steps import GridGibbs, ScalarMetropolis, ScalarSlice, Shortcut, Step
from envbayes.inference.steps.base import GraphFunction, Point, Stats, values_of
from envbayes.inference.support import INTERPRETED
from envbayes.models.analog import kernels
from envbayes.models.analog.process import Neighbours

INPUTS = ("coefficients", "n_lags", "n_analogs", "bandwidth", "process_variance")


def assign(
    graph: pm.Model,
    survey: kernels.Survey,
    neighbours: Neighbours,
    grids: Mapping[str, np.ndarray],
    method: str,
) -> list[Step]:
    """A step for each free variable. Those of hierarchical priors get one too."""
    paper = method == "metropolis"
    free = {name: grid for name, grid in grids.items() if graph[name] in graph.free_RVs}
    density = ProcessDensity(neighbours)
    at_point = for_bandwidth = Shortcut(["process"], INPUTS, density.at_point)
    if "n_analogs" in free and not paper:
        prior = pm.logp(graph["n_analogs"], free["n_analogs"]).eval(mode=INTERPRETED)
        summed = partial(density.summed_over_analogs, free["n_analogs"], prior)
        for_bandwidth = Shortcut(["process"], INPUTS, summed)

    scalars = [v for v in graph.free_RVs if v.ndim == 0 and v.dtype.startswith("float")]
    behind_bandwidth = set(ancestors([graph["bandwidth"]]))
    scalar_step = ScalarMetropolis if paper else ScalarSlice
    # The order matters: once n_analogs is summed out, it must be redrawn before a step reads it.
    steps: list[Step] = [
        scalar_step([v], shortcut=for_bandwidth if v in behind_bandwidth else at_point, model=graph)
        for v in sorted(scalars, key=behind_bandwidth.__contains__)
    ]
    if free:
        on_grid = Shortcut(["process"], INPUTS, density.on_grid)
        variables = [graph[name] for name in free]
        steps.append(
            GridGibbs(variables, joint=not paper, grids=free, shortcut=on_grid, model=graph)
        )
    step = CoefficientMetropolis if paper else CoefficientHMC
    return [*steps, step([graph["coefficients"]], survey, neighbours, model=graph)]


def survey_of(counts: xr.DataArray, prepared: xr.Dataset) -> kernels.Survey:
    parts = counts.fillna(0).T, counts.notnull().T, prepared.basis.T, prepared.offset
    return kernels.Survey(*(np.array(part, dtype=float, order="C") for part in parts))


class ProcessDensity:
    """The graph's `process` term, compiled."""

    def __init__(self, neighbours: Neighbours) -> None:
        self.neighbours = neighbours

    def on_grid(
        self, coefficients: np.ndarray, n_lags: Any, n_analogs: Any, bandwidth: Any, variance: Any
    ) -> np.ndarray:
        first_lag, years, distances = self.neighbours
        lags, analogs = n_lags.reshape(-1) - first_lag, n_analogs.reshape(-1)
        return kernels.process_logp(
            coefficients, years, distances, lags, analogs, float(bandwidth), float(variance)
        )

    def at_point(self, *values: Any) -> float:
        return self.on_grid(*values).item()

    def summed_over_analogs(self, grid: np.ndarray, log_prior: np.ndarray, *values: Any) -> float:
        """Few analogs and a narrow kernel do the same job, so each pins the other if it is held."""
        coefficients, n_lags, _, bandwidth, variance = values
        logp = self.on_grid(coefficients, n_lags, grid, bandwidth, variance)[0]
        return np.logaddexp.reduce(logp + log_prior)


class CoefficientStep(Step):
    """Updates the coefficients on their own scale. The graph holds their logarithms."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"acceptance": (float, [])}

    def __init__(
        self,
        vars: Any,
        survey: kernels.Survey,
        neighbours: Neighbours,
        *,
        model: pm.Model,
        rng: Any = None,
        **_: Any,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.survey, self.neighbours = survey, neighbours
        self.inputs = GraphFunction(model, values_of(model, INPUTS))
        self.restart()

    def conditions(self, point: Point) -> tuple[np.ndarray, np.ndarray, float]:
        """The coefficients, the weight matrix and the process sd at a point."""
        coefficients, n_lags, n_analogs, bandwidth, variance = self.inputs(point)
        first_lag, years, distances = self.neighbours
        lag = int(n_lags) - first_lag
        weights = kernels.weight_matrix(
            years[lag], distances[lag], int(n_analogs), float(bandwidth)
        )
        return coefficients, weights, math.sqrt(variance)

    def step(self, point: Point) -> tuple[Point, Stats]:
        coefficients, acceptance = self.sweep(*self.conditions(point))
        stats = {"acceptance": acceptance.mean()}
        return point | {self.vars[0].name: np.log(coefficients)}, [stats]

    @abstractmethod
    def sweep(
        self, coefficients: np.ndarray, weights: np.ndarray, sd: float
    ) -> tuple[np.ndarray, np.ndarray]: ...


class CoefficientHMC(CoefficientStep):
    """Exact HMC on a normal approximation to each year, and split HMC where that is rejected."""

    name = "coefficient_hmc"
    DURATION = math.pi / 2  # a quarter orbit takes a normal to an independent point
    MOST_STEPS = 32
    TARGET_ACCEPTANCE = 0.85

    def restart(self) -> None:
        n_years = len(self.survey.counts)
        self.step_sizes = np.full(n_years, self.DURATION)
        self.rejection = np.ones(n_years)  # of the approximation's moves, by year
        self.normal: kernels.Gaussians | None = None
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

        given = self.survey, weights, sd, self.normal
        coefficients, quick = kernels.surrogate_sweep(coefficients, *given, self.rng)
        # Every year gets some split HMC, which frees it from a tail that the normal lacks.
        chosen = self.rng.random(len(quick)) < 0.05 + 3 * self.rejection
        n_steps = np.minimum(np.ceil(self.DURATION / self.step_sizes), self.MOST_STEPS)
        sizes = np.minimum(self.DURATION / n_steps, self.step_sizes) * self.rng.uniform(0.8, 1.2)
        n_steps = chosen * n_steps.astype(int)
        coefficients, careful = kernels.hmc_sweep(coefficients, *given, sizes, n_steps, self.rng)
        if self.tune:
            self.rejection += (1 - quick - self.rejection) / min(self.n_tuned, 50)
            error = chosen * (careful - self.TARGET_ACCEPTANCE)
            self.step_sizes *= np.exp(2 * error / math.sqrt(self.n_tuned))
            self.step_sizes = self.step_sizes.clip(1e-4, 2 * self.DURATION)
        return coefficients, 1 - (1 - quick) * (1 - careful)

    def approximate(self, about: np.ndarray, weights: np.ndarray, sd: float) -> kernels.Gaussians:
        """Expand each year's log conditional to second order."""
        survey, means = self.survey, kernels.analog_means(weights, about)
        precisions, gradients = [], []
        for t, values in enumerate(about):
            intensity, _, gradient = kernels.year_terms(
                survey, t, values, about, means, weights, sd
            )
            scaled = survey.basis * (np.sqrt(survey.counts[t]) / intensity)
            process = (1 + (weights[:, t] ** 2).sum()) / sd**2
            precisions.append(
                np.einsum("ji,ki->jk", scaled, scaled) + process * np.eye(len(values))
            )
            gradients.append(gradient)
        covariance = np.linalg.inv(precisions)
        centre = about + np.einsum("tjk,tk->tj", covariance, gradients)
        return kernels.Gaussians(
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
        coefficients, acceptance = kernels.metropolis_sweep(
            coefficients, self.survey, weights, sd, self.scales, self.rng
        )
        if self.tune:
            self.n_tuned += 1
            self.scales *= np.exp(2 * (acceptance - 0.44) / math.sqrt(self.n_tuned))
        return coefficients, acceptance
