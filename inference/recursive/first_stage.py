"""The jobs of the first stage: fit one group alone, or weigh its draws by a new batch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy.linalg import solve_triangular

from envbayes.inference.core.graphs import DrawFunction, shapes_of
from envbayes.inference.diagnostics.summary import summarize
from envbayes.inference.jobs.executor import GRAPH_LOCK
from envbayes.inference.recursive import batches, working
from envbayes.inference.recursive.nuts import Nuts
from envbayes.inference.recursive.proposals import LOG_WEIGHT, as_proposals, flatten

CHAINS = 2
EXTRA_DEGREES_OF_FREEDOM = 3  # tails this heavy bound most populations' weights
TARGET_ACCEPT = (0.8, 0.9, 0.95, 0.99)  # by the number of refits
MAX_GROWTH = 8  # of a refit's draws, over the first fit's


@dataclass(frozen=True)
class Group:
    """One group of a two-stage fit.

    Attributes
    ----------
    models
        For each batch of the group's data, a function that builds its model.
    key
        A digest of those models and their data.
    """

    models: Sequence[Callable[[], pm.Model]]
    key: str


@dataclass(frozen=True)
class StudentPrior:
    """A multivariate Student-t working prior, which a refit puts in place of the model's.

    Attributes
    ----------
    centre
        Its location, (n_pooled,).
    whiten
        The inverse of its scale matrix's Cholesky factor, (n_pooled, n_pooled).
    """

    centre: np.ndarray
    whiten: np.ndarray

    @classmethod
    def around(cls, draws: np.ndarray) -> "StudentPrior":
        """A prior like `draws`, (n_draws, n_pooled), but a little flatter everywhere.

        The ratio of their density to it, which is a stored draw's weight, then has one peak.
        """
        size = draws.shape[1]
        # Clipping tames heavy tails, and takes a sixth off a normal's variance.
        draws = np.clip(draws, *np.quantile(draws, [0.05, 0.95], axis=0))
        covariance = (
            np.atleast_2d(np.cov(draws.T)) * 1.35 * (1 + size / (EXTRA_DEGREES_OF_FREEDOM + size))
        )
        covariance += np.diag(1e-9 * covariance.diagonal() + 1e-100)
        identity = np.eye(len(covariance))
        whiten = solve_triangular(np.linalg.cholesky(covariance), identity, lower=True)
        return cls(np.median(draws, axis=0), whiten)


def _student_logp[T: (np.ndarray, TensorVariable)](
    theta: T, centre: T, whiten: T, log1p: Callable[[T], T]
) -> T:
    """The Student-t's log density, less a constant, for both arrays and graphs.

    -(nu + k) / 2 * log(1 + |whiten @ (theta - centre)|^2 / nu), where `theta` is (..., k).
    """
    white = ((theta - centre)[..., None, :] * whiten).sum(axis=-1)
    nu = EXTRA_DEGREES_OF_FREEDOM + centre.shape[0]
    return -(nu + centre.shape[0]) / 2 * log1p((white**2).sum(axis=-1) / nu)


@dataclass(frozen=True)
class GroupJob:
    """One first-stage fit of a group.

    Attributes
    ----------
    group, pooled
        The group, and the names of its pooled variables.
    seed, draws, tune
        The settings of its chains. A refit lengthens them.
    refits
        0 for the first fit, 1 for the first refit, and so on.
    student
        A refit's working prior. With None, the model's is used.
    target_accept
        NUTS's acceptance rate. By default, or if this is lower, a refit takes `TARGET_ACCEPT`'s.
    """

    group: Group
    pooled: Sequence[str]
    seed: int
    draws: int
    tune: int
    refits: int = 0
    student: StudentPrior | None = None
    target_accept: float | None = None


def prepare(job: GroupJob) -> tuple[Nuts, DrawFunction]:
    """Compile a group's sampler, and return it with the working prior of the group's model.

    The Student-t prior enters as data, and is switched off until a refit, so that one compiled
    graph serves both.
    """
    with GRAPH_LOCK:
        models = [build() for build in job.group.models]
        model, prior = models[0], working.from_model(models[0], job.pooled)
        size = sum(np.prod(shape, dtype=int) for shape in shapes_of(model, job.pooled))
        student = job.student or StudentPrior(np.zeros(size), np.zeros((size, size)))
        swapped, centre, whiten = map(
            pytensor.shared,
            (np.array(float(job.student is not None)), student.centre, student.whiten),
        )
        theta = pt.concatenate([model[name].ravel() for name in job.pooled])
        swap = _student_logp(theta, centre, whiten, pt.log1p) - swapped * prior.within(model)
        return Nuts(model, swap + batches.later_batches(models), job.pooled), prior


def fit_group(job: GroupJob) -> xr.Dataset:
    """Sample one group by NUTS, and return its draws as proposals."""
    nuts, model_prior = prepare(job)
    target_accept = job.target_accept or TARGET_ACCEPT[0]
    if job.refits:
        target_accept = max(target_accept, TARGET_ACCEPT[min(job.refits, len(TARGET_ACCEPT) - 1)])
    posterior, diverging = nuts.sample(
        job.seed,
        chains=CHAINS,
        draws=job.draws * min(2**job.refits, MAX_GROWTH),
        tune=job.tune * min(1 + job.refits, 3),
        target_accept=target_accept,
    )

    def log_prior(draws: Mapping[str, np.ndarray]) -> np.ndarray:
        model_logp = model_prior(draws)
        if job.student is None:
            return model_logp
        # The Student-t replaces the model's prior only within that prior's support.
        theta = flatten(draws, job.pooled)
        logp = _student_logp(theta, job.student.centre, job.student.whiten, np.log1p)
        return np.where(np.isfinite(model_logp), logp, -np.inf)

    proposals = as_proposals(posterior, job.pooled, log_prior, float(diverging.mean()))
    # The pooled variables' chains can agree while another's do not.
    others = [rv.name for rv in nuts.model.free_RVs if rv.name not in job.pooled]
    if others:
        proposals.attrs["rhat"] = max(proposals.rhat, summarize(posterior[others]).rhat.max())
    return proposals.assign_attrs(refits=job.refits)


def weigh_batch(job: tuple[Group, xr.Dataset]) -> xr.Dataset:
    """A group's draws from before its last batch, with that batch's likelihood in their weights."""
    group, draws = job
    with GRAPH_LOCK:
        likelihood = batches.log_likelihood(group.models[-1](), group.models[0]())
    return draws.assign({LOG_WEIGHT: draws[LOG_WEIGHT] + batches.at_draws(likelihood, draws)})
