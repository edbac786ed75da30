"""Two-stage sampling of a user's own hierarchical model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from envbayes.data.core.errors import InputError, listing, log, suggest
from envbayes.inference.core.graphs import built, digest, graph_signature, shapes_of
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.jobs.cache import JobCache
from envbayes.inference.recursive import batches
from envbayes.inference.recursive.first_stage import Group
from envbayes.inference.recursive.pooled import Pooled
from envbayes.inference.recursive.settings import STAGE_TWO, TwoStageSampler
from envbayes.inference.recursive.stages import Stages, cause_of


class Described(dict[str, Group]):
    """Groups whose models and keys are known already."""


class TwoStage:
    """A hierarchical model, fitted one group at a time and then pooled without the data.

    Parameters
    ----------
    group_model
        A function from one group's data to its `pm.Model`. With the data in `pm.Data`, it is
        compiled once for all groups. Its priors on the pooled variables are only working priors.
    population_model
        A function from the list of the groups' names to the population's `pm.Model`. A free
        variable there that is named as one of the group's is pooled, and has the groups as its
        first dimension.
    groups
        Each group's data by its name, in any form that `group_model` takes; or a pandas `groupby`.
    """

    def __init__(
        self,
        group_model: Callable[[Any], pm.Model],
        population_model: Callable[[list[Any]], pm.Model],
        groups: Any,
    ) -> None:
        if not (callable(group_model) and callable(population_model)):
            raise InputError("TwoStage takes two functions, each of which returns a pm.Model.")
        self.group_model, self.population_model = group_model, population_model
        self.names: dict[str, Any] = {}
        self.groups: dict[str, Group] = {}
        self.unbuilt: dict[str, str] = {}
        self.earlier: dict[str, Group] = {}
        self.store: JobCache[xr.Dataset] = JobCache()
        if isinstance(groups, Described):
            self.names, self.groups = {name: name for name in groups}, dict(groups)
        else:
            self._take(groups, replace=True)
        self.pooled = self._find_pooled()

    def with_population(self, population_model: Callable[[list[Any]], pm.Model]) -> TwoStage:
        """Another population for the same groups. Those that are fitted already stay so."""
        model = self._copy()
        model.population_model = population_model
        model.pooled = model._find_pooled()
        return model

    def with_groups(self, groups: Any) -> TwoStage:
        """Add groups, or replace the data of those with the same names."""
        model = self._copy()
        model._take(groups, replace=True)
        return model

    def without(self, *names: Any) -> TwoStage:
        model = self._copy()
        for name in map(str, names):
            if name not in model.names:
                raise InputError(f"there is no group '{name}'. {suggest(name, model.names)}")
            for table in (model.names, model.groups, model.unbuilt):
                table.pop(name, None)
        return model

    def fit(self, *, progressbar: bool = True, **sampler: Any) -> TwoStageFit:
        """Fit the groups that are not yet fitted, and pool them all.

        Takes `seed`, `draws`, `tune`, `chains`, `cores`, `executor`, `store`, `group_draws`,
        `group_tune` and `mend`. A group that fails is left out, and fails `fit.check()`.
        """
        settings = TwoStageSampler.parse(STAGE_TWO | sampler, "sampler")
        settings = settings.seeded(self.store.remembered_seed(settings.store))
        stages = Stages(
            self.groups,
            self._population,
            self.pooled,
            self.store,
            settings,
            progressbar,
            self.earlier,
        )
        stages.failed |= self.unbuilt
        with threadpool_limits(1):
            stages.first()
            if not stages.draws:
                raise stages.failure()
            for problem in stages.failure().problems:
                log.warning(f"Left out: {problem}")
            return TwoStageFit(self, stages.second(), settings, stages.draws, stages.failed)

    def __repr__(self) -> str:
        return f"<TwoStage: {len(self.names):,} groups, pooling {listing(self.pooled)}>"

    def _population(self, names: Sequence[str]) -> pm.Model:
        return built(self.population_model, [self.names[name] for name in names])

    def _copy(self) -> TwoStage:
        model = copy(self)
        for name in ("names", "groups", "unbuilt", "earlier", "store"):
            setattr(model, name, getattr(self, name).copy())
        return model

    def _take(self, groups: Any, replace: bool) -> None:
        """Build every group's model now, which finds its errors before any sampling."""
        given = dict(iter(groups)) if hasattr(groups, "ngroups") else groups
        if not isinstance(given, Mapping) or not given:
            raise InputError("groups: give a dict of each group's data by its name, or a groupby.")
        if len(set(map(str, given))) < len(given):
            raise InputError("groups: two have the same name, as text. Rename one.")
        structures, causes = set(), {}
        for label, data in given.items():
            name, build = str(label), partial(built, self.group_model, data)
            before = None if replace else self.groups.get(name)
            if not replace and name in self.unbuilt:
                raise InputError(
                    f"group {name}: its first data failed. Mend them by `with_groups`."
                )
            self.names[name] = label
            try:
                structure, key = _identify(build())
            except Exception as error:
                causes[name] = error
                continue
            structures.add(structure)
            self.unbuilt.pop(name, None)
            self.earlier.pop(name, None)
            self.groups[name] = Group([build], key)
            if before:
                batches.log_likelihood(build(), before.models[0]())
                self.groups[name] = Group([*before.models, build], digest(before.key, key))
                self.earlier[name] = Group([*before.models, build], before.key)
        for name, failure in causes.items():
            # A group must not lose good data to bad, and with no group left there is no fit.
            if name in self.groups or not self.groups:
                raise InputError(f"group {name}: {cause_of(failure)}") from failure
            self.unbuilt[name] = cause_of(failure)
            log.warning(f"Group {name} has no model, and will be left out: {self.unbuilt[name]}")
        if len(structures) > 1:
            log.warning(
                f"The groups have {len(structures):,} different graphs, and each must be compiled. "
                "If they differ only in their data, wrap every array in pm.Data."
            )

    def _find_pooled(self) -> list[str]:
        group = next(iter(self.groups.values())).models[0]()
        population = self._population(list(self.groups))
        free = {one.name for one in group.free_RVs}
        own = free | {one.name for one in group.deterministics}
        common = [one for one in population.free_RVs + population.deterministics if one.name in own]
        names, pooled = [one.name for one in common], []
        shapes = zip(shapes_of(group, names), shapes_of(population, names), strict=True)
        for variable, (one, every) in zip(common, shapes, strict=True):
            name, wanted = variable.name, (len(self.groups), *one)
            if every == wanted and variable in population.free_RVs:
                pooled.append(name)
            elif name in free and every == wanted:
                raise InputError(
                    f"'{name}' is a Deterministic in the population. Make it a free variable "
                    "there, in the centred form, or pool a Deterministic of the group's model."
                )
            elif name in free:
                raise InputError(
                    f"'{name}' has the shape {every} in the population, where {wanted} would give "
                    "each group its own. Groups cannot share a parameter of their likelihoods: "
                    "pool it, or rename one of the two if they are different things."
                )
        if not pooled:
            raise InputError(
                f"no variable of the population has a row for each of the {len(self.groups):,} "
                f"groups and the name of one of theirs, which are {listing(sorted(own))}. "
                "Name them alike."
            )
        return pooled


