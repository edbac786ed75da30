"""Matches a prior's dims and labels to its parameter's, and refuses any that do not match.

In an aligned prior no array has labels. Each broadcasts to the shape of its own prior.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from envbayes.data.core.aliases import current_label, with_released_labels
from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.inference.core.prior_forms import (
    OTHERS,
    ByLabel,
    Elements,
    GivenPrior,
    Horseshoe,
    Prior,
    PriorOrConstant,
    cell_labels,
    is_fixed,
    margins,
    with_dims,
)
from envbayes.inference.core.prior_tables import as_constants

type Dims = tuple[str, ...]


class LabelsUnknown(Exception):
    """The labels of a dim need work that has not been done yet."""


@dataclass(frozen=True)
class Axes:
    """A parameter's dims, and a function that gives each one's labels or raises `LabelsUnknown`."""

    dims: Dims
    labels_of: Callable[[str], Sequence[object]]

    def align(self, prior: GivenPrior, default: Callable[[], PriorOrConstant]) -> PriorOrConstant:
        """Align a prior. `default` gives that of the elements which a table by label leaves out."""
        if is_single(prior):
            return prior  # type: ignore[return-value]
        if not self.dims:
            if isinstance(prior, Prior) and not _dims_within(prior) and margins(prior).size == 1:
                return margins(prior).item()
            raise InputError("here the parameter is one number, with no dims. Give one value.")
        if isinstance(prior, ByLabel):
            return self._align_parts(prior, default)
        if is_fixed(prior):
            return as_constants(self._arrange(prior, self.dims, self.dims))
        assert isinstance(prior, Prior | Horseshoe)
        along = self._checked(prior.dims) if prior.dims else self.dims
        if isinstance(prior, Horseshoe):
            return with_dims(prior, self.dims if prior.dims else ())
        if prior.distribution == "MvNormal":
            arguments = self._normal_arguments(prior, along)
        else:
            arguments = self._arguments(prior, self.dims, along)
        has_dims = prior.dims or any(_dims_within(value) for value in prior.hyperpriors.values())
        return prior.with_arguments(arguments, self.dims if has_dims else None)

    def _labels(self, dim: str) -> list[str]:
        return [str(label) for label in self.labels_of(dim)]

    def _listed(self, dim: str) -> str:
        labels = self._labels(dim)
        if any("," in label for label in labels):
            labels = [f"({label})" for label in labels]
        return listing(labels, 20)

    def _checked(self, dims: Sequence[str]) -> Dims:
        for dim in dims:
            if dim not in self.dims:
                raise InputError(
                    f"'{dim}' is not among its dims, which are {listing(self.dims)}. "
                    f"{suggest(dim, self.dims)}"
                )
        return tuple(dims)

    def _arguments(self, prior: Prior, dims: Dims, along: Dims) -> dict[str, Any]:
        """Arguments that broadcast to `dims`. Their plain lists run along the last of `along`."""
        arguments: dict[str, Any] = {}
        for key, value in prior.parameters.items():
            if isinstance(value, Prior):
                arguments[key] = self._align_hyperprior(key, value)
            elif np.ndim(value):
                arguments[key] = self._arrange(value, dims, along)
            else:
                arguments[key] = value
        return arguments

    def _align_hyperprior(self, key: str, prior: Prior) -> Prior:
        along = self._checked(prior.dims or ())
        used = {*along}
        for value in prior.parameters.values():
            if isinstance(value, xr.DataArray):
                used |= set(self._dims_of(value, along or self.dims))
            elif isinstance(value, Prior):
                used |= set(self._align_hyperprior(key, value).dims or ())
            elif np.ndim(value) and not along:
                raise InputError(f"the prior of '{key}' has lists. Give it the `dims` of those.")
        dims = tuple(dim for dim in self.dims if dim in used)
        return prior.with_arguments(self._arguments(prior, dims, along or dims), dims)

    def _dims_of(self, array: xr.DataArray, candidates: Dims) -> Dims:
        """The dim that each of an array's stands for. One with no name goes by its labels."""
        dims: list[str] = []
        for place, own in enumerate(map(str, array.dims), -array.ndim):
            if not re.fullmatch(r"dim_\d+", own):
                dims += self._checked([own])
                continue
            labels = set(array[own].values.tolist()) if own in array.coords else None
            by_position = candidates[max(place, -len(candidates))]
            matching = (dim for dim in (by_position, *candidates) if labels == {*self._labels(dim)})
            dims.append(next(matching, by_position) if labels else by_position)
        if len(set(dims)) < len(dims):
            raise InputError(f"an array has {array.ndim} dims. Give it {listing(candidates)}.")
        return tuple(dims)

    def _arrange(self, values: Any, dims: Dims, along: Dims) -> np.ndarray:
        """An array, in the order of the parameter's dims and labels."""
        array = np.asarray(values)
        own = along[-array.ndim :]
        if isinstance(values, xr.DataArray):
            own = self._dims_of(values, along)
            for axis, (name, dim) in enumerate(zip(values.dims, own, strict=True)):
                array = array.take(self._order(values, name, dim), axis)
        elif array.ndim > len(along):
            raise InputError(f"its lists are nested too deep for its dims, {listing(along)}.")
        for dim, length in zip(own, array.shape, strict=True):
            if length > 1 and length != len(self.labels_of(dim)):
                raise InputError(f"give one value, or one for each of {self._listed(dim)}.")
        later = dims[min(map(dims.index, own)) :]
        expanded = xr.DataArray(array, dims=own).expand_dims([*set(later) - set(own)])
        return expanded.transpose(*later).to_numpy().copy()

    def _order(self, array: xr.DataArray, own: object, dim: str) -> list[int]:
        """Where each of a dim's labels lies along one axis of an array."""
        if own not in array.coords:
            return list(range(array.sizes[own]))
        given = [current_label(str(label)) for label in array[own].values]
        labels = self._labels(dim)
        for label in given:
            if label not in labels:
                raise InputError(f"'{label}' is not a label of {dim}. {suggest(label, labels)}")
            if given.count(label) > 1:
                raise InputError(f"'{label}' has two values. Give it one.")
        if absent := [label for label in labels if label not in given]:
            raise InputError(
                f"has no value for {listing(absent)}. Give one for each {dim}, or give whole "
                f"priors by label, as in {{ {given[0]} = {{ dist = ... }} }}."
            )
        return [given.index(label) for label in labels]

    def _normal_arguments(self, prior: Prior, along: Dims) -> dict[str, Any]:
        """The `mu` and `cov` of an MvNormal, which runs along the parameter's last dim."""
        dim = self.dims[-1]
        if along[-1] != dim:
            raise InputError(
                f"an MvNormal runs along the last dim, {dim}. Put that last in `dims`."
            )
        ((key, given),) = (item for item in prior.parameters.items() if item[0] != "mu")
        matrix, size = np.asarray(given, float), len(self.labels_of(dim))
        if matrix.shape != (size, size):
            raise InputError(f"`{key}` needs a row and a column for each of {self._listed(dim)}.")
        if isinstance(given, xr.DataArray):
            rows, columns = (self._order(given, own, dim) for own in given.dims)
            matrix = matrix[np.ix_(rows, columns if given.dims[1] in given.coords else rows)]
        if key == "chol":
            if not isinstance(given, xr.DataArray) and np.triu(matrix, 1).any():
                raise InputError("`chol` is not lower triangular. Transpose it, or give `cov`.")
            matrix = matrix @ matrix.T
        try:
            np.linalg.cholesky(matrix)
            is_valid = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, 1e-6, 0)
        except np.linalg.LinAlgError:
            is_valid = False
        if not is_valid:
            raise InputError(f"`{key}` gives no symmetric, positive definite matrix. Correct it.")
        mu = prior.parameters.get("mu", 0)
        mu = self._arrange(mu, self.dims, along) if np.ndim(mu) else mu
        return {"mu": mu, "cov": np.linalg.inv(matrix) if key == "tau" else matrix}

    def _align_parts(
        self, table: ByLabel, default: Callable[[], PriorOrConstant]
    ) -> PriorOrConstant:
        labels = [self._labels(dim) for dim in self.dims]
        shape = tuple(map(len, labels))
        numbers = np.arange(np.prod(shape)).reshape(shape)
        choices = {label: [number] for number, label in enumerate(cell_labels(labels))}
        for axis, dim_labels in enumerate(labels):  # the last dim's win, if two have one label
            for place, label in enumerate(dim_labels):
                choices[label] = numbers.take(place, axis).ravel().tolist()
        choices = with_released_labels(choices)

        priors: dict[str, Any] = dict(table.priors)
        others = None if OTHERS in choices else priors.pop(OTHERS, None)
        left, cells = set(numbers.flat), {}
        for label, prior in priors.items():
            if label not in choices:
                hint = suggest(label, [*(name for names in labels for name in names), OTHERS])
                raise InputError(f"has no element '{label}'. {hint}")
            if not (is_single(prior) or isinstance(prior, Horseshoe)):
                raise InputError(f"{label}: give a number, or a prior with no lists or dims.")
            if not left.issuperset(choices[label]):
                raise InputError(f"{label}: an earlier label gives it a prior too. Remove one.")
            cells[label] = tuple(choices[label])
            left -= set(choices[label])
        if left:
            if OTHERS in priors:
                raise InputError(f"an element is called '{OTHERS}', so give each one a prior.")
            priors[OTHERS] = default() if others is None else self._align_others(others, default)
            cells[OTHERS] = tuple(sorted(map(int, left)))
        return _merged(Elements(priors, cells, shape))

    def _align_others(self, prior: GivenPrior, default: Callable[[], PriorOrConstant]) -> Any:
        if isinstance(prior, ByLabel):
            raise InputError(f"{OTHERS}: name its elements beside it, and not within it.")
        aligned = self.align(prior, default)
        if isinstance(aligned, Prior) and _dims_within(aligned) - {self.dims}:
            raise InputError(f"{OTHERS}: a prior within it needs all of its dims, or none.")
        return aligned


