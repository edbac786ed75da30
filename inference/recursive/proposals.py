"""A group's first-stage draws, made ready to propose from.

They are a Dataset along `proposal`, with a `log_weight` as `kernels` defines it. Its attributes
hold the first stage's diagnostics, and the edges of the working prior's support.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from envbayes.data.core.errors import InputError, Problems, suggest
from envbayes.inference.core.graphs import call_outside_model
from envbayes.inference.diagnostics.summary import summarize
from envbayes.inference.recursive import working
from envbayes.inference.recursive.working import WorkingPrior

PROPOSAL, LOG_WEIGHT = "proposal", "log_weight"
EDGE_DISTANCE = 0.1  # how far past the outermost draws to look for an edge, in their sds
MIN_DRAWS = 50

type LogDensity = Callable[[Mapping[str, np.ndarray]], np.ndarray]
type ArvizData = xr.DataTree | xr.Dataset
type FirstStage = ArvizData | Mapping[Any, ArvizData] | Sequence[ArvizData]


def flatten(draws: Mapping[Any, ArrayLike], names: Sequence[str]) -> np.ndarray:
    """A row for each draw, with the variables side by side."""
    arrays = [np.asarray(draws[name]) for name in names]
    return np.hstack([array.reshape(len(array), -1) for array in arrays])


def as_proposals(
    posterior: xr.Dataset,
    pooled: Sequence[str],
    log_prior: LogDensity | np.ndarray,
    diverging: float = 0.0,
) -> xr.Dataset:
    """Turn one group's posterior into proposals.

    Parameters
    ----------
    posterior
        The group's draws, by chain and draw.
    pooled
        The pooled variables' names.
    log_prior
        The log working prior: a function of the draws, or its value at each.
    diverging
        The share of the draws that diverged.

    Returns
    -------
    xr.Dataset
        The draws and their `log_weight` along `proposal`, with the attributes `rhat`, `ess`,
        `diverging`, `refits`, `lower` and `upper`.
    """
    posterior = posterior.transpose("chain", "draw", ...)
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    if size < MIN_DRAWS:
        raise InputError(f"has only {size} draws. Draw a few thousand.")
    values = {
        str(name): array.to_numpy().reshape(size, *array.shape[2:])
        for name, array in posterior.items()
    }
    log_weight = -(log_prior(values) if callable(log_prior) else log_prior)
    if not (np.isfinite(log_weight).all() and np.isfinite(flatten(values, pooled)).all()):
        raise InputError(
            "has draws that are not finite, or that the working prior rules out. Give the prior "
            "under which they were drawn, on the same scale."
        )
    summary = summarize(posterior[list(pooled)])
    quality = {"rhat": summary.rhat.max(), "ess": summary.ess_bulk.min()}
    variables = {name: ((PROPOSAL, *posterior[name].dims[2:]), values[name]) for name in values}
    return xr.Dataset(
        variables | {LOG_WEIGHT: (PROPOSAL, log_weight)},
        posterior.drop_dims(["chain", "draw"]).coords,
        quality | {"diverging": diverging, "refits": 0} | _edges(values, pooled, log_prior),
    )


def _edges(
    values: Mapping[str, np.ndarray], pooled: Sequence[str], log_prior: LogDensity | np.ndarray
) -> dict[str, np.ndarray]:
    """Points just outside the draws which the working prior rules out; NaN where it does not."""
    flat = flatten(values, pooled).astype(float)
    edges = {}
    for side, sign in (("lower", -1), ("upper", 1)):
        rows = (sign * flat).argmax(axis=0)
        beyond = flat[rows] + np.diag(sign * EDGE_DISTANCE * flat.std(axis=0))
        probes, first = {name: array[rows] for name, array in values.items()}, 0
        for name in pooled:
            last = first + values[name][0].size
            probes[name], first = beyond[:, first:last].reshape(probes[name].shape), last
        closed = callable(log_prior) and ~np.isfinite(log_prior(probes))
        edges[side] = np.where(closed, beyond.diagonal(), np.nan)
    return edges


def from_arviz(
    first_stage: FirstStage,
    pooled: Sequence[str],
    working_prior: WorkingPrior | Callable[[Any], WorkingPrior] | None,
    group_dim: str | None,
) -> list[xr.Dataset] | dict[str, xr.Dataset]:
    """Turn any sampler's results into proposals.

    Parameters
    ----------
    first_stage, working_prior
        As `ProposalRecursive` takes them.
    pooled
        The pooled variables' names.
    group_dim
        The groups' dimension, for one result that holds them all.

    Returns
    -------
    dict or list of xr.Dataset
        Each group's proposals: by name if the groups have names, or else in order.
    """
    groups = _split(first_stage, pooled, group_dim)
    found, problems = {}, Problems()
    for number, (name, parts) in enumerate(groups.items()):
        with problems.gather(f"first_stage, group {name}: "):
            posterior = _posterior(parts, pooled)
            prior = working_prior
            # A `Prior` is callable too.
            if callable(working_prior) and not hasattr(working_prior, "distribution"):
                prior = call_outside_model(working_prior, name)
            log_prior = _log_prior(prior, parts, posterior, pooled)
            diverging = parts.get("sample_stats", xr.Dataset()).get("diverging", 0)
            found[str(name)] = as_proposals(posterior, pooled, log_prior, float(np.mean(diverging)))
        if problems.found and not number:
            break  # the fault is most likely common to them all
    problems.raise_any()
    return list(found.values()) if isinstance(first_stage, Sequence) else found


def _split(
    first_stage: FirstStage, pooled: Sequence[str], dim: str | None
) -> dict[Hashable, dict[str, xr.Dataset]]:
    """For each group, the parts of its ArviZ data by name, such as "posterior"."""
    if isinstance(first_stage, xr.DataTree | xr.Dataset):
        parts = _arviz_groups(first_stage)
        posterior = _posterior(parts, pooled)
        if dim not in posterior.dims:
            raise InputError(
                "first_stage: one result for all groups needs the dimension that the population "
                "model names first in `dims`. Name it alike, or give a result for each group."
            )
        by_group = [name for name, array in posterior.items() if dim in array.dims]
        parts["posterior"] = posterior[by_group]
        return {
            label: {
                key: part.isel({dim: n}, drop=True, missing_dims="ignore")
                for key, part in parts.items()
            }
            for n, label in enumerate(posterior[dim].to_numpy().tolist())
        }
    if not isinstance(first_stage, Mapping | list | tuple) or not first_stage:
        raise InputError("first_stage: give each group's ArviZ data, in a dict by name or a list.")
    items = first_stage.items() if isinstance(first_stage, Mapping) else enumerate(first_stage)
    return {name: _arviz_groups(result) for name, result in items}


def _arviz_groups(result: object) -> dict[str, xr.Dataset]:
    if isinstance(result, xr.DataTree) and result.children:
        return {name: node.to_dataset() for name, node in result.children.items()}
    if isinstance(result, xr.DataTree):
        result = result.to_dataset()
    return {"posterior": result} if isinstance(result, xr.Dataset) else {}


def _posterior(parts: Mapping[str, xr.Dataset], pooled: Sequence[str]) -> xr.Dataset:
    posterior = parts.get("posterior")
    if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
        raise InputError("is not ArviZ data with a posterior. Convert it with `az.from_dict`.")
    for name in set(pooled) - set(posterior.data_vars):
        raise InputError(f"has no draws of '{name}'. {suggest(name, posterior.data_vars)}")
    return posterior[
        [name for name, array in posterior.items() if {"chain", "draw"} <= {*array.dims}]
    ]


def _log_prior(
    prior: WorkingPrior | None,
    parts: Mapping[str, xr.Dataset],
    posterior: xr.Dataset,
    pooled: Sequence[str],
) -> LogDensity | np.ndarray:
    if isinstance(prior, pm.Model):
        return working.from_model(prior, pooled)
    if prior is not None:
        priors = prior if isinstance(prior, Mapping) else dict.fromkeys(pooled, prior)
        one_chain = {name: posterior[name].transpose("chain", "draw", ...)[0] for name in pooled}
        return working.from_distributions(priors, one_chain)
    if not set(pooled) <= set(parts.get("log_prior", ())):
        raise InputError(
            "its working prior is unknown. Give `working_prior`, or add a log_prior group to the "
            "draws with `pm.stats.compute_log_prior`."
        )
    terms = [parts["log_prior"][name].transpose("chain", "draw", ...).to_numpy() for name in pooled]
    return np.sum(
        [term.reshape(term.shape[0] * term.shape[1], -1).sum(axis=1) for term in terms], 0
    )


def pack(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Groups' proposals of the same variables, end to end, to be saved with a fit."""
    parts = list(groups.values())
    joined = {
        name: (array.dims, np.concatenate([part.variables[name].values for part in parts]))
        for name, array in parts[0].items()
    }
    for key in parts[0].attrs:
        values = [part.attrs[key] for part in parts]
        if key in ("lower", "upper"):  # NetCDF gives back an array of one as a number
            joined[f"group_{key}"] = ("group", "element"), np.vstack(values)
        else:
            joined[f"group_{key}"] = ("group",), np.array(values)
    joined["group_size"] = ("group",), np.array([part.sizes[PROPOSAL] for part in parts])
    return xr.Dataset(joined, {**parts[0].coords, "group": list(groups)})


def unpack(packed: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each group's proposals by name, from what `pack` made."""
    attrs = {
        str(name).removeprefix("group_"): array.values
        for name, array in packed.items()
        if "group" in array.dims
    }
    ends, draws = np.cumsum([0, *attrs.pop("size")]), packed.drop_dims(["group", "element"])
    return {
        str(name): draws.isel({PROPOSAL: slice(ends[n], ends[n + 1])}).assign_attrs(
            {key: values[n] for key, values in attrs.items()}
        )
        for n, name in enumerate(packed.group.values)
    }
