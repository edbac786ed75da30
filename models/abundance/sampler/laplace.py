"""A normal approximation to the weights' posterior. It sets where samplers start and how they move,
and no part of what they sample."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, optimize

from envbayes.inference.core.priors import Prior, PriorOrConstant, split_prior
from envbayes.inference.core.support import typical_value
from envbayes.inference.distributions.family import Family
from envbayes.models.abundance.data.terms import Block, Terms
from envbayes.models.abundance.options import NOISE, noise_params

STEP = 0.01  # of the predictor, in its finite differences
MAX_ROUNDS, MAX_NEWTON = 15, 50
USUAL = 1.5  # a log precision, beyond that of an effect with unit variance
SPREAD = 2.0  # the sd of each log precision's working prior


class Laplace(NamedTuple):
    """The log-likelihood is near `slope @ w - w @ information @ w / 2` in the weights w."""

    weights: np.ndarray
    information: np.ndarray
    slope: np.ndarray
    blocks: list[Block]
    precisions: np.ndarray  # of each block
    noise: float


def approximate(
    terms: Terms, prepared: xr.Dataset, family: Family, priors: Mapping[str, PriorOrConstant]
) -> Laplace:
    """Newton's method for the weights, in turn with Fellner-Schall steps for the precisions."""
    cells, blocks = terms.cells, terms.blocks(prepared)
    design, count = terms.design(prepared, cells.surveyed), cells.count[cells.surveyed, None]
    offset = terms.offset[cells.surveyed] + np.log(cells.exposure)

    def densities(predictor: np.ndarray, noise: float) -> np.ndarray:
        params = noise_params(family, np.array([noise]))
        return family.log_density(count, (predictor + offset)[:, None], params)[:, 0]

    def start(name: str, unit: float) -> float:
        return unit * np.exp(USUAL) if isinstance(priors[name], Prior) else priors[name]

    units = terms.unit_precisions(prepared) | {"coefficient_precision": np.array(0.01 / len(count))}
    if "coefficients" in priors:
        blocks[0] = _own_prior(blocks[0], priors["coefficients"])
        priors = {**priors, "coefficient_precision": 1.0}
    free = [isinstance(priors[block.precision], Prior) for block in blocks]
    centres = np.array([start(one.precision, units[one.precision][one.element]) for one in blocks])
    precisions, noise = centres.copy(), start(NOISE, 1) if family.parameters else 1.0

    weights = np.zeros(design.shape[1])
    level = np.log(count.sum()) - np.logaddexp.reduce(offset)
    fixed = design[:, blocks[0].columns]
    weights[blocks[0].columns] = np.linalg.lstsq(fixed, np.full(len(fixed), level))[0]
    for _ in range(MAX_ROUNDS):
        penalty = penalty_of(blocks, precisions)
        weights, information, score = _mode(
            design, penalty, weights, partial(densities, noise=noise)
        )
        covariance = solve(information + penalty, np.eye(len(weights)))
        before = [*precisions, noise]
        for number in np.flatnonzero(free):
            at, own, old = blocks[number].columns, blocks[number].penalty, precisions[number]
            used = len(own) - old * (covariance[at, at] * own).sum()
            squares = weights[at] @ own @ weights[at]
            precisions[number] = _most_likely(partial(_normal, used, squares), centres[number])
        if isinstance(priors.get(NOISE), Prior):
            noise = _most_likely(partial(densities, design @ weights), start(NOISE, 1))
        if np.allclose([*precisions, noise], before, rtol=0.03, atol=0):
            break
    return Laplace(weights, information, score + information @ weights, blocks, precisions, noise)


def penalty_of(blocks: list[Block], precisions: np.ndarray) -> np.ndarray:
    """All the weights' prior precision."""
    return linalg.block_diag(*(t * one.penalty for t, one in zip(precisions, blocks, strict=True)))


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For a positive definite matrix, which rounding may have left just short of that."""
    scale = matrix.diagonal() ** -0.5
    factor = linalg.cho_factor(matrix * np.outer(scale, scale) + 1e-12 * np.eye(len(scale)))
    return (scale * linalg.cho_solve(factor, (scale * right.T).T).T).T


def _own_prior(block: Block, prior: PriorOrConstant) -> Block:
    """A user's prior on the coefficients counts by its scale, where it has one."""
    scales = [
        one.parameters.get("sigma", one.parameters.get("b", np.inf))
        if isinstance(one, Prior)
        else np.inf
        for one in split_prior(prior)
    ]
    scales = [typical_value(one) if isinstance(one, Prior) else one for one in scales]
    precisions = np.broadcast_to(np.array(scales, float) ** -2, len(block.penalty))
    return replace(block, penalty=np.diag(precisions) + 1e-6 * block.penalty)


def _normal(count: float, squares: float, precision: float) -> float:
    return (count * np.log(precision) - precision * squares) / 2


def _most_likely(logp: Callable[[float], Any], centre: float) -> float:
    def loss(shift: float) -> float:
        return (shift / SPREAD) ** 2 / 2 - np.sum(logp(centre * np.exp(shift)))

    found = optimize.minimize_scalar(
        loss, bounds=(-6, 8), method="bounded", options={"xatol": 0.01}
    )
    return centre * np.exp(found.x)


def _mode(
    design: np.ndarray,
    penalty: np.ndarray,
    weights: np.ndarray,
    densities: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The likeliest weights, and the likelihood's information and gradient there."""
    for _ in range(MAX_NEWTON):
        predictor = design @ weights
        below, at, above = (densities(predictor + step) for step in (-STEP, 0, STEP))
        curvature = ((2 * at - below - above) / STEP**2).clip(min=0)
        information, score = (design.T * curvature) @ design, (above - below) / (2 * STEP) @ design
        move = solve(information + penalty, score - penalty @ weights)
        if move @ (score - penalty @ weights) < 0.01:
            break
        current = at.sum() - weights @ penalty @ weights / 2
        for trial in weights + 0.5 ** np.arange(30)[:, None] * move:
            if densities(design @ trial).sum() - trial @ penalty @ trial / 2 > current:
                weights = trial
                break
        else:
            break
    return weights, information, score
