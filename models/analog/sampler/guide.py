"""What the memory sampler reads from the graph's priors, and learns for its subchain."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy import special

from envbayes.inference.steps.base import GraphFunction, conditional_logp, values_of
from envbayes.models.analog.sampler import process_kernels as kernels
from envbayes.models.analog.sampler import subchain_kernels as subchain
from envbayes.models.analog.sampler.density import Density, Values

SCALES = ("bandwidth", "process_variance", "common_variance")
N_KNOTS, REACH = 97, 12  # of the subchain's tables, which span this many sds either way


class Priors:
    """Reads the log prior and the parameters' values, given the scalars as the graph holds them."""

    def __init__(
        self, model: pm.Model, names: Sequence[str], grids: Mapping[str, np.ndarray]
    ) -> None:
        scalars = [value for value in model.value_vars if value.ndim == 0]
        self.names, self.whole = list(names), list(grids)
        self.types = {value.name: value.dtype for value in scalars}
        natural = values_of(model, names)
        prior = conditional_logp(model, scalars, without=("process", "counts"))
        self.function = GraphFunction(model, [pt.stack([prior, *natural])])
        self.grids = {n: grids[v.name] for n, v in enumerate(scalars) if v.name in grids}
        # The process's continuous parameters that are each one scalar: its position, by slot.
        self.slots: dict[int, int] = {}
        for slot, name in enumerate(kernels.VECTOR, 1):
            behind = set(ancestors([natural[self.names.index(name)]])).intersection(scalars)
            if len(behind) == 1 and name not in grids:
                self.slots[slot] = scalars.index(behind.pop())

    def read(self, scalars: np.ndarray) -> tuple[float, Values]:
        prior, *natural = self.function(dict(zip(self.types, scalars, strict=True)))[0].tolist()
        values = dict(zip(self.names, natural, strict=True))
        # Far out in a tail a share rounds to 1, or a scale to 0, and the densities break down.
        valid = max(values["persistence"], values.get("zero_inflation", 0)) < 1
        valid &= min(map(values.__getitem__, SCALES)) > 1e-100 and math.isfinite(
            prior + sum(natural)
        )
        whole = {name: int(values[name]) for name in self.whole}
        return prior if valid else -math.inf, values | whole

    def along(self, scalars: np.ndarray, n: int, points: np.ndarray) -> list[tuple[float, Values]]:
        """The same, as one scalar takes each of some values."""
        return [self.read(np.where(np.arange(len(scalars)) == n, x, scalars)) for x in points]


class Guide:
    """Tables and proposals for the subchain. They change only while tuning."""

    def __init__(self, density: Density, priors: Priors, scalars: np.ndarray) -> None:
        self.density, self.priors = density, priors
        self.continuous, self.discrete = list(priors.slots.values()), list(priors.grids)
        grids = priors.grids.values()
        self.cell_values = np.array(list(itertools.product(*grids)), dtype=np.int64)
        self.cell_of = {tuple(cell): n for n, cell in enumerate(self.cell_values.tolist())}

        names = [list(priors.types)[n] for n in self.discrete]
        values = {**priors.read(scalars)[1], **dict(zip(names, self.cell_values.T, strict=True))}
        entries = np.empty((len(self.cell_values), 2))
        entries[:, 0], entries[:, 1] = density.neighbours.row(values), values["n_analogs"]
        parts = [[one[0] for one in priors.along(scalars, *item)] for item in priors.grids.items()]
        logs = np.array([sum(one) for one in itertools.product(*parts)], dtype=float)
        self.cells = self._proposing(entries, logs, [logs])
        self.tables: list[np.ndarray] = []
        self.tabulate(scalars[None])

    def propose(
        self,
        scalars: np.ndarray,
        values: Values,
        surrogate: kernels.Surrogate,
        n_steps: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, float]:
        """Run the subchain. Returns its end, and the rise in its own log posterior."""
        given = self.density.setting, *self.parts(values, surrogate), self.scalars, self.cells
        start = scalars[self.continuous], self.cell_of[tuple(scalars[self.discrete].tolist())]
        x, cell, rise = subchain.run(*given, self.density.vector(values), *start, n_steps, rng)
        scalars = scalars.copy()
        scalars[self.continuous], scalars[self.discrete] = x, self.cell_values[cell]
        return scalars, rise

    def tabulate(self, draws: np.ndarray) -> None:
        """Fit the proposals to some draws, and tabulate each prior and value about them."""
        slots = np.array(list(self.priors.slots), dtype=np.int64)
        scalars, centre = draws[-1], draws[:, self.continuous].mean(axis=0)
        apart = draws[:, self.continuous] - centre
        covariance = apart.T @ apart / len(draws)
        # Few draws give chance correlations, and too narrow a fit costs more than a wide one.
        covariance += np.diag(np.diag(covariance) * 8 / len(draws) + 0.3 / len(draws) ** 2)
        of_analogs = slots < subchain.FIRST_OF_MEMORY
        root = np.linalg.cholesky(covariance * (of_analogs[:, None] == of_analogs))
        spacing = 2 * REACH * np.linalg.norm(root, axis=1) / (N_KNOTS - 1)
        low = centre - spacing * (N_KNOTS - 1) / 2
        values, logs = np.empty((2, len(slots), N_KNOTS))
        for j, (slot, n) in enumerate(self.priors.slots.items()):
            found = self.priors.along(scalars, n, low[j] + spacing[j] * np.arange(N_KNOTS))
            logs[j] = [prior for prior, _ in found]
            values[j] = [one[kernels.VECTOR[slot - 1]] for _, one in found]
        self.scalars = subchain.Scalars(
            slots, low, spacing, values, logs, centre, root, np.linalg.inv(root)
        )

    def weigh_cells(self, values: Values, surrogate: kernels.Surrogate) -> None:
        """Propose cells as the approximate posterior has weighed them."""
        given = self.density.setting, self.parts(values, surrogate)[0], self.cells
        self.tables.append(subchain.over_cells(*given, self.density.vector(values)))
        # Flatter copies keep every cell within reach, whatever the other scalars do.
        logs = [power * table for table in self.tables[-4:] for power in (1, 0.3)]
        self.cells = self._proposing(
            self.cells.entries, self.cells.priors, [*logs, self.cells.priors]
        )

    @staticmethod
    def _proposing(
        entries: np.ndarray, priors: np.ndarray, logs: list[np.ndarray]
    ) -> subchain.Cells:
        chances = np.mean([special.softmax(one) for one in logs], axis=0) + 1e-300
        return subchain.Cells(entries, priors, chances, chances.cumsum())

    def parts(self, values: Values, surrogate: kernels.Surrogate) -> list[subchain.Part]:
        n, parts = self.density.setting.n_forced, []
        for first, last in ((0, n), (n, None)):
            arrays = self.density.level(values).coefficients, *surrogate
            level, *measurements = (array[:, first:last].copy() for array in arrays)
            parts.append(subchain.Part(level, kernels.Surrogate(*measurements), first))
        return parts
