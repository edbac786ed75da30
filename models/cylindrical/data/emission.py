"""Vectors under the cylindrical density, with the M step by inference functions for margins."""

from __future__ import annotations

import numpy as np
from scipy import special

from envbayes.inference.potts.em import Parameters
from envbayes.models.cylindrical.data import kernels
from envbayes.models.cylindrical.graph.distribution import NAMES, DirectionFamily, SpeedFamily, draw

LAGUERRE = np.polynomial.laguerre.laggauss(8)
MAX_KAPPA = 1 / (2 * (1 - kernels.TIGHTEST))
# Shapes at which a class's speeds differ by less than a hundredth.
COLLAPSED_SHAPE = {"weibull": 130, "gamma": kernels.MAX_SHAPE}


class CylindricalEmission:
    """Directions in radians and speeds, NaN where absent. A speed below `calm` is censored."""

    def __init__(
        self,
        direction: np.ndarray,
        speed: np.ndarray,
        calm: float,
        families: tuple[DirectionFamily, SpeedFamily],
    ) -> None:
        self.direction, self.speed, self.calm, self.families = direction, speed, calm, families
        self.is_calm, self.has_speed = speed < calm, speed >= calm
        self.has_direction = np.isfinite(direction) & ~self.is_calm
        self.whole = self.has_direction & self.has_speed
        self.partial = self.has_direction != self.has_speed
        self.observed = self.whole | self.partial | self.is_calm
        # Absent values get harmless ones, which the kernels multiply by zero.
        angle = np.where(self.has_direction, direction, 0.0)
        size = np.where(self.has_speed, speed, calm)
        flags = self.has_direction, self.has_speed, self.is_calm
        self.data = np.array([np.cos(angle), np.sin(angle), size, np.log(size), *flags])
        self.features = (self.data[:2] * size * self.has_direction).T
        self.settings = float(calm), families[0] == "von_mises", families[1] == "gamma"
        self.any_calm = bool(self.is_calm.any())

    def log_densities(self, parameters: Parameters) -> np.ndarray:
        return kernels.log_densities(self.data, stacked(parameters), *self.settings)

    def maximise(self, weights: np.ndarray, start: Parameters | None) -> Parameters:
        """Each margin by itself, and then the dependence given both."""
        _, von_mises, gamma = self.settings
        if start is None:
            classes = np.zeros((len(NAMES), len(weights)))
            classes[2], classes[3] = 1, self.data[kernels.SPEED].mean()
        else:
            classes = stacked(start)
        if von_mises:
            _fit_von_mises(self.data, weights, classes)
        else:
            kernels.fit_wrapped_cauchy(self.data, weights, classes)
        log_speed, used = self.data[kernels.LOG_SPEED], weights * self.data[kernels.HAS_SPEED]
        if self.any_calm:
            log_speed, used = self._with_calms(log_speed, used, weights @ self.is_calm, classes)
        (_fit_gamma if gamma else kernels.fit_weibull)(log_speed, used, classes)
        kernels.fit_binding(self.data, weights, classes, von_mises, gamma)
        return dict(zip(NAMES, classes, strict=True))

    def degenerate(self, parameters: Parameters) -> bool:
        tightest = MAX_KAPPA if self.families[0] == "von_mises" else kernels.TIGHTEST
        return not (
            max(parameters["concentration"]) < tightest
            and max(parameters["shape"]) < COLLAPSED_SHAPE[self.families[1]]
            and max(abs(parameters["dependence"])) < kernels.TIGHTEST
        )

    def replicate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """New directions and speeds, absent where these are, and zero where they are calm."""
        direction, speed = draw(self.families, *stacked(parameters)[:, labels], rng=rng).T
        speed = np.where(np.isnan(self.speed), np.nan, np.where(speed < self.calm, 0, speed))
        kept = (self.has_direction | self.is_calm) & (speed != 0)
        return np.where(kept, direction, np.nan), speed

    def simulate(
        self, parameters: Parameters, labels: np.ndarray, rng: np.random.Generator
    ) -> CylindricalEmission:
        return CylindricalEmission(
            *self.replicate(parameters, labels, rng), self.calm, self.families
        )

    def _with_calms(
        self, log_speed: np.ndarray, used: np.ndarray, counts: np.ndarray, classes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The E step for censored speeds: quadrature nodes below `calm` stand for the calms."""
        shape, scale = classes[2, :, None], classes[3, :, None]
        nodes = np.log(self.calm) - LAGUERRE[0] / shape
        power = 1 if self.families[1] == "gamma" else shape
        decay = np.exp(np.minimum(power * (nodes - np.log(scale)), 600))
        shares = counts[:, None] * special.softmax(np.log(LAGUERRE[1]) - decay, axis=1)
        own = (np.eye(len(shares))[:, :, None] * shares).reshape(len(shares), -1)
        return np.append(log_speed, nodes), np.hstack([used, own])


def stacked(parameters: Parameters) -> np.ndarray:
    """A new (parameter, class) array."""
    return np.array([parameters[name] for name in NAMES], float)


def _fit_von_mises(data: np.ndarray, weights: np.ndarray, classes: np.ndarray) -> None:
    used = weights * data[kernels.HAS_DIRECTION]
    cos, sin = data[:2] @ used.T / (used.sum(axis=1) + 1e-300)
    length = np.hypot(cos, sin).clip(1e-9, 1 - 1e-5)
    kappa = length * (2 - length**2) / (1 - length**2)
    for _ in range(4):  # Newton's method
        ratio = special.i1e(kappa) / special.i0e(kappa)
        kappa -= (ratio - length) / (1 - ratio**2 - ratio / kappa)
    classes[:2] = np.arctan2(sin, cos), np.minimum(kappa, MAX_KAPPA)


def _fit_gamma(log_speed: np.ndarray, used: np.ndarray, classes: np.ndarray) -> None:
    used = (used + 1e-300) / (used + 1e-300).sum(axis=1, keepdims=True)
    mean = used @ np.exp(log_speed)
    gap = np.maximum(np.log(mean) - used @ log_speed, 1e-6)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(3):  # Newton's method
        shape -= (np.log(shape) - special.digamma(shape) - gap) / (
            1 / shape - special.zeta(2, shape)
        )
    classes[2:4] = shape, mean / shape
