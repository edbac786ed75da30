"""The fit of a user's own graph: its summary, pointwise log-likelihood and saved form."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from pymc.printing import str_for_dist
from pytensor.tensor import TensorVariable

from envbayes.data.core.errors import InputError, listing
from envbayes.inference.core import storage
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.core.graphs import DrawFunction
from envbayes.inference.core.posterior import SUMMARY_COLUMNS, Posterior
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.pointwise import like_observed
from envbayes.inference.diagnostics.summary import DEFAULT_PROB
from envbayes.inference.recursive.settings import TwoStageSampler
from envbayes.inference.reporting.posterior_plot import plot_posteriors

OWN_MODELS = "two_stage", "sequential"  # their names in a saved fit

type Part = tuple[pm.Model, xr.Dataset]  # a graph of some of the data, and its variables' draws


class OwnFit(Posterior):
    """The posterior of a model whose graphs a user's functions build."""

    kind: ClassVar[str]  # one of OWN_MODELS

    @property
    def model_name(self) -> str:
        return self.kind

    def parameters(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        table, priors = self.summary(prob)[SUMMARY_COLUMNS], self._prior_texts
        table.insert(0, "prior", [priors.get(name.partition("[")[0]) for name in table.index])
        return table[table.prior.notna()]

    def plot(self) -> Figure:
        """Draw the posterior of each of `parameters`."""
        return plot_posteriors({"posterior": self})

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        idata = self._thinned(thin)
        posterior = idata["posterior"].to_dataset()
        terms, values = defaultdict(list), defaultdict(list)
        for graph, draws in self.parts(posterior):
            for name, (observed, logp) in _pointwise(graph, draws).items():
                values[name].append(observed)
                terms[name].append(logp)
        data, by_term = xr.Dataset(), xr.Dataset()
        for name in values:
            dim = "observation" if len(values) == 1 else f"{name}_observation"
            joined, n_terms = np.concatenate(values[name]), sum(x.shape[1] for x in terms[name])
            # A multivariate distribution has fewer terms than values.
            data[name] = dim if len(joined) == n_terms else f"{name}_value", joined
            by_term[name] = dim, np.empty(n_terms)
        arrays = {name: np.hstack(parts) for name, parts in terms.items()}
        idata["log_likelihood"] = like_observed(arrays, posterior, by_term)
        idata["observed_data"] = self.idata["observed_data"] = data
        return idata

    def loo_conditions(self) -> dict[str, np.ndarray]:
        if "observed_data" not in self.idata:
            self.log_likelihood(self._n_draws)  # one draw of each chain is enough to find the data
        return super().loo_conditions()

    def save(self, path: str | Path) -> None:
        """Write one NetCDF file, which `envbayes.load` and ArviZ can open.

        It holds the draws, the checks and any `log_likelihood`, but not the model's functions.

        Parameters
        ----------
        path
            The file. An earlier one is replaced only once the new one is complete.
        """
        checks = {"sampler": self.sampler_checks(), "model": self.model_checks()}
        contents = storage.SavedFit(
            model=self.model_name,
            inputs={},
            options={key: list(map(asdict, found)) for key, found in checks.items()},
            priors=self._prior_texts,
            given_priors={},
            prepared=xr.Dataset(),
            idata=self._saved_groups(),
            sampler=self.sampler.model_dump(mode="json", exclude=storage.LOCAL_SETTINGS),
            total_seconds=self.sampling_seconds,
        )
        storage.write(contents, Path(path))

    def _saved_groups(self) -> xr.DataTree:
        return self.idata

    @cached_property
    def _prior_texts(self) -> dict[str, str]:
        return {
            variable.name: str_for_dist(variable).partition(" ~ ")[2]
            for variable in self.parameter_variables()
        }

    @abstractmethod
    def parameter_variables(self) -> list[TensorVariable]:
        """The free variables that `parameters` lists."""

    @abstractmethod
    def parts(self, posterior: xr.Dataset) -> Iterator[Part]:
        """The graphs that hold the data between them.

        Parameters
        ----------
        posterior
            Some or all of the draws.

        Yields
        ------
        tuple
            A graph, and the draws of its own variables.
        """


class SavedPosterior(OwnFit):
    """The fit of a `TwoStage` or a `Sequential` model, as `envbayes.load` returns it.

    It can be summarised, checked and compared. To go on from it, give it to `TwoStage.from_saved`,
    or its `idata` to `Sequential.from_draws`.

    Parameters
    ----------
    saved
        The content of its file.
    """

    def __init__(self, saved: storage.SavedFit) -> None:
        super().__init__(saved.idata, TwoStageSampler.parse(saved.sampler, "sampler"))
        self._name, self._prior_texts = saved.model, saved.priors
        self._checks = {
            key: [Check(**check) for check in saved.options[key]] for key in ("sampler", "model")
        }

    @property
    def model_name(self) -> str:
        return self._name

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        if "log_likelihood" not in self.idata:
            raise InputError(
                "a saved fit lacks your model's functions. Call `log_likelihood` before `save`."
            )
        return self._thinned(thin)

    def sampler_checks(self) -> list[Check]:
        return list(self._checks["sampler"])

    def model_checks(self) -> list[Check]:
        return list(self._checks["model"])

    def parameter_variables(self) -> list[TensorVariable]:
        return []

    def parts(self, posterior: xr.Dataset) -> Iterator[Part]:
        return iter(())


def _pointwise(graph: pm.Model, draws: xr.Dataset) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each observed variable's flat values, and their (draw, term) log-likelihood."""
    if graph.potentials:
        raise InputError(
            f"{listing(term.name for term in graph.potentials)} is a Potential, which has no "
            "pointwise terms. Write the likelihood with `observed`, and the priors as variables."
        )
    flat: Mapping[str, Any] = {
        str(name): np.concatenate(values.to_numpy()) for name, values in draws.items()
    }
    variables = {rv.name: rv for rv in graph.free_RVs}
    variables |= {known.name: known for known in graph.deterministics if known.name in flat}
    found = {}
    for variable in graph.observed_RVs:
        value = graph.rvs_to_values[variable]
        logp = DrawFunction(pm.logp(variable, value, warn_rvs=False).ravel(), variables)
        found[variable.name] = value.eval(mode=INTERPRETED).ravel(), logp(flat).astype(np.float32)
    return found
