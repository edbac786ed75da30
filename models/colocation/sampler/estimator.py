"""The estimator of `method = "bayes"`."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from envbayes.inference.core.estimators import NUTS
from envbayes.inference.core.model import Model
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.colocation.data.inputs import ColocationData
from envbayes.models.colocation.data.rmse import bootstrap_rmse
from envbayes.models.colocation.options import ColocationOptions

type ColocationModel = Model[ColocationOptions, ColocationData, Any]


@dataclass(frozen=True, kw_only=True)
class NUTSWithRMSE(NUTS[ColocationModel]):
    """NUTS, with the paper's RMSE beside the posterior as the group `estimate`."""

    def run(self, model: ColocationModel, sampler: Sampler, progressbar: bool) -> xr.DataTree:
        idata = super().run(model, sampler, progressbar)
        n_bootstrap = model.resolved_options.n_bootstrap
        idata["estimate"] = bootstrap_rmse(model.data.pairs, n_bootstrap, sampler.seed)
        return idata
