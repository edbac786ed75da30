"""All groups' proposals, lined up with a population model's pooled variables."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError, listing, log
from envbayes.inference.recursive.population import Population
from envbayes.inference.recursive.proposals import LOG_WEIGHT, PROPOSAL, flatten


class Pool:
    """All groups' proposals in the population's order, as the arrays that the kernels take.

    Parameters
    ----------
    groups
        Each group's proposals, by its label or in order.
    population
        The population whose pooled variables they must match.

    Attributes
    ----------
    groups : dict
        The proposals by label, in the population's order.
    dim : str
        The name of the groups' dimension.
    stored, log_weight, starts : np.ndarray
        As `kernels` describes them.
    """

    def __init__(
        self, groups: Mapping[str, xr.Dataset] | Sequence[xr.Dataset], population: Population
    ) -> None:
        model, self.pooled = population.model, population.pooled
        self.dim = (model.named_vars_to_dims.get(self.pooled[0]) or [None])[0] or "group"
        self.groups = _in_order(groups, model.coords.get(self.dim), population.n_groups)
        for name, draws in self.groups.items():
            _check_match(name, draws, population)
        parts = self.groups.values()
        self.stored = np.concatenate([flatten(part.variables, self.pooled) for part in parts])
        self.stored = np.ascontiguousarray(self.stored, float)
        self.log_weight = np.concatenate([part.variables[LOG_WEIGHT].values for part in parts])
        self.starts = np.cumsum([0, *(part.sizes[PROPOSAL] for part in parts)])

    def pick(self, rng: np.random.Generator) -> np.ndarray:
        """A random row of `stored` for each group."""
        return rng.integers(self.starts[:-1], self.starts[1:])

    def locate(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Find the stored rows that some draws of the pooled variables came from.

        `theta` is (n_draws, n_groups, n_pooled), and the rows are (n_draws, n_groups). Where
        several rows are equal, one is drawn by their weights.
        """
        rows = np.empty(theta.shape[:2], np.int64)
        for j, (first, last) in enumerate(zip(self.starts, self.starts[1:], strict=False)):
            distinct, copy_of = np.unique(self.stored[first:last], axis=0, return_inverse=True)
            nearest = KDTree(distinct).query(theta[:, j])[1]
            order, log_weight = np.argsort(copy_of, kind="stable"), self.log_weight[first:last]
            peak = np.full(len(distinct), -np.inf)
            np.maximum.at(peak, copy_of, log_weight)
            weights = np.exp(log_weight - peak[copy_of])
            cumulative = (weights / np.bincount(copy_of, weights)[copy_of])[order].cumsum()
            positions = np.searchsorted(
                cumulative, nearest + rng.uniform(1e-9, 1 - 1e-9, len(nearest))
            )
            rows[:, j] = first + order[positions]
        return rows

    def gather(self, rows: np.ndarray, skip: Sequence[str] = ()) -> xr.Dataset:
        """The groups' variables but those in `skip`, at `rows` of shape (chain, draw, group)."""
        first, *others = self.groups.values()
        gathered, ragged = {}, []
        for name, template in first.drop_vars([LOG_WEIGHT, *skip], errors="ignore").items():
            if any(
                name not in part or part[name].shape[1:] != template.shape[1:] for part in others
            ):
                ragged.append(name)
                continue
            values = np.concatenate([part.variables[name].values for part in (first, *others)])
            coords = {dim: template[dim] for dim in template.dims[1:] if dim in template.coords}
            dims = ("chain", "draw", self.dim, *template.dims[1:])
            gathered[name] = xr.DataArray(values[rows], coords, dims)
        if ragged:
            log.warning(f"The posterior omits {listing(ragged)}, whose shape differs by group.")
        return xr.Dataset(gathered)


def _in_order(
    groups: Mapping[str, xr.Dataset] | Sequence[xr.Dataset],
    labels: Sequence[object] | None,
    n_groups: int,
) -> dict[str, xr.Dataset]:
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
        for group_dim, population_dim in zip(variable.dims[1:], dims, strict=False):
            labels, expected = (
                list(draws.indexes.get(group_dim, ())),
                list(model.coords.get(population_dim) or ()),
            )
            named = labels and expected and isinstance(labels[0], type(expected[0]))
            if named and labels != expected:
                raise InputError(
                    f"'{name}' has the elements {listing(labels)} in group {group}, but "
                    f"{listing(expected)} in the population. Use the same, in the same order."
                )
