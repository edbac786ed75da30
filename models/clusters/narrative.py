"""The words of a cluster scan's report."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.clusters.data.inputs import ClustersData
from envbayes.models.clusters.graph.likelihoods import LIKELIHOODS
from envbayes.models.clusters.options import ClustersOptions

MAX_DESCRIBED = 3  # clusters that get a sentence of their own
FAMILY_WORDS = {
    "poisson": "Poisson",
    "binomial": "binomial",
    "poisson_lognormal": "Poisson, with a normal effect in each area",
    "zero_inflated_poisson": "Poisson, with extra zeros",
}
PLACE_COLUMNS = ["centre", "size", "start", "end", "observed", "expected"]


class Figures(NamedTuple):
    """The report's figures."""

    maps: Figure
    close_ups: Figure
    replicates: Figure


def report(
    data: ClustersData,
    options: ClustersOptions,
    scan: xr.Dataset,
    clusters: pd.DataFrame,
    kulldorff: pd.DataFrame,
    adjustment: pd.DataFrame,
    figures: Figures,
) -> Report:
    """The report of a fit, from its group `scan` and its tables."""
    listed = clusters.filter(
        [*PLACE_COLUMNS, "dic", "adjusted_dic", "log_risk", "p_value", "significant"]
    )
    baseline = kulldorff.filter([*PLACE_COLUMNS, "statistic", "p_value", "gumbel_p_value"])
    sections = [
        Section(
            "Maps",
            "The fitted risk counts only significant clusters and any area effects. The "
            "probability of lying in a cluster weighs every window, and not only those listed. The "
            f"probability that there is any cluster is {1 - float(scan['prob_count'][0]):.0%}.",
            figures.maps,
        ),
        Section(
            "Clusters",
            f"With none, the DIC is {scan.null_dic:,.1f}. The adjusted DIC is that of a cluster "
            "together with those above it.",
            listed.reset_index(),
        ),
        Section("Close up", "Each area's cases over its expected cases.", figures.close_ups),
        Section(
            "Could it be chance?",
            "A map with no cluster still has a best window. A cluster must beat nearly all those.",
            figures.replicates,
        ),
        Section("Kulldorff's scan", "The baseline, on the same windows.", baseline.reset_index()),
    ]
    if len(adjustment) > 1:
        sections.append(
            Section("Covariates", "Their regression with no cluster.", adjustment.reset_index())
        )
    return Report(
        f"Clusters among {len(data.areas.ids):,} areas",
        _answer(options, scan.n_distinct_windows, clusters, kulldorff),
        sections,
        _method(data, options, scan.level),
    )


def _answer(
    options: ClustersOptions, n_windows: int, clusters: pd.DataFrame, kulldorff: pd.DataFrame
) -> list[str]:
    significant, others = clusters[clusters.significant], clusters[~clusters.significant]
    count = len(significant)
    subject = {0: "No cluster is", 1: "One cluster is"}.get(count, f"{count} clusters are")
    answer = [
        f"{subject} significant at {100 * options.alpha:g}%, allowing for all {n_windows:,} "
        "windows that were tried."
    ]
    described = significant.head(MAX_DESCRIBED) if count else clusters.head(1)
    answer += [_describe(number, row, options) for number, row in described.iterrows()]
    if count and len(others):
        answer.append(
            f"Chance could have made the other {len(others)} listed, whose smallest p is "
            f"{others.p_value.min():.2g}."
        )
    answer.append(
        "The intervals are conditional on the selection. A window that was picked for its excess "
        "overstates its risk, and its edge is less sure than its line on the map."
    )
    baseline = (
        f"Kulldorff's scan statistic finds {kulldorff.significant.sum() or 'none'} significant, "
        f"and its first has p = {kulldorff.p_value.iloc[0]:.2g}."
    )
    if LIKELIHOODS[options.family].nuisance_name:
        baseline += " It allows for no extra variation."
    return [*answer, baseline]


def _describe(number: int, row: pd.Series, options: ClustersOptions) -> str:
    subject = f"Cluster {number}" if row.significant else "The best window"
    where = f"area {row.centre}"
    if row["size"] > 1:
        where = f"the {row['size']} areas about {row.centre}"
    if "start" in row:
        where += f", from {row.start} to {row.end}" if row.start != row.end else f", in {row.start}"
    risk, lower, upper = np.exp([row.log_risk, row.log_risk_lower, row.log_risk_upper])
    measure = "odds ratio" if options.family == "binomial" else "relative risk"
    return (
        f"{subject} is {where}, with {round(row.observed, 1):,.10g} cases where "
        f"{row.expected:,.1f} were expected. Its {measure} is {risk:.3g} ({prob_label()} interval "
        f"{lower:.3g} to {upper:.3g}), and p = {row.p_value:.2g}."
    )


def _method(data: ClustersData, options: ClustersOptions, level: float) -> list[str]:
    text = f"Cases are {FAMILY_WORDS[options.family]}."
    adjusted_for = [*data.areas.roles.get("strata", ()), *data.adjustment.names[1:]]
    if data.areas.has_times and options.time_trend == "period":
        adjusted_for.append("each period's level")
    if adjusted_for:
        text += f" The expected cases allow for {listing(adjusted_for, 12)}."
    if level:
        text += f" Risks are relative to {np.exp(level):.3g} times those, this model's own level."
    distance = "great-circle" if data.areas.geographic else "planar"
    whole = "expected cases" if options.share_of == "expected" else "population"
    return [
        text,
        f"Windows are circles by {distance} distance, with up to {100 * options.max_share:g}% of "
        f"the {whole}. Each was scored by quadrature. The p-values come from "
        f"{options.n_replicates:,} maps simulated under the fitted null, each fitted and scanned "
        "anew. The posterior below is that of the listed clusters together.",
    ]