def is_single(prior: GivenPrior) -> bool:
    """Whether it is a prior of one number, which every element of an array then has."""
    if not isinstance(prior, Prior):
        return isinstance(prior, int | float)
    if prior.dims or prior.distribution == "MvNormal":
        return False
    # A Categorical's list is of probabilities.
    return prior.distribution == "Categorical" or all(map(is_single, prior.parameters.values()))


def _dims_within(prior: Prior) -> set[Dims]:
    """The dims of a prior and of all those within it. An unnamed one stands for labelled values."""
    found = {prior.dims} if prior.dims else set()
    if any(isinstance(value, xr.DataArray) for value in prior.parameters.values()):
        found.add(("",))
    return found.union(*map(_dims_within, prior.hyperpriors.values()))


def _merged(elements: Elements) -> PriorOrConstant:
    """The parts as one prior with lists, if they differ only in numbers. That samples faster."""
    parts: list[Any] = list(elements.priors.values())
    if list(elements.priors) == [OTHERS]:
        return parts[0]
    cells = margins(elements)
    if all(map(is_fixed, parts)):
        return as_constants(cells.astype(float))
    if not all(isinstance(part, Prior) and not part.hyperpriors for part in parts):
        return elements
    kinds = {
        (part.distribution, part.transform, part.centered, *sorted(part.parameters))
        for part in parts
    }
    if len(kinds) > 1:
        return elements
    arguments = {}
    for key in parts[0].parameters:
        values = np.reshape([cell[key] for cell in cells.flat], cells.shape)
        while values.ndim and (values == values[0]).all():
            values = values[0]
        arguments[key] = values if values.ndim else values.item()
    return parts[0].with_arguments(arguments)
