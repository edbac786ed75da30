"""The memory graph's `process` and `counts` terms, in compiled parts that are worked out once."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from envbayes.inference.distributions.count_kernels import size_terms
from envbayes.models.analog.data.history import Basis, History
from envbayes.models.analog.data.search import Neighbours
from envbayes.models.analog.graph.noise import DISPERSION, size_for
from envbayes.models.analog.sampler import process_kernels as kernels

type Values = Mapping[str, Any]  # the scalar parameters, on their natural scale

LEVEL = ("level_decay", "level_shrinkage")
NOISE = (*DISPERSION, "zero_inflation")


class Memo:
    """Keeps the last two results, which are a chain's state and its proposal."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self.results: dict[tuple[Any, ...], Any] = {}

    def get[T](self, values: Values, compute: Callable[[Values], T]) -> T:
        key = tuple(map(values.get, self.names))
        result = self.results.pop(key, None)
        self.results[key] = result = compute(values) if result is None else result
        if len(self.results) > 2:
            del self.results[next(iter(self.results))]
        return result


class Density:
    def __init__(self, history: History, basis: Basis, neighbours: Neighbours) -> None:
        self.history, self.basis, self.neighbours = history, basis, neighbours
        timing = history.n_candidates, history.gaps
        self.setting = kernels.Setting(
            neighbours.years,
            neighbours.distances,
            *timing,
            basis.n_forced,
            basis.common,
            basis.log_spectrum,
            basis.correction,
        )
        self._levels, self._noises = Memo(LEVEL), Memo(NOISE)

    def level(self, values: Values) -> kernels.Level:
        return self._levels.get(values, self._level)

    def data(self, values: Values) -> tuple[History, Basis, kernels.Level, kernels.Noise]:
        """The leading arguments of the kernels that read the counts."""
        return self.history, self.basis, self.level(values), self._noises.get(values, self._noise)

    def vector(self, values: Values) -> np.ndarray:
        return np.array([self.neighbours.row(values), *map(values.get, kernels.VECTOR)], float)

    def process(self, values: Values) -> kernels.Process:
        return kernels.process_of(
            self.setting, self.level(values).coefficients, self.vector(values), 0
        )

    def log_likelihood(self, values: Values, coefficients: np.ndarray) -> float:
        return kernels.log_likelihood(*self.data(values), coefficients)

    def _level(self, values: Values) -> kernels.Level:
        return kernels.level_of(self.history, self.basis, *(float(values[name]) for name in LEVEL))

    def _noise(self, values: Values) -> kernels.Noise:
        history, zero = self.history, float(values.get("zero_inflation", 0))
        size = size_for(values, history.usual.ravel(), history.widening.ravel())
        if size is None:
            return kernels.Noise(np.empty(0), zero, 0.0)
        constant = size_terms(history.counts.ravel(), history.seen.ravel(), size)
        return kernels.Noise(size, zero, constant)
