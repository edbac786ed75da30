"""What a variant of the analog model supplies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.data.bases.embedding import Distance
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.models.analog.graph.noise import FamilyName

if TYPE_CHECKING:
    from envbayes.models.analog.model import AnalogForecast
    from envbayes.models.analog.results.base import AnalogFit


class Variant(ABC):
    """The variants share the forcing and the search for analogs, and differ in all else."""

    fit_class: ClassVar[type[AnalogFit]]
    family: ClassVar[FamilyName]  # the defaults
    distances: ClassVar[tuple[Distance, ...]]
    remembers: ClassVar[bool]  # so takes its analogs only from earlier times
    priors: ClassVar[dict[str, PriorOrConstant]]  # its own parameters, and its own defaults

    times: np.ndarray  # the ticks that have coefficients, and can be analogs
    n_basis: int

    def __init__(self, model: AnalogForecast) -> None:
        self.model, self.split = model, model.split

    @abstractmethod
    def sampler(self) -> dict[str, Any]:
        """Its default sampler settings."""

    @abstractmethod
    def prepare(self) -> xr.Dataset:
        """The basis of the counts."""

    @abstractmethod
    def build_graph(self, coords: dict[str, Any]) -> pm.Model: ...

    @abstractmethod
    def steps(self) -> list[Any]: ...

    @abstractmethod
    def starts(
        self, chains: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each chain's starting coefficients, and plausible values for some of the scalars."""
