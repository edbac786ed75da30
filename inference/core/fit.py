"""The base class of every fitted model."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from envbayes.data.core.errors import InputError
from envbayes.inference.core import storage
from envbayes.inference.core.posterior import Posterior
from envbayes.inference.core.priors import Prior, describe_prior
from envbayes.inference.diagnostics import pointwise
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import element_names
from envbayes.inference.mcmc.settings import Sampler

if TYPE_CHECKING:
    from envbayes.inference.core.legacy import Model
    from envbayes.inference.reporting.report import Report

POINTWISE = ("posterior_predictive", "log_likelihood")
EXTENSION = 1000  # a purpose of `rng`
NO_DRAWS = "this fit is a point estimate, with no posterior draws. Fit the default `variant`."


class Fit[ModelT: Model](Posterior, ABC):
    """A model with its posterior draws, which are in `idata`."""

    sampled: ClassVar[bool] = True
    loo_obstacle: ClassVar[str] = ""  # why LOO is not valid for this model, if it is not
    has_pointwise: ClassVar[bool] = True  # whether it gives a log-likelihood even so

    def __init__(self, model: ModelT, idata: xr.DataTree, sampler: Sampler) -> None:
        super().__init__(idata, sampler)
        self.model = model
        self.total_seconds = 0.0

    def parameters(self) -> pd.DataFrame:
        """The prior, posterior mean, sd and 95% interval of each parameter that has a prior."""
        priors = self.model.scalar_priors()
        table = self._summary.reindex(list(priors))[["mean", "sd", "lower", "upper"]]
        for name, prior in priors.items():
            if not isinstance(prior, Prior):
                table.loc[name] = prior, 0, prior, prior
        table.insert(0, "prior", [describe_prior(prior) for prior in priors.values()])
        return table

    def draws(self, name: str) -> np.ndarray:
        """The draws of a parameter or of `name[label]`, with the chains joined.

        One that is fixed is repeated.
        """
        posterior, whole = self.idata["posterior"].to_dataset(), name.partition("[")[0]
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        if whole not in posterior:
            return np.full(size, self.model.priors[whole])
        values = posterior[whole].to_numpy()
        if name == whole:
            return values.reshape(size, *values.shape[2:])
        return values.reshape(size, -1)[:, element_names(posterior[whole]).index(name)]

    def rng(self, *purpose: int) -> np.random.Generator:
        """Random numbers set by the fit's seed, so that predictions repeat, also after loading."""
        keys = [key % 2**32 for key in purpose]  # a date before 1970 is negative; a seed cannot be
        return np.random.default_rng([self.sampler.seed or 0, 1, *keys])

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """Add replicates of the observed data to `idata` and return it, for `az.plot_ppc_*`.

        With `thin`, the result is a copy with every `thin`-th draw, and `idata` is left alone.
        """
        idata = self._thinned(thin)
        idata["posterior_predictive"] = pointwise.replicates(self.model.graph, idata, self.rng())
        return idata

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Add the pointwise log-likelihood, for `az.loo`, as `posterior_predictive` does."""
        if not self.has_pointwise:
            raise InputError(f"there is no pointwise log-likelihood: {self.loo_obstacle}.")
        idata = self._thinned(thin)
        idata["log_likelihood"] = pointwise.log_likelihood(self.model.graph, idata)
        return idata

    def extend(self, draws: int, *, progressbar: bool = True, **where: Any) -> Self:
        """A fit with `draws` more in each chain. Takes `cores` and `executor`.

        The new stretch is tuned afresh from its own seed, so R-hat also compares the two.
        """
        if not self.sampled:
            raise InputError(NO_DRAWS)
        if unknown := [key for key in where if key not in ("cores", "executor")]:
            raise InputError(f"extend: cannot change `{unknown[0]}`. Fit the model again.")
        started, settings = time.perf_counter(), dict(self.sampler) | where
        more = self.sampler.parse(settings | {"draws": draws}, "sampler")
        whole = self.sampler.parse(settings | {"draws": self.sampler.draws + more.draws}, "sampler")
        whole.check_room(len(self._summary))
        with threadpool_limits(1):
            fit = type(self)(self.model, self._longer(more, whole, progressbar), whole)
            fit.finish(progressbar)
        fit.total_seconds = self.total_seconds + time.perf_counter() - started
        return fit

    def save(self, path: str | Path) -> None:
        """Write one NetCDF file that `envbayes.load` restores and ArviZ can open."""
        storage.save(self, Path(path))

    def results(self) -> dict[str, Any]:
        """The content of results.json."""
        return {
            "model": self.model.name,
            "converged": self.converged,
            "sampling_seconds": self.sampling_seconds,
            "total_seconds": self.total_seconds,
            **self._mixing(),
            "seed": self.sampler.seed,
            **self.model_results(),
            "checks": [asdict(check) for check in self.check().values()],
            "notes": self.model.notes,
        }

    def report(self) -> Report:
        """The answer in words, with its figures. The report and the terminal share one."""
        return self._report

    @cached_property
    def _report(self) -> Report:
        return self.build_report()

    def _longer(self, more: Any, whole: Any, progressbar: bool) -> xr.DataTree:
        """Groups that have draws are joined. The others do not depend on how many there are."""
        seed = int(self.rng(EXTENSION, self.sampler.draws).integers(2**32))
        new = self.model.draw(more.model_copy(update={"seed": seed}), progressbar)
        groups = {name: one.to_dataset() for name, one in self.idata.children.items()}
        groups = {name: one.copy() for name, one in groups.items() if name not in POINTWISE}
        for name, node in new.children.items():
            if name in groups and "draw" in (later := node.to_dataset()).dims:
                later = later.assign_coords(draw=later["draw"] + self.sampler.draws)
                groups[name] = xr.concat([groups[name], later], "draw", data_vars="minimal")
        groups["posterior"].attrs["sampling_time"] += new["posterior"].attrs["sampling_time"]
        return xr.DataTree.from_dict(groups)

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

    # What a model supplies.

    @abstractmethod
    def model_results(self) -> dict[str, Any]:
        """The model's own keys of results.json."""

    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]:
        """The model's CSV tables, by file stem."""

    @abstractmethod
    def build_report(self) -> Report:
        """The model's part of the report."""

    def finish(self, progressbar: bool) -> None:
        """Work to do once after sampling. What it puts into `idata` is saved."""

    def files(self) -> dict[str, str]:
        """Further text files for the output folder, by name."""
        return {}

    def write_more(self, folder: Path) -> None:
        """Write any files that are not text, or too large to hold in memory."""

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


class PointFit(Fit):
    """A point estimate, in `idata["estimate"]`. It has no posterior, and never passes for one.

    A subclass supplies `_summary`, and says in `sampler_checks` whether its optimiser converged.
    """

    sampled = False

    @property
    def sampling_seconds(self) -> float:
        """Wall time of the estimation."""
        return float(self.idata["estimate"].attrs["sampling_time"])

    def parameters(self) -> pd.DataFrame:
        return self.summary()

    def draws(self, name: str) -> np.ndarray:
        raise InputError(NO_DRAWS)

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        raise InputError(NO_DRAWS)

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        raise InputError(NO_DRAWS)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: a point estimate, in {self.sampling_seconds:.1f} s>"

    def _mixing(self) -> dict[str, float]:
        return {}

    @cached_property
    def _convergence(self) -> list[Check]:
        return self.sampler_checks()
