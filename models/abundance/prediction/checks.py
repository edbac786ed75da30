"""Checks of the totals: whether they rest on extrapolation, on a few draws, or on nothing seen."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check
from envbayes.models.abundance.data.build import AbundanceData
from envbayes.models.abundance.prediction.totals import MAX_SHARE_OUTSIDE, Prediction

MAX_RATIO = 2.0  # between the total and the plain expansion, either way
MAX_ERRORS = 3.0  # or, if wider, so many of the expansion's standard errors on the log scale
TOP_DRAWS = 0.01
MAX_TOP_SHARE = 0.1  # of the sum of a total's draws, that the largest TOP_DRAWS of them may hold

# How far a result is towards failing, where above 1 fails, and what was measured.
type Finding = tuple[float, str]


def total_checks(data: AbundanceData, prediction: Prediction) -> list[Check]:
    """Check the whole map's total. With times, each check fails if it does at any of them."""
    by_time = {time: prediction.at(time) for time in prediction.times} or {"": prediction}
    advice = "Quote the total inside the hull too, simplify the model, or survey those cells."
    checks = [_check("extrapolation", _extrapolation, by_time, advice)]
    if data.presence:
        return checks
    fix = "Try fewer terms, knots or nodes, and see which cells hold the total."
    if data.family.name in ("poisson_lognormal", "negative_binomial"):
        fix = f'If the animals come in schools, set family = "negative_binomial_1". {fix}'
    backtest = " If the survey's effort was uneven the model may be right: run `envbayes backtest`."
    return [
        *checks,
        _check("baseline", _distance_from_baseline, by_time, fix + backtest),
        _check("tail", _weight_of_tail, by_time, f"Quote the median, not the mean. {fix}"),
    ]


def _check(
    name: str,
    measure: Callable[[Prediction], Finding],
    by_time: Mapping[str, Prediction],
    advice: str,
) -> Check:
    findings = {time: measure(prediction) for time, prediction in by_time.items()}
    worst = max(findings, key=lambda time: findings[time][0])
    failed = [time for time, (severity, _) in findings.items() if not severity <= 1]
    detail = findings[worst][1]
    if worst:
        detail = f"In {worst}, the worst time: {detail[0].lower()}{detail[1:]}"
        if len(failed) > 1:
            detail += f" It fails in {listing(failed)}."
    return Check(name, not failed, detail, advice)


def _extrapolation(prediction: Prediction) -> Finding:
    share = prediction.share_outside.iloc[0]
    return share / MAX_SHARE_OUTSIDE, (
        f"{share:.0%} of the total comes from the {prediction.n_outside:,} cells outside the hull, "
        f"where the model extrapolates; it should be at most {MAX_SHARE_OUTSIDE:.0%}."
    )


def _distance_from_baseline(prediction: Prediction) -> Finding:
    total = prediction.totals().iloc[0]
    if not (total.baseline > 0 and total.q50 > 0):
        return 0.0, "The survey found nothing, so there is no plain expansion to compare."
    ratio = total.q50 / total.baseline
    error = total.baseline_se / total.baseline
    limit = max(math.log(MAX_RATIO), MAX_ERRORS * (1.0 if math.isnan(error) else error))
    return abs(math.log(ratio)) / limit, (
        f"The median total is {ratio:,.3g} times the plain expansion of the survey; it should be "
        f"within a factor of {math.exp(limit):.3g}."
    )


def _weight_of_tail(prediction: Prediction) -> Finding:
    draws = np.sort(prediction.draws().isel(region=0, part=0), axis=None)
    n_top = math.ceil(TOP_DRAWS * len(draws))
    share = draws[-n_top:].sum() / max(draws.sum(), np.finfo(float).tiny)
    return share / MAX_TOP_SHARE, (
        f"The largest {TOP_DRAWS:.0%} of the total's draws give {share:.0%} of its mean; that "
        f"should be at most {MAX_TOP_SHARE:.0%}."
    )
