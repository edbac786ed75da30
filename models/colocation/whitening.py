"""Coordinates in which the posterior is near a standard normal. They affect speed alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy import optimize

from envbayes.inference.logp.target import Target
from envbayes.models.colocation.density import Density

ROUNDS, STEP = 5, 1e-4
FLATTEST = 0.25  # curvature, so that a flat direction at the mode gets no huge scale


@dataclass(frozen=True)
class Arrow:
    """A root of a covariance in which the overpasses are independent, given the `shared` rest."""

    local: slice
    shared: np.ndarray
    root: np.ndarray
    blocks: np.ndarray  # (effect, effect, overpass): the root for each overpass's own effects
    slopes: np.ndarray  # of their means, on the parameters after them

    def forward(self, white: np.ndarray) -> np.ndarray:
        moved = np.empty(len(white))
        moved[self.shared] = self.root @ white[self.shared]
        moved[self.local] = self._own(white) + self.slopes @ moved[self.local.stop :]
        return moved

    def backward(self, gradient: np.ndarray) -> np.ndarray:
        moved = gradient.copy()
        moved[self.local.stop :] += gradient[self.local] @ self.slopes
        moved[self.shared] = moved[self.shared] @ self.root
        moved[self.local] = self._own(gradient)
        return moved

    def _own(self, values: np.ndarray) -> np.ndarray:
        return (self.blocks * values[self.local].reshape(len(self.blocks), -1)).sum(axis=1).ravel()


class Whitened(Target):
    """Looks for the mode, the curvature there and `Density`'s guesses, each in turn."""

    def __init__(self, model: pm.Model, density: Density) -> None:
        super().__init__(model, density, adaptation="diag")
        self.density, self.mode, self.centre = density, self.centre, np.zeros(len(self.centre))
        self.arrow = self._curvature(len(self.mode))

    def settle(self) -> None:
        for number in range(ROUNDS):
            limits = {"maxiter": 40, "ftol": 0, "gtol": 0.01}
            found = optimize.minimize(
                self._loss, self.centre, jac=True, method="L-BFGS-B", options=limits
            )
            self.mode = self.mode + self.arrow.forward(found.x)
            if number < ROUNDS - 1:
                self._recentre()
            self.arrow = self._curvature(len(self.mode))

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = super().__call__(self.mode + self.arrow.forward(position))
        return logp, self.arrow.backward(gradient)

    def variables(self, position: np.ndarray) -> dict[str, np.ndarray]:
        return super().variables(self.mode + self.arrow.forward(position))

    def _loss(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = self(position)
        if np.isfinite(logp) and np.isfinite(gradient).all():
            return -logp, -gradient
        return 1e100, position

    def _every(self) -> np.ndarray:
        return self.density.likelihood.every(self.natural(self.mode)[self.given])

    def _unfolded(self) -> tuple[np.ndarray, ...]:
        return self.density.unfold(self.mode[: self.density.size], self._every())

    def _recentre(self) -> None:
        """An effect's likelihood is its posterior, with its prior divided out."""
        density, arrow = self.density, self._curvature(self.density.size)
        every, local = self._every(), density.local
        effect, spread, shrink, _, cells = self._unfolded()
        variance = np.append((arrow.root**2).sum(axis=1), (arrow.blocks**2).sum(axis=1))
        precision = (1 / (shrink * variance)).clip(min=1)
        rows = cells.reshape(density.reference.shape)

        def by_own(moved: np.ndarray) -> np.ndarray:
            return density.likelihood(
                (rows + moved).reshape(cells.shape), (effect * spread)[local], every
            )[2]

        steps = STEP * np.eye(density.reference.shape[1])
        slopes = np.nan_to_num([by_own(step) - by_own(-step) for step in steps]).T / (2 * STEP)
        spread = spread.clip(min=1e-6)
        scale = (spread * np.sqrt(shrink))[local, None]
        shifts = scale * _solve(arrow.blocks, scale * slopes)
        density.information, density.pull = (precision - 1) / spread**2, effect * precision / spread
        density.reference, density.follows = rows, shifts * (precision / spread**2)[local, None]
        density.follows = np.ascontiguousarray(density.follows)
        self.mode[: density.size] = 0

    def _curvature(self, size: int) -> Arrow:
        """Over the first `size` coordinates, by differences of the gradient."""
        effects, local, function = self.density.effects, self.density.local, super().__call__
        usual, shared = function(self.mode)[1], np.delete(np.arange(size), local)

        def column(at: Any) -> np.ndarray:
            moved = self.mode.copy()
            moved[at] += STEP
            return np.nan_to_num((usual - function(moved)[1]) / STEP)

        # Overpasses do not touch each other, so one move serves for all of them.
        parts = np.arange(local.start, local.stop).reshape(-1, effects.n_overpasses)
        own = np.reshape([column(part)[local] for part in parts], (len(parts), *parts.shape))
        blocks = np.ascontiguousarray(_inverse_root(own.T).T)
        columns = np.reshape([*map(column, shared)], (len(shared), len(usual))).T
        slopes = -_solve(blocks, columns[local])
        # `FLATTEST` is meant for the effects' own scale.
        scale = np.ones((len(shared), 1))
        scale[: effects.n_shared, 0] = self._unfolded()[2][: effects.n_shared] ** -0.5
        root = scale * _inverse_root(
            scale * (columns[shared] + columns[local].T @ slopes) * scale.T
        )
        # `Density` has the overpasses follow the other effects already.
        return Arrow(local, shared, root, blocks, slopes[:, effects.n_shared :].copy())


def _inverse_root(curvature: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh((curvature + curvature.mT) / 2)
    return axes / np.sqrt(abs(sizes).clip(min=FLATTEST))[..., None, :] @ axes.mT


def _solve(blocks: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The overpasses' covariance times some columns."""
    shaped = columns.reshape(*blocks.shape[1:], columns.shape[1])
    return np.einsum("ijn,jkn,knc->inc", blocks, blocks, shaped).reshape(columns.shape)
