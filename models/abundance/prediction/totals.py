"""A finished prediction: each cell's summary, and the draws of every total."""

from dataclasses import dataclass

import pandas as pd
import xarray as xr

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
        `part`. The first region is the whole map.
    """

    data: xr.Dataset

    def cells(self) -> pd.DataFrame:
        """Summarise each cell.

        The cells' draws are not stored, so their intervals keep the `prob` with which the
        prediction was made. `AbundanceFit.cells` and `AbundanceFit.predict` take another.

        Returns
        -------
        pandas.DataFrame
            The columns of `AbundanceFit.cells`.
        """
        return self.data.drop_dims(self.data["totals"].dims).to_dataframe()

    def draws(self) -> xr.DataArray:
        """The draws of every total.

        Returns
        -------
        xarray.DataArray
            With the dims (chain, draw, region, part).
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
            By region and part: `n_cells`, the `mean`, the interval, the quantiles `q05`, `q50` and
            `q95`, and the survey's ratio estimate as `baseline` and `baseline_se`.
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
    def share_outside(self) -> pd.Series:
        """For each region, the posterior mean of the share of its total from outside the hull."""
        draws = self.draws()
        shares = draws.sel(part="outside_hull", drop=True) / draws.sel(part="total").clip(min=1)
        return shares.mean(("chain", "draw")).to_series()
