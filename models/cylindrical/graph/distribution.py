"""The cylindrical density of Johnson and Wehrly (1978), as a PyMC distribution."""

from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from scipy import special, stats

from envbayes.data.core.errors import InputError, suggest
from envbayes.data.space.circular import TURN

DirectionFamily = Literal["wrapped_cauchy", "von_mises"]
SpeedFamily = Literal["weibull", "gamma"]

NAMES = ("location", "concentration", "shape", "scale", "dependence")
NODES, WEIGHTS = np.polynomial.legendre.leggauss(32)


def direction_terms(
    direction: Any, location: Any, concentration: Any, family: DirectionFamily
) -> tuple[Any, Any]:
    """The log density, and 2 pi times the distribution function, which starts at the location."""
    cos, sin = pt.cos(direction - location), pt.sin(direction - location)
    if family == "wrapped_cauchy":
        narrow, wide = 1 - concentration**2, 1 + concentration**2
        logp = pt.log(narrow / (TURN * ((cos - concentration) ** 2 + sin**2)))
        return logp, pt.arctan2(narrow * sin, wide * cos - 2 * concentration)

    def integral(end: Any) -> Any:
        angles = end[..., None] * (NODES + 1) / 2
        return end / 2 * (WEIGHTS * pt.exp(concentration[..., None] * (pt.cos(angles) - 1))).sum(-1)

    # Beyond this the density is below exp(-40) of its peak, so the nodes are spent where it is not.
    reach = pt.minimum(np.pi, 14.1 / pt.sqrt(concentration + 1e-9))
    half = integral(reach)
    angle = np.pi * integral(pt.clip(pt.arctan2(sin, cos), -reach, reach)) / half
    return concentration * (cos - 1) - pt.log(2 * half), angle


def speed_terms(speed: Any, shape: Any, scale: Any, family: SpeedFamily) -> tuple[Any, Any]:
    """The log density and the distribution function."""
    ratio = speed / scale
    if family == "weibull":
        return pt.log(shape / speed) + shape * pt.log(ratio) - ratio**shape, -pt.expm1(
            -(ratio**shape)
        )
    logp = shape * pt.log(ratio) - ratio - pt.log(speed) - pt.gammaln(shape)
    return logp, pt.gammainc(shape, ratio)


def log_density(families: tuple[DirectionFamily, SpeedFamily], value: Any, *parameters: Any) -> Any:
    location, concentration, shape, scale, dependence = parameters
    positive = value[..., 1] > 0
    direction, angle = direction_terms(value[..., 0], location, concentration, families[0])
    speed, below = speed_terms(pt.switch(positive, value[..., 1], 1), shape, scale, families[1])
    closeness = pt.cos(angle - pt.switch(dependence < 0, -TURN, TURN) * below)
    binding = (1 - dependence**2) / (1 + dependence**2 - 2 * pt.abs(dependence) * closeness)
    return check_parameters(
        pt.switch(positive, direction + speed + pt.log(binding), -np.inf),
        concentration >= 0,
        concentration < (1 if families[0] == "wrapped_cauchy" else np.inf),
        shape > 0,
        scale > 0,
        pt.abs(dependence) < 1,
        msg="a valid concentration, shape > 0, scale > 0, -1 < dependence < 1",
    )


def draw(
    families: tuple[DirectionFamily, SpeedFamily],
    *parameters: Any,
    rng: np.random.Generator,
    size: Any = None,
) -> np.ndarray:
    """Directions in [0, 2 pi) and speeds, along a last axis."""
    location, concentration, shape, scale, dependence = np.broadcast_arrays(*parameters)
    size = location.shape if size is None else tuple(size)
    if families[0] == "wrapped_cauchy":
        angle = rng.uniform(-np.pi, np.pi, size)
        offset = _cauchy_quantile(angle, concentration)
    else:
        offset = rng.vonmises(0, concentration, size)
        angle = TURN * (stats.vonmises.cdf(offset, np.maximum(concentration, 1e-300)) - 0.5)
    binding = _cauchy_quantile(rng.uniform(-np.pi, np.pi, size), np.abs(dependence))
    below = (np.where(dependence < 0, -1, 1) * (angle - binding) / TURN % 1).clip(1e-16, 1 - 1e-16)
    if families[1] == "weibull":
        speed = scale * (-np.log1p(-below)) ** (1 / shape)
    else:
        speed = scale * special.gammaincinv(shape, below)
    return np.stack([(location + offset) % TURN, speed], axis=-1)


def mean_speed(shape: Any, scale: Any, family: SpeedFamily) -> np.ndarray:
    return scale * (special.gamma(1 + 1 / shape) if family == "weibull" else shape)


def _cauchy_quantile(angle: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    """The wrapped Cauchy's offset from its location at which 2 pi F is `angle`."""
    return 2 * np.arctan((1 - concentration) / (1 + concentration) * np.tan(angle / 2))


class Cylindrical:
    """A direction and a speed, along a last axis of length 2, bound by a wrapped Cauchy copula.

    Parameters
    ----------
    location, concentration
        The direction's mode in radians, and the wrapped Cauchy's rho or the von Mises's kappa.
    alpha, scale
        The speed's shape and scale. PyMC keeps the word `shape` for an array's.
    dependence
        Between -1 and 1. Its size is the binding density's concentration, and its sign is q.
    direction, speed
        "wrapped_cauchy" or "von_mises", and "weibull" or "gamma".
    """

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        return _create(partial(pm.CustomDist, name), *args, **kwargs)

    @classmethod
    def dist(cls, *args: Any, **kwargs: Any) -> Any:
        return _create(pm.CustomDist.dist, *args, **kwargs)


def _create(
    make: Any,
    location: Any,
    concentration: Any,
    alpha: Any,
    scale: Any,
    dependence: Any = 0.0,
    direction: DirectionFamily = "wrapped_cauchy",
    speed: SpeedFamily = "weibull",
    **kwargs: Any,
) -> Any:
    for family, known in ((direction, get_args(DirectionFamily)), (speed, get_args(SpeedFamily))):
        if family not in known:
            raise InputError(f"'{family}' is not a family here. {suggest(family, known)}")
    families = direction, speed
    parameters = (location, concentration, alpha, scale, dependence)

    # The last argument only tells PyMC the length of a value.
    def logp(value: Any, *arguments: Any) -> Any:
        return log_density(families, value, *arguments[:-1])

    def random(*arguments: Any, rng: np.random.Generator, size: Any = None) -> np.ndarray:
        return draw(families, *arguments[:-1], rng=rng, size=size)

    def support_point(variable: Any, size: Any, *arguments: Any) -> Any:
        centre = pt.stack(pt.broadcast_arrays(arguments[0], arguments[3]), axis=-1)
        return pt.broadcast_to(centre, variable.shape)

    return make(
        *(pt.as_tensor(one).astype("float64") for one in parameters),
        np.zeros(2),
        logp=logp,
        random=random,
        support_point=support_point,
        signature="(),(),(),(),(),(n)->(n)",
        **kwargs,
    )
