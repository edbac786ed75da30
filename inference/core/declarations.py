"""Values that a model declares: its checked data, and its variants."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from envbayes.inference.core.estimators import Estimator
from envbayes.inference.core.priors import PriorOrConstant

type Labelled = xr.DataArray | xr.Dataset


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelData(Mapping[str, Labelled]):
    """A model's checked data. A subclass adds the fields that its graph and results read.

    It is also a mapping of its `arrays`, so that ``type(model)(**model.data)`` builds a model.

    Attributes
    ----------
    arrays
        The inputs by the constructor's names for them, as it can take them again. A saved fit
        holds these, and derives the other fields from them when it is loaded.
    notes
        What was left out, guessed or adapted. Each is shown before sampling, and in the report.
    """

    arrays: Mapping[str, Labelled]
    notes: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Labelled:
        return self.arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.arrays)

    def __len__(self) -> int:
        return len(self.arrays)

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**other, **self}


@dataclass(frozen=True, kw_only=True)
class Variant:
    """The defaults that the option `variant` stands for.

    A model whose variants differ in anything else subclasses this with a field for each such
    difference. Its code then reads that field, and never the variant's name.

    Attributes
    ----------
    options
        Values for the options that the user leaves at None, such as `method`.
    priors
        Priors in place of the parameters' defaults.
    estimators
        Estimators in place of the model's, by `method`, if its results or sampler defaults differ.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    priors: Mapping[str, PriorOrConstant] = field(default_factory=dict)
    estimators: Mapping[str, Estimator] = field(default_factory=dict)
