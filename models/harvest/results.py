"""A fitted harvest model: its age distributions, harvest ratios and checks."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.inference.core.fit import Fit
from envbayes.inference.core.model import Model
from envbayes.inference.core.prior_tables import describe_prior
from envbayes.inference.core.support import draw_prior
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, describe_draws
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.harvest import narrative, plots
from envbayes.models.harvest.data.samples import HarvestData
from envbayes.models.harvest.graph import population_priors
from envbayes.models.harvest.options import RATES, RATIO, SHARES, HarvestOptions
from envbayes.models.harvest.prediction import criticism
from envbayes.models.harvest.prediction.identification import (
    N_PRIOR_DRAWS,
    NOT_IDENTIFIED,
    identification_table,
)
from envbayes.models.harvest.prediction.leslie import HarvestLeslie
from envbayes.models.harvest.prediction.population import VARIABLES, Population
from envbayes.models.harvest.prediction.scenarios import scenario_table

SUMMARY_COLUMNS = ["mean", "sd", "lower", "upper"]
REPLICATES, INTEGRAL, PRIOR = 2, 3, 4  # purposes of `rng`


class HarvestFit(Fit[Model[HarvestOptions, HarvestData, Any]]):
    """The posterior of a harvest model.

    Where the table has `group` columns, each table here starts with them.
    """

    def ages(self, before_hunt: bool = False, *, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """The stable age distribution, beside each class's share of the kill.

        Parameters
        ----------
        before_hunt
            Give the population just before the hunt, and not just after it.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each `age`, with `mean`, `sd`, `lower`, `upper` and `harvest_share`.
        """
        return self._table(lambda population: population.ages(before_hunt, prob))

    def ages_by_year(self, *, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Each year's age distribution after the hunt.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of `ages` for each `year`, and `n_aged`.
        """
        return self._table(lambda population: population.ages_by_year(prob))

    def harvest_ratio(self, *, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """A juvenile's probability of being killed over an adult's.

        Parameters
        ----------
        prob
            The probability of the interval.

        Returns
        -------
        pandas.DataFrame
            A row for each population, with `mean`, `sd`, `lower` and `upper`.
        """
        return self._table(lambda p: describe_draws(p.ratio[:, None], [RATIO], prob))

    def identification(self, *, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Each quantity's prior beside its posterior, and whether the data identify it.

        Parameters
        ----------
        prob
            The probability of the intervals. The verdict does not depend on it.

        Returns
        -------
        pandas.DataFrame
            A row for each `quantity`, with both intervals, `width_ratio`, `prior_share` and
            `verdict`.
        """
        if prob == DEFAULT_PROB:
            return self._identification.copy()
        return self._identification_at(prob)

    def scenarios(self, *, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """The answer under departures from the model that the ages cannot reveal.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            For each `scenario`, the `mean`, `sd`, `lower` and `upper` of each `quantity`: the
            `juvenile_share`, and the `harvest_ratio` against the youngest adults.
        """
        return self._table(lambda population: scenario_table(population, prob))

    def drift(self) -> pd.DataFrame:
        """Trends in the kill's composition, which a stable population would not have.

        Returns
        -------
        pandas.DataFrame
            Each `measure` in the `first` and `last` year, with its `p_value` and whether it
            `drifts`.
        """
        return self._drift.copy()

    def predictive(self, *, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Each year's and class's share of the kill, beside its range in a new year.

        Parameters
        ----------
        prob
            The probability of the ranges.

        Returns
        -------
        pandas.DataFrame
            The columns of `ages_by_year`.
        """
        return self._table(lambda p: criticism.predictive(p, self._replicates[p.number], prob))

    def leslie(self, group: str | None = None) -> HarvestLeslie:
        """The matrix at the one posterior draw whose age distribution is nearest to the mean.

        Other draws divide the same deaths very differently between nature and the hunt.

        Parameters
        ----------
        group
            The population's label, if there are several.

        Returns
        -------
        HarvestLeslie
            With the fertility that gives the model's growth rate.
        """
        population, *others = self._select(group)
        if others:
            raise InputError(f"group: name one of {listing(map(repr, self.model.data.labels))}.")
        classes, shares = population.classes, population.shares
        distance = ((shares / shares.mean(axis=0) - 1) ** 2).sum(axis=1)
        alpha, beta, juvenile, adult = population.rates[distance.argmin()]
        return HarvestLeslie.from_beta(
            alpha,
            beta,
            classes.max_age,
            juvenile,
            adult,
            juvenile_classes=classes.lived[0] + classes.juvenile[classes.class_index].sum(),
            growth_rate=population.growth,
        )

    def plot(self) -> Figure:
        """Draw the age distributions, as `plot_ages` does."""
        return self.plot_ages()

    def plot_ages(
        self, group: str | None = None, *, prob: float = DEFAULT_PROB, ax: Axes | None = None
    ) -> Figure:
        """Draw the stable age distribution over the shares of the kill.

        Parameters
        ----------
        group
            One population's label. By default, as many as fit.
        prob
            The probability of the intervals.
        ax
            Axes to draw one population on.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each population.
        """
        return plots.ages({p.label: p.ages(prob=prob) for p in self._select(group)}, prob, ax)

    def plot_years(self, group: str | None = None, *, prob: float = DEFAULT_PROB) -> Figure:
        """Draw each class's share of the population over the years.

        Parameters
        ----------
        group, prob
            As for `plot_ages`.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each class and population.
        """
        tables = self._split(self.ages_by_year(prob=prob), group)
        return plots.by_year(tables, "Share of the population", prob)

    def plot_predictive(self, group: str | None = None, *, prob: float = DEFAULT_PROB) -> Figure:
        """Draw each class's share of the kill over its range in a new year.

        Parameters
        ----------
        group, prob
            As for `plot_ages`.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each class and population.
        """
        tables = self._split(self.predictive(prob=prob), group)
        return plots.by_year(tables, "Share of the kill in a new year", prob)

    def plot_identification(
        self, group: str | None = None, *, prob: float = DEFAULT_PROB
    ) -> Figure:
        """Draw the posterior's intervals over the prior's.

        Parameters
        ----------
        group, prob
            As for `plot_ages`.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for the age distribution, and one for the harvest ratio.
        """
        return plots.identification(self._split(self.identification(prob=prob), group), prob)

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        # The year effects are new too, so that the counts test the stable age distribution.
        idata, draws = self._thinned(thin), self._draw_numbers(thin)
        counts = [p.replicates(draws, self.rng(REPLICATES, p.number)) for p in self.populations]
        axes = dict(idata["observed_data"]["count"].indexes)
        return attach(idata, "posterior_predictive", "count", np.stack(counts, axis=1), axes)

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        # A point is one year with its effects integrated out, so that LOO predicts a new year.
        idata, draws = self._thinned(thin), self._draw_numbers(thin)
        values = np.hstack([p.log_likelihood(draws, self.rng(INTEGRAL)) for p in self.populations])
        if self.model.data.grouped:
            labels = [f"{p.label}, {year}" for p in self.populations for year in p.years]
            return attach(idata, "log_likelihood", "count", values, {"group_year": labels})
        return attach(idata, "log_likelihood", "count", values, {"year": self.populations[0].years})

    @cached_property
    def populations(self) -> list[Population]:
        """Each population's draws and counts."""
        data, draws = self.model.data, {name: self.draws(name) for name in VARIABLES}
        return [Population(data, number, draws) for number in range(len(data.labels))]

    def model_checks(self) -> list[Check]:
        drift = criticism.drift_check(self._drift, self._labels(self._drift))
        return [drift, *self._predictive_checks]

    def loo_conditions(self) -> dict[str, np.ndarray]:
        known = self.model.data.counts.notnull().to_numpy().ravel()
        return super().loo_conditions() | {"missing counts": known}

    def headline(self) -> dict[str, Any]:
        return {name: draws.mean() for name, draws in self.headline_draws().items()}

    def headline_draws(self) -> dict[str, pd.Series]:
        results = {}
        for population in self.populations[: plots.MAX_GROUPS]:
            suffix = f"[{population.label}]" if population.label else ""
            results[f"juvenile_share{suffix}"] = pd.Series(population.juvenile_share)
            results[RATIO + suffix] = pd.Series(population.ratio)
        return results

    def model_results(self) -> dict[str, Any]:
        data, verdicts, by_label = self.model.data, self._split(self._identification, None), {}
        for population in self.populations:
            ages, table = population.ages(), verdicts[population.label].set_index("quantity")
            by_label[population.label] = {
                SHARES: ages["mean"].tolist(),
                **{f"{SHARES}_{name}": ages[name].tolist() for name in SUMMARY_COLUMNS[1:]},
                "harvest_shares": ages["harvest_share"].tolist(),
                **table.loc[[RATIO, *RATES], SUMMARY_COLUMNS].to_dict("index"),
                "not_identified": table.index[table.verdict == NOT_IDENTIFIED].tolist(),
                "n_years": len(population.years),
                "n_aged": int(np.nansum(population.counts)),
            }
        estimates = {"groups": by_label} if data.grouped else by_label[""]
        return {"ages": data.classes.labels} | estimates

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "ages": self.ages().assign(mean_before_hunt=self.ages(before_hunt=True)["mean"]),
            "ages_by_year": self.ages_by_year(),
            "harvest_ratio": self.harvest_ratio(),
            "identification": self.identification(),
            "scenarios": self.scenarios(),
            "drift": self.drift(),
            "predictive": self.predictive(),
        }

    def build_report(self) -> Report:
        data, n_populations = self.model.data, len(self.populations)

        def caption(text: str, n_shown: int = plots.n_shown(len(data.classes.labels))) -> str:
            return narrative.caption(text, n_shown, n_populations)

        ages = self.ages().rename(columns={"harvest_share": "share of the kill"})
        raw = "Just after the hunt. The bars are what the raw table would suggest."
        scenarios = self.scenarios()
        sections = [
            Section("Age distribution", caption(raw, plots.MAX_GROUPS), self.plot_ages()),
            narrative.table_section("", "ages.csv", ages),
            narrative.table_section("Harvest ratio", "harvest_ratio.csv", self.harvest_ratio()),
            narrative.scenarios_section(scenarios, list(data.populations.columns)),
            Section("By year", caption("Each class has its own scale."), self.plot_years()),
            Section(
                "What the data add to the priors",
                caption("Where the two are about as wide, the counts say little."),
                self.plot_identification(),
            ),
            Section(
                "Does the model fit the table?",
                caption("About 19 in 20 points should lie on their bars, with no trend or run."),
                self.plot_predictive(),
            ),
        ]
        answer = narrative.answer(self.populations, self._identification, scenarios)
        return Report(narrative.title(n_populations), answer, sections, narrative.method(data))

    @cached_property
    def _identification(self) -> pd.DataFrame:
        return self._identification_at(DEFAULT_PROB)

    def _identification_at(self, prob: float) -> pd.DataFrame:
        return self._table(lambda p: identification_table(p, self._prior_rates[p.number], prob))

    @cached_property
    def _prior_rates(self) -> list[np.ndarray]:
        """Draws (draw, 4) from each population's priors. Those that share a prior share them."""
        drawn, rates = {}, []
        for population in self.populations:
            priors = population_priors(self.model.data, self.model.priors, population.number)
            keys = [(name, describe_prior(priors[name])) for name in RATES]
            for number, (name, key) in enumerate(zip(RATES, keys, strict=True)):
                if key not in drawn:
                    drawn[key] = draw_prior(priors[name], N_PRIOR_DRAWS, self.rng(PRIOR, number))
            rates.append(np.column_stack([drawn[key] for key in keys]))
        return rates

    @cached_property
    def _drift(self) -> pd.DataFrame:
        table = self._table(criticism.trends)
        return table.assign(drifts=table.p_value * table.p_value.count() < criticism.LEVEL)

    @cached_property
    def _replicates(self) -> list[np.ndarray]:
        return [
            criticism.replicate_counts(population, self.rng(REPLICATES, population.number))
            for population in self.populations
        ]

    @cached_property
    def _predictive_checks(self) -> list[Check]:
        checks = (criticism.shape_check, criticism.clustering_check)
        return [check(self.populations, self._replicates) for check in checks]

    def _table(self, rows_of: Callable[[Population], pd.DataFrame]) -> pd.DataFrame:
        """Every population's rows, after its values in the `group` columns."""
        table = pd.concat({p.label: rows_of(p) for p in self.populations}).droplevel(1)
        keys = self.model.data.populations.loc[table.index]
        return pd.concat([keys.reset_index(drop=True), table.reset_index(drop=True)], axis=1)

    def _labels(self, table: pd.DataFrame) -> pd.Series:
        keys = table[self.model.data.populations.columns]
        return pd.Series([", ".join(row) for row in keys.to_numpy()], table.index)

    def _split(self, table: pd.DataFrame, group: str | None) -> dict[str, pd.DataFrame]:
        labels = self._labels(table)
        return {p.label: table[labels == p.label] for p in self._select(group)}

    def _select(self, group: str | None) -> list[Population]:
        labels = self.model.data.labels
        if group is not None and group not in labels:
            raise InputError(f"group: there is no population '{group}'. {suggest(group, labels)}")
        return [population for population in self.populations if group in (None, population.label)]
