"""The errors of a mode's regression: their tests, their forecast and their simulation."""

import warnings

import numpy as np
import pandas as pd
from scipy import signal

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check
from envbayes.models.modes.graph import kernels

LEVEL, LAGS = 0.05, 24


def tests(series: pd.DataFrame, n_partials: list[int]) -> pd.DataFrame:
    from statsmodels.stats.diagnostic import acorr_ljungbox  # which takes a second to import
    from statsmodels.tsa.stattools import adfuller

    rows = []
    for (mode, one), fitted in zip(series.groupby("mode"), n_partials, strict=True):
        lags = max(min(LAGS, len(one) // 5), fitted + 3)
        box = acorr_ljungbox(one.residual, [lags], model_df=fitted).iloc[0]
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            statistic, p_value, *_ = adfuller(one.value - one.fitted)
        rows.append((mode, statistic, p_value, box.lb_stat, lags, box.lb_pvalue))
    return pd.DataFrame(rows, columns=["mode", "adf", "adf_p", "ljung_box", "lags", "ljung_box_p"])


def checks(table: pd.DataFrame) -> list[Check]:
    wandering = table["mode"][~(table.adf_p < LEVEL)]
    correlated = table["mode"][table.ljung_box_p * len(table) < LEVEL]
    return [
        Check(
            "stationary",
            wandering.empty,
            f"The ADF test cannot rule out a unit root in the errors of mode {listing(wandering)}."
            if len(wandering)
            else "The ADF test rules out a unit root in every mode's errors.",
            "A trend there may be a random walk. Use a longer record, or add a slow index.",
        ),
        Check(
            "white_residuals",
            correlated.empty,
            f"The Ljung-Box test finds the residuals of mode {listing(correlated)} correlated."
            if len(correlated)
            else "The Ljung-Box test finds no correlation left in the residuals.",
            "Raise `order`, or add `harmonics` or lags.",
        ),
    ]


def ahead(errors: np.ndarray, partials: np.ndarray, p: int, horizon: int) -> np.ndarray:
    """(2, draw, month): the mean, and the sd for unit noise, of (draw, time) errors to come."""
    ends = [
        kernels.whiten(one, p, past[:, None].copy())[2:]
        for one, past in zip(partials, errors, strict=True)
    ]
    state, spread = (
        np.array([one[:-1, 0] for one, _ in ends]),
        np.array([one[:-1, :-1] for _, one in ends]),
    )
    ar, ma = np.array([kernels.polynomials(one, p) for one in partials]).swapaxes(0, 1)
    onward, found = np.tile(np.eye(ar.shape[1], k=1), (len(ar), 1, 1)), []
    onward[..., 0] = ar
    for _ in range(horizon):
        found.append((state[:, 0], np.sqrt(spread[:, 0, 0])))
        state = np.matvec(onward, state)
        spread = onward @ spread @ onward.mT + ma[:, :, None] * ma[:, None]
    return np.transpose(found, (1, 2, 0))


def simulated(partials: np.ndarray, p: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """For unit noise, from a stationary start."""
    ar, ma = kernels.polynomials(partials, p)
    past = kernels.whiten(partials, p, np.empty((0, 1)))[3][:-1, :-1] - np.outer(ma, ma)
    start = rng.multivariate_normal(0 * ar, past, check_valid="ignore")
    return signal.lfilter(np.append(ma, 0), np.append(1, -ar), rng.normal(size=size), zi=start)[0]
