"""A hierarchical GLM, sampled in two stages or jointly."""

import json
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.tables.frames import as_table
from envbayes.data.tables.tables import Table
from envbayes.inference.core.graphs import digest
from envbayes.inference.core.legacy import Model
from envbayes.inference.core.priors import (
    PriorOrConstant,
    dump_prior,
    element_priors,
    parse_priors,
)
from envbayes.inference.jobs.cache import JobCache
from envbayes.inference.recursive.first_stage import Group
from envbayes.inference.recursive.proposals import pack
from envbayes.inference.recursive.settings import STAGE_TWO, TwoStageSampler
from envbayes.inference.recursive.stages import Stages
from envbayes.inference.recursive.two_stage import PreparedGroups, TwoStage
from envbayes.inference.recursive.updating import recursive_update
from envbayes.models.grouped.data import baselines
from envbayes.models.grouped.data.layout import Layout, Scales
from envbayes.models.grouped.data.observations import Observations, Rows
from envbayes.models.grouped.graph import hierarchy as graph
from envbayes.models.grouped.options import PARAMETERS, GroupedOptions, GroupedSources, Roles
from envbayes.models.grouped.results import GroupedFit
from envbayes.models.grouped.simulate import write_example

FAR_FROM_ZERO = 10  # a covariate's mean, in its sds


