"""Exact Gibbs draws of discrete parameters."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.truncated import TruncatedRV
from pymc.exceptions import SamplingError
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from envbayes.data.core.errors import InputError, suggest
from envbayes.inference.core.evaluation import INTERPRETED
from envbayes.inference.logp.compiled import CompiledLogp
from envbayes.inference.steps.base import (
    GraphFunction,
    Point,
    Seed,
    Stats,
    Step,
    Variables,
    compiled_logp_from,
    conditional_logp,
    values_of,
)

MAX_GRID = 1_000_000
MAX_CUT = 0.01  # of a variable's posterior, that a given grid may cut off without a warning
N_LOOKS = 10  # beyond the grid, in each chain after tuning
MAX_BEYOND = 50  # values looked at on each side of a grid, and in its gaps


class GridGibbs(Step):
    """Draws discrete variables from their exact conditional, by evaluating every value.

    Parameters
    ----------
    vars
        Discrete variables of the model, scalar or not.
    joint
        Draw them all at once from the product of their grids, which mixes where they are tied
        to each other. Otherwise draw each element in turn.
    grids
        The values of each variable, by name. Needed only where the distribution has no fixed
        bounds (Poisson, say). Values outside the grid are treated as impossible, and there is a
        warning if they would hold more than 1% of the posterior.
    compiled_logp
        Fast code for costly terms, for scalar variables. Its `logp` gets each variable being
        drawn as its whole grid, and returns an array with an axis for each of its inputs that is
        being drawn.
    model
        The graph. By default, the model in context.
    rng
        A seed or generator, for use outside `pymc.sample`.

    Examples
    --------
    >>> with pm.Model():
    ...     n = pm.DiscreteUniform("n", 5, 50)
    ...     pm.Binomial("y", n, 0.3, observed=[4, 5, 2])
    ...     idata = pm.sample(step=GridGibbs([n]))
    """

    name = "grid_gibbs"

    def __init__(
        self,
        vars: Variables,
        *,
        joint: bool = True,
        grids: Mapping[str, ArrayLike] | None = None,
        compiled_logp: CompiledLogp | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        shortcut: CompiledLogp | None = None,
        **_: object,
    ) -> None:
        compiled_logp = compiled_logp_from(compiled_logp=compiled_logp, shortcut=shortcut)
        model = pm.modelcontext(model)
        super().__init__(vars, model=model, rng=rng)
        self.grids = _grids(model, self.vars, grids or {})
        start = model.initial_point()
        elements = [(name, at) for name in self.grids for at in np.ndindex(start[name].shape)]
        self.blocks = [elements] if joint else [[element] for element in elements]
        size = max(math.prod(len(self.grids[name]) for name, _ in block) for block in self.blocks)
        if size > MAX_GRID:
            raise InputError(
                f"GridGibbs would evaluate more than {MAX_GRID:,} values for each draw. "
                "Set joint=False, or give smaller `grids`."
            )
        if compiled_logp:
            scalars = not any(index for _, index in elements)
            if not scalars or set(self.grids) - set(compiled_logp.inputs):
                raise InputError(
                    "`compiled_logp` must take each GridGibbs variable, as a scalar input."
                )

        self.compiled_logp = compiled_logp
        without = compiled_logp.replaces if compiled_logp else ()
        self.logp = GraphFunction(model, [conditional_logp(model, self.vars, without)])
        if compiled_logp:
            self.inputs = GraphFunction(model, values_of(model, compiled_logp.inputs))
        self.beyond = {name: _beyond(self.grids[name]) for name in grids or {}}
        self.n_draws = N_LOOKS
        self.restart()
        # With nothing else to vary, one look is exact, and the warning need not await a chain.
        if len(elements) == 1 and not compiled_logp and self.logp.types.keys() <= self.grids.keys():
            self._look_beyond(start, 1)
            self.beyond = {}

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        self.n_draws = draws
        super().setup_chain(rng, tune, draws)

    def restart(self) -> None:
        self.last: dict[int, tuple[list[bytes], np.ndarray]] = {}
        self.n_drawn = 0
        self.cuts: dict[str, list[float]] = {name: [] for name in self.beyond}

    def step(self, point: Point) -> tuple[Point, Stats]:
        """Update the variables once.

        Parameters
        ----------
        point
            The unconstrained value of every free variable, by name.

        Returns
        -------
        point : dict
            The next point.
        stats : list of dict
            PyMC's sampler statistics, of which this step has none.

        Raises
        ------
        SamplingError
            If no value on the grid is possible.
        """
        point = point | {name: np.array(point[name]) for name in self.grids}
        for number, block in enumerate(self.blocks):
            logp = self.log_weights(point, number)
            if not np.isfinite(logp.max()):
                names = sorted({name for name, _ in block})
                raise SamplingError(f"No value on the grid of {names} has a finite log density.")
            for (name, at), index in zip(block, _draw_cell(logp, self.rng), strict=True):
                point[name][at] = self.grids[name][index]
        if not self.tune:
            n_looks = min(N_LOOKS, self.n_draws)
            self.n_drawn += 1
            if self.n_drawn % (self.n_draws // n_looks) == 0:
                self._look_beyond(point, n_looks)
        return point, [{}]

    def log_weights(self, point: Point, number: int = 0) -> np.ndarray:
        """Evaluate the conditional density of one block over its grid.

        Parameters
        ----------
        point
            The unconstrained value of every free variable, by name.
        number
            Which block. There is one if `joint`, and otherwise one for each element.

        Returns
        -------
        numpy.ndarray
            The log density up to a constant, with an axis for each element of the block.
        """
        logp = self.graph_terms(point, number)
        if self.compiled_logp is None:
            return logp
        drawn = [name for name, _ in self.blocks[number]]
        inputs = dict(zip(self.compiled_logp.inputs, self.inputs(point), strict=True))
        inputs |= {name: self.grids[name] for name in drawn}
        axes = [name for name in inputs if name in drawn]
        fast = np.reshape(self.compiled_logp.logp(*inputs.values()), [len(inputs[a]) for a in axes])
        return logp + fast.transpose([axes.index(name) for name in drawn])

    def graph_terms(self, point: Point, number: int = 0) -> np.ndarray:
        """Evaluate the terms that `compiled_logp` does not replace, over one block's grid.

        Parameters
        ----------
        point, number
            As for `log_weights`.

        Returns
        -------
        numpy.ndarray
            As from `log_weights`. Where all the data's terms are replaced, it is the log prior.
        """
        block = self.blocks[number]
        trial = point | {name: np.array(point[name]) for name, _ in block}
        for name, at in block:
            trial[name][at] = 0
        # The table changes only when something outside the block does; a fixed prior never does.
        others = [np.asarray(trial[name]).tobytes() for name in self.logp.types]
        if number in self.last and self.last[number][0] == others:
            return self.last[number][1]
        grids = [self.grids[name] for name, _ in block]
        table = np.empty([len(grid) for grid in grids])
        for cell, values in enumerate(itertools.product(*grids)):
            for (name, at), value in zip(block, values, strict=True):
                trial[name][at] = value
            table.flat[cell] = self.logp(trial)[0]
        table[np.isnan(table)] = -np.inf
        self.last[number] = others, table
        return table

    def _look_beyond(self, point: Point, n_looks: int) -> None:
        """Note the share that each given grid cuts off, and warn at the last of `n_looks`."""
        for name, cuts in self.cuts.items():
            if name not in self.beyond or len(cuts) == n_looks:
                continue
            elements = np.ndindex(np.shape(point[name]))
            cuts.append(max(self._cut(point, name, at) for at in elements))
            if len(cuts) == n_looks and np.mean(cuts) > MAX_CUT:
                grid = self.grids[name]
                warnings.warn(
                    f"GridGibbs: the grid of '{name}', from {grid[0]} to {grid[-1]}, cuts off "
                    f"about {np.mean(cuts):.0%} or more of its posterior. Widen it, or truncate "
                    "the prior.",
                    stacklevel=3,
                )

    def _cut(self, point: Point, name: str, at: tuple[int, ...]) -> float:
        """The share of one element's conditional that lies off its grid."""
        grid, (outside, widths) = self.grids[name], self.beyond[name]
        trial = point | {name: np.array(point[name])}
        logp = np.empty(len(grid) + len(outside))
        for number, value in enumerate([*grid, *outside]):
            trial[name][at] = value
            try:
                logp[number] = self.logp(trial)[0]
            except IndexError:  # it indexes an array, so that value is impossible
                logp[number] = -np.inf
        logp[np.isnan(logp)] = -np.inf
        if logp[len(grid) :].max() == -np.inf:
            return 0.0
        if self.compiled_logp:
            # Compiled code may not be safe off the grid, so its value at the nearest edge serves.
            inputs = dict(zip(self.compiled_logp.inputs, self.inputs(point), strict=True))
            block = next(block for block in self.blocks if (name, at) in block)
            inputs |= {other: np.reshape(point[other], 1) for other, _ in block}
            fast = np.ravel(self.compiled_logp.logp(*(inputs | {name: grid}).values()))
            logp += np.append(fast, np.nan_to_num(np.interp(outside, grid, fast), nan=-np.inf))
        mass = np.exp(logp - logp.max()) * np.append(np.ones(len(grid)), widths)
        return float(mass[len(grid) :].sum() / mass.sum())


