"""The maximum-likelihood fit."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.inference.core.fit import PointFit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import element_names
from envbayes.models.calibration.graph import marginal as graph
from envbayes.models.calibration.graph import priors
from envbayes.models.calibration.options import COVARIANCE
from envbayes.models.calibration.prediction import kriging
from envbayes.models.calibration.prediction.kriging import Kriging
from envbayes.models.calibration.results.result import Calibrated
from envbayes.models.calibration.sampler import maximum

if TYPE_CHECKING:
    from envbayes.models.calibration.model import Calibration


def estimate(model: Calibration) -> xr.DataTree:
    started, readings, typical = time.perf_counter(), model.readings, priors.typical(model)
    start = np.concatenate(
        [np.broadcast_to(model.priors.get(name, one), one.shape) for name, one in typical.items()]
    )
    free = np.concatenate([(one > 0) & (name not in model.priors) for name, one in typical.items()])
    found = maximum.maximise(readings, start, free)
    pairs = np.hstack(
        [[found.coefficients, np.sqrt(found.spread.diagonal())], [found.vector, found.errors]]
    )
    parts = np.split(pairs, np.cumsum([*map(model.size_of, graph.DIMS)]), axis=1)
    variables = {
        name: (("statistic", *dims), part if dims else part[:, 0])
        for (name, dims), part in zip(graph.DIMS.items(), parts, strict=False)
        if part[0].any()
    }
    attrs = {key: getattr(found, key) for key in ("steps", "gain", "tolerance")}
    attrs |= {"log_likelihood": found.value, "sampling_time": time.perf_counter() - started}
    coords = {dim: labels for dim, labels in model.coords.items() if labels}
    estimate = xr.Dataset(variables, coords | {"statistic": ["estimate", "se"]}, attrs)
    return xr.DataTree.from_dict({"estimate": estimate})


class CalibrationEstimate(PointFit, Calibrated):
    """The maximum of the likelihood. Predictions count the coefficients' error, and no other's."""

    def sampler_checks(self) -> list[Check]:
        attrs = self.idata["estimate"].attrs
        detail = (
            f"After {attrs['steps']} steps the log-likelihood could rise by {attrs['gain']:.1g}; "
            f"that should be at most {attrs['tolerance']}."
        )
        advice = "Use fewer basis functions, or fix a range or a variance under `priors`."
        return [Check("maximum", bool(attrs["gain"] <= attrs["tolerance"]), detail, advice)]

    def model_results(self) -> dict[str, Any]:
        value = float(self.idata["estimate"].attrs["log_likelihood"])
        return {"log_likelihood": value} | super().model_results()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        """A range's or a variance's `se` is that of its log, and its interval is made there."""
        parts = []
        for name, both in self.idata["estimate"].data_vars.items():
            value, error = both.to_numpy().reshape(2, -1)
            ends = kriging.Z * np.array([-error, error])
            with np.errstate(over="ignore"):
                lower, upper = value * np.exp(ends) if name in COVARIANCE else value + ends
            table = {"estimate": value, "se": error, "lower": lower, "upper": upper}
            parts.append(pd.DataFrame(table, element_names(both.isel(statistic=0, drop=True))))
        return pd.concat(parts).rename_axis("parameter")

    def _typical(self, names: tuple[str, ...]) -> np.ndarray:
        found = self.idata["estimate"].to_dataset()
        parts = [
            found[name][0].values.ravel() if name in found else np.zeros(self.model.size_of(name))
            for name in names
        ]
        return np.concatenate(parts)

    def _krigings(self) -> Iterator[Kriging]:
        yield Kriging(self.model, self.model.readings, self._typical(COVARIANCE))
