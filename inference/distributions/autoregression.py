"""Stationary autoregressions, from partial autocorrelations between -1 and 1."""

from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable


def from_partial(partial: np.ndarray | TensorVariable, order: int) -> list[Any]:
    """An autoregression's coefficients, by the Durbin-Levinson recursion.

    phi[k, k] = partial[k], and phi[k, j] = phi[k - 1, j] - partial[k] * phi[k - 1, k - j]

    Parameters
    ----------
    partial
        The partial autocorrelations, of shape (order,).
    order
        The number of lags.

    Returns
    -------
    list
        The coefficient of each lag: numbers for an array, and variables for a variable.
    """
    coefficients: list[Any] = []
    for lag in range(order):
        pairs = zip(coefficients, reversed(coefficients), strict=True)
        updated = [forward - partial[lag] * backward for forward, backward in pairs]
        coefficients = [*updated, partial[lag]]
    return coefficients
