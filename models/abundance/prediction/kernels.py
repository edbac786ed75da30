"""The compiled loop that draws surveyed cells' lognormal noise."""

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.distributions.lognormal_kernels import draw_noise


@kernel
def draw_conditional_noise(
    counts: np.ndarray, predictor: np.ndarray, sd: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw each cell's noise conditional on its count, once for each posterior draw.

    noise ~ Normal(0, sd), counts ~ Poisson(exp(predictor + noise))

    `counts` is (cell,) and `sd` is (draw,). `predictor` and the result are (cell, draw).
    """
    noise = np.empty_like(predictor)
    for draw in range(len(sd)):
        noise[:, draw] = draw_noise(counts, predictor[:, draw].copy(), sd[draw], rng)
    return noise
