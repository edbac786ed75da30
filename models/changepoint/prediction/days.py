"""Each day's log-likelihood given its past, at the posterior's draws."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.prediction.day_kernels import day_log_likelihood
from envbayes.models.changepoint.sampler.chains import initial_point
from envbayes.models.changepoint.sampler.steps import GstarGibbs

FIRST_SWEEPS, SWEEPS = 50, 2  # of the latent terms: at a chain's first draw, and at each later one
SEED_STREAM = 5  # keeps these random numbers apart from the stages'


def pointwise(step: GstarGibbs, posterior: xr.Dataset, sampler: Sampler) -> np.ndarray:
    """(chain, draw, day with a reading): the terms of `at_state`.

    A fit does not store the gaps, the shared signal or the drift, so each draw's are drawn again.
    """
    seeds = np.random.SeedSequence([sampler.seed or 0, SEED_STREAM]).spawn(posterior.sizes["chain"])
    chains = [
        ({str(name): draws.to_numpy()[number] for name, draws in posterior.items()}, seed)
        for number, seed in enumerate(seeds)
    ]
    run = partial(_chain, step)
    first = {name: draws[:1] for name, draws in chains[0][0].items()}
    run((first, seeds[0]))  # compiles here, and so not in every worker
    return np.array(run_jobs(run, chains, sampler, "Scoring the days", progressbar=False))


def at_state(step: GstarGibbs) -> np.ndarray:
    """(n_days,): the log density of each day's readings, given the step's state on earlier days."""
    data, params = step.data, step.scalars.params
    innovations, sds = np.zeros((2, len(data.y)))
    if step.shared:
        signal, correlation = step.shared.values, float(params[names.SHARED_CORRELATION])
        innovations = signal - correlation * np.append(0, signal[:-1])
        sds += params[names.SHARED_SD]
        sds[0] /= np.sqrt(1 - correlation**2)
    spatial = np.eye(len(data.ids)) - step.field.rho * data.weights.toarray()
    sigma, nu = params[names.SIGMA][data.area_index], float(params[names.NU])
    logp = day_log_likelihood(step.field.errors, data.seen, spatial, sigma, nu, innovations, sds)
    return logp + np.linalg.slogdet(spatial)[1]


def _chain(
    step: GstarGibbs, job: tuple[Mapping[str, np.ndarray], np.random.SeedSequence]
) -> np.ndarray:
    draws, seed = job
    step.prior_logp.compile()
    step.setup_chain(np.random.default_rng(seed), 0, 0)
    step.load(initial_point(step, step.rng))
    has_reading = step.data.seen.any(axis=1)
    logp = np.empty((len(draws[names.LEVEL]), has_reading.sum()), np.float32)
    for number, row in enumerate(logp):
        draw = {name: values[number] for name, values in draws.items()}
        step.redraw_latent(draw, SWEEPS if number else FIRST_SWEEPS)
        row[:] = at_state(step)[has_reading]
    return logp
