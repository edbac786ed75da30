"""The comparison model of McDermott, Wikle and Millspaugh, after Wu, Holan and Wikle (2013)."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.bases.manifolds import kernel_pca
from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.data.core.errors import InputError, Problems
from envbayes.data.readers.counts import as_counts
from envbayes.data.readers.covariates import as_covariates, design_matrix
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.forecast.model import CountForecast
from envbayes.inference.forecast.split import Split
from envbayes.models.poisson_var import graph
from envbayes.models.poisson_var.options import PARAMETERS, VAROptions, VARSources
from envbayes.models.poisson_var.results import PoissonVARFit
from envbayes.models.poisson_var.simulate import write_example

USUAL_N_BASIS = 6
MAX_KERNEL_SITES = 2000  # the kernel is learnt from these, and the others are placed among them


class PoissonVAR(CountForecast[VAROptions, PoissonVARFit]):
    """Forecasts counts by a vector autoregression on a few spatial patterns. It uses no climate.

    Parameters
    ----------
    counts
        As for `AnalogForecast`.
    covariates
        A table with a row for each site, such as `envbayes.read_covariates` returns.
    forcing
        Not used. It is accepted so that the analog model's arguments serve here too.
    priors
        A `Prior` or a constant for any parameter in `model.priors`.
    **options
        `target`, `survey_month`, `lead`, `hindcast` and `n_basis`.
    """

    name = "poisson_var"
    title = "Poisson vector autoregression"
    parameters = PARAMETERS
    sources_class = VARSources
    options_class = VAROptions
    fit_class = PoissonVARFit

    def __init__(
        self,
        counts: pd.DataFrame | xr.DataArray,
        covariates: pd.DataFrame | xr.Dataset | None = None,
        *,
        forcing: object = None,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        problems = Problems()
        with problems.gather():
            super().__init__(priors, options)
        with problems.gather():
            self.counts = as_counts(counts)
        with problems.gather():
            given = None if covariates is None else as_covariates(covariates)
        problems.raise_any()
        self.data = {"counts": self.counts}
        self.split = split = Split(self.counts, self.options)
        self.notes += split.notes
        if forcing is not None:
            self.notes.append("The poisson_var model does not use the forcing.")

        # A time with no survey, such as a hindcast's target, still has its coefficients.
        first = min(split.times[0], split.target)
        self.ticks = np.arange(first, split.times[-1] + 1, split.timeline.step)
        self.design = pd.DataFrame(index=split.training.site.to_numpy())
        with problems.gather():
            self.n_basis = self._count_basis()
        with problems.gather():
            if given is not None:
                self.data["covariates"] = given
                self.design = design_matrix(given, split.training.site.to_numpy())
            elif "effect_sd" in self.given_priors:
                raise InputError(
                    "priors.effect_sd: there are no covariates. Add some, or remove it."
                )
        problems.raise_any()

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    def default_priors(self) -> dict[str, PriorOrConstant]:
        priors = super().default_priors()
        if "covariates" not in self.data:
            del priors["effect_sd"]
        return priors

    def default_sampler(self) -> dict[str, Any]:
        return {"tune": 400, "draws": 1500}

    def prepare(self) -> xr.Dataset:
        """A constant, and the kernel principal components of the sites' series of log anomalies."""
        logs = np.log((self.split.training.to_numpy() + PSEUDO_COUNT) / self.split.exposure)
        anomalies = np.nan_to_num(logs - np.nanmean(logs, axis=1, keepdims=True))
        basis = np.ones((len(logs), 1))
        if self.n_basis > 1:
            known = anomalies[:: -(-len(logs) // MAX_KERNEL_SITES)]
            scores = kernel_pca(known, anomalies, self.n_basis - 1)
            scores = scores[:, scores.std(axis=0) > 1e-8]
            basis = np.hstack([basis, (scores - scores.mean(axis=0)) / scores.std(axis=0)])
        coords = {
            "site": self.split.training.site.to_numpy(),
            "component": np.arange(basis.shape[1]) + 1,
        }
        return xr.Dataset({"basis": (("site", "component"), basis)}, coords)

    def build_graph(self) -> pm.Model:
        basis = self.prepared.basis.to_numpy()
        return graph.build(self.split, self.ticks, basis, self.design, self.priors)

    def _count_basis(self) -> int:
        n_sites, n_times = self.split.training.shape
        most = min(n_times - 1, n_sites)
        if self.options.n_basis is None:
            # Patterns that are fitted to the counts take in their noise, unless they are few.
            return max(min(USUAL_N_BASIS, n_times // 3, n_sites // 5), 1)
        if self.options.n_basis > most:
            raise InputError(
                f"options.n_basis: is {self.options.n_basis}, but {n_times} training times at "
                f"{n_sites:,} sites allow at most {most}. Lower it, or leave it out."
            )
        return self.options.n_basis
