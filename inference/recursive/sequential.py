"""A user's own model, fitted to a first batch of data and updated by each later one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from envbayes.data.core.errors import InputError
from envbayes.inference.core.arguments import UNCHANGED, Unchanged, current_names, passed_arguments
from envbayes.inference.core.graphs import build_user_model, varies_by_observation
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.recursive import batches
from envbayes.inference.recursive.own_fit import OwnFit, Part
from envbayes.inference.recursive.proposals import MIN_DRAWS
from envbayes.inference.recursive.updating import (
    history,
    recursive_update,
    sample_all_batches,
    update_checks,
)
from envbayes.inference.reporting import notebook

if TYPE_CHECKING:
    from distributed import Client


class Sequential:
    """A model whose data come in batches, so that its posterior is updated without a full refit.

    Parameters
    ----------
    batch_model
        A function from one batch to a `pm.Model`, with the priors and that batch's likelihood given
        any earlier batches. Its parameters must be the same for every batch.
    batch
        The first batch, in any form that `batch_model` takes.

    Attributes
    ----------
    graph : pm.Model
        The first batch's model, whose priors are the ones used.

    Examples
    --------
    >>> def survey(values):
    ...     with pm.Model() as model:
    ...         pm.Normal("y", pm.Normal("mu", 0, 10), 1, observed=pm.Data("values", values))
    ...     return model
    >>> fit = eb.Sequential(survey, [0.1, 0.4]).fit(seed=1)
    >>> fit.update([0.3, 0.8]).summary()
    """

    def __init__(self, batch_model: Callable[[Any], pm.Model], batch: Any) -> None:
        self.batch_model, self.batch = batch_model, batch
        self.graph = build_user_model(batch_model, batch)

    def fit(
        self,
        *,
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | None = None,
        cores: int | None = None,
        executor: str | Client | None = None,
        store: str | Path | None = None,
        progressbar: bool = True,
        **others: object,
    ) -> SequentialFit:
        """Sample the first batch's posterior by NUTS.

        A keyword that is None takes its default.

        Parameters
        ----------
        seed
            Makes the run and its updates repeatable. By default one is drawn.
        draws, tune, chains
            The kept draws (2,000) and warm-up steps (1,000) in each of the chains (4).
        target_accept
            NUTS's acceptance rate. By default 0.9.
        cores
            Jobs run at once; by default, all that the machine can. No draw depends on it.
        executor
            Where the jobs run: "local" (the default), a Dask scheduler's address, or a Dask client.
        store
            Accepted as by every `fit`. This one keeps nothing there.
        progressbar
            Whether to show progress.
        **others
            Any other key of a spec's [sampler]. An unknown keyword is refused.

        Returns
        -------
        SequentialFit
            The posterior, ready to `update`.

        Raises
        ------
        InputError
            If a setting is wrong, or the model has a discrete parameter.
        """
        passed = passed_arguments(Sequential.fit, locals(), skip=("progressbar",))
        settings = Sampler.parse({"draws": 2000} | passed, "sampler").of_set_length().seeded()
        idata = sample_all_batches(
            lambda: [self.graph], settings, progressbar, np.random.default_rng(settings.seed)
        )
        return SequentialFit(self.batch_model, [self.batch], idata, settings)

    def from_draws(
        self,
        idata: xr.DataTree,
        *,
        seed: int | None = None,
        tune: int | None = None,
        cores: int | None = None,
        executor: str | Client | None = None,
        **others: object,
    ) -> SequentialFit:
        """Start from the first batch's posterior as any sampler drew it.

        Parameters
        ----------
        idata
            ArviZ data with a posterior of all the model's free variables. It sets `chains` and
            `draws`.
        seed, tune, cores, executor
            As for `fit`. They serve the updates.
        **others
            Any other key of a spec's [sampler]. An unknown keyword is refused.

        Returns
        -------
        SequentialFit
            The same draws, ready to `update`.

        Raises
        ------
        InputError
            If the draws are too few, or do not match the model.
        """
        if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
            raise InputError("from_draws takes ArviZ data with a posterior, as pm.sample returns.")
        posterior = idata["posterior"].to_dataset().transpose("chain", "draw", ...)
        for name, shape in batches.parameter_shapes(self.graph).items():
            if name not in posterior or posterior[name].shape[2:] != shape:
                raise InputError(f"the draws need '{name}', of shape {shape}. Use the same model.")
        if posterior.sizes["draw"] < MIN_DRAWS:
            raise InputError(f"there are only {posterior.sizes['draw']} draws. Draw thousands.")
        stale = [
            variable.name
            for variable in self.graph.deterministics
            if varies_by_observation(variable, self.graph)
        ]
        posterior = posterior.drop_vars(stale, errors="ignore")
        posterior.attrs = {"sampling_time": 0.0} | posterior.attrs
        size = {"chains": posterior.sizes["chain"], "draws": posterior.sizes["draw"]}
        groups = {"posterior": posterior, "sample_stats": idata.children.get("sample_stats")}
        tree = xr.DataTree.from_dict(
            {key: group for key, group in groups.items() if group is not None}
        )
        passed = passed_arguments(Sequential.from_draws, locals(), skip=("idata",))
        settings = Sampler.parse(passed | size, "sampler").of_set_length().seeded()
        return SequentialFit(self.batch_model, [self.batch], tree, settings)

    def _repr_html_(self) -> str:
        return notebook.graph_html("Sequential model", {}, self.graph)


class SequentialFit(OwnFit):
    """The posterior of a `Sequential` model after some batches.

    Parameters
    ----------
    batch_model
        The function from one batch to its `pm.Model`.
    batches
        The batches so far, which a rejuvenation needs.
    idata
        ArviZ data. After an update it has the group `updates`, with the diagnostics.
    sampler
        The run's settings, with its seed.

    Notes
    -----
    Each parameter is kept as the attribute of the same name.
    """

    kind = "sequential"

    def __init__(
        self,
        batch_model: Callable[[Any], pm.Model],
        batches: Sequence[Any],
        idata: xr.DataTree,
        sampler: Sampler,
    ) -> None:
        super().__init__(idata, sampler)
        self.batch_model, self.batches = batch_model, list(batches)

    def update(
        self,
        batch: Any,
        *,
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | Unchanged | None = UNCHANGED,
        cores: int | Unchanged | None = UNCHANGED,
        executor: str | Client | None = None,
        store: str | Path | Unchanged | None = UNCHANGED,
        rejuvenate: bool | None = None,
        progressbar: bool = True,
        **others: object,
    ) -> SequentialFit:
        """Update the posterior by one more batch, from the present draws and that batch alone.

        Parameters
        ----------
        batch
            The new data, in the form that `batch_model` takes.
        seed, tune, executor
            As for `Sequential.fit`. One that is left out stays as it was in this fit.
        target_accept, cores, store
            Likewise. None resets one to its default.
        draws, chains
            An update keeps this fit's, and refuses any others.
        rejuvenate
            Whether to run NUTS on all the batches if too few distinct draws remain, which costs as
            much as a refit. By default, true.
        progressbar
            Whether to show progress.
        **others
            `mend`, another name for `rejuvenate`. An unknown keyword is refused.

        Returns
        -------
        SequentialFit
            The posterior given all the batches. This fit is unchanged.

        Raises
        ------
        InputError
            If the batch's model has other parameters, or its likelihood is zero at every draw.
        """
        passed = passed_arguments(SequentialFit.update, locals(), skip=("batch", "progressbar"))
        passed = current_names(passed, "SequentialFit.update")
        rejuvenate = bool(passed.pop("rejuvenate", True))
        settings = Sampler.parse(self.sampler.arguments() | passed, "sampler").of_set_length()
        all_batches = [*self.batches, batch]
        builds = [partial(build_user_model, self.batch_model, data) for data in all_batches]
        ends = builds[0], builds[-1]
        refit = partial(
            sample_all_batches, lambda: [build() for build in builds], settings, progressbar
        )
        idata = recursive_update(
            self.idata, ends, refit if rejuvenate else None, settings, progressbar
        )
        return SequentialFit(self.batch_model, all_batches, idata, settings)

    def diagnostics(self) -> pd.DataFrame:
        """How well the draws before each update covered the posterior after it.

        Returns
        -------
        pd.DataFrame
            A row for each update, by batch: its `acceptance` rate, `effective_draws` and
            `pareto_k`, the ESS per draw (`efficiency`) of the last NUTS run, and whether it was
            `rejuvenated`.
        """
        return history(self.idata)

    def parameter_variables(self) -> list[TensorVariable]:
        return build_user_model(self.batch_model, self.batches[0]).free_RVs

    def parts(self, posterior: xr.Dataset) -> Iterator[Part]:
        for batch in self.batches:
            graph = build_user_model(self.batch_model, batch)
            yield graph, posterior[[variable.name for variable in graph.free_RVs]]

    def sampler_checks(self) -> list[Check]:
        """Check every update since NUTS last made the draws. These count towards `converged`.

        Returns
        -------
        list of Check
            `acceptance`, `effective_draws` and `pareto_k`, or none if there was no such update.
        """
        return update_checks(self.idata)
