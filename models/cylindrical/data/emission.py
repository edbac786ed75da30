"""The sites' vectors as an `Emission`: their density in each class, and EM's M step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from envbayes.inference.potts.em import Parameters
from envbayes.models.cylindrical.data import kernels
from envbayes.models.cylindrical.data.density import draw_vectors
from envbayes.models.cylindrical.data.kernels import CONCENTRATION, LOCATION, SCALE, SHAPE
from envbayes.models.cylindrical.options import CLASS_PARAMETERS, Families

LAGUERRE_NODES, LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(8)
MAX_KAPPA = 1 / (2 * (1 - kernels.TIGHTEST))
# Shapes at which a class's speeds differ by less than a hundredth.
COLLAPSED_SHAPE = {"weibull": 130, "gamma": kernels.MAX_SHAPE}
COS_AND_SIN = slice(kernels.COS, kernels.SIN + 1)


class KernelSettings(NamedTuple):
    """The last three arguments of the density's kernels."""

    calm: float
    von_mises: bool
    gamma: bool


class CylindricalEmission:
    """A direction and a speed at each site, with the methods of `Emission`.

    Parameters
    ----------
    direction, speed
        (n_sites,), and NaN where absent. Directions are in radians.
    calm
        A speed below this is censored, and its direction is not used.
    families
        Those of the direction and of the speed.

    Attributes
    ----------
    is_calm, has_direction, has_speed
        (n_sites,): which values count. A calm site has neither a direction nor a speed.
    complete, partial, observed
        (n_sites,): whether a site has both values; exactly one; or any, a calm included.
    data, settings
        What the kernels take. They name the rows of `data`.
    features
        (n_sites, 2): each vector's northward and eastward components.
    """

    def __init__(
        self, direction: np.ndarray, speed: np.ndarray, calm: float, families: Families
    ) -> None:
        self.direction = direction
        self.speed = speed
        self.calm = calm
        self.families = families
        self.settings = KernelSettings(
            float(calm), von_mises=families[0] == "von_mises", gamma=families[1] == "gamma"
        )

        self.is_calm = speed < calm
        self.any_calm = bool(self.is_calm.any())
        self.has_speed = speed >= calm
        self.has_direction = np.isfinite(direction) & ~self.is_calm
        self.complete = self.has_direction & self.has_speed
        self.partial = self.has_direction != self.has_speed
        self.observed = self.complete | self.partial | self.is_calm

        # Absent values get harmless ones, which the kernels multiply by zero.
        angle = np.where(self.has_direction, direction, 0.0)
        length = np.where(self.has_speed, speed, calm)
        flags = self.has_direction, self.has_speed, self.is_calm
        self.data = np.array([np.cos(angle), np.sin(angle), length, np.log(length), *flags])
        self.features = (self.data[COS_AND_SIN] * length * self.has_direction).T

    def log_densities(self, parameters: Parameters) -> np.ndarray:
        """(n_classes, n_sites): the log density of each site's vector in each class."""
        return kernels.log_densities(self.data, stack_classes(parameters), *self.settings)

    def maximise(self, weights: np.ndarray, start: Parameters | None) -> Parameters:
        """The M step, by inference functions for margins: each margin, and then the dependence."""
        if start is None:
            classes = np.zeros((len(CLASS_PARAMETERS), len(weights)))
            classes[SHAPE] = 1
            classes[SCALE] = self.data[kernels.SPEED].mean()
        else:
            classes = stack_classes(start)

        fit_directions = _fit_von_mises if self.settings.von_mises else kernels.fit_wrapped_cauchy
        fit_directions(self.data, weights, classes)

        log_speed = self.data[kernels.LOG_SPEED]
        speed_weights = weights * self.data[kernels.HAS_SPEED]
        if self.any_calm:
            nodes, node_weights = self._calm_nodes(weights @ self.is_calm, classes)
            log_speed = np.append(log_speed, nodes)
            speed_weights = np.hstack([speed_weights, node_weights])
        fit_speeds = _fit_gamma if self.settings.gamma else kernels.fit_weibull
        fit_speeds(log_speed, speed_weights, classes)

        kernels.fit_binding(
            self.data, weights, classes, self.settings.von_mises, self.settings.gamma
        )
        return dict(zip(CLASS_PARAMETERS, classes, strict=True))

    def degenerate(self, parameters: Parameters) -> bool:
        """Whether a class has collapsed onto one direction, one speed or one curve."""
        max_concentration = MAX_KAPPA if self.settings.von_mises else kernels.TIGHTEST
        return not (
            max(parameters["concentration"]) < max_concentration
            and max(parameters["shape"]) < COLLAPSED_SHAPE[self.families[1]]
            and max(abs(parameters["dependence"])) < kernels.TIGHTEST
        )

    def replicate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw new directions and speeds. They are absent where the data are, and a calm is 0."""
        by_site = stack_classes(parameters)[:, labels]
        direction, speed = draw_vectors(self.families, *by_site, rng=rng).T
        speed = np.where(speed < self.calm, 0, speed)
        speed = np.where(np.isnan(self.speed), np.nan, speed)
        has_direction = (self.has_direction | self.is_calm) & (speed != 0)
        return np.where(has_direction, direction, np.nan), speed

    def simulate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> CylindricalEmission:
        """A new emission that holds what `replicate` draws."""
        direction, speed = self.replicate(parameters, labels, rng)
        return CylindricalEmission(direction, speed, self.calm, self.families)

    def _calm_nodes(self, counts: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The E step for censored speeds: quadrature nodes below `calm` stand for the calms.

        `counts` is each class's expected number of calms. Returns (n_classes, n_nodes) log speeds,
        and (n_classes, n_classes * n_nodes) weights, which are zero at the other classes' nodes.
        """
        shape, scale = classes[SHAPE, :, None], classes[SCALE, :, None]
        nodes = np.log(self.calm) - LAGUERRE_NODES / shape
        power = 1 if self.settings.gamma else shape
        decay = np.exp(np.minimum(power * (nodes - np.log(scale)), 600))
        shares = counts[:, None] * special.softmax(np.log(LAGUERRE_WEIGHTS) - decay, axis=1)
        n_classes = len(shares)
        return nodes, (np.eye(n_classes)[:, :, None] * shares).reshape(n_classes, -1)


