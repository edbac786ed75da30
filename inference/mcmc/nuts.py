"""NUTS by nutpie, on a compiled target or on a whole graph.

A target computes its costly terms and their gradient with a model's own code, so it is ready at
once, where a whole graph takes tens of seconds to compile.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Protocol
from uuid import uuid4

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from nutpie.sample import CompiledModel

from envbayes.data.core.errors import log
from envbayes.inference.core.graphs import compile_once, exact_rounding, starting_point
from envbayes.inference.jobs.executor import GRAPH_LOCK
from envbayes.inference.jobs.progress import REFRESH_SECONDS, report_progress
from envbayes.inference.mcmc.driver import (
    NO_ROLES,
    Arrays,
    ChainRunner,
    ChainSpec,
    Roles,
    Trace,
    assemble,
    run_chains,
)
from envbayes.inference.mcmc.settings import Sampler

RETRY_TARGET_ACCEPT = 0.99
RETRY_WARNING = "Some transitions diverged, so those chains start again with smaller steps."
# A target's coordinates are near a standard normal, whose motion is a rotation. So that part is
# integrated exactly, as in split HMC (Shahbaba et al. 2014). The step could then grow to a half
# turn, which only changes a draw's sign, and so it is held below a quarter turn.
SPLIT_INTEGRATOR: dict[str, Any] = {"exact_normal_trajectory": True, "max_step_size": 1.2}
# The statistics of a model that has independent parts, and how those of the parts are combined.
STATS: dict[str, Any] = {
    "diverging": np.any,
    "energy": np.nansum,
    "logp": np.nansum,
    "n_steps": np.sum,
    "step_size": np.nanmin,
    "depth": np.max,
}


class NutsTarget(Protocol):
    """A log density over one unconstrained vector."""

    @property
    def centre(self) -> np.ndarray:
        """The position about which chains start."""

    @property
    def adaptation(self) -> str:
        """How nutpie adapts the mass matrix: "diag" or "low_rank"."""

    def compile(self) -> None:
        """Make the target callable in this process."""

    def __call__(self, position: np.ndarray, /) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""

    def variables(self, position: np.ndarray, /) -> Mapping[str, np.ndarray]:
        """The model's variables at a position."""


def sample(
    graph: pm.Model,
    target: NutsTarget | Sequence[NutsTarget],
    sampler: Sampler,
    progressbar: bool,
    target_accept: float,
    roles: Roles = NO_ROLES,
) -> xr.DataTree:
    """Sample a compiled target. If any chain diverges, all start again with smaller steps.

    Parameters
    ----------
    graph
        The model, for its variables' dimensions and coordinates.
    target
        Its log density. Several targets are independent parts of the model, along the first
        dimension of each variable. They are sampled, and started again, apart.
    sampler
        The seed, the number and length of the chains, and where they run. If it sets
        `target_accept`, that stands, and nothing starts again.
    progressbar
        Whether to show progress.
    target_accept
        The acceptance rate to which the step size is tuned.
    roles
        Any variables to treat apart.

    Returns
    -------
    xarray.DataTree
        `posterior` and `sample_stats`. A draw's statistics are the worst or the sum of its parts'.
    """
    parts = list(target) if isinstance(target, Sequence) else [target]
    runners = [
        TargetRunner(part, target_accept, number, may_retry(sampler))
        for number, part in enumerate(parts)
    ]
    run = run_chains(runners, sampler, progressbar, roles)
    chains = run.traces[0]
    if isinstance(target, Sequence):
        chains = [_joined(chain) for chain in zip(*run.traces, strict=True)]
    return assemble(graph, chains, run.seconds)


def may_retry(sampler: Sampler) -> bool:
    """Whether chains that diverge may start again, which they do unless the user set the rate."""
    return sampler.target_accept is None


class NutpieRunner(ChainRunner):
    """Chains of NUTS. A later stretch goes on from the last draw, and is tuned again there."""

    target_accept: float
    retries: bool

    def learn_from(self, traces: Sequence[Trace]) -> bool:
        has_diverged = any(trace.stats["diverging"].any() for trace in traces)
        if not (has_diverged and self.retries and self.target_accept < RETRY_TARGET_ACCEPT):
            return False
        log.warning(RETRY_WARNING)
        self.target_accept = RETRY_TARGET_ACCEPT
        return True


