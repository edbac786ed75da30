"""Random draws of the daily model's processes, in the notation of daily.py."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import signal, sparse


def departures(
    errors: np.ndarray,
    weights: sparse.sparray,
    rho: float,
    gamma: Sequence[float] | np.ndarray,
    history: np.ndarray,
) -> np.ndarray:
    """The field z that has these (n_days, n_stations) errors."""
    u = np.linalg.solve(np.eye(errors.shape[1]) - rho * weights, errors.T).T
    lag_polynomial = np.append(1.0, -np.asarray(gamma, float))
    runs = pairwise([*np.flatnonzero(history == 0), len(history)])  # of consecutive days
    return np.vstack([signal.lfilter([1], lag_polynomial, u[a:b], axis=0) for a, b in runs])


def draw_shared_signal(
    n_days: int, sd: float, correlation: float, rng: np.random.Generator
) -> np.ndarray:
    """(n_days,): a stationary AR(1), whose innovations have this sd."""
    innovations = rng.normal(0, sd, n_days)
    innovations[0] /= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], innovations)
