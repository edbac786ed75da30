"""The estimator of `method = "rmse"`: the paper's statistics, with no model."""

from typing import Any

import pandas as pd
import xarray as xr

from envbayes.inference.core.result import PointEstimate
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.colocation import plots
from envbayes.models.colocation.data.pairs import whole_column
from envbayes.models.colocation.data.rmse import bootstrap_rmse
from envbayes.models.colocation.data.table import label
from envbayes.models.colocation.results.result import ColocationResult
from envbayes.models.colocation.sampler.estimator import ColocationModel


def estimate_rmse(model: ColocationModel, sampler: Sampler, progressbar: bool) -> xr.DataTree:
    """The RMSE with its bootstrap intervals, as the group `estimate`."""
    estimate = bootstrap_rmse(model.data.pairs, model.resolved_options.n_bootstrap, sampler.seed)
    return xr.DataTree.from_dict({"estimate": estimate})


class ColocationEstimate(ColocationResult, PointEstimate[ColocationModel]):
    """The paper's statistics alone. Its `summary` has the whole column's RMSEs."""

    def build_summary(self, prob: float) -> pd.DataFrame:
        table = whole_column(self.rmse(prob)).rename(columns={"rmse": "estimate"})
        names = [f"rmse[{row.station}, {label(row.smoothing)}]" for row in table.itertuples()]
        return table[["estimate", "lower", "upper"]].set_axis(pd.Index(names, name="parameter"))

    def headline(self) -> dict[str, Any]:
        """Each station's length with the least RMSE, to set side by side when fits are compared."""
        best = whole_column(self.best())[: plots.MAX_STATIONS]
        return {f"best_smoothing[{row.station}]": row.smoothing for row in best.itertuples()}
