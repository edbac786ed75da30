"""Updates of one continuous number at a time, under whatever prior the graph gives it."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError

from envbayes.data.core.errors import InputError
from envbayes.inference.steps.base import (
    GraphFunction,
    Point,
    Shortcut,
    Stats,
    Step,
    conditional_logp,
    values_of,
)

MAX_STEPS_OUT = 20


def slice_move(
    value: float,
    current: float,
    logp: Callable[[Any], float],
    scale: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Stepping out and shrinkage (Neal 2003). Returns the next value and its log density."""
    level = current - rng.exponential()
    left = value - scale * rng.random()
    right = left + scale
    # Splitting the limit at random keeps the move reversible when the limit is reached.
    steps_left = int(MAX_STEPS_OUT * rng.random())
    for _ in range(steps_left):
        if logp(left) < level:
            break
        left -= scale
    for _ in range(MAX_STEPS_OUT - 1 - steps_left):
        if logp(right) < level:
            break
        right += scale
    while (found := logp(trial := rng.uniform(left, right))) < level:
        left, right = (trial, right) if trial < value else (left, trial)
    return trial, found


def tuned_width(scale: float, move: float, n_tuned: int) -> float:
    return scale + (4 * abs(move) - scale) / min(n_tuned + 1, 50)


class ScalarStep(Step):
    """Moves one scalar on its unconstrained scale, Jacobian included.

    Unlike PyMC's own steps it evaluates only the terms that hold the variable, and can hand the
    costly ones to a `shortcut`.
    """

    def __init__(
        self,
        vars: Any,
        *,
        shortcut: Shortcut | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        **_: Any,
    ) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model=model, rng=rng)
        if len(self.vars) != 1 or self.vars[0].ndim or not self.vars[0].dtype.startswith("float"):
            raise InputError(f"Give {type(self).__name__} one continuous scalar variable.")
        self.shortcut = shortcut
        inputs = values_of(model, shortcut.inputs) if shortcut else []
        rest = conditional_logp(model, self.vars, shortcut.replaces if shortcut else ())
        self.terms = GraphFunction(model, [rest, *inputs])
        self.restart()

    def restart(self) -> None:
        self.scale, self.n_tuned = 1.0, 0

    def logp(self, point: Point) -> float:
        """The log conditional density, up to a constant."""
        rest, *inputs = self.terms(point)
        logp = float(rest)
        if self.shortcut and logp > -math.inf:
            logp += self.shortcut.logp(*inputs)
        return logp if math.isfinite(logp) else -math.inf

    def step(self, point: Point) -> tuple[Point, Stats]:
        name = self.vars[0].name
        current = self.logp(point)
        if current == -math.inf:
            raise SamplingError(f"The log density is not finite at {name} = {point[name]}.")
        self.n_tuned += self.tune
        value = self.move(float(point[name]), current, lambda x: self.logp(point | {name: x}))
        return point | {name: np.array(value)}, [{}]

    @abstractmethod
    def move(self, value: float, current: float, logp: Callable[[Any], float]) -> float:
        """The next value, given this one and its log density."""


class ScalarSlice(ScalarStep):
    """Slice sampling, with its width tuned to the moves."""

    name = "scalar_slice"

    def move(self, value: float, current: float, logp: Callable[[Any], float]) -> float:
        trial, _ = slice_move(value, current, logp, self.scale, self.rng)
        if self.tune:
            self.scale = tuned_width(self.scale, trial - value, self.n_tuned)
        return trial


class ScalarMetropolis(ScalarStep):
    """A normal random walk, with its width tuned to accept 44% of proposals."""

    name = "scalar_metropolis"

    def move(self, value: float, current: float, logp: Callable[[Any], float]) -> float:
        trial = value + self.scale * self.rng.standard_normal()
        acceptance = math.exp(min(logp(trial) - current, 0))
        if self.tune:
            self.scale *= math.exp((acceptance - 0.44) / math.sqrt(self.n_tuned))
        return trial if self.rng.random() < acceptance else value


class ElementSlice(Step):
    """Slice sampling of each element of one continuous variable in turn."""

    name = "element_slice"

    def __init__(
        self, vars: Any, *, model: pm.Model | None = None, rng: Any = None, **_: Any
    ) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model=model, rng=rng)
        if len(self.vars) != 1 or not self.vars[0].dtype.startswith("float"):
            raise InputError("Give ElementSlice one continuous variable.")
        self.terms = GraphFunction(model, [conditional_logp(model, self.vars)])
        self.restart()

    def restart(self) -> None:
        self.scales: dict[int, float] = {}
        self.n_tuned = 0

    def step(self, point: Point) -> tuple[Point, Stats]:
        name = self.vars[0].name
        values = np.array(point[name])
        point = point | {name: values}

        def logp(at: int, value: float) -> float:
            values.flat[at] = value
            found = float(self.terms(point)[0])
            return found if math.isfinite(found) else -math.inf

        if (current := logp(0, values.flat[0])) == -math.inf:
            raise SamplingError(f"The log density is not finite at {name} = {values}.")
        self.n_tuned += self.tune
        for at, old in enumerate(values.ravel().tolist()):
            scale = self.scales.get(at, 1.0)
            values.flat[at], current = slice_move(old, current, partial(logp, at), scale, self.rng)
            if self.tune:
                self.scales[at] = tuned_width(scale, values.flat[at] - old, self.n_tuned)
        return point, [{}]
