"""A fitted grouped model: its population, its groups, predictions and updates."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, suggest
from envbayes.data.tables.frames import as_table
from envbayes.data.tables.tables import Table
from envbayes.inference.core.arguments import UNCHANGED, Unchanged, current_names, passed_arguments
from envbayes.inference.core.fit import Fit
from envbayes.inference.core.priors import Prior
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.inference.jobs.cache import JobCache
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.recursive import updating
from envbayes.inference.recursive.pooled import Pooled
from envbayes.inference.recursive.proposals import unpack
from envbayes.inference.recursive.settings import TwoStageSampler
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.grouped import narrative, plots, prediction
from envbayes.models.grouped.options import LOG_DISPERSION

if TYPE_CHECKING:
    from distributed import Client

    from envbayes.models.grouped.model import Grouped

POPULATION = ("population_mean", "population_sd")


class GroupedFit(Fit["Grouped"], Pooled):
    def __init__(self, model: Grouped, idata: xr.DataTree, sampler: Sampler) -> None:
        super().__init__(model, idata, sampler)
        if self.two_stage and not model.store.held:
            groups = unpack(idata["first_stage"].to_dataset()).values()
            model.store = JobCache(
                {str(draws.attrs["key"]): draws for draws in groups}, sampler.seed
            )

    @property
    def two_stage(self) -> bool:
        return self.model.options.method == "two-stage"

    def population(self) -> pd.DataFrame:
        """Each pooled term's mean and sd over groups, and its value in a new group.

        `mcse` is a mean's Monte Carlo error, that of the stored draws included. `ungrouped` is
        the estimate from one GLM for all rows.
        """
        return self._population.copy()

    def new_group(self) -> xr.DataArray:
        """Draws of the pooled terms of a group that has not been seen."""
        mean, sd = map(self.term_draws, POPULATION)
        like = self.idata["posterior"]["pooled"].isel(group=0, drop=True).rename("new_group")
        return like.copy(data=self.rng(0).normal(mean, sd).reshape(like.shape))

    def coefficients(self) -> pd.DataFrame:
        """Every group's terms, beside what its own rows give `alone`."""
        return self._coefficients.copy()

    def predict(self, rows: pd.DataFrame | Table) -> pd.DataFrame:
        """The expected response of each row with its 95% interval, and that of an observation.

        A row whose group is not named, or was not fitted, is from a new group. The `baseline` is
        a plain GLM: the group's own, or for a new group one for all rows.
        """
        return prediction.predict(self, self.model.observations.covariates(as_table(rows)[0]))

    def update(
        self,
        observations: pd.DataFrame | Table,
        *,
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | Unchanged | None = UNCHANGED,
        cores: int | Unchanged | None = UNCHANGED,
        executor: str | Client | None = None,
        store: str | Path | Unchanged | None = UNCHANGED,
        group_draws: int | None = None,
        group_tune: int | None = None,
        refit: bool | None = None,
        progressbar: bool = True,
        **others: object,
    ) -> GroupedFit:
        """Update the posterior with further rows, of known groups or new ones.

        Parameters
        ----------
        observations
            The new rows, with the columns of the model's table.
        seed, draws, tune, chains, target_accept, cores, executor, store, group_draws, group_tune
            As for `Grouped.fit`. One that is None stays as it was in this fit.
        refit
            Whether to return to the data where the stored draws miss the new posterior. It too
            stays as it was by default.
        progressbar
            Whether to show progress.
        **others
            `mend`, another name for `refit`. An unknown keyword is refused.

        Returns
        -------
        GroupedFit
            The posterior given all the rows. This fit is unchanged.
        """
        passed = passed_arguments(GroupedFit.update, locals(), skip=("observations", "progressbar"))
        passed = current_names(passed, TwoStageSampler)
        model = self.model.with_batch(observations, self.idata)
        return model.fit(progressbar=progressbar, **self.sampler.arguments() | passed)

    def diagnostics(self) -> pd.DataFrame:
        """The stored draws' acceptance rate, effective number and Pareto k.

        It has a row for each group or, in a joint fit, for each update.
        """
        return super().diagnostics() if self.two_stage else updating.history(self.idata)

    def effective_draws(self) -> pd.Series:
        if self.two_stage:
            return super().effective_draws()
        ess, updates = self._summary.ess_bulk.filter(regex="^population"), self.diagnostics()
        if len(updates) and not updates.rejuvenated.iloc[-1]:
            ess = 1 / (1 / ess + 1 / updates.effective_draws.iloc[-1])
        return ess.rename("effective_draws")

    def plot_forest(self, term: str | None = None) -> Chart:
        """Each group's pooled terms, or one of them, with the population's."""
        return plots.forest(self._coefficients, self._population, self._terms(term))

    def plot_shrinkage(self, term: str | None = None) -> Chart:
        """How far pooling moved each group's estimate."""
        return plots.shrinkage(self._coefficients, self._population, self._terms(term))

    def term_draws(self, name: str) -> np.ndarray:
        """Like `draws`, with a fixed parameter repeated for each of its groups and terms."""
        layout, n_groups = self.model.layout, len(self.model.groups)
        shapes = {"unpooled": (n_groups, len(layout.unpooled)), "dispersion": (n_groups,)}
        shape, draws = shapes.get(name, (len(layout.pooled),)), self.draws(name)
        if isinstance(self.model.priors[name], Prior):
            return draws
        return np.broadcast_to(draws.reshape(-1, *[1] * len(shape)), (len(draws), *shape))

    def sampler_checks(self) -> list[Check]:
        return super().sampler_checks() if self.two_stage else updating.update_checks(self.idata)

    def headline(self) -> dict[str, Any]:
        return {"method": self.model.options.method, "n_groups": len(self.model.groups)}

    def _longer(self, more: Any, whole: Any, progressbar: bool) -> xr.DataTree:
        """The stored draws serve again, so only stage 2 is run, at its new length."""
        if self.two_stage:
            return self.model.draw(whole, progressbar)
        return super()._longer(more, whole, progressbar)

    def model_results(self) -> dict[str, Any]:
        results = self.headline() | {
            "n_observations": self.idata["observed_data"].sizes["observation"]
        }
        for name in (*POPULATION, "new_group"):
            results[name] = self._population.loc[name].dropna(axis=1, how="all").to_dict("index")
        if self.two_stage:
            table, attrs = self.diagnostics(), self.idata["posterior"].attrs
            results |= {
                "min_acceptance": float(table.acceptance.min()),
                "min_effective_draws": float(table.effective_draws.min()),
                "max_pareto_k": float(table.pareto_k.max()),
                "refitted_groups": table.index[table.refits > 0].tolist(),
                "group_fits": int(attrs["group_fits"]),
            }
            for part in ("first_stage", "mending", "second_stage"):
                results[f"{part}_seconds"] = float(attrs[f"{part}_time"])
        return results

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"population": self._population, "coefficients": self._coefficients}
        if len(found := self.diagnostics()):
            tables["diagnostics"] = found
        return {name: table.reset_index() for name, table in tables.items()}

    def build_report(self) -> Report:
        return narrative.report(self)

    def _terms(self, term: str | None) -> list[str]:
        pooled = list(self.model.layout.pooled)
        if term is not None and term not in pooled:
            raise InputError(f"'{term}' is not a pooled term. {suggest(term, pooled)}")
        return pooled if term is None else [term]

    @cached_property
    def _population(self) -> pd.DataFrame:
        terms, ess = list(self.model.layout.pooled), self.effective_draws()
        draws = {name: self.term_draws(name) for name in POPULATION}
        draws["new_group"] = self.new_group().to_numpy().reshape(-1, len(terms))
        tables = {name: describe_draws(values, terms) for name, values in draws.items()}
        for name in POPULATION:
            worth = ess.reindex([f"{name}[{term}]" for term in terms], fill_value=np.inf)
            tables[name]["mcse"] = tables[name].sd / np.sqrt(worth.to_numpy())
        tables["population_mean"]["ungrouped"] = self.model.prepared.ungrouped.to_series()
        return pd.concat(tables, names=["quantity", "term"])

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        layout, groups, alone = self.model.layout, self.model.groups, self.model.prepared
        draws = dict(zip(layout.pooled, np.moveaxis(self.draws("pooled"), 2, 0), strict=True))
        if layout.unpooled:
            draws |= zip(
                layout.unpooled, np.moveaxis(self.term_draws("unpooled"), 2, 0), strict=True
            )
        if layout.own_dispersion:
            draws[LOG_DISPERSION] = np.log(self.term_draws("dispersion"))
        sizes, tables = [len(rows.response) for rows in groups.values()], {}
        for term in filter(draws.__contains__, (*layout.terms, LOG_DISPERSION)):
            own = {name: alone[name].sel(term=term).to_numpy() for name in ("alone", "alone_sd")}
            table = describe_draws(draws[term], list(groups))
            tables[term] = table.assign(**own, pooled=term in layout.pooled, n_observations=sizes)
        return pd.concat(tables, names=["term", "group"])
