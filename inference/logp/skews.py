"""Coordinates that take the skew out of a whitened target.

A variance or a timescale that may be nil has a cliff on one side of its mode, and a long tail on
the other. The cliff would set the size of every step, and the tail would take many to cross.
"""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from envbayes.inference.logp.reparameterisation import Mapped, Reparameterisation
from envbayes.inference.logp.target import Target

DISTANCES = 0.5, 1, 1.5, 2.25, 3.25, 5, 8, 13, 21  # from the mode, at which an axis is tried
MAX_FALL = 7.0  # of the log density, after which it is not tried further
MATCHED = np.arange(-2.0, 3.0)  # the normal scores whose quantiles are matched
MAX_SKEW = 0.9  # of the scale


@dataclass(frozen=True)
class Skews(Reparameterisation):
    """Another map, before which each coordinate is stretched more on one side than on the other.

    x = median + scale * z + skew * (sqrt(z^2 + 1) - 1)
    """

    inner: Reparameterisation
    median: np.ndarray
    scale: np.ndarray
    skew: np.ndarray  # smaller in size than `scale`, so that x rises with z

    def forward(self, position: np.ndarray) -> Mapped:
        root = np.hypot(position, 1)
        slope = self.scale + self.skew * position / root
        inner = self.inner.forward(self.median + self.scale * position + self.skew * (root - 1))
        derivatives = slope, self.skew / (root**3 * slope), inner
        return Mapped(inner.position, inner.log_jacobian + np.log(slope).sum(), derivatives)

    def pull_back(self, grad: np.ndarray, mapped: Mapped) -> np.ndarray:
        slope, grad_log_slope, inner = mapped.derivatives
        return self.inner.pull_back(grad, inner) * slope + grad_log_slope


def unskewed(target: Target) -> Target:
    """Bring the density along each axis close to a standard normal. This affects speed alone.

    Parameters
    ----------
    target
        As `laplace.whitened` leaves it. Each axis costs it a dozen gradients or so.

    Returns
    -------
    Target
        Its chains start around each axis's median.
    """
    assert target.reparameterisation is not None
    quantiles = np.array([_quantiles(target, axis) for axis in np.eye(len(target.centre))])
    design = np.column_stack([np.ones(len(MATCHED)), MATCHED, np.hypot(MATCHED, 1) - 1])
    median, scale, skew = np.linalg.lstsq(design, quantiles.T)[0]
    skew = skew.clip(-MAX_SKEW * scale, MAX_SKEW * scale)
    return target.reparameterised(Skews(target.reparameterisation, median, scale, skew))


def _quantiles(target: Target, axis: np.ndarray) -> np.ndarray:
    """Those of the density along one axis, with the other coordinates at the mode."""
    peak, _ = target(target.centre)
    rises = {0.0: 0.0}
    for side in (-1, 1):
        for distance in DISTANCES:
            rise = target(side * distance * axis)[0] - peak
            rises[side * distance] = np.fmax(rise, -10 * MAX_FALL)  # also where it is undefined
            if not rise > -MAX_FALL:
                break
    tried = sorted(rises)
    grid = np.linspace(tried[0], tried[-1], 1000)
    density = special.softmax(interpolate.pchip_interpolate(tried, [*map(rises.get, tried)], grid))
    return np.interp(special.ndtr(MATCHED), density.cumsum() - density / 2, grid)
