"""The one driver of Markov chains.

A `ChainRunner` says how to run one chain. The driver does the rest: it seeds the chains, checks
that their draws will fit in memory, compiles once, runs them as the executor's jobs with a
progress bar, times them, and assembles the result.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from envbayes.inference.core.graphs import ignore_blas_warning, labelled
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.jobs.interrupts import interruptible
from envbayes.inference.mcmc.settings import Sampler

type Arrays = dict[str, np.ndarray]


class ChainSpec(NamedTuple):
    """One chain of a run. Its random numbers depend on this alone, and not on where it runs.

    Attributes
    ----------
    seed
        The seed of the whole run.
    number
        The chain's position among the `n_chains`, from 0.
    n_chains, tune, draws
        The size of the run.
    """

    seed: int
    number: int
    n_chains: int
    tune: int
    draws: int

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
        The chain's running summary, if it keeps one.
    """

    posterior: Arrays
    stats: Arrays
    summary: RunningSummary | None = None


class Run(NamedTuple):
    """Finished chains: `traces` by runner and then by chain, and the `seconds` that they took."""

    traces: list[list[Trace]]
    seconds: float


class ChainRunner(ABC):
    """A kind of chain.

    Forked workers inherit a runner as `warm_up` left it. Other workers get a pickled copy, so it
    must leave compiled code out of its pickle, and `run` must compile whatever is missing.
    """

    description = "Sampling"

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
            Its length and its random numbers. The draws must not depend on any earlier call.

        Returns
        -------
        Trace
            Its draws after tuning.
        """


def chain_specs(sampler: Sampler) -> list[ChainSpec]:
    """The chains that some settings ask for. Without a seed, a random one is taken."""
    seed = sampler.seeded().seed or 0
    size = sampler.chains, sampler.tune, sampler.draws
    return [ChainSpec(seed, number, *size) for number in range(sampler.chains)]


def sample_chains(
    graph: pm.Model, runner: ChainRunner, sampler: Sampler, progressbar: bool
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

    Returns
    -------
    xarray.DataTree
        As `assemble` describes.
    """
    run = run_chains([runner], sampler, progressbar)
    return assemble(graph, run.traces[0], run.seconds)


def run_chains(runners: Sequence[ChainRunner], sampler: Sampler, progressbar: bool) -> Run:
    """Run `sampler.chains` chains of each runner, all as jobs of one batch.

    Parameters
    ----------
    runners
        One runner, or one for each independent part of a model.
    sampler
        The seed, the number and length of the chains, and where they run.
    progressbar
        Whether to show progress.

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
    ignore_blas_warning()
    # BLAS's rounding depends on its threads, and a worker has one.
    with interruptible(), threadpool_limits(1):
        sampler.check_room(sum(runner.draw_size() for runner in runners))
        if sampler.executor == "local":
            for runner in runners:
                runner.warm_up()
        chains = chain_specs(sampler)
        started = time.perf_counter()
        traces = run_jobs(
            _run_chain,
            [(runner, chain) for runner in runners for chain in chains],
            sampler,
            runners[0].description,
            progressbar,
            iterations=sampler.tune + sampler.draws,
            inherit=True,
        )
    firsts = range(0, len(traces), len(chains))
    by_runner = [traces[first : first + len(chains)] for first in firsts]
    return Run(by_runner, time.perf_counter() - started)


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
    posterior = labelled(graph, _stacked([trace.posterior for trace in traces]))
    groups = {"posterior": posterior.assign_attrs(sampling_time=seconds)}
    stats = {
        name: (("chain", "draw", *(f"{name}_dim_{n}" for n in range(values.ndim - 2))), values)
        for name, values in _stacked([trace.stats for trace in traces]).items()
    }
    if stats:
        groups["sample_stats"] = xr.Dataset(
            stats, {"chain": posterior.chain, "draw": posterior.draw}
        )
    summaries = [trace.summary for trace in traces if trace.summary is not None]
    if summaries:
        for summary in summaries[1:]:
            summaries[0].merge(summary)
        groups |= summaries[0].groups()
    return xr.DataTree.from_dict(groups)


def _run_chain(job: tuple[ChainRunner, ChainSpec]) -> Trace:
    ignore_blas_warning()
    runner, chain = job
    return runner.run(chain)


def _stacked(chains: Sequence[Arrays]) -> Arrays:
    return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
