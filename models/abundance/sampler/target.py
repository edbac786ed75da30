"""The density that NUTS samples, in coordinates that are fitted to the posterior first."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from scipy import optimize

from envbayes.data.space.mesh import Mesh
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.logp.compiled import CompiledLogp
from envbayes.inference.logp.prior_logp import unbounded
from envbayes.inference.logp.target import Target
from envbayes.models.abundance.data.build import AbundanceData, Part
from envbayes.models.abundance.graph import DEFAULT_RANGE
from envbayes.models.abundance.options import POWER
from envbayes.models.abundance.sampler.decorrelation import Decorrelation
from envbayes.models.abundance.sampler.density import AbundanceLogp, JointLogp
from envbayes.models.abundance.sampler.field import Expansion, Field, WhitenedField
from envbayes.models.abundance.sampler.laplace import Laplace, derivatives, point_logps

MAX_ROUNDS = 8
MAX_ITERATIONS = 60  # of the optimiser, in each round
MAX_MOVE = 1.5  # of an unconstrained parameter in a round, as the coordinates are local
SETTLED = 0.05  # a round in which none moves further is the last
NOISE_STEP = 1.1  # the factor by which the noise's precision is raised, to see what that does

type Values = Mapping[str, np.ndarray]


def build_target(
    graph: pm.Model,
    data: AbundanceData,
    prepared: xr.Dataset,
    priors: Mapping[str, PriorOrConstant],
    laplaces: Sequence[Laplace],
) -> Target:
    """The model's density for NUTS, from each part's approximation.

    Those leave out any field, and guess a Tweedie's power. For such models, each round climbs to
    the mode in the current coordinates and expands the likelihood again there. The Jacobian of the
    coordinates stands for the Laplace determinant, so that mode is near the parameters' marginal
    one.

    Parameters
    ----------
    graph, data, prepared, priors
        The model's.
    laplaces
        What `approximate` gives for each part.

    Returns
    -------
    Target
    """
    mesh = Mesh.from_dataset(prepared) if "nodes" in prepared else None
    builders = [
        _PartLogp(data, part, prepared, laplace, laplace.blocks[0].variable in priors, mesh)
        for part, laplace in zip(data.parts, laplaces, strict=True)
    ]
    start = initial_coefficients(graph, laplaces)
    if mesh is None and POWER not in priors:
        return Target(graph, _joined([builder.initial() for builder in builders]), start)

    logp = _joined([builder.expanded({}) for builder in builders])
    # Low-rank adaptation is slow among so many coordinates, and only kept weights need it.
    is_whitened = mesh is not None and not any(builder.keep_coefficients for builder in builders)
    target = Target(graph, logp, start, "diag" if is_whitened else "low_rank")
    target.compile()
    for _ in range(MAX_ROUNDS):
        mode = _climb(target)
        vector = mode[logp.n_latent :]
        moved = np.abs(vector - target.centre[logp.n_latent :]).max(initial=0)
        values = target.priors.named(target.priors.values(vector)) | target.variables(mode)
        logp = _joined([builder.expanded(values) for builder in builders])
        target = target.recentred(logp, vector)
        if moved < SETTLED and np.abs(mode[: logp.n_latent]).max() < 1:
            break
    if is_whitened and target.priors.kept:
        return target.reparameterised(Decorrelation(target))
    return target


def initial_coefficients(graph: pm.Model, laplaces: Sequence[Laplace]) -> dict[str, np.ndarray]:
    """Each part's coefficients at its mode, unless a prior may rule that out."""
    blocks = [(laplace.blocks[0], laplace.weights) for laplace in laplaces]
    return unbounded(graph, {block.variable: weights[block.columns] for block, weights in blocks})


class _PartLogp:
    """Builds one part's density, in coordinates that suit some values of its variables."""

    def __init__(
        self,
        data: AbundanceData,
        part: Part,
        prepared: xr.Dataset,
        laplace: Laplace,
        keep_coefficients: bool,
        mesh: Mesh | None,
    ) -> None:
        self.part, self.laplace, self.keep_coefficients = part, laplace, keep_coefficients
        self.design = data.terms.design(prepared, part.rows)
        self.logp = partial(AbundanceLogp, data.survey.variable, part, self.design)
        self.field = None if mesh is None else Field(data, part, mesh)
        self.guesses = DEFAULT_RANGE * (mesh.extent if mesh else 1), 1.0, 0.5, 0.5

    def initial(self) -> AbundanceLogp:
        """In the coordinates of the first approximation, which has no field."""
        return self.logp(self.laplace, self.keep_coefficients)

    def expanded(self, values: Values) -> AbundanceLogp:
        """About some values by name. For any that are absent, the first approximation serves."""
        part, design, field = self.part, self.design, self.field
        laplace = self._at(values)
        regression = predictor = design @ laplace.weights
        if field is not None:
            layers = field.layers(values)
            predictor = regression + field.at_points(layers)
        _, slope, curvature = derivatives(partial(point_logps, part, laplace.noise), predictor)
        weighted = design.T * curvature
        linear = slope @ design + weighted @ predictor
        laplace = laplace._replace(information=weighted @ design, linear=linear)
        if field is None:
            return self.logp(laplace, self.keep_coefficients)

        laplace = laplace._replace(point_information=weighted)
        noise_precision, exponent = 1.0, 0.0
        if laplace.noise:
            noise_precision, *others = laplace.noise
            logps = partial(point_logps, part, [NOISE_STEP * noise_precision, *others])
            growth = derivatives(logps, predictor)[2].sum() / curvature.sum()
            exponent = float(np.clip(np.log(growth) / np.log(NOISE_STEP), 0, 1))
        guesses = zip(field.inputs, self.guesses, strict=False)
        params = np.array([values.get(name, guess) for name, guess in guesses], float)
        expansion = Expansion(layers, params, noise_precision, curvature, exponent)
        n_kept = laplace.blocks[0].columns.stop if self.keep_coefficients else 0
        whitened = WhitenedField(field, expansion, laplace, n_kept)
        return self.logp(laplace, self.keep_coefficients, whitened)

    def _at(self, values: Values) -> Laplace:
        """The first approximation, with its weights, precisions and noise moved to some values."""
        if not values:
            return self.laplace
        blocks, precisions = self.laplace.blocks, self.laplace.precisions.copy()
        for number, block in enumerate(blocks):
            if block.precision in values:
                precisions[number] = values[block.precision][block.element]
        variables = dict.fromkeys(block.variable for block in blocks)
        return self.laplace._replace(
            weights=np.concatenate([values[name] for name in variables]),
            precisions=precisions,
            noise=[float(values[name]) for name in self.part.parameters],
        )


def _joined(parts: Sequence[AbundanceLogp]) -> CompiledLogp:
    return parts[0] if len(parts) == 1 else JointLogp(parts)


def _climb(target: Target) -> np.ndarray:
    """The best position that a short search from the target's centre finds."""

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        logp, grad = target(position)
        if not np.isfinite(logp + grad.sum()):
            return 1e300, np.zeros(len(position))
        return -logp, -grad

    reach = np.full(len(target.centre), np.inf)
    reach[target.compiled_logp.n_latent :] = MAX_MOVE
    bounds = optimize.Bounds(target.centre - reach, target.centre + reach)
    options = {"maxiter": MAX_ITERATIONS, "ftol": 1e-7}
    return optimize.minimize(loss, target.centre, jac=True, bounds=bounds, options=options).x
