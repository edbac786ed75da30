"""The Matérn fields, in coordinates whose posterior is close to a standard normal."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from envbayes.data.space.mesh import Mesh
from envbayes.models.abundance.data.build import AbundanceData, Part
from envbayes.models.abundance.options import FIELD_PARAMETERS
from envbayes.models.abundance.sampler import field_kernels as kernels
from envbayes.models.abundance.sampler.field_kernels import CORRELATION, RANGE, SD, Elements
from envbayes.models.abundance.sampler.laplace import Laplace, prior_precision, solve

WEAK = 0.5  # the survey's information along an axis, over the prior's, below which it is weak


class Field:
    """The fields of one linear predictor, as a (layer, node) array, and where its points lie.

    The first layer is the spatial field. Any others are those of the times.

    Attributes
    ----------
    inputs, variables
        The graph's names for the fields' parameters, and for the fields.
    shape
        (layer, node).
    """

    def __init__(self, data: AbundanceData, part: Part, mesh: Mesh) -> None:
        self.inputs = [part.prefix + name for name in FIELD_PARAMETERS[data.spatiotemporal]]
        self.variables = [f"{part.prefix}spatial_field"]
        self.shape = 1, len(mesh)
        own_layer = np.zeros(len(part.rows), np.int64)
        if data.spatiotemporal != "none":
            self.variables.append(f"{part.prefix}spatiotemporal_field")
            self.shape = 1 + len(data.survey.times), len(mesh)
            own_layer = 1 + part.rows.time_index.astype(np.int64)
        self.gaps = data.survey.time_gaps() if data.spatiotemporal == "ar1" else np.empty(0)
        interpolation = mesh.interpolation(part.rows.positions)
        self.matrix = interpolation.matrix(len(mesh))
        self.points = own_layer, *map(np.ascontiguousarray, interpolation)
        self.stiffness = stiffness = mesh.stiffness
        starts, columns = stiffness.indptr.astype(np.int64), stiffness.indices.astype(np.int64)
        self.elements = Elements(mesh.mass, starts, columns, stiffness.data, mesh.spectrum[0])

    def layers(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The fields among a draw's values, or zeros if it has none yet."""
        if self.variables[0] not in values:
            return np.zeros(self.shape)
        return np.vstack([values[name] for name in self.variables])

    def at_points(self, layers: np.ndarray) -> np.ndarray:
        """The fields' sum at each point."""
        return kernels.interpolate(layers, *self.points)

    def layer_precision(self, params: np.ndarray) -> np.ndarray:
        """The kernel of that name, at the values of `inputs`."""
        padded = np.ones(CORRELATION + 1)
        padded[: len(params)] = params
        return kernels.layer_precision(padded, self.gaps, self.shape[0])


class Expansion(NamedTuple):
    """Where the likelihood is expanded.

    Attributes
    ----------
    layers, params, noise_precision
        The fields, their parameters, and the noise's precision, or 1 if it has none.
    curvature
        (point,): each observation's information about its predictor.
    noise_exponent
        That information grows about as this power of the noise's precision.
    """

    layers: np.ndarray
    params: np.ndarray
    noise_precision: float
    curvature: np.ndarray
    noise_exponent: float


class State(NamedTuple):
    """The fields at one position, as `layers` and `at_points`, with what `pull_back` needs."""

    layers: np.ndarray
    at_points: np.ndarray
    latent: np.ndarray
    rotated: np.ndarray
    params: np.ndarray
    noise_precision: float
    sd: float
    precision: np.ndarray
    by_layer: np.ndarray
    by_axis: np.ndarray
    diagonal: np.ndarray


class PulledBack(NamedTuple):
    """The fields' log prior with its Jacobian, and the gradients of that plus the likelihood."""

    logp: float
    grad: np.ndarray
    grad_params: np.ndarray
    grad_noise: float
    grad_kept: np.ndarray


