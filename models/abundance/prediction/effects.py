"""What each covariate does in a typical cell."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.models.abundance.options import noise_params

if TYPE_CHECKING:
    from envbayes.models.abundance.results import AbundanceFit

N_POINTS, FEW_VALUES = 60, 12
COLUMNS = ["covariate", "value", "median", "lower", "upper", "sampled"]


def curves(fit: AbundanceFit) -> pd.DataFrame:
    """The other covariates are held at their medians or commonest levels, with no spatial effect.

    For counts those are taken over the animals that were counted: a rare species may be all but
    absent from the middle of its survey.
    """
    model, cells = fit.model, fit.model.cells
    frame, seen = cells.frame[model.columns], cells.surveyed
    weights = np.ones(len(seen)) if model.presence else cells.count[seen]
    typical = {name: _middle(column.iloc[seen], weights) for name, column in frame.items()}
    area, tables = np.median(cells.area[seen]), []
    for name, column in frame.items():
        values = _span(column, f"C({name}" in model.options.formula.replace("`", ""))
        rows = pd.DataFrame(typical | {name: values}).astype(frame.dtypes)
        fixed, offset = model.terms.formula(rows, "a typical cell")
        design = model.terms.covariates(rows, fixed)
        predictor = design @ fit.weights[: design.shape[1]] + offset[:, None] + np.log(area)
        means = model.family.mean(predictor, noise_params(model.family, fit.noise))
        ends = np.quantile(means, [0.5, 0.025, 0.975], axis=1)
        known = column.iloc[seen]
        inside = rows[name].between(known.min(), known.max()) if column.dtype.kind == "f" else True
        tables.append(pd.DataFrame(dict(zip(COLUMNS, [name, values, *ends, inside], strict=True))))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _middle(column: pd.Series, weights: np.ndarray) -> float | str:
    if column.dtype.kind == "f":
        return float(np.quantile(column, 0.5, weights=weights, method="inverted_cdf"))
    return pd.Series(weights).groupby(column.to_numpy()).sum().idxmax()


def _span(column: pd.Series, coded: bool) -> np.ndarray:
    if column.dtype.kind != "f":
        return column.cat.categories.to_numpy()
    distinct = np.unique(column)
    if coded or len(distinct) <= FEW_VALUES:
        return distinct
    # Values that the map has: between two of them, a formula's term may not be defined.
    even = np.linspace(distinct[0], distinct[-1], N_POINTS)
    return np.unique(distinct[np.searchsorted(distinct, even).clip(max=len(distinct) - 1)])
