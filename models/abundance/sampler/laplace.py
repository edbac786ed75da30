"""A normal approximation to the weights' posterior.

It sets where the samplers start and how they move. It has no effect on their target.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, optimize

from envbayes.inference.core.prior_forms import Horseshoe, as_number, is_fixed, split_prior
from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.inference.core.support import typical_value
from envbayes.models.abundance.data.build import AbundanceData, Part
from envbayes.models.abundance.data.terms import Block
from envbayes.models.abundance.graph import DEFAULT_LOG_PRECISION, level_coefficients
from envbayes.models.abundance.options import NOISE, POWER

DIFFERENCE_STEP = 0.01  # of the predictor, in its finite differences
MAX_ROUNDS = 15
MAX_NEWTON_STEPS = 50
MAX_HALVINGS = 30
INITIAL_POWER = 1.5
WORKING_PRIOR_SD = 2.0  # of each log precision, whatever its real prior


class Laplace(NamedTuple):
    """The log-likelihood of weights w is near ``linear @ w - w @ information @ w / 2``.

    Attributes
    ----------
    weights
        The posterior mode, about which the likelihood is expanded.
    information, linear
        The expansion's (weight, weight) matrix and (weight,) vector.
    blocks, precisions
        The blocks of weights, and an estimate of each one's precision.
    noise
        An estimate of each of the family's parameters.
    point_information
        Under a field, (weight, point): what a rise of the field at each point takes from `linear`.
    """

    weights: np.ndarray
    information: np.ndarray
    linear: np.ndarray
    blocks: list[Block]
    precisions: np.ndarray
    noise: list[float]
    point_information: np.ndarray | None = None


def approximate(
    data: AbundanceData,
    part: Part,
    prepared: xr.Dataset,
    priors: Mapping[str, PriorOrConstant],
    centre: np.ndarray,
) -> Laplace:
    """Alternate Newton's method for the weights with Fellner-Schall steps for the precisions.

    `centre` is the coefficients' prior mean. Any Matérn field is left out, and
    `target.build_target` goes on from here to include it.
    """
    terms, prefix = data.terms, part.prefix
    blocks = terms.blocks(prepared, prefix, centre)
    design = terms.design(prepared, part.rows)
    if blocks[0].variable in priors:
        blocks[0] = _with_user_prior(blocks[0], priors[blocks[0].variable])
        priors = {**priors, blocks[0].precision: 1.0}

    def element_prior(name: str, element: tuple[int, ...]) -> Any:
        parts = split_prior(priors[name])
        return parts[element[0] if len(parts) > 1 else 0]

    def initial(name: str, unit: float, element: tuple[int, ...] = ()) -> float:
        prior = element_prior(name, element)
        return prior if is_fixed(prior) else unit * np.exp(DEFAULT_LOG_PRECISION)

    def noise_logps(predictor: np.ndarray, others: list[float], precision: float) -> np.ndarray:
        return point_logps(part, [precision, *others], predictor)

    units = {prefix + name: unit for name, unit in terms.unit_precisions(prepared).items()}
    units[blocks[0].precision] = np.array(0.01 / len(data.survey))
    units[f"{prefix}time_precision"] = np.array(1.0)
    is_free = [not is_fixed(element_prior(block.precision, block.element)) for block in blocks]
    centres = np.array(
        [
            initial(block.precision, units[block.precision][block.element], block.element)
            for block in blocks
        ]
    )
    precisions = centres.copy()
    noise = [initial(NOISE, 1)] if part.parameters else []
    if POWER in part.parameters:
        power = priors[POWER]
        noise.append(INITIAL_POWER if isinstance(power, Prior) else as_number(power))

    # The weights start at the survey's overall density.
    weights = np.zeros(design.shape[1])
    weights[blocks[0].columns] = level_coefficients(data, prepared, part, part.level)
    mean = prior_mean(blocks)
    for _ in range(MAX_ROUNDS):
        penalty = prior_precision(blocks, precisions)
        weights, information, grad = _find_mode(
            design, mean, penalty, weights, partial(point_logps, part, noise)
        )
        cov = solve(information + penalty, np.eye(len(weights)))
        previous = [*precisions, *noise]
        for number in np.flatnonzero(is_free):
            columns, matrix = blocks[number].columns, blocks[number].penalty
            effective_df = len(matrix) - precisions[number] * (cov[columns, columns] * matrix).sum()
            departures = (weights - mean)[columns]
            squares = departures @ matrix @ departures
            logp = partial(_normal_logp, effective_df, squares)
            precisions[number] = _precision_mode(logp, centres[number])
        if noise and isinstance(priors[NOISE], Prior):
            logps = partial(noise_logps, design @ weights, noise[1:])
            noise[0] = _precision_mode(logps, initial(NOISE, 1))
        if np.allclose([*precisions, *noise], previous, rtol=0.03, atol=0):
            break
    return Laplace(weights, information, grad + information @ weights, blocks, precisions, noise)


def point_logps(part: Part, noise: Sequence[float], predictor: np.ndarray) -> np.ndarray:
    """Each observation's log density, at the family's parameters and a predictor with no offset."""
    params = part.params(np.array([value]) for value in noise)
    shifted = (predictor + part.offset)[:, None]
    return part.family.log_density(part.observed[:, None], shifted, params)[:, 0]


def derivatives(
    logps: Callable[[np.ndarray], np.ndarray], predictor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each observation's log density, with its slope and its information in the predictor."""
    below = logps(predictor - DIFFERENCE_STEP)
    middle = logps(predictor)
    above = logps(predictor + DIFFERENCE_STEP)
    curvature = ((2 * middle - below - above) / DIFFERENCE_STEP**2).clip(min=0)
    return middle, (above - below) / (2 * DIFFERENCE_STEP), curvature


