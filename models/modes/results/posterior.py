"""The posterior of each mode's regression."""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.models.modes import narrative
from envbayes.models.modes.options import AR, COEFFICIENTS, MA, NOISE_SD
from envbayes.models.modes.prediction.draws import ModeDraws
from envbayes.models.modes.prediction.series import draw_replicates, month_log_likelihood
from envbayes.models.modes.results.base import ModesModel, ModesResult

REPLICATE_STREAM = 3  # a purpose of `rng`


class ModesFit(ModesResult, Fit[ModesModel]):
    """The posterior of the method "bayes". It takes the modes' patterns as known."""

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """Draw new series of the modes, with new ARMA errors.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with `series` by mode and time in the group `posterior_predictive`.
        """
        idata = self._thinned(thin)
        rng = self.rng(REPLICATE_STREAM)
        replicates = draw_replicates(self._regressions, self._draws, self._draw_numbers(thin), rng)
        return attach(idata, "posterior_predictive", "series", replicates, self._axes)

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Work out the log-likelihood of each mode's month given its past, for ArviZ's `loo`.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with `series` by mode and time in the group `log_likelihood`.
        """
        logp = month_log_likelihood(self._regressions, self._draws, self._draw_numbers(thin))
        return attach(self._thinned(thin), "log_likelihood", "series", logp, self._axes)

    def headline_draws(self) -> dict[str, pd.Series]:
        terms = list(self._regressions.design)
        return {
            f"{term}[{mode}]": pd.Series(draws.coefficients[:, terms.index(term)])
            for mode, draws in enumerate(self._draws, 1)
            for term in self._regressions.effect_terms
        }

    @property
    def _axes(self) -> dict[str, np.ndarray]:
        return {dim: self.idata["observed_data"][dim].to_numpy() for dim in ("mode", "time")}

    @cached_property
    def _draws(self) -> list[ModeDraws]:
        coefficients = self._full_draws(COEFFICIENTS)
        partials = np.concatenate([self._full_draws(AR), self._full_draws(MA)], axis=-1)
        noise_sd = self._full_draws(NOISE_SD)
        p, _ = self.model.data.order
        return [
            ModeDraws(coefficients[:, index], partials[:, index].copy(), p, noise_sd[:, index])
            for index in range(len(self._regressions.series))
        ]

    def _full_draws(self, name: str) -> np.ndarray:
        """(draw, mode, ...), also for a parameter that is fixed or has no lags."""
        model = self.model
        n_draws = self.sampler.chains * self.sampler.draws
        shape = (n_draws, *(len(model.coords[dim]) for dim in model.dims_of(name)))
        draws = self.draws(name) if name in model.priors else np.zeros(n_draws)
        # A fixed parameter is (draw,), and broadcasting lines up the last axes.
        return np.broadcast_to(draws.T, shape[::-1]).T.astype(float)

    def _describe_coefficients(self, draws: ModeDraws, prob: float) -> pd.DataFrame:
        return describe_draws(draws.coefficients, list(self._regressions.design), prob)

    def _method_sentence(self) -> str:
        return narrative.posterior_sentence(self.model.data.order)
