"""What is worked out from a finished scan and its draws: fitted risks, outlines and checks."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import stats

from envbayes.data.space.shapes import polygons_of
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.distributions.lognormal_kernels import draw_noise
from envbayes.models.clusters.data.inputs import ClustersData
from envbayes.models.clusters.data.windows import Cylinder, fill_cylinders
from envbayes.models.clusters.graph.likelihoods import Likelihood, PoissonLognormal

N_DRAWS = 200  # that a fitted risk averages over
DISPERSION_ALPHA = 0.001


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


def feature_collection(
    data: ClustersData, cylinders: Sequence[Cylinder], clusters: pd.DataFrame
) -> dict[str, Any]:
    """GeoJSON with each cluster's row, and its outline or else its areas' positions."""
    rows = json.loads(clusters.reset_index().to_json(orient="records", double_precision=15))
    features = []
    for row, cylinder in zip(rows, cylinders, strict=True):
        if data.outlines is None:
            shape = shapely.MultiPoint(np.column_stack(data.areas.positions)[cylinder.members])
        else:
            union = shapely.union_all(shapely.make_valid(data.outlines[cylinder.members]))
            shape = shapely.orient_polygons(shapely.MultiPolygon(polygons_of(union)))
        row["areas"] = data.areas.ids[cylinder.members].tolist()
        features.append({"type": "Feature", "properties": row, "geometry": shape.__geo_interface__})
    return {"type": "FeatureCollection", "features": features}


def all_listed_check(clusters: pd.DataFrame, max_clusters: int) -> Check:
    """Fails if the list is full of significant clusters, unless only one was asked for."""
    is_full = len(clusters) == max_clusters > 1 and clusters.significant.all()
    return Check(
        "all_listed",
        not is_full,
        f"{clusters.significant.sum()} of at most {max_clusters} listed clusters are significant.",
        "There may be more. Raise `max_clusters`.",
    )


def dispersion_check(
    likelihood: Likelihood, cylinders: Sequence[Cylinder], clusters: pd.DataFrame
) -> Check:
    """Dean's score test of the areas' totals, once the significant clusters are allowed for."""
    log_risks = clusters.log_risk.where(clusters.significant, 0)
    mean = likelihood.mean(fill_cylinders(cylinders, log_risks, likelihood.cases.shape))
    residuals = (likelihood.cases - mean).sum(axis=1)
    variance = likelihood.variance(mean).sum(axis=1)
    score = (residuals**2 - variance).sum() / np.sqrt((2 * variance**2 + variance).sum())
    p_value = float(stats.norm.sf(score))
    return Check(
        "dispersion",
        p_value >= DISPERSION_ALPHA,
        f"Given the significant clusters, a test for extra variation has p = {p_value:.2g}.",
        'It raises false alarms. Add covariates, or try family = "poisson_lognormal" or '
        '"zero_inflated_poisson".',
    )