def _beyond(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some values in a grid's gaps and on each side of it, with how many each stands for."""
    reach = 10 * (grid[-1] - grid[0] + MAX_BEYOND)
    steps = np.unique(np.geomspace(1, reach, MAX_BEYOND).round()).astype(np.int64)
    widths = np.gradient(steps)
    jumps = np.diff(grid)
    after = np.flatnonzero(jumps > 1)
    if jumps.sum() - len(jumps) <= MAX_BEYOND:
        gaps = np.setdiff1d(np.arange(grid[0], grid[-1]), grid)
        gap_widths = np.ones(len(gaps))
    else:
        gaps, gap_widths = grid[after] + jumps[after] // 2, jumps[after] - 1.0
    values = np.concatenate([grid[0] - steps, gaps, grid[-1] + steps])
    return values, np.concatenate([widths, gap_widths, widths])


def _draw_cell(logp: np.ndarray, rng: np.random.Generator) -> tuple[Any, ...]:
    """Draw a cell of a table of log weights, and return its index along each of its axes."""
    cumulative = np.exp(logp - logp.max()).cumsum()
    cell = np.searchsorted(cumulative, rng.random() * cumulative[-1], side="right")
    return np.unravel_index(cell, logp.shape)


def _grids(
    model: pm.Model, values: Sequence[TensorVariable], supplied: Mapping[str, ArrayLike]
) -> dict[str, np.ndarray]:
    names = [value.name for value in values]
    for name in supplied.keys() - names:
        raise InputError(
            f"GridGibbs has a grid for '{name}', but does not draw it. {suggest(name, names)}"
        )
    grids = {}
    for value in values:
        variable = model.values_to_rvs[value]
        if not value.dtype.startswith(("int", "uint")):
            raise InputError(f"'{variable.name}' is continuous. Give GridGibbs discrete variables.")
        grid = supplied[value.name] if value.name in supplied else _full_range(model, variable)
        grids[value.name] = np.unique(grid).astype(value.dtype)
        if not len(grids[value.name]) or (grids[value.name] != np.unique(grid)).any():
            raise InputError(f"The grid of '{value.name}' should hold one or more whole numbers.")
    return grids


def _full_range(model: pm.Model, variable: TensorVariable) -> np.ndarray:
    """Every value of a distribution whose bounds are fixed."""
    op, node = variable.owner.op, variable.owner
    bounds: Any = (-np.inf, np.inf)
    if isinstance(op, TruncatedRV):
        bounds = node.inputs[-2:]
    elif isinstance(op, pm.Bernoulli):
        bounds = 0, 1
    elif isinstance(op, pm.DiscreteUniform):
        bounds = op.dist_params(node)
    elif isinstance(op, pm.Binomial | pm.BetaBinomial):
        bounds = 0, op.dist_params(node)[0]
    elif isinstance(op, pm.HyperGeometric):
        bounds = 0, op.dist_params(node)[2]
    elif isinstance(op, pm.Categorical):
        bounds = 0, op.dist_params(node)[0].shape[-1].eval(mode=INTERPRETED) - 1
    bounds = [pt.as_tensor(bound) for bound in bounds]
    if set(model.free_RVs).isdisjoint(ancestors(bounds)):
        lower, upper = (bound.eval(mode=INTERPRETED).astype(float) for bound in bounds)
        if upper.max() - lower.min() < MAX_GRID:
            return np.arange(lower.min(), upper.max() + 1)
    raise InputError(
        f"'{variable.name}' has no small, fixed range of values. Give GridGibbs its grid, as in "
        f"grids={{'{variable.name}': range(0, 50)}}."
    )
