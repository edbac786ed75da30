"""The posterior of each mode's regression."""

from functools import cached_property

import numpy as np
import xarray as xr

from envbayes.inference.diagnostics.pointwise import attach
from envbayes.models.modes.graph.build import DIMS
from envbayes.models.modes.prediction import residuals
from envbayes.models.modes.results.base import Draws, Drivers


class ModesFit(Drivers):
    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """New series, with new ARMA errors."""
        idata, rng, design = self._thinned(thin), self.rng(3), self.model.design.to_numpy()
        at = self._draw_numbers(thin)
        values = np.empty((*at.shape, *self.model.series.shape))
        for mode, one in enumerate(self._draws):
            for place, n in np.ndenumerate(at):
                errors = one.sd[n] * residuals.simulated(one.partials[n], one.p, len(design), rng)
                values[*place, mode] = design @ one.coefficients[n] + errors
        axes = {dim: idata["observed_data"][dim].to_numpy() for dim in ("mode", "time")}
        return attach(idata, "posterior_predictive", "series", values, axes)

    @cached_property
    def _draws(self) -> list[Draws]:
        model, size, found = self.model, self.sampler.chains * self.sampler.draws, []
        for name, dims in DIMS.items():
            draws = self.draws(name) if name in model.priors else np.zeros(size)
            shape = size, *(len(model.coords[dim]) for dim in dims)
            found.append(np.broadcast_to(draws.T, shape[::-1]).T.astype(float))
        coefficients, ar, ma, sd = found
        return [
            Draws(
                coefficients[:, n],
                np.ascontiguousarray(np.hstack([ar[:, n], ma[:, n]])),
                model.order[0],
                sd[:, n],
            )
            for n in range(len(model.series))
        ]
