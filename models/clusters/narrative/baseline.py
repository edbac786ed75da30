"""What Kulldorff's scan finds, and where and why it disagrees with the model's."""

from envbayes.models.clusters.data.inputs import ClustersData
from envbayes.models.clusters.graph.likelihoods import LIKELIHOODS
from envbayes.models.clusters.narrative.windows import describe, place
from envbayes.models.clusters.options import ClustersOptions
from envbayes.models.clusters.prediction.agreement import Disagreement, Listed, disagreements

MAX_DESCRIBED = 4


def baseline_paragraphs(
    ours: Listed,
    kulldorffs: Listed,
    data: ClustersData,
    options: ClustersOptions,
    is_conditional: bool,
) -> list[str]:
    """The report's paragraphs on the baseline."""
    table, first = kulldorffs.table, kulldorffs.table.iloc[0]
    found = disagreements(ours, kulldorffs)
    paragraph = (
        f"Kulldorff's scan statistic finds {table.significant.sum() or 'none'} significant, and "
        f"its first has p = {first.p_value:.2g}."
    )
    if found:
        noun = data.areas.periods.noun
        differences = [_difference(pair, ours, kulldorffs, noun) for pair in found[:MAX_DESCRIBED]]
        if len(found) > MAX_DESCRIBED:
            differences.append(f"The tables below show {len(found) - MAX_DESCRIBED} more.")
        reason = _reason(data, is_conditional)
        return [paragraph, " ".join(["The two scans disagree.", *differences, reason])]
    if first.significant:
        return [f"{paragraph} The two scans agree on which they are."]
    if kulldorffs.cylinder(1).key == ours.cylinder(1).key:
        return [f"{paragraph} It is the same window."]
    return [
        paragraph,
        describe("Its best window", first, kulldorffs.cylinder(1), data, options)
        + " The two scans differ there because windows that are not significant are listed here by "
        "their DIC, which favours smaller ones.",
    ]


def _difference(pair: Disagreement, ours: Listed, kulldorffs: Listed, noun: str) -> str:
    is_ours = ours.is_significant(pair.ours)
    if is_ours and kulldorffs.is_significant(pair.kulldorffs):
        own = place(ours.table.loc[pair.ours], noun)
        theirs = place(kulldorffs.table.loc[pair.kulldorffs], noun)
        return f"Cluster {pair.ours} is {own}, where Kulldorff's has {theirs}."
    if is_ours:
        name, row = "this scan", ours.table.loc[pair.ours]
        other_name, other_table, other = "Kulldorff's", kulldorffs.table, pair.kulldorffs
    else:
        name, row = "Kulldorff's", kulldorffs.table.loc[pair.kulldorffs]
        other_name, other_table, other = "this scan", ours.table, pair.ours
    there = "lists nothing there"
    if other is not None:
        there = f"has p = {other_table.p_value[other]:.2g} there"
    where = place(row, noun)
    return f"Only {name} finds {where} (p = {row.p_value:.2g}); {other_name} {there}."


def _reason(data: ClustersData, is_conditional: bool) -> str:
    reasons = []
    if LIKELIHOODS[data.family].nuisance_name:
        extra = "area effects" if data.family == "poisson_lognormal" else "extra zeros"
        reasons.append(f"Kulldorff's allows for no {extra}, and may take them for clusters.")
    if not is_conditional:
        reasons.append(
            "This fit has the paper's statistic, which ignores that an excess inside a window is a "
            "deficit outside, and so it is weak on large clusters."
        )
    if reasons:
        return " ".join(reasons)
    if data.adjustment.is_plain:
        return "This scan is binomial. Kulldorff's is Poisson here, as the people are not whole."
    fitted = (
        "the periods' levels" if data.adjustment.has_period_levels else "the covariates' effects"
    )
    return (
        f"That is because this scan allows for {fitted} having been fitted to the same cases. "
        "Kulldorff's takes the expected cases as known, which makes it more cautious."
    )
