"""The memory variant, run forwards from its posterior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.inference.diagnostics.scores import Prediction
from envbayes.models.analog.data.history import by_visit
from envbayes.models.analog.graph.noise import family_params
from envbayes.models.analog.sampler import process_kernels as kernels

if TYPE_CHECKING:
    from envbayes.models.analog.memory import Memory

type Draws = Mapping[str, np.ndarray]

CELLS_AT_ONCE = 500_000  # draws times sites


class Past(NamedTuple):
    """What each draw makes of the training times."""

    variances: np.ndarray  # (draw, component)
    anomalies: np.ndarray  # (draw, time, component), at the times that flank the target
    remoteness: np.ndarray  # the mean over times
    forcing_share: np.ndarray


class Outlook(NamedTuple):
    """A forecast, with each site's mean as the terms are brought in."""

    prediction: Prediction
    from_level: np.ndarray
    with_anomaly: np.ndarray


class Analogs(NamedTuple):
    """For one time: weights (draw, candidate), and their mean squared distance."""

    weights: np.ndarray
    remoteness: np.ndarray


def decompose(memory: Memory, draws: Draws, coefficients: np.ndarray) -> Past:
    """Split every draw's coefficients into their terms."""
    density, (n_draws, _, n_components) = memory.density(), coefficients.shape
    setting, times = density.setting, flanking(memory.times, memory.split.target)
    shapes = (n_components,), (len(times), n_components), (), ()
    past = Past(*(np.empty((n_draws, *shape)) for shape in shapes))
    alike = equal_weights(memory.model.allowed(memory.times))
    forced = np.arange(n_components) < setting.n_forced
    for n, x in enumerate(coefficients):
        values = {name: one[n] for name, one in draws.items()}
        vector, level = density.vector(values), density.level(values).coefficients
        analogs, remoteness = kernels.analog_weights(setting, vector)
        shares, past.remoteness[n] = kernels.analog_shares(
            setting, remoteness, values["analog_weight"]
        )
        variances, weight = kernels.variances_of(setting, vector), np.outer(shares, forced)
        anomaly = (
            x - (1 - weight) * (level + variances @ setting.correction) - weight * (analogs @ x)
        )
        past.variances[n], past.anomalies[n] = variances, anomaly[times]
        # Any average of past times pulls towards their mean. The forcing's part is which it picks.
        picked = ((weight * ((analogs - alike) @ x)) ** 2).sum()
        past.forcing_share[n] = picked / (picked + (anomaly**2).sum())
    return past


def equal_weights(allowed: np.ndarray) -> np.ndarray:
    """What the analog weights would be if the forcing told no candidate from another."""
    return allowed / allowed.sum(axis=1, keepdims=True).clip(1)


def flanking(times: np.ndarray, tick: int) -> np.ndarray:
    """The positions of the times just before and just after a tick, where there are any."""
    after = int(np.searchsorted(times, tick))
    return np.array([n for n in (after - 1, after) if 0 <= n < len(times)])