class WhitenedField:
    """A map from standard normal coordinates to the fields, which follows their parameters.

    The nodes are rotated to axes on which, at the expansion, the prior's precision is diagonal, and
    the survey's information nearly so. The times are rotated to the principal axes of their
    correlation. Each coordinate is then standardised by its information plus the diagonal of its
    current prior precision, and a time's field is conditional on the spatial one. So a pattern that
    the data settle is centred, and one that they leave to the prior is non-centred.

    The map affects speed alone: the prior and the Jacobian are exact.

    Parameters
    ----------
    field
        The fields.
    expansion, laplace
        The approximation, for the fields and for the weights. Those are integrated out.
    n_kept
        The number of leading weights that the graph keeps, on which the fields are conditional.
    """

    def __init__(self, field: Field, expansion: Expansion, laplace: Laplace, n_kept: int) -> None:
        self.field, self.inputs, self.variables = field, field.inputs, field.variables
        self.size = math.prod(field.shape)
        self.noise_precision = expansion.noise_precision
        self.noise_exponent = expansion.noise_exponent
        self.kept = laplace.weights[:n_kept]

        # The prior's precision is a sum of these three, with `_factors` as their multiples.
        mass, stiffness = field.elements.mass, field.stiffness.toarray()
        matrices = np.array([np.diag(mass), stiffness, stiffness / mass @ stiffness])
        unit_precision = np.tensordot(_factors(expansion.params[RANGE]), matrices, 1)
        information, _ = _information(field, expansion, laplace, n_kept, slice(None))
        by_range = 8 / expansion.params[RANGE] ** 2 * matrices[0] + stiffness
        axes = _node_axes(information, unit_precision, by_range, expansion.params[SD])
        curvature = (information @ axes * axes).sum(axis=0)
        self.axes = np.ascontiguousarray(axes.T)
        self.roughness = (self.axes @ matrices * self.axes).sum(axis=-1)

        bands = field.layer_precision(expansion.params)[0, :-1]
        self.turn = turn = _principal_axes(bands, independent=not len(field.gaps))
        self.band_shares = np.vstack([turn**2, 2 * turn[:-1] * turn[1:]]).T.copy()
        prior = (self.band_shares @ bands)[:, None]  # it is the same along every axis

        by_layer = np.zeros(field.shape)
        kept_coupling = np.zeros((*field.shape, n_kept))
        for layer in range(field.shape[0]):
            points = np.flatnonzero(field.points[0] == layer) if layer else slice(None)
            information, cross = _information(field, expansion, laplace, n_kept, points)
            by_layer[layer] = (self.axes @ information * self.axes).sum(axis=1).clip(min=0)
            kept_coupling[layer] = self.axes @ cross
        self.curvature = turn.T**2 @ by_layer
        self.coupling = turn.T @ by_layer
        self.coupling[0] = 0
        self.kept_coupling = np.tensordot(turn.T, kept_coupling, 1)
        if len(by_layer) > 1:  # the times' fields are integrated out of the spatial one
            regression = self.coupling / (self.curvature + prior)
            summed = by_layer[1:].sum(axis=0)
            left = 1 - (regression * self.coupling).sum(axis=0) / summed.clip(min=1e-300)
            self.curvature[0] = curvature.clip(min=0) * left.clip(0, 1)
            self.kept_coupling[0] -= (regression[..., None] * self.kept_coupling).sum(axis=0)

        # At the expansion's parameters, the origin maps to its fields.
        rotated = turn.T @ expansion.layers @ unit_precision @ axes
        self.linear = (self.curvature + prior) * rotated + self.coupling * rotated[0]

    def forward(
        self, latent: np.ndarray, params: np.ndarray, noise_precision: float, kept: np.ndarray
    ) -> State:
        """Map the coordinates to the fields, given their parameters and the kept weights."""
        latent, linear = latent.reshape(self.field.shape), self.linear
        if len(kept):
            linear = linear - self.kept_coupling @ (kept - self.kept)
        # Less noise scales all the information up, which is the same as this.
        sd = (noise_precision / self.noise_precision) ** (-self.noise_exponent / 2)
        precision = self.field.layer_precision(params)
        by_layer = self.band_shares @ precision[0, :-1] * sd**2
        by_axis = _factors(params[RANGE]) @ self.roughness
        diagonal = self.curvature + by_layer[:, None] * by_axis
        rotated = kernels.unwhiten(latent, linear, self.coupling, diagonal, sd)
        layers = rotated @ self.axes
        if len(self.field.gaps):
            layers = self.turn @ layers
        return State(
            layers,
            self.field.at_points(layers),
            latent,
            rotated,
            params,
            noise_precision,
            sd,
            precision,
            by_layer,
            by_axis,
            diagonal,
        )

    def pull_back(self, state: State, grad_points: np.ndarray) -> PulledBack:
        """Add the prior and the Jacobian, given the likelihood's gradient at each point."""
        field, distance, n_nodes = self.field, state.params[RANGE], self.field.shape[1]
        kappa_squared = 8 / distance**2
        logp, grad_layers, grad_bands, grad_kappa = kernels.prior(
            state.layers, state.precision[0, :-1], kappa_squared, field.elements
        )
        kernels.add_to_nodes(grad_layers, grad_points, *field.points)
        if len(field.gaps):
            grad_layers = self.turn.T @ grad_layers
        log_jacobian, grad, grad_linear, grad_diagonal, grad_log_sd = kernels.pull_back(
            grad_layers @ self.axes.T,
            state.rotated,
            state.latent,
            self.coupling,
            state.diagonal,
            state.sd,
        )
        grad_by_layer = grad_diagonal @ state.by_axis
        grad_bands += grad_by_layer @ self.band_shares * state.sd**2
        grad_log_sd += 2 * (grad_by_layer @ state.by_layer)
        by_mass, _, by_square = self.roughness @ (state.by_layer @ grad_diagonal)
        grad_kappa += (by_mass - by_square / kappa_squared**2) / (4 * math.pi)
        grad_params = state.precision[:, :-1] @ grad_bands + n_nodes * state.precision[:, -1]
        grad_params[RANGE] = -2 * kappa_squared / distance * grad_kappa
        return PulledBack(
            logp + n_nodes * state.precision[0, -1] + log_jacobian,
            grad.ravel(),
            grad_params[: len(state.params)],
            -grad_log_sd * self.noise_exponent / (2 * state.noise_precision),
            -grad_linear.ravel() @ self.kept_coupling.reshape(self.size, -1),
        )

    def named(self, layers: np.ndarray) -> dict[str, np.ndarray]:
        """The fields, by the graph's names for them."""
        return dict(zip(self.variables, (layers[0], layers[1:]), strict=False))


