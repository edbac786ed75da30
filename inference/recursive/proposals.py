"""A group's first-stage draws, made ready to propose from.

They are a Dataset along `proposal`, with a `log_weight` as `kernels` defines it. Its attributes
hold the first stage's diagnostics, and the edges of the working prior's support.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, suggest
from envbayes.inference.core.graphs import apart
from envbayes.inference.diagnostics.summary import summarize
from envbayes.inference.recursive import working

PROPOSAL, LOG_WEIGHT = "proposal", "log_weight"
BEYOND = 0.1  # how far past the outermost draws to look for an edge, in their sds
MIN_DRAWS = 50

type LogDensity = Callable[[Mapping[Any, Any]], np.ndarray]


def flatten(draws: Mapping[Any, Any], names: Sequence[str]) -> np.ndarray:
    """A row for each draw, with the variables side by side."""
    return np.hstack([np.reshape(np.asarray(draws[n]), (len(draws[n]), -1)) for n in names])


def as_proposals(
    posterior: xr.Dataset,
    pooled: Sequence[str],
    log_prior: LogDensity | np.ndarray,
    diverging: float = 0.0,
) -> xr.Dataset:
    """`log_prior` is the working prior: a function of the draws, or its value at each."""
    posterior = posterior.transpose("chain", "draw", ...)
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    if size < MIN_DRAWS:
        raise InputError(f"has only {size} draws. Draw a few thousand.")
    values = {name: one.to_numpy().reshape(size, *one.shape[2:]) for name, one in posterior.items()}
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


def _edges(values: Mapping[Any, Any], pooled: Sequence[str], log_prior: Any) -> dict[str, Any]:
    """Points just outside the draws which the working prior rules out; NaN where it does not."""
    flat = flatten(values, pooled).astype(float)
    edges = {}
    for side, sign in (("lower", -1), ("upper", 1)):
        rows = (sign * flat).argmax(axis=0)
        beyond = flat[rows] + np.diag(sign * BEYOND * flat.std(axis=0))
        probes, first = {name: array[rows] for name, array in values.items()}, 0
        for name in pooled:
            last = first + values[name][0].size
            probes[name], first = beyond[:, first:last].reshape(probes[name].shape), last
        closed = callable(log_prior) and ~np.isfinite(log_prior(probes))
        edges[side] = np.where(closed, beyond.diagonal(), np.nan)
    return edges


def from_arviz(
    first_stage: Any, pooled: Sequence[str], working_prior: Any, group_dim: str | None
) -> list[xr.Dataset] | dict[str, xr.Dataset]:
    """Proposals from any sampler's results: by name if the groups have names, or else in order."""
    groups = _split(first_stage, pooled, group_dim)
    found, problems = {}, Problems()
    for number, (name, parts) in enumerate(groups.items()):
        with problems.gather(f"first_stage, group {name}: "):
            posterior = _posterior(parts, pooled)
            prior = apart(working_prior, name) if _is_function(working_prior) else working_prior
            log_prior = _log_prior(prior, parts, posterior, pooled)
            diverging = parts.get("sample_stats", {}).get("diverging", 0)
            found[str(name)] = as_proposals(posterior, pooled, log_prior, float(np.mean(diverging)))
        if problems.found and not number:
            break  # the fault is most likely common to them all
    problems.raise_any()
    return list(found.values()) if isinstance(first_stage, Sequence) else found


def _is_function(prior: Any) -> bool:
    return callable(prior) and not hasattr(prior, "distribution")


def _split(first_stage: Any, pooled: Sequence[str], dim: str | None) -> dict[Any, dict[str, Any]]:
    """Each group's ArviZ groups."""
    if isinstance(first_stage, xr.DataTree | xr.Dataset):
        parts = _parts(first_stage)
        posterior = _posterior(parts, pooled)
        if dim not in posterior.dims:
            raise InputError(
                "first_stage: one result for all groups needs the dimension that the population "
                "model names first in `dims`. Name it alike, or give a result for each group."
            )
        each = [name for name, one in posterior.items() if dim in one.dims]
        parts["posterior"] = posterior[each]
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
    return {name: _parts(result) for name, result in items}


def _parts(result: Any) -> dict[str, Any]:
    if isinstance(result, xr.DataTree) and result.children:
        return {name: node.to_dataset() for name, node in result.children.items()}
    if isinstance(result, xr.DataTree):
        result = result.to_dataset()
    return {"posterior": result} if isinstance(result, xr.Dataset) else {}


def _posterior(parts: Mapping[str, Any], pooled: Sequence[str]) -> xr.Dataset:
    posterior = parts.get("posterior")
    if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
        raise InputError("is not ArviZ data with a posterior. Convert it with `az.from_dict`.")
    for name in set(pooled) - set(posterior.data_vars):
        raise InputError(f"has no draws of '{name}'. {suggest(name, posterior.data_vars)}")
    return posterior[[name for name, one in posterior.items() if {"chain", "draw"} <= {*one.dims}]]


def _log_prior(
    prior: Any, parts: Mapping[str, Any], posterior: xr.Dataset, pooled: Sequence[str]
) -> LogDensity | np.ndarray:
    if isinstance(prior, pm.Model):
        return working.from_model(prior, pooled)
    if prior is not None:
        priors = prior if isinstance(prior, Mapping) else dict.fromkeys(pooled, prior)
        likes = {name: posterior[name].transpose("chain", "draw", ...)[0] for name in pooled}
        return working.from_distributions(priors, likes)
    if not set(pooled) <= set(parts.get("log_prior", ())):
        raise InputError(
            "its working prior is unknown. Give `working_prior`, or add a log_prior group to the "
            "draws with `pm.stats.compute_log_prior`."
        )
    terms = [parts["log_prior"][name].transpose("chain", "draw", ...).to_numpy() for name in pooled]
    return np.sum([one.reshape(one.shape[0] * one.shape[1], -1).sum(axis=1) for one in terms], 0)


def pack(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Groups' proposals of the same variables, end to end, to be saved with a fit."""
    parts = list(groups.values())
    joined = {
        name: (one.dims, np.concatenate([part.variables[name].values for part in parts]))
        for name, one in parts[0].items()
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
    facts = {str(name)[6:]: one.values for name, one in packed.items() if "group" in one.dims}
    ends, draws = np.cumsum([0, *facts.pop("size")]), packed.drop_dims(["group", "element"])
    return {
        str(name): draws.isel({PROPOSAL: slice(ends[n], ends[n + 1])}).assign_attrs(
            {key: values[n] for key, values in facts.items()}
        )
        for n, name in enumerate(packed.group.values)
    }
