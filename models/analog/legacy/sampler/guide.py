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
from envbayes.models.analog.legacy.sampler import subchain_kernels as subchain
from envbayes.models.analog.legacy.sampler.approximation_kernels import Surrogate
from envbayes.models.analog.legacy.sampler.density import Density, Values
from envbayes.models.analog.legacy.sampler.process_kernels import PROCESS_PARAMS

SCALES = ("bandwidth", "process_variance", "common_variance")
N_KNOTS = 97  # in each of the subchain's tables
TABLE_SDS = 12  # a table spans this many sds either way


class ScalarPriors:
    """The joint log prior and the parameters' values, as functions of the graph's scalars.

    `scalars` is a vector of the graph's scalar value variables, on their transformed scale.

    Attributes
    ----------
    types
        The dtype of each of those variables, by name and in order.
    grids
        The values that each whole-number variable can take, by its position.
    slots
        The position of each continuous parameter of the process, by its slot in `params`.
    """

    def __init__(
        self, model: pm.Model, names: Sequence[str], grids: Mapping[str, np.ndarray]
    ) -> None:
        scalars = [value for value in model.value_vars if value.ndim == 0]
        self.names = list(names)
        self.integers = list(grids)
        self.types = {value.name: value.dtype for value in scalars}
        natural = values_of(model, names)
        prior = conditional_logp(model, scalars, without=("process", "counts"))
        self.function = GraphFunction(model, [pt.stack([prior, *natural])])
        self.grids = {n: grids[v.name] for n, v in enumerate(scalars) if v.name in grids}
        # The process's continuous parameters that are each one scalar: its position, by slot.
        self.slots: dict[int, int] = {}
        for slot, name in enumerate(PROCESS_PARAMS, 1):
            parents = set(ancestors([natural[self.names.index(name)]])).intersection(scalars)
            if len(parents) == 1 and name not in grids:
                self.slots[slot] = scalars.index(parents.pop())

    def read(self, scalars: np.ndarray) -> tuple[float, Values]:
        """The log prior, and each parameter's value on its natural scale."""
        prior, *natural = self.function(dict(zip(self.types, scalars, strict=True)))[0].tolist()
        values = dict(zip(self.names, natural, strict=True))
        # Far out in a tail a share rounds to 1, or a scale to 0, and the densities break down.
        valid = max(values["persistence"], values.get("zero_inflation", 0)) < 1
        valid &= min(values[name] for name in SCALES) > 1e-100
        valid &= math.isfinite(prior + sum(natural))
        integers = {name: int(values[name]) for name in self.integers}
        return prior if valid else -math.inf, values | integers

    def along(self, scalars: np.ndarray, n: int, points: np.ndarray) -> list[tuple[float, Values]]:
        """What `read` gives as the scalar at position `n` takes each of `points`."""
        return [self.read(np.where(np.arange(len(scalars)) == n, x, scalars)) for x in points]


