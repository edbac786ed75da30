"""Prior-proposal-recursive updating (Hooten, Johnson and Brost 2021), for any PyMC model."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from envbayes.data.core.errors import InputError
from envbayes.inference.core.graphs import built, varies_by_observation
from envbayes.inference.core.posterior import Posterior
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import summarize
from envbayes.inference.jobs.executor import GRAPH_LOCK, run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.recursive import batches, diagnostics, kernels
from envbayes.inference.recursive.nuts import Nuts
from envbayes.inference.recursive.proposals import MIN_DRAWS, flatten

MOVES_A_DRAW = 5  # accepted proposals between the draws that are kept
ADVICE = "Few earlier draws lie where the new posterior does. Let the update rejuvenate them."

type Build = Callable[[], pm.Model]
type Whole = Callable[[], Sequence[pm.Model]]


class Sequential:
    """A model whose data come in batches.

    `batch_model` is a function from one batch to a `pm.Model` with the priors and that batch's
    likelihood, given any earlier batches. `batch` is the first.
    """

    def __init__(self, batch_model: Callable[[Any], pm.Model], batch: Any) -> None:
        self.batch_model, self.batch = batch_model, batch
        self.graph = built(batch_model, batch)

    def fit(self, *, progressbar: bool = True, **sampler: Any) -> SequentialFit:
        """Sample the first batch's posterior by NUTS. Takes a spec's [sampler] keys."""
        settings = Sampler.parse({"draws": 2000} | sampler, "sampler").seeded()
        idata = _fresh(
            lambda: [self.graph], settings, np.random.default_rng(settings.seed), progressbar
        )
        return SequentialFit(self.batch_model, [self.batch], idata, settings)

    def from_draws(self, idata: xr.DataTree, **sampler: Any) -> SequentialFit:
        """Start from the first batch's posterior as any sampler drew it."""
        if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
            raise InputError("from_draws takes ArviZ data with a posterior, as pm.sample returns.")
        posterior = idata["posterior"].to_dataset().transpose("chain", "draw", ...)
        for name, shape in batches.parameter_shapes(self.graph).items():
            if name not in posterior or posterior[name].shape[2:] != shape:
                raise InputError(f"the draws need '{name}', of shape {shape}. Use the same model.")
        if posterior.sizes["draw"] < MIN_DRAWS:
            raise InputError(f"there are only {posterior.sizes['draw']} draws. Draw thousands.")
        stale = [
            one.name for one in self.graph.deterministics if varies_by_observation(one, self.graph)
        ]
        posterior = posterior.drop_vars(stale, errors="ignore")
        posterior.attrs = {"sampling_time": 0.0} | posterior.attrs
        size = {"chains": posterior.sizes["chain"], "draws": posterior.sizes["draw"]}
        groups = {"posterior": posterior, "sample_stats": idata.children.get("sample_stats")}
        tree = xr.DataTree.from_dict({key: one for key, one in groups.items() if one is not None})
        settings = Sampler.parse(sampler | size, "sampler").seeded()
        return SequentialFit(self.batch_model, [self.batch], tree, settings)


class SequentialFit(Posterior):
    """The posterior after some `batches`."""

    def __init__(
        self,
        batch_model: Callable[[Any], pm.Model],
        batches: Sequence[Any],
        idata: xr.DataTree,
        sampler: Sampler,
    ) -> None:
        super().__init__(idata, sampler)
        self.batch_model, self.batches = batch_model, list(batches)

    def update(
        self, batch: Any, *, progressbar: bool = True, mend: bool = True, **sampler: Any
    ) -> SequentialFit:
        """The posterior after one more batch, from the present draws and that batch alone.

        With `mend`, draws that have worn too thin are rejuvenated by NUTS on all the batches.
        """
        settings = Sampler.parse(self.sampler.arguments() | sampler, "sampler")
        every = [*self.batches, batch]
        builds = [partial(built, self.batch_model, one) for one in every]
        ends = builds[0], builds[-1]
        idata = recursive_update(
            self.idata, ends, lambda: [build() for build in builds], settings, mend, progressbar
        )
        return SequentialFit(self.batch_model, every, idata, settings)

    def diagnostics(self) -> pd.DataFrame:
        """For each update: the acceptance rate, effective number of distinct draws and Pareto k."""
        return history(self.idata)

    def sampler_checks(self) -> list[Check]:
        return update_checks(self.idata)


def history(idata: xr.DataTree) -> pd.DataFrame:
    found = idata.children.get("updates")
    return pd.DataFrame() if found is None else found.to_dataset().to_dataframe()


def update_checks(idata: xr.DataTree) -> list[Check]:
    """None for fresh draws. Otherwise those of every update since the draws were last fresh."""
    table = history(idata)
    if table.empty or table.rejuvenated.iloc[-1]:
        return []
    since = table[table.rejuvenated[::-1].cumsum()[::-1] == 0]
    return diagnostics.proposal_checks(since.rename("batch {}".format), ADVICE)


