"""The weights' and counts' log density, in coordinates with no funnels and no collinear bases."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy import linalg

from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.models.abundance.data.survey import AbundanceData
from envbayes.models.abundance.data.terms import Block
from envbayes.models.abundance.options import NOISE, noise_params
from envbayes.models.abundance.sampler import kernels
from envbayes.models.abundance.sampler.laplace import Laplace, prior_precision, solve


class AbundanceLogp(CompiledLogp):
    """The likelihood and the weights' prior, with the weights whitened by a Laplace approximation.

    Each block of weights is rotated to axes on which its penalty is the identity and its
    information is diagonal. It is then standardised, conditional on the later blocks and on its
    current precision. A direction that the data settle is thus centred, and one that they leave to
    the prior is non-centred. `kernels.unwhiten` is the forward map, and `kernels.pull_back` gives
    its log Jacobian and the prior as one term, with the gradients.

    `params` holds each block's precision, then the noise's if the family has noise, and then the
    coefficients if they stay in the graph.

    Parameters
    ----------
    data, prepared
        The model's.
    laplace
        The approximation.
    keep_coefficients
        Whether the coefficients stay in the graph, under a user's prior. The other blocks are then
        conditional on them.
    """

    def __init__(
        self, data: AbundanceData, prepared: xr.Dataset, laplace: Laplace, keep_coefficients: bool
    ) -> None:
        blocks, n_kept = laplace.blocks, 0
        if keep_coefficients:
            n_kept = blocks[0].columns.stop
            blocks = blocks[1:]
        self.ends = {block.variable: block.columns.stop - n_kept for block in blocks}
        inputs = list(dict.fromkeys(block.precision for block in blocks))
        if data.family.parameters:
            inputs.append(NOISE)
        if keep_coefficients:
            inputs.append("coefficients")
        super().__init__(["count", *self.ends], inputs)

        surveyed = data.cells.surveyed
        design = data.terms.design(prepared, surveyed)
        self.family = data.family
        self.score = partial(data.family.score, data.cells.count[surveyed])
        self.offset = data.terms.survey_offset
        self.n_latent = design.shape[1] - n_kept
        self.noise_slice = slice(len(blocks), len(blocks) + len(data.family.parameters))
        self.kept_slice = slice(self.noise_slice.stop, None)
        sizes = [len(block.penalty) for block in blocks]
        self.block_index = np.repeat(np.arange(len(blocks)), sizes)

        self.axes = np.zeros((self.n_latent, self.n_latent))
        self.curvature = np.zeros(self.n_latent)
        system = np.zeros((self.n_latent, design.shape[1] + 1))
        for block in blocks:
            rows = slice(block.columns.start - n_kept, block.columns.stop - n_kept)
            axes, curvature, block_system = _rotate_block(laplace, block, n_kept)
            self.axes[rows, rows] = axes
            self.curvature[rows] = curvature
            system[rows] = block_system
        self.kept_coupling = system[:, :n_kept].copy()
        self.coupling = system[:, n_kept:-1] @ self.axes
        self.linear = system[:, -1].copy()
        self.kept_design = design[:, :n_kept].copy()
        self.rotated_design = design[:, n_kept:] @ self.axes

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        rotated = self._rotated_weights(latent, params)
        predictor = self.rotated_design @ rotated + self.offset
        if self.kept_design.size:
            predictor += self.kept_design @ params[self.kept_slice]
        noise = params[self.noise_slice.start] if self.family.parameters else 1.0
        logp, grad_predictor, grad_noise = self.score(predictor, noise_params(self.family, noise))
        prior_logp, grad, grad_params, grad_linear = kernels.pull_back(
            grad_predictor @ self.rotated_design,
            rotated,
            latent,
            params,
            self.block_index,
            self.curvature,
            self.coupling,
        )
        grad_params[self.noise_slice] = grad_noise
        if self.kept_design.size:
            direct = grad_predictor @ self.kept_design
            grad_params[self.kept_slice] = direct - grad_linear @ self.kept_coupling
        return logp + prior_logp, grad, grad_params

    def variables(self, latent: np.ndarray, params: np.ndarray) -> Mapping[str, np.ndarray]:
        weights = self.axes @ self._rotated_weights(latent, params)
        bounds = zip(self.ends, pairwise([0, *self.ends.values()]), strict=True)
        return {name: weights[start:stop] for name, (start, stop) in bounds}

    def _rotated_weights(self, latent: np.ndarray, params: np.ndarray) -> np.ndarray:
        linear = self.linear
        if self.kept_coupling.size:
            linear = linear - self.kept_coupling @ params[self.kept_slice]
        return kernels.unwhiten(
            linear, latent, params, self.block_index, self.curvature, self.coupling
        )


def _rotate_block(
    laplace: Laplace, block: Block, n_kept: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A block's axes, its information along them, and its rows of the triangular system.

    The rows have a column for each weight, and then the linear term. The weights from `n_kept` up
    to the block are integrated out, at their estimated precisions.
    """
    columns = block.columns
    system = np.column_stack([laplace.information, laplace.linear])
    if columns.start > n_kept:
        earlier = slice(n_kept, columns.start)
        precision = laplace.information + prior_precision(laplace.blocks, laplace.precisions)
        system -= system[:, earlier] @ solve(precision[earlier, earlier], system[earlier])
    # A penalty with a unit diagonal keeps the eigenproblem well conditioned in any units.
    scale = block.penalty.diagonal() ** -0.5
    scaling = np.outer(scale, scale)
    curvature, axes = linalg.eigh(system[columns, columns] * scaling, block.penalty * scaling)
    axes = axes * scale[:, None]
    rows = axes.T @ system[columns]
    rows[:, n_kept : columns.stop] = 0
    return axes, curvature.clip(min=0), rows
