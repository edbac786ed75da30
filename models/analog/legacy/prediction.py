"""The earlier form, run forwards from its posterior."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.forecast.split import Split
from envbayes.models.analog.data.inputs import AnalogData
from envbayes.models.analog.data.search import MIN_REMOTENESS
from envbayes.models.analog.graph.noise import family_params
from envbayes.models.analog.legacy.history import Basis, by_visit
from envbayes.models.analog.legacy.sampler.density import Density
from envbayes.models.analog.legacy.sampler.process_kernels import (
    analog_shares,
    analog_weights,
    component_variances,
)
from envbayes.models.analog.prediction import Terms

type Draws = Mapping[str, np.ndarray]

CELLS_AT_ONCE = 500_000  # draws times sites


class Decomposition(NamedTuple):
    """The terms into which each draw splits the training times' coefficients."""

    variances: np.ndarray  # (draw, component)
    anomalies: np.ndarray  # (draw, time, component), at the times that flank the target
    remoteness: np.ndarray  # (draw,): the mean over times
    forcing_share: np.ndarray  # (draw,)


class Analogs(NamedTuple):
    """For one time: weights (draw, candidate), and their mean squared distance."""

    weights: np.ndarray
    remoteness: np.ndarray


def decompose(
    data: AnalogData, density: Density, draws: Draws, coefficients: np.ndarray
) -> Decomposition:
    """Split every draw's coefficients into their terms."""
    n_draws, _, n_components = coefficients.shape
    process_data = density.process_data
    times = flanking(data.times, data.split.target)
    shapes = (n_components,), (len(times), n_components), (), ()
    past = Decomposition(*(np.empty((n_draws, *shape)) for shape in shapes))
    equal_weight = equal_weights(data.allowed(data.times))
    forced = np.arange(n_components) < process_data.n_forced
    for n, fields in enumerate(coefficients):
        values = {name: column[n] for name, column in draws.items()}
        params = density.params(values)
        level = density.level(values).coefficients
        analogs, remoteness = analog_weights(process_data, params)
        shares, past.remoteness[n] = analog_shares(
            process_data, remoteness, values["analog_weight"]
        )
        variances = component_variances(process_data, params)
        weight = np.outer(shares, forced)
        anomaly = (
            fields
            - (1 - weight) * (level + variances @ process_data.correction)
            - weight * (analogs @ fields)
        )
        past.variances[n] = variances
        past.anomalies[n] = anomaly[times]
        # Any average of past times pulls towards their mean. The forcing's part is which it picks.
        picked = ((weight * ((analogs - equal_weight) @ fields)) ** 2).sum()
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
    data: AnalogData,
    basis: Basis,
    draws: Draws,
    coefficients: np.ndarray,
    past: Decomposition,
    path: Mapping[int, Analogs],
    rng: np.random.Generator,
) -> Terms:
    """Predict the last time on the `path`. Surveys on the way are simulated, and move the level."""
    n_draws = len(coefficients)
    n_sites = data.split.training.sizes["site"]
    counts = np.empty((n_sites, n_draws), dtype=np.int64)
    means = np.zeros((3, n_sites))
    visits = _visits(data.split, next(iter(path)))
    at_once = max(CELLS_AT_ONCE // n_sites, 1)
    for start in range(0, n_draws, at_once):
        part = slice(start, start + at_once)
        values = {name: column[part, None] for name, column in draws.items()}
        steps = {
            tick: Analogs(analogs.weights[part], analogs.remoteness[part])
            for tick, analogs in path.items()
        }
        drawn, expected = _run(
            data,
            basis,
            values,
            coefficients[part],
            Decomposition(*(array[part] for array in past)),
            visits,
            steps,
            rng,
        )
        counts[:, part] = drawn.T
        means += expected / n_draws
    from_level, with_anomaly, mean = means
    return Terms(Prediction(mean, counts), from_level, with_anomaly)


def _visits(split: Split, tick: int) -> np.ndarray:
    """Counts, exposure and surveys (3, age, site), by how many lie between them and the tick.

    In a hindcast, later counts join the level just as earlier ones do.
    """
    values = split.training.to_numpy().T
    seen = np.isfinite(values)
    earlier = (split.times < tick)[:, None]
    age = np.where(
        earlier, (seen & earlier)[::-1].cumsum(axis=0)[::-1], (seen & ~earlier).cumsum(axis=0)
    )
    return np.array([by_visit(seen, part, age - 1) for part in (values, split.exposure.T, seen)])


def _run(
    data: AnalogData,
    basis: Basis,
    values: Draws,
    coefficients: np.ndarray,
    past: Decomposition,
    visits: np.ndarray,
    path: Mapping[int, Analogs],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate the path for a batch of draws.

    Returns the last time's counts (draw, site), and its means (3, site) summed over the draws: from
    the level, with the anomaly, and with the analogs too.
    """
    split = data.split
    decay = values["level_decay"]
    shrinkage = values["level_shrinkage"]
    recent_counts, recent_exposure = decay ** np.arange(visits.shape[1]) @ visits[:2]
    all_counts, all_exposure, n_visits = visits.sum(axis=1)
    variances = past.variances
    correction = past.variances @ basis.correction
    known = data.times[flanking(data.times, min(path))]
    anomalies = past.anomalies

    for n, (tick, analogs) in enumerate(path.items()):
        exposure = split.exposure_at(tick, planned=tick == max(path))
        overall = (recent_counts.sum(axis=1) + PSEUDO_COUNT) / recent_exposure.sum(axis=1)
        level = (recent_counts + shrinkage * overall[:, None]) / (recent_exposure + shrinkage)
        # The anomaly given the one before, or in a hindcast those on either side.
        persistence = values["persistence"] ** (np.abs(known - tick) / split.timeline.step)
        variance_left = 1 / (1 + (persistence**2 / (1 - persistence**2)).sum(axis=1, keepdims=True))
        lasting = variance_left * np.einsum(
            "dn,dnk->dk", persistence / (1 - persistence**2), anomalies
        )
        remoteness = analogs.remoteness[:, None] + MIN_REMOTENESS
        weight = values["analog_weight"] ** (remoteness / past.remoteness[:, None])
        weight = weight * analogs.weights.any() * (np.arange(len(basis.patterns)) < basis.n_forced)
        scale = 1 + weight**2 * (remoteness - 1)
        fresh = variance_left * (1 + 1 / (len(data.times) + 1 + n)) * variances
        anomaly = lasting + np.sqrt(scale * fresh) * rng.standard_normal(fresh.shape)
        log_level = np.log(level) @ basis.projector
        from_memory = (1 - weight) * correction - weight * log_level
        analog = weight * np.einsum("dt,dtk->dk", analogs.weights, coefficients)

        mean = exposure * level * np.exp((from_memory + analog + anomaly) @ basis.patterns)
        typical = exposure * (all_counts + PSEUDO_COUNT) / all_exposure
        params = family_params(values, typical, 1 + 1 / n_visits)
        counts = data.family.draw(mean, params, rng)

        recent_counts = decay * recent_counts + counts
        recent_exposure = decay * recent_exposure + exposure
        all_counts = all_counts + counts
        all_exposure = all_exposure + exposure
        n_visits = n_visits + 1
        known = np.array([tick])
        anomalies = anomaly[:, None]

    def expected(centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Averaging over the last innovation exactly removes most of the Monte Carlo error."""
        logs = centre @ basis.patterns + variance @ basis.patterns**2 / 2
        return (level * np.exp(logs)).sum(axis=0)

    terms = (
        expected(correction + lasting, fresh),
        expected(from_memory + analog + lasting, scale * fresh),
    )
    return counts, exposure * np.array([level.sum(axis=0), *terms])
