"""The posterior's step method: the field's dependence, the classes' parameters, then the labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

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
from envbayes.inference.steps import CompiledLogp, ScalarSlice, Step
from envbayes.inference.steps.base import GraphFunction, Point, Stats, values_of
from envbayes.inference.steps.potts import sweep_labels
from envbayes.models.cylindrical.data import kernels
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.options import CLASS_PARAMETERS, SPATIAL

N_WALKS, N_LEAPS = 5, 2  # proposals for the classes' parameters, in each sweep
TARGET_ACCEPTANCE = 0.27
FIXED_LABELS_SHARE = 0.05  # the first part of tuning, in which the labels stay as they started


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
        free = [rv for rv in model.free_RVs if rv.ndim and rv.name != "labels"]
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

    def move(self, point: Point, tune: bool, rng: np.random.Generator) -> tuple[Point, np.ndarray]:
        """Make N_WALKS and then N_LEAPS proposals. Returns the next point, and its `classes`."""
        if not self.names:
            _, classes = self.log_prior_and_classes(point)
            return point, classes
        blocks, starts = kernels.by_class(self.emission.data, point["labels"], self.n_classes)

        def point_at(values: np.ndarray) -> Point:
            return point | dict(zip(self.names, values, strict=True))

        def evaluate(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            log_prior, classes = self.log_prior_and_classes(point_at(values))
            likelihood = kernels.class_likelihoods(blocks, starts, classes, *self.emission.settings)
            return log_prior + likelihood, classes

        values = np.array([point[name] for name in self.names])
        logp, classes = evaluate(values)
        if not np.isfinite(logp).all():
            raise SamplingError(f"The log density is not finite at {self.names} = {values}.")
        noise = rng.standard_normal((N_WALKS, self.n_classes, len(values)))
        jumps = np.einsum("kij,mkj->mik", self.cov_roots, noise)
        log_uniforms = -rng.standard_exponential((N_WALKS + N_LEAPS, self.n_classes))
        log_ratios = []
        for number, log_uniform in enumerate(log_uniforms):
            proposal = values + jumps[number] if number < N_WALKS else self._leap(values, rng)
            if self.location_row is not None:
                location = proposal[self.location_row]
                proposal[self.location_row] = (location - self.turn_start) % TURN + self.turn_start
            proposal_logp, proposal_classes = evaluate(proposal)
            log_ratios.append(proposal_logp - logp)
            accepted = log_ratios[-1] > log_uniform
            values = np.where(accepted, proposal, values)
            classes = np.where(accepted, proposal_classes, classes)
            logp = np.where(accepted, proposal_logp, logp)
        if tune:
            self._adapt(noise, np.array(log_ratios[:N_WALKS]))
        return point_at(values), classes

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


class CylindricalGibbs(Step):
    """Updates every variable of the cylindrical graph, whose priors it reads.

    Parameters
    ----------
    vars
        All of the graph's free variables.
    emission
        The data.
    turn_start
        The angle that starts the turn on which the locations' prior is defined.
    sweeps
        The updates of every variable in one step.
    model
        The graph.
    rng
        A seed or generator, which is replaced for each chain.
    """

    name = "cylindrical_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"agreement": (np.int64, [])}

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        *,
        emission: CylindricalEmission,
        turn_start: np.ndarray,
        sweeps: int,
        model: pm.Model,
        rng: RandomGenerator = None,
        **_: object,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.emission = emission
        self.sweeps = sweeps
        self.field = potts.build_field(potts_parts(model["labels"]).neighbours)
        self.field_logp = FieldLogp(log_constant_table(model["labels"]))
        self.metropolis = ClassMetropolis(model, emission, turn_start)
        self.spatial = GraphFunction(model, values_of(model, [SPATIAL]))
        # The scalars are the field's dependence and any hyperparameters.
        compiled_logp = CompiledLogp(["labels"], [SPATIAL], self.field_logp)
        self.parts = [
            ScalarSlice([rv], compiled_logp=compiled_logp, model=model, rng=self.rng)
            for rv in model.free_RVs
            if not rv.ndim
        ]
        self.restart()

    def restart(self) -> None:
        self.metropolis.restart()
        self.n_steps = 0

    def step(self, point: Point) -> tuple[Point, Stats]:
        """Run the sweeps. The statistic `agreement` counts the neighbours that share a class."""
        labels = np.array(point["labels"], np.int64)  # a copy, which is updated in place
        point = point | {"labels": labels}
        self.field_logp.agreement = potts.agreement(self.field.pairs, labels)
        for _ in range(self.sweeps):
            for part in self.parts:
                point, _stats = part.step(point)
            point, classes = self.metropolis.move(point, self.tune, self.rng)
            if self.n_steps >= FIXED_LABELS_SHARE * self.n_tune:
                logp = kernels.log_densities(self.emission.data, classes, *self.emission.settings)
                spatial = float(self.spatial(point)[0])
                self.field_logp.agreement = sweep_labels(
                    self.field, labels, logp, spatial, self.rng
                )
        self.n_steps += 1
        return point, [{"agreement": self.field_logp.agreement}]
