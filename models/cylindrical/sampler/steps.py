"""The posterior's step methods: one for the parameters, and Swendsen-Wang for the labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pymc.util import RandomGenerator
from pytensor.tensor import TensorVariable

from envbayes.data.space.circular import TURN
from envbayes.inference.potts import kernels as potts
from envbayes.inference.potts.constant import log_constant
from envbayes.inference.potts.distribution import log_constant_table, potts_parts
from envbayes.inference.steps import CompiledLogp, ElementSlice, ScalarSlice, Step, SwendsenWang
from envbayes.inference.steps.base import GraphFunction, Point, Stats, values_of
from envbayes.models.cylindrical.data import kernels
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.options import CLASS_PARAMETERS, SPATIAL

N_WALKS, N_LEAPS = 5, 2  # proposals for the classes' parameters, in each sweep
TARGET_ACCEPTANCE = 0.27
WARM_UP_SHARE = 0.25  # updates before the labels first move, for each step of tuning


@dataclass
class FieldLogp:
    """The labels' log density, spatial * agreement - log Z(spatial), for the current labels."""

    table: np.ndarray  # of log Z
    agreement: int = 0

    def __call__(self, spatial: np.ndarray) -> float:
        return float(spatial) * self.agreement - log_constant(self.table, float(spatial))


