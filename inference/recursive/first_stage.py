"""The jobs of the first stage: fit one group alone, or weigh its draws by a new batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from scipy.linalg import solve_triangular

from envbayes.inference.core.graphs import DrawFunction, shapes_of
from envbayes.inference.diagnostics.summary import summarize
from envbayes.inference.jobs.executor import GRAPH_LOCK
from envbayes.inference.recursive import batches, working
from envbayes.inference.recursive.nuts import Nuts
from envbayes.inference.recursive.proposals import LOG_WEIGHT, as_proposals, flatten

CHAINS = 2
EXTRA_FREEDOM = 3  # beyond the dimension; tails this heavy bound most populations' weights
TARGET_ACCEPT = (0.8, 0.9, 0.95, 0.99)  # by the number of refits
MAX_GROWTH = 8


@dataclass(frozen=True)
class Group:
    """Functions that build the models of a group's batches, and a digest of what they hold."""

    models: Sequence[Callable[[], pm.Model]]
    key: str


@dataclass(frozen=True)
class Guide:
    """A multivariate Student-t working prior, to replace the one in a group's model."""

    centre: np.ndarray
    whiten: np.ndarray

    @classmethod
    def around(cls, draws: np.ndarray) -> "Guide":
        """One like some draws, but a little flatter everywhere, so their weights have one peak."""
        size = draws.shape[1]
        # Clipping tames heavy tails, and takes a sixth off a normal's variance.
        draws = np.clip(draws, *np.quantile(draws, [0.05, 0.95], axis=0))
        covariance = np.atleast_2d(np.cov(draws.T)) * 1.35 * (1 + size / (EXTRA_FREEDOM + size))
        covariance += np.diag(1e-9 * covariance.diagonal() + 1e-100)
        identity = np.eye(len(covariance))
        whiten = solve_triangular(np.linalg.cholesky(covariance), identity, lower=True)
        return cls(np.median(draws, axis=0), whiten)


def _student(theta: Any, centre: Any, whiten: Any, log1p: Any) -> Any:
    """The log density, less a constant. It serves both arrays and graphs."""
    white = ((theta - centre)[..., None, :] * whiten).sum(axis=-1)
    freedom = EXTRA_FREEDOM + centre.shape[0]
    return -(freedom + centre.shape[0]) / 2 * log1p((white**2).sum(axis=-1) / freedom)


@dataclass(frozen=True)
class Job:
    group: Group
    pooled: Sequence[str]
    seed: int
    draws: int
    tune: int
    refits: int = 0
    guide: Guide | None = None


def prepare(job: Job) -> tuple[Nuts, DrawFunction]:
    """The group's sampler, and its model's own working prior.

    The guide is data, and is switched off until a refit, so that one compiled graph serves both.
    """
    with GRAPH_LOCK:
        models = [build() for build in job.group.models]
        model, prior = models[0], working.from_model(models[0], job.pooled)
        size = sum(np.prod(shape, dtype=int) for shape in shapes_of(model, job.pooled))
        guide = job.guide or Guide(np.zeros(size), np.zeros((size, size)))
        guided, centre, whiten = map(
            pytensor.shared, (np.array(float(job.guide is not None)), guide.centre, guide.whiten)
        )
        theta = pt.concatenate([model[name].ravel() for name in job.pooled])
        swap = _student(theta, centre, whiten, pt.log1p) - guided * prior.within(model)
        return Nuts(model, swap + batches.later_batches(models), job.pooled), prior


def fit_group(job: Job) -> xr.Dataset:
    nuts, own_prior = prepare(job)
    posterior, diverging = nuts.sample(
        job.seed,
        chains=CHAINS,
        draws=job.draws * min(2**job.refits, MAX_GROWTH),
        tune=job.tune * min(1 + job.refits, 3),
        target_accept=TARGET_ACCEPT[min(job.refits, len(TARGET_ACCEPT) - 1)],
    )

    def log_prior(draws: Any) -> np.ndarray:
        own = own_prior(draws)
        if job.guide is None:
            return own
        # The guide takes the own prior's place only within its support.
        guide = _student(flatten(draws, job.pooled), job.guide.centre, job.guide.whiten, np.log1p)
        return np.where(np.isfinite(own), guide, -np.inf)

    proposals = as_proposals(posterior, job.pooled, log_prior, float(diverging.mean()))
    # The pooled variables' chains can agree while another's do not.
    if others := [one.name for one in nuts.model.free_RVs if one.name not in job.pooled]:
        proposals.attrs["rhat"] = max(proposals.rhat, summarize(posterior[others]).rhat.max())
    return proposals.assign_attrs(refits=job.refits)


def weigh_batch(job: tuple[Group, xr.Dataset]) -> xr.Dataset:
    """A group's draws from before its last batch, with that batch's likelihood in their weights."""
    group, draws = job
    with GRAPH_LOCK:
        likelihood = batches.log_likelihood(group.models[-1](), group.models[0]())
    return draws.assign({LOG_WEIGHT: draws[LOG_WEIGHT] + batches.at_draws(likelihood, draws)})
