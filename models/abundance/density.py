"""The weights' and counts' log density, in coordinates with no funnels and no collinear bases."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg

from envbayes.inference.distributions.family import Family
from envbayes.models.abundance import kernels
from envbayes.models.abundance.laplace import Laplace, penalty_of, solve
from envbayes.models.abundance.options import NOISE, noise_params
from envbayes.models.abundance.terms import Block


class Standardised:
    """Each block of weights as a standard normal's distance from where Laplace's method puts it.

    A block is taken given the later ones and its own current precision, along axes that make its
    penalty the identity and its information diagonal. A direction that the data settle is thus
    centred, and one that they leave to the prior is non-centred. Together the blocks are one
    triangular system.

    With `own_prior` the coefficients stay in the graph, and the other blocks are taken given them.
    """

    def __init__(
        self,
        design: np.ndarray,
        offset: np.ndarray,
        counts: np.ndarray,
        family: Family,
        laplace: Laplace,
        own_prior: bool,
    ) -> None:
        self.offset, self.score = offset, partial(family.score, counts)
        blocks, first = laplace.blocks[own_prior:], laplace.blocks[0].columns.stop * own_prior
        self.size, self.n_blocks = design.shape[1] - first, len(blocks)
        self.ends = {block.variable: block.columns.stop - first for block in blocks}
        self.replaces = ["count", *self.ends]
        self.inputs = [*dict.fromkeys(block.precision for block in blocks)]
        self.family = family
        self.inputs += [NOISE] * len(family.parameters) + ["coefficients"] * own_prior
        self.noisy, sizes = bool(family.parameters), [len(block.penalty) for block in blocks]
        self.owner = np.repeat(np.arange(len(blocks)), sizes)
        self.axes, self.curvature = np.zeros((self.size, self.size)), np.zeros(self.size)
        rows = np.zeros((self.size, design.shape[1] + 1))
        for block in blocks:
            at = slice(block.columns.start - first, block.columns.stop - first)
            self.axes[at, at], self.curvature[at], rows[at] = _given_others(laplace, block, first)
        self.system = rows[:, first:-1] @ self.axes
        self.slope, self.links = rows[:, -1].copy(), rows[:, :first].copy()
        self.design, self.fixed = design[:, first:] @ self.axes, design[:, :first].copy()

    def __call__(self, own: np.ndarray, given: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        along, first = self._along(own, given), self.n_blocks + self.noisy
        predictor = self.design @ along + self.offset
        if self.fixed.size:
            predictor += self.fixed @ given[first:]
        noise = given[self.n_blocks] if self.noisy else 1.0
        logp, by_predictor, by_noise = self.score(predictor, noise_params(self.family, noise))
        prior, by_own, by_given, by_slope = kernels.pull_back(
            by_predictor @ self.design, along, own, given, self.owner, self.curvature, self.system
        )
        by_given[self.n_blocks : first] = by_noise
        if self.fixed.size:
            by_given[first:] = by_predictor @ self.fixed - by_slope @ self.links
        return logp + prior, by_own, by_given

    def variables(self, own: np.ndarray, given: np.ndarray) -> Mapping[str, np.ndarray]:
        weights, bounds = self.axes @ self._along(own, given), pairwise([0, *self.ends.values()])
        return {name: weights[slice(*at)] for name, at in zip(self.ends, bounds, strict=True)}

    def _along(self, own: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The weights along their axes."""
        slope = self.slope
        if self.links.size:
            slope = slope - self.links @ given[self.n_blocks + self.noisy :]
        return kernels.place(slope, own, given, self.owner, self.curvature, self.system)


def _given_others(laplace: Laplace, block: Block, first: int) -> tuple[np.ndarray, ...]:
    """A block's axes, its information along them, and its links to other weights with its slope.

    The weights from `first` up to the block are integrated out, at their working precisions.
    """
    at, earlier = block.columns, slice(first, block.columns.start)
    rows = np.column_stack([laplace.information, laplace.slope])
    if at.start > first:
        precision = laplace.information + penalty_of(laplace.blocks, laplace.precisions)
        rows -= rows[:, earlier] @ solve(precision[earlier, earlier], rows[earlier])
    scale = block.penalty.diagonal() ** -0.5
    unit = np.outer(scale, scale)
    curvature, axes = linalg.eigh(rows[at, at] * unit, block.penalty * unit)
    axes = axes * scale[:, None]
    along = axes.T @ rows[at]
    along[:, first : at.stop] = 0
    return axes, curvature.clip(min=0), along
