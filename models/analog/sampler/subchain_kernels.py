"""A short, compiled chain on the regional parameters and the whole numbers, under the surrogate.

Its moves are reversible, so its end can serve as a proposal for one exact test (Liu 2001, section
9.4). The priors and transforms come from tables, whose errors that test also removes.

The proposals come from a mixture, whose component is an auxiliary variable. A jump keeps the white
coordinates and changes the component, which crosses between modes (as in Wang, Jones and Meng's
Warp-U transformation, 2022).
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import kernel
from envbayes.inference.steps import mixture as mixtures
from envbayes.inference.steps.mixture import Mixture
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

N_BLOCKS = 2  # as in `Choices`
MIN_PRIOR_POWER = 0.5  # with less, a tempered prior's tails would be too long to be of use
N_JUMPS = 5  # in a sweep
# Some of a coordinate's moves can leave a tail: by a random walk, or at once by a Cauchy draw.
WIDE_SHARE, WIDE_SCALE = 0.3, 2.0
# A table's knots are at middle + scale * sinh(KNOT_STEP * n), for n from -N_KNOTS to N_KNOTS.
N_KNOTS, KNOT_STEP = 60, 0.1


class Tables(NamedTuple):
    """Each unconstrained parameter's value and prior, and what the whole numbers pick."""

    slots: np.ndarray  # (parameter,): its place in `RegionParams`
    middle: np.ndarray  # (parameter,)
    scale: np.ndarray  # (parameter,)
    natural: np.ndarray  # (parameter, knot)
    log_prior: np.ndarray  # (parameter, knot)
    entries: np.ndarray  # as in `Choices`
    forcing: Table
    course: Table


class Target(NamedTuple):
    """What a subchain's density depends on, beside the tables."""

    evidence: Evidence
    surrogate: Surrogate
    values: np.ndarray  # all of `RegionParams`, of which those that are not free stay as they are
    position_priors: np.ndarray  # (position,), as logs
    power: float  # to which the density is raised


class Path(NamedTuple):
    """A subchain's point after each sweep."""

    warped: np.ndarray  # (sweep, parameter)
    positions: np.ndarray  # (sweep, block)
    rise: float  # in the log density, or NaN if the start is outside the tables


@kernel
def _look_up(tables: Tables, warp: Warp, point: np.ndarray, values: np.ndarray) -> float:
    """Write the parameters' values into `values`, and return the warped point's log prior."""
    total = 0.0
    for n in range(len(point)):
        power = warp.powers[n]
        if power * point[n] <= -1:
            return -math.inf
        log_slope = math.log1p(power * point[n])
        distance = (warp.origin[n] + log_slope / power - tables.middle[n]) / tables.scale[n]
        place = math.asinh(distance) / KNOT_STEP + N_KNOTS
        if not 0 <= place < 2 * N_KNOTS:
            return -math.inf
        knot = int(place)
        right = place - knot
        natural, log_prior = tables.natural[n], tables.log_prior[n]
        values[tables.slots[n]] = (1 - right) * natural[knot] + right * natural[knot + 1]
        total += (1 - right) * log_prior[knot] + right * log_prior[knot + 1] - log_slope
    return total


@kernel
def _named(v: np.ndarray) -> RegionParams:
    return RegionParams(v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9])


