"""The one driver of Markov chains.

A `ChainRunner` says how to run one chain. The driver does the rest: it seeds the chains, checks
that their draws will fit in memory, compiles once, runs them as the executor's jobs with a
progress bar, lets them go on until they converge, times them, and assembles the result.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from functools import partial
from itertools import batched
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from envbayes.inference.core.graphs import ignore_blas_warning, labelled
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.jobs.interrupts import interruptible
from envbayes.inference.mcmc.settings import MAX_VALUES, Sampler
from envbayes.inference.mcmc.stopping import next_length

type Arrays = dict[str, np.ndarray]


class ChainSpec(NamedTuple):
    """One stretch of one chain. Its random numbers depend on this alone, and not on where it runs.

    Attributes
    ----------
    seed
        The seed of the whole run.
    number
        The chain's position among the `n_chains`, from 0.
    n_chains, tune, draws
        The size of the run, or of this stretch of it.
    start
        If the chain goes on from an earlier stretch, the `end` of its trace.
    """

    seed: int
    number: int
    n_chains: int
    tune: int
    draws: int
    start: Any = None

    def rng(self) -> np.random.Generator:
        """A fresh generator: the one that `pm.sample` spawns for this chain."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(self.number,)))

    def integer_seed(self, part: int = 0) -> int:
        """A 32-bit seed for this chain, on one of a model's independent parts."""
        position = part * self.n_chains + self.number
        return int(np.random.SeedSequence(self.seed).generate_state(position + 1)[position])


class RunningSummary(Protocol):
    """What a chain accumulates in place of draws that are too large to keep."""

    def merge(self, other: Self) -> None:
        """Include the summary of the next chain. Chains are merged in order."""

    def groups(self) -> Mapping[str, xr.Dataset]:
        """The groups to add to the DataTree, by name."""


class Trace(NamedTuple):
    """What one chain returns.

    Attributes
    ----------
    posterior
        Each variable's draws after tuning, with the draws on the first axis.
    stats
        The sampler's statistics, likewise.
    summary
        The chain's running summary, if it keeps one. A later stretch's takes its place.
    end
        Whatever the runner needs to go on from the last draw. It must be picklable.
    """

    posterior: Arrays
    stats: Arrays
    summary: RunningSummary | None = None
    end: Any = None


class Roles(NamedTuple):
    """The variables that a run treats apart from the others.

    Attributes
    ----------
    compact
        Large latent arrays, which are kept in single precision.
    unchecked
        Those that have no say in when the chains stop.
    """

    compact: Collection[str] = ()
    unchecked: Collection[str] = ()


NO_ROLES = Roles()


class ChainRunner(ABC):
    """A kind of chain.

    Forked workers inherit a runner as `warm_up` left it. Other workers get a pickled copy, so it
    must leave compiled code out of its pickle, and `run` must compile whatever is missing.

    Attributes
    ----------
    retunes
        Whether a later stretch is tuned again. If not, a chain goes on by smaller stretches.
    """

    description = "Sampling"
    retunes = True

    @abstractmethod
    def draw_size(self) -> int:
        """The number of values kept from each draw, for the check of memory."""

    @abstractmethod
    def warm_up(self) -> None:
        """Compile what the chains will call. This must not affect their draws."""

    @abstractmethod
    def run(self, chain: ChainSpec) -> Trace:
        """Run one chain, and call `report_progress` as it goes.

        Parameters
        ----------
        chain
            Its length, its random numbers and any start. The draws depend on nothing else.

        Returns
        -------
        Trace
            Its draws after tuning.
        """

    def learn_from(self, traces: Sequence[Trace]) -> bool:
        """Change how it runs if these chains went wrong, and say whether to start them again."""
        return False


