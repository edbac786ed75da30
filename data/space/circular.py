"""Summaries of angles, in radians."""

import numpy as np
from scipy.stats import circmean, circstd

TURN = 2 * np.pi


def unwrapped(angles: np.ndarray, centre: np.ndarray | float) -> np.ndarray:
    """Shift angles to within pi of `centre`, where quantiles and R-hat make sense."""
    return (angles - centre + np.pi) % TURN - np.pi + centre


def centred(draws: np.ndarray) -> np.ndarray:
    """Unwrap (chain, draw, ...) angles around their circular mean over chains and draws."""
    return unwrapped(draws, circmean(draws, axis=(0, 1)))


def moments(draws: np.ndarray) -> np.ndarray:
    """Return the circular mean and sd of (draw, ...) angles, with shape (..., 2)."""
    return np.stack([circmean(draws, axis=0), circstd(draws, axis=0)], axis=-1)
