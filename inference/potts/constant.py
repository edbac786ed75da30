"""The Potts field's normalising constant, by path sampling (Gelman and Meng 1998).

The slope of log Z is the mean number of agreeing pairs. That is simulated along a ladder of values
of the dependence, once upwards and once downwards, and integrated.
"""

import math
from functools import partial

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from envbayes.data.space.neighbours import Neighbours
from envbayes.inference.jobs.executor import run_jobs
from envbayes.inference.mcmc.settings import ONE_CORE, Sampler
from envbayes.inference.potts import kernels

PASSES = ("upwards", "downwards")
N_BATCHES = 16
WORTH = 100  # independent fields that a rung should be worth
# The work on a rung, in sites and pairs visited, so that large fields take a bounded time.
LEAST_WORK, MAX_WORK = 2e6, 1e8
FINEST_STEP = 0.004


def sample_path(
    neighbours: Neighbours,
    n_classes: int,
    effort: float = 1.0,
    sampler: Sampler = ONE_CORE,
    progressbar: bool = False,
) -> xr.DataArray:
    """The mean agreement by (pass, rung). Its seeds are fixed, so every fit gets the same."""
    climb = partial(
        _climb, neighbours.pairs.astype(np.uint32), neighbours.n_sites, n_classes, effort
    )
    passes = run_jobs(climb, PASSES, sampler, "Path sampling", progressbar)
    rungs = np.unique(np.concatenate([one[0] for one in passes]).round(9))
    means = [PchipInterpolator(*one)(rungs) for one in passes]
    return xr.DataArray(means, {"pass": list(PASSES), "rung": rungs}, ("pass", "rung"))


def table_of(path: xr.DataArray, n_sites: int, n_classes: int) -> np.ndarray:
    """log Z in pieces: a row has its start, then a quartic's coefficients from the highest."""
    rungs, mean = path.rung.to_numpy(), path.mean("pass").to_numpy()
    integral = PchipInterpolator(rungs, mean).antiderivative()
    pieces = np.vstack([integral.c.T, [0, 0, 0, mean[-1], integral(rungs[-1])]])
    pieces[:, -1] += n_sites * math.log(n_classes)
    return np.column_stack([rungs, pieces])


def log_constant(table: np.ndarray, spatial: float) -> float:
    start, *coefficients = table[table[:, 0].searchsorted(spatial, "right") - 1].tolist()
    total = 0.0
    for coefficient in coefficients:
        total = total * (spatial - start) + coefficient
    return total


def path_error(path: xr.DataArray, agreements: np.ndarray) -> float:
    """The error that the path leaves in the dependence, given draws of the agreement.

    It is half the gap between the values at which the two passes expect that agreement.
    """
    implied = [np.interp(agreements, np.maximum.accumulate(one), path.rung) for one in path.values]
    return float(abs(np.mean(implied[0] - implied[1])) / 2)


def step_after(spatial: float, agreements: np.ndarray) -> float:
    """One sd of the agreement apart, rungs are about as close as a posterior can be narrow."""
    return max(1 / max(agreements.std(), 10 if spatial < 3 else 3), FINEST_STEP)


def _climb(
    pairs: np.ndarray, n_sites: int, n_classes: int, effort: float, way: str
) -> tuple[np.ndarray, np.ndarray]:
    upwards = way == PASSES[0]
    means = {0.0: len(pairs) / n_classes, kernels.MAX_SPATIAL: float(len(pairs))}
    rng = np.random.default_rng(PASSES.index(way))
    labels = rng.integers(n_classes if upwards else 1, size=n_sites)
    spatial = 0.0 if upwards else kernels.MAX_SPATIAL
    while 0 <= spatial <= kernels.MAX_SPATIAL and n_classes > 1:
        drawn = _rung(pairs, labels, n_classes, spatial, effort, rng)
        means.setdefault(spatial, drawn.mean())
        spatial += step_after(spatial, drawn) * (1 if upwards else -1)
    rungs = np.array(sorted(means))
    return rungs, np.array([means[rung] for rung in rungs])


def _rung(
    pairs: np.ndarray,
    labels: np.ndarray,
    n_classes: int,
    spatial: float,
    effort: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Agreements at one value. The run doubles while it mixes slowly, as near a phase change."""

    def sweeps(count: int) -> np.ndarray:
        seed = kernels.seed_from(rng)
        return kernels.prior_sweeps(pairs, labels, n_classes, spatial, count, seed)

    size = len(labels) + len(pairs)
    batch = math.ceil(effort * min(LEAST_WORK / size, 8000) / N_BATCHES)
    sweeps(2 * batch + 2)
    drawn = sweeps(N_BATCHES * batch)
    while 2 * len(drawn) * size <= effort * MAX_WORK:
        error = drawn.reshape(N_BATCHES, -1).mean(axis=1).var(ddof=1) / N_BATCHES
        if error * effort * WORTH <= drawn.var():
            break
        drawn = np.append(drawn, sweeps(len(drawn)))
    return drawn
