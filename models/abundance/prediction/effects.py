"""What each covariate does in a typical cell."""

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.summary import interval_levels
from envbayes.models.abundance.prediction.draws import Draws

N_POINTS = 60  # along a covariate that has many values
MAX_DISCRETE_VALUES = 12
COLUMNS = ["covariate", "value", "median", "lower", "upper", "sampled"]


def effect_curves(draws: Draws, formula: str, prob: float) -> pd.DataFrame:
    """The expected response along each covariate, with no spatial effect.

    The other covariates are held at their medians or commonest levels. For counts those are taken
    over the animals that were counted: a rare species may be all but absent from the middle of its
    survey.

    Parameters
    ----------
    draws
        The posterior.
    formula
        The formula's text, which says which numeric columns are categories.
    prob
        The probability of the intervals.

    Returns
    -------
    pandas.DataFrame
        A row for each covariate and value, with the columns in COLUMNS.
    """
    levels = [0.5, *interval_levels(prob)]
    data = draws.data
    frame, surveyed = data.cells.frame[data.covariates], data.cells.surveyed
    cell_weights = np.ones(len(surveyed)) if data.presence else data.cells.count[surveyed]
    typical = {
        name: _typical_value(column.iloc[surveyed], cell_weights) for name, column in frame.items()
    }
    log_area = np.log(np.median(data.cells.area[surveyed]))
    tables = []
    for name, column in frame.items():
        values = _grid(column, is_coded=f"C({name}" in formula.replace("`", ""))
        rows = pd.DataFrame(typical | {name: values}).astype(frame.dtypes)
        fixed, offset = data.terms.formula(rows, "a typical cell")
        design = data.terms.covariate_design(rows, fixed)
        predictor = design @ draws.weights[: design.shape[1]] + offset[:, None] + log_area
        quantiles = np.quantile(data.family.mean(predictor, draws.params()), levels, axis=1)
        sampled = True
        if column.dtype.kind == "f":
            in_survey = column.iloc[surveyed]
            sampled = rows[name].between(in_survey.min(), in_survey.max())
        columns = zip(COLUMNS, [name, values, *quantiles, sampled], strict=True)
        tables.append(pd.DataFrame(dict(columns)))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _typical_value(column: pd.Series, weights: np.ndarray) -> float | str:
    """The weighted median of numbers, or the weighted mode of categories."""
    if column.dtype.kind == "f":
        return float(np.quantile(column, 0.5, weights=weights, method="inverted_cdf"))
    return pd.Series(weights).groupby(column.to_numpy()).sum().idxmax()


def _grid(column: pd.Series, is_coded: bool) -> np.ndarray:
    """The values at which to evaluate a covariate's effect."""
    if column.dtype.kind != "f":
        return column.cat.categories.to_numpy()
    distinct = np.unique(column)
    if is_coded or len(distinct) <= MAX_DISCRETE_VALUES:
        return distinct
    # Values that the map has: between two of them, a formula's term may not be defined.
    even = np.linspace(distinct[0], distinct[-1], N_POINTS)
    return np.unique(distinct[np.searchsorted(distinct, even).clip(max=len(distinct) - 1)])
