"""The memory variant, run through its training counts and on from there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from envbayes.inference.diagnostics.scores import Prediction
from envbayes.models.analog.data.candidates import Course, Ranked, SeasonalSearch
from envbayes.models.analog.data.memory import MemoryData
from envbayes.models.analog.data.panel import Panel, Period, later_period
from envbayes.models.analog.data.search import Neighbours
from envbayes.models.analog.graph.forward import FAMILY, Draws, Forward, Outlook, forcing_row
from envbayes.models.analog.graph.regions import Memory

CELLS_AT_ONCE = 50_000  # draws times sites, so that the arrays stay in the processor's cache


class Terms(NamedTuple):
    """A forecast, with each site's mean as the terms are brought in."""

    prediction: Prediction
    from_level: np.ndarray
    with_anomaly: np.ndarray


@dataclass(frozen=True, eq=False)
class Past:
    """The training counts, with each period's nearest candidates in both sources."""

    panel: Panel
    forcing: Neighbours
    course_table: Neighbours
    course: Course

    def replay(self, model: Forward) -> Iterator[tuple[Period, Outlook]]:
        """Take a model through every period. Each is yielded before its counts are taken in."""
        rows = forcing_row(self.forcing, model.draws), model.draws["course_lags"] - 1
        for time, counts in enumerate(self.panel.counts):
            period = self.panel.periods.at(time)
            forcing = model.from_table(self.forcing, rows[0])
            outlook = model.outlook(period, forcing, model.from_table(self.course_table, rows[1]))
            yield period, outlook
            model.take_in(period, outlook, counts)

    def in_batches(self, draws: Draws) -> Iterator[Forward]:
        """A model for each batch of some draws."""
        size = max(CELLS_AT_ONCE // len(self.panel.zone), 1)
        for first in range(0, len(draws["level_decay"]), size):
            batch = {name: values[first : first + size] for name, values in draws.items()}
            yield Forward(self.panel, batch)

    def pointwise(self, draws: Draws, rng: np.random.Generator | None = None) -> np.ndarray:
        """Each count's log density (draw, observation) or, given a generator, a replicate of it.

        Both are given the earlier counts, and the draw's `coefficients`.
        """
        shape = len(draws["level_decay"]), len(self.panel.observations[0])
        values, done = np.empty(shape, np.int32 if rng else np.float32), 0
        for model in self.in_batches(draws):
            parts = []
            for period, outlook in self.replay(model):
                shock = model.draws["coefficients"][:, model.time]
                if rng:
                    part = model.draw(outlook, shock, rng).clip(max=np.iinfo(np.int32).max)
                else:
                    mean, params = model.mean_given(outlook, shock), model.family_params(outlook)
                    part = FAMILY.log_density(self.panel.counts[model.time], mean, params)
                parts.append(part[:, period.seen > 0])
            values[done : done + model.n_draws] = np.concatenate(parts, axis=1)
            done += model.n_draws
        return values


def run_to_origin(past: Past, model: Forward) -> np.ndarray:
    """Take a model through the training counts, and find each source's share (2, draw).

    That is the sum of squares of its term, over that of both terms and of what was left.
    """
    picked, unexplained = np.zeros((2, model.n_draws)), np.zeros(model.n_draws)
    blended = []
    for period, outlook in past.replay(model):
        counted = period.seen @ past.panel.membership > 0
        if past.panel.is_measured[model.time]:
            blended.append((model.time, counted, outlook.blended.mean))
            for n, (source, share) in enumerate(zip(outlook.sources, outlook.shares, strict=True)):
                picked[n] += (share * source.mean) ** 2 @ counted
    for time, counted, mean in blended:
        unexplained += (model.remembered[:, time] - mean) ** 2 @ counted
    return picked / (picked.sum(axis=0) + unexplained).clip(1e-300)


def forecast(
    data: MemoryData,
    past: Past,
    search: SeasonalSearch | None,
    models: Sequence[Forward],
    targets: Sequence[int],
    n_draws: int,
    rng: np.random.Generator,
) -> dict[int, Terms]:
    """Forecast some times from models at the origin. The surveys on the way are simulated."""
    step = data.split.timeline.step
    ticks = sorted({*range(data.periods[-1] + step, max(targets), step), *targets})
    periods = [later_period(data, tick, tick in targets) for tick in ticks]
    tables = [search.nearest(tick) if search else None for tick in ticks]
    tally = {tick: _Tally(len(past.panel.zone), n_draws) for tick in targets}
    while not tally[ticks[-1]].is_full:
        for origin in models:
            model, course = origin.branch(len(ticks)), past.course.branch()
            for tick, period, table in zip(ticks, periods, tables, strict=True):
                forcing = _forcing_at(model, past.forcing, table)
                outlook = model.outlook(period, forcing, model.from_course(course))
                counts = model.draw(outlook, rng.standard_normal(outlook.memory.mean.shape), rng)
                if tick in tally:
                    tally[tick].add(past.panel, outlook, counts)
                if tick < ticks[-1]:
                    model.take_in(period, outlook, period.seen * counts)
                    course.add(period.seen * counts, period)
    return {tick: sums.terms() for tick, sums in tally.items()}


def hindcast(
    data: MemoryData,
    past: Past,
    search: SeasonalSearch | None,
    draws: Draws,
    n_draws: int,
    rng: np.random.Generator,
) -> Terms:
    """Average the forecast from the earlier counts with one run backwards from the later ones."""
    target = data.split.target
    time, period = int(np.searchsorted(data.periods, target)), later_period(data, target, True)
    table = search.nearest(target) if search else None
    n_later = len(data.periods) - 1 - time
    outlooks = []
    for model in past.in_batches(draws):
        none = _forcing_at(model, past.forcing, None)
        sides = [
            _one_side(Forward(past.panel, model.draws), times, period, none)
            for times in (range(time), range(time + n_later, time, -1))
        ]
        (before, before_weight), (after, after_weight) = sides
        share = before_weight / (before_weight + after_weight).clip(1e-300)
        overall = share.mean(axis=1, keepdims=True)
        expected = before.expected._replace(
            mean=share * before.expected.mean + (1 - share) * after.expected.mean,
            size=share * before.expected.size + (1 - share) * after.expected.size,
            level=share * _baseline(before) + (1 - share) * _baseline(after),
            exposure=1.0,
        )
        pairs = zip(before.memory, after.memory, strict=True)
        memory = Memory(*(overall * first + (1 - overall) * second for first, second in pairs))
        run_to_origin(past, model)
        forcing = _forcing_at(model, past.forcing, table)
        outlooks.append((model, model.with_analogs(expected, memory, forcing, none)))

    tally = _Tally(len(past.panel.zone), n_draws)
    while not tally.is_full:
        for model, outlook in outlooks:
            shock = rng.standard_normal(outlook.memory.mean.shape)
            tally.add(past.panel, outlook, model.draw(outlook, shock, rng))
    return tally.terms()


def _one_side(
    model: Forward, times: range, target: Period, no_analogs: Ranked
) -> tuple[Outlook, np.ndarray]:
    """The outlook for a target after some periods, and how much each site's counts then tell."""
    for time in times:
        period = model.panel.periods.at(time)
        outlook = model.outlook(period, no_analogs, no_analogs)
        model.take_in(period, outlook, model.panel.counts[time])
    return model.outlook(target, no_analogs, no_analogs), model.sites.weight / model.sites.gap


def _forcing_at(model: Forward, forcing: Neighbours, table: Ranked | None) -> Ranked:
    """Each draw's nearest candidates, from one time's table (row, rank)."""
    if table is None:
        return np.zeros((model.n_draws, 1), np.int64), np.full((model.n_draws, 1), np.inf)
    rows = forcing_row(forcing, model.draws)
    return table[0][rows], table[1][rows]


def _baseline(outlook: Outlook) -> np.ndarray:
    """Each site's level, with its effort, covariates and season."""
    return outlook.expected.level * outlook.expected.exposure


class _Tally:
    """Collects one time's draws, and the sums for its means."""

    def __init__(self, n_sites: int, n_draws: int) -> None:
        self.counts = np.empty((n_sites, n_draws), dtype=np.int64)
        self.sums = np.zeros((3, n_sites))
        self.n_added = 0

    @property
    def is_full(self) -> bool:
        return self.n_added >= self.counts.shape[1]

    def add(self, panel: Panel, outlook: Outlook, counts: np.ndarray) -> None:
        def mean_under(anomaly: Memory) -> np.ndarray:
            """Averaging over the last shock exactly removes most of the Monte Carlo error."""
            logs = anomaly.mean + anomaly.variances @ panel.patterns**2 / 2
            return outlook.expected.mean * np.exp(logs)[:, panel.zone]

        terms = _baseline(outlook), mean_under(outlook.memory), mean_under(outlook.blended)
        self.sums += np.sum(terms, axis=1)
        room = self.counts[:, self.n_added : self.n_added + len(counts)]
        room[:] = counts[: room.shape[1]].T
        self.n_added += len(counts)

    def terms(self) -> Terms:
        from_level, with_anomaly, mean = self.sums / self.n_added
        return Terms(Prediction(mean, self.counts), from_level, with_anomaly)