class Guide:
    """Tables and proposals for the subchain. They change only while tuning."""

    def __init__(self, density: Density, priors: ScalarPriors, scalars: np.ndarray) -> None:
        self.density, self.priors = density, priors
        self.continuous = list(priors.slots.values())
        self.discrete = list(priors.grids)
        grids = priors.grids.values()
        self.cell_values = np.array(list(itertools.product(*grids)), dtype=np.int64)
        self.cell_of = {tuple(cell): n for n, cell in enumerate(self.cell_values.tolist())}

        names = [list(priors.types)[n] for n in self.discrete]
        values = {**priors.read(scalars)[1], **dict(zip(names, self.cell_values.T, strict=True))}
        entries = np.empty((len(self.cell_values), 2))
        entries[:, 0] = density.neighbours.row(values)
        entries[:, 1] = values["n_analogs"]
        parts = [
            [logp for logp, _ in priors.along(scalars, n, grid)] for n, grid in priors.grids.items()
        ]
        logs = np.array([sum(terms) for terms in itertools.product(*parts)], dtype=float)
        self.cells = self._with_proposal(entries, logs, [logs])
        self.cell_tables: list[np.ndarray] = []
        self.tabulate(scalars[None])

    def propose(
        self,
        scalars: np.ndarray,
        values: Values,
        surrogate: Surrogate,
        n_steps: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, float]:
        """Run the subchain. Returns its end, and the rise in its own log posterior."""
        forced, free = self.parts(values, surrogate)
        cell = self.cell_of[tuple(scalars[self.discrete].tolist())]
        point, cell, rise = subchain.run_subchain(
            self.density.process_data,
            forced,
            free,
            self.knots,
            self.cells,
            self.density.params(values),
            scalars[self.continuous],
            cell,
            n_steps,
            rng,
        )
        scalars = scalars.copy()
        scalars[self.continuous] = point
        scalars[self.discrete] = self.cell_values[cell]
        return scalars, rise

    def tabulate(self, draws: np.ndarray) -> None:
        """Fit the proposals to some draws, and tabulate each prior and value about them."""
        slots = np.array(list(self.priors.slots), dtype=np.int64)
        scalars = draws[-1]
        centre = draws[:, self.continuous].mean(axis=0)
        deviations = draws[:, self.continuous] - centre
        covariance = deviations.T @ deviations / len(draws)
        # Few draws give spurious correlations, and too narrow a fit costs more than a wide one.
        covariance += np.diag(np.diag(covariance) * 8 / len(draws) + 0.3 / len(draws) ** 2)
        is_analog = slots < subchain.FIRST_MEMORY_SLOT
        cholesky = np.linalg.cholesky(covariance * (is_analog[:, None] == is_analog))
        spacing = 2 * TABLE_SDS * np.linalg.norm(cholesky, axis=1) / (N_KNOTS - 1)
        low = centre - spacing * (N_KNOTS - 1) / 2
        values, logs = np.empty((2, len(slots), N_KNOTS))
        for j, (slot, n) in enumerate(self.priors.slots.items()):
            evaluated = self.priors.along(scalars, n, low[j] + spacing[j] * np.arange(N_KNOTS))
            logs[j] = [prior for prior, _ in evaluated]
            values[j] = [natural[PROCESS_PARAMS[slot - 1]] for _, natural in evaluated]
        self.knots = subchain.Continuous(
            slots, low, spacing, values, logs, centre, cholesky, np.linalg.inv(cholesky)
        )

    def weight_cells(self, values: Values, surrogate: Surrogate) -> None:
        """Propose cells as the approximate posterior has weighed them."""
        forced, _ = self.parts(values, surrogate)
        params = self.density.params(values)
        self.cell_tables.append(
            subchain.cell_logps(self.density.process_data, forced, self.cells, params)
        )
        # Flatter copies keep every cell within reach, whatever the other scalars do.
        logs = [power * table for table in self.cell_tables[-4:] for power in (1, 0.3)]
        self.cells = self._with_proposal(
            self.cells.entries, self.cells.priors, [*logs, self.cells.priors]
        )

    @staticmethod
    def _with_proposal(
        entries: np.ndarray, priors: np.ndarray, logs: list[np.ndarray]
    ) -> subchain.Cells:
        probabilities = np.mean([special.softmax(table) for table in logs], axis=0) + 1e-300
        return subchain.Cells(entries, priors, probabilities, probabilities.cumsum())

    def parts(self, values: Values, surrogate: Surrogate) -> list[subchain.Part]:
        """The forced components and the free ones, each with its own contiguous arrays."""
        n = self.density.process_data.n_forced
        parts = []
        for first, last in ((0, n), (n, None)):
            arrays = self.density.level(values).coefficients, *surrogate
            level, *measurements = (array[:, first:last].copy() for array in arrays)
            parts.append(subchain.Part(level, Surrogate(*measurements), first))
        return parts
