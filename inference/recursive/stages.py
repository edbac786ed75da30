"""Both stages in turn, with the groups that need it fitted again."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field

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
from envbayes.inference.recursive.first_stage import Group, GroupJob, StudentPrior
from envbayes.inference.recursive.second_stage import SecondStage
from envbayes.inference.recursive.settings import TwoStageSampler

MAX_ROUNDS = 5
TARGET_ESS = 1500  # of the stored draws, for each population parameter
TRIAL = {"chains": 2, "tune": 200, "draws": 200}


@dataclass
class Stages:
    """One run of two-stage sampling: call `first`, and then `second`.

    Attributes
    ----------
    groups
        The groups, by name.
    population
        Builds the population's model for a list of the groups' names.
    pooled
        The pooled variables' names.
    store
        The cache of first-stage draws, which the run reads and adds to.
    sampler, progressbar
        The run's settings, with a seed, and whether to show progress.
    earlier
        Each group that has just gained a batch, with its key from before that batch.
    draws, failed
        The proposals of each group that succeeded, and the cause for each that did not.
    fits, seconds
        The number of group fits so far, and the wall time of `first`.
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
            draws = self.store.get(self._key(name, group.key))
            if draws is not None:
                self.draws[name] = draws
        batches = {}
        for name, before in self.earlier.items():
            if name in self.groups and name not in self.draws:
                draws = self.store.get(self._key(name, before.key))
                if draws is not None:
                    batches[name] = before, draws
        # A group whose draws cannot take its batch is fitted afresh below.
        self._run(first_stage.weigh_batch, batches, "Weighing new data", first_stage.weigh_batch)
        for _, draws in batches.values():
            self.store.release(draws.attrs["key"])  # or a long run of updates keeps them all
        jobs = {name: self._job(name) for name in self.groups if name not in self.draws}
        self.failed |= self._fit(jobs, "Fitting")
        self.draws = {name: self.draws[name] for name in self.groups if name in self.draws}
        self.seconds += time.perf_counter() - started

    def second(self) -> xr.DataTree:
        """Pool the groups, refit those whose draws miss the posterior, and return the result."""
        started, sampler = time.perf_counter(), self.sampler
        model = self.population(list(self.draws))
        rounds_left = MAX_ROUNDS if sampler.refit else 0
        # New draws often need a refit, which a short trial finds sooner than a full run.
        trial = rounds_left > 0 and self._is_new().sum() > 1
        while True:
            last_started = time.perf_counter()
            settings = sampler.model_copy(update=TRIAL if trial else {})
            stage = SecondStage(model, self.pooled, self.draws, settings, self.progressbar)
            refitted = rounds_left > 0 and self._refit(stage, trial)
            if not (refitted or trial):
                break
            if refitted:
                rounds_left -= 1
            trial = refitted and rounds_left > 0
        idata, now = stage.idata(), time.perf_counter()
        if sampler.refit:
            self.store.settle(draws.key for draws in self.draws.values())
        idata["posterior"].attrs = {
            "sampling_time": self.seconds + now - started,
            "first_stage_time": self.seconds,
            "mending_time": last_started - started,
            "second_stage_time": now - last_started,
            "group_fits": self.fits,
        }
        return idata

    def failure(self) -> InputError:
        """An error that names the failed groups, with each cause once."""
        causes: dict[str, list[str]] = {}
        for name, cause in self.failed.items():
            causes.setdefault(cause, []).append(name)
        return InputError(*(f"group {listing(names)}: {cause}" for cause, names in causes.items()))

    def _is_new(self) -> np.ndarray:
        """For each group, whether its draws have yet to serve a finished fit."""
        return np.array(
            [draws.attrs["key"] not in self.store.settled for draws in self.draws.values()]
        )

    def _refit(self, stage: SecondStage, trial: bool) -> bool:
        """Refit the groups that a run of stage 2 found poor. Returns whether any was refitted."""
        # A trial asks more of new draws than the checks do, so that the full run passes. Asking
        # it of the others would often refit them when a group is added or a prior swapped.
        table = stage.table
        new = pd.Series(self._is_new() & trial, list(self.draws))[table.index]
        poor = table.index[
            diagnostics.poor_proposals(table, np.where(new, diagnostics.MARGIN, 1))
            | diagnostics.poor_first_stage(table)
            | diagnostics.weakest_groups(stage.error, MIN_ESS)
            | (diagnostics.weakest_groups(stage.error, TARGET_ESS) & new & (table.refits < 2))
        ]
        if not len(poor):
            return False
        predicted = stage.predictive()
        jobs = {
            name: self._job(name, int(table.refits[name]) + 1, StudentPrior.around(predicted[name]))
            for name in poor
        }
        failed = self._fit(jobs, "Refitting")
        for name, cause in failed.items():
            log.warning(f"Group {name} keeps its draws, as it could not be refitted: {cause}")
        return len(failed) < len(jobs)

    def _job(self, name: str, refits: int = 0, student: StudentPrior | None = None) -> GroupJob:
        # A group's seed comes from its name, so its draws do not depend on which others there are.
        sampler = self.sampler
        seed = int(digest(sampler.seed, name, refits)[:15], 16)
        sizes = sampler.group_draws, sampler.group_tune
        return GroupJob(
            self.groups[name], self.pooled, seed, *sizes, refits, student, sampler.target_accept
        )

    def _key(self, name: str, group_key: str) -> str:
        sampler = self.sampler
        sizes = sampler.group_draws, sampler.group_tune
        # Left out when it is unset, so that the keys in saved fits still match.
        accept = [] if sampler.target_accept is None else [sampler.target_accept]
        return digest(name, group_key, list(self.pooled), sampler.seed, *sizes, *accept)

    def _fit(self, jobs: Mapping[str, GroupJob], verb: str) -> dict[str, str]:
        self.fits += len(jobs)
        description = f"{verb} {len(jobs):,} groups"
        return self._run(first_stage.fit_group, jobs, description, first_stage.prepare)

    def _run[JobT](
        self,
        function: Callable[[JobT], xr.Dataset],
        jobs: Mapping[str, JobT],
        description: str,
        warm_up: Callable[[JobT], object],
    ) -> dict[str, str]:
        """Run jobs and store each result as it comes. Returns the causes of the failures."""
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
    """An error as a short cause, for a note about a group."""
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