def recursive_update(
    idata: xr.DataTree,
    ends: tuple[Build, Build],
    whole: Whole,
    sampler: Sampler,
    mend: bool,
    progressbar: bool,
) -> xr.DataTree:
    """Update a posterior by one batch.

    `ends` build the first batch's model and the new one's, and `whole` models that hold all the
    data between them. The result's group `updates` has a row of diagnostics for each update so far.
    """
    started, earlier = time.perf_counter(), history(idata)
    number = len(earlier) + 2
    rng = np.random.default_rng([sampler.seed or 0, 2, number])
    posterior = idata["posterior"].to_dataset()
    if (posterior.sizes["chain"], posterior.sizes["draw"]) != (sampler.chains, sampler.draws):
        raise InputError("an update keeps the fit's `chains` and `draws`. Leave them out.")
    free = [one.name for one in ends[0]().free_RVs]
    chains = [
        {name: posterior[name].values[n] for name in free} for n in range(posterior.sizes["chain"])
    ]
    jobs = [(*ends, chain) for chain in chains]
    with threadpool_limits(1):
        weighed = run_jobs(_weigh, jobs, sampler, "Weighing the batch", progressbar, _warm_up)
        worn = not earlier.empty and not earlier.rejuvenated.iloc[-1]
        efficiency = earlier.efficiency.iloc[-1] if worn else None
        row = _judge(np.array(weighed), posterior[free], efficiency)
        thin = int(np.ceil(MOVES_A_DRAW / max(row["acceptance"], 1e-3)))
        rows = np.array([kernels.independence_chain(one, thin, rng) for one in weighed])
        updated = _resample(idata, rows)
        poor = diagnostics.poor_proposals(pd.DataFrame([row]), diagnostics.MARGIN).item()
        row["rejuvenated"] = mend and poor
        if row["rejuvenated"]:
            last = updated["posterior"].to_dataset().isel(draw=-1)
            starts = [{name: last[name].values[n] for name in free} for n in range(len(chains))]
            updated = _fresh(whole, sampler, rng, progressbar, starts)
    table = pd.DataFrame([*earlier.to_dict("records"), row])
    updated["updates"] = table.set_axis(pd.RangeIndex(2, number + 1, name="batch")).to_xarray()
    updated["posterior"].attrs = {"sampling_time": time.perf_counter() - started}
    return updated


def _weigh(job: tuple[Build, Build, dict[str, np.ndarray]]) -> np.ndarray:
    first, last, draws = job
    with GRAPH_LOCK:
        return batches.at_draws(batches.log_likelihood(last(), first()), draws)


def _warm_up(job: tuple[Build, Build, dict[str, np.ndarray]]) -> None:
    _weigh((*job[:2], {name: values[:1] for name, values in job[2].items()}))


def _judge(log_weight: np.ndarray, draws: xr.Dataset, efficiency: float | None) -> dict[str, Any]:
    """Copies of one draw, from an earlier update, count as one with their weights added."""
    if efficiency is None:
        efficiency = min(summarize(draws).ess_bulk.min() / log_weight.size, 1)
    weights = log_weight.ravel().copy()
    acceptance = kernels.normalise(weights)
    joined = {str(name): one.values.reshape(log_weight.size, -1) for name, one in draws.items()}
    if any(one.dtype.kind == "f" for one in joined.values()):
        kind = np.unique(flatten(joined, list(joined)), axis=0, return_inverse=True)[1]
        weights = np.bincount(kind, weights)
    return {
        "acceptance": acceptance,
        "effective_draws": efficiency / (weights @ weights),
        "pareto_k": diagnostics.pareto_k(weights),
        "efficiency": efficiency,
    }


def _resample(idata: xr.DataTree, rows: np.ndarray) -> xr.DataTree:
    """Each chain proposes from its own draws, so R-hat still compares independent runs."""
    groups, chains = {}, np.arange(len(rows))[:, None]
    for name in {"posterior", "sample_stats"} & set(idata.children):
        group = idata[name].to_dataset()
        if name == "sample_stats":
            # A divergence casts doubt on the whole run, whether or not its draw is chosen again.
            groups[name] = group[[key for key in group if key == "diverging"]]
        else:
            groups[name] = group.copy(data={k: v.values[chains, rows] for k, v in group.items()})
    return xr.DataTree.from_dict(dict(sorted(groups.items())))


def _fresh(
    whole: Whole,
    sampler: Sampler,
    rng: np.random.Generator,
    progressbar: bool,
    starts: Sequence[dict[str, Any]] | None = None,
) -> xr.DataTree:
    """NUTS on all the data, with a job for each chain."""
    started, settings = time.perf_counter(), {"draws": sampler.draws, "tune": sampler.tune}
    jobs = [
        (whole, settings | {"seed": int(seed), "start": starts and starts[n]})
        for n, seed in enumerate(rng.integers(2**62, size=sampler.chains))
    ]
    chains = run_jobs(_chain, jobs, sampler, "Sampling all the data", progressbar, _sampler)
    posterior = xr.concat([draws for draws, _ in chains], "chain")
    posterior = posterior.assign_coords(chain=np.arange(sampler.chains))
    posterior.attrs["sampling_time"] = time.perf_counter() - started
    diverging = ("chain", "draw"), np.concatenate([flags for _, flags in chains])
    stats = xr.Dataset({"diverging": diverging}, {"chain": posterior.chain, "draw": posterior.draw})
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})


def _sampler(job: tuple[Whole, dict[str, Any]]) -> Nuts:
    with GRAPH_LOCK:
        models = job[0]()
        return Nuts(models[0], batches.later_batches(models))


def _chain(job: tuple[Whole, dict[str, Any]]) -> tuple[xr.Dataset, np.ndarray]:
    return _sampler(job).sample(chains=1, target_accept=0.9, **job[1])
