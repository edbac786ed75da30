"""How well stored draws cover the posterior that they are proposals for."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import MAX_RHAT, MIN_ESS, Check
from envbayes.inference.recursive import kernels
from envbayes.inference.recursive.chain import CALL_WORK
from envbayes.inference.recursive.pool import Pool
from envbayes.inference.recursive.population import Population
from envbayes.inference.recursive.proposals import EDGE_DISTANCE

MAX_K = 0.7  # Vehtari and others (2024)
SLIGHT_TAIL = 0.35  # a Hill estimate below this means nearly even weights
MIN_ACCEPTANCE = 0.02
MAX_DIVERGING = 0.001
MAX_AT_EDGE = 0.01
MARGIN = 1.25  # draws that only just pass are replaced too, as they might fail in another run
BLOCKS = 20  # runs of stored draws, long enough to count as independent
MAX_WORK = 50_000_000  # bounds the density's evaluations, by their elements


def pareto_k(weights: np.ndarray) -> float:
    """The shape of the weights' upper tail. Above 0.7, more draws barely help."""
    # A Metropolis sampler's repeated draws, or a discrete parameter's, would break the fit.
    distinct = np.unique(weights[weights > 1e-200])
    if len(distinct) < 30:
        return np.inf if np.count_nonzero(weights > 1e-200) < 30 else -np.inf
    with np.errstate(all="ignore"):
        shape = float(array_stats.psislw(-np.log(distinct / distinct.max()))[1])
    # The fit sees shape and not size, so a ripple on even weights can pass for a heavy tail.
    # Hill's estimate of the same index does see size, and overrules it where the tail is slight.
    tail = np.log(distinct[-int(min(len(distinct) / 5, 3 * len(distinct) ** 0.5)) - 1 :])
    hill = float((tail[1:] - tail[0]).mean())
    shape = np.inf if np.isnan(shape) else shape
    return min(shape, hill) if hill < SLIGHT_TAIL else shape


