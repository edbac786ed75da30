"""The posterior of a calibration."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.models.calibration.graph.likelihood import simulate
from envbayes.models.calibration.options import COEFFICIENTS, COVARIANCE
from envbayes.models.calibration.prediction.kriging import Kriging
from envbayes.models.calibration.results.result import CalibrationModel, CalibrationResult

N_DRAWS = 100  # of the parameters, over which a prediction is mixed
REPLICATES = 2  # a purpose of `rng`


class CalibrationFit(CalibrationResult, Fit[CalibrationModel]):
    """The posterior of a calibration. Its predictions mix 100 draws of the parameters."""

    method_name = "NUTS"
    has_pointwise = False
    loo_obstacle = "a reading is easy to predict from its own site. Leave out sites with `backtest`"

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """Draw replicates of the transformed readings, from new fields and residuals.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. By default, about 100 draws are used.

        Returns
        -------
        xarray.DataTree
            A thinned copy of `idata`, with the group `posterior_predictive`.
        """
        thin = thin or max(self.sampler.chains * self.sampler.draws // N_DRAWS, 1)
        rng = self.rng(REPLICATES)
        draws = self._joined((*COEFFICIENTS, *COVARIANCE))[self._draw_numbers(thin)]
        values = [simulate(self._readings, params, rng) for params in draws]
        return attach(
            self._thinned(thin), "posterior_predictive", "value", values, {"reading": None}
        )

    def _joined(self, names: Sequence[str]) -> np.ndarray:
        """(draw, element): these parameters side by side. One that is not in use is zero."""
        n_draws = self.sampler.chains * self.sampler.draws
        parts = []
        for name in names:
            draws = self.draws(name) if name in self.model.priors else np.zeros(n_draws)
            shape = n_draws, self._readings.sizes[name]
            parts.append(np.broadcast_to(draws.reshape(n_draws, -1), shape))
        return np.hstack(parts).astype(float)

    def _point(self, names: Sequence[str]) -> np.ndarray:
        return np.median(self._joined(names), axis=0)

    def _krigings(self) -> Iterator[Kriging]:
        cov_params, coefficients = self._joined(COVARIANCE), self._joined(COEFFICIENTS)
        for draw in np.unique(np.linspace(0, len(cov_params) - 1, N_DRAWS).astype(int)):
            yield Kriging(self._readings, cov_params[draw], coefficients[draw])
