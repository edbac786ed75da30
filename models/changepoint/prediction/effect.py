"""Tables of an intervention's effect and of its placebos, from their draws."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from envbayes.data.tables.transforms import Transform
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, interval, prob_label
from envbayes.models.changepoint.data.intervention import Comparison
from envbayes.models.changepoint.options.parameters import EFFECT

PLACEBO_LABELS = ["kind", "station", "start", "end"]
MIN_TAIL = 0.01  # the chance of so many placebos that exclude zero, below which the check fails


def overall_table(
    comparison: Comparison, draws: np.ndarray, transform: Transform, prob: float
) -> pd.DataFrame:
    """One row, for the mean effect over the intervention's days."""
    table = _describe(draws[:, None], transform, prob)
    table.insert(0, "start", str(comparison.start.date()))
    table.insert(1, "end", str(comparison.end.date()))
    return table.assign(
        probability_negative=(draws < 0).mean(),
        raw=comparison.raw_effect,
        n_days=len(comparison.days) - comparison.n_before,
    )


def daily_table(
    comparison: Comparison, counterfactual: np.ndarray, transform: Transform, prob: float
) -> pd.DataFrame:
    """A row for each day, from (n_draws, n_days) draws of the counterfactual."""
    lower, upper = interval(counterfactual, prob)
    table = pd.DataFrame(
        {
            "date": comparison.days,
            "during": comparison.days >= comparison.start,
            "observed": comparison.observed,
            "counterfactual": counterfactual.mean(axis=0),
            "counterfactual_lower": lower,
            "counterfactual_upper": upper,
        }
    )
    return table.join(_describe(comparison.observed - counterfactual, transform, prob))


def placebo_table(placebos: xr.Dataset, transform: Transform, prob: float) -> pd.DataFrame:
    """A row for each placebo of the group `placebos`, which may be empty."""
    if EFFECT not in placebos:
        return pd.DataFrame(columns=[*PLACEBO_LABELS, "mean", "lower", "upper", "excludes_zero"])
    labels = pd.DataFrame({name: placebos[name].to_numpy().astype(str) for name in PLACEBO_LABELS})
    table = labels.join(_describe(placebos[EFFECT].to_numpy().T, transform, prob))
    return table.assign(excludes_zero=(table.lower > 0) | (table.upper < 0))


def placebo_checks(placebos: pd.DataFrame) -> list[Check]:
    """The check `placebos`, if there are any."""
    if placebos.empty:
        return []
    n_placebos, n_excluding = len(placebos), int(placebos.excludes_zero.sum())
    most = int(stats.binom.isf(MIN_TAIL, n_placebos, 1 - DEFAULT_PROB))
    detail = (
        f"The {prob_label()} intervals of {n_excluding} of the {n_placebos} placebos exclude zero; "
        f"chance explains up to {most}."
    )
    advice = (
        "The effect's interval may be too narrow. Trust it only if it stands out from the "
        "placebos, and leave out any control station that had a change of its own."
    )
    return [Check("placebos", n_excluding <= most, detail, advice)]


def _describe(draws: np.ndarray, transform: Transform, prob: float) -> pd.DataFrame:
    """Each column's mean and interval, which under a log are also given in percent."""
    lower, upper = interval(draws, prob)
    table = pd.DataFrame({"mean": draws.mean(axis=0), "lower": lower, "upper": upper})
    if transform.startswith("log"):
        table[["percent", "percent_lower", "percent_upper"]] = 100 * np.expm1(table.to_numpy())
    return table
