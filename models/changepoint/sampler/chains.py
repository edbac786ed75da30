"""Chains of the daily model. The missing values and the errors are summarised, and not stored."""

import math
import pickle
from typing import Self

import numpy as np
import xarray as xr

from envbayes.inference.diagnostics.summary import interval_levels
from envbayes.inference.jobs.packing import pack
from envbayes.inference.jobs.progress import report_progress
from envbayes.inference.mcmc.driver import ChainRunner, ChainSpec, Trace
from envbayes.inference.steps.base import Point
from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.sampler.steps import GstarGibbs

FIELD_DRAWS = 400  # that are summarised, over all chains
START_SCALE = 0.1  # of the drift's innovations, which start well inside their prior
LOWER, UPPER = range(2)


class FieldSummary:
    """Sums over draws of the field, and the most extreme draws of each missing value.

    Parameters
    ----------
    n_gaps
        The number of missing values.
    shape
        (n_days, n_stations), the shape of the errors.
    rank
        The rank, from either end, of the draws that bound a missing value's interval.
    """

    def __init__(self, n_gaps: int, shape: tuple[int, ...], rank: int) -> None:
        self.n_draws = 0
        self.missing_sum = np.zeros(n_gaps)
        self.error_sum = np.zeros(shape)
        # From the top: the largest of the values' negatives (LOWER), and of the values (UPPER).
        self.extremes = np.full((rank, 2, n_gaps), -np.inf, np.float32)

    def add(self, missing: np.ndarray, errors: np.ndarray) -> None:
        """Include one draw of the missing values and the errors."""
        self.n_draws += 1
        self.missing_sum += missing
        self.error_sum += errors
        self._insert(np.array([-missing, missing], np.float32))

    def merge(self, other: Self) -> None:
        """Include another chain's summary."""
        self.n_draws += other.n_draws
        self.missing_sum += other.missing_sum
        self.error_sum += other.error_sum
        for row in other.extremes:
            self._insert(row)

    def groups(self) -> dict[str, xr.Dataset]:
        """The group `field`: each missing value's mean and interval, and the mean errors."""
        variables = {
            "mean": ("gap", self.missing_sum / self.n_draws),
            "lower": ("gap", -self.extremes[-1, LOWER]),
            "upper": ("gap", self.extremes[-1, UPPER]),
            "errors": (("day", "site"), (self.error_sum / self.n_draws).astype(np.float32)),
        }
        return {"field": xr.Dataset(variables)}

    def _insert(self, values: np.ndarray) -> None:
        for row in self.extremes:
            smaller = np.minimum(row, values)
            row[:] = np.maximum(row, values)
            values = smaller


class GstarRunner(ChainRunner):
    """Chains of the Gibbs step.

    Unlike the general runner of step methods, it draws a chain's start from that chain's random
    numbers, and summarises the step's errors, which no point holds. It compiles no graph either.
    A later stretch takes over the step itself, and so needs no tuning.
    """

    retunes = False

    def __init__(self, step: GstarGibbs) -> None:
        self.step = step

    def draw_size(self) -> int:
        self.step.load(initial_point(self.step, np.random.default_rng(0)))
        return sum(value.size for value in self.step.kept().values())

    def warm_up(self) -> None:
        self.step.step(initial_point(self.step, np.random.default_rng(0)))

    def run(self, chain: ChainSpec) -> Trace:
        if chain.start is None:
            return run_chain(self.step, chain.tune, chain.draws, chain.n_chains, chain.rng())
        return _advance(pickle.loads(chain.start), chain.tune, chain.draws, chain.n_chains)


def initial_point(step: GstarGibbs, rng: np.random.Generator) -> Point:
    """A start with the gaps roughly filled. The first sweep takes the rest to where that points."""
    data, prior_logp = step.data, step.prior_logp
    indices = step.coefficients.directions.indices
    point = {name: np.zeros(index.shape) for name, index in indices.items()}
    point[names.LEVEL] += data.centre
    if step.shared:
        point[names.SHARED] = np.zeros(len(data.y))
    if step.covariates:
        point[names.COVARIATE] = np.zeros(step.covariates.values.shape)
    if step.drift:
        point[names.INNOVATIONS] = rng.laplace(0, START_SCALE, step.drift.values.shape)
    noise = rng.normal(0, rng.uniform(0.1, 0.6) * data.sd, len(step.gaps))
    if len(step.gaps):
        point[names.MISSING] = data.rough_filling().take(step.gaps) + noise
    jitter = rng.uniform(-1, 1, len(prior_logp.start))
    return point | prior_logp.point(prior_logp.start + jitter)


def run_chain(
    step: GstarGibbs, tune: int, draws: int, n_chains: int, seed: int | np.random.Generator
) -> Trace:
    """Run one of `n_chains` chains, and summarise its share of the field's draws."""
    step.prior_logp.compile()
    step.setup_chain(np.random.default_rng(seed), tune, draws)
    step.load(initial_point(step, step.rng))
    return _advance(step, tune, draws, n_chains)


def _advance(step: GstarGibbs, tune: int, draws: int, n_chains: int) -> Trace:
    n_summarised = min(math.ceil(FIELD_DRAWS / n_chains), draws)
    summarised = set(np.linspace(draws - 1, 0, n_summarised).astype(int))
    tail, _ = interval_levels()
    rank = max(round(tail * (n_summarised * n_chains + 1)), 1)
    summary = FieldSummary(len(step.gaps), step.data.y.shape, rank)

    # `iterate` would make a point of every step, with all its missing values.
    kept = []
    for number in range(-tune, draws):
        if number == 0:
            step.stop_tuning()
        step.advance()
        report_progress(tune + number + 1)
        if number >= 0:
            kept.append(step.kept())
        if number in summarised:
            summary.add(step.missing(), step.field.errors)
    posterior = {name: np.array([draw[name] for draw in kept]) for name in kept[0]}
    return Trace(posterior, {}, summary, pack(step))