@kernel
def _propose(
    mixture: Mixture,
    move: int,
    component: int,
    white: np.ndarray,
    positions: np.ndarray,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Change `white` or `positions` in place, and return the new component.

    Also returns the log correction of a move that is not reversible under the mixture.
    """
    block, n = move - N_JUMPS, move - N_JUMPS - N_BLOCKS
    if block < 0:
        component = mixtures.draw_index(mixture.weights, rng)
        for block in range(N_BLOCKS):
            positions[block] = mixtures.draw_position(mixture, component, block, rng)
    elif n < 0:
        positions[block] = mixtures.draw_position(mixture, component, block, rng)
    elif rng.random() < WIDE_SHARE:
        n = int(rng.random() * len(white))
        before, correction = white[n], 0.0
        if rng.random() < 0.5:
            white[n] += WIDE_SCALE * rng.standard_normal()
        else:
            white[n] = WIDE_SCALE * rng.standard_cauchy()
            correction = math.log((WIDE_SCALE**2 + white[n] ** 2) / (WIDE_SCALE**2 + before**2))
        return component, correction + mixtures.log_t(white[n]) - mixtures.log_t(before)
    else:
        for m in range(n, len(white), (len(white) + 1) // 2):
            white[m] = rng.standard_t(mixtures.DEGREES)
    return component, 0.0


@kernel
def run_subchain(
    tables: Tables,
    target: Target,
    warp: Warp,
    mixture: Mixture,
    point: np.ndarray,
    positions: np.ndarray,
    n_sweeps: int,
    rng: np.random.Generator,
) -> Path:
    """Make sweeps from a warped point. Each makes every move once, in a random order."""
    evidence, values = target.evidence, target.values.copy()
    warped, visited = np.empty((n_sweeps, len(point))), np.empty((n_sweeps, N_BLOCKS), np.int64)
    terms = mixtures.log_terms(mixture, point, positions)
    component = mixtures.draw_index(np.exp(terms - terms.max()), rng)
    white = mixtures.whitened(mixture, component, point)
    n_moves = N_JUMPS + N_BLOCKS + (len(point) + 1) // 2

    cell, bandwidth, first, current, excess = np.full(3, -1), 0.0, 0.0, 0.0, -math.inf
    by_forcing = by_course = average(evidence, tables.course, 0, 0, 1.0)
    for sweep in range(-1, n_sweeps):  # the first only evaluates the start
        for move in np.argsort(rng.random(n_moves if sweep >= 0 else 1)):
            trial_white, trial_positions = white.copy(), positions.copy()
            trial_component, correction = component, 0.0
            if sweep >= 0:
                trial_component, correction = _propose(
                    mixture, move, component, trial_white, trial_positions, rng
                )
                if N_JUMPS <= move < N_JUMPS + N_BLOCKS and (trial_positions == positions).all():
                    continue
            trial = mixtures.coloured(mixture, trial_component, trial_white)
            logp = _look_up(tables, warp, trial, values)
            logp += target.position_priors[trial_positions].sum()
            logp *= max(target.power, MIN_PRIOR_POWER)
            if not math.isfinite(logp):
                continue

            params = _named(values)
            trial_cell = tables.entries[trial_positions[0]] + tables.entries[trial_positions[1]]
            forcing_row, course_row, n_analogs = trial_cell[0], trial_cell[1], trial_cell[2]
            afresh = params.bandwidth != bandwidth or n_analogs != cell[2]
            forcing, course = by_forcing, by_course
            if afresh or forcing_row != cell[0]:
                forcing = average(
                    evidence, tables.forcing, forcing_row, n_analogs, params.bandwidth
                )
            if afresh or course_row != cell[1]:
                course = average(evidence, tables.course, course_row, n_analogs, params.bandwidth)
            prior = blend(filter_regions(evidence, params), forcing, course, params)
            logp += target.power * approximate_posterior(prior, target.surrogate).marginal

            trial_excess = logp - mixtures.log_density(mixture, trial, trial_positions)
            if math.log(rng.random()) < trial_excess - excess + correction:
                component, white, positions = trial_component, trial_white, trial_positions
                point, current, excess = trial, logp, trial_excess
                cell, bandwidth = trial_cell, params.bandwidth
                by_forcing, by_course = forcing, course
        if sweep < 0:
            first = current
        for n in range(len(point)):
            warped[max(sweep, 0), n] = point[n]
        for block in range(N_BLOCKS):
            visited[max(sweep, 0), block] = positions[block]
        if not math.isfinite(excess):
            return Path(warped[:1], visited[:1], math.nan)
    return Path(warped, visited, current - first)


@kernel
def scan(
    tables: Tables, target: Target, warp: Warp, point: np.ndarray, firsts: np.ndarray, second: int
) -> np.ndarray:
    """The log density at a warped point, for each of some positions of the first block."""
    evidence, values, logp = target.evidence, target.values.copy(), np.full(len(firsts), -np.inf)
    if not math.isfinite(_look_up(tables, warp, point, values)):
        return logp
    params, course_row = _named(values), tables.entries[second, 1]
    memory = filter_regions(evidence, params)
    for n, position in enumerate(firsts):
        row, n_analogs = tables.entries[position, 0], tables.entries[position, 2]
        forcing = average(evidence, tables.forcing, row, n_analogs, params.bandwidth)
        course = average(evidence, tables.course, course_row, n_analogs, params.bandwidth)
        normal = approximate_posterior(blend(memory, forcing, course, params), target.surrogate)
        if math.isfinite(normal.marginal):
            logp[n] = normal.marginal + target.position_priors[position]
    return logp
