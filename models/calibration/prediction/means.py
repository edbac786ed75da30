"""Means over days, weeks, months or years, from draws of whole series."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.tables.transforms import BACK
from envbayes.inference.diagnostics.summary import interval
from envbayes.models.calibration.data.clock import period_starts
from envbayes.models.calibration.data.network import transform_outputs
from envbayes.models.calibration.options import Period
from envbayes.models.calibration.prediction.persistent import PersistentKriging
from envbayes.models.calibration.prediction.predictor import RAW, Predictor

N_DRAWS = 1000
MAX_MEANS = 30_000  # whose draws are held at once


def period_means(
    predictor: Predictor,
    table: xr.Dataset,
    wanted: np.ndarray,
    period: Period,
    prob: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The distribution of each site's mean in each period, in the readings' units.

    Parameters
    ----------
    predictor
        That of a fit whose residuals persist.
    table
        Places and times, with their `output`, as `read_rows` gives them.
    wanted
        (time, site): the cells to average. One that lacks an output is left out.
    period, prob, rng
        The kind of period, the intervals' probability, and the source of the draws.

    Returns
    -------
    pandas.DataFrame
        A row for each site and period with any such cell. `observed` is the mean of the table's
        `n_readings` readings among the `n_times` cells.
    """
    size = max(MAX_MEANS // len(np.unique(period_starts(table, period))), 1)
    parts = (slice(first, first + size) for first in range(0, table.sizes["site"], size))
    tables = (
        _means_of(predictor, table.isel(site=part), wanted[:, part], period, prob, rng)
        for part in parts
    )
    return pd.concat(tables, ignore_index=True)


def _means_of(
    predictor: Predictor,
    table: xr.Dataset,
    wanted: np.ndarray,
    period: Period,
    prob: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    data = predictor.data
    times, values = table["time"].to_numpy(), table["value"].to_numpy()
    outputs = transform_outputs(table["output"], len(data.output_names), data.options)
    wanted = wanted & ~np.isnan(outputs).any(axis=0)
    periods, starts = np.unique(period_starts(table, period), return_index=True)

    def total(cells: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.where(mask, cells, 0), starts, axis=-2)

    basis, basis_variance = predictor.basis(times)
    back, sums = BACK[data.options.transform], []
    n_each = math.ceil(N_DRAWS / predictor.n_krigings)
    for kriging in predictor.krigings():
        assert isinstance(kriging, PersistentKriging)
        targets = kriging.targets(table, times, np.nan_to_num(outputs), basis)
        for series in kriging.draws(targets, basis_variance, n_each, rng):
            sums.append(total(back(series), wanted))

    has_reading = wanted & ~np.isnan(values)
    n_times, n_readings = (total(np.array(1), mask) for mask in (wanted, has_reading))
    draws = np.concatenate(sums) / n_times.clip(min=1)
    lower, upper = interval(draws, prob)
    columns = {
        "n_times": n_times,
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0),
        "median": np.median(draws, axis=0),
        "lower": lower,
        "upper": upper,
        "n_readings": n_readings,
        "observed": total(values, has_reading) / np.where(n_readings, n_readings, np.nan),
    }
    if data.output_names:
        columns[RAW] = total(table["output"].to_numpy()[0], wanted) / n_times.clip(min=1)
    index = pd.MultiIndex.from_product([table["site"].values, periods], names=["site", "period"])
    rows = pd.DataFrame({name: column.T.ravel() for name, column in columns.items()}, index)
    return rows[rows.n_times > 0].reset_index()
