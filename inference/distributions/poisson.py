"""Poisson draws that are safe at any rate."""

import numpy as np

MAX_RATE = 1e15  # NumPy's Poisson fails not far above this


def draw_poisson(rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One count for each rate. A rate above `MAX_RATE` is taken to be that."""
    return rng.poisson(np.minimum(rate, MAX_RATE))
