"""A fitted harvest model: its age distributions, harvest ratios and checks."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.harvest import narrative, plots
from envbayes.models.harvest.options import RATES, RATIO, SHARES
from envbayes.models.harvest.prediction import criticism, identification
from envbayes.models.harvest.prediction.leslie import HarvestLeslie
from envbayes.models.harvest.prediction.population import Population

if TYPE_CHECKING:
    from envbayes.models.harvest.model import Harvest  # noqa: F401

INTERVAL = ["mean", "sd", "lower", "upper"]


class HarvestFit(Fit["Harvest"]):
    """Where the table has `group` columns, each table here starts with them."""

    def ages(self, before_hunt: bool = False) -> pd.DataFrame:
        """Each class's share of the population after the hunt, beside its share of the kill."""
        return self._table(lambda one: one.ages(before_hunt))

    def ages_by_year(self) -> pd.DataFrame:
        """The same for each year."""
        return self._by_year.copy()

    def harvest_ratio(self) -> pd.DataFrame:
        """A juvenile's chance of being killed over an adult's."""
        return self._table(lambda one: describe_draws(one.ratio[:, None], [RATIO]))

    def identification(self) -> pd.DataFrame:
        """Each quantity's prior beside its posterior, and whether the data identify it."""
        return self._identification.copy()

    def drift(self) -> pd.DataFrame:
        """Trends in the kill's composition, which a stable population would not have."""
        return self._drift.copy()

    def predictive(self) -> pd.DataFrame:
        """Each year's and class's share of the kill, beside its 95% range in a new year."""
        return self._predictive.copy()

    def leslie(self, group: str | None = None) -> HarvestLeslie:
        """The matrix at the one posterior draw whose age distribution is nearest to the mean.

        Other draws divide the same deaths very differently between nature and the hunt.
        """
        one, classes = self._chosen(group)[0], self.model.classes
        if group is None and len(self.populations) > 1:
            raise InputError(f"group: name one of {listing(map(repr, self.model.samples.labels))}.")
        distance = ((one.shares / one.shares.mean(axis=0) - 1) ** 2).sum(axis=1)
        alpha, beta, juvenile, adult = one.rates[distance.argmin()]
        young = classes.lived[0] + classes.juvenile[classes.owner].sum()
        settings = {"juvenile_classes": young, "growth_rate": one.growth}
        return HarvestLeslie.from_beta(alpha, beta, classes.max_age, juvenile, adult, **settings)

    def plot_ages(self, group: str | None = None) -> Chart:
        """For one population by its label, or for as many as fit. So too the other figures."""
        return plots.ages({one.label: one.ages() for one in self._chosen(group)})

    def plot_years(self, group: str | None = None) -> Chart:
        tables = self._split(self._by_year, group)
        return plots.by_year(tables, "Share of the population")

    def plot_predictive(self, group: str | None = None) -> Chart:
        tables = self._split(self._predictive, group)
        return plots.by_year(tables, "Share of the kill in a new year")

    def plot_identification(self, group: str | None = None) -> Chart:
        """The prior and posterior of the age distribution and the harvest ratio."""
        return plots.learning(self._split(self._identification, group))

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """New counts with new year effects, so that they test the stable age distribution."""
        idata, at = self._thinned(thin), self._draw_numbers(thin)
        counts = np.stack([one.replicates(at) for one in self.populations], axis=1)
        like = idata["observed_data"]["count"]
        return attach(idata, "posterior_predictive", "count", counts, dict(like.indexes))

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Of each year's counts, with its effects integrated out, so LOO predicts a new year."""
        idata, at = self._thinned(thin), self._draw_numbers(thin)
        values = np.hstack([one.log_likelihood(at) for one in self.populations])
        if self.model.samples.grouped:
            labels = [f"{one.label}, {year}" for one in self.populations for year in one.years]
            return attach(idata, "log_likelihood", "count", values, {"group_year": labels})
        return attach(idata, "log_likelihood", "count", values, {"year": self.populations[0].years})

    @cached_property
    def populations(self) -> list[Population]:
        return [Population(self, number) for number in range(len(self.model.samples.labels))]

    def model_checks(self) -> list[Check]:
        return [criticism.drift_check(self._drift, self._labels(self._drift)), self._shape]

    def loo_conditions(self) -> dict[str, np.ndarray]:
        known = self.model.samples.counts.notnull().to_numpy().ravel()
        return super().loo_conditions() | {"missing counts": known}

    def headline(self) -> dict[str, Any]:
        numbers: dict[str, Any] = {}
        for one in self.populations[: plots.MAX_GROUPS]:
            whose = f"[{one.label}]" if one.label else ""
            young = one.shares[:, self.model.classes.juvenile].sum(axis=1)
            numbers |= {f"juvenile_share{whose}": young.mean(), RATIO + whose: one.ratio.mean()}
        return numbers

    def model_results(self) -> dict[str, Any]:
        found, verdicts = {}, self._split(self._identification, None)
        for one in self.populations:
            ages, table = one.ages(), verdicts[one.label].set_index("quantity")
            found[one.label] = {
                SHARES: ages["mean"].tolist(),
                **{f"{SHARES}_{name}": ages[name].tolist() for name in INTERVAL[1:]},
                "harvest_shares": ages["harvest_share"].tolist(),
                **table.loc[[RATIO, *RATES], INTERVAL].to_dict("index"),
                "not_identified": table.index[table.verdict == identification.NOT].tolist(),
                "n_years": len(one.years),
                "n_aged": int(np.nansum(one.counts)),
            }
        each = {"groups": found} if self.model.samples.grouped else found[""]
        return {"ages": self.model.classes.labels} | each

    def tables(self) -> dict[str, pd.DataFrame]:
        ages = self.ages().assign(mean_before_hunt=self.ages(before_hunt=True)["mean"])
        return {
            "ages": ages,
            "ages_by_year": self._by_year,
            "harvest_ratio": self.harvest_ratio(),
            "identification": self._identification,
            "drift": self._drift,
            "predictive": self._predictive,
        }

    def build_report(self) -> Report:
        return narrative.report(self)

    @cached_property
    def _by_year(self) -> pd.DataFrame:
        return self._table(Population.ages_by_year)

    @cached_property
    def _identification(self) -> pd.DataFrame:
        return self._table(identification.Learning(self).table)

    @cached_property
    def _drift(self) -> pd.DataFrame:
        table = self._table(criticism.trends)
        return table.assign(drifts=table.p_value * table.p_value.count() < criticism.LEVEL)

    @cached_property
    def _predictive(self) -> pd.DataFrame:
        return self._table(criticism.predictive)

    @cached_property
    def _shape(self) -> Check:
        return criticism.shape_check(self.populations)

    def _table(self, rows: Callable[[Population], pd.DataFrame]) -> pd.DataFrame:
        parts = {one.label: rows(one) for one in self.populations}
        table = pd.concat(parts).droplevel(1)
        keys = self.model.samples.populations.loc[table.index]
        return pd.concat([one.reset_index(drop=True) for one in (keys, table)], axis=1)

    def _labels(self, table: pd.DataFrame) -> pd.Series:
        keys = table[self.model.samples.populations.columns]
        return pd.Series([", ".join(row) for row in keys.to_numpy()], table.index)

    def _split(self, table: pd.DataFrame, group: str | None) -> dict[str, pd.DataFrame]:
        labels = self._labels(table)
        return {one.label: table[labels == one.label] for one in self._chosen(group)}

    def _chosen(self, group: str | None) -> list[Population]:
        labels = self.model.samples.labels
        if group is not None and group not in labels:
            raise InputError(f"group: there is no population '{group}'. {suggest(group, labels)}")
        return [one for one in self.populations if group in (None, one.label)]
