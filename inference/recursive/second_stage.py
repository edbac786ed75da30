"""Chains on a population model, from groups' stored draws. No group's data are in reach."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.inference.core.graphs import labelled
from envbayes.inference.diagnostics.summary import element_names
from envbayes.inference.mcmc.sampling import available_cores, sample, tracked
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.recursive import diagnostics
from envbayes.inference.recursive.chain import BATCH, Draws
from envbayes.inference.recursive.proposals import flatten
from envbayes.inference.steps.recursive import ProposalRecursive, Ready


class SecondStage:
    """One run. `table` has each group's diagnostics, and `error` its `first_stage_error`."""

    def __init__(
        self,
        model: pm.Model,
        pooled: Sequence[str],
        groups: Mapping[str, xr.Dataset],
        sampler: Sampler,
        progressbar: bool,
    ) -> None:
        others = [one for one in model.free_RVs if one.name not in pooled]
        continuous = [one for one in others if one.dtype.startswith("float")]
        variables = [model[name] for name in pooled]
        self.step = ProposalRecursive(variables, Ready(groups), population=continuous, model=model)
        self.population, self.pool = self.step.population, self.step.pool
        self.model, self.sampler = model, sampler
        with ThreadPoolExecutor(sampler.cores or available_cores()) as threads:
            if len(continuous) == len(others):
                self.draws = self._in_threads(threads, progressbar)
            else:
                self.draws = self._with_pymc(progressbar)
            used = diagnostics.draws_to_use(self.population, self.pool, len(self.draws.rows))
            psi, theta = self.draws.psi[used], self.pool.stored[self.draws.rows[used]]
            self.table, blocks = diagnostics.diagnose(
                self.population, self.pool, psi, theta, threads.map
            )
        self.shared, values = [one.name for one in others], self.population.expand(psi, theta)
        columns = flatten(values, self.shared) if others else psi
        self.error = diagnostics.first_stage_error(columns, blocks)

    def predictive(self, count: int = 400) -> dict[str, np.ndarray]:
        """Draws of each group's pooled variables from the fitted population, without its data."""
        some = np.linspace(0, len(self.draws.rows) - 1, count, dtype=int)
        theta = self.pool.stored[self.draws.rows[some]]
        fresh = self.population.predict(self.draws.psi[some], theta, self.sampler.seed or 0)
        return dict(zip(self.pool.groups, fresh.swapaxes(0, 1), strict=True))

    def idata(self) -> xr.DataTree:
        size, pool, draws = (self.sampler.chains, self.sampler.draws), self.pool, self.draws
        shared = self.population.expand(draws.psi, (pool.stored[rows] for rows in draws.rows))
        shared = {name: values.reshape(*size, *values.shape[1:]) for name, values in shared.items()}
        rows = draws.rows.reshape(*size, -1)
        own = pool.gather(rows, list(shared))
        pooled = {name: own[name].to_numpy() for name in pool.pooled}
        posterior = labelled(self.model, shared | pooled, dict.fromkeys(pooled, pool.dim))
        own = own.drop_vars(pool.pooled)
        if pool.dim not in posterior.coords:
            posterior = posterior.assign_coords({pool.dim: list(pool.groups)})
        # A group's dimension may have the name of another in the population.
        clash = [dim for dim in own.dims if posterior.sizes.get(dim) not in (None, own.sizes[dim])]
        posterior = posterior.merge(own.rename({dim: f"own_{dim}" for dim in clash}), join="left")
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
            worth = 1 / self.error.sum(axis=1)
        found = self.table.to_xarray().assign_coords(parameter=np.array(labels, str))
        return found.assign(first_stage_ess=("parameter", worth))

    def _in_threads(self, threads: ThreadPoolExecutor, progressbar: bool) -> Draws:
        """The kernel updates everything, so whole runs of draws stay in compiled code."""
        sampler, stop = self.sampler, Event()
        seeds = np.random.default_rng(sampler.seed).spawn(sampler.chains)

        def run(rng: np.random.Generator) -> list[Draws]:
            chain, parts = self.step.new_chain(sampler.tune, rng), []
            for total in (sampler.tune, sampler.draws):
                sizes = [min(BATCH, total - done) for done in range(0, total, BATCH)]
                parts = [chain.advance(size) for size in sizes if not stop.is_set()]
            return parts

        try:
            chains = tracked(threads.map(run, seeds), "Pooling the groups", progressbar, len(seeds))
            parts = [part for chain in chains for part in chain]
        finally:
            stop.set()
        return Draws(*map(np.concatenate, zip(*parts, strict=True)))

    def _with_pymc(self, progressbar: bool) -> Draws:
        """PyMC's own steps draw the population's discrete variables."""
        idata = sample(self.model, [self.step], None, self.sampler, progressbar)
        psi, theta = self.step.flat_draws(self.step.joined(idata))
        rows = self.pool.locate(theta, np.random.default_rng(self.sampler.seed))
        return Draws(psi, rows, idata["sample_stats"]["proposals_accepted"].to_numpy().ravel())
