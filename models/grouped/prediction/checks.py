"""Checks for what real groups do and the model does not assume.

A check fails only where the misfit is both beyond chance and large enough to change the answer.
"""

import math

import numpy as np
import pandas as pd
from scipy import stats

from envbayes.inference.diagnostics.checks import Check
from envbayes.models.grouped.data.build import GroupedData
from envbayes.models.grouped.prediction.linearised import Linearised

FALSE_ALARM = 0.005  # of each check, over all of its terms
FALSE_ALARM_OF_SIGN = 0.2  # little will do where the rows within groups reverse a clear effect
MAX_WIDENING = 1.4  # a 95% interval that should be so much wider covers 84%
MAX_DISPERSION = 1.5  # the rows' variance, over the family's
MAX_OUTLIER_SHARE = 0.25  # of the residuals' sum of squares
SMALL_WEIGHT = 0.1  # keeps a lone count in a row that expects almost none from deciding a check
MIN_CROSSED_VALUES = 4


def model_checks(data: GroupedData, fit: Linearised) -> list[Check]:
    """The checks that apply to these data and this family."""
    checks = [
        _within_groups(fit),
        _robust_errors(fit),
        _crossed_effects(data, fit),
        _dispersion(data, fit),
        _outliers(data, fit),
    ]
    return [check for check in checks if check]


def _within_groups(fit: Linearised) -> Check | None:
    """Hausman's (1978) test: is each slope the same within groups as between them?"""
    terms = fit.terms.dropna(subset="within")
    if terms.empty:
        return None
    gap = abs(terms.within - terms["mean"])
    is_reversed = (terms.within * terms["mean"] < 0) & (abs(terms["mean"]) > 2 * terms.sd)
    level = np.where(is_reversed, FALSE_ALARM_OF_SIGN, FALSE_ALARM) / len(terms)
    limit = stats.norm.isf(level / 2) * terms.within_gap_sd
    excess = gap / np.maximum(limit, terms.sd)
    name = excess.idxmax()
    return Check(
        "within_groups",
        bool(excess[name] <= 1),
        f"Within groups, the effect of {name} is about {terms.within[name]:.3g}; the model's is "
        f"{terms['mean'][name]:.3g}.",
        "Groups with more of it differ in other ways too, and the model mixes the two effects. Add "
        "a column of its mean in each group to `formula` and `shared`.",
    )


def _robust_errors(fit: Linearised) -> Check | None:
    """Do the groups agree on each term as well as its interval implies?"""
    terms = fit.terms
    if terms.empty:
        return None
    widening, dof = terms.robust_sd / terms.sd, terms.robust_dof
    limit = np.sqrt(stats.chi2.isf(FALSE_ALARM / len(terms), dof) / dof)
    excess = widening / np.maximum(limit, MAX_WIDENING)
    name = excess.idxmax()
    return Check(
        "robust_errors",
        bool(excess[name] <= 1),
        f"Leaving out each group in turn gives {name} a standard error of "
        f"{terms.robust_sd[name]:.2g}, which is {widening[name]:.1f} times the model's.",
        "Its interval is too narrow. The effect differs between groups, or a group's rows are not "
        "independent, or one group is far from the rest. Pool the term if it is shared, and look "
        "at the forest plot.",
    )


def _crossed_effects(data: GroupedData, fit: Linearised) -> Check | None:
    """Do all groups depart from the fit together at some values of a covariate, such as years?"""
    is_slope = fit.terms.is_slope.to_numpy()
    frame = pd.concat([rows.frame[data.reader.formula.columns] for rows in data.groups.values()])
    found = []
    for name, column in frame.select_dtypes(float).items():
        value, distinct = pd.factorize(column)
        if not (MIN_CROSSED_VALUES <= len(distinct) <= len(column) / 2 and is_slope.any()):
            continue
        variance, p_value = _common_variance(fit, value)
        reach = [(np.bincount(value, weights) ** 2).sum() for weights in fit.influence.T[is_slope]]
        widening = np.sqrt(1 + variance * np.array(reach) / fit.terms.sd[is_slope] ** 2)
        found.append((p_value, widening.max(), widening.idxmax(), name))
    if not found:
        return None
    clear = [entry for entry in found if entry[0] < FALSE_ALARM / len(found)]
    if not clear:
        detail = "The groups do not depart from the fit together at any covariate's values."
        return Check("crossed_effects", True, detail, "")
    _, widening, term, name = max(clear, key=lambda entry: entry[1])
    return Check(
        "crossed_effects",
        bool(widening <= MAX_WIDENING),
        f"The groups depart from the fit together at some values of {name}. If that is by chance, "
        f"the interval for {term} should be {widening:.1f} times as wide.",
        "If the relation is curved, add a term for that. Good and bad years that all groups share "
        f"are not modelled: widen the interval, or give each its own shared term, as in C({name}).",
    )


