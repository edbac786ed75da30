"""A linear change of the parameters' coordinates, which NUTS's diagonal mass matrix cannot make."""

import numpy as np
from scipy import linalg

from envbayes.inference.logp.reparameterisation import Mapped, Reparameterisation
from envbayes.inference.logp.target import Target

STEP = 1e-4  # of the finite differences
MIN_CURVATURE = 0.25  # no direction is taken to have an sd above two


class Decorrelation(Reparameterisation):
    """Makes the parameters independent, by the curvature at a target's centre.

    A survey settles the ratio of a field's sd to its range far better than either, so they lie
    along a ridge. The latent coordinates are left as they are.
    """

    def __init__(self, target: Target) -> None:
        self.own = slice(target.compiled_logp.n_latent, None)
        self.origin = target.centre[self.own]
        curvature = np.zeros((len(self.origin), len(self.origin)))
        for number, unit in enumerate(np.eye(len(self.origin))):
            step = np.zeros(len(target.centre))
            step[self.own] = STEP * unit
            change = target(target.centre - step)[1] - target(target.centre + step)[1]
            curvature[number] = change[self.own] / (2 * STEP)
        values, axes = linalg.eigh((curvature + curvature.T) / 2)
        self.root = axes / np.sqrt(values.clip(min=MIN_CURVATURE)) @ axes.T

    def forward(self, position: np.ndarray) -> Mapped:
        base = position.copy()
        base[self.own] = self.origin + self.root @ position[self.own]
        return Mapped(base)

    def pull_back(self, grad: np.ndarray, mapped: Mapped) -> np.ndarray:
        grad[self.own] = grad[self.own] @ self.root
        return grad
