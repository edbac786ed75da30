"""Coordinates in which the posterior is near a standard normal. They affect speed alone."""

import time
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import optimize

from envbayes.inference.logp.reparameterisation import Mapped, Reparameterisation
from envbayes.inference.logp.target import Target
from envbayes.models.colocation.sampler.density import ColocationLogp, Unfolded

ROUNDS, STEP = 5, 1e-4
MIN_CURVATURE = 0.25  # so that a flat direction at the mode gets no huge scale


@dataclass(frozen=True)
class Arrow:
    """A root of a covariance in which the overpasses are independent, given the `shared` rest."""

    local: slice
    shared: np.ndarray
    root: np.ndarray
    blocks: np.ndarray  # (effect, effect, overpass): the root for each overpass's effects
    regression: np.ndarray  # of their means, on the parameters after them

    def forward(self, white: np.ndarray) -> np.ndarray:
        """The root times a vector."""
        moved = np.empty(len(white))
        moved[self.shared] = self.root @ white[self.shared]
        moved[self.local] = self._local(white) + self.regression @ moved[self.local.stop :]
        return moved

    def backward(self, gradient: np.ndarray) -> np.ndarray:
        """The transposed root times a vector."""
        moved = gradient.copy()
        moved[self.local.stop :] += gradient[self.local] @ self.regression
        moved[self.shared] = moved[self.shared] @ self.root
        moved[self.local] = self._local(gradient)
        return moved

    def _local(self, values: np.ndarray) -> np.ndarray:
        return (self.blocks * values[self.local].reshape(len(self.blocks), -1)).sum(axis=1).ravel()


@dataclass(frozen=True)
class Whitening(Reparameterisation):
    """The affine map from a standard normal to the normal approximation at a mode."""

    mode: np.ndarray
    arrow: Arrow

    def forward(self, position: np.ndarray) -> Mapped:
        return Mapped(self.mode + self.arrow.forward(position))

    def pull_back(self, grad: np.ndarray, mapped: Mapped) -> np.ndarray:
        return self.arrow.backward(grad)


def whitened_target(model: pm.Model, density: ColocationLogp) -> Target:
    """Build the target, with a `Whitening` fitted to it. This tunes `density` in place."""
    search = _ModeSearch(Target(model, density, adaptation="diag"), density)
    started = time.perf_counter()
    target = search.run()
    target.tuning_seconds = time.perf_counter() - started
    return target


class _ModeSearch:
    """Looks for the mode, the curvature there and the density's guesses, each in turn."""

    def __init__(self, base: Target, density: ColocationLogp) -> None:
        self.base, self.density, self.mode = base, density, base.centre.copy()
        self._whiten()

    def run(self) -> Target:
        limits = {"maxiter": 40, "ftol": 0, "gtol": 0.01}
        for number in range(ROUNDS):
            found = optimize.minimize(
                self._loss, self.target.centre, jac=True, method="L-BFGS-B", options=limits
            )
            self.mode = self.target.base_position(found.x)
            if number < ROUNDS - 1:
                self._recentre()
            self._whiten()
        return self.target

    def _whiten(self) -> None:
        whitening = Whitening(self.mode, self._curvature(len(self.mode)))
        self.target = self.base.reparameterised(whitening)

    def _loss(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        logp, grad = self.target(position)
        if np.isfinite(logp) and np.isfinite(grad).all():
            return -logp, -grad
        return 1e100, position

    def _every(self) -> np.ndarray:
        params = self.base.priors.params(self.mode[self.density.n_latent :])
        return self.density.likelihood.full_params(params)

    def _unfolded(self) -> Unfolded:
        return self.density.unfold(self.mode[: self.density.n_latent], self._every())

    def _recentre(self) -> None:
        """An effect's likelihood is its posterior, with its prior divided out."""
        density, arrow = self.density, self._curvature(self.density.n_latent)
        every, local = self._every(), density.local
        effect, sd, shrink, _, cells = self._unfolded()
        variance = np.append((arrow.root**2).sum(axis=1), (arrow.blocks**2).sum(axis=1))
        precision = (1 / (shrink * variance)).clip(min=1)
        rows = cells.reshape(density.reference.shape)

        def grad_local(moved: np.ndarray) -> np.ndarray:
            return density.likelihood(
                (rows + moved).reshape(cells.shape), (effect * sd)[local], every
            )[2]

        steps = STEP * np.eye(density.reference.shape[1])
        cross = np.nan_to_num([grad_local(step) - grad_local(-step) for step in steps]).T / (
            2 * STEP
        )
        sd = sd.clip(min=1e-6)
        scale = (sd * np.sqrt(shrink))[local, None]
        shifts = scale * _solve(arrow.blocks, scale * cross)
        density.information, density.pull = (precision - 1) / sd**2, effect * precision / sd
        density.reference, density.follows = rows, shifts * (precision / sd**2)[local, None]
        density.follows = np.ascontiguousarray(density.follows)
        self.mode[: density.n_latent] = 0

    def _curvature(self, size: int) -> Arrow:
        """Over the first `size` coordinates, by differences of the gradient."""
        effects, local, function = self.density.effects, self.density.local, self.base
        grad, shared = function(self.mode)[1], np.delete(np.arange(size), local)

        def column(at: np.ndarray | np.integer) -> np.ndarray:
            moved = self.mode.copy()
            moved[at] += STEP
            return np.nan_to_num((grad - function(moved)[1]) / STEP)

        # Overpasses do not touch each other, so one move serves for all of them.
        parts = np.arange(local.start, local.stop).reshape(-1, effects.n_overpasses)
        local_curvature = np.reshape(
            [column(part)[local] for part in parts], (len(parts), *parts.shape)
        )
        blocks = np.ascontiguousarray(_inverse_root(local_curvature.T).T)
        columns = np.reshape([*map(column, shared)], (len(shared), len(grad))).T
        regression = -_solve(blocks, columns[local])
        # `MIN_CURVATURE` is meant for the scale of the effects.
        scale = np.ones((len(shared), 1))
        scale[: effects.n_shared, 0] = self._unfolded().shrink[: effects.n_shared] ** -0.5
        root = scale * _inverse_root(
            scale * (columns[shared] + columns[local].T @ regression) * scale.T
        )
        # The density has the overpasses follow the other effects already.
        return Arrow(local, shared, root, blocks, regression[:, effects.n_shared :].copy())


def _inverse_root(curvature: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh((curvature + curvature.mT) / 2)
    return axes / np.sqrt(abs(sizes).clip(min=MIN_CURVATURE))[..., None, :] @ axes.mT


def _solve(blocks: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The overpasses' covariance times some columns."""
    shaped = columns.reshape(*blocks.shape[1:], columns.shape[1])
    return np.einsum("ijn,jkn,knc->inc", blocks, blocks, shaped).reshape(columns.shape)
