"""The stage of a known intervention: its effect, and that of placebos. It needs no other stage."""

import math
import time
from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.logp.prior_logp import PriorLogp
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.changepoint.data.intervention import Comparison, Panel
from envbayes.models.changepoint.data.placebos import Placebo, build_placebos
from envbayes.models.changepoint.graph.effect import build_effect_graph
from envbayes.models.changepoint.options.parameters import EFFECT, EFFECT_PARAMETERS
from envbayes.models.changepoint.sampler.effect_sampler import EffectSampler

EFFECT_STREAM, PLACEBO_STREAM = 3, 4  # keep their random numbers apart from the other stages'
N_SERIES = 1000  # whole counterfactuals that are stored, over all chains
PLACEBO_DRAWS = 500


def effect_priors(comparison: Comparison, priors: Mapping[str, PriorOrConstant]) -> PriorLogp:
    """The priors of the effect's graph, which serve its placebos too."""
    prior_logp = PriorLogp(build_effect_graph(comparison, priors), (), EFFECT_PARAMETERS)
    prior_logp.compile()
    return prior_logp


def add_effect(
    idata: xr.DataTree,
    comparison: Comparison,
    priors: Mapping[str, PriorOrConstant],
    sampler: Sampler,
    progressbar: bool,
) -> None:
    """Add the group `counterfactual` to `idata`, and this stage's draws to its posterior."""
    prior_logp = effect_priors(comparison, priors)
    effect_sampler = EffectSampler(comparison, prior_logp)
    _, filtered = effect_sampler.unshear(prior_logp.start)
    filtered.draw_counterfactual(1.0, True, np.random.default_rng(0))  # compiles before forking
    started = time.perf_counter()
    seeds = np.random.SeedSequence([sampler.seed or 0, EFFECT_STREAM]).spawn(sampler.chains)
    n_series = min(math.ceil(N_SERIES / sampler.chains), sampler.draws)
    run_chain = partial(effect_sampler.run_chain, sampler.draws, n_series)
    chains = run_jobs(run_chain, seeds, sampler, "Forecasting the counterfactual", progressbar)
    values, effects, series = map(np.array, zip(*chains, strict=True))

    posterior = idata["posterior"].to_dataset()
    for name in prior_logp.kept:
        posterior[name] = ("chain", "draw"), values[..., prior_logp.places[name]]
    posterior[EFFECT] = ("chain", "draw"), effects
    posterior.attrs["sampling_time"] += time.perf_counter() - started
    idata["posterior"] = posterior
    idata["counterfactual"] = xr.Dataset(
        {"value": (("sample", "date"), np.concatenate(series))}, {"date": comparison.days}
    )


def run_placebos(
    panel: Panel,
    comparison: Comparison,
    priors: Mapping[str, PriorOrConstant],
    sampler: Sampler,
    progressbar: bool,
) -> xr.Dataset:
    """The group `placebos`: draws of each one's `effect`, with its stations and dates."""
    placebos = build_placebos(panel, comparison)
    if not placebos:
        return xr.Dataset()
    seeds = np.random.SeedSequence([sampler.seed or 0, PLACEBO_STREAM]).spawn(len(placebos))
    run = partial(_placebo_effects, effect_priors(comparison, priors))
    jobs = list(zip(placebos, seeds, strict=True))
    effects = run_jobs(run, jobs, sampler, "Running placebos", progressbar)
    labels = {
        "kind": [placebo.kind for placebo in placebos],
        "station": [placebo.station for placebo in placebos],
        "start": [str(placebo.comparison.start.date()) for placebo in placebos],
        "end": [str(placebo.comparison.end.date()) for placebo in placebos],
    }
    return xr.Dataset(
        {EFFECT: (("placebo", "sample"), np.array(effects))},
        {name: ("placebo", values) for name, values in labels.items()},
    )


def _placebo_effects(
    prior_logp: PriorLogp, job: tuple[Placebo, np.random.SeedSequence]
) -> np.ndarray:
    placebo, seed = job
    return EffectSampler(placebo.comparison, prior_logp).run_chain(PLACEBO_DRAWS, 0, seed).effect
