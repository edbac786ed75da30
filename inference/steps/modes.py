"""A search for the mode of a density that has no gradient, from a poor start."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

type Logp = Callable[[np.ndarray], float]

ITERATIONS = 10  # before the scales are measured again
MAX_STRIDES = 16
MAX_DIP = 8.0  # of the log density


def stride(values: np.ndarray, logp: Logp) -> np.ndarray:
    """Walk each parameter in turn in whole units, to the highest density on its way.

    That crosses orders of magnitude, on a log scale, where a local method would crawl. It also
    crosses a shallow dip, as from a mode that the prior makes to one that the data make.

    Parameters
    ----------
    values
        Where to start.
    logp
        The log density.

    Returns
    -------
    numpy.ndarray
        The best point that was found.
    """
    best = logp(values)
    for unit in np.eye(len(values)):
        start = values
        for step in (unit, -unit):
            for n_steps in range(1, MAX_STRIDES + 1):
                density = logp(start + n_steps * step)
                if not density > best - MAX_DIP:
                    break
                if density > best:
                    values, best = start + n_steps * step, density
    return values


def climb(values: np.ndarray, logp: Logp, scales: np.ndarray) -> np.ndarray:
    """Take a few steps of L-BFGS, on finite differences.

    Parameters
    ----------
    values
        Where to start.
    logp
        The log density.
    scales
        As `measure_scales` gives them.

    Returns
    -------
    numpy.ndarray
        The last point.
    """
    top = logp(values)

    def loss(step: np.ndarray) -> float:
        return min(top - logp(values + scales * step), 1e10)

    options = {"maxiter": ITERATIONS, "eps": 1e-4, "gtol": 0.2}
    best = optimize.minimize(loss, np.zeros(len(values)), method="L-BFGS-B", options=options)
    return values + scales * best.x


def measure_scales(values: np.ndarray, logp: Logp, guesses: np.ndarray) -> np.ndarray:
    """Find each parameter's sd given the others, by a second difference.

    Parameters
    ----------
    values
        A point near the mode.
    logp
        The log density.
    guesses
        The steps to take, which should be about the answer.

    Returns
    -------
    numpy.ndarray
        The sds, of at most 1.
    """
    top = logp(values)
    falls = [2 * top - logp(values + step) - logp(values - step) for step in np.diag(guesses)]
    return np.minimum(guesses / np.sqrt(np.clip(falls, 0.1, 1e4)), 1.0)
