"""All groups' proposals, lined up with a population model's pooled variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError, listing, log
from envbayes.inference.recursive.population import Population
from envbayes.inference.recursive.proposals import LOG_WEIGHT, PROPOSAL, flatten


class Pool:
    """Holds `stored`, `log_weight` and `starts` as `kernels` describes them."""

    def __init__(
        self, groups: Mapping[str, xr.Dataset] | Sequence[xr.Dataset], population: Population
    ) -> None:
        model, self.pooled = population.model, population.pooled
        self.dim = (model.named_vars_to_dims.get(self.pooled[0]) or [None])[0] or "group"
        self.groups = _in_order(groups, model.coords.get(self.dim), population.n_groups)
        for name, draws in self.groups.items():
            _check_match(name, draws, population)
        parts = self.groups.values()
        self.stored = np.concatenate([flatten(one.variables, self.pooled) for one in parts])
        self.stored = np.ascontiguousarray(self.stored, float)
        self.log_weight = np.concatenate([one.variables[LOG_WEIGHT].values for one in parts])
        self.starts = np.cumsum([0, *(one.sizes[PROPOSAL] for one in parts)])

    def pick(self, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(self.starts[:-1], self.starts[1:])

    def locate(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The rows from which draws of `theta` came. Equal rows share them by their weights."""
        rows = np.empty(theta.shape[:2], np.int64)
        for j, (first, last) in enumerate(zip(self.starts, self.starts[1:], strict=False)):
            distinct, kind = np.unique(self.stored[first:last], axis=0, return_inverse=True)
            found = KDTree(distinct).query(theta[:, j])[1]
            order, log_weight = np.argsort(kind, kind="stable"), self.log_weight[first:last]
            best = np.full(len(distinct), -np.inf)
            np.maximum.at(best, kind, log_weight)
            weights = np.exp(log_weight - best[kind])
            shares = (weights / np.bincount(kind, weights)[kind])[order].cumsum()
            at = np.searchsorted(shares, found + rng.uniform(1e-9, 1 - 1e-9, len(found)))
            rows[:, j] = first + order[at]
        return rows

    def gather(self, rows: np.ndarray, skip: Sequence[str] = ()) -> xr.Dataset:
        """The groups' variables at rows of shape (chain, draw, group)."""
        first, *others = self.groups.values()
        gathered, ragged = {}, []
        for name, like in first.drop_vars([LOG_WEIGHT, *skip], errors="ignore").items():
            if any(name not in one or one[name].shape[1:] != like.shape[1:] for one in others):
                ragged.append(name)
                continue
            values = np.concatenate([one.variables[name].values for one in (first, *others)])
            coords = {dim: like[dim] for dim in like.dims[1:] if dim in like.coords}
            dims = ("chain", "draw", self.dim, *like.dims[1:])
            gathered[name] = xr.DataArray(values[rows], coords, dims)
        if ragged:
            log.warning(f"The posterior omits {listing(ragged)}, whose shape differs by group.")
        return xr.Dataset(gathered)


def _in_order(groups: Any, labels: Any, n_groups: int) -> dict[str, xr.Dataset]:
    if len(groups) != n_groups:
        raise InputError(
            f"there are {len(groups):,} groups, but the population's pooled variables have "
            f"{n_groups:,} rows. Give them a first dimension with a row for each group."
        )
    names = [str(label) for label in (range(n_groups) if labels is None else labels)]
    if not isinstance(groups, Mapping):
        return dict(zip(names, groups, strict=True))
    if labels is None:
        return dict(groups)
    if absent := [name for name in names if name not in groups]:
        raise InputError(
            f"the population model has the groups {listing(absent)}, but the first stage has "
            f"{listing(set(groups) - set(names))}. Label them alike."
        )
    return {name: groups[name] for name in names}


def _check_match(group: str, draws: xr.Dataset, population: Population) -> None:
    model = population.model
    for name, shape in population.shapes.items():
        variable = draws.variables[name]
        if variable.shape[1:] != shape[1:]:
            raise InputError(
                f"'{name}' has the shape {variable.shape[1:]} in group {group}, but {shape} in "
                "the population. Give it the groups there as its first dimension, then the same."
            )
        dims = model.named_vars_to_dims.get(name, ())[1:]
        for theirs, ours in zip(variable.dims[1:], dims, strict=False):
            labels, wanted = list(draws.indexes.get(theirs, ())), list(model.coords.get(ours) or ())
            named = labels and wanted and isinstance(labels[0], type(wanted[0]))
            if named and labels != wanted:
                raise InputError(
                    f"'{name}' has the elements {listing(labels)} in group {group}, but "
                    f"{listing(wanted)} in the population. Use the same, in the same order."
                )
