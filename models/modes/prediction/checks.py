"""Tests of the modes and of their regressions' errors, and the checks that rest on them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check
from envbayes.models.modes.data.regressions import Regressions
from envbayes.models.modes.prediction.draws import ModeDraws
from envbayes.models.modes.prediction.surrogates import step_test, unit_root_test

SIGNIFICANCE = 0.05
LJUNG_BOX_LAGS = 24
MAX_GAP_VARIATION = 0.25  # a pattern is then too large by about its square, or 6%
MAX_OUTLIER_SHARE = 1 / 3  # of a mode's squared errors, at one time
OUTLIER_SIGNIFICANCE = 0.001  # which guards a short record, where any share is large


def residual_tests(
    regressions: Regressions,
    draws: Sequence[ModeDraws],
    series: pd.DataFrame,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The tests of a `series_table`, with a row for each mode."""
    from statsmodels.stats.diagnostic import acorr_ljungbox  # which takes a second to import

    adf, adf_p = unit_root_test(regressions, rng)
    tests = []
    for index, (mode, rows) in enumerate(series.groupby("mode")):
        n_partials = draws[index].partials.shape[1]
        lags = max(min(LJUNG_BOX_LAGS, len(rows) // 5), n_partials + 3)
        ljung_box = acorr_ljungbox(rows.residual, [lags], model_df=n_partials).iloc[0]
        step, step_p = step_test(regressions, index, draws[index], rng)
        squares = (rows.value - rows.fitted) ** 2
        tests.append(
            {
                "mode": mode,
                "adf": adf[index],
                "adf_p": adf_p[index],
                "ljung_box": ljung_box.lb_stat,
                "lags": lags,
                "ljung_box_p": ljung_box.lb_pvalue,
                "step_time": rows.time.iloc[step],
                "step_p": step_p,
                "outlier_time": rows.time[squares.idxmax()],
                "outlier_share": squares.max() / squares.sum(),
            }
        )
    return pd.DataFrame(tests)


def residual_checks(tests: pd.DataFrame, regressions: Regressions) -> list[Check]:
    """The checks that rest on the table of `residual_tests`."""
    return [_stationary(tests), _white(tests), _steps(tests), _outliers(tests, regressions)]


def separation_check(spectrum: pd.DataFrame, n_modes: int) -> Check:
    """Fails if North's rule cannot tell the last mode that is kept from the next."""
    shares = np.append(spectrum.explained_variance, 0)
    last, following, error = shares[n_modes - 1], shares[n_modes], spectrum.north_error[n_modes - 1]
    passed = bool(last - following > error)
    detail = (
        f"North's rule {'tells' if passed else 'cannot tell'} EOF {n_modes}, with {last:.1%} ± "
        f"{error:.1%} of the variance, from the next, with {following:.1%}."
    )
    advice = (
        "The patterns are partly chance mixtures, or noise. Set `n_modes` at a gap in the scree "
        "plot. If it has none, read only the maps of effects."
    )
    return Check("separated", passed, detail, advice)


def gaps_check(gap_share: np.ndarray) -> Check:
    """Fails if the (mode, time) share of a pattern that lies in gaps varies much over time.

    A gap counts as no departure, so it scales the series down at that time.
    """
    present = 1 - gap_share
    modes = np.flatnonzero(present.std(axis=1) > MAX_GAP_VARIATION * present.mean(axis=1)) + 1
    detail = "No mode's series is much damped by gaps."
    if len(modes):
        detail = f"At some times, much of the pattern of mode {listing(modes)} has no values."
    advice = (
        "Its series is too near zero then, and its pattern too large. Raise `min_coverage`, or "
        "cut the `period`."
    )
    return Check("gaps", not len(modes), detail, advice)


def _stationary(tests: pd.DataFrame) -> Check:
    modes = tests["mode"][~(tests.adf_p < SIGNIFICANCE)]
    detail = "The ADF test rules out a unit root in every mode's errors."
    if len(modes):
        detail = f"The ADF test cannot rule out a unit root in the errors of mode {listing(modes)}."
    advice = "A trend there may be a random walk. Use a longer record, or add a slow index."
    return Check("stationary", modes.empty, detail, advice)


def _white(tests: pd.DataFrame) -> Check:
    modes = tests["mode"][tests.ljung_box_p * len(tests) < SIGNIFICANCE]  # by Bonferroni
    detail = "The Ljung-Box test finds no correlation left in the residuals."
    if len(modes):
        detail = f"The Ljung-Box test finds the residuals of mode {listing(modes)} correlated."
    advice = "Raise `order`, or add `harmonics` or lags."
    return Check("white_residuals", modes.empty, detail, advice)


def _steps(tests: pd.DataFrame) -> Check:
    rows = tests[tests.step_p * len(tests) < SIGNIFICANCE]
    detail = "No mode has a step that its regression and errors do not explain."
    if len(rows):
        steps = (f"mode {row.mode} at {row.step_time:%Y-%m}" for row in rows.itertuples())
        detail = f"There is a step in {listing(steps)}."
    advice = (
        "A step passes for a trend. If the instruments, the product or the climate's regime "
        "changed then, add the time since to `events`, or fit one side."
    )
    return Check("steps", rows.empty, detail, advice)


def _outliers(tests: pd.DataFrame, regressions: Regressions) -> Check:
    n_times, n_terms = regressions.design.shape
    # Under normal errors, one time's share of the squares is Beta distributed.
    by_chance = stats.beta.isf(OUTLIER_SIGNIFICANCE / n_times, 0.5, (n_times - n_terms - 1) / 2)
    rows = tests[tests.outlier_share > max(MAX_OUTLIER_SHARE, by_chance)]
    detail = f"No one time holds over {tests.outlier_share.max():.0%} of a mode's squared errors."
    if len(rows):
        shares = (
            f"{row.outlier_share:.0%} for mode {row.mode} ({row.outlier_time:%Y-%m})"
            for row in rows.itertuples()
        )
        detail = f"One time holds much of a mode's squared errors: {listing(shares)}."
    advice = "Such a mode describes that time alone. Check its values, and mask any that are wrong."
    return Check("outliers", rows.empty, detail, advice)
