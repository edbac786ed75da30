"""The process stage in NumPy: the bias-corrected truncated normal."""

import numpy as np
from scipy import special

EPSILON = 1e-6  # the paper's floor under the truncated normal's location


def truncated_moments(location: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a unit normal about `location`, truncated at zero."""
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-location / np.sqrt(2))
    mean = location + hazard
    return mean, 1 - hazard * mean


def location_for(mean: np.ndarray) -> np.ndarray:
    """The inverse of the mean above, by Newton's method. The paper's h(x, s^2) is s g(x / s)."""
    location = mean - 1 / mean
    for _ in range(8):
        current_mean, variance = truncated_moments(location)
        location = location - (current_mean - mean) / variance
    return location


def draw_coefficients(mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Truncated-normal process noise whose mean is exactly `mean`.

    The floor on the location is left off. With it, every coefficient near zero would have a mean
    of 0.8 sd, and their sum would inflate the forecast.
    """
    scaled = mean / sd
    # Far below zero the truncated normal is an exponential, and its formulas lose precision.
    far = scaled < 0.01
    location = location_for(np.where(far, 1.0, scaled))
    log_tail = -rng.standard_exponential(mean.shape)
    near = location - special.ndtri_exp(log_tail + special.log_ndtr(location))
    return np.where(far, -log_tail * mean, sd * near.clip(0))
