"""The ages of the animals killed in each year, as a sample of a stable population."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing, suggest
from envbayes.data.tables.tables import Table
from envbayes.inference.core.legacy import Model
from envbayes.inference.core.priors import PriorOrConstant, element_priors, split_prior
from envbayes.inference.core.support import is_nested
from envbayes.inference.logp.target import Target
from envbayes.inference.mcmc import nuts
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.harvest import graph
from envbayes.models.harvest.data.samples import Samples
from envbayes.models.harvest.data.table import as_harvest
from envbayes.models.harvest.options import (
    PARAMETERS,
    PUBLISHED,
    VARIANCE,
    HarvestOptions,
    HarvestSources,
    Roles,
)
from envbayes.models.harvest.results import HarvestFit
from envbayes.models.harvest.sampler.density import HarvestLogp
from envbayes.models.harvest.sampler.ridge import straightened
from envbayes.models.harvest.simulate import write_example


class Harvest(Model[HarvestOptions, HarvestFit]):
    """Estimates the age distribution of a hunted population from the ages of those killed.

    Parameters
    ----------
    harvest
        Counts by year and age class, long or wide: a data frame, a table from
        `envbayes.read_table`, or an array with the coordinates `year` and `age`.
    priors
        A `Prior` or a constant for any parameter in `model.priors`.
    **options
        The columns `year`, `age` and `count`, or `year` and `ages`, and any `group`; then
        `age_order`, `plus_group`, `max_age` and the rest that `envbayes init harvest` lists.
    """

    name = "harvest"
    title = "Age structure from harvests"
    parameters = PARAMETERS
    sources_class = HarvestSources
    target_accept = 0.92
    options_class = HarvestOptions
    fit_class = HarvestFit

    def __init__(
        self,
        harvest: pd.DataFrame | Table | xr.DataArray | xr.Dataset,
        *,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self._given = harvest, {k: options.pop(k) for k in Roles.model_fields if k in options}
        super().__init__(priors, options)
        table = as_harvest(*self._given, self.options.unaged or ())
        self.data = {"harvest": table}
        self.samples = Samples(table, self.options)
        self.classes = self.samples.classes
        self.notes += self.samples.notes
        problems = Problems()
        with problems.gather("options.growth_rate: "):
            self.growth = self._growth(table["group"].to_numpy().tolist())
        for name, prior in self.given_priors.items():
            if len(split_prior(prior)) not in (1, len(labels := self._listed_over(name))):
                each = f", or one for each of {'; '.join(labels)}" * (len(labels) > 1)
                problems.add(f"priors.{name}: give one value{each}.")
        problems.raise_any()

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    @property
    def odds(self) -> bool:
        """Whether the kill is in proportion to the odds of being killed, and not the chance."""
        return self.options.variant != "published"

    def default_priors(self) -> dict[str, PriorOrConstant]:
        return super().default_priors() | (PUBLISHED if self.options.variant == "published" else {})

    def scalar_priors(self) -> dict[str, PriorOrConstant]:
        found: dict[str, PriorOrConstant] = {}
        for name, prior in self.priors.items():
            axes = [self.samples.labels] * self.samples.grouped
            axes += [self.classes.labels] * self._by_age(name)
            labels = map(", ".join, pd.MultiIndex.from_product(axes)) if axes else ()
            found |= element_priors(name, prior, labels) or {name: prior}
        return found

    def default_sampler(self) -> dict[str, Any]:
        return {"tune": 500, "draws": 1500}

    def priors_of(self, group: int) -> dict[str, PriorOrConstant]:
        """One population's own, out of any that list a value for each."""
        return {
            name: prior if self._by_age(name) else (parts := split_prior(prior))[group % len(parts)]
            for name, prior in self.priors.items()
        }

    def build_graph(self) -> pm.Model:
        counts = self.shaped(self.samples.counts)
        return self._graph(counts, None if self.samples.grouped else 0)

    def target(self) -> Target | list[Target]:
        """Build what NUTS samples.

        Returns
        -------
        Target or list of Target
            One for each population, if they are independent. Otherwise one for all of them.
        """
        # Populations are tied together only by a prior that has a prior of its own.
        if self.samples.grouped and not any(map(is_nested, self.priors.values())):
            return [self.target_of(group) for group in range(len(self.growth))]
        return self.target_of(None)

    def target_of(self, group: int | None) -> Target:
        """Build the target of one population, or of all of them together.

        Parameters
        ----------
        group
            The population's index, or None for all.

        Returns
        -------
        Target
            In the ridge's coordinates, where the priors suit them.
        """
        counts, group = self.samples.counts, group if self.samples.grouped else 0
        if group is not None:
            counts = counts.isel(group=group, drop=True)
        growth = self.growth if group is None else self.growth[group]
        compiled_logp = HarvestLogp(counts, self.classes, growth, self.odds)
        target = Target(self._graph(counts, group), compiled_logp, adaptation="diag")
        return straightened(target, counts, self.classes)

    def draw(self, sampler: Sampler, progressbar: bool) -> xr.DataTree:
        idata = nuts.sample(self.graph, self.target(), sampler, progressbar, self.target_accept)
        counts = self.samples.counts.fillna(0).astype(np.int64)
        idata["observed_data"] = xr.Dataset({"count": self.shaped(counts)})
        return idata

    def shaped(self, array: xr.DataArray) -> xr.DataArray:
        """Without its group dimension, if the table names no populations."""
        return array if self.samples.grouped else array.isel(group=0, drop=True)

    def _graph(self, counts: xr.DataArray, group: int | None) -> pm.Model:
        if group is None:
            return graph.build(counts, self.classes, self.growth, self.priors, self.options)
        growth, priors = self.growth[group, ...], self.priors_of(group)
        return graph.build(counts, self.classes, growth, priors, self.options)

    def _rebuild(self, priors: Mapping[str, Any], options: Mapping[str, Any]) -> Self:
        """From the table as it was given, since other options may read it otherwise."""
        harvest, roles = self._given
        return type(self)(harvest, priors=priors, **roles | self.options.model_dump() | {**options})

    def _by_age(self, name: str) -> bool:
        return name == VARIANCE and self.options.variance == "by_age"

    def _listed_over(self, name: str) -> list[str]:
        return self.classes.labels if self._by_age(name) else self.samples.labels

    def _growth(self, every: list[str]) -> np.ndarray:
        given, labels = self.options.growth_rate, self.samples.labels
        if not isinstance(given, dict):
            return np.full(len(labels), given)
        if not self.samples.grouped:
            raise InputError("the table has one population. Give one number.")
        if unknown := [label for label in given if label not in every]:
            raise InputError(f"there is no population '{unknown[0]}'. {suggest(unknown[0], every)}")
        if lacking := [repr(label) for label in labels if label not in given]:
            raise InputError(f"has none for {listing(lacking)}. Add them; 1 is no growth.")
        return np.array([given[label] for label in labels])
