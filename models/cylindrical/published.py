"""The paper's estimator: mean-field EM with a parametric bootstrap."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.space.circular import unwrapped
from envbayes.inference.core.fit import PointFit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import element_names
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.potts.bootstrap import bootstrap
from envbayes.inference.potts.em import Estimate, HiddenField, Parameters
from envbayes.models.cylindrical.graph.distribution import NAMES
from envbayes.models.cylindrical.options import SPATIAL
from envbayes.models.cylindrical.results.result import CylindricalFit

if TYPE_CHECKING:
    from envbayes.models.cylindrical.model import CylindricalField

MAX_LOST = 0.25


def draw(
    model: CylindricalField, estimate: Estimate, sampler: Sampler, progressbar: bool
) -> xr.DataTree:
    """The groups `estimate` and `bootstrap`. There is no `posterior`."""
    sites, n_replicates = model.sites, 0 if estimate.spurious else model.options.n_bootstrap
    hidden = HiddenField(sites.emission, sites.neighbours, None if model.n_classes > 1 else 0.0)
    found = bootstrap(hidden, estimate, n_replicates, sampler, progressbar)
    refits = dict(found.parameters)
    refits["location"] = unwrapped(refits["location"], estimate.parameters["location"])
    replicates = xr.Dataset(
        {name: (("replicate", "class"), values) for name, values in refits.items()}
        | {SPATIAL: ("replicate", found.spatial)},
        {"class": model.prepared["class"]},
        {"n_lost": found.n_lost, "conditional": int(found.conditional)},
    )
    point = model.prepared[[*NAMES, SPATIAL, "probability"]].assign_coords(site=sites.ids)
    return xr.DataTree.from_dict({"estimate": point, "bootstrap": replicates})


class EstimateFit(PointFit, CylindricalFit):
    """A maximum-likelihood estimate. Its intervals are quantiles of bootstrap refits."""

    @cached_property
    def point(self) -> Parameters:
        return {name: self.idata["estimate"][name].to_numpy() for name in (*NAMES, SPATIAL)}

    @cached_property
    def spread(self) -> Parameters:
        return {name: self.idata["bootstrap"][name].to_numpy() for name in self.point}

    @property
    def probabilities(self) -> np.ndarray:
        return self.idata["estimate"]["probability"].to_numpy()

    def states(self, most: int) -> Iterator[tuple[Parameters, np.ndarray]]:
        rng, below = self.rng(2), self.probabilities.cumsum(axis=0)[:-1]
        return ((self.point, (below < rng.random(below.shape[1])).sum(axis=0)) for _ in range(most))

    def model_results(self) -> dict[str, Any]:
        found = {"n_replicates": len(self.spread[SPATIAL]), "n_lost": self._n_lost}
        return super().model_results() | {"bootstrap": found | {"conditional": self._conditional}}

    def sampler_checks(self) -> list[Check]:
        prepared = self.model.prepared
        passed = bool(prepared["settled"]) and not prepared["spurious"]
        ending = "settled" if passed else "turned spurious" if prepared["spurious"] else "gave up"
        detail = f"The best EM run {ending} after {int(prepared['iterations']):,} iterations."
        return [Check("em", passed, detail, "Raise `n_starts`, or lower `n_classes`.")]

    def model_checks(self) -> list[Check]:
        if not (total := len(self.spread[SPATIAL]) + self._n_lost):
            return super().model_checks()
        detail = (
            f"{self._n_lost} of {total} refits lost a class or did not settle, and were left out; "
            f"that should be at most {MAX_LOST:.0%}."
        )
        advice = 'The intervals are too narrow. Use variant = "bayesian".'
        lost = Check("bootstrap", self._n_lost <= MAX_LOST * total, detail, advice)
        return [*super().model_checks(), lost]

    def method(self) -> str:
        text = "These are mean-field EM estimates, not a posterior."
        if count := len(self.spread[SPATIAL]):
            text += f" Their intervals are from {count:,} refits to simulated maps."
            if self._conditional:
                text += (
                    " A field with the estimated dependence is nearly all one class, so those "
                    "maps' labels were drawn given the data. The intervals take that map as nearly "
                    'known, and the "bayesian" variant is the better guide to the dependence.'
                )
        return text

    @property
    def _n_lost(self) -> int:
        return int(self.idata["bootstrap"].attrs["n_lost"])

    @property
    def _conditional(self) -> bool:
        return bool(self.idata["bootstrap"].attrs["conditional"])

    @cached_property
    def _summary(self) -> pd.DataFrame:
        parts = []
        for name, values in self.point.items():
            refits = pd.DataFrame(self.spread[name].reshape(len(self.spread[name]), values.size))
            ends = {"lower": refits.quantile(0.025), "upper": refits.quantile(0.975)}
            table = pd.DataFrame({"estimate": values.ravel(), "sd": refits.std(), **ends})
            parts.append(table.set_axis(element_names(self.idata["estimate"].dataset[name])))
        return pd.concat(parts).rename_axis("parameter")
