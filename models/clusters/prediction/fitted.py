"""Each area's fitted cases and cluster."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from envbayes.inference.distributions.lognormal_kernels import draw_noise
from envbayes.models.clusters.data.windows import Cylinder, fill_cylinders
from envbayes.models.clusters.graph.likelihoods import Likelihood, PoissonLognormal

N_DRAWS = 200  # that a fitted risk averages over


def fitted_cases(
    likelihood: Likelihood,
    cylinders: Sequence[Cylinder],
    log_risks: np.ndarray,
    precisions: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each area's posterior mean of cases, with its own effect if the family has one.

    `log_risks` is (draw, cluster), and `precisions` is (draw,) for such a family.
    """
    total = np.zeros(len(likelihood.cases))
    for draw in np.linspace(0, len(log_risks) - 1, N_DRAWS).astype(int):
        shift = fill_cylinders(cylinders, log_risks[draw], likelihood.cases.shape)
        means = likelihood.mean(shift).sum(axis=1)
        if isinstance(likelihood, PoissonLognormal) and precisions is not None:
            areas = likelihood.areas_at_risk
            cases = likelihood.cases.sum(axis=1)[areas]
            effects = draw_noise(cases, np.log(means[areas]), precisions[draw] ** -0.5, rng)
            means[areas] *= np.exp(effects)
        total += means
    return total / N_DRAWS


def cluster_of_area(cylinders: Sequence[Cylinder], ids: pd.Index) -> pd.Series:
    """The number of each area's cluster, which is missing where it lies in none."""
    numbers = np.zeros(len(ids), int)
    for number, cylinder in enumerate(cylinders, 1):
        numbers[cylinder.members] = number
    return pd.Series(numbers, ids, "Int64").mask(numbers == 0)