class ClassMetropolis:
    """Random-walk Metropolis for all of a class's parameters at once, given the labels.

    The classes are then independent, so they move together and each is accepted by itself. A
    class's proposal is shaped by its acceptances while tuning, after Vihola (2012).

    Below, `values` is (n_free, n_classes): the free parameters, on the sampler's scale. `classes`
    is (5, n_classes): all of them, on their natural scale.

    Parameters
    ----------
    model
        The graph, which gives the priors.
    emission
        The data.
    turn_start
        Locations are wrapped into the turn that starts at this angle.
    """

    def __init__(
        self, model: pm.Model, emission: CylindricalEmission, turn_start: np.ndarray
    ) -> None:
        self.emission = emission
        self.turn_start = turn_start
        self.n_classes = len(model.coords["class"])
        free = [rv for rv in model.free_RVs if model.named_vars_to_dims.get(rv.name) == ("class",)]
        self.names = [model.rvs_to_values[rv].name for rv in free]
        prior_terms = model.logp(free, sum=False) if free else []
        log_prior = pt.add(pt.zeros(self.n_classes), 0.0, *prior_terms)
        classes = pt.stack(values_of(model, CLASS_PARAMETERS))
        self.log_prior_and_classes = GraphFunction(model, [log_prior, classes])
        rows = {rv.name: row for row, rv in enumerate(free)}
        self.location_row = rows.get("location")
        self.dependence_row = rows.get("dependence")

    def restart(self) -> None:
        """Forget the tuning."""
        sd = 1 / np.sqrt(len(self.emission.observed) / self.n_classes)
        # (n_classes, n_free, n_free): a square root of each class's proposal covariance.
        self.cov_roots = np.tile(sd * np.eye(len(self.names)), (self.n_classes, 1, 1))
        self.n_tuned = 0

    def log_densities(self, point: Point) -> np.ndarray:
        """(n_sites, n_classes): each site's log density in each class."""
        _, classes = self.log_prior_and_classes(point)
        return kernels.log_densities(self.emission.data, classes, *self.emission.settings).T

    def move(self, point: Point, tune: bool, rng: np.random.Generator) -> Point:
        """Make N_WALKS and then N_LEAPS proposals."""
        if not self.names:
            return point
        blocks, starts = kernels.by_class(self.emission.data, point["labels"], self.n_classes)

        def point_at(values: np.ndarray) -> Point:
            return point | dict(zip(self.names, values, strict=True))

        def evaluate(values: np.ndarray) -> np.ndarray:
            log_prior, classes = self.log_prior_and_classes(point_at(values))
            likelihood = kernels.class_likelihoods(blocks, starts, classes, *self.emission.settings)
            return log_prior + likelihood

        values = np.array([point[name] for name in self.names])
        logp = evaluate(values)
        if not np.isfinite(logp).all():
            raise SamplingError(f"The log density is not finite at {self.names} = {values}.")
        noise = rng.standard_normal((N_WALKS, self.n_classes, len(values)))
        jumps = np.einsum("kij,mkj->mik", self.cov_roots, noise)
        log_uniforms = -rng.standard_exponential((N_WALKS + N_LEAPS, self.n_classes))
        log_ratios = []
        for number, log_uniform in enumerate(log_uniforms):
            proposal = values + jumps[number] if number < N_WALKS else self._leap(values, rng)
            proposal = self.wrapped(proposal)
            proposal_logp = evaluate(proposal)
            log_ratios.append(proposal_logp - logp)
            accepted = log_ratios[-1] > log_uniform
            values = np.where(accepted, proposal, values)
            logp = np.where(accepted, proposal_logp, logp)
        if tune:
            self._adapt(noise, np.array(log_ratios[:N_WALKS]))
        return point_at(values)

    def wrapped(self, values: np.ndarray) -> np.ndarray:
        """Some `values`, whose locations are moved in place into their prior's turn."""
        if self.location_row is not None:
            location = values[self.location_row]
            values[self.location_row] = (location - self.turn_start) % TURN + self.turn_start
        return values

    def _leap(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A symmetric proposal between modes: the other sign, a far direction, or both."""
        proposal = values.copy()
        choices, turns = rng.random((2, self.n_classes))
        if self.dependence_row is not None:
            proposal[self.dependence_row] *= np.where(choices < 0.6, -1, 1)
        if self.location_row is not None:
            shifts = TURN * 4 * (turns - 0.5) ** 3
            proposal[self.location_row] += np.where(choices > 0.3, shifts, 0)
        return proposal

    def _adapt(self, noise: np.ndarray, log_ratios: np.ndarray) -> None:
        """Widen a proposal along the jumps that beat TARGET_ACCEPTANCE, and narrow it otherwise."""
        self.n_tuned += 1
        acceptance = np.exp(np.nan_to_num(log_ratios, nan=-np.inf).clip(max=0))
        learning_rate = min(0.5, 4 * self.n_tuned**-0.6)
        weights = (acceptance - TARGET_ACCEPTANCE) / (noise**2).sum(axis=-1) * learning_rate
        change = np.einsum("mk,mki,mkj->kij", weights, noise, noise)
        self.cov_roots = (self.cov_roots + self.cov_roots @ change).clip(-TURN, TURN)


class ParameterGibbs(Step):
    """Updates the field's dependence and the classes' parameters, given the labels.

    Parameters
    ----------
    vars
        All of the graph's free variables but the labels.
    emission
        The data.
    turn_start
        The angle that starts the turn on which the locations' prior is defined.
    start
        Where a chain begins its tuning if all its labels are alike, as PyMC's own start has them.
    model
        The graph, whose priors it reads.
    rng
        A seed or generator, which is replaced for each chain.
    """

    name = "cylindrical_parameters"

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        *,
        emission: CylindricalEmission,
        turn_start: np.ndarray,
        start: Point,
        model: pm.Model,
        rng: RandomGenerator = None,
        **_: object,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.start = start
        self.pairs = potts.build_field(potts_parts(model["labels"]).neighbours).pairs
        self.field_logp = FieldLogp(log_constant_table(model["labels"]))
        self.metropolis = ClassMetropolis(model, emission, turn_start)
        # The rest are the field's dependence, any hyperparameters, and any single classes' own.
        scalar_slice = partial(
            ScalarSlice, compiled_logp=CompiledLogp(["labels"], [SPATIAL], self.field_logp)
        )
        self.parts = [
            (ElementSlice if value.ndim else scalar_slice)([value], model=model, rng=self.rng)
            for value in self.vars
            if value.name not in self.metropolis.names
        ]
        self.restart()

    def restart(self) -> None:
        self.metropolis.restart()
        self.n_warm_up = int(WARM_UP_SHARE * self.n_tune)

    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.n_warm_up and not np.ptp(point["labels"]):
            point = point | self.start
        point = point | {"labels": np.asarray(point["labels"], np.int64)}
        self.field_logp.agreement = potts.agreement(self.pairs, point["labels"])
        for _ in range(1 + self.n_warm_up):
            for part in self.parts:
                point, _stats = part.step(point)
            point = self.metropolis.move(point, self.tune, self.rng)
        self.n_warm_up = 0
        return point, [{}]


def build_steps(
    graph: pm.Model, emission: CylindricalEmission, turn_start: np.ndarray, start: Point
) -> list[Step]:
    """One sweep: a `ParameterGibbs` with these arguments, and then the labels' `SwendsenWang`."""
    if not (others := [variable for variable in graph.free_RVs if variable.name != "labels"]):
        metropolis = ClassMetropolis(graph, emission, turn_start)
        return [SwendsenWang([graph["labels"]], emission=metropolis.log_densities, model=graph)]
    step = ParameterGibbs(
        others, emission=emission, turn_start=turn_start, start=start, model=graph
    )
    by_class = step.metropolis.log_densities
    return [step, SwendsenWang([graph["labels"]], emission=by_class, model=graph)]
