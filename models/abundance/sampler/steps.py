"""The paper's Gibbs sampler, as step methods on the graph that has each cell's log density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import GammaRV
from scipy.linalg import lapack

from envbayes.inference.core.support import INTERPRETED
from envbayes.inference.steps import ElementSlice, Step
from envbayes.inference.steps.base import GraphFunction, Point, Stats, values_of
from envbayes.models.abundance.data.terms import Block
from envbayes.models.abundance.options import NOISE
from envbayes.models.abundance.sampler import kernels

LATENT = "log_density"


class DensityWalk(Step):
    """A Metropolis move of every surveyed cell's log density, each tuned by itself."""

    name = "density_walk"

    def __init__(self, vars: Any, *, model: pm.Model, rng: Any = None, **_: Any) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.given = GraphFunction(model, values_of(model, ["predictor", NOISE]))
        exposure = np.exp(model["log_exposure"].get_value())
        self.survey = np.array([model["counts"].get_value(), exposure])
        self.restart()

    def restart(self) -> None:
        self.scales, self.n_tuned = np.full(self.survey.shape[1], 2.0), 0

    def step(self, point: Point) -> tuple[Point, Stats]:
        (mean, precision), size = self.given(point), len(self.scales)
        self.n_tuned += self.tune
        noise = self.rng.standard_normal(size), self.rng.standard_exponential(size)
        gain = self.n_tuned**-0.6 if self.tune else 0.0
        state = point[LATENT], self.survey, mean, float(precision), self.scales
        return point | {LATENT: kernels.walk(*state, *noise, gain)}, [{}]


class GaussianWeights(Step):
    """Draws the weights of `blocks` together, from their normal conditional."""

    name = "gaussian_weights"

    def __init__(
        self, vars: Any, *, blocks: Sequence[Block], model: pm.Model, rng: Any = None, **_: Any
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        first = blocks[0].columns.start
        self.places = [slice(one.columns.start - first, one.columns.stop - first) for one in blocks]
        self.penalties = [one.penalty for one in blocks]
        design = model["design"].get_value()[:, first:]
        self.crossed = design.T @ design
        noise, density, *precisions = values_of(
            model, [NOISE, LATENT, *(one.precision for one in blocks)]
        )
        residual = density - model["offset"]
        if first:  # the coefficients have a prior of the user's own
            residual -= model["design"][:, :first] @ values_of(model, ["coefficients"])[0]
        own = pt.stack([t[one.element] for t, one in zip(precisions, blocks, strict=True)])
        self.given = GraphFunction(model, [noise, own, noise * (residual @ design)])
        self.variables: dict[str, slice] = {}
        for block, at in zip(blocks, self.places, strict=True):
            start = self.variables.get(block.variable, at).start
            self.variables[block.variable] = slice(start, at.stop)

    def conditional(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Its precision matrix, and that times its mean."""
        noise, own, slope = self.given(point)
        precision = noise * self.crossed
        for at, penalty, scale in zip(self.places, self.penalties, own, strict=True):
            precision[at, at] += scale * penalty
        return precision, slope

    def step(self, point: Point) -> tuple[Point, Stats]:
        precision, slope = self.conditional(point)
        root, failed = lapack.dpotrf(precision, lower=True)
        if failed:
            raise SamplingError("The weights have no proper conditional. Narrow the priors.")
        white = lapack.dtrtrs(root, slope, lower=True)[0] + self.rng.standard_normal(len(slope))
        weights = lapack.dtrtrs(root, white, lower=True, trans=1)[0]
        return point | {name: weights[at] for name, at in self.variables.items()}, [{}]


class GammaPrecision(Step):
    """Draws a precision with a gamma prior, given `count` normal values and their `squares`."""

    name = "gamma_precision"

    def __init__(
        self, vars: Any, *, count: Any, squares: Any, model: pm.Model, rng: Any = None, **_: Any
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        node = model.values_to_rvs[self.vars[0]].owner
        shape, scale = (one.eval(mode=INTERPRETED) for one in node.op.dist_params(node))
        self.shape, self.rate = shape + count / 2, 1 / scale.astype(float)
        self.squares = GraphFunction(model, [squares])

    @staticmethod
    def suits(variable: Any, model: pm.Model) -> bool:
        plain = set(ancestors(variable.owner.inputs)).isdisjoint(model.free_RVs)
        return plain and isinstance(variable.owner.op, GammaRV)

    def conditional(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Its shape and rate."""
        return self.shape, self.rate + self.squares(point)[0] / 2

    def step(self, point: Point) -> tuple[Point, Stats]:
        shape, rate = self.conditional(point)
        return point | {self.vars[0].name: np.array(np.log(self.rng.gamma(shape, 1 / rate)))}, [{}]


class PaperGibbs(Step):
    """Every variable, `sweeps` times a step. One whose prior is not conjugate is slice sampled."""

    name = "paper_gibbs"

    def __init__(
        self,
        vars: Any,
        *,
        blocks: Sequence[Block],
        sweeps: int,
        model: pm.Model,
        rng: Any = None,
        **_: Any,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.sweeps, shared = sweeps, {"model": model, "rng": self.rng}
        self.parts: list[Step] = [DensityWalk([model[LATENT]], **shared)]
        if normal := [block for block in blocks if block.precision in model]:
            weights = [model[name] for name in dict.fromkeys(one.variable for one in normal)]
            self.parts.append(GaussianWeights(weights, blocks=normal, **shared))
        sums = _sums_of_squares(model, blocks)
        for variable in model.free_RVs:
            if any(model.rvs_to_values[variable] in part.vars for part in self.parts):
                continue
            if variable.name in sums and GammaPrecision.suits(variable, model):
                self.parts.append(GammaPrecision([variable], **sums[variable.name], **shared))
            else:
                self.parts.append(ElementSlice([variable], **shared))

    def step(self, point: Point) -> tuple[Point, Stats]:
        for _ in range(self.sweeps):
            for part in self.parts:
                point = part.step(point)[0]
        return point, [{}]


def _sums_of_squares(model: pm.Model, blocks: Sequence[Block]) -> dict[str, dict[str, Any]]:
    """For each precision, how many normal values it governs and their weighted squares."""
    density, predictor = values_of(model, [LATENT, "predictor"])
    weights = pt.concatenate(values_of(model, list(dict.fromkeys(one.variable for one in blocks))))
    sums = {
        NOISE: {"count": len(model.coords["cell"]), "squares": ((density - predictor) ** 2).sum()}
    }
    for name in dict.fromkeys(block.precision for block in blocks):
        own = [block for block in blocks if block.precision == name]
        counts = np.array([len(one.penalty) for one in own])
        squares = pt.stack(
            [weights[one.columns] @ one.penalty @ weights[one.columns] for one in own]
        )
        at = slice(None) if own[0].element else 0
        sums[name] = {"count": counts[at], "squares": squares[at]}
    return sums
