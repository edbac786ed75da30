"""The base class of every result that has a posterior."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from envbayes.data.core.errors import InputError, log
from envbayes.inference.core.model import Model
from envbayes.inference.core.posterior import Posterior
from envbayes.inference.core.priors import Prior, describe_prior
from envbayes.inference.core.result import Result
from envbayes.inference.diagnostics import pointwise
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, element_names
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.reporting.posterior_plot import plot_posteriors

if TYPE_CHECKING:
    from distributed import Client

POINTWISE = ("posterior_predictive", "log_likelihood")
HOPELESS_RHAT = 1.2  # above it, longer chains would not be enough
EXTENSION = 1000  # a purpose of `rng`


class Fit[ModelT: Model](Result[ModelT], Posterior):
    """A fitted model with its posterior draws, which are in `idata`.

    Attributes
    ----------
    loo_obstacle
        Why LOO is not valid for this model, if it is not.
    has_pointwise
        Whether it gives a pointwise log-likelihood, valid for LOO or not.
    """

    sampled: ClassVar[bool] = True
    loo_obstacle: ClassVar[str] = ""
    has_pointwise: ClassVar[bool] = True

    def parameters(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Set each prior beside its posterior.

        Parameters
        ----------
        prob
            The probability of the equal-tailed intervals.

        Returns
        -------
        pandas.DataFrame
            The `prior`, `mean`, `sd`, `lower` and `upper` of each scalar that has a prior.
        """
        priors = self.model.scalar_priors()
        table = self.summary(prob).reindex(list(priors))[["mean", "sd", "lower", "upper"]]
        for name, prior in priors.items():
            if not isinstance(prior, Prior):
                table.loc[name] = prior, 0, prior, prior
        table.insert(0, "prior", [describe_prior(prior) for prior in priors.values()])
        return table

    def draws(self, name: str) -> np.ndarray:
        """The draws of one parameter, with the chains joined.

        Parameters
        ----------
        name
            The parameter, or one element as `summary` names it, such as ``"coefficients[depth]"``.

        Returns
        -------
        numpy.ndarray
            Shape (chain * draw, ...). A parameter that is fixed is repeated.
        """
        posterior = self.idata["posterior"].to_dataset()
        variable = name.partition("[")[0]
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        if variable not in posterior:
            return np.full(size, self.model.priors[variable])
        values = posterior[variable].to_numpy()
        if name == variable:
            return values.reshape(size, *values.shape[2:])
        return values.reshape(size, -1)[:, element_names(posterior[variable]).index(name)]

    def plot(self) -> Figure:
        """Draw each parameter's posterior over its prior."""
        return plot_posteriors({"posterior": self})

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """Draw replicates of the observed data, for ArviZ's `plot_ppc_*`.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `posterior_predictive`.
        """
        idata = self._thinned(thin)
        idata["posterior_predictive"] = pointwise.replicates(self.model.graph, idata, self.rng())
        return idata

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Work out the pointwise log-likelihood, for ArviZ's `loo`.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `log_likelihood`.
        """
        if not self.has_pointwise:
            raise InputError(f"there is no pointwise log-likelihood: {self.loo_obstacle}.")
        idata = self._thinned(thin)
        idata["log_likelihood"] = pointwise.log_likelihood(self.model.graph, idata)
        return idata

    def extend(
        self,
        draws: int,
        *,
        cores: int | None = None,
        executor: str | Client | None = None,
        progressbar: bool = True,
        **fixed: Any,
    ) -> Self:
        """Add draws to each chain.

        The new stretch is tuned afresh from its own seed, so R-hat also compares the two.

        Parameters
        ----------
        draws
            How many to add to each chain.
        cores, executor
            Where they run, as for `Model.fit`. By default, where the fit did.
        progressbar
            Whether to show progress.
        **fixed
            Refused: the other settings stay those of the fit.

        Returns
        -------
        Fit
            A new fit, with the draws of both.
        """
        if fixed:
            raise InputError(f"extend: cannot change `{next(iter(fixed))}`. Fit the model again.")
        started = time.perf_counter()
        settings = dict(self.sampler)
        settings["cores"] = self.sampler.cores if cores is None else cores
        settings["executor"] = self.sampler.executor if executor is None else executor
        added = self.sampler.parse(settings | {"draws": draws}, "sampler")
        total = self.sampler.parse(
            settings | {"draws": self.sampler.draws + added.draws}, "sampler"
        )
        total.check_room(len(self._summary))
        with threadpool_limits(1):
            fit = type(self)(self.model, self._longer(added, total, progressbar), total)
            fit.finish(progressbar)
        fit.total_seconds = self.total_seconds + time.perf_counter() - started
        return fit

    def _longer(self, added: Sampler, total: Sampler, progressbar: bool) -> xr.DataTree:
        """Groups that have draws are joined. The others do not depend on how many there are."""
        seed = int(self.rng(EXTENSION, self.sampler.draws).integers(2**32))
        new = self.model.draw(added.model_copy(update={"seed": seed}), progressbar)
        groups = {
            name: node.to_dataset().copy()
            for name, node in self.idata.children.items()
            if name not in POINTWISE
        }
        for name, node in new.children.items():
            later = node.to_dataset()
            if name in groups and "draw" in later.dims:
                later = later.assign_coords(draw=later["draw"] + self.sampler.draws)
                groups[name] = xr.concat([groups[name], later], "draw", data_vars="minimal")
        groups["posterior"].attrs["sampling_time"] += new["posterior"].attrs["sampling_time"]
        return xr.DataTree.from_dict(groups)

    def _run_on(self, max_doublings: int, progressbar: bool) -> Self:
        if not max_doublings or self.converged or self._mixing()["max_rhat"] > HOPELESS_RHAT:
            return self
        if not self.model.is_fold:
            log.warning("The chains have nearly converged, so their draws are being doubled.")
        longer = self.extend(self.sampler.draws, progressbar=progressbar)
        return longer._run_on(max_doublings - 1, progressbar)

    def _mixing(self) -> dict[str, float]:
        return {
            "max_rhat": float(self._summary.rhat.max()),
            "min_ess_bulk": float(self._summary.ess_bulk.min()),
        }

    def _thinned(self, thin: int | None) -> xr.DataTree:
        if thin is None:
            return self.idata
        return self.idata.isel(draw=slice(None, None, thin), missing_dims="ignore")

    def _draw_numbers(self, thin: int | None) -> np.ndarray:
        """Where the draws of `_thinned` lie in those of `draws`."""
        sizes = self.idata["posterior"].sizes
        numbers = np.arange(sizes["chain"] * sizes["draw"])
        return numbers.reshape(sizes["chain"], -1)[:, ::thin].ravel()

    # What a model may supply.

    def headline(self) -> dict[str, Any]:
        """A few numbers to set side by side when fits are compared."""
        return {}

    def loo_draws(self) -> int:
        """About how many draws a comparison's LOO uses, which bounds its time and memory."""
        return 1000

    def loo_conditions(self) -> dict[str, np.ndarray]:
        """What two fits must share for their LOO scores to be comparable, by description."""
        observed = self.idata["observed_data"].data_vars.values()
        return {"observed data": np.concatenate([part.to_numpy().ravel() for part in observed])}