class Grouped(Model[GroupedOptions, GroupedFit]):
    """A generalised linear model for each group, whose pooled terms come from one population.

    Parameters
    ----------
    observations
        A table with a row for each observation: a data frame, or one from `envbayes.read_table`.
    priors
        A `Prior` or a constant for any parameter in `model.priors`.
    **options
        The columns `group`, `response`, `trials`, `exposure`, `offset` and `standard_error`; then
        `family`, `formula`, `pooled` and `method`.
    """

    name = "grouped"
    title = "Grouped regression"
    parameters = PARAMETERS
    sources_class = GroupedSources
    sampler_class = TwoStageSampler
    target_accept = 0.93  # a small group's own dispersion makes a funnel of the joint posterior
    options_class = GroupedOptions
    fit_class = GroupedFit

    def __init__(
        self,
        observations: pd.DataFrame | Table | xr.Dataset,
        *,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        columns = {key: options.pop(key) for key in Roles.model_fields if key in options}
        problems = Problems()
        with problems.gather():
            super().__init__(priors, options)
        with problems.gather():
            table, saved = as_table(observations)
            roles = Roles.parse(saved | columns, "columns")
        problems.raise_any()
        self.observations = Observations(table, roles, self.options.formula, self.options.family)
        self.layout = Layout.of(self.observations, self.options)
        self.layout.check(self.given_priors)
        if len(self.groups) < 2:
            raise InputError(
                f"{table.source}: '{roles.group}' names only one group. Pooling needs two or more."
            )
        self.scales = Scales.of(self.observations, self.layout)
        self.notes += [*self.observations.notes, *self._remarks()]
        if isinstance(observations, xr.Dataset):
            self.notes = list(dict.fromkeys(json.loads(observations.attrs["notes"]) + self.notes))
        self.store: JobCache[xr.Dataset] = JobCache()
        self._table: Table | None = table  # another formula may need its other columns
        self._update: tuple[Grouped, xr.DataTree, dict[str, Rows]] | None = None

    @property
    def groups(self) -> dict[str, Rows]:
        return self.observations.groups

    @cached_property
    def data(self) -> dict[str, xr.DataArray | xr.Dataset]:  # type: ignore[override]
        notes = json.dumps(self.notes)  # the rows that they speak of may not be saved
        return {"observations": self.observations.to_dataset().assign_attrs(notes=notes)}

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    def with_priors(self, priors: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """The same model with some priors swapped. A population's prior refits no group."""
        swapped = parse_priors({**(priors or {}), **named}, self.parameters)
        self.layout.check(swapped)
        model = self._copy("graph")
        model.given_priors, model.priors = self.given_priors | swapped, self.priors | swapped
        return model

    def with_population(self, population_model: Callable[[list[str]], pm.Model]) -> TwoStage:
        """These groups under a population of your own, with a variable `pooled` (group, term)."""
        model = TwoStage(self._from_table, population_model, PreparedGroups(self._first_stage()))
        model.store = self.store.copy()
        return model

    def with_batch(self, observations: pd.DataFrame | Table, idata: xr.DataTree) -> Self:
        """This model with further rows, ready to update its posterior `idata` by them."""
        model = self._copy("graph", "data", "prepared")
        model.observations = copy(self.observations)
        model.observations.notes = []
        batch = model.observations.batch(as_table(observations)[0])
        model.observations.extend(batch)
        # Priors that were scaled to the data stay as they were, or it would be another model.
        model.priors, model.notes = self.priors, [*self.notes, *model.observations.notes]
        model._table, model._update = None, (self, idata, batch)
        return model

    def default_priors(self) -> dict[str, PriorOrConstant]:
        return self.scales.priors(self.layout)

    def scalar_priors(self) -> dict[str, PriorOrConstant]:
        scalars: dict[str, PriorOrConstant] = {}
        for name, prior in self.priors.items():
            if name.startswith("population"):
                scalars |= element_priors(name, prior, self.layout.pooled)
            else:
                scalars[name] = prior
        return scalars

    def default_sampler(self) -> dict[str, Any]:
        return STAGE_TWO if self.options.method == "two-stage" else {"draws": 2000}

    def sampler_from(self, given: Mapping[str, Any]) -> TwoStageSampler:
        settings = TwoStageSampler.parse(self.default_sampler() | dict(given), "sampler")
        return settings.seeded(self.store.remembered_seed(settings.store))

    def prepare(self) -> xr.Dataset:
        return baselines.fit_all(self.groups, self.layout, self.scales)

    def build_graph(self) -> pm.Model:
        alone = self.prepared.sel(term=list(self.layout.pooled))
        transform = graph.Shrinkage(alone.alone.to_numpy(), alone.alone_sd.to_numpy() ** -2)
        return graph.joint(self.layout, self.priors, list(self.groups), self.groups, transform)

    def draw(self, sampler: TwoStageSampler, progressbar: bool) -> xr.DataTree:
        two_stage = self.options.method == "two-stage"
        idata = (self._in_stages if two_stage else self._jointly)(sampler, progressbar)
        self._update = None
        response = np.concatenate([rows.response for rows in self.groups.values()])
        response = response.astype(np.int64 if self.layout.distribution.discrete else float)
        coords = {"observation": np.arange(len(response))}
        idata["observed_data"] = xr.Dataset({"response": ("observation", response)}, coords)
        return idata

    def _in_stages(self, sampler: TwoStageSampler, progressbar: bool) -> xr.DataTree:
        groups, earlier = self._first_stage(), {}
        if self._update:
            old, _, batch = self._update
            before = old._first_stage()
            for name in batch.keys() & before.keys():
                build = partial(self._group_model, batch[name])
                earlier[name] = Group([*before[name].models, build], before[name].key)
        population = partial(graph.population, self.layout, self.priors)
        stages = Stages(groups, population, ["pooled"], self.store, sampler, progressbar, earlier)
        stages.first()
        if stages.failed:
            kept = f"The other groups are kept, so a second run fits only {listing(stages.failed)}."
            raise InputError(*stages.failure().problems, kept)
        idata = stages.second()
        idata["first_stage"] = pack(stages.draws)
        return idata

    def _jointly(self, sampler: TwoStageSampler, progressbar: bool) -> xr.DataTree:
        if self._update and self._update[2].keys() <= self._update[0].groups.keys():
            _, idata, batch = self._update
            build = partial(graph.joint, self.layout, self.priors, list(self.groups), batch)
            return recursive_update(
                idata, (build, build), lambda: [self.graph], sampler, sampler.refit, progressbar
            )
        return super().draw(sampler, progressbar)

    @property
    def _group_model(self) -> Callable[[Rows], pm.Model]:
        working = self.scales.vague(self.layout.pooled)
        return partial(graph.group, self.layout, self.priors, working)

    def _from_table(self, observations: pd.DataFrame | Table) -> pm.Model:
        groups = self.observations.batch(as_table(observations)[0])
        return self._group_model(Rows.join(groups.values()))

    def _first_stage(self) -> dict[str, Group]:
        # The working prior cancels, so it is not part of the key.
        own = [dump_prior(self.priors.get(name, 0)) for name in ("unpooled", "dispersion")]
        shared, build = digest(self.layout, own), self._group_model
        return {
            name: Group([partial(build, rows)], digest(shared, rows.key))
            for name, rows in self.groups.items()
        }

    def _copy(self, *stale: str) -> Self:
        model = copy(self)
        model.store, model._update = self.store.copy(), None
        for name in stale:
            vars(model).pop(name, None)  # type: ignore[attr-defined]
        return model

    def _rebuild(self, priors: Mapping[str, Any], options: Mapping[str, Any]) -> Self:
        table = self._table or self.data["observations"]
        arguments = self.observations.roles.named() | self.options.model_dump() | dict(options)
        model = type(self)(table, priors=priors, **arguments)
        if model.layout == self.layout and options.keys() <= {"method"}:
            model.scales, model.priors = self.scales, self.priors
        model.store = self.store.copy()
        return model

    def _remarks(self) -> list[str]:
        designs = [rows.design for rows in self.groups.values()]
        design, terms = np.concatenate(designs), np.array(self.layout.terms)
        varies = np.ptp(design, axis=0) > 0
        within = np.any([np.ptp(one, axis=0) > 0 for one in designs], axis=0)
        far = varies & (np.abs(design.mean(axis=0)) > FAR_FROM_ZERO * design.std(axis=0))
        notes = []
        if far.any() and not varies.all():
            notes.append(
                f"{listing(terms[far])} lies far from zero, where the intercept is measured. "
                "Centre it, as in I(year - 2000), or the fit will be slow and poorly pooled."
            )
        if (between := varies & ~within).any() and not varies.all():
            notes.append(
                f"{listing(terms[between])} never varies within a group, so only differences "
                "between groups tell it from the intercept."
            )
        return notes
