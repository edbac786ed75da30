"""The second stage of two-stage sampling (Lunn and others 2013; Hooten, Johnson and Brost 2021)."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

from envbayes.data.core.errors import InputError
from envbayes.inference.core.graphs import unflatten
from envbayes.inference.diagnostics.checks import Checks
from envbayes.inference.recursive import diagnostics
from envbayes.inference.recursive.chain import Chain
from envbayes.inference.recursive.pool import Pool
from envbayes.inference.recursive.population import Population
from envbayes.inference.recursive.proposals import from_arviz
from envbayes.inference.steps.base import Point, Stats, Step


class Ready(dict[str, xr.Dataset]):
    """Groups' draws that are proposals already."""


class ProposalRecursive(Step):
    """Draws each group's parameters from among its stored first-stage draws.

    The model is the population alone: it has no data on the groups. A stored draw is accepted by
    the ratio of its population density to its working prior.

    Parameters
    ----------
    vars
        The pooled variables, each with the groups as its first dimension.
    first_stage
        Each group's ArviZ data, from any sampler: a dict by the labels of that dimension, a list
        in its order, or one result that has the dimension. Variables are matched by name.
    working_prior
        The pooled variables' prior in the first stage: a group's `pm.Model`; a `.dist`, a `Prior`
        or "flat", alone or in a dict by variable; or a function from a group's name to one of
        those. By default it is read from the draws' `log_prior` group.
    population
        Continuous variables to update within the same compiled kernel, which is much faster than
        leaving them to PyMC's steps.
    proposals
        Proposals for each group in a sweep.
    """

    name = "proposal_recursive"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"proposals_accepted": (np.float64, [])}

    def __init__(
        self,
        vars: Any,
        first_stage: Any,
        working_prior: Any = None,
        *,
        population: Sequence[Any] = (),
        proposals: int = 8,
        model: pm.Model | None = None,
        rng: Any = None,
        **_: Any,
    ) -> None:
        model = pm.modelcontext(model)
        groups = get_value_vars_from_user_vars(vars, model)
        self.moved = get_value_vars_from_user_vars(population, model) if population else []
        super().__init__([*groups, *self.moved], model=model, rng=rng)
        if any(one in groups or not one.dtype.startswith("float") for one in self.moved):
            raise InputError("population: list only continuous variables that are not pooled.")
        if proposals < 1:
            raise InputError(f"proposals: is {proposals}. Give 1 or more.")
        self.model, self.proposals = model, int(proposals)
        self.pooled = [model.values_to_rvs[one].name for one in groups]
        self.population = Population(model, self.pooled)
        if not isinstance(first_stage, Ready):
            dim = (model.named_vars_to_dims.get(self.pooled[0]) or [None])[0]
            first_stage = from_arviz(first_stage, self.pooled, working_prior, dim)
        self.pool = Pool(first_stage, self.population)
        self.population.find_coupling(self.pool.stored, self.pool.starts)
        self.forward: Any = None
        self.restart()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"chain": None}  # it points at code compiled in this process

    def restart(self) -> None:
        self.chain: Chain | None = None

    def new_chain(self, tune: int, rng: np.random.Generator) -> Chain:
        positions = [self.population.positions(one.name) for one in self.moved]
        moving = np.concatenate([np.zeros(0, int), *positions])
        return Chain(self.population, self.pool, moving, self.proposals, tune, rng)

    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.chain is None:
            self.chain = self.new_chain(self.n_tune or int(self.tune), self.rng)
        chain, population = self.chain, self.population
        chain.psi = population.flatten(point)
        accepted = chain.advance(1).accepted[0]
        if self.forward is None:
            self.forward = self._compile_forward()
        values = self.forward(chain.psi, self.pool.stored[chain.rows])
        moved = {one.name: value for one, value in zip(self.vars, values, strict=True)}
        return point | moved, [{"proposals_accepted": accepted}]

    def diagnostics(self, idata: xr.DataTree) -> pd.DataFrame:
        """Each group's acceptance rate, effective number of distinct draws and Pareto k."""
        draws = self.joined(idata)
        used = diagnostics.draws_to_use(self.population, self.pool, len(draws[self.pooled[0]]))
        few = {name: values[used] for name, values in draws.items()}
        return diagnostics.diagnose(self.population, self.pool, *self.flat_draws(few))[0]

    def check(self, idata: xr.DataTree) -> Checks:
        """Whether the stored draws cover the posterior, which R-hat and ESS cannot show."""
        advice = "Fit those groups again, with more draws or a working prior like the population."
        return Checks(*diagnostics.group_checks(self.diagnostics(idata), advice))

    def unpooled(self, idata: xr.DataTree, seed: int = 0) -> xr.Dataset:
        """Posterior draws of the groups' other variables, each from its own stored row."""
        posterior = idata["posterior"].to_dataset()
        rows = self.pool.locate(self._theta(self.joined(idata)), np.random.default_rng(seed))
        rows = rows.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
        coords = posterior.coords
        labels = {dim: coords[dim] for dim in ("chain", "draw", self.pool.dim) if dim in coords}
        return self.pool.gather(rows, self.pooled).assign_coords(labels)

    def flat_draws(self, draws: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """`psi` and `theta`, as `Population` describes them, from the variables' draws."""
        theta = self._theta(draws)
        each = [{name: values[n] for name, values in draws.items()} for n in range(len(theta))]
        return self.population.unconstrain(each), theta

    def joined(self, idata: xr.DataTree) -> dict[str, np.ndarray]:
        """The free variables' draws, with the chains joined."""
        draws = {one.name: idata["posterior"][one.name].to_numpy() for one in self.model.free_RVs}
        return {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}

    def _theta(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        parts = [draws[name].reshape(*draws[name].shape[:2], -1) for name in self.pooled]
        return np.ascontiguousarray(np.concatenate(parts, axis=2), float)

    def _compile_forward(self) -> Any:
        """From `psi` and `theta` to this step's variables, on the scale of the model's points."""
        population, outputs = self.population, []
        natural = [population.model.rvs_to_values[population.model[n]] for n in self.pooled]
        pieces = unflatten(population.theta, natural, population.start)
        for name, piece in zip(self.pooled, pieces, strict=True):
            variable = self.model[name]
            if transform := self.model.rvs_to_transforms[variable]:
                piece = transform.forward(piece, *variable.owner.inputs)
                # Bounds that another step moved would carry the value away from its stored draw.
                if not set(self.model.free_RVs).isdisjoint(ancestors([piece])):
                    raise InputError(
                        f"the bounds of '{name}' are random. Give it default_transform=None."
                    )
            outputs.append(piece)
        pieces = unflatten(population.psi, population.values, population.start)
        by_name = {one.name: piece for one, piece in zip(population.values, pieces, strict=True)}
        outputs += [by_name[one.name] for one in self.moved]
        inputs = [population.psi, population.theta]
        return pm.compile(inputs, outputs, on_unused_input="ignore", trust_input=True)