class Run:
    """Chains of some runners, which have run for `sampler.draws` and can go on.

    Parameters
    ----------
    runners, sampler, progressbar, roles
        As for `run_chains`.

    Attributes
    ----------
    traces
        By runner and then by chain.
    sampler
        The settings, with the `draws` that the chains have reached.
    seconds
        The time that they took, which leaves out local compiling.
    """

    def __init__(
        self, runners: Sequence[ChainRunner], sampler: Sampler, progressbar: bool, roles: Roles
    ) -> None:
        self.runners, self.sampler, self.progressbar = runners, sampler.seeded(), progressbar
        self.roles, self.first_draws, self.seconds = roles, sampler.draws, 0.0
        ignore_blas_warning()
        # BLAS's rounding depends on its threads, and a worker has one.
        with interruptible(), threadpool_limits(1):
            size = sum(runner.draw_size() for runner in runners)
            sampler.check_room(size)
            if sampler.executor == "local":
                for runner in runners:
                    runner.warm_up()
        self.max_draws = min(sampler.max_draws or 0, MAX_VALUES // (sampler.chains * max(size, 1)))
        self.traces = self._from_the_start(self.runners)
        self._redo_failures()

    def converge(self) -> None:
        """Go on until the chains converge, or may go no further."""
        while self.go_on(self._variables()):
            pass

    def go_on(self, variables: Iterable[np.ndarray]) -> bool:
        """Add a stretch to each chain, if some variables need more draws and may have them.

        Parameters
        ----------
        variables
            Draws of shape (chain, draw, ...), from these chains or worked out from them.

        Returns
        -------
        bool
            Whether the chains went on, or started again.
        """
        n_draws, retunes = self.sampler.draws, self.runners[0].retunes
        length = next_length(variables, n_draws, self.max_draws, retunes)
        if length == n_draws:
            return False
        seed = np.random.SeedSequence([self.sampler.seed or 0, n_draws]).generate_state(1).item()
        stretch = {"draws": length - n_draws, "tune": self.sampler.tune if retunes else 0}
        chains = chain_specs(self.sampler.model_copy(update=stretch | {"seed": seed}))
        jobs = [
            (runner, chain._replace(start=trace.end))
            for runner, traces in zip(self.runners, self.traces, strict=True)
            for chain, trace in zip(chains, traces, strict=True)
        ]
        later = self._run(jobs, f"Going on to {length:,} draws")
        self.traces = [
            list(map(_continued, *pair)) for pair in zip(self.traces, later, strict=True)
        ]
        self.sampler = self.sampler.model_copy(update={"draws": length})
        self._redo_failures()
        return True

    def _variables(self) -> Iterator[np.ndarray]:
        for traces in self.traces:
            for name in traces[0].posterior:
                if name not in self.roles.unchecked:
                    yield np.stack([trace.posterior[name] for trace in traces])

    def _redo_failures(self) -> None:
        failed = [n for n, runner in enumerate(self.runners) if runner.learn_from(self.traces[n])]
        if len(failed) == len(self.runners):  # no finished chain sets the length
            self.sampler = self.sampler.model_copy(update={"draws": self.first_draws})
        if failed:
            again = self._from_the_start(self.runners[n] for n in failed)
            for n, traces in zip(failed, again, strict=True):
                self.traces[n] = traces

    def _from_the_start(self, runners: Iterable[ChainRunner]) -> list[list[Trace]]:
        jobs = [(runner, chain) for runner in runners for chain in chain_specs(self.sampler)]
        return self._run(jobs, jobs[0][0].description)

    def _run(self, jobs: list[tuple[ChainRunner, ChainSpec]], title: str) -> list[list[Trace]]:
        _, first = jobs[0]
        started = time.perf_counter()
        with interruptible(), threadpool_limits(1):
            traces = run_jobs(
                partial(_run_chain, self.roles.compact),
                jobs,
                self.sampler,
                title,
                self.progressbar,
                iterations=first.tune + first.draws,
                inherit=True,
            )
        self.seconds += time.perf_counter() - started
        return [list(chains) for chains in batched(traces, first.n_chains)]


def chain_specs(sampler: Sampler) -> list[ChainSpec]:
    """The chains that some settings ask for. Without a seed, a random one is taken."""
    seed = sampler.seeded().seed or 0
    size = sampler.chains, sampler.tune, sampler.draws
    return [ChainSpec(seed, number, *size) for number in range(sampler.chains)]


def sample_chains(
    graph: pm.Model,
    runner: ChainRunner,
    sampler: Sampler,
    progressbar: bool,
    roles: Roles = NO_ROLES,
) -> xr.DataTree:
    """Run a model's chains, and label their draws.

    Parameters
    ----------
    graph
        The model, for its variables' dimensions and coordinates.
    runner
        How to run one chain.
    sampler
        The seed, the number and length of the chains, and where they run.
    progressbar
        Whether to show progress.
    roles
        Any variables to treat apart.

    Returns
    -------
    xarray.DataTree
        As `assemble` describes.
    """
    run = run_chains([runner], sampler, progressbar, roles)
    return assemble(graph, run.traces[0], run.seconds)


def run_chains(
    runners: Sequence[ChainRunner], sampler: Sampler, progressbar: bool, roles: Roles = NO_ROLES
) -> Run:
    """Run `sampler.chains` chains of each runner, until they converge or have `max_draws`.

    Parameters
    ----------
    runners
        One runner, or one for each independent part of a model.
    sampler
        The seed, the number and length of the chains, and where they run.
    progressbar
        Whether to show progress.
    roles
        Any variables to treat apart.

    Returns
    -------
    Run
        The traces, and the time that they took, which leaves out local compiling.

    Raises
    ------
    InputError
        If the draws would not fit in memory, or the workers are lost.
    KeyboardInterrupt
        On Ctrl-C or SIGTERM. No partial result is returned.
    """
    run = Run(runners, sampler, progressbar, roles)
    run.converge()
    return run


def assemble(graph: pm.Model, traces: Sequence[Trace], seconds: float) -> xr.DataTree:
    """Join chains in ArviZ's format.

    Parameters
    ----------
    graph
        The model, for its variables' dimensions and coordinates.
    traces
        One for each chain, in order.
    seconds
        The time that they took, kept as the posterior's `sampling_time`.

    Returns
    -------
    xarray.DataTree
        `posterior`; `sample_stats`, if there are any; and the groups of the merged summaries.
    """
    posterior = labelled(graph, stacked([trace.posterior for trace in traces]))
    groups = {"posterior": posterior.assign_attrs(sampling_time=seconds)}
    stats = {
        name: (("chain", "draw", *(f"{name}_dim_{n}" for n in range(values.ndim - 2))), values)
        for name, values in stacked([trace.stats for trace in traces]).items()
    }
    if stats:
        groups["sample_stats"] = xr.Dataset(
            stats, {"chain": posterior.chain, "draw": posterior.draw}
        )
    summaries = [trace.summary for trace in traces if trace.summary is not None]
    if summaries:
        merged = deepcopy(summaries[0])  # the chain may yet go on
        for summary in summaries[1:]:
            merged.merge(summary)
        groups |= merged.groups()
    return xr.DataTree.from_dict(groups)


def _run_chain(compact: Collection[str], job: tuple[ChainRunner, ChainSpec]) -> Trace:
    ignore_blas_warning()
    runner, chain = job
    trace = runner.run(chain)
    for name in trace.posterior.keys() & set(compact):
        trace.posterior[name] = trace.posterior[name].astype(np.float32)
    return trace


def _continued(earlier: Trace, later: Trace) -> Trace:
    def joined(first: Arrays, second: Arrays) -> Arrays:
        return {name: np.concatenate([first[name], second[name]]) for name in first}

    posterior = joined(earlier.posterior, later.posterior)
    return later._replace(posterior=posterior, stats=joined(earlier.stats, later.stats))


def stacked(chains: Sequence[Arrays]) -> Arrays:
    """Each name's arrays, with the chains along a new first axis."""
    return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
