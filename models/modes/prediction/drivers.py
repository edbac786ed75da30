"""What drives each mode: the tables of coefficients and of shares of variance."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.models.modes.data.regressions import Regressions
from envbayes.models.modes.data.terms import INTERCEPT
from envbayes.models.modes.prediction.draws import ModeDraws


def coefficient_table(regressions: Regressions, summaries: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the modes' summaries by term, and set ordinary least squares beside each."""
    tables = {}
    for mode, (y, summary) in enumerate(zip(regressions.series, summaries, strict=True), 1):
        table = summary.query("sd > 0 or mean != 0")  # a term that a mode lacks is held at zero
        design = regressions.design[table.index]
        inverse = np.linalg.pinv(design)
        ols = inverse @ y
        noise_sd = np.sqrt(((y - design @ ols) ** 2).sum() / (len(y) - len(table)))
        tables[mode] = table.assign(ols=ols, ols_sd=noise_sd * np.linalg.norm(inverse, axis=1))
    return pd.concat(tables, names=["mode", "term"]).reset_index()


def variance_share_table(
    regressions: Regressions,
    draws: Sequence[ModeDraws],
    mode_overlap: np.ndarray | None,
    prob: float,
) -> pd.DataFrame:
    """Each driver's share of each mode's variance, and of the field's.

    Parameters
    ----------
    regressions
        The series and the design.
    draws
        Those of each mode.
    mode_overlap
        (mode, mode): the loadings' inner products over the field's variance. None without a field.
    prob
        The probability of the intervals.

    Returns
    -------
    pandas.DataFrame
        The `mean`, `sd`, `lower` and `upper` of each share, by `mode` and `driver`.
    """
    design = regressions.design.to_numpy()
    drivers = regressions.design.columns.map(regressions.terms.driver)
    design_cov = np.cov(design.T, ddof=0).reshape(design.shape[1], -1)
    coefficients = np.stack([mode.coefficients for mode in draws], axis=1)  # (draw, mode, term)

    def explained(terms: np.ndarray) -> np.ndarray:
        """(draw, mode, mode): the covariance that these terms give, over the series' variance."""
        chosen = coefficients[..., terms]
        cov = chosen @ design_cov[np.ix_(terms, terms)] @ chosen.mT
        return cov / regressions.series.var(axis=1)

    parts = {driver: explained(drivers == driver) for driver in drivers.unique().drop(INTERCEPT)}
    parts["overlap"] = explained(drivers != INTERCEPT) - sum(parts.values())
    by_driver = np.array(list(parts.values()))  # (driver, draw, mode, mode)
    mode_shares = by_driver.diagonal(axis1=2, axis2=3)

    tables = {}
    for index, y in enumerate(regressions.series):
        noise = (y - coefficients[:, index] @ design.T).var(axis=1) / y.var()
        shares = np.vstack([mode_shares[..., index], noise]).T
        tables[str(index + 1)] = describe_draws(shares, [*parts, "noise"], prob)
    if mode_overlap is not None:
        field_shares = (by_driver * mode_overlap).sum(axis=(2, 3))
        tables["field"] = describe_draws(field_shares.T, list(parts), prob)
    return pd.concat(tables, names=["mode", "driver"]).reset_index()
