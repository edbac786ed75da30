"""The modes' series: their fitted values, replicates, likelihoods and forecasts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.data.time.months import month_starts
from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.models.modes.data.regressions import Regressions
from envbayes.models.modes.graph import kernels
from envbayes.models.modes.graph.arma import draw_errors, forecast_errors
from envbayes.models.modes.prediction.draws import ModeDraws

DEFAULT_HORIZON = 12  # months
MAX_DEFAULT_HORIZON = 1200  # when it is taken from new indices
RESIDUAL_DRAWS = 50
FORECAST_DRAWS = 2000
OUTCOMES_PER_DRAW = 10  # of a forecast


def series_table(regressions: Regressions, draws: Sequence[ModeDraws]) -> pd.DataFrame:
    """The `value`, the `fitted` regression and the standardised `residual`, by mode and time."""
    design = regressions.design.to_numpy()
    times = pd.Index(month_starts(regressions.terms.months), name="time")
    tables = {}
    for mode, (y, mode_draws) in enumerate(zip(regressions.series, draws, strict=True), 1):
        fitted = design @ mode_draws.coefficients.mean(axis=0)
        errors = (y - fitted)[:, None].copy()
        # The partials' mean may lie off the posterior's ridge, so the residuals are averaged.
        residuals = []
        for draw in mode_draws.evenly_spaced(RESIDUAL_DRAWS):
            white, *_ = kernels.whiten(mode_draws.partials[draw], mode_draws.p, errors)
            residuals.append(white / mode_draws.noise_sd[draw])
        columns = {"value": y, "fitted": fitted, "residual": np.mean(residuals, axis=0)[:, 0]}
        tables[mode] = pd.DataFrame(columns, times)
    return pd.concat(tables, names=["mode"]).reset_index()


def draw_replicates(
    regressions: Regressions,
    draws: Sequence[ModeDraws],
    draw_numbers: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(draw, mode, time): a new series for each of these draws, with new ARMA errors."""
    design = regressions.design.to_numpy()
    replicates = np.empty((len(draw_numbers), *regressions.series.shape))
    for index, (coefficients, partials, p, noise_sd) in enumerate(draws):
        for row, draw in enumerate(draw_numbers):
            errors = noise_sd[draw] * draw_errors(partials[draw], p, len(design), rng)
            replicates[row, index] = design @ coefficients[draw] + errors
    return replicates


def month_log_likelihood(
    regressions: Regressions, draws: Sequence[ModeDraws], draw_numbers: np.ndarray
) -> np.ndarray:
    """(draw, mode, time): each month's log density given the earlier ones, at these draws."""
    design = regressions.design.to_numpy()
    logp = np.empty((len(draw_numbers), *regressions.series.shape), np.float32)
    for index, (coefficients, partials, p, noise_sd) in enumerate(draws):
        for row, draw in enumerate(draw_numbers):
            errors = regressions.series[index] - design @ coefficients[draw]
            logp[row, index], _ = kernels.month_terms(partials[draw], p, errors, noise_sd[draw])
    return logp


def forecast_table(
    regressions: Regressions,
    draws: Sequence[ModeDraws],
    new_indices: xr.DataArray | None,
    horizon: int | None,
    monthly_offset: np.ndarray,
    prob: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Forecast each mode over the months after the record.

    Parameters
    ----------
    regressions
        The series and the design.
    draws
        Those of each mode.
    new_indices
        Values that add to the fitted indices, or take their place.
    horizon
        The number of months. None goes as far as the indices do.
    monthly_offset
        (12,): what is added back in each calendar month.
    prob
        The probability of the intervals.
    rng
        The source of the outcomes.

    Returns
    -------
    pandas.DataFrame
        The `mean`, `sd`, `lower`, `upper` and `climatology`, by `mode` and `time`.
    """
    terms = regressions.terms
    if horizon is None:
        limit = DEFAULT_HORIZON if new_indices is None else MAX_DEFAULT_HORIZON
        horizon = max(terms.horizon(new_indices, limit), 1)  # so that a missing index is named
    if horizon < 1:
        raise InputError("horizon: give one month or more.")
    months = terms.next_months(horizon)
    past_design = regressions.design.to_numpy()
    future_design = terms.design(months, regressions.n_harmonics, new_indices).to_numpy()
    offset = monthly_offset[months % 12]

    tables = {}
    for mode, (y, mode_draws) in enumerate(zip(regressions.series, draws, strict=True), 1):
        kept = mode_draws.evenly_spaced(FORECAST_DRAWS)
        coefficients = mode_draws.coefficients[kept]
        errors = y - coefficients @ past_design.T
        error_mean, unit_sd = forecast_errors(
            errors, mode_draws.partials[kept], mode_draws.p, horizon
        )
        mean = error_mean + coefficients @ future_design.T + offset
        sd = unit_sd * mode_draws.noise_sd[kept, None]
        outcomes = rng.normal(mean, sd, (OUTCOMES_PER_DRAW, *mean.shape)).reshape(-1, horizon)
        table = describe_draws(outcomes, list(month_starts(months)), prob)
        monthly_mean = pd.Series(y).groupby(terms.months % 12).mean()
        climatology = monthly_mean[months % 12].to_numpy() + offset
        tables[mode] = table.assign(mean=mean.mean(axis=0), climatology=climatology)
    return pd.concat(tables, names=["mode", "time"]).reset_index()
