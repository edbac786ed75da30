"""Both stages in turn, with the groups that need it fitted again."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import InputError, listing, log
from envbayes.inference.core.graphs import digest
from envbayes.inference.diagnostics.checks import MIN_ESS
from envbayes.inference.jobs.cache import JobCache
from envbayes.inference.jobs.executor import finish_jobs
from envbayes.inference.recursive import diagnostics, first_stage
from envbayes.inference.recursive.first_stage import Group, Guide, Job
from envbayes.inference.recursive.second_stage import SecondStage
from envbayes.inference.recursive.settings import TwoStageSampler

MAX_ROUNDS = 5
WANTED_ESS = 1500  # of the stored draws, for each population parameter
TRIAL = {"chains": 2, "tune": 200, "draws": 200}


@dataclass
class Stages:
    """`population` builds the model for some groups' names.

    `earlier` has each group that just gained a batch: its key before that, and models that end
    with the batch's. After a run, `draws` has the proposals of the groups that succeeded, and
    `failed` the others' causes.
    """

    groups: Mapping[str, Group]
    population: Callable[[list[str]], pm.Model]
    pooled: Sequence[str]
    store: JobCache[xr.Dataset]
    sampler: TwoStageSampler
    progressbar: bool
    earlier: Mapping[str, Group] = field(default_factory=dict)
    draws: dict[str, xr.Dataset] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    fits: int = 0
    seconds: float = 0.0

    def first(self) -> None:
        """Fit the groups that the store lacks."""
        started = time.perf_counter()
        self.store.open(self.sampler.store, self.sampler.seed)
        for name, group in self.groups.items():
            if (draws := self.store.get(self._key(name, group.key))) is not None:
                self.draws[name] = draws
        batches = {
            name: (before, draws)
            for name, before in self.earlier.items()
            if name in self.groups
            and name not in self.draws
            and (draws := self.store.get(self._key(name, before.key))) is not None
        }
        # A group whose draws cannot take its batch is fitted afresh below.
        self._run(first_stage.weigh_batch, batches, "Weighing new data", first_stage.weigh_batch)
        for _, draws in batches.values():
            self.store.release(draws.attrs["key"])  # or a long run of updates keeps them all
        jobs = {name: self._job(name) for name in self.groups if name not in self.draws}
        self.failed |= self._fit(jobs, "Fitting")
        self.draws = {name: self.draws[name] for name in self.groups if name in self.draws}
        self.seconds += time.perf_counter() - started

    def second(self) -> xr.DataTree:
        """Pool the groups, and mend those whose draws miss the posterior."""
        started, sampler = time.perf_counter(), self.sampler
        model, rounds = self.population(list(self.draws)), MAX_ROUNDS * sampler.mend
        # New draws often need mending, which a short trial finds sooner than a full run.
        trying = rounds > 0 and self._new().sum() > 1
        while True:
            last = time.perf_counter()
            settings = sampler.model_copy(update=TRIAL if trying else {})
            stage = SecondStage(model, self.pooled, self.draws, settings, self.progressbar)
            mended = rounds > 0 and self._mend(stage, trying)
            if not (mended or trying):
                break
            rounds -= mended
            trying = mended and rounds > 0
        idata, now = stage.idata(), time.perf_counter()
        if sampler.mend:
            self.store.settle(draws.key for draws in self.draws.values())
        idata["posterior"].attrs = {
            "sampling_time": self.seconds + now - started,
            "first_stage_time": self.seconds,
            "mending_time": last - started,
            "second_stage_time": now - last,
            "group_fits": self.fits,
        }
        return idata

    def failure(self) -> InputError:
        """Names the failed groups, each cause once."""
        causes: dict[str, list[str]] = {}
        for name, cause in self.failed.items():
            causes.setdefault(cause, []).append(name)
        return InputError(*(f"group {listing(names)}: {cause}" for cause, names in causes.items()))

    def _new(self) -> np.ndarray:
        return np.array([one.attrs["key"] not in self.store.settled for one in self.draws.values()])

    def _mend(self, stage: SecondStage, trial: bool) -> bool:
        # A trial asks more of new draws than the checks do, so that the full run passes. Asking
        # it of the others would often refit them when a group is added or a prior swapped.
        table = stage.table
        new = pd.Series(self._new() & trial, list(self.draws))[table.index]
        poor = table.index[
            diagnostics.poor_proposals(table, np.where(new, diagnostics.MARGIN, 1))
            | diagnostics.poor_first_stage(table)
            | diagnostics.weakest_groups(stage.error, MIN_ESS)
            | (diagnostics.weakest_groups(stage.error, WANTED_ESS) & new & (table.refits < 2))
        ]
        if not len(poor):
            return False
        fresh = stage.predictive()
        jobs = {
            name: self._job(name, int(table.refits[name]) + 1, Guide.around(fresh[name]))
            for name in poor
        }
        failed = self._fit(jobs, "Refitting")
        for name, cause in failed.items():
            log.warning(f"Group {name} keeps its draws, as it could not be refitted: {cause}")
        return len(failed) < len(jobs)

    def _job(self, name: str, refits: int = 0, guide: Guide | None = None) -> Job:
        # A group's seed comes from its name, so its draws do not depend on which others there are.
        sampler = self.sampler
        seed = int(digest(sampler.seed, name, refits)[:15], 16)
        sizes = sampler.group_draws, sampler.group_tune
        return Job(self.groups[name], self.pooled, seed, *sizes, refits, guide)

    def _key(self, name: str, group_key: str) -> str:
        sampler = self.sampler
        sizes = sampler.group_draws, sampler.group_tune
        return digest(name, group_key, list(self.pooled), sampler.seed, *sizes)

    def _fit(self, jobs: Mapping[str, Job], doing: str) -> dict[str, str]:
        self.fits += len(jobs)
        description = f"{doing} {len(jobs):,} groups"
        return self._run(first_stage.fit_group, jobs, description, first_stage.prepare)

    def _run(
        self, function: Any, jobs: Mapping[str, Any], description: str, warm_up: Any
    ) -> dict[str, str]:
        """Stores each result as it comes, and returns the causes of the failures."""
        names, failed = list(jobs), {}
        arguments = list(jobs.values()), self.sampler, description, self.progressbar, warm_up
        with closing(finish_jobs(function, *arguments)) as outcomes:
            for number, outcome in outcomes:
                name = names[number]
                if isinstance(outcome, Exception):
                    failed[name] = cause_of(outcome)
                else:
                    key = self._key(name, self.groups[name].key)
                    self.draws[name] = outcome.assign_attrs(key=key)
                    self.store.put(key, self.draws[name])
        return {name: failed[name] for name in names if name in failed}


def cause_of(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
