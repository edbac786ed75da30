"""The weights' and counts' log density, in coordinates with no funnels and no collinear bases."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg

from envbayes.inference.distributions.family import Family
from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.models.abundance.data.terms import Block
from envbayes.models.abundance.options import NOISE, noise_params
from envbayes.models.abundance.sampler import kernels
from envbayes.models.abundance.sampler.laplace import Laplace, penalty_of, solve


class AbundanceLogp(CompiledLogp):
    """Each block of weights as a standard normal's distance from where Laplace's method puts it.

    A block is taken given the later ones and its own current precision, along axes that make its
    penalty the identity and its information diagonal. A direction that the data settle is thus
    centred, and one that they leave to the prior is non-centred. Together the blocks are one
    triangular system.

    That reparameterisation is fused with the weights' prior. `kernels.place` is its forward map,
    and `kernels.pull_back` gives its log Jacobian and that prior as one term, with the gradients.

    With `keep_coefficients` the coefficients stay in the graph, under the user's prior, and the
    other blocks are conditional on them.
    """

    def __init__(
        self,
        design: np.ndarray,
        offset: np.ndarray,
        counts: np.ndarray,
        family: Family,
        laplace: Laplace,
        keep_coefficients: bool,
    ) -> None:
        self.offset, self.score = offset, partial(family.score, counts)
        blocks, first = laplace.blocks, 0
        if keep_coefficients:
            blocks, first = blocks[1:], blocks[0].columns.stop
        self.n_latent, self.n_blocks = design.shape[1] - first, len(blocks)
        self.ends = {block.variable: block.columns.stop - first for block in blocks}
        inputs = [*dict.fromkeys(block.precision for block in blocks)]
        if family.parameters:
            inputs.append(NOISE)
        if keep_coefficients:
            inputs.append("coefficients")
        super().__init__(["count", *self.ends], inputs)
        self.family = family
        self.noisy, sizes = bool(family.parameters), [len(block.penalty) for block in blocks]
        self.owner = np.repeat(np.arange(len(blocks)), sizes)
        self.axes = np.zeros((self.n_latent, self.n_latent))
        self.curvature = np.zeros(self.n_latent)
        rows = np.zeros((self.n_latent, design.shape[1] + 1))
        for block in blocks:
            at = slice(block.columns.start - first, block.columns.stop - first)
            self.axes[at, at], self.curvature[at], rows[at] = _conditional(laplace, block, first)
        self.system = rows[:, first:-1] @ self.axes
        self.slope, self.links = rows[:, -1].copy(), rows[:, :first].copy()
        self.design, self.fixed = design[:, first:] @ self.axes, design[:, :first].copy()

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        along, first = self._along(latent, params), self.n_blocks + self.noisy
        predictor = self.design @ along + self.offset
        if self.fixed.size:
            predictor += self.fixed @ params[first:]
        noise = params[self.n_blocks] if self.noisy else 1.0
        logp, grad_predictor, grad_noise = self.score(predictor, noise_params(self.family, noise))
        prior, grad, grad_params, grad_slope = kernels.pull_back(
            grad_predictor @ self.design,
            along,
            latent,
            params,
            self.owner,
            self.curvature,
            self.system,
        )
        grad_params[self.n_blocks : first] = grad_noise
        if self.fixed.size:
            grad_params[first:] = grad_predictor @ self.fixed - grad_slope @ self.links
        return logp + prior, grad, grad_params

    def variables(self, latent: np.ndarray, params: np.ndarray) -> Mapping[str, np.ndarray]:
        weights = self.axes @ self._along(latent, params)
        bounds = pairwise([0, *self.ends.values()])
        return {name: weights[slice(*at)] for name, at in zip(self.ends, bounds, strict=True)}

    def _along(self, latent: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The weights along their axes."""
        slope = self.slope
        if self.links.size:
            slope = slope - self.links @ params[self.n_blocks + self.noisy :]
        return kernels.place(slope, latent, params, self.owner, self.curvature, self.system)


def _conditional(laplace: Laplace, block: Block, first: int) -> tuple[np.ndarray, ...]:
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
