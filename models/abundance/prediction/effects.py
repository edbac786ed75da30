"""What each covariate does in a typical cell."""

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.summary import interval_levels
from envbayes.models.abundance.prediction.draws import Draws

N_POINTS = 60  # along a covariate that has many values
MAX_DISCRETE_VALUES = 12
COLUMNS = ["covariate", "value", "median", "lower", "upper", "sampled"]


def effect_curves(draws: Draws, formula: str, prob: float) -> pd.DataFrame:
    """The expected response along each covariate, with no Moran effect.

    The other covariates are held at their medians or commonest levels. For counts those are taken
    over the animals that were counted: a rare species may be all but absent from the middle of its
    survey. The times' levels and any Matérn field are held at their means.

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
    mapped, surveyed = data.cells.frame[data.covariates], data.survey.frame
    weights = np.ones(len(surveyed)) if data.presence else data.survey.response
    typical = {name: _typical_value(surveyed[name], weights) for name in data.covariates}
    areas = data.unit_areas if data.is_one_table else data.cells.area[data.cells.area > 0]
    scale = np.log(np.median(areas) / draws.detection)
    tables = []
    for name, column in mapped.items():
        values = _grid(column, is_coded=f"C({name}" in formula.replace("`", ""))
        rows = pd.DataFrame(typical | {name: values}).astype(mapped.dtypes)
        design, offset = data.terms.covariate_design(rows, "a typical cell")
        if data.terms.has_levels:
            n_times = data.terms.n_times
            design = np.hstack([design, np.full((len(rows), n_times), 1 / n_times)])
        linear, params = draws.with_params(
            {
                prefix: design @ part[: design.shape[1]] + _mean_field(draws, prefix, weights)
                for prefix, part in draws.weights.items()
            }
        )
        means = data.family.mean(linear + offset[:, None] + scale, params)
        quantiles = np.quantile(means, levels, axis=1)
        sampled = True
        if column.dtype.kind == "f":
            sampled = rows[name].between(surveyed[name].min(), surveyed[name].max())
        columns = zip(COLUMNS, [name, values, *quantiles, sampled], strict=True)
        tables.append(pd.DataFrame(dict(columns)))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _mean_field(draws: Draws, prefix: str, weights: np.ndarray) -> np.ndarray | float:
    """(draw,): the spatial field's weighted mean over the survey. The intercept trades with it."""
    if draws.mesh is None:
        return 0.0
    matrix = draws.mesh.matrix(draws.data.survey.positions)
    return draws.values[f"{prefix}spatial_field"] @ (weights @ matrix / weights.sum())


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
