"""Independent proposals from a mixture, for a few parameters whose posterior has several modes."""

import numpy as np

from envbayes.inference.steps import mixture as mixtures
from envbayes.inference.steps.modes import Logp
from envbayes.inference.steps.warped import Warp


class MixtureJump:
    """Proposes from a mixture that is fitted once, in coordinates that remove the skew.

    Parameters
    ----------
    draws
        (draw, parameter), from every mode.
    """

    def __init__(self, draws: np.ndarray) -> None:
        self.warp = Warp.fitted(draws)
        positions = np.zeros((len(draws), 1), np.int64)  # there are no discrete parameters
        self.position = positions[0]
        self.mixture = mixtures.fit_mixture(
            self.warp.forward(draws), positions, np.ones(1), np.arange(2)
        )

    def move(
        self, values: np.ndarray, current: float, logp: Logp, rng: np.random.Generator
    ) -> np.ndarray:
        """Test one proposal.

        Parameters
        ----------
        values, current
            The parameters, and their log density.
        logp
            The log density.
        rng
            The chain's generator.

        Returns
        -------
        numpy.ndarray
            Either `values` itself, or the values on which `logp` was called.
        """
        component = mixtures.draw_index(self.mixture.weights, rng)
        white = rng.standard_t(mixtures.DEGREES, len(values))
        trial = self.warp.inverse(mixtures.coloured(self.mixture, component, white))
        if trial is None:
            return values
        change = logp(trial) - current + self._log_proposal(values) - self._log_proposal(trial)
        return trial if change > -rng.exponential() else values

    def _log_proposal(self, values: np.ndarray) -> float:
        warped = mixtures.log_density(self.mixture, self.warp.forward(values), self.position)
        return warped - float(self.warp.log_jacobian(values))