@dataclasses.dataclass
class TargetRunner(NutpieRunner):
    """Chains of NUTS on a target, which is number `part` of a model's independent parts."""

    target: NutsTarget
    target_accept: float
    part: int = 0
    retries: bool = False

    def draw_size(self) -> int:
        return len(self.target.centre)

    def warm_up(self) -> None:
        self.target.compile()
        self.target(self.target.centre)

    def run(self, chain: ChainSpec) -> Trace:
        target, size = self.target, self.draw_size()
        with GRAPH_LOCK:
            self.warm_up()
        compiled = from_pyfunc(
            size,
            lambda: target,
            lambda *_: lambda position: {"position": position.copy()},
            [np.dtype(float)],
            [(size,)],
            ["position"],
            make_initial_point_fn=partial(_start, target, chain.start),
        )
        seed = chain.integer_seed(self.part)
        settings = SPLIT_INTEGRATOR | {"adaptation": target.adaptation}
        trace = _one_chain(compiled, chain, seed, self.target_accept, **settings)
        draws = []
        for position in trace.posterior["position"]:
            draws.append(target.variables(position))
            report_progress(chain.tune + chain.draws)
        posterior = {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
        stats = {name: values for name, values in trace.stats.items() if values.ndim == 1}
        return Trace(posterior, stats, end=trace.posterior["position"][-1])


class GraphRunner(NutpieRunner):
    """Chains of NUTS on a whole graph, which is compiled once in each process that needs it.

    Parameters
    ----------
    graph
        A model whose free variables all have gradients.
    target_accept
        The acceptance rate to which the step size is tuned.
    starts
        Each chain's initial values. By default, the model's own with jitter.
    traced
        The names of the variables to keep. By default, all.
    retries
        Whether chains that diverge start again with smaller steps.
    """

    def __init__(
        self,
        graph: pm.Model,
        target_accept: float,
        starts: Sequence[Mapping[str, Any]] | None = None,
        traced: Sequence[str] | None = None,
        retries: bool = False,
    ) -> None:
        self.retries = retries
        self.graph, self.target_accept, self.traced = graph, target_accept, traced
        self.points = [starting_point(graph, start) for start in starts or [{}]]
        self.jitter = not starts
        self.key = uuid4().hex
        self.compiled: CompiledModel | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"compiled": None}

    def draw_size(self) -> int:
        return sum(value.size for value in self.points[0].values())

    def warm_up(self) -> None:
        if self.compiled is None:
            with GRAPH_LOCK, exact_rounding():
                self.compiled = self._compile()

    def run(self, chain: ChainSpec) -> Trace:
        compiled: Any = self.compiled or compile_once(self.key, self._compile)
        start = chain.start
        if start is None and not self.jitter:
            point = self.points[chain.number]
            start = np.concatenate([point[value.name].ravel() for value in self.graph.value_vars])
        if start is not None:
            compiled = dataclasses.replace(compiled, initial_point_func=lambda _: start)
        seed = pymc_seed(chain.rng())
        trace = _one_chain(compiled, chain, seed, self.target_accept, store_unconstrained=True)
        return trace._replace(end=trace.stats.pop("unconstrained_draw")[-1].copy())

    def _compile(self) -> CompiledModel:
        compiled = nutpie.compile_pymc_model(self.graph, var_names=self.traced)
        compiled.initial_point_func(0)  # Numba compiles at the first call
        return compiled


def pymc_seed(rng: np.random.Generator) -> int:
    """Draw the seed that `pm.sample` takes from a chain's generator before the chain starts."""
    return int(rng.integers(2**30))


def run_nutpie(compiled: CompiledModel, **settings: Any) -> xr.DataTree:
    """Run nutpie on one core, and report its progress.

    A plain `nutpie.sample` swallows Ctrl-C and returns the draws so far. This raises it.

    Parameters
    ----------
    compiled
        The model.
    **settings
        Passed to `nutpie.sample`.

    Returns
    -------
    xarray.DataTree
        nutpie's result, without the tuning draws.
    """
    done = 0

    def count(chains: Sequence[Any]) -> None:  # nutpie calls this on its own thread
        nonlocal done
        done = sum(chain.finished_draws for chain in chains)

    running = nutpie.sample(
        compiled,
        cores=1,
        save_warmup=False,
        progress_bar=False,
        progress_callback=count,
        blocking=False,
        **settings,
    )
    try:
        while True:
            with suppress(TimeoutError):
                return running.wait(timeout=REFRESH_SECONDS)
            report_progress(done)
    except BaseException:
        with suppress(Exception):  # it may have stopped already
            running.cancel()
        raise


def _one_chain(
    compiled: CompiledModel, chain: ChainSpec, seed: int, target_accept: float, **settings: Any
) -> Trace:
    result = run_nutpie(
        compiled,
        seed=seed,
        chains=1,
        tune=max(chain.tune, 1),  # nutpie needs one
        draws=chain.draws,
        target_accept=target_accept,
        **settings,
    )

    def arrays(group: str) -> Arrays:
        return {str(name): values.to_numpy()[0] for name, values in result[group].data_vars.items()}

    return Trace(arrays("posterior"), arrays("sample_stats"))


def _joined(parts: Sequence[Trace]) -> Trace:
    """One chain of a model, from that chain of each of its independent parts."""
    posterior = {
        name: np.stack([part.posterior[name] for part in parts], axis=1)
        for name in parts[0].posterior
    }
    stats = {
        name: combine([part.stats[name] for part in parts], axis=0)
        for name, combine in STATS.items()
    }
    return Trace(posterior, stats)


def _start(target: NutsTarget, given: np.ndarray | None, seed: int) -> np.ndarray:
    """By default a start about the centre, drawn in where a steep density would strand a chain."""
    if given is not None:
        return given.copy()
    jitter = np.random.default_rng(seed).uniform(-1, 1, len(target.centre))
    floor = target(target.centre)[0] - 10 * len(jitter)
    for _ in range(40):
        if target(target.centre + jitter)[0] > floor:
            break
        jitter /= 2
    return target.centre + jitter
