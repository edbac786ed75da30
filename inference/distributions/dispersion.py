"""Variation in counts beyond Poisson, learnt from forecasts of held-out data."""

from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, stats


class Dispersion(NamedTuple):
    """A count of intensity x is negative binomial, with variance x + linear x + quadratic x^2.

    Two terms let the intervals be right at both sparse and crowded sites.
    """

    linear: float = 0.0
    quadratic: float = 0.0

    @classmethod
    def learn(
        cls,
        observed: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray | float = 0.0,
        zero: float = 0.0,
    ) -> Self:
        """Maximise the likelihood of held-out counts.

        `mean` and `variance` are those of the forecast intensity. Only the spread that they
        leave unexplained is put down to dispersion. A share `zero` of counts are extra zeros.
        """
        mean, variance = mean / (1 - zero), variance / (1 - zero) ** 2

        def loss(logs: np.ndarray) -> float:
            linear, quadratic = np.exp(logs)
            excess = variance + linear * mean + quadratic * (mean**2 + variance)
            logp = stats.nbinom.logpmf(observed, mean**2 / excess, mean / (mean + excess))
            if zero:
                logp = np.where(observed > 0, logp, np.log(zero / (1 - zero) + np.exp(logp)))
            return -logp.mean()

        bounds = [(-12, 20), (-16, 8)]
        best = optimize.minimize(loss, [0, -2], method="Nelder-Mead", bounds=bounds)
        return cls(*np.exp(best.x))

    def draw(
        self, intensity: np.ndarray, rng: np.random.Generator, zero: np.ndarray | None = None
    ) -> np.ndarray:
        """One count for each intensity, of which a share `zero` are extra zeros."""
        if zero is not None:
            counts = self.draw(intensity / (1 - zero), rng)
            return counts * (rng.random(counts.shape) >= zero)
        if self.linear or self.quadratic:
            scale = self.linear + self.quadratic * intensity
            intensity = rng.gamma(intensity / scale, scale)
        return rng.poisson(intensity)
