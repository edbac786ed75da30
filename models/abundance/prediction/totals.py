"""A finished prediction: each cell's summary, and the draws of every total."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.cells import as_text
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, interval_levels

EVERYWHERE = "all cells"
PARTS = ("total", "inside_hull", "outside_hull")
MAX_SHARE_OUTSIDE = 0.1  # of a total, that may come from outside the hull without a warning


@dataclass(frozen=True)
class Prediction:
    """Each cell's summary, and the draws of every total.

    Attributes
    ----------
    data
        The columns of `cells` along `cell`, and the totals with their baselines along `region` and
        `part`. The first region is the whole map. With times, the totals lie along `time` too. The
        columns then lie along `row`, which `row_time` and `row_cell` place in `time` and `cell`.
    """

    data: xr.Dataset

    @property
    def times(self) -> list[str]:
        """The times, each of which has its own cells and totals. Empty if there are none."""
        return self.data["time"].to_numpy().tolist() if "time" in self.data.dims else []

    def at(self, time: object) -> "Prediction":
        """Take one time.

        Parameters
        ----------
        time
            One of `times`, such as 2017 or "2017".

        Returns
        -------
        Prediction
            With no times.

        Raises
        ------
        InputError
            If it is not one of them.
        """
        label = as_text(time)
        if label not in self.times:
            known = f"Use one of {listing(self.times)}." if self.times else "There are none."
            raise InputError(f"time: '{label}' is not a time of the survey. {known}")
        number = self.times.index(label)
        data = self.data.isel(time=number, row=self.data["row_time"].to_numpy() == number)
        ids = data["cell"].to_numpy()[data["row_cell"].to_numpy()]
        data = data.drop_vars(["time", "cell", "row_time", "row_cell"]).rename_dims(row="cell")
        return Prediction(data.assign_coords(cell=ids))

    def cells(self) -> pd.DataFrame:
        """Summarise each cell.

        The cells' draws are not stored, so their intervals keep the `prob` with which the
        prediction was made. `AbundanceFit.cells` and `AbundanceFit.predict` take another.

        Returns
        -------
        pandas.DataFrame
            The columns of `AbundanceFit.cells`.
        """
        data = self.data
        if not self.times:
            return data.drop_dims(data["totals"].dims).to_dataframe()
        columns = {name: values.to_numpy() for name, values in data.items() if "row" in values.dims}
        codes = [columns.pop("row_time"), columns.pop("row_cell")]
        index = pd.MultiIndex([self.times, data["cell"].to_numpy()], codes, names=["time", "cell"])
        return pd.DataFrame(columns, index)

    def draws(self) -> xr.DataArray:
        """The draws of every total.

        Returns
        -------
        xarray.DataArray
            With the dims (chain, draw, region, part), and `time` before `region` if there is one.
        """
        return self.data["totals"]

    def totals(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Summarise each region's total, in all and on either side of the hull.

        Parameters
        ----------
        prob
            The probability of the interval from `lower` to `upper`.

        Returns
        -------
        pandas.DataFrame
            By any time, then region and part: `n_cells`, the `mean`, the interval, the quantiles
            `q05`, `q50` and `q95`, and the survey's ratio estimate as `baseline` and `baseline_se`.
        """
        lower, upper = interval_levels(prob)
        levels = {"lower": lower, "q05": 0.05, "q50": 0.5, "q95": 0.95, "upper": upper}
        draws, dims = self.draws(), ("chain", "draw")
        table = pd.DataFrame({"n_cells": self.data["n_cells"].to_series()})
        table["mean"] = draws.mean(dims).to_series()
        for name, level in levels.items():
            table[name] = draws.quantile(level, dims, method="inverted_cdf").to_series()
        table["baseline"] = self.data["baseline_total"].to_series()
        table["baseline_se"] = self.data["baseline_se"].to_series()
        return table

    @property
    def n_outside(self) -> int:
        """The number of cells outside the hull. With times, the most at any one of them."""
        return int(self.data["n_cells"].isel(region=0).sel(part="outside_hull").max())

    @property
    def share_outside(self) -> pd.Series:
        """By any time and region, the posterior mean share of a total from outside the hull."""
        draws = self.draws()
        totals = draws.sel(part="total", drop=True).clip(min=np.finfo(float).tiny)
        shares = draws.sel(part="outside_hull", drop=True) / totals
        return shares.mean(("chain", "draw")).to_series()


def stack_times(
    by_time: Mapping[int, xr.Dataset],
    times: Sequence[str],
    ids: np.ndarray,
    rows: Sequence[np.ndarray],
) -> Prediction:
    """Join the predictions of some times, and take their cells' columns away to save memory.

    Parameters
    ----------
    by_time
        Each one's data, by its place in `times`.
    times, ids
        The survey's times, and the id in each row of the cells' table.
    rows
        Each one's rows in that table.

    Returns
    -------
    Prediction
    """
    parts = list(by_time.values())
    codes, cells = pd.factorize(ids)
    columns = {
        "row_time": np.repeat(np.arange(len(rows), dtype=np.int16), list(map(len, rows))),
        "row_cell": codes.astype(np.int32)[np.concatenate(rows)],
    }
    for name in [str(name) for name, values in parts[0].items() if "cell" in values.dims]:
        columns[name] = np.concatenate([part[name].to_numpy() for part in parts])
        for part in parts:
            del part[name]
    data = xr.concat(parts, "time").transpose("chain", "draw", ...)
    labels = np.array(times)[list(by_time)]
    data = data.assign_coords(time=labels, cell=np.asarray(cells, str))
    return Prediction(data.assign({name: ("row", values) for name, values in columns.items()}))
