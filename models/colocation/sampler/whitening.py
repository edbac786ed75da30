"""Coordinates in which the posterior is near a standard normal. They affect speed alone.

    base position = mode + root @ position,  where root @ root.T = inverse(curvature at the mode)

The curvature is minus the Hessian of the log density. A base position has three parts:

    shared effects (n_shared) | local effects (n_local) | unconstrained parameters (n_params)

The local effects are (n_kinds, n_overpasses), where a kind is a level or a tilt of one zone
contrast. The other n_global coordinates are called global. Given those, the overpasses are
independent. So the curvature is a block arrowhead matrix, whose root costs time in proportion to
the number of overpasses.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm

from envbayes.inference.logp.laplace import climb, inverse_root
from envbayes.inference.logp.reparameterisation import Mapped, Reparameterisation
from envbayes.inference.logp.target import Target
from envbayes.models.colocation.data.pairs import Pairs
from envbayes.models.colocation.options import LEVEL, RELATIVE_BIAS
from envbayes.models.colocation.sampler.density import Centring, ColocationLogp, MappedEffects

N_ROUNDS = 5
MAX_ITERATIONS, TOLERANCE = 40, 0.01  # of the climb in each round
STEP = 1e-4  # of the finite differences
MIN_CURVATURE = 0.25  # so that a flat direction at the mode gets no huge scale
MIN_SD = 1e-6  # an sd may be fixed at zero, and the centring divides by it


@dataclass(frozen=True)
class ArrowheadRoot:
    """A root of a covariance in which the overpasses are independent, given the global part.

    x[global]     = global_root @ z[global]
    x[overpass n] = blocks[:, :, n] @ z[overpass n] + regression[overpass n] @ x[parameters]

    If z is standard normal, x has that covariance.
    """

    local: slice
    global_index: np.ndarray  # (n_global,): the coordinates outside `local`
    global_root: np.ndarray  # (n_global, n_global)
    blocks: np.ndarray  # (n_kinds, n_kinds, n_overpasses), each symmetric
    regression: np.ndarray  # (n_local, n_params)

    def times(self, z: np.ndarray) -> np.ndarray:
        """The root times a vector."""
        x = np.empty(len(z))
        x[self.global_index] = self.global_root @ z[self.global_index]
        x[self.local] = self._blocks_times(z) + self.regression @ x[self.local.stop :]
        return x

    def transposed_times(self, grad_x: np.ndarray) -> np.ndarray:
        """The transposed root times a vector, which turns a gradient in x into one in z."""
        grad_z = grad_x.copy()
        grad_z[self.local.stop :] += grad_x[self.local] @ self.regression
        grad_z[self.global_index] = grad_z[self.global_index] @ self.global_root
        grad_z[self.local] = self._blocks_times(grad_x)
        return grad_z

    def _blocks_times(self, vector: np.ndarray) -> np.ndarray:
        by_kind = vector[self.local].reshape(len(self.blocks), -1)
        return np.einsum("ijn,jn->in", self.blocks, by_kind).ravel()


@dataclass(frozen=True)
class Whitening(Reparameterisation):
    """The affine map from a standard normal to the normal approximation at a mode.

    Its Jacobian is constant, and is left out.
    """

    mode: np.ndarray
    root: ArrowheadRoot

    def forward(self, position: np.ndarray) -> Mapped:
        return Mapped(self.mode + self.root.times(position))

    def pull_back(self, grad: np.ndarray, mapped: Mapped) -> np.ndarray:
        return self.root.transposed_times(grad)


def rough_estimates(pairs: Pairs, unit: float) -> dict[str, np.ndarray]:
    """Where the search for the mode starts.

    From far off it can settle on a wrong bias, which a few profiles' variances then make up for.
    """
    rows = pairs.rows
    difference = rows.difference / unit
    medians = difference.groupby([rows.station_index, rows.zone_index]).median()
    squares = (difference**2).groupby(rows.zone_index).mean()
    return {
        RELATIVE_BIAS: medians.unstack(fill_value=0).to_numpy(),
        LEVEL: np.log(squares[squares > 0].to_numpy()).mean(),
    }


def whitened_target(
    graph: pm.Model, density: ColocationLogp, start: Mapping[str, np.ndarray]
) -> Target:
    """Build the target of NUTS, with its centring and its whitening fitted at the mode.

    Each depends on the other, so each round climbs towards the mode in the latest whitened
    coordinates, refits the centring there, and whitens again.

    Parameters
    ----------
    graph
        The model, which supplies the priors.
    density
        Its compiled part. This replaces its `centring`.
    start
        Some parameters' starting values, from `rough_estimates`.

    Returns
    -------
    Target
        In coordinates where the posterior is close to a standard normal.
    """
    base = Target(graph, density, start, adaptation="diag")
    mode = base.centre.copy()
    target = _whiten(base, density, mode)
    for round_number in range(N_ROUNDS):
        mode = target.base_position(climb(target, MAX_ITERATIONS, TOLERANCE))
        if round_number < N_ROUNDS - 1:  # the last round only finds the final centring's mode
            density.centring = _fit_centring(base, density, mode)
            mode[: density.n_latent] = 0  # the same effects, under the new centring
        target = _whiten(base, density, mode)
    return target


def _whiten(base: Target, density: ColocationLogp, mode: np.ndarray) -> Target:
    root = _covariance_root(base, density, mode, len(mode))
    return base.reparameterised(Whitening(mode, root))


def _values_at(
    base: Target, density: ColocationLogp, position: np.ndarray
) -> tuple[MappedEffects, np.ndarray]:
    """The effects and the full parameter vector at a base position."""
    params = base.priors.params(position[density.n_latent :])
    full_params = density.likelihood.full_params(params[: density.n_read])
    return density.map_effects(position[: density.n_latent], full_params), full_params


def _fit_centring(base: Target, density: ColocationLogp, mode: np.ndarray) -> Centring:
    """Approximate each effect's likelihood: its posterior at `mode`, with its prior divided out.

    precision          = 1 / the effect's posterior variance, given the parameters
    information        = (precision - 1) / sd^2
    score              = effect * precision / sd
    score_coefficients = response * precision / sd^2

    `response` is (n_local, n_values): how far the mode of each scaled local effect moves with its
    station's values. That is the effects' covariance times the likelihood's cross derivatives.
    """
    local = density.effects.local
    root = _covariance_root(base, density, mode, density.n_latent)
    mapped, full_params = _values_at(base, density, mode)
    latent_variance = np.append((root.global_root**2).sum(axis=1), (root.blocks**2).sum(axis=1))
    precision = (1 / (mapped.variance * latent_variance)).clip(min=1)  # never below the prior's

    reference = mapped.cells.reshape(density.centring.reference.shape)
    scaled_local = (mapped.effect * mapped.sd)[local]

    def grad_local(change: np.ndarray) -> np.ndarray:
        # An overpass sees one station, so a change of (n_values,) serves for all of them at once.
        cells = (reference + change).reshape(mapped.cells.shape)
        return density.likelihood(cells, scaled_local, full_params).grad_local

    steps = STEP * np.eye(density.centring.reference.shape[1])
    differences = [grad_local(step) - grad_local(-step) for step in steps]
    cross_derivatives = np.nan_to_num(differences).T / (2 * STEP)

    sd = mapped.sd.clip(min=MIN_SD)
    scale = (sd * np.sqrt(mapped.variance))[local, None]  # d (sd * effect) / d latent
    response = scale * _local_covariance_times(root.blocks, scale * cross_derivatives)
    return Centring(
        information=(precision - 1) / sd**2,
        score=mapped.effect * precision / sd,
        reference=reference,
        score_coefficients=np.ascontiguousarray(response * (precision / sd**2)[local, None]),
    )


def _covariance_root(
    base: Target, density: ColocationLogp, mode: np.ndarray, size: int
) -> ArrowheadRoot:
    """A root of the inverse curvature in the first `size` coordinates, with any others held.

    Split the curvature H into its local (l) and global (g) parts. Then

    blocks      = H[l, l]^(-1/2), for each overpass
    regression  = -inverse(H[l, l]) @ H[l, g]
    global_root = a root of inverse(H[g, g] + H[g, l] @ regression), the Schur complement's

    H comes from forward differences of the gradient.
    """
    effects = density.effects
    local, n_shared = effects.local, effects.n_shared
    global_index = np.delete(np.arange(size), local)
    _, grad = base(mode)

    def curvature_column(index: np.ndarray | np.integer) -> np.ndarray:
        moved = mode.copy()
        moved[index] += STEP
        _, moved_grad = base(moved)
        return np.nan_to_num((grad - moved_grad) / STEP)

    # Overpasses do not interact, so one move of a kind of effect serves for all of them.
    kinds = np.arange(local.start, local.stop).reshape(-1, effects.n_overpasses)
    local_columns = [curvature_column(kind)[local] for kind in kinds]
    local_curvature = np.reshape(local_columns, (len(kinds), *kinds.shape))
    blocks = np.ascontiguousarray(inverse_root(local_curvature.T, MIN_CURVATURE).T)

    global_columns = [curvature_column(index) for index in global_index]
    columns = np.reshape(global_columns, (len(global_index), len(grad))).T
    regression = -_local_covariance_times(blocks, columns[local])
    schur_complement = columns[global_index] + columns[local].T @ regression

    # `MIN_CURVATURE` is meant for the scale of the effects, not that of their latent coordinates.
    mapped, _ = _values_at(base, density, mode)
    scale = np.ones((len(global_index), 1))
    scale[:n_shared, 0] = mapped.variance[:n_shared] ** -0.5
    global_root = scale * inverse_root(scale * schur_complement * scale.T, MIN_CURVATURE)

    # The centring already moves the local effects with the shared ones.
    on_params = regression[:, n_shared:].copy()
    return ArrowheadRoot(local, global_index, global_root, blocks, on_params)


def _local_covariance_times(blocks: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """blocks @ blocks @ columns, for each overpass. `columns` is (n_local, n_columns)."""
    by_kind = columns.reshape(*blocks.shape[1:], columns.shape[1])
    return np.einsum("ijn,jkn,knc->inc", blocks, blocks, by_kind).reshape(columns.shape)
