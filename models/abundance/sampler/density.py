"""The weights' and responses' log density, in coordinates without funnels or collinearity."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg

from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.models.abundance.data.build import Part
from envbayes.models.abundance.data.terms import Block
from envbayes.models.abundance.sampler import kernels
from envbayes.models.abundance.sampler.field import State, WhitenedField
from envbayes.models.abundance.sampler.laplace import Laplace, prior_mean, prior_precision, solve


class AbundanceLogp(CompiledLogp):
    """The likelihood and the weights' prior, with the weights whitened by a Laplace approximation.

    Each block of weights is rotated to axes on which its penalty is the identity and its
    information is diagonal. It is then standardised, conditional on the later blocks and on its
    current precision. A direction that the data settle is thus centred, and one that they leave to
    the prior is non-centred. `kernels.unwhiten` is the forward map, and `kernels.pull_back` gives
    its log Jacobian and the prior as one term, with the gradients.

    A Matérn field has coordinates of its own, which follow the weights' in `latent`. The weights
    are conditional on it.

    `params` holds each block's precision, then the family's parameters, then the coefficients if
    they stay in the graph, and then the field's parameters.

    Parameters
    ----------
    variable
        The name of the observed variable.
    part, design
        The observations, and their (point, weight) design matrix.
    laplace
        The approximation.
    keep_coefficients
        Whether the coefficients stay in the graph, under a user's prior. The other blocks and the
        field are then conditional on them.
    field
        The field, if there is one.
    """

    def __init__(
        self,
        variable: str,
        part: Part,
        design: np.ndarray,
        laplace: Laplace,
        keep_coefficients: bool,
        field: WhitenedField | None = None,
    ) -> None:
        blocks, n_kept = laplace.blocks, 0
        if keep_coefficients:
            n_kept = blocks[0].columns.stop
            blocks = blocks[1:]
        self.ends = {block.variable: block.columns.stop - n_kept for block in blocks}
        inputs = [*dict.fromkeys(block.precision for block in blocks), *part.parameters]
        replaces = [variable, *self.ends]
        if keep_coefficients:
            inputs.append(laplace.blocks[0].variable)
        self.n_weights = self.n_latent = design.shape[1] - n_kept
        self.noise_slice = slice(len(blocks), len(blocks) + len(part.parameters))
        self.kept_slice = slice(self.noise_slice.stop, self.noise_slice.stop + n_kept)
        self.n_params = self.kept_slice.stop
        if field is not None:
            inputs += field.inputs
            replaces += field.variables
            self.n_latent += field.size
            self.n_params += len(field.inputs)
        super().__init__(replaces, inputs)

        # The kernels take weights whose prior mean is zero, so that mean joins the offset.
        mean = prior_mean(laplace.blocks)
        mean[:n_kept] = 0
        self.mean = mean[n_kept:]
        laplace = laplace._replace(linear=laplace.linear - laplace.information @ mean)
        self.part = part._replace(rows=part.rows[:0], offset=part.offset + design @ mean)
        self.field = field
        self.score = partial(part.family.score, part.observed)
        sizes = [len(block.penalty) for block in blocks]
        self.block_index = np.repeat(np.arange(len(blocks)), sizes)

        n_columns = design.shape[1]
        self.axes = np.zeros((self.n_weights, self.n_weights))
        self.curvature = np.zeros(self.n_weights)
        system = np.zeros((self.n_weights, n_columns + 1 + (0 if field is None else len(design))))
        for block in blocks:
            rows = slice(block.columns.start - n_kept, block.columns.stop - n_kept)
            axes, curvature, block_system = _rotate_block(laplace, block, n_kept)
            self.axes[rows, rows] = axes
            self.curvature[rows] = curvature
            system[rows] = block_system
        self.kept_coupling = system[:, :n_kept].copy()
        self.coupling = system[:, n_kept:n_columns] @ self.axes
        self.linear = system[:, n_columns].copy()
        self.field_coupling = system[:, n_columns + 1 :].copy()
        self.kept_design = design[:, :n_kept].copy()
        self.rotated_design = design[:, n_kept:] @ self.axes

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        rotated, state = self._forward(latent, params)
        predictor = self.rotated_design @ rotated + self.part.offset
        if self.kept_design.size:
            predictor += self.kept_design @ params[self.kept_slice]
        if state is not None:
            predictor += state.at_points
        noise = self.part.params(params[self.noise_slice])
        logp, grad_predictor, grad_noise = self.score(predictor, noise)
        prior_logp, grad, grad_params, grad_linear = kernels.pull_back(
            grad_predictor @ self.rotated_design,
            rotated,
            latent[: self.n_weights],
            params,
            self.block_index,
            self.curvature,
            self.coupling,
        )
        grad_params[self.noise_slice] = grad_noise
        if self.kept_design.size:
            direct = grad_predictor @ self.kept_design
            grad_params[self.kept_slice] = direct - grad_linear @ self.kept_coupling
        if self.field is None or state is None:
            return logp + prior_logp, grad, grad_params
        pulled = self.field.pull_back(state, grad_predictor - grad_linear @ self.field_coupling)
        grad_params[self.kept_slice] += pulled.grad_kept
        grad_params[self.kept_slice.stop :] = pulled.grad_params
        if self.part.parameters:
            grad_params[self.noise_slice.start] += pulled.grad_noise
        return logp + prior_logp + pulled.logp, np.concatenate((grad, pulled.grad)), grad_params

    def variables(self, latent: np.ndarray, params: np.ndarray) -> Mapping[str, np.ndarray]:
        rotated, state = self._forward(latent, params)
        weights = self.mean + self.axes @ rotated
        bounds = zip(self.ends, pairwise([0, *self.ends.values()]), strict=True)
        values = {name: weights[start:stop] for name, (start, stop) in bounds}
        if self.field is not None and state is not None:
            values |= self.field.named(state.layers)
        return values

    def _forward(self, latent: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, State | None]:
        """The weights along their axes, and the field."""
        linear, kept, state = self.linear, params[self.kept_slice], None
        if self.kept_coupling.size:
            linear = linear - self.kept_coupling @ kept
        if self.field is not None:
            noise = params[self.noise_slice.start] if self.part.parameters else 1.0
            own = params[self.kept_slice.stop :]
            state = self.field.forward(latent[self.n_weights :], own, noise, kept)
            linear = linear - self.field_coupling @ state.at_points
        rotated = kernels.unwhiten(
            linear,
            latent[: self.n_weights],
            params,
            self.block_index,
            self.curvature,
            self.coupling,
        )
        return rotated, state


class JointLogp(CompiledLogp):
    """The sum of the densities of independent parts, which share no variable but the observed."""

    def __init__(self, parts: Sequence[AbundanceLogp]) -> None:
        replaces = dict.fromkeys(name for part in parts for name in part.replaces)
        super().__init__(list(replaces), [name for part in parts for name in part.inputs])
        self.parts = parts
        self.n_latent = sum(part.n_latent for part in parts)

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        results = [part.evaluate(*own) for part, *own in self._shares(latent, params)]
        logps, grads, grads_params = zip(*results, strict=True)
        return sum(logps), np.concatenate(grads), np.concatenate(grads_params)

    def variables(self, latent: np.ndarray, params: np.ndarray) -> Mapping[str, np.ndarray]:
        values: dict[str, np.ndarray] = {}
        for part, *own in self._shares(latent, params):
            values |= part.variables(*own)
        return values

    def _shares(
        self, latent: np.ndarray, params: np.ndarray
    ) -> Iterator[tuple[AbundanceLogp, np.ndarray, np.ndarray]]:
        for part in self.parts:
            yield part, latent[: part.n_latent], params[: part.n_params]
            latent, params = latent[part.n_latent :], params[part.n_params :]


def _rotate_block(
    laplace: Laplace, block: Block, n_kept: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A block's axes, its information along them, and its rows of the triangular system.

    The rows have a column for each weight, then the linear term, and under a field one for each
    point. The weights from `n_kept` up to the block are integrated out, at their precisions.
    """
    columns = block.columns
    system = np.column_stack([laplace.information, laplace.linear])
    if laplace.point_information is not None:
        system = np.hstack([system, laplace.point_information])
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
