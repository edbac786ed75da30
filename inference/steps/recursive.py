"""The second stage of two-stage sampling (Lunn and others 2013; Hooten, Johnson and Brost 2021)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.util import get_value_vars_from_user_vars
from pytensor.compile import Function
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from envbayes.data.core.errors import InputError
from envbayes.inference.core.graphs import unflatten
from envbayes.inference.diagnostics.checks import Checks
from envbayes.inference.recursive import diagnostics
from envbayes.inference.recursive.chain import Chain
from envbayes.inference.recursive.pool import Pool
from envbayes.inference.recursive.population import Population
from envbayes.inference.recursive.proposals import FirstStage, from_arviz
from envbayes.inference.recursive.working import WorkingPrior
from envbayes.inference.steps.base import Point, Stats, Step


class Ready(dict[str, xr.Dataset]):
    """Groups' draws by name that are proposals already, and so need no working prior."""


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
    model
        The population's model. By default, the one that is open.
    rng
        A random generator or a seed. `pm.sample` replaces it for each chain.

    Raises
    ------
    InputError
        If the draws do not match the pooled variables, or their working prior is unknown.

    Examples
    --------
    >>> with pm.Model(coords={"trial": list(results)}):
    ...     mean, sd = pm.Normal("mean", 0, 10), pm.HalfNormal("sd", 1)
    ...     effect = pm.Normal("effect", mean, sd, dims="trial")
    ...     prior = pm.Normal.dist(0, 10)
    ...     step = eb.ProposalRecursive([effect], results, prior, population=[mean, sd])
    ...     idata = pm.sample(step=step)
    >>> step.check(idata)
    """

    name = "proposal_recursive"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"proposals_accepted": (np.float64, [])}

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        first_stage: FirstStage,
        working_prior: WorkingPrior | Callable[[Any], WorkingPrior] | None = None,
        *,
        population: Sequence[TensorVariable] = (),
        proposals: int = 8,
        model: pm.Model | None = None,
        rng: np.random.Generator | int | None = None,
        **_: object,
    ) -> None:
        model = pm.modelcontext(model)
        groups = get_value_vars_from_user_vars(vars, model)
        self.moved = get_value_vars_from_user_vars(population, model) if population else []
        super().__init__([*groups, *self.moved], model=model, rng=rng)
        if any(value in groups or not value.dtype.startswith("float") for value in self.moved):
            raise InputError("population: list only continuous variables that are not pooled.")
        if proposals < 1:
            raise InputError(f"proposals: is {proposals}. Give 1 or more.")
        self.model, self.proposals = model, int(proposals)
        self.pooled = [model.values_to_rvs[value].name for value in groups]
        self.population = Population(model, self.pooled)
        stored: Mapping[str, xr.Dataset] | Sequence[xr.Dataset]
        if isinstance(first_stage, Ready):
            stored = first_stage
        else:
            dim = (model.named_vars_to_dims.get(self.pooled[0]) or [None])[0]
            stored = from_arviz(first_stage, self.pooled, working_prior, dim)
        self.pool = Pool(stored, self.population)
        self.population.find_coupling(self.pool.stored, self.pool.starts)
        self.forward: Function | None = None
        self.restart()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"chain": None}  # it points at code compiled in this process

    def restart(self) -> None:
        """Forget the last chain's state and tuning."""
        self.chain: Chain | None = None

    def new_chain(self, tune: int, rng: np.random.Generator) -> Chain:
        """Start a chain at random stored draws.

        Parameters
        ----------
        tune
            The number of its warm-up draws.
        rng
            Its random generator.

        Returns
        -------
        Chain
            A chain that moves the groups, and the variables in `population`.
        """
        positions = [self.population.positions(value.name) for value in self.moved]
        moving = np.concatenate([np.zeros(0, int), *positions])
        return Chain(self.population, self.pool, moving, self.proposals, tune, rng)

    def step(self, point: Point) -> tuple[Point, Stats]:
        """Make one draw of this step's variables. `pm.sample` calls it.

        Parameters
        ----------
        point
            The model's current values, on the unconstrained scale.

        Returns
        -------
        point : dict
            The new values.
        stats : list of dict
            `proposals_accepted`, the share of this draw's proposals that were accepted.
        """
        if self.chain is None:
            self.chain = self.new_chain(self.n_tune or int(self.tune), self.rng)
        chain, population = self.chain, self.population
        chain.psi = population.flatten(point)
        accepted = chain.advance(1).accepted[0]
        if self.forward is None:
            self.forward = self._compile_forward()
        values = self.forward(chain.psi, self.pool.stored[chain.rows])
        moved = {variable.name: value for variable, value in zip(self.vars, values, strict=True)}
        return point | moved, [{"proposals_accepted": accepted}]

    def diagnostics(self, idata: xr.DataTree) -> pd.DataFrame:
        """How well each group's stored draws cover its posterior.

        Parameters
        ----------
        idata
            What `pm.sample` returned with this step.

        Returns
        -------
        pd.DataFrame
            A row for each group, with its `acceptance` rate, `effective_draws` and `pareto_k`, and
            the other columns of `TwoStageFit.diagnostics`.
        """
        draws = self.joined(idata)
        used = diagnostics.draws_to_use(self.population, self.pool, len(draws[self.pooled[0]]))
        few = {name: values[used] for name, values in draws.items()}
        return diagnostics.diagnose(self.population, self.pool, *self.flat_draws(few))[0]

    def check(self, idata: xr.DataTree) -> Checks:
        """Check that the stored draws cover the posterior, which R-hat and ESS cannot show.

        Parameters
        ----------
        idata
            What `pm.sample` returned with this step.

        Returns
        -------
        Checks
            Named checks of the `diagnostics`, each failure with advice. It is true if all pass.
        """
        advice = "Fit those groups again, with more draws or a working prior like the population."
        return Checks(*diagnostics.group_checks(self.diagnostics(idata), advice))

    def unpooled(self, idata: xr.DataTree, seed: int = 0) -> xr.Dataset:
        """Posterior draws of the groups' variables that are not pooled.

        Parameters
        ----------
        idata
            What `pm.sample` returned with this step.
        seed
            Chooses among stored draws whose pooled variables are equal.

        Returns
        -------
        xr.Dataset
            By chain, draw and group. Each value is from the stored draw that the chain was at.
        """
        posterior = idata["posterior"].to_dataset()
        rows = self.pool.locate(self._theta(self.joined(idata)), np.random.default_rng(seed))
        rows = rows.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
        coords = posterior.coords
        labels = {dim: coords[dim] for dim in ("chain", "draw", self.pool.dim) if dim in coords}
        return self.pool.gather(rows, self.pooled).assign_coords(labels)

    def flat_draws(self, draws: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Put draws in the form that the kernels take.

        Parameters
        ----------
        draws
            The free variables' draws, as `joined` returns them.

        Returns
        -------
        psi : np.ndarray
            The population's parameters, unconstrained, (n_draws, n_psi).
        theta : np.ndarray
            The pooled variables, (n_draws, n_groups, n_pooled).
        """
        theta = self._theta(draws)
        points = [{name: values[n] for name, values in draws.items()} for n in range(len(theta))]
        return self.population.unconstrain(points), theta

    def joined(self, idata: xr.DataTree) -> dict[str, np.ndarray]:
        """The free variables' draws, with the chains joined.

        Parameters
        ----------
        idata
            What `pm.sample` returned with this step.

        Returns
        -------
        dict
            An array for each variable, with all the draws on its first axis.
        """
        draws = {rv.name: idata["posterior"][rv.name].to_numpy() for rv in self.model.free_RVs}
        return {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}

    def _theta(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        parts = [draws[name].reshape(*draws[name].shape[:2], -1) for name in self.pooled]
        return np.ascontiguousarray(np.concatenate(parts, axis=2), float)

    def _compile_forward(self) -> Function:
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
        by_name = {
            value.name: piece for value, piece in zip(population.values, pieces, strict=True)
        }
        outputs += [by_name[value.name] for value in self.moved]
        inputs = [population.psi, population.theta]
        return pm.compile(inputs, outputs, on_unused_input="ignore", trust_input=True)
