"""One window in words: where it lies, its risk, and how rare such a signal is."""

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.reporting.report import roughly
from envbayes.models.clusters.data.inputs import ClustersData
from envbayes.models.clusters.data.windows import Cylinder
from envbayes.models.clusters.options import ClustersOptions
from envbayes.models.clusters.prediction.risks import relative_risk

NOTABLE_RATIO = 1.1  # between a relative risk over all times and that within a cluster's own


def place(row: pd.Series, noun: str) -> str:
    """Such as "the 4 areas about A, in 2009". `noun` is the word for one period."""
    where = f"area {row.centre}"
    if row["size"] > 1:
        where = f"the {row['size']} areas about {row.centre}"
    if "start" not in row:
        return where
    of_week = "the week of " if noun == "week" else ""
    if row.start != row.end:
        return f"{where}, from {row.start} to {of_week}{row.end}"
    return f"{where}, {'on' if noun == 'day' else 'in'} {of_week}{row.start}"


def describe(
    subject: str, row: pd.Series, cylinder: Cylinder, data: ClustersData, options: ClustersOptions
) -> str:
    """A paragraph on a row of either scan's table."""
    noun = data.areas.periods.noun
    cases = "1 case" if row.observed == 1 else f"{round(row.observed, 1):,.10g} cases"
    expected = f"{row.expected:,.1f}" if row.expected >= 1 else f"{row.expected:.2f}"
    sentences = [
        f"{subject} is {place(row, noun)}, with {cases} where {expected} were expected, and "
        f"p = {row.p_value:.2g}.",
        _unbounded(row) if row.unbounded else _risks(row, cylinder, data),
    ]
    if "recurrence_interval" in row:
        at_least = " or more" if row.p_value <= 1 / (options.n_replicates + 1) else ""
        sentences.append(
            f"With a scan every {noun}, chance would give such a signal once in "
            f"{roughly(row.recurrence_interval)} {noun}s{at_least}: its recurrence interval."
        )
    return " ".join(sentences)


def _risks(row: pd.Series, cylinder: Cylinder, data: ClustersData) -> str:
    text = (
        f"That is {row.observed_over_expected:.3g} times the expected, and its relative risk, "
        f"against all that lies outside it, is {row.relative_risk:.3g}."
    )
    if data.adjustment.has_period_levels:
        total = data.areas.cases[:, cylinder.first : cylinder.end].sum()
        within = float(relative_risk(np.array(row.observed), np.array(row.expected), total))
        if np.isfinite(within) and abs(np.log(within / row.relative_risk)) > np.log(NOTABLE_RATIO):
            text += f" Against the other areas at the same times, it is {within:.3g}."
    if "log_risk" in row:
        lower, upper = np.exp([row.log_risk_lower, row.log_risk_upper])
        measure = "odds" if data.family == "binomial" else "rate"
        text += (
            f" The {prob_label()} interval of its {measure} is {lower:.3g} to {upper:.3g} times "
            "the expected."
        )
    return text


def _unbounded(row: pd.Series) -> str:
    if row.expected < 1e-9:
        return "The data say nothing of its risk."
    if row.observed == 0:
        return "With no case there, the data give its relative risk no lower bound above zero."
    ratio = f"That is {row.observed_over_expected:.3g} times the expected"
    if np.isinf(row.relative_risk):
        return (
            f"{ratio}. No case lies outside it, so the data give its relative risk no upper bound."
        )
    return (
        f"{ratio}, and its relative risk is {row.relative_risk:.3g}. It has no control, as "
        "everyone there is a case, so the data give its odds ratio no upper bound."
    )
