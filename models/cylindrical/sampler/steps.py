"""The posterior's sampler: labels, class parameters and the field's dependence, in turn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import SamplingError

from envbayes.data.space.circular import TURN
from envbayes.inference.potts import kernels as potts
from envbayes.inference.potts.alignment import overlap
from envbayes.inference.potts.constant import log_constant
from envbayes.inference.potts.distribution import log_constant_table, potts_parts
from envbayes.inference.steps import CompiledLogp, ScalarSlice, Step
from envbayes.inference.steps.base import GraphFunction, Point, Stats, values_of
from envbayes.inference.steps.potts import sweep_labels
from envbayes.models.cylindrical.data import kernels
from envbayes.models.cylindrical.data.emission import CylindricalEmission
from envbayes.models.cylindrical.graph.distribution import NAMES
from envbayes.models.cylindrical.options import SPATIAL

N_MOVES, N_LEAPS = 5, 2  # of the class parameters, in each sweep
ACCEPTANCE = 0.27
SETTLING = 0.05  # the share of tuning in which the labels stay as they started


@dataclass(frozen=True)
class Packed:
    """An array among a step's statistics. PyMC would try to stack a bare one."""

    values: np.ndarray


@dataclass
class FieldTerm:
    """The labels' log density, which needs only their agreement."""

    table: np.ndarray
    agreement: int = 0

    def __call__(self, spatial: np.ndarray) -> float:
        return float(spatial) * self.agreement - log_constant(self.table, float(spatial))


class ClassWalk:
    """Random-walk Metropolis for all of a class's parameters at once, given the labels.

    Classes are then independent, so they move together and are accepted each by itself. A class's
    proposal is shaped by its acceptances while tuning, after Vihola (2012).
    """

    def __init__(self, model: pm.Model, data: CylindricalEmission, window: np.ndarray) -> None:
        free = [one for one in model.free_RVs if one.ndim and one.name != "labels"]
        self.names = [model.rvs_to_values[one].name for one in free]
        self.n_classes, self.data, self.window = len(model.coords["class"]), data, window
        prior = pt.add(
            pt.zeros(self.n_classes), 0.0, *(model.logp(free, sum=False) if free else [])
        )
        self.terms = GraphFunction(model, [prior, pt.stack(values_of(model, NAMES))])
        rows = {one.name: row for row, one in enumerate(free)}
        self.location, self.dependence = rows.get("location"), rows.get("dependence")

    def restart(self) -> None:
        size = 1 / np.sqrt(len(self.data.observed) / self.n_classes)
        self.roots = np.tile(size * np.eye(len(self.names)), (self.n_classes, 1, 1))
        self.n_tuned = 0

    def move(self, point: Point, tune: bool, rng: np.random.Generator) -> tuple[Point, np.ndarray]:
        """The next point, and its (parameter, class) values on their natural scale."""
        if not self.names:
            return point, self.terms(point)[1]
        blocks = kernels.by_class(self.data.data, point["labels"], self.n_classes)

        def evaluate(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            prior, classes = self.terms(point | dict(zip(self.names, values, strict=True)))
            return prior + kernels.class_likelihoods(*blocks, classes, *self.data.settings), classes

        values = np.array([point[name] for name in self.names])
        current, classes = evaluate(values)
        if not np.isfinite(current).all():
            raise SamplingError(f"The log density is not finite at {self.names} = {values}.")
        noise = rng.standard_normal((N_MOVES, self.n_classes, len(values)))
        jumps = np.einsum("kij,mkj->mik", self.roots, noise)
        levels, gains = -rng.standard_exponential((N_MOVES + N_LEAPS, self.n_classes)), []
        for number, level in enumerate(levels):
            trial = values + jumps[number] if number < N_MOVES else self._leap(values, rng)
            if self.location is not None:
                trial[self.location] = (trial[self.location] - self.window) % TURN + self.window
            found, natural = evaluate(trial)
            gains.append(found - current)
            taken = gains[-1] > level
            values, classes = np.where(taken, trial, values), np.where(taken, natural, classes)
            current = np.where(taken, found, current)
        if tune:
            self._adapt(noise, np.array(gains[:N_MOVES]))
        return point | dict(zip(self.names, values, strict=True)), classes

    def _leap(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A symmetric proposal that crosses troughs: the other sign, or a far direction."""
        trial, (flips, turns) = values.copy(), rng.random((2, self.n_classes))
        if self.dependence is not None:
            trial[self.dependence] *= np.where(flips < 0.6, -1, 1)
        if self.location is not None:
            trial[self.location] += (flips > 0.3) * TURN * 4 * (turns - 0.5) ** 3
        return trial

    def _adapt(self, noise: np.ndarray, gains: np.ndarray) -> None:
        self.n_tuned += 1
        excess = np.exp(np.nan_to_num(gains, nan=-np.inf).clip(max=0)) - ACCEPTANCE
        weights = excess / (noise**2).sum(axis=-1) * min(0.5, 4 * self.n_tuned**-0.6)
        change = np.einsum("mk,mki,mkj->kij", weights, noise, noise)
        self.roots = (self.roots + self.roots @ change).clip(-TURN, TURN)


class CylindricalGibbs(Step):
    """Every variable of the cylindrical graph, `sweeps` times a step. Priors come from the graph.

    The labels are too many to trace. Each step reports their `overlap` with `reference`, and every
    `thin`-th the labels themselves.
    """

    name = "cylindrical_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "agreement": (np.int64, []),
        "overlap": (object, []),
        "labels": (object, []),
    }

    def __init__(
        self,
        vars: Any,
        *,
        data: CylindricalEmission,
        reference: np.ndarray,
        window: np.ndarray,
        sweeps: int,
        thin: int,
        model: pm.Model,
        rng: Any = None,
        **_: Any,
    ) -> None:
        super().__init__(vars, model=model, rng=rng)
        self.data, self.reference, self.sweeps, self.thin = data, reference, sweeps, thin
        self.field = potts.build_field(potts_parts(model["labels"])[2])
        self.term, self.walk = (
            FieldTerm(log_constant_table(model["labels"])),
            ClassWalk(model, data, window),
        )
        self.spatial = GraphFunction(model, values_of(model, [SPATIAL]))
        compiled_logp = CompiledLogp(["labels"], [SPATIAL], self.term)
        self.parts = [
            ScalarSlice([one], compiled_logp=compiled_logp, model=model, rng=self.rng)
            for one in model.free_RVs
            if not one.ndim
        ]
        self.restart()

    def restart(self) -> None:
        self.walk.restart()
        self.n_steps = 0

    def step(self, point: Point) -> tuple[Point, Stats]:
        labels = np.array(point["labels"], np.int64)
        point = point | {"labels": labels}
        self.term.agreement = potts.agreement(self.field.pairs, labels)
        for _ in range(self.sweeps):
            for step in self.parts:
                point = step.step(point)[0]
            point, classes = self.walk.move(point, self.tune, self.rng)
            if self.n_steps >= SETTLING * self.n_tune:
                emission = kernels.log_densities(self.data.data, classes, *self.data.settings)
                spatial = float(self.spatial(point)[0])
                self.term.agreement = sweep_labels(self.field, labels, emission, spatial, self.rng)
        draw, self.n_steps = self.n_steps - self.n_tune, self.n_steps + 1
        kept = draw >= 0 and draw % self.thin == 0
        stats = {
            "agreement": self.term.agreement,
            "overlap": Packed(overlap(self.reference, labels, self.walk.n_classes)),
            "labels": Packed(labels.astype(np.int8)) if kept else None,
        }
        return point, [stats]
