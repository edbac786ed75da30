"""Tests of each regression's errors and residuals, and the checks that rest on them."""

import warnings
from collections.abc import Sequence

import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check

SIGNIFICANCE = 0.05
LJUNG_BOX_LAGS = 24


def residual_tests(series: pd.DataFrame, n_partials: Sequence[int]) -> pd.DataFrame:
    """The ADF and Ljung-Box tests of a `series_table`. `n_partials` is each mode's p + q."""
    from statsmodels.stats.diagnostic import acorr_ljungbox  # which takes a second to import
    from statsmodels.tsa.stattools import adfuller

    tests = []
    for (mode, rows), model_df in zip(series.groupby("mode"), n_partials, strict=True):
        lags = max(min(LJUNG_BOX_LAGS, len(rows) // 5), model_df + 3)
        ljung_box = acorr_ljungbox(rows.residual, [lags], model_df=model_df).iloc[0]
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            adf, adf_p, *_ = adfuller(rows.value - rows.fitted)
        tests.append((mode, adf, adf_p, ljung_box.lb_stat, lags, ljung_box.lb_pvalue))
    return pd.DataFrame(tests, columns=["mode", "adf", "adf_p", "ljung_box", "lags", "ljung_box_p"])


def residual_checks(tests: pd.DataFrame) -> list[Check]:
    """The checks `stationary` and `white_residuals`, from the table of `residual_tests`."""
    unit_root = tests["mode"][~(tests.adf_p < SIGNIFICANCE)]
    if unit_root.empty:
        adf = "The ADF test rules out a unit root in every mode's errors."
    else:
        adf = (
            f"The ADF test cannot rule out a unit root in the errors of mode {listing(unit_root)}."
        )

    correlated = tests["mode"][tests.ljung_box_p * len(tests) < SIGNIFICANCE]  # by Bonferroni
    if correlated.empty:
        ljung_box = "The Ljung-Box test finds no correlation left in the residuals."
    else:
        ljung_box = (
            f"The Ljung-Box test finds the residuals of mode {listing(correlated)} correlated."
        )
    return [
        Check(
            "stationary",
            unit_root.empty,
            adf,
            "A trend there may be a random walk. Use a longer record, or add a slow index.",
        ),
        Check(
            "white_residuals",
            correlated.empty,
            ljung_box,
            "Raise `order`, or add `harmonics` or lags.",
        ),
    ]
