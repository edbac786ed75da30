"""Random draws and the mean speed of the cylindrical density, in NumPy.

`kernels` states the density. In its terms, 2 pi F(x) is `angle` here, and H(y) is `speed_cdf`.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from envbayes.data.space.circular import TURN
from envbayes.models.cylindrical.options import Families, SpeedFamily


def draw_vectors(
    families: Families,
    *parameters: ArrayLike,
    rng: np.random.Generator,
    size: Sequence[int] | None = None,
) -> np.ndarray:
    """Draw a direction from its margin, and then a speed given that direction.

    Parameters
    ----------
    families
        Those of the direction and of the speed.
    *parameters
        The location, concentration, shape, scale and dependence, which broadcast together.
    rng
        The source of every draw.
    size
        The shape of the draws. By default, that of the parameters.

    Returns
    -------
    numpy.ndarray
        (*size, 2): directions in [0, 2 pi), and speeds.
    """
    direction_family, speed_family = families
    location, concentration, shape, scale, dependence = np.broadcast_arrays(*parameters)
    size = location.shape if size is None else tuple(size)
    if direction_family == "wrapped_cauchy":
        angle = rng.uniform(-np.pi, np.pi, size)
        offset = _cauchy_quantile(angle, concentration)
    else:
        offset = rng.vonmises(0, concentration, size)
        angle = TURN * (stats.vonmises.cdf(offset, np.maximum(concentration, 1e-300)) - 0.5)
    binding = _cauchy_quantile(rng.uniform(-np.pi, np.pi, size), np.abs(dependence))
    sign = np.where(dependence < 0, -1, 1)
    speed_cdf = (sign * (angle - binding) / TURN % 1).clip(1e-16, 1 - 1e-16)
    if speed_family == "weibull":
        speed = scale * (-np.log1p(-speed_cdf)) ** (1 / shape)
    else:
        speed = scale * special.gammaincinv(shape, speed_cdf)
    return np.stack([(location + offset) % TURN, speed], axis=-1)


def mean_speed(shape: np.ndarray, scale: np.ndarray, family: SpeedFamily) -> np.ndarray:
    """The mean of the speed's margin."""
    if family == "weibull":
        return scale * special.gamma(1 + 1 / shape)
    return scale * shape


def _cauchy_quantile(angle: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    """The wrapped Cauchy's offset from its location at which 2 pi F is `angle`."""
    return 2 * np.arctan((1 - concentration) / (1 + concentration) * np.tan(angle / 2))
