"""Runs the chains. The missing values and the errors are summarised as they go, and not stored."""

from typing import Self

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.inference.distributions.autoregression import from_partial
from envbayes.inference.mcmc.driver import ChainRunner, ChainSpec, Trace, sample_chains
from envbayes.inference.mcmc.sampling import iterate
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.changepoint import graph
from envbayes.models.changepoint.options import settings as names
from envbayes.models.changepoint.sampler.steps import GstarGibbs

KEPT = 400  # draws of the field, over all chains
TAIL = 0.025


class Summary:
    """Sums over draws of the field, and the most extreme draws of each missing value.

    Parameters
    ----------
    n_gaps
        The number of missing values.
    shape
        (n_days, n_sites), the shape of the errors.
    depth
        The rank, from either end, of the draws that bound a missing value's interval.
    """

    def __init__(self, n_gaps: int, shape: tuple[int, ...], depth: int) -> None:
        self.count, self.missing, self.errors = 0, np.zeros(n_gaps), np.zeros(shape)
        # The largest of the values and of their negatives, from the top.
        self.tails = np.full((depth, 2, n_gaps), -np.inf, np.float32)

    def add(self, missing: np.ndarray, errors: np.ndarray) -> None:
        """Include one draw of the missing values and the errors."""
        self.count += 1
        self.missing += missing
        self.errors += errors
        self._rank(np.array([-missing, missing], np.float32))

    def merge(self, other: Self) -> None:
        """Include another chain's summary."""
        self.count += other.count
        self.missing += other.missing
        self.errors += other.errors
        for row in other.tails:
            self._rank(row)

    def groups(self) -> dict[str, xr.Dataset]:
        """The group `field`: each missing value's mean and interval, and the mean errors."""
        gaps = {"mean": self.missing / self.count}
        gaps |= {"lower": -self.tails[-1, 0], "upper": self.tails[-1, 1]}
        errors = ("day", "site"), (self.errors / self.count).astype(np.float32)
        variables = {name: ("gap", values) for name, values in gaps.items()}
        return {"field": xr.Dataset(variables | {"errors": errors})}

    def _rank(self, values: np.ndarray) -> None:
        for row in self.tails:
            row[:], values = np.maximum(row, values), np.minimum(row, values)


class GstarRunner(ChainRunner):
    """Chains of the Gibbs step, which holds every variable's value and so needs no graph."""

    def __init__(self, step: GstarGibbs) -> None:
        self.step = step

    def draw_size(self) -> int:
        point = start(self.step, np.random.default_rng(0))
        return sum(value.size for name, value in point.items() if name != names.MISSING)

    def warm_up(self) -> None:
        self.step.step(start(self.step, np.random.default_rng(0)))

    def run(self, spec: ChainSpec) -> Trace:
        draws, summary = chain(self.step, spec.tune, spec.draws, spec.n_chains, spec.rng())
        return Trace(draws, {}, summary)


def sample(model: pm.Model, step: GstarGibbs, sampler: Sampler, progressbar: bool) -> xr.DataTree:
    """The groups `posterior`, labelled as in `model`, and `field`, from chains of `step`."""
    return sample_chains(model, GstarRunner(step), sampler, progressbar)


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
    step: GstarGibbs, tune: int, draws: int, n_chains: int, seed: int | np.random.Generator
) -> tuple[dict[str, np.ndarray], Summary]:
    """Run one of `n_chains` chains. Return its draws, and the summary of its share of the field."""
    step.rest.compile()
    step.setup_chain(np.random.default_rng(seed), tune, draws)
    initial, kept = start(step, step.rng), []
    share = min(-(-KEPT // n_chains), draws)
    chosen = {*np.linspace(draws - 1, 0, share).astype(int)}
    depth = max(round(TAIL * (share * n_chains + 1)), 1)
    summary = Summary(len(step.gaps), step.network.y.shape, depth)
    for number, (point, _) in enumerate(iterate(step, initial, tune, draws)):
        values = step.values()
        kept.append({name: values[name] for name in step.rest.kept})
        kept[-1] |= {name: point[name] for name in graph.dimensions(step.network)}
        if step.order:
            kept[-1][names.GAMMA] = np.array(from_partial(values[names.PARTIAL], step.order))
        if number in chosen:
            summary.add(point.get(names.MISSING, np.empty(0)), step.errors)
    return {name: np.array([draw[name] for draw in kept]) for name in kept[0]}, summary
