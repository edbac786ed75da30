"""One mode's draws, in the form that the posterior and the point estimate share."""

from typing import NamedTuple

import numpy as np


class ModeDraws(NamedTuple):
    """Draws of one mode's regression.

    Attributes
    ----------
    coefficients
        (draw, term), with a column for each of the design's.
    partials
        (draw, p + q): the AR partial autocorrelations, and then the MA's.
    p
        The AR order.
    noise_sd
        (draw,).
    """

    coefficients: np.ndarray
    partials: np.ndarray
    p: int
    noise_sd: np.ndarray

    def evenly_spaced(self, count: int) -> np.ndarray:
        """The numbers of `count` draws, from first to last. They repeat if there are too few."""
        return np.linspace(0, len(self.noise_sd) - 1, count).astype(int)
