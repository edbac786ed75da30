"""The Potts field's normalising constant, by path sampling (Gelman and Meng 1998).

    log Z(spatial) = n_sites * log(n_classes) + the integral of E[agreement] from 0 to spatial

The agreement is the number of pairs of neighbours that share a class. Its mean is simulated along a
ladder of values of the dependence, the rungs, once upwards and once downwards.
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
TARGET_ESS = 100  # of the agreement on a rung
# The work on a rung, in sites and pairs visited, so that large fields take a bounded time.
MIN_WORK, MAX_WORK = 2e6, 1e8
MIN_STEP = 0.004


def sample_path(
    neighbours: Neighbours,
    n_classes: int,
    effort: float = 1.0,
    sampler: Sampler = ONE_CORE,
    progressbar: bool = False,
) -> xr.DataArray:
    """Simulate what `Potts` needs for its normalising constant on one graph.

    The seeds are fixed, so the same arguments always give the same path.

    Parameters
    ----------
    neighbours
        The graph.
    n_classes
        The number of classes.
    effort
        A factor on the number of sweeps. The error falls roughly as its square root.
    sampler
        Where the two passes run. By default, one after the other in this process.
    progressbar
        Whether to show progress.

    Returns
    -------
    xarray.DataArray
        The mean agreement, by `pass` ("upwards" or "downwards") and `rung` (the dependence).

    Examples
    --------
    >>> path = sample_path(neighbours, 3)
    >>> with pm.Model():
    ...     labels = eb.Potts("labels", pm.HalfNormal("spatial"), 3, neighbours, path=path)
    """
    climb = partial(
        _climb, neighbours.pairs.astype(np.uint32), neighbours.n_sites, n_classes, effort
    )
    passes = run_jobs(climb, PASSES, sampler, "Path sampling", progressbar)
    rungs = np.unique(np.concatenate([ladder for ladder, _ in passes]).round(9))
    means = [PchipInterpolator(ladder, agreements)(rungs) for ladder, agreements in passes]
    return xr.DataArray(means, {"pass": list(PASSES), "rung": rungs}, ("pass", "rung"))


def integrate_path(path: xr.DataArray, n_sites: int, n_classes: int) -> np.ndarray:
    """Integrate a path into log Z, as a piecewise polynomial in the dependence.

    Returns (n_rungs, 6). A row has the start of a piece, then the coefficients of a quartic in the
    distance from that start, highest first. The last piece is a straight line.
    """
    rungs, mean = path.rung.to_numpy(), path.mean("pass").to_numpy()
    integral = PchipInterpolator(rungs, mean).antiderivative()
    pieces = np.vstack([integral.c.T, [0, 0, 0, mean[-1], integral(rungs[-1])]])
    pieces[:, -1] += n_sites * math.log(n_classes)
    return np.column_stack([rungs, pieces])


def log_constant(table: np.ndarray, spatial: float) -> float:
    """log Z at a dependence of 0 or more, from the table that `integrate_path` gives."""
    start, *coefficients = table[table[:, 0].searchsorted(spatial, "right") - 1].tolist()
    total = 0.0
    for coefficient in coefficients:
        total = total * (spatial - start) + coefficient
    return total


def path_error(path: xr.DataArray, agreements: np.ndarray) -> float:
    """The error that the path leaves in the dependence, given draws of the agreement.

    It is half the gap between the values at which the two passes expect that agreement.
    """
    implied = [
        np.interp(agreements, np.maximum.accumulate(means), path.rung) for means in path.values
    ]
    return float(abs(np.mean(implied[0] - implied[1])) / 2)


def step_after(spatial: float, agreements: np.ndarray) -> float:
    """The distance to the next rung, from draws of the agreement on this one.

    It is about 1 / sd(agreement), which is as narrow as the dependence's posterior can be.
    """
    return max(1 / max(agreements.std(), 10 if spatial < 3 else 3), MIN_STEP)


def _climb(
    pairs: np.ndarray, n_sites: int, n_classes: int, effort: float, direction: str
) -> tuple[np.ndarray, np.ndarray]:
    """One pass along the ladder. Returns its rungs in order, and the mean agreement on each."""
    upwards = direction == PASSES[0]
    means = {0.0: len(pairs) / n_classes, kernels.MAX_SPATIAL: float(len(pairs))}
    rng = np.random.default_rng(PASSES.index(direction))
    labels = rng.integers(n_classes if upwards else 1, size=n_sites)
    spatial = 0.0 if upwards else kernels.MAX_SPATIAL
    while 0 <= spatial <= kernels.MAX_SPATIAL and n_classes > 1:
        agreements = _rung(pairs, labels, n_classes, spatial, effort, rng)
        means.setdefault(spatial, agreements.mean())
        spatial += step_after(spatial, agreements) * (1 if upwards else -1)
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
    batch = math.ceil(effort * min(MIN_WORK / size, 8000) / N_BATCHES)
    sweeps(2 * batch + 2)
    agreements = sweeps(N_BATCHES * batch)
    while 2 * len(agreements) * size <= effort * MAX_WORK:
        variance_of_mean = agreements.reshape(N_BATCHES, -1).mean(axis=1).var(ddof=1) / N_BATCHES
        if variance_of_mean * effort * TARGET_ESS <= agreements.var():
            break
        agreements = np.append(agreements, sweeps(len(agreements)))
    return agreements