def draws_to_use(population: Population, pool: Pool, available: int) -> np.ndarray:
    """Evenly spaced draws of the second stage, as many as can be weighed quickly."""
    calls = len(pool.stored) if population.coupled else np.diff(pool.starts).max()
    work = calls * (population.n_groups * pool.stored.shape[1] + CALL_WORK)
    return np.linspace(
        0, available - 1, min(np.clip(MAX_WORK // work, 32, 400), available), dtype=int
    )


def diagnose(
    population: Population,
    pool: Pool,
    psi: np.ndarray,
    theta: np.ndarray,
    each: Callable[..., Iterable[Any]] = map,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Weigh the stored draws by their conditional probability, averaged over second-stage draws.

    Parameters
    ----------
    population, pool
        The population, and the groups' stored draws.
    psi, theta
        Draws of the second stage, (n_draws, n_psi) and (n_draws, n_groups, n_pooled).
    each
        Maps a function over those draws, and may do so in threads.

    Returns
    -------
    table : pd.DataFrame
        Each group's diagnostics.
    blocks : np.ndarray
        The probability of each block of stored draws at each draw, (n_draws, n_groups * BLOCKS).
    """
    density, starts = population.density(), pool.starts
    arrays = pool.stored, pool.log_weight, starts, population.coupled
    cuts = np.linspace(starts[:-1], starts[1:], BLOCKS, endpoint=False, dtype=int).T.ravel()
    weights, acceptance, blocks = np.zeros(len(pool.stored)), np.zeros(population.n_groups), []
    for first in range(0, len(psi), 8):  # a few at a time, to bound the memory
        for probability, rate in each(
            lambda n: kernels.call(kernels.conditionals, density, *arrays, psi[n], theta[n]),
            range(len(psi))[first : first + 8],
        ):
            weights += probability / len(psi)
            acceptance += rate / len(psi)
            blocks.append(np.add.reduceat(probability, cuts))

    rows = []
    for j, draws in enumerate(pool.groups.values()):
        group_weights, attrs = weights[starts[j] : starts[j + 1]], draws.attrs
        rows.append(
            {
                "acceptance": acceptance[j],
                "effective_draws": min(attrs["ess"] / len(group_weights), 1)
                / (group_weights @ group_weights),
                "pareto_k": pareto_k(group_weights),
                "stored_draws": len(group_weights),
                "first_stage_rhat": float(attrs["rhat"]),
                "first_stage_diverging": float(attrs["diverging"]),
                "at_edge": _at_edge(density, pool, j, group_weights, draws, psi[0], theta[0]),
                "refits": int(attrs["refits"]),
            }
        )
    return pd.DataFrame(rows, pd.Index(list(pool.groups), name="group")), np.array(blocks)


def _at_edge(
    density: kernels.Density,
    pool: Pool,
    j: int,
    weights: np.ndarray,
    draws: xr.Dataset,
    psi: np.ndarray,
    theta: np.ndarray,
) -> float:
    """The weight beside a bound of the working prior that the population does not share."""
    stored, share = pool.stored[pool.starts[j] : pool.starts[j + 1]], 0.0
    for edges in map(np.atleast_1d, (draws.attrs["lower"], draws.attrs["upper"])):
        for k in np.flatnonzero(np.isfinite(edges)):
            probe = theta.copy()
            probe[j, k] = edges[k]
            if np.isfinite(density(psi, probe)).all():
                near = np.abs(stored[:, k] - edges[k]) < 3 * EDGE_DISTANCE * stored[:, k].std()
                share = max(share, weights[near].sum())
    return share


def first_stage_error(draws: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The Monte Carlo variance that each group's stored draws add to each parameter's mean.

    The stored draws are a sample too, and no length of the second stage removes their error. A
    block's influence on a mean is its probability's covariance with the parameter.

    Parameters
    ----------
    draws
        Draws of the population's parameters, (n_draws, n_parameters).
    blocks
        As `diagnose` returns them, for the same draws.

    Returns
    -------
    np.ndarray
        (n_parameters, n_groups), as a share of each parameter's posterior variance. One over a
        row's sum is an effective sample size.
    """
    sd = draws.std(axis=0)
    standard = (draws - draws.mean(axis=0)) / np.where(sd > 0, sd, 1)
    influence = (standard.T @ blocks / len(draws)).reshape(-1, blocks.shape[1] // BLOCKS, BLOCKS)
    return (influence**2).sum(axis=2) * BLOCKS / (BLOCKS - 1)


def poor_proposals(table: pd.DataFrame, margin: float | np.ndarray = 1.0) -> pd.Series:
    """Which rows fail a check of their weights or, with a `margin` above 1, only just pass."""
    return ~(
        (table.acceptance >= MIN_ACCEPTANCE * margin)
        & (table.effective_draws >= MIN_ESS * margin)
        & (table.pareto_k <= MAX_K / margin)
    )


def weakest_groups(error: np.ndarray, target_ess: float) -> np.ndarray:
    """Which groups add more than their share of `error` to a parameter below `target_ess`."""
    short = error[error.sum(axis=1) > 1 / target_ess]
    return (short >= short.mean(axis=1, keepdims=True)).any(axis=0)


def poor_first_stage(table: pd.DataFrame) -> pd.Series:
    """Which groups' first-stage chains disagree or diverge."""
    return (table.first_stage_rhat > MAX_RHAT) | (table.first_stage_diverging > MAX_DIVERGING)


def proposal_checks(table: pd.DataFrame, advice: str) -> list[Check]:
    """Checks of the table's rows, which are groups or batches."""

    def check(name: str, words: str, form: str, limit: float, floor: bool) -> Check:
        values = table[name].sort_values(ascending=floor)
        poor = values.index[~(values >= limit if floor else values <= limit)]
        detail = (
            f"The {'lowest' if floor else 'highest'} {words} is {values.iloc[0]:{form}} "
            f"({values.index[0]}); it should be at {'least' if floor else 'most'} {limit:{form}}."
        )
        named = f" These fail: {listing(poor)}." if len(poor) > 1 else ""
        return Check(name, not len(poor), detail + named, advice)

    return [
        check("acceptance", "acceptance rate of stored draws", ".1%", MIN_ACCEPTANCE, True),
        check("effective_draws", "effective number of distinct draws", ",.0f", MIN_ESS, True),
        check("pareto_k", "Pareto k of stored draws", ".2f", MAX_K, False),
    ]


def group_checks(table: pd.DataFrame, advice: str) -> list[Check]:
    """All the checks of a table from `diagnose`. `advice` is for draws that miss the posterior."""
    unsettled, cut = table.index[poor_first_stage(table)], table.index[table.at_edge > MAX_AT_EDGE]
    return [
        *proposal_checks(table, f"The stored draws miss the posterior. {advice}"),
        Check(
            "first_stage",
            not len(unsettled),
            f"The first-stage chains disagree or diverge in {listing(unsettled)}."
            if len(unsettled)
            else "Every group's first-stage chains converged.",
            "Run them for longer, or narrow the priors of the group's model.",
        ),
        Check(
            "working_support",
            not len(cut),
            f"A bound of the working prior cuts off the posterior of {listing(cut)}."
            if len(cut)
            else "No bound of a working prior cuts off a posterior.",
            "Use a working prior that allows every value which the population does.",
        ),
    ]
