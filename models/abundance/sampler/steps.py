"""The paper's Gibbs sampler, as step methods on the graph that has each cell's log density."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import GammaRV
from scipy.linalg import lapack

from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.steps import ElementSlice, Step
from envbayes.inference.steps.base import GraphFunction, Point, Seed, Stats, Variables, values_of
from envbayes.models.abundance.data.terms import Block
from envbayes.models.abundance.graph import LATENT
from envbayes.models.abundance.options import NOISE
from envbayes.models.abundance.sampler import kernels
from envbayes.models.abundance.sampler.laplace import prior_mean


class SumOfSquares(NamedTuple):
    """How many normal values a precision governs, and their quadratic form in its penalty."""

    n_values: int | np.ndarray
    squares: TensorVariable


class DensityMetropolis(Step):
    """A random-walk Metropolis move of every surveyed cell's log density, each tuned by itself."""

    name = "density_metropolis"

    def __init__(
        self,
        vars: Variables,
        *,
        model: pm.Model,
        rng: Seed = None,
        **_: object,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.params = GraphFunction(model, values_of(model, ["predictor", NOISE]))
        counts = model["counts"].get_value()
        self.survey = np.empty((2, len(counts)))
        self.survey[kernels.COUNT] = counts
        self.survey[kernels.EXPOSURE] = np.exp(model["log_exposure"].get_value())
        self.restart()

    def restart(self) -> None:
        self.scales = np.full(self.survey.shape[1], 2.0)
        self.n_tuned = 0

    def step(self, point: Point) -> tuple[Point, Stats]:
        mean, precision = self.params(point)
        normals = self.rng.standard_normal(len(self.scales))
        exponentials = self.rng.standard_exponential(len(self.scales))
        gain = 0.0
        if self.tune:
            self.n_tuned += 1
            gain = self.n_tuned**-0.6
        moved = kernels.metropolis_move(
            point[LATENT],
            self.survey,
            mean,
            float(precision),
            self.scales,
            normals,
            exponentials,
            gain,
        )
        return point | {LATENT: moved}, [{}]


class GaussianWeights(Step):
    """Draws the weights of `blocks` together, from their normal conditional."""

    name = "gaussian_weights"

    def __init__(
        self,
        vars: Variables,
        *,
        blocks: Sequence[Block],
        model: pm.Model,
        rng: Seed = None,
        **_: object,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        first = blocks[0].columns.start
        self.slices = [
            slice(block.columns.start - first, block.columns.stop - first) for block in blocks
        ]
        self.penalties = [block.penalty for block in blocks]
        design = model["design"].get_value()[:, first:]
        self.gram, self.mean = design.T @ design, prior_mean(blocks)
        noise, log_density, *precisions = values_of(
            model, [NOISE, LATENT, *(block.precision for block in blocks)]
        )
        residual = log_density - model["offset"]
        if first:  # the coefficients have a user's prior, and another step
            residual -= model["design"][:, :first] @ values_of(model, ["coefficients"])[0]
        block_precisions = pt.stack(
            [precision[block.element] for precision, block in zip(precisions, blocks, strict=True)]
        )
        self.params = GraphFunction(model, [noise, block_precisions, noise * (residual @ design)])
        self.variables: dict[str, slice] = {}
        for block, columns in zip(blocks, self.slices, strict=True):
            start = self.variables.get(block.variable, columns).start
            self.variables[block.variable] = slice(start, columns.stop)

    def conditional(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The conditional's precision matrix, and that matrix times its mean."""
        noise, block_precisions, linear = self.params(point)
        matrix, linear = noise * self.gram, linear.copy()
        for columns, penalty, precision in zip(
            self.slices, self.penalties, block_precisions, strict=True
        ):
            matrix[columns, columns] += precision * penalty
            linear[columns] += precision * penalty @ self.mean[columns]
        return matrix, linear

    def step(self, point: Point) -> tuple[Point, Stats]:
        precision, linear = self.conditional(point)
        root, failed = lapack.dpotrf(precision, lower=True)
        if failed:
            raise SamplingError("The weights have no proper conditional. Narrow the priors.")
        white = lapack.dtrtrs(root, linear, lower=True)[0] + self.rng.standard_normal(len(linear))
        weights = lapack.dtrtrs(root, white, lower=True, trans=1)[0]
        return point | {name: weights[columns] for name, columns in self.variables.items()}, [{}]


class GammaPrecision(Step):
    """Draws a precision that has a gamma prior, from its conjugate conditional."""

    name = "gamma_precision"

    def __init__(
        self,
        vars: Variables,
        *,
        statistic: SumOfSquares,
        model: pm.Model,
        rng: Seed = None,
        **_: object,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        node = model.values_to_rvs[self.vars[0]].owner
        shape, scale = (param.eval(mode=INTERPRETED) for param in node.op.dist_params(node))
        self.shape = shape + statistic.n_values / 2
        self.prior_rate = 1 / scale.astype(float)
        self.squares = GraphFunction(model, [statistic.squares])

    @staticmethod
    def is_conjugate(variable: TensorVariable, model: pm.Model) -> bool:
        """Whether a variable's prior is a gamma whose arguments are constants."""
        is_constant = set(ancestors(variable.owner.inputs)).isdisjoint(model.free_RVs)
        return is_constant and isinstance(variable.owner.op, GammaRV)

    def conditional(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The conditional's shape and rate."""
        return self.shape, self.prior_rate + self.squares(point)[0] / 2

    def step(self, point: Point) -> tuple[Point, Stats]:
        shape, rate = self.conditional(point)
        log_precision = np.log(self.rng.gamma(shape, 1 / rate))
        return point | {self.vars[0].name: np.array(log_precision)}, [{}]


class PaperGibbs(Step):
    """Updates every variable in turn. One whose prior is not conjugate is slice sampled.

    Parameters
    ----------
    vars
        All the graph's free variables.
    blocks
        The blocks of weights.
    sweeps
        How many times one step updates them all.
    model
        The graph, with its latent log densities.
    rng
        A seed or a generator.
    """

    name = "paper_gibbs"

    def __init__(
        self,
        vars: Variables,
        *,
        blocks: Sequence[Block],
        sweeps: int,
        model: pm.Model,
        rng: Seed = None,
        **_: object,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.sweeps = sweeps
        self.parts: list[Step] = [DensityMetropolis([model[LATENT]], model=model, rng=self.rng)]
        gaussian = [block for block in blocks if block.precision in model]
        if gaussian:
            weights = [model[name] for name in dict.fromkeys(block.variable for block in gaussian)]
            self.parts.append(GaussianWeights(weights, blocks=gaussian, model=model, rng=self.rng))
        statistics = _sums_of_squares(model, blocks)
        for variable in model.free_RVs:
            if any(model.rvs_to_values[variable] in part.vars for part in self.parts):
                continue
            statistic = statistics.get(variable.name)
            if statistic is not None and GammaPrecision.is_conjugate(variable, model):
                self.parts.append(
                    GammaPrecision([variable], statistic=statistic, model=model, rng=self.rng)
                )
            else:
                self.parts.append(ElementSlice([variable], model=model, rng=self.rng))

    def step(self, point: Point) -> tuple[Point, Stats]:
        for _ in range(self.sweeps):
            for part in self.parts:
                point = part.step(point)[0]
        return point, [{}]


def _sums_of_squares(model: pm.Model, blocks: Sequence[Block]) -> dict[str, SumOfSquares]:
    """The sufficient statistic of each precision, by its name."""
    log_density, predictor = values_of(model, [LATENT, "predictor"])
    variables = list(dict.fromkeys(block.variable for block in blocks))
    weights = pt.concatenate(values_of(model, variables)) - prior_mean(blocks)
    sums = {
        NOISE: SumOfSquares(
            len(model["counts"].get_value()), ((log_density - predictor) ** 2).sum()
        )
    }
    for name in dict.fromkeys(block.precision for block in blocks):
        governed = [block for block in blocks if block.precision == name]
        sizes = np.array([len(block.penalty) for block in governed])
        squares = pt.stack(
            [weights[block.columns] @ block.penalty @ weights[block.columns] for block in governed]
        )
        index = slice(None) if governed[0].element else 0  # a vector of precisions, or a scalar
        sums[name] = SumOfSquares(sizes[index], squares[index])
    return sums