def scatter_log_densities(
    data: AbundanceData,
    prepared: xr.Dataset,
    laplace: Laplace,
    chains: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Starting (chain, point) log densities, between each point's fit and its count."""
    count, rows, (noise_precision,) = data.survey.response, data.survey_rows, laplace.noise
    fitted = data.terms.design(prepared, rows) @ laplace.weights + rows.offset
    observed = np.log(count.clip(min=0.5) / data.survey.exposure)
    precision = noise_precision + count
    mean = (noise_precision * fitted + count * observed) / precision
    scale = rng.lognormal(0, 0.3, (chains, 1))
    noise = rng.standard_normal((chains, len(count))) / np.sqrt(precision)
    return mean + scale * noise


def prior_mean(blocks: Sequence[Block]) -> np.ndarray:
    """The prior mean of all the weights."""
    return np.concatenate([np.broadcast_to(block.mean, len(block.penalty)) for block in blocks])


def prior_precision(blocks: list[Block], precisions: np.ndarray) -> np.ndarray:
    """The block-diagonal prior precision matrix of all the weights."""
    pairs = zip(precisions, blocks, strict=True)
    return linalg.block_diag(*(precision * block.penalty for precision, block in pairs))


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with a positive definite matrix, which rounding may have left just short of that."""
    scale = matrix.diagonal() ** -0.5
    factor = linalg.cho_factor(matrix * np.outer(scale, scale) + 1e-12 * np.eye(len(scale)))
    return (scale * linalg.cho_solve(factor, (scale * right.T).T).T).T


def _with_user_prior(block: Block, prior: PriorOrConstant) -> Block:
    """The coefficients' block, with a normal of the same scale standing in for their prior."""
    elements = split_prior(prior)
    scales = np.array([_scale(element) for element in elements], float)
    means = [_argument(element, "mu", 0.0) for element in elements]
    precisions = np.broadcast_to(scales**-2, len(block.penalty))
    return replace(
        block, penalty=np.diag(precisions) + 1e-6 * block.penalty, mean=np.array(means, float)
    )


def _scale(prior: PriorOrConstant) -> float:
    """A prior's scale parameter, or infinity if it has none."""
    if isinstance(prior, Horseshoe):
        return prior.slab_scale
    return _argument(prior, "sigma", _argument(prior, "b", np.inf))


def _argument(prior: PriorOrConstant, key: str, default: float) -> float:
    value = prior.parameters.get(key, default) if isinstance(prior, Prior) else default
    return float(typical_value(value) if isinstance(value, Prior) else value)


def _normal_logp(count: float, squares: float, precision: float) -> float:
    return (count * np.log(precision) - precision * squares) / 2


def _precision_mode(logp: Callable[[float], float | np.ndarray], centre: float) -> float:
    """The mode of a precision, under a lognormal working prior about `centre`."""

    def loss(shift: float) -> float:
        return (shift / WORKING_PRIOR_SD) ** 2 / 2 - np.sum(logp(centre * np.exp(shift)))

    best = optimize.minimize_scalar(loss, bounds=(-6, 8), method="bounded", options={"xatol": 0.01})
    return centre * np.exp(best.x)


def _find_mode(
    design: np.ndarray,
    mean: np.ndarray,
    penalty: np.ndarray,
    weights: np.ndarray,
    cell_logps: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights' mode by damped Newton steps, and the likelihood's information and gradient."""
    for _ in range(MAX_NEWTON_STEPS):
        middle, slope, curvature = derivatives(cell_logps, design @ weights)
        information = (design.T * curvature) @ design
        grad = slope @ design
        grad_posterior = grad - penalty @ (weights - mean)
        step = solve(information + penalty, grad_posterior)
        if step @ grad_posterior < 0.01:
            break
        current = middle.sum() - (weights - mean) @ penalty @ (weights - mean) / 2
        for trial in weights + 0.5 ** np.arange(MAX_HALVINGS)[:, None] * step:
            squares = (trial - mean) @ penalty @ (trial - mean)
            if cell_logps(design @ trial).sum() - squares / 2 > current:
                weights = trial
                break
        else:
            break
    return weights, information, grad
