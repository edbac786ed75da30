"""The priors' log density at each draw, and power-scaling (Kallioinen and others 2024)."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy import special

from envbayes.data.core.errors import log
from envbayes.data.space.circular import TURN
from envbayes.inference.core.evaluation import at_each_draw
from envbayes.inference.core.priors import Parameter

POWERS = 0.99, 1.01
THRESHOLD = 0.05  # the paper's, and ArviZ's
CONFLICT = "prior-data conflict"
WEAK_DATA = "strong prior, weak data"
INSENSITIVE = "insensitive"


def log_priors(
    graph: pm.Model, posterior: xr.Dataset, parameters: Mapping[str, Parameter]
) -> dict[str, xr.Dataset]:
    """Evaluate the priors that a user may set.

    Those are the parameters' own, and those of the variables that depend only on fixed parameters.
    A latent variable's density given free parameters is part of the model's structure instead.

    Parameters
    ----------
    graph
        The model.
    posterior
        Draws of its variables.
    parameters
        The model's parameters.

    Returns
    -------
    dict of xarray.Dataset
        By parameter, the log density of each of the free variables that make it up.
    """
    free = graph.free_RVs
    fixed = {variable for variable in graph.data_vars if variable.name in parameters}
    members = {
        name: [variable for variable in free if variable in set(ancestors([graph[name]]))]
        for name in parameters
        if name in graph
    }
    for variable in free:
        parents = set(ancestors(variable.owner.inputs, blockers=free))
        if variable.name in posterior and parents & fixed and parents.isdisjoint(free):
            members[variable.name] = [variable]

    found = {}
    for name, variables in members.items():
        if any(variable.name not in posterior for variable in variables):
            log.warning("The prior of %s is left out, as its own parameters are not stored.", name)
        elif variables:
            is_angle = name in parameters and parameters[name].angle
            terms = {v.name: _log_density(v, variables, posterior, is_angle) for v in variables}
            found[name] = xr.Dataset(terms)
    return found


def _log_density(
    variable: TensorVariable, members: list[TensorVariable], posterior: xr.Dataset, is_angle: bool
) -> xr.DataArray:
    """One variable's log density, given the other `members` of its prior."""
    blanks = {member: member.type() for member in members}
    logp = pm.logp(variable, blanks[variable], warn_rvs=False)
    logp = graph_replace(logp, blanks, strict=False)
    values = {blanks[member]: np.concatenate(posterior[member.name].values) for member in members}
    own = values[blanks[variable]]
    # An angle's draws may lie a turn outside its prior's range.
    shifted = [own + TURN * turns for turns in range(-2, 3)] if is_angle else [own]
    densities = np.max(
        [at_each_draw(logp, values | {blanks[variable]: x}) for x in shifted], axis=0
    )
    like = posterior[variable.name]
    like = like.isel(dict.fromkeys(like.dims[densities.ndim + 1 :], 0), drop=True)
    return like.copy(data=densities.reshape(like.shape))


def power_scaling(
    quantities: Mapping[str, pd.Series],
    log_priors: Mapping[str, xr.Dataset],
    log_likelihood: pd.Series | None = None,
) -> pd.DataFrame:
    """Measure how far each quantity's posterior moves when the priors or the likelihood sharpen.

    Parameters
    ----------
    quantities
        The draws of each, indexed by the number of the posterior draw that each belongs to.
    log_priors
        What the function of that name gave.
    log_likelihood
        Indexed likewise, at some or all draws. Without it, only the priors are scaled.

    Returns
    -------
    pandas.DataFrame
        The columns of `Fit.sensitivity`, with a row for each quantity.
    """
    by_parameter = {
        name: sum(
            x.to_numpy().reshape(x.shape[0] * x.shape[1], -1).sum(axis=1) for x in part.values()
        )
        for name, part in log_priors.items()
    }
    log_prior, rows = pd.DataFrame(by_parameter), {}
    for name, draws in quantities.items():
        values, terms = draws.to_numpy(float), log_prior.reindex(draws.index).to_numpy(float)
        row: dict[str, object] = {"prior": _sensitivity(values, terms.sum(axis=1))}
        if log_likelihood is not None:
            shared = draws[draws.index.isin(log_likelihood.index)]
            row["likelihood"] = _sensitivity(shared.to_numpy(float), log_likelihood[shared.index])
        # The derivative of a mean in the log of the power is its covariance with the log prior.
        white = (values - values.mean()) / (values.std() or 1)
        of_mean, of_variance = [white, white**2] @ (terms - terms.mean(axis=0)) / len(values)
        row["shift"] = math.log(2) * of_mean.sum()
        moves = of_mean**2 + of_variance**2 / 2  # a normal's divergence: a prior may only narrow
        row["strongest_prior"] = log_prior.columns[moves.argmax()] if moves.any() else ""
        rows[name] = row
    columns = [
        "prior",
        *([] if log_likelihood is None else ["likelihood"]),
        "shift",
        "strongest_prior",
    ]
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), str, name="quantity"), columns)
    table = table.astype(dict.fromkeys(columns[:-1], float))
    if "likelihood" in table:
        sensitive = np.where(table.likelihood >= THRESHOLD, CONFLICT, WEAK_DATA)
        table.insert(2, "diagnosis", np.where(table.prior >= THRESHOLD, sensitive, INSENSITIVE))
    return table


def _sensitivity(values: np.ndarray, log_density: np.ndarray | pd.Series) -> float:
    """The cumulative Jensen-Shannon distance that the draws move, for each doubling of a power."""
    if not (np.ptp(values) and np.ptp(log_density)):
        return 0.0
    # So near a power of one, the weights have no heavy tail to smooth.
    lower, upper = (special.softmax((power - 1) * np.asarray(log_density)) for power in POWERS)
    return float(array_stats.power_scale_sense(values[None], lower[None], upper[None], *POWERS))
