"""The memory graph's `process` and `counts` terms, in compiled parts that are worked out once."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import xarray as xr

from envbayes.inference.distributions.count_kernels import size_terms
from envbayes.models.analog.data.inputs import AnalogData
from envbayes.models.analog.data.search import Neighbours
from envbayes.models.analog.graph.noise import size_for
from envbayes.models.analog.legacy.history import Basis, History
from envbayes.models.analog.legacy.sampler.likelihood_kernels import (
    Level,
    Noise,
    compute_level,
    log_likelihood,
)
from envbayes.models.analog.legacy.sampler.process_kernels import (
    PROCESS_PARAMS,
    Process,
    ProcessData,
    build_process,
)
from envbayes.models.analog.options import DISPERSION

type Values = Mapping[str, Any]  # the scalar parameters, on their natural scale

LEVEL_PARAMS = ("level_decay", "level_shrinkage")
NOISE_PARAMS = (*DISPERSION, "zero_inflation")


class RecentResults:
    """A cache of the last two results, which are those of a chain's state and its proposal."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self.results: dict[tuple[Any, ...], Any] = {}

    def get[T](self, values: Values, compute: Callable[[Values], T]) -> T:
        """The result of `compute`, which must depend only on the values of `names`."""
        key = tuple(map(values.get, self.names))
        result = self.results.pop(key, None)
        if result is None:
            result = compute(values)
        self.results[key] = result
        if len(self.results) > 2:
            del self.results[next(iter(self.results))]
        return result


class Density:
    """Turns the scalar parameters' values into the kernels' arguments."""

    def __init__(self, history: History, basis: Basis, neighbours: Neighbours) -> None:
        self.history = history
        self.basis = basis
        self.neighbours = neighbours
        self.process_data = ProcessData(
            neighbours.indices,
            neighbours.distances,
            history.n_candidates,
            history.gaps,
            basis.n_forced,
            basis.common,
            basis.log_spectrum,
            basis.correction,
        )
        self._levels = RecentResults(LEVEL_PARAMS)
        self._noises = RecentResults(NOISE_PARAMS)

    @classmethod
    def of(cls, data: AnalogData, prepared: xr.Dataset, neighbours: Neighbours) -> Self:
        """The density of a model's data, on its prepared basis."""
        return cls(History.of(data), Basis.of(prepared), neighbours)

    def level(self, values: Values) -> Level:
        """The sites' levels."""
        return self._levels.get(values, self._level)

    def count_args(self, values: Values) -> tuple[History, Basis, Level, Noise]:
        """The leading arguments of the kernels that read the counts."""
        return self.history, self.basis, self.level(values), self._noises.get(values, self._noise)

    def params(self, values: Values) -> np.ndarray:
        """The process's parameters as one vector: the neighbours' row, then `PROCESS_PARAMS`."""
        return np.array([self.neighbours.row(values), *map(values.get, PROCESS_PARAMS)], float)

    def process(self, values: Values) -> Process:
        """The process of all the components."""
        return build_process(
            self.process_data, self.level(values).coefficients, self.params(values), 0
        )

    def log_likelihood(self, values: Values, coefficients: np.ndarray) -> float:
        """The graph's `counts` term, up to a constant."""
        return log_likelihood(*self.count_args(values), coefficients)

    def _level(self, values: Values) -> Level:
        return compute_level(
            self.history, self.basis, *(float(values[name]) for name in LEVEL_PARAMS)
        )

    def _noise(self, values: Values) -> Noise:
        history = self.history
        zero_share = float(values.get("zero_inflation", 0))
        size = size_for(values, history.typical.ravel(), history.widening.ravel())
        if size is None:
            return Noise(np.empty(0), zero_share, 0.0)
        constant = size_terms(history.counts.ravel(), history.seen.ravel(), size)
        return Noise(size, zero_share, constant)
