"""Chains on a population model, from groups' stored draws. No group's data are in reach."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.inference.core.graphs import labelled
from envbayes.inference.diagnostics.summary import element_names
from envbayes.inference.jobs.executor import available_cores
from envbayes.inference.jobs.progress import report_progress
from envbayes.inference.mcmc.driver import ChainRunner, ChainSpec, Trace, run_chains
from envbayes.inference.mcmc.sampling import sample
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.recursive import diagnostics
from envbayes.inference.recursive.chain import BATCH, Draws
from envbayes.inference.recursive.proposals import flatten
from envbayes.inference.steps.recursive import ProposalRecursive, Ready


class PoolingRunner(ChainRunner):
    """Chains in which the kernel updates every variable, so batches of draws stay compiled."""

    description = "Pooling the groups"

    def __init__(self, step: ProposalRecursive) -> None:
        self.step = step

    def draw_size(self) -> int:
        population = self.step.population
        return len(population.flatten(population.start)) + len(self.step.pool.groups)

    def warm_up(self) -> None:
        self.step.new_chain(1, np.random.default_rng(0)).advance(1)

    def run(self, chain: ChainSpec) -> Trace:
        state = self.step.new_chain(chain.tune, chain.rng())

        def advance(draws: int) -> list[Draws]:
            batches = []
            for done in range(0, draws, BATCH):
                batches.append(state.advance(min(BATCH, draws - done)))
                report_progress(state.done)
            return batches

        advance(chain.tune)
        psi, rows, accepted = map(np.concatenate, zip(*advance(chain.draws), strict=True))
        return Trace({"psi": psi, "rows": rows}, {"accepted": accepted})


class SecondStage:
    """One run of the second stage, which is sampled on construction.

    Parameters
    ----------
    model
        The population model.
    pooled
        The names of its variables that have the groups as their first dimension.
    groups
        Each group's stored draws, as proposals.
    sampler
        The seed, the chains' length, and where they run.
    progressbar
        Whether to show progress.

    Attributes
    ----------
    table
        Each group's diagnostics.
    error
        The `first_stage_error` of each population parameter, by group.
    """

    def __init__(
        self,
        model: pm.Model,
        pooled: Sequence[str],
        groups: Mapping[str, xr.Dataset],
        sampler: Sampler,
        progressbar: bool,
    ) -> None:
        others = [variable for variable in model.free_RVs if variable.name not in pooled]
        continuous = [variable for variable in others if variable.dtype.startswith("float")]
        variables = [model[name] for name in pooled]
        self.step = ProposalRecursive(variables, Ready(groups), population=continuous, model=model)
        self.population, self.pool = self.step.population, self.step.pool
        self.model, self.sampler = model, sampler
        if len(continuous) == len(others):
            self.draws = self._with_kernel(progressbar)
        else:
            self.draws = self._with_pymc(progressbar)
        used = diagnostics.draws_to_use(self.population, self.pool, len(self.draws.rows))
        psi, theta = self.draws.psi[used], self.pool.stored[self.draws.rows[used]]
        with ThreadPoolExecutor(sampler.cores or available_cores()) as threads:
            self.table, blocks = diagnostics.diagnose(
                self.population, self.pool, psi, theta, threads.map
            )
        self.shared = [variable.name for variable in others]
        values = self.population.expand(psi, theta)
        columns = flatten(values, self.shared) if others else psi
        self.error = diagnostics.first_stage_error(columns, blocks)

    def predictive(self, count: int = 400) -> dict[str, np.ndarray]:
        """Draws of each group's pooled variables from the fitted population, without its data."""
        some = np.linspace(0, len(self.draws.rows) - 1, count, dtype=int)
        theta = self.pool.stored[self.draws.rows[some]]
        fresh = self.population.predict(self.draws.psi[some], theta, self.sampler.seed or 0)
        return dict(zip(self.pool.groups, fresh.swapaxes(0, 1), strict=True))

    def idata(self) -> xr.DataTree:
        """The posterior of the population and the groups, with statistics and diagnostics."""
        size, pool, draws = (self.sampler.chains, self.sampler.draws), self.pool, self.draws
        shared = self.population.expand(draws.psi, (pool.stored[rows] for rows in draws.rows))
        shared = {name: values.reshape(*size, *values.shape[1:]) for name, values in shared.items()}
        rows = draws.rows.reshape(*size, -1)
        gathered = pool.gather(rows, list(shared))
        pooled = {name: gathered[name].to_numpy() for name in pool.pooled}
        posterior = labelled(self.model, shared | pooled, dict.fromkeys(pooled, pool.dim))
        gathered = gathered.drop_vars(pool.pooled)
        if pool.dim not in posterior.coords:
            posterior = posterior.assign_coords({pool.dim: list(pool.groups)})
        # A group's dimension may have the name of another in the population.
        renamed = {
            dim: f"own_{dim}"
            for dim, length in gathered.sizes.items()
            if posterior.sizes.get(dim, length) != length
        }
        posterior = posterior.merge(gathered.rename(renamed), join="left")
        accepted = (("chain", "draw"), draws.accepted.reshape(size))
        labels = {dim: posterior[dim] for dim in ("chain", "draw")}
        return xr.DataTree.from_dict(
            {
                "posterior": posterior,
                "sample_stats": xr.Dataset({"proposals_accepted": accepted}, labels),
                "diagnostics": self._diagnostics(posterior),
            }
        )

    def _diagnostics(self, posterior: xr.Dataset) -> xr.Dataset:
        labels = [label for name in self.shared for label in element_names(posterior[name])]
        with np.errstate(divide="ignore"):
            ess = 1 / self.error.sum(axis=1)
        found = self.table.to_xarray().assign_coords(parameter=np.array(labels, str))
        return found.assign(first_stage_ess=("parameter", ess))

    def _with_kernel(self, progressbar: bool) -> Draws:
        (traces,) = run_chains([PoolingRunner(self.step)], self.sampler, progressbar).traces
        chains = [Draws(**trace.posterior, **trace.stats) for trace in traces]
        return Draws(*map(np.concatenate, zip(*chains, strict=True)))

    def _with_pymc(self, progressbar: bool) -> Draws:
        """PyMC's gathered steps draw the population's discrete variables."""
        idata = sample(self.model, [self.step], None, self.sampler, progressbar)
        psi, theta = self.step.flat_draws(self.step.joined(idata))
        rows = self.pool.locate(theta, np.random.default_rng(self.sampler.seed))
        return Draws(psi, rows, idata["sample_stats"]["proposals_accepted"].to_numpy().ravel())
