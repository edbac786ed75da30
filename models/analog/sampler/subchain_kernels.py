"""A short, compiled chain on the regional parameters, under the surrogate likelihood.

Its moves are reversible, so its end can serve as a proposal for one exact test (Liu 2001, section
9.4). The priors and transforms come from tables, whose errors that test also removes.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.steps.warped import Warp
from envbayes.models.analog.graph.regions import RegionParams
from envbayes.models.analog.sampler.region_kernels import (
    Evidence,
    Table,
    average,
    blend,
    filter_regions,
)
from envbayes.models.analog.sampler.shock_kernels import Surrogate, approximate_posterior

BANDWIDTH = RegionParams._fields.index("bandwidth")
DEGREES = 4  # of the Student t that proposes a coordinate afresh
WALK_SHARE, WALK_SD = 0.2, 2.0  # the other proposals are a random walk, which can leave a tail


class Guide(NamedTuple):
    """Tables along each unconstrained parameter, and a warped normal fitted to their draws."""

    slots: np.ndarray  # (parameter,): its place in `RegionParams`
    low: np.ndarray  # (parameter,): its first knot
    spacing: np.ndarray  # (parameter,)
    natural: np.ndarray  # (parameter, knot): its value
    log_prior: np.ndarray  # (parameter, knot)
    warp: Warp
    centre: np.ndarray  # (parameter,), once warped
    root: np.ndarray  # (parameter, parameter): of the covariance


@kernel
def _look_up(guide: Guide, point: np.ndarray, values: np.ndarray) -> float:
    """Write the parameters' values into `values`, and return the warped point's log prior."""
    total = 0.0
    for n in range(len(point)):
        power = guide.warp.powers[n]
        if power * point[n] <= -1:
            return -math.inf
        log_slope = math.log1p(power * point[n])
        position = (guide.warp.origin[n] + log_slope / power - guide.low[n]) / guide.spacing[n]
        if not 0 <= position < guide.natural.shape[1] - 1:
            return -math.inf
        knot = int(position)
        right = position - knot
        left = 1 - right
        values[guide.slots[n]] = left * guide.natural[n, knot] + right * guide.natural[n, knot + 1]
        total += left * guide.log_prior[n, knot] + right * guide.log_prior[n, knot + 1] - log_slope
    return total


@kernel
def _named(v: np.ndarray) -> RegionParams:
    return RegionParams(v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9])


@kernel
def _propose(old: float, rng: np.random.Generator) -> tuple[float, float]:
    """A white coordinate's next value, and the log ratio of the reverse proposal to this one."""
    if rng.random() < WALK_SHARE:
        return old + WALK_SD * rng.standard_normal(), 0.0
    new = rng.standard_t(DEGREES)
    return new, (DEGREES + 1) / 2 * math.log((DEGREES + new**2) / (DEGREES + old**2))


@kernel
def run_subchain(
    evidence: Evidence,
    forcing: Table,
    course: Table,
    cell: np.ndarray,
    proposed: np.ndarray,
    surrogate: Surrogate,
    guide: Guide,
    values: np.ndarray,
    white: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Make sweeps over the coordinates `white` and the entries of `cell`, each in a random order.

    The warped parameters are at ``guide.centre + guide.root @ white``, and `values` has all of
    `RegionParams`. `cell` is as in `grid_logp`. `proposed` (sweep, 3) has draws of its entries from
    their priors, which therefore cancel; -1 means no move.

    Returns the last point, the sweep that each entry was taken from (or -1), and the rise in the
    log density.
    """
    values, white, taken = values.copy(), white.copy(), np.full(3, -1)
    point = guide.centre + guide.root @ white
    log_prior = _look_up(guide, point, values)
    if not math.isfinite(log_prior):
        return point, taken, math.nan
    bandwidth, params = values[BANDWIDTH], _named(values)
    by_forcing = average(evidence, forcing, cell[0], cell[2], bandwidth)
    by_course = average(evidence, course, cell[1], cell[2], bandwidth)
    prior = blend(filter_regions(evidence, params), by_forcing, by_course, params)
    first = current = log_prior + approximate_posterior(prior, surrogate).marginal

    for sweep in range(len(proposed)):
        for n in np.argsort(rng.random(len(white) + 3)):
            entry, trial, trial_cell, new, correction = n - len(white), point, cell, 0.0, 0.0
            if entry >= 0:
                if proposed[sweep, entry] < 0:
                    continue
                trial_cell = cell.copy()
                trial_cell[entry] = proposed[sweep, entry]
            else:
                new, correction = _propose(white[n], rng)
                trial = point + guide.root[:, n] * (new - white[n])
            logp = _look_up(guide, trial, values)
            if not math.isfinite(logp):
                continue
            params, trial_forcing, trial_course = _named(values), by_forcing, by_course
            afresh = params.bandwidth != bandwidth or entry == 2
            n_analogs = trial_cell[2]
            if afresh or entry == 0:
                trial_forcing = average(
                    evidence, forcing, trial_cell[0], n_analogs, params.bandwidth
                )
            if afresh or entry == 1:
                trial_course = average(evidence, course, trial_cell[1], n_analogs, params.bandwidth)
            prior = blend(filter_regions(evidence, params), trial_forcing, trial_course, params)
            logp += approximate_posterior(prior, surrogate).marginal
            if math.log(rng.random()) < logp - current + correction:
                point, cell, current = trial, trial_cell, logp
                bandwidth, by_forcing, by_course = params.bandwidth, trial_forcing, trial_course
                if entry >= 0:
                    taken[entry] = sweep
                else:
                    white[n] = new
    return point, taken, current - first
