"""The words of a cluster scan's report."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.inference.reporting.report import Report, Section

if TYPE_CHECKING:
    from envbayes.models.clusters.results import ClustersFit

MAX_TOLD = 3
FAMILIES = {
    "poisson": "Poisson",
    "binomial": "binomial",
    "poisson_lognormal": "Poisson, with a normal effect in each area",
    "zero_inflated_poisson": "Poisson, with extra zeros",
}
PLACE = ["centre", "size", "start", "end", "observed", "expected"]


def report(fit: ClustersFit) -> Report:
    table, scan, baseline = fit.clusters(), fit.scan, fit.kulldorff()
    found = table[table.significant]
    answer = [_verdict(fit, len(found))]
    answer += [
        _cluster(fit, number, row)
        for number, row in (found if len(found) else table[:1])[:MAX_TOLD].iterrows()
    ]
    if len(rest := table[~table.significant]) and len(found):
        answer.append(
            f"Chance could have made the other {len(rest)} listed, whose smallest p is "
            f"{rest.p_value.min():.2g}."
        )
    answer.append(
        "The intervals are conditional on the selection. A window that was picked for its excess "
        "overstates its risk, and its edge is less sure than its line on the map."
    )
    answer.append(
        f"Kulldorff's scan statistic finds {baseline.significant.sum() or 'none'} significant, "
        f"and its first has p = {baseline.p_value.iloc[0]:.2g}."
        + " It allows for no extra variation."
        * bool(fit.model.likelihood.nuisance)
    )
    ours = table.filter([*PLACE, "dic", "adjusted_dic", "log_risk", "p_value", "significant"])
    theirs = baseline.filter([*PLACE, "statistic", "p_value", "gumbel_p_value"])
    sections = [
        Section(
            "Maps",
            "The fitted risk counts only significant clusters and any area effects. "
            "The chance of lying in a cluster weighs every window, and not only those listed. The "
            f"chance that there is any cluster is {1 - float(scan['prob_count'][0]):.0%}.",
            fit.plot_map(),
        ),
        Section(
            "Clusters",
            f"With none, the DIC is {scan.null_dic:,.1f}. The adjusted DIC is that of a cluster "
            "together with those above it.",
            ours.reset_index(),
        ),
        Section("Close up", "Each area's cases over its expected cases.", fit.plot_clusters()),
        Section(
            "Could it be chance?",
            "A map with no cluster still has a best window. A cluster must beat nearly all those.",
            fit.plot_replicates(),
        ),
        Section("Kulldorff's scan", "The baseline, on the same windows.", theirs.reset_index()),
    ]
    if len(adjustment := fit.adjustment()) > 1:
        sections.append(
            Section("Covariates", "Their regression with no cluster.", adjustment.reset_index())
        )
    return Report(
        f"Clusters among {len(fit.model.areas.ids):,} areas", answer, sections, _method(fit)
    )


def _verdict(fit: ClustersFit, count: int) -> str:
    subject = {0: "No cluster is", 1: "One cluster is"}.get(count, f"{count} clusters are")
    return (
        f"{subject} significant at {100 * fit.model.options.alpha:g}%, allowing for all "
        f"{fit.scan.n_distinct_windows:,} windows that were tried."
    )


def _cluster(fit: ClustersFit, number: int, row: pd.Series) -> str:
    subject = f"Cluster {number}" if row.significant else "The best window"
    where = (
        f"the {row['size']} areas about {row.centre}" if row["size"] > 1 else f"area {row.centre}"
    )
    if "start" in row:
        where += f", from {row.start} to {row.end}" if row.start != row.end else f", in {row.start}"
    middle, lower, upper = np.exp([row.log_risk, row.log_risk_lower, row.log_risk_upper])
    measure = "odds ratio" if fit.model.options.family == "binomial" else "relative risk"
    return (
        f"{subject} is {where}, with {round(row.observed, 1):,.10g} cases where "
        f"{row.expected:,.1f} were expected. Its {measure} is {middle:.3g} (95% interval "
        f"{lower:.3g} to {upper:.3g}), and p = {row.p_value:.2g}."
    )


def _method(fit: ClustersFit) -> list[str]:
    model, options, scan = fit.model, fit.model.options, fit.scan
    text = f"Cases are {FAMILIES[options.family]}."
    adjusted = [*model.areas.roles.get("strata", ()), *model.adjustment.names[1:]]
    if model.areas.timed and options.time_trend == "period":
        adjusted.append("each period's level")
    if adjusted:
        text += f" The expected cases allow for {listing(adjusted, 12)}."
    if scan.level:
        text += (
            f" Risks are relative to {np.exp(scan.level):.3g} times those, this model's own level."
        )
    distance = "great-circle" if model.areas.geographic else "planar"
    whole = "expected cases" if options.share_of == "expected" else "population"
    return [
        text,
        f"Windows are circles by {distance} distance, with up to {100 * options.max_share:g}% of "
        f"the {whole}. Each was scored by quadrature. The p-values come from "
        f"{options.n_replicates:,} maps simulated under the fitted null, each fitted and scanned "
        "anew. The posterior below is that of the listed clusters together.",
    ]