def _identify(model: pm.Model) -> tuple[str, str]:
    """Digests of a model's graph, and of all that its draws depend on."""
    if not model.observed_RVs + model.potentials:
        raise InputError("its model observes nothing. Give the likelihood `observed`.")
    variables = model.free_RVs + model.deterministics
    signature = graph_signature([model.logp(), *model.replace_rvs_by_values(variables)])
    dims = [model.named_vars_to_dims.get(one.name, ()) for one in model.free_RVs]
    labels = [[(dim, model.coords.get(dim)) for dim in own] for own in dims]
    return signature.structure, digest(signature.key(), [one.name for one in variables], labels)


class TwoStageFit(Pooled):
    """`first_stage` has each group's stored draws, and `failed` the cause for each one left out."""

    def __init__(
        self,
        model: TwoStage,
        idata: xr.DataTree,
        sampler: TwoStageSampler,
        first_stage: Mapping[str, xr.Dataset],
        failed: Mapping[str, str],
    ) -> None:
        super().__init__(idata, sampler)
        self.model, self.first_stage, self.failed = model, dict(first_stage), dict(failed)

    def update(self, groups: Any, *, progressbar: bool = True, **sampler: Any) -> TwoStageFit:
        """The posterior after further data, given by group as before.

        A new group costs one fit. A known group's stored draws are weighed by its batch's
        likelihood, and it is refitted only if too few of them remain.
        """
        model = self.model._copy()
        model._take(groups, replace=False)
        return model.fit(progressbar=progressbar, **self.sampler.arguments() | sampler)

    def model_checks(self) -> list[Check]:
        causes = [f"{name} ({cause})" for name, cause in self.failed.items()]
        detail = f"These groups failed, and are left out: {listing(causes)}."
        advice = "Mend their data by `fit.model.with_groups`, or drop them by `fit.model.without`."
        return [
            Check("groups", not causes, detail if causes else "All groups were fitted.", advice)
        ]
