"""Variation in counts beyond Poisson, learnt from forecasts of held-out data."""

from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, stats


class Dispersion(NamedTuple):
    """A count of intensity x is negative binomial, with variance x + linear x + quadratic x^2.

    Two terms let the intervals be right at both sparse and crowded sites.

    Attributes
    ----------
    linear, quadratic
        The two coefficients. With both at zero, a count is Poisson.
    """

    linear: float = 0.0
    quadratic: float = 0.0

    @classmethod
    def learn(
        cls,
        observed: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray | float = 0.0,
        zero_share: float = 0.0,
    ) -> Self:
        """Maximise the likelihood of held-out counts.

        Parameters
        ----------
        observed
            The counts, of shape (n,).
        mean, variance
            Those of each count's forecast intensity. Only the variation that they leave
            unexplained is put down to dispersion.
        zero_share
            The probability that a count is an extra zero.

        Returns
        -------
        Dispersion
        """
        mean, variance = mean / (1 - zero_share), variance / (1 - zero_share) ** 2

        def loss(log_coefficients: np.ndarray) -> float:
            linear, quadratic = np.exp(log_coefficients)
            excess = variance + linear * mean + quadratic * (mean**2 + variance)
            logp = stats.nbinom.logpmf(observed, mean**2 / excess, mean / (mean + excess))
            if zero_share:
                logp = np.where(
                    observed > 0, logp, np.log(zero_share / (1 - zero_share) + np.exp(logp))
                )
            return -logp.mean()

        bounds = [(-12, 20), (-16, 8)]
        best = optimize.minimize(loss, [0, -2], method="Nelder-Mead", bounds=bounds)
        return cls(*np.exp(best.x))

    def draw(
        self, intensity: np.ndarray, rng: np.random.Generator, zero_share: np.ndarray | None = None
    ) -> np.ndarray:
        """Draw one count for each intensity.

        Parameters
        ----------
        intensity
            Each count's mean, extra zeros included.
        rng
            The source of randomness.
        zero_share
            The probability that a count is an extra zero, if there are any.

        Returns
        -------
        numpy.ndarray
            Integers, in the shape of `intensity`.
        """
        if zero_share is not None:
            counts = self.draw(intensity / (1 - zero_share), rng)
            return counts * (rng.random(counts.shape) >= zero_share)
        if self.linear or self.quadratic:
            scale = self.linear + self.quadratic * intensity
            intensity = rng.gamma(intensity / scale, scale)
        return rng.poisson(intensity)
