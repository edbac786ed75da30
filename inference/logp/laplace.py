"""Coordinates from a normal approximation at the mode, for a target of a few dozen parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from envbayes.inference.logp.reparameterisation import Mapped, Reparameterisation
from envbayes.inference.logp.target import Target

N_ROUNDS = 3
MAX_ITERATIONS = 25  # in each round
TOLERANCE = 0.05  # of the gradient, in the approximation's own units
STEP = 1e-3  # of the finite differences, likewise
MAX_SLOPE = 1.0  # of a location's log sd, for one sd of another coordinate
MAX_WIDENING = 10  # in one round, so that a flat direction gets no huge scale


@dataclass(frozen=True)
class Affine(Reparameterisation):
    """The map ``mode + root @ position``. Its Jacobian is constant, and is left out."""

    mode: np.ndarray
    root: np.ndarray

    def forward(self, position: np.ndarray) -> Mapped:
        return Mapped(self.mode + self.root @ position)

    def pull_back(self, grad: np.ndarray, mapped: Mapped) -> np.ndarray:
        return grad @ self.root


@dataclass(frozen=True)
class Funnels(Reparameterisation):
    """An affine map, before which some coordinates are scaled by exp(slopes @ position)."""

    affine: Affine
    slopes: np.ndarray  # with zeros in the rows of the others, and in these ones' columns

    def forward(self, position: np.ndarray) -> Mapped:
        log_scale = self.slopes @ position
        scale = np.exp(log_scale.clip(-300, 300))
        scaled = scale * position
        base = self.affine.forward(scaled).position
        return Mapped(base, log_scale.sum(), np.array([scale, scaled]))

    def pull_back(self, grad: np.ndarray, mapped: Mapped) -> np.ndarray:
        (scale, scaled), grad = mapped.derivatives, grad @ self.affine.root
        return grad * scale + (grad * scaled + 1) @ self.slopes


def whitened(target: Target, locations: Sequence[int] = ()) -> Target:
    """Put a target into coordinates where its posterior is close to a standard normal.

    NUTS would learn them too, but its first trajectories would take hundreds of steps each. This
    takes about as many gradients in all, and affects speed alone.

    Parameters
    ----------
    target
        In its base coordinates. Each round costs it a gradient for every one of them.
    locations
        The coordinates, such as a regression's coefficients, whose sds depend on the others.

    Returns
    -------
    Target
        Its chains start around the mode.
    """
    affine = Affine(target.centre, np.eye(len(target.centre)) / MAX_WIDENING)
    affine = _rescaled(target, affine)
    for _ in range(N_ROUNDS):
        shift = climb(target.reparameterised(affine), MAX_ITERATIONS, TOLERANCE)
        affine = _rescaled(target, Affine(affine.forward(shift).position, affine.root))
        if shift @ shift < 1:
            break
    return target.reparameterised(_funnels(target, affine, locations) if locations else affine)


def climb(target: Target, max_iterations: int, tolerance: float) -> np.ndarray:
    """Go towards a target's mode, by L-BFGS from its centre.

    Parameters
    ----------
    target
        Its centre must be the origin.
    max_iterations, tolerance
        The search ends after so many steps, or once no gradient is larger than this.

    Returns
    -------
    numpy.ndarray
        The position where it ended.
    """

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        logp, grad = target(position)
        if np.isfinite(logp) and np.isfinite(grad).all():
            return -logp, -grad
        return 1e100, position  # sends the line search back towards the centre

    options = {"maxiter": max_iterations, "ftol": 0, "gtol": tolerance}
    return optimize.minimize(loss, target.centre, jac=True, method="L-BFGS-B", options=options).x


def inverse_root(curvature: np.ndarray, floor: float) -> np.ndarray:
    """Find the symmetric inverse square root of some curvatures.

    Parameters
    ----------
    curvature
        (..., n, n). Away from a mode one may be negative, so each eigenvalue counts by its size.
    floor
        The least that an eigenvalue counts for.

    Returns
    -------
    numpy.ndarray
        Of the same shape.
    """
    eigenvalues, eigenvectors = np.linalg.eigh((curvature + curvature.mT) / 2)
    roots = np.sqrt(abs(eigenvalues).clip(min=floor))
    return eigenvectors / roots[..., None, :] @ eigenvectors.mT


def _funnels(base: Target, affine: Affine, locations: Sequence[int]) -> Funnels:
    """Measure how the locations' curvature changes, one sd to either side in each other one."""
    size = len(affine.mode)
    is_location = np.isin(np.arange(size), locations)
    # With the locations last in a triangular root, their coordinates move nothing else.
    order = np.argsort(is_location, kind="stable")
    root = np.empty((size, size))
    root[np.ix_(order, order)] = np.linalg.qr(affine.root[order].T, mode="r").T
    affine = Affine(affine.mode, root)
    target = base.reparameterised(affine)

    def log_sd(position: np.ndarray) -> np.ndarray:
        rise = target(position - is_location)[1] - target(position + is_location)[1]
        return -np.log(rise[is_location].clip(min=1e-9)) / 2

    slopes = np.zeros((size, size))
    for index in np.flatnonzero(~is_location):
        step = np.eye(size)[index]
        slopes[is_location, index] = (log_sd(step) - log_sd(-step)) / 2
    return Funnels(affine, np.nan_to_num(slopes).clip(-MAX_SLOPE, MAX_SLOPE))


def _rescaled(base: Target, affine: Affine) -> Affine:
    """The map with the same origin, in which the curvature there is the identity."""
    target = base.reparameterised(affine)
    _, grad = target(target.centre)
    columns = [(grad - target(step)[1]) / STEP for step in STEP * np.eye(len(grad))]
    curvature = np.array(columns)
    if not np.isfinite(curvature).all():
        return affine
    return Affine(affine.mode, affine.root @ inverse_root(curvature, MAX_WIDENING**-2))