def compile_kernels() -> None:
    """Compile the fields' kernels, or load them from the cache, by a call of each."""
    vector, matrix, index = np.ones(1), np.ones((1, 1)), np.zeros(1, np.int64)
    points = index, np.zeros((1, 3), np.int64), np.ones((1, 3))
    kernels.layer_precision(np.ones(CORRELATION + 1), np.empty(0), 1)
    kernels.unwhiten(matrix, matrix, matrix, matrix, 1.0)
    kernels.pull_back(matrix.copy(), matrix, matrix, matrix, matrix, 1.0)
    kernels.prior(matrix, vector, 1.0, Elements(vector, np.arange(2), index, vector, vector))
    kernels.add_to_nodes(matrix, kernels.interpolate(matrix, *points), *points)


def _factors(distance: float) -> np.ndarray:
    """The multiples of C, G and G inv(C) G in the precision of a field with this range and sd 1."""
    kappa_squared = 8 / distance**2
    return np.array([kappa_squared, 2, 1 / kappa_squared]) / (4 * math.pi)


def _node_axes(
    information: np.ndarray, unit_precision: np.ndarray, by_range: np.ndarray, sd: float
) -> np.ndarray:
    """(node, axis): axes on which the prior's precision is the identity at an sd of one.

    On those that the survey settles, its information is diagonal. Where it says little, any
    rotation would do for that. They are turned so that `by_range`, the part of the precision's
    derivative in the range that is not a multiple of itself, is diagonal. Otherwise the range could
    not move without them.
    """
    curvature, axes = linalg.eigh(information, unit_precision)
    is_weak = curvature * sd**2 < WEAK
    weak = axes[:, is_weak]
    axes[:, is_weak] = weak @ np.linalg.eigh(weak.T @ by_range @ weak)[1]
    return axes


def _principal_axes(bands: np.ndarray, independent: bool) -> np.ndarray:
    """(layer, axis): a rotation that makes the layers' precision diagonal, and keeps the first."""
    n_layers = (len(bands) + 1) // 2
    if independent:
        return np.eye(n_layers)
    return linalg.block_diag(
        1, linalg.eigh_tridiagonal(bands[1:n_layers], bands[n_layers + 1 :])[1]
    )


def _information(
    field: Field, expansion: Expansion, laplace: Laplace, n_kept: int, points: slice | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What some points say of a field, with the weights that are not kept integrated out.

    It returns the (node, node) information, and the (node, kept weight) block beside it.
    """
    assert laplace.point_information is not None
    matrix = field.matrix[points]
    information = (matrix.T @ sparse.diags_array(expansion.curvature[points]) @ matrix).toarray()
    cross = laplace.point_information[:, points] @ matrix
    if n_kept == len(cross):
        return information, cross.T
    precision = laplace.information + prior_precision(laplace.blocks, laplace.precisions)
    regression = solve(precision[n_kept:, n_kept:], cross[n_kept:]).T
    kept = cross[:n_kept].T - regression @ laplace.information[n_kept:, :n_kept]
    return information - regression @ cross[n_kept:], kept
