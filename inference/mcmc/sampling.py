"""Samples a graph with step methods or NUTS, as `pm.sample` would, but through the executor."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.util import get_default_varnames

from envbayes.data.core.errors import InputError, listing
from envbayes.inference.core.graphs import ignore_blas_warning
from envbayes.inference.jobs.executor import GRAPH_LOCK
from envbayes.inference.jobs.interrupts import interruptible
from envbayes.inference.jobs.progress import report_progress
from envbayes.inference.mcmc.driver import (
    NO_ROLES,
    Arrays,
    ChainRunner,
    ChainSpec,
    Roles,
    RunningSummary,
    Trace,
    chain_specs,
    sample_chains,
    stacked,
)
from envbayes.inference.mcmc.nuts import GraphRunner, may_retry, pymc_seed
from envbayes.inference.mcmc.settings import Sampler

# Hierarchical posteriors have funnels, where NUTS's default of 0.8 leaves stray divergences.
TARGET_ACCEPT = 0.85
# ArviZ's names for the statistics of PyMC's steps. Those in UNSAVED_STATS are dropped.
ARVIZ_STATS = {
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "model_logp": "lp",
    "tree_size": "n_steps",
}
UNSAVED_STATS = {"in_warmup", "tune", "warning"}

type StepMethod = BlockedStep | CompoundStep


class PointSummary(RunningSummary, Protocol):
    """A running summary that is fed each point of a chain of step methods."""

    def add(self, point: Arrays) -> None:
        """Include a draw after tuning. It has every value variable, traced or not."""


def sample(
    graph: pm.Model,
    steps: Sequence[StepMethod],
    starts: list[dict[str, Any]] | None,
    sampler: Sampler,
    progressbar: bool,
    target_accept: float = TARGET_ACCEPT,
    traced: Sequence[str] | None = None,
    summary: Callable[[ChainSpec], PointSummary] | None = None,
    roles: Roles = NO_ROLES,
) -> xr.DataTree:
    """Sample a graph. With step methods, the draws are those of `pm.sample` at the same seed.

    Parameters
    ----------
    graph
        The model.
    steps
        Step methods, in the order that they run. PyMC's own follow, for the variables that have
        none. With no steps at all, nutpie samples a graph that has a gradient.
    starts
        Each chain's initial values. By default, the model's own.
    sampler
        The seed, the number and length of the chains, and where they run.
    progressbar
        Whether to show progress.
    target_accept
        NUTS's acceptance rate if there are no `steps`. Beside them, NUTS takes
        `sampler.target_accept`, or else PyMC's default. If nutpie diverges at a rate that
        the user did not set, its chains start again with smaller steps.
    traced
        The names of the variables to keep. By default, all.
    summary
        Makes a chain's running summary, for what is too large to trace. It needs step methods.
    roles
        Any variables to treat apart.

    Returns
    -------
    xarray.DataTree
        The groups that `pm.sample` writes, and those of the summary.

    Raises
    ------
    InputError
        If there is nothing to sample, or the arguments do not match the graph or each other.
    KeyboardInterrupt
        On Ctrl-C or SIGTERM.
    """
    _check_arguments(graph, starts, sampler, traced)
    sampler = sampler.seeded()
    ignore_blas_warning()
    with interruptible():
        automatic = {}
        # PyMC builds the whole log density to choose steps, even if no variable needs one.
        if set(graph.value_vars) != {value for step in steps for value in step.vars}:
            _, automatic = assign_step_methods(graph, list(steps))
        runner: ChainRunner
        if not steps and list(automatic) == [pm.NUTS]:
            if summary is not None:
                raise InputError("summary: nutpie keeps no running summary. Give step methods.")
            runner = GraphRunner(graph, target_accept, starts, traced, may_retry(sampler))
        else:
            points = _initial_points(graph, starts, sampler)
            accept = sampler.target_accept if steps else target_accept
            options = {"nuts": {"target_accept": accept}} if accept and pm.NUTS in automatic else {}
            methods = instantiate_steppers(
                graph, list(steps), automatic, step_kwargs=options, initial_point=points[0]
            )
            step = CompoundStep(methods) if isinstance(methods, list) else methods
            runner = StepRunner(graph, step, points, traced, summary, bool(sampler.max_draws))
        idata = sample_chains(graph, runner, sampler, progressbar, roles)
    idata["posterior"].attrs["tuning_steps"] = sampler.tune
    if isinstance(runner, GraphRunner):  # nutpie writes this group even if it stays empty
        idata["constant_data"] = xr.Dataset()
    return completed(idata, graph)


class StepRunner(ChainRunner):
    """Chains of a step method. A later stretch goes on from the last point, and is tuned again.

    Parameters
    ----------
    graph
        The model.
    step
        Updates all its free variables.
    points
        Each chain's initial point, by value variable.
    traced, summary
        As for `sample`.
    may_learn
        Whether the chains may start again, once, after the step's `learn` has improved it.
    """

    def __init__(
        self,
        graph: pm.Model,
        step: StepMethod,
        points: Sequence[Arrays],
        traced: Sequence[str] | None = None,
        summary: Callable[[ChainSpec], PointSummary] | None = None,
        may_learn: bool = False,
    ) -> None:
        self.may_learn = may_learn and hasattr(step, "learn")
        self.graph, self.step, self.points = graph, step, points
        self.traced, self.summary = traced, summary
        self.untuned = step.sampling_state
        self.recorder: _Recorder | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"recorder": None}

    def draw_size(self) -> int:
        return sum(
            self.points[0][self.graph.rvs_to_values[variable].name].size
            for variable in self.graph.free_RVs
            if self.traced is None or variable.name in self.traced
        )

    def warm_up(self) -> None:
        self._recorder()
        self.step.step(deepcopy(self.points[0]))

    def run(self, chain: ChainSpec) -> Trace:
        step, record, rng = self.step, self._recorder(), chain.rng()
        pymc_seed(rng)  # spent on the initial point
        step.sampling_state = self.untuned
        step.setup_chain(rng, chain.tune, chain.draws)
        step.tune = chain.tune > 0
        if hasattr(step, "reset_tuning"):
            step.reset_tuning()
        posterior = {
            name: np.empty((chain.draws, *value.shape), value.dtype)
            for name, value in record(self.points[0]).items()
        }
        stats = [
            {name: np.zeros(chain.draws, dtype) for name, dtype in dtypes.items()}
            for dtypes in step.stats_dtypes
        ]
        if chain.start is None:
            point = deepcopy(self.points[chain.number])
            summary = self.summary(chain) if self.summary else None
        else:
            point, summary = deepcopy(chain.start)
        draws = iterate(step, point, chain.tune, chain.draws)
        for number, (point, reports) in enumerate(draws):
            for name, value in record(point).items():
                posterior[name][number] = value
            for columns, report in zip(stats, reports, strict=False):
                for name, value in report.items():
                    columns[name][number] = value
            if summary is not None:
                summary.add(point)
        return Trace(posterior, _merged_stats(stats), summary, (point, summary))

    def learn_from(self, traces: Sequence[Trace]) -> bool:
        if self.may_learn and self.step.learn(stacked([trace.posterior for trace in traces])):
            self.may_learn = False
            return True
        return False

    def _recorder(self) -> "_Recorder":
        if self.recorder is None:
            with GRAPH_LOCK:
                self.recorder = _Recorder(self.graph, self.traced)
                self.recorder(self.points[0])  # Numba compiles at the first call
        return self.recorder


def iterate(
    step: StepMethod, point: Arrays, tune: int, draws: int
) -> Iterator[tuple[Arrays, list[dict[str, Any]]]]:
    """Drive a step method through one chain, and report its progress.

    Parameters
    ----------
    step
        A step method whose `setup_chain` has been called.
    point
        The initial point.
    tune, draws
        The numbers of tuning steps and of draws.

    Yields
    ------
    tuple
        The point and the statistics of each draw after tuning.
    """
    for number in range(tune + draws):
        if number == tune:
            step.stop_tuning()
        point, stats = step.step(point)
        report_progress(number + 1)
        if number >= tune:
            yield point, stats


class _Recorder:
    """Computes the traced variables, on their natural scale, from a point."""

    def __init__(self, graph: pm.Model, traced: Sequence[str] | None) -> None:
        if traced is None:
            outputs = graph.unobserved_value_vars
        else:
            chosen = [variable for variable in graph.unobserved_RVs if variable.name in traced]
            outputs = graph.replace_rvs_by_values(chosen)
        names = [output.name for output in outputs]
        self.positions = {name: names.index(name) for name in get_default_varnames(names, False)}
        self.dtypes = {value.name: value.dtype for value in graph.value_vars}
        self.function = graph.compile_fn(
            [pytensor.Out(output, borrow=True) for output in outputs],
            inputs=[pytensor.In(value, borrow=True) for value in graph.value_vars],
            point_fn=False,
            on_unused_input="ignore",
            trust_input=True,
        )

    def __call__(self, point: Arrays) -> Arrays:
        inputs = [np.asarray(point[name], dtype) for name, dtype in self.dtypes.items()]
        values = self.function(*inputs)
        return {name: values[position] for name, position in self.positions.items()}


def check_free_variables(graph: pm.Model) -> None:
    """Refuse a graph that has nothing to sample."""
    if not graph.free_RVs:
        raise InputError("priors: every parameter is fixed. Give one a distribution.")


def _check_arguments(
    graph: pm.Model, starts: Sequence[object] | None, sampler: Sampler, traced: Sequence[str] | None
) -> None:
    check_free_variables(graph)
    if starts is not None and len(starts) != sampler.chains:
        raise InputError(f"starts: has {len(starts)} for {sampler.chains} chains. Give one each.")
    known = {variable.name for variable in graph.unobserved_RVs}
    if unknown := [name for name in traced or [] if name not in known]:
        raise InputError(f"traced: the graph has no {listing(unknown)}. Name its variables.")


def _initial_points(
    graph: pm.Model, starts: list[dict[str, Any]] | None, sampler: Sampler
) -> list[Arrays]:
    overrides: Any = starts
    functions = make_initial_point_fns_per_chain(
        model=graph, overrides=overrides, jitter_rvs=set(), chains=sampler.chains
    )
    return [functions[chain.number](pymc_seed(chain.rng())) for chain in chain_specs(sampler)]


def _merged_stats(by_step: Sequence[Arrays]) -> Arrays:
    """A statistic that several steps report gains a last axis, with an element for each."""
    columns: dict[str, list[np.ndarray]] = {}
    for stats in by_step:
        for name, values in stats.items():
            if name not in UNSAVED_STATS:
                columns.setdefault(ARVIZ_STATS.get(name, name), []).append(values)
    return {
        name: np.stack(arrays, axis=-1) if len(arrays) > 1 else arrays[0]
        for name, arrays in columns.items()
    }


def completed(idata: xr.DataTree, graph: pm.Model) -> xr.DataTree:
    """Add what else `pm.sample` writes: an index for every dimension, and the graph's data."""
    for name in idata.children.keys() & {"posterior", "sample_stats"}:
        group = idata[name].to_dataset()
        indexes = {dim: np.arange(size) for dim, size in group.sizes.items() if dim not in group}
        idata[name] = group.assign_coords(indexes)
    data = pm.to_inference_data(prior={}, model=graph)
    for name in ("observed_data", "constant_data"):
        if name in data.children:
            idata[name] = data[name].to_dataset()
    return idata
