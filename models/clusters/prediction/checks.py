"""The checks of a finished scan."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check
from envbayes.models.clusters.data.inputs import ClustersData
from envbayes.models.clusters.data.windows import Cylinder, fill_cylinders
from envbayes.models.clusters.graph.likelihoods import Likelihood
from envbayes.models.clusters.prediction.agreement import Listed, disagreements

DISPERSION_ALPHA = 0.001
CLEAR_MARGIN = 0.2  # a p-value below this share of alpha is not significant by the luck of a seed
N_SWEEPS = 20  # of proportional fitting


def all_listed_check(clusters: pd.DataFrame, max_clusters: int) -> Check:
    """Fails if the list is full of significant clusters, unless only one was asked for."""
    is_full = len(clusters) == max_clusters > 1 and clusters.significant.all()
    return Check(
        "all_listed",
        not is_full,
        f"{clusters.significant.sum()} of at most {max_clusters} listed clusters are significant.",
        "There may be more. Raise `max_clusters`.",
    )


def baseline_check(ours: Listed, kulldorffs: Listed, alpha: float) -> Check:
    """Fails if Kulldorff's scan has a clear cluster where the model's has none."""
    pairs = disagreements(ours, kulldorffs)
    missed = [theirs for own, theirs in pairs if not ours.is_significant(own)]
    rows = kulldorffs.table.loc[missed]
    clear = rows[rows.p_value <= CLEAR_MARGIN * alpha]
    detail = "Kulldorff's scan has no clear cluster that this one lacks."
    if len(clear):
        detail = f"Kulldorff's scan alone has a clear cluster about {listing(clear.centre)}."
    advice = 'Go by kulldorff.csv there, or fit again with variant = "default".'
    return Check("baseline", clear.empty, detail, advice)


def dispersion_check(
    data: ClustersData,
    likelihood: Likelihood,
    cylinders: Sequence[Cylinder],
    clusters: pd.DataFrame,
) -> Check:
    """Dean's score test, once the significant clusters are allowed for.

    It is of the areas' totals; or for cases alone, where those are fixed, of the cells.
    """
    cases = likelihood.cases
    found = [cylinders[number - 1] for number in clusters.index[clusters.significant]]
    if data.areas.permutation:
        mean = _with_totals(likelihood.expected, cases, found, [(0,), (1,)])
        score = ((cases - mean) ** 2 - cases).sum() / np.sqrt(2 * (mean**2).sum())
        advice = "If areas differ in their weekly pattern, set `weekday`. Or set a longer `unit`."
    else:
        axes = (0,) if data.adjustment.has_period_levels else (0, 1)
        log_risks = clusters.log_risk[clusters.significant]
        mean = likelihood.mean(fill_cylinders(found, log_risks, cases.shape))
        mean = _with_totals(mean, cases, found, [axes])
        residuals = (cases - mean).sum(axis=1)
        variance = likelihood.variance(mean).clip(min=0).sum(axis=1)
        score = (residuals**2 - variance).sum() / np.sqrt((2 * variance**2 + variance).sum() + 1e-9)
        advice = 'Add covariates, or try family = "poisson_lognormal" or "zero_inflated_poisson".'
    p_value = float(stats.norm.sf(score))
    return Check(
        "dispersion",
        p_value >= DISPERSION_ALPHA,
        f"Given the significant clusters, a test for extra variation has p = {p_value:.2g}.",
        f"It raises false alarms. {advice}",
    )


def _with_totals(
    mean: np.ndarray,
    cases: np.ndarray,
    cylinders: Sequence[Cylinder],
    margins: Sequence[tuple[int, ...]],
) -> np.ndarray:
    """Scale (area, time) means until they have the cases' sums: in each cylinder and along axes."""
    mean = mean.copy()
    for _ in range(N_SWEEPS):
        for cylinder in cylinders:
            mean[cylinder.cells] *= cases[cylinder.cells].sum() / max(
                mean[cylinder.cells].sum(), 1e-300
            )
        for axes in margins:
            mean *= cases.sum(axes, keepdims=True) / mean.sum(axes, keepdims=True).clip(min=1e-300)
    return mean
