"""Each cell's log-likelihood, where the cells of an area share its effect."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from envbayes.models.clusters.data.windows import Cylinder, cylinder_numbers
from envbayes.models.clusters.graph.likelihoods import Likelihood

MIN_SHARE = 1e-12  # of an area's mean, that stands in for none being left


def cell_log_likelihood(
    likelihood: Likelihood,
    clusters: Sequence[Cylinder],
    log_risks: np.ndarray,
    precisions: np.ndarray,
) -> np.ndarray:
    """(draw, cell at risk): each cell's log density, given its area's other cells.

    An area's total is Poisson-lognormal, and a cell's part of it binomial. So

        p(cell | others) = p(total) * Binomial(cell | total, share) / p(total - cell)

    `log_risks` is (draw, cluster), and `precisions` is (draw,).
    """
    numbers, at_risk = cylinder_numbers(clusters, likelihood.cases.shape), likelihood.expected > 0
    area = np.nonzero(at_risk)[0]
    cases, total = likelihood.cases[at_risk], likelihood.cases.sum(axis=1)[area]
    rest = (total - cases).clip(min=0)
    log_choose = special.gammaln(total + 1) - special.gammaln(cases + 1) - special.gammaln(rest + 1)
    logp = np.empty((len(log_risks), len(cases)), np.float32)
    for row, risks, precision in zip(logp, log_risks, precisions, strict=True):
        means = likelihood.expected * np.exp(np.append(0, risks)[numbers])
        mean = means.sum(axis=1)[area]
        share = means[at_risk] / mean
        left = (1 - share).clip(min=MIN_SHARE)
        whole, others = (
            likelihood.family.log_density(
                counts[:, None], np.log(rate)[:, None], {"precision": np.array([precision])}
            )[:, 0]
            for counts, rate in ((total, mean), (rest, mean * left))
        )
        row[:] = whole - others + log_choose + cases * np.log(share) + rest * np.log(left)
    return logp