def stack_classes(parameters: Parameters) -> np.ndarray:
    """A new (5, n_classes) array, which the kernels call `classes`."""
    return np.array([parameters[name] for name in CLASS_PARAMETERS], float)


def _fit_von_mises(data: np.ndarray, weights: np.ndarray, classes: np.ndarray) -> None:
    """The M step for LOCATION and CONCENTRATION, in place.

    Newton's method solves I_1(kappa) / I_0(kappa) = the mean resultant length.
    """
    weights = weights * data[kernels.HAS_DIRECTION]
    cos, sin = data[COS_AND_SIN] @ weights.T / (weights.sum(axis=1) + 1e-300)
    length = np.hypot(cos, sin).clip(1e-9, 1 - 1e-5)
    kappa = length * (2 - length**2) / (1 - length**2)
    for _ in range(4):
        ratio = special.i1e(kappa) / special.i0e(kappa)
        kappa -= (ratio - length) / (1 - ratio**2 - ratio / kappa)
    classes[LOCATION] = np.arctan2(sin, cos)
    classes[CONCENTRATION] = np.minimum(kappa, MAX_KAPPA)


def _fit_gamma(log_speed: np.ndarray, weights: np.ndarray, classes: np.ndarray) -> None:
    """The M step for SHAPE and SCALE, in place.

    Newton's method solves log(shape) - digamma(shape) = log(mean(y)) - mean(log(y)).
    """
    weights = weights + 1e-300
    weights = weights / weights.sum(axis=1, keepdims=True)
    mean = weights @ np.exp(log_speed)
    gap = np.maximum(np.log(mean) - weights @ log_speed, 1e-6)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(3):
        residual = np.log(shape) - special.digamma(shape) - gap
        shape -= residual / (1 / shape - special.zeta(2, shape))
    classes[SHAPE] = shape
    classes[SCALE] = mean / shape