def run_forward(
    memory: Memory,
    draws: Draws,
    coefficients: np.ndarray,
    past: Past,
    path: Mapping[int, Analogs],
    rng: np.random.Generator,
) -> Outlook:
    """Predict the last time on the `path`. Surveys on the way are simulated, and move the level."""
    n_draws, n_sites = len(coefficients), memory.split.training.sizes["site"]
    counts, means = np.empty((n_sites, n_draws), dtype=np.int64), np.zeros((3, n_sites))
    visits = _visits(memory, next(iter(path)))
    at_once = max(CELLS_AT_ONCE // n_sites, 1)
    for start in range(0, n_draws, at_once):
        part = slice(start, start + at_once)
        values = {name: one[part, None] for name, one in draws.items()}
        steps = {
            tick: Analogs(one.weights[part], one.remoteness[part]) for tick, one in path.items()
        }
        drawn, expected = _run(
            memory,
            values,
            coefficients[part],
            Past(*(one[part] for one in past)),
            visits,
            steps,
            rng,
        )
        counts[:, part] = drawn.T
        means += expected / n_draws
    return Outlook(Prediction(means[2], counts), means[0], means[1])


def _visits(memory: Memory, tick: int) -> np.ndarray:
    """Counts, exposure and surveys (3, age, site), by how many lie between them and the tick.

    In a hindcast, later counts join the level just as earlier ones do.
    """
    split = memory.split
    values = split.training.to_numpy().T
    seen, earlier = np.isfinite(values), (split.times < tick)[:, None]
    age = np.where(
        earlier, (seen & earlier)[::-1].cumsum(axis=0)[::-1], (seen & ~earlier).cumsum(axis=0)
    )
    return np.array([by_visit(seen, part, age - 1) for part in (values, split.exposure.T, seen)])


def _run(
    memory: Memory,
    values: Draws,
    coefficients: np.ndarray,
    past: Past,
    visits: np.ndarray,
    path: Mapping[int, Analogs],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    split, basis = memory.split, memory.basis
    decay, shrinkage = values["level_decay"], values["level_shrinkage"]
    recent_counts, recent_exposure = decay ** np.arange(visits.shape[1]) @ visits[:2]
    all_counts, all_exposure, n_visits = visits.sum(axis=1)
    variances, correction = past.variances, past.variances @ basis.correction
    known, anomalies = memory.times[flanking(memory.times, min(path))], past.anomalies

    for n, (tick, analogs) in enumerate(path.items()):
        exposure = split.exposure_at(tick, planned=tick == max(path))
        overall = (recent_counts.sum(axis=1) + PSEUDO_COUNT) / recent_exposure.sum(axis=1)
        level = (recent_counts + shrinkage * overall[:, None]) / (recent_exposure + shrinkage)
        # The anomaly given the one before, or in a hindcast those on either side.
        kept = values["persistence"] ** (np.abs(known - tick) / split.timeline.step)
        unknown = 1 / (1 + (kept**2 / (1 - kept**2)).sum(axis=1, keepdims=True))
        lasting = unknown * np.einsum("dn,dnk->dk", kept / (1 - kept**2), anomalies)
        remoteness = analogs.remoteness[:, None] + kernels.NEAREST
        weight = values["analog_weight"] ** (remoteness / past.remoteness[:, None])
        weight = weight * analogs.weights.any() * (np.arange(len(basis.patterns)) < basis.n_forced)
        scale = 1 + weight**2 * (remoteness - 1)
        fresh = unknown * (1 + 1 / (len(memory.times) + 1 + n)) * variances
        anomaly = lasting + np.sqrt(scale * fresh) * rng.standard_normal(fresh.shape)
        log_level = np.log(level) @ basis.projector
        own = (1 - weight) * correction - weight * log_level
        analog = weight * np.einsum("dt,dtk->dk", analogs.weights, coefficients)

        mean = exposure * level * np.exp((own + analog + anomaly) @ basis.patterns)
        usual = exposure * (all_counts + PSEUDO_COUNT) / all_exposure
        params = family_params(values, usual, 1 + 1 / n_visits)
        counts = memory.model.family.draw(mean, params, rng)

        recent_counts, recent_exposure = (
            decay * recent_counts + counts,
            decay * recent_exposure + exposure,
        )
        all_counts, all_exposure, n_visits = (
            all_counts + counts,
            all_exposure + exposure,
            n_visits + 1,
        )
        known, anomalies = np.array([tick]), anomaly[:, None]

    def expected(centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Averaging over the last innovation exactly removes most of the Monte Carlo error."""
        logs = centre @ basis.patterns + variance @ basis.patterns**2 / 2
        return (level * np.exp(logs)).sum(axis=0)

    terms = expected(correction + lasting, fresh), expected(own + analog + lasting, scale * fresh)
    return counts, exposure * np.array([level.sum(axis=0), *terms])
