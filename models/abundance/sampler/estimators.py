"""The two ways to fit the model, and the lengths of their chains."""

from typing import Any

import numpy as np
import xarray as xr

from envbayes.inference.core.estimators import NUTS, StepMethods
from envbayes.inference.core.model import Model
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.abundance.data.build import AbundanceData
from envbayes.models.abundance.options import PRESENCE, AbundanceOptions
from envbayes.models.abundance.sampler.field import compile_kernels

type AbundanceModel = Model[AbundanceOptions, AbundanceData, Any]

# Nearly all of a fit's size, and seven digits will do.
LARGE_FIELDS = "spatiotemporal_field", f"{PRESENCE}spatiotemporal_field"


class WhitenedNUTS(NUTS[AbundanceModel]):
    """NUTS on the whitened weights. The Laplace approximation counts as sampling time."""

    def run(self, model: AbundanceModel, sampler: Sampler, progressbar: bool) -> xr.DataTree:
        # The approximation calls the kernels, whose compilation is not sampling time.
        for part in model.data.parts:
            params = part.params([1.5] * len(part.parameters))
            part.family.log_density(np.ones((1, 1)), np.ones((1, 1)), params)
        if "nodes" in model.prepared:
            compile_kernels()
        return super().run(model, sampler, progressbar)


class Gibbs(StepMethods[AbundanceModel]):
    """The paper's sampler. It has no statistics, and its design matrix is not worth saving."""

    def run(self, model: AbundanceModel, sampler: Sampler, progressbar: bool) -> xr.DataTree:
        idata = super().run(model, sampler, progressbar)
        return idata.drop_nodes(["constant_data", "sample_stats"], errors="ignore")


def nuts_defaults(model: AbundanceModel) -> dict[str, int]:
    """NUTS's settings. Among a mesh's many nodes, one R-hat would fail in shorter chains."""
    return {"draws": 800} if model.resolved_options.spatial == "matern" else {}


def gibbs_defaults(model: AbundanceModel) -> dict[str, int]:
    """The Gibbs sampler's settings. It mixes more slowly with a smooth or spatial effect."""
    return {"tune": 100, "sweeps": 150 if _has_no_smooth_or_rsr(model.data) else 600}


def _has_no_smooth_or_rsr(data: AbundanceData) -> bool:
    return not data.terms.smooths and data.neighbours is None