def _common_variance(fit: Linearised, value: np.ndarray) -> tuple[float, float]:
    """The covariance of different groups' residuals at one value, and the p-value of none."""
    rows = pd.DataFrame({"score": fit.score, "weight": fit.weight})
    cells = rows.groupby([value, fit.group]).sum()
    totals, squares = cells.groupby(level=0).sum(), (cells**2).groupby(level=0).sum()
    between = (totals**2 - squares).sum()
    # Each total is measured against its own cells, so their being overdispersed does not count.
    statistic = (totals.score**2 / squares.score).sum()
    variance = between.score / between.weight if between.weight > 0 else 0.0
    return max(variance, 0.0), stats.chi2.sf(statistic, len(totals))


def _dispersion(data: GroupedData, fit: Linearised) -> Check | None:
    """Pearson's statistic, for a family that has no parameter for its scatter."""
    family = data.layout.distribution
    is_binary = family.link == "logit" and all(r.known.max() <= 1 for r in data.groups.values())
    if data.layout.dispersed or is_binary or fit.residual_dof < 1:
        return None
    softened = fit.weight + SMALL_WEIGHT * family.discrete
    share = fit.residual_dof / len(softened)
    expected = share * (fit.weight / softened).sum()
    variance = share * ((2 * fit.weight**2 + fit.weight * family.discrete) / softened**2).sum()
    ratio, dof = (fit.score**2 / softened).sum() / expected, 2 * expected**2 / variance
    advice = {
        "log": 'Set family = "negative_binomial".',
        "logit": "A row's trials are not independent. Pool the slopes, or add what links them.",
        "identity": "Leave out `standard_error`, so that the scatter is estimated.",
    }
    return Check(
        "dispersion",
        bool(ratio <= max(MAX_DISPERSION, stats.chi2.isf(FALSE_ALARM, dof) / dof)),
        f"The rows' variance about the fit is {ratio:.1f} times that of the {family.name} family.",
        "Intervals for shared terms and for predictions are too narrow, and the groups seem to "
        f"differ more than they do. {advice[family.link]}",
    )


def _outliers(data: GroupedData, fit: Linearised) -> Check | None:
    """Do a few wild rows make much of a normal regression's residual variance?"""
    if data.layout.distribution.link != "identity" or fit.residual_dof < 3:
        return None
    squares = fit.score**2 / fit.weight
    total, dof = squares.sum(), fit.residual_dof - 1
    # Each row is measured against the others, as its own square would hide it.
    limit = stats.t.isf(FALSE_ALARM / 2 / len(squares), dof)
    is_wild = squares * dof > limit**2 * (total - squares)
    worst = squares.argmax()
    distance = math.sqrt(squares[worst] * dof / max(total - squares[worst], 1e-300))
    response = np.concatenate([rows.response for rows in data.groups.values()])
    return Check(
        "outliers",
        bool(squares[is_wild].sum() <= MAX_OUTLIER_SHARE * total),
        f"The row furthest from the fit is the {response[worst]:.6g} of group "
        f"{list(data.groups)[fit.group[worst]]}, at {distance:.1f} residual sds.",
        "A few such rows sway the estimates and widen the intervals. Correct them, or take the "
        'log of a skewed response, or add "log_dispersion" to `pooled`.',
    )
