"""Summaries of angles, in radians."""

import numpy as np
from scipy.stats import circmean, circstd

TURN = 2 * np.pi


def unwrapped(angles: np.ndarray, centre: np.ndarray | float) -> np.ndarray:
    """The same angles within half a turn of `centre`, where quantiles and R-hat make sense."""
    return (angles - centre + np.pi) % TURN - np.pi + centre


def centred(draws: np.ndarray) -> np.ndarray:
    """(chain, draw, ...) angles, unwrapped around their circular mean."""
    return unwrapped(draws, circmean(draws, axis=(0, 1)))


def moments(draws: np.ndarray) -> np.ndarray:
    """The circular mean and sd of (draw, ...) angles, along the last axis."""
    return np.stack([circmean(draws, axis=0), circstd(draws, axis=0)], axis=-1)
