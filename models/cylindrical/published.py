"""The paper's estimator, `method = "em"`: mean-field EM with a parametric bootstrap."""

import time
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.space.circular import unwrapped
from envbayes.inference.core.estimators import Estimator
from envbayes.inference.core.result import PointEstimate
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import element_names, interval_levels
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.potts.bootstrap import bootstrap
from envbayes.inference.potts.em import HiddenField, Parameters
from envbayes.models.cylindrical import narrative
from envbayes.models.cylindrical.options import CLASS_PARAMETERS, SPATIAL
from envbayes.models.cylindrical.prediction import State
from envbayes.models.cylindrical.results.result import CylindricalResult
from envbayes.models.cylindrical.sampler.runs import CylindricalModel
from envbayes.models.cylindrical.sampler.selection import read_estimate

MAX_LOST = 0.25  # as a share of the refits


class EMEstimator(Estimator[CylindricalModel]):
    """The estimate that the model's EM search chose, with its bootstrap.

    It gives the groups `estimate` and `bootstrap`. It maximises the graph's likelihood, so the
    model has a graph, though the estimate uses none of its priors.
    """

    times_preparation = True

    def run(self, model: CylindricalModel, sampler: Sampler, progressbar: bool) -> xr.DataTree:
        started = time.perf_counter()
        data, prepared = model.data, model.prepared
        estimate = read_estimate(prepared)
        fixed_spatial = None if prepared.sizes["class"] > 1 else 0.0
        hidden = HiddenField(data.emission, data.neighbours, fixed_spatial)
        n_replicates = 0 if estimate.spurious else model.resolved_options.n_bootstrap
        refits = bootstrap(hidden, estimate, n_replicates, sampler, progressbar)

        by_class = dict(refits.parameters)
        by_class["location"] = unwrapped(by_class["location"], estimate.parameters["location"])
        replicates = xr.Dataset(
            {
                **{name: (("replicate", "class"), values) for name, values in by_class.items()},
                SPATIAL: ("replicate", refits.spatial),
            },
            {"class": prepared["class"]},
            {"n_lost": refits.n_lost, "conditional": int(refits.conditional)},
        )
        point = prepared[[*CLASS_PARAMETERS, SPATIAL, "probability"]].assign_coords(site=data.ids)
        point = point.assign_attrs(sampling_time=time.perf_counter() - started)
        return xr.DataTree.from_dict({"estimate": point, "bootstrap": replicates})


class CylindricalEstimate(CylindricalResult, PointEstimate[CylindricalModel]):
    """A mean-field EM estimate of a map's classes. Its intervals are from bootstrap refits."""

    @property
    def probabilities(self) -> np.ndarray:
        return self.idata["estimate"]["probability"].to_numpy()

    def model_results(self) -> dict[str, Any]:
        refits = {
            "n_replicates": self._n_refits,
            "n_lost": self._n_lost,
            "conditional": self._conditional,
        }
        return super().model_results() | {"bootstrap": refits}

    def sampler_checks(self) -> list[Check]:
        prepared = self.model.prepared
        passed = bool(prepared["settled"]) and not prepared["spurious"]
        if passed:
            ending = "settled"
        elif prepared["spurious"]:
            ending = "turned spurious"
        else:
            ending = "gave up"
        detail = f"The best EM run {ending} after {int(prepared['iterations']):,} iterations."
        return [Check("em", passed, detail, "Raise `n_starts`, or lower `n_classes`.")]

    def model_checks(self) -> list[Check]:
        checks = super().model_checks()
        n_tried = self._n_refits + self._n_lost
        if n_tried:
            detail = (
                f"{self._n_lost} of {n_tried} refits lost a class or did not settle, and were left "
                f"out; that should be at most {MAX_LOST:.0%}."
            )
            advice = 'The intervals are too narrow. Use method = "bayes".'
            checks.append(Check("bootstrap", self._n_lost <= MAX_LOST * n_tried, detail, advice))
        return checks

    def build_summary(self, prob: float) -> pd.DataFrame:
        lower, upper = interval_levels(prob)
        tables = []
        for name, values in self._estimates.items():
            refits = pd.DataFrame(self._samples[name].reshape(self._n_refits, values.size))
            columns = {
                "estimate": values.ravel(),
                "sd": refits.std(),
                "lower": refits.quantile(lower),
                "upper": refits.quantile(upper),
            }
            names = element_names(self.idata["estimate"].dataset[name])
            tables.append(pd.DataFrame(columns).set_axis(names))
        return pd.concat(tables).rename_axis("parameter")

    @cached_property
    def _estimates(self) -> Parameters:
        estimate = self.idata["estimate"]
        return {name: estimate[name].to_numpy() for name in (*CLASS_PARAMETERS, SPATIAL)}

    @cached_property
    def _samples(self) -> Parameters:
        return {name: self.idata["bootstrap"][name].to_numpy() for name in self._estimates}

    @property
    def _n_refits(self) -> int:
        return len(self._samples[SPATIAL])

    @property
    def _n_lost(self) -> int:
        return int(self.idata["bootstrap"].attrs["n_lost"])

    @property
    def _conditional(self) -> bool:
        return bool(self.idata["bootstrap"].attrs["conditional"])

    def _wording(self) -> narrative.Wording:
        return narrative.estimate_wording(self._n_refits, self._conditional)

    def _states(self, n_states: int) -> Iterator[State]:
        """The estimate, with each site's label drawn from its class probabilities."""
        rng = self.rng(2)
        cumulative = self.probabilities.cumsum(axis=0)[:-1]
        for _ in range(n_states):
            uniforms = rng.random(cumulative.shape[1])
            yield State(self._estimates, (cumulative < uniforms).sum(axis=0))
