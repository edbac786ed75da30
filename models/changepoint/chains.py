"""Runs the chains. The missing values and the errors are summarised as they go, and not stored."""

from __future__ import annotations

import time
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from envbayes.inference.core.graphs import labelled
from envbayes.inference.distributions.autoregression import from_partial
from envbayes.inference.jobs.executor import run_jobs
from envbayes.models.changepoint import graph
from envbayes.models.changepoint import options as names
from envbayes.models.changepoint.steps import GstarGibbs

if TYPE_CHECKING:
    from envbayes.models.changepoint.model import ChangePoint
    from envbayes.models.changepoint.options import ChangePointSampler

KEPT = 400  # draws of the field, over all chains
TAIL = 0.025


class Summary:
    """Sums over draws of the field, and the most extreme draws of each missing value."""

    def __init__(self, n_gaps: int, shape: tuple[int, ...], depth: int) -> None:
        self.count, self.missing, self.errors = 0, np.zeros(n_gaps), np.zeros(shape)
        # The largest of the values and of their negatives, from the top.
        self.tails = np.full((depth, 2, n_gaps), -np.inf, np.float32)

    def add(self, missing: np.ndarray, errors: np.ndarray) -> None:
        self.count += 1
        self.missing += missing
        self.errors += errors
        self._rank(np.array([-missing, missing], np.float32))

    def merge(self, other: Summary) -> None:
        self.count += other.count
        self.missing += other.missing
        self.errors += other.errors
        for row in other.tails:
            self._rank(row)

    def dataset(self) -> xr.Dataset:
        gaps = {"mean": self.missing / self.count}
        gaps |= {"lower": -self.tails[-1, 0], "upper": self.tails[-1, 1]}
        errors = ("day", "site"), (self.errors / self.count).astype(np.float32)
        return xr.Dataset({name: ("gap", one) for name, one in gaps.items()} | {"errors": errors})

    def _rank(self, values: np.ndarray) -> None:
        for row in self.tails:
            row[:], values = np.maximum(row, values), np.minimum(row, values)


def sample(model: ChangePoint, sampler: ChangePointSampler, progressbar: bool) -> xr.DataTree:
    step = model.step(sampler.sweeps)
    point = start(step, np.random.default_rng(0))
    sampler.check_room(sum(one.size for name, one in point.items() if name != names.MISSING))
    step.step(point)  # compiles here, and so not in every worker
    seeds = np.random.SeedSequence(sampler.seed).spawn(sampler.chains)
    started, size = time.perf_counter(), (sampler.tune, sampler.draws, sampler.chains)
    chains = run_jobs(partial(chain, step, *size), seeds, sampler, "Sampling", progressbar)
    draws = {name: np.array([one[name] for one, _ in chains]) for name in chains[0][0]}
    posterior = labelled(model.graph, draws)
    for _, summary in chains[1:]:
        chains[0][1].merge(summary)
    posterior.attrs["sampling_time"] = time.perf_counter() - started
    return xr.DataTree.from_dict({"posterior": posterior, "field": chains[0][1].dataset()})


def start(step: GstarGibbs, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """A rough filling of the gaps. The first sweep then takes the rest to where that points."""
    network, places = step.network, step.directions.places
    point = {name: np.zeros(place.shape) for name, place in places.items()}
    point[names.LEVEL] += network.centre
    noise = rng.normal(0, rng.uniform(0.1, 0.6) * network.sd, len(step.gaps))
    if len(noise):
        point[names.MISSING] = network.rough_filling().take(step.gaps) + noise
    return point | step.rest.point(step.rest.start + rng.uniform(-1, 1, len(step.rest.start)))


def chain(
    step: GstarGibbs, tune: int, draws: int, n_chains: int, seed: Any
) -> tuple[dict[str, np.ndarray], Summary]:
    step.rest.compile()
    step.setup_chain(np.random.default_rng(seed), tune, draws)
    point, kept = start(step, step.rng), []
    share = min(-(-KEPT // n_chains), draws)
    chosen = {*np.linspace(draws - 1, 0, share).astype(int)}
    depth = max(round(TAIL * (share * n_chains + 1)), 1)
    summary = Summary(len(step.gaps), step.network.y.shape, depth)
    for number in range(-tune, draws):
        if number == 0:
            step.stop_tuning()
        point, _ = step.step(point)
        if number >= 0:
            values = step.values()
            kept.append({name: values[name] for name in step.rest.kept})
            kept[-1] |= {name: point[name] for name in graph.dimensions(step.network)}
            if step.order:
                kept[-1][names.GAMMA] = np.array(from_partial(values[names.PARTIAL], step.order))
        if number in chosen:
            summary.add(point.get(names.MISSING, np.empty(0)), step.errors)
    return {name: np.array([one[name] for one in kept]) for name in kept[0]}, summary
